"""What one base station does in the paper's Algorithm 1, equation by equation.

A station sees only its `Station`, the interference its own users feed back, the prices that all
stations announce and the network-wide `Sums`. Units are those of `NormalizedProblem`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.backend.ops import contract, log, log1p

Own = Float[Array, "*station own batch"]
"""One number for each of a station's own users. The solver stores those of all stations on a first axis."""
Scalar = Float[Array, "*station batch"]
DualStep = Any
"""`log`, `additive`, or an optax transformation, which is given the gradient in the multipliers' logarithms."""

_LEAST_QOS_MULTIPLIER = 1e-7
"""Over α. A multiplier that steps in its logarithm could not return from 0."""
_SHARE_OF_TOLERANCE = 1 / 8
"""That least multiplier shows in the KKT residual, so it must also stay well under the residual that is sought."""
_LEAST_POWER_MULTIPLIER = 1e-30
"""Likewise. It is still a normal number in float32."""
_LEAST_SLOPE = 1e-14
"""Keeps a stream that is off from reaching exactly 0, where it would stay."""
_LARGEST_LOG_STEP = 2.0
"""Far from the optimum a constraint can be missed by decades, which a multiplier must not follow in one step."""
_POWER_MULTIPLIER_STEP = 0.25
"""A cell's power falls as fast as 1/μ rises, so a full step would overshoot."""


def make_optimizer(dual_step: DualStep) -> Any:
    """Return the multipliers' optax transformation: a step of 1 for `log`, and of 0.1/√(1 + t) for `additive`."""
    if not isinstance(dual_step, str):
        return dual_step
    import optax  # it takes a quarter of a second to import, and no other solver needs it

    return optax.sgd(1.0 if dual_step == "log" else lambda count: 0.1 / jnp.sqrt(1.0 + count))


def steps_in_logarithm(dual_step: DualStep) -> bool:
    """Return whether the steps move ln λ and ln μ, as all but the printed ones do."""
    return dual_step != "additive"


def init_optimizer(dual_step: DualStep, qos_multiplier: Own, power_multiplier: Scalar) -> Any:
    """Return the state of one station's optimiser. Each problem has its own, on the last axis."""
    return jax.vmap(make_optimizer(dual_step).init, -1, -1)((qos_multiplier, power_multiplier))


class Station(NamedTuple):
    """A station's own data. Stations with fewer users are padded with users of weight and SINR target 0."""

    direct_gain: Own
    interference_gain: Float[Array, "user own batch"]
    """The gain from each of its streams to every user of the network."""
    sinr_target: Own
    weight: Own
    power_cost: Own


class Variables(NamedTuple):
    """A station's own variables."""

    power: Own
    slope: Own
    """α of the SCA bound."""
    qos_multiplier: Own
    power_multiplier: Scalar
    optimizer: Any


class Sums(NamedTuple):
    """A station's terms of the network-wide sums."""

    rate: Scalar
    """Σ weight·ln(1 + z), for Dinkelbach's η."""
    transmit_power: Scalar
    """Σ cost·p, for η and the scale step."""
    budget_cost: Scalar
    """μ·Σp, for the scale step."""


def dinkelbach(sums: Sums, circuit_power: Scalar) -> Scalar:
    """Return η = T(P)/E(P), the sum rate over the consumed power: eq. 16."""
    return sums.rate / (sums.transmit_power + circuit_power)


def sca_bound(sinr: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Return α and b of ln(1 + z) ≥ α ln z + b, touching at `sinr`: eq. 21, with the gap inside z."""
    slope = sinr / (1 + sinr)
    return slope, jnp.log1p(sinr) - jax.scipy.special.xlogy(slope, sinr)


def closed_form_power(
    marginal_utility: Own, interference_price: Own, power_penalty: Own, power_multiplier: Scalar
) -> Own:
    """Return p = w/(Σ F·w/I + η + μ), with w = weight·α + λ: eq. 24, with the sign that converges."""
    return marginal_utility / (interference_price + power_penalty + power_multiplier + _LEAST_POWER_MULTIPLIER)


def _limited_log(ratio: Array, factor: float) -> Array:
    """Return factor·ln(ratio), held within the largest step."""
    limit = math.exp(_LARGEST_LOG_STEP / abs(factor))
    return factor * log(jnp.clip(ratio, 1 / limit, limit))


def update_multipliers(
    station: Station, variables: Variables, sinr: Own, dual_step: DualStep, tolerance: float
) -> Variables:
    """Return the variables after a subgradient step on λ and μ.

    Additive steps are eq. 27 and 28: each multiplier falls by the step times its constraint's slack, and stays at or
    above 0. In the logarithm they are λ ← λ·t/z and μ ← μ·(Σp)^¼.
    """
    has_target, used = station.sinr_target > 0, variables.power.sum(0)
    if steps_in_logarithm(dual_step):
        slack = (
            _limited_log(jnp.where(has_target, sinr / station.sinr_target, 1), 1),
            _limited_log(used, -_POWER_MULTIPLIER_STEP),
        )
    else:
        slack = log1p(sinr) - log1p(station.sinr_target), 1 - used
    multipliers: Any = variables.qos_multiplier, variables.power_multiplier
    if steps_in_logarithm(dual_step):
        multipliers = jax.tree.map(lambda x: jnp.log(jnp.where(x > 0, x, 1)), multipliers)
    steps, optimizer = jax.vmap(make_optimizer(dual_step).update, -1, -1)(slack, variables.optimizer, multipliers)
    qos_step, power_step = (step.astype(sinr.dtype) for step in steps)
    if steps_in_logarithm(dual_step):
        share = min(_LEAST_QOS_MULTIPLIER, _SHARE_OF_TOLERANCE * tolerance)
        least = share * variables.slope * jnp.maximum(station.weight, _LEAST_QOS_MULTIPLIER)
        qos_multiplier = jnp.maximum(variables.qos_multiplier * jnp.exp(qos_step), least)
        power_multiplier = jnp.maximum(variables.power_multiplier * jnp.exp(power_step), _LEAST_POWER_MULTIPLIER)
    else:
        qos_multiplier = jnp.maximum(variables.qos_multiplier + qos_step, 0)
        power_multiplier = jnp.maximum(variables.power_multiplier + power_step, 0)
    return Variables(
        variables.power, variables.slope, jnp.where(has_target, qos_multiplier, 0), power_multiplier, optimizer
    )


def multiplier_of_log_sinr(variables: Variables, dual_step: DualStep) -> Own:
    """Return the multiplier of ln z ≥ ln t. The printed λ multiplies the rate's bound instead."""
    return variables.qos_multiplier if steps_in_logarithm(dual_step) else variables.slope * variables.qos_multiplier


def _marginal_utility(station: Station, variables: Variables, dual_step: DualStep) -> Own:
    return variables.slope * station.weight + multiplier_of_log_sinr(variables, dual_step)


def announce(
    station: Station, variables: Variables, interference: Own, renew_bound: Array, dual_step: DualStep, tolerance: float
) -> tuple[Variables, Own, Sums]:
    """Renew the SCA bound if that is due, and step the multipliers, from the interference that its users measure.

    Returns the station's new variables, the prices w/I that it announces, and its terms of the network-wide sums.
    """
    sinr = station.direct_gain * variables.power / interference
    # The paper renews the bound at feasible points, so a user still under its target takes the target's.
    renewed = sca_bound(jnp.maximum(sinr, station.sinr_target))[0]
    slope = jnp.where(renew_bound, jnp.maximum(renewed, _LEAST_SLOPE), variables.slope)
    variables = update_multipliers(station, variables._replace(slope=slope), sinr, dual_step, tolerance)
    sums = Sums(
        rate=(station.weight * log1p(sinr)).sum(0),
        transmit_power=(station.power_cost * variables.power).sum(0),
        budget_cost=variables.power_multiplier * variables.power.sum(0),
    )
    return variables, _marginal_utility(station, variables, dual_step) / interference, sums


def respond(
    station: Station,
    variables: Variables,
    prices: Float[Array, "user batch"],
    sums: Sums,
    eta: Scalar,
    dual_step: DualStep,
) -> Variables:
    """Return the station's variables with its new powers, from the prices that all stations have announced."""
    interference_price = contract(station.interference_gain, prices[:, None], 0)
    power = closed_form_power(
        _marginal_utility(station, variables, dual_step),
        interference_price,
        eta * station.power_cost,
        variables.power_multiplier,
    )
    if steps_in_logarithm(dual_step):
        # The common scale of all powers is a nearly flat direction; this steps along it.
        power *= jnp.clip(jnp.sqrt(jnp.sqrt(prices.sum(0) / (eta * sums.transmit_power + sums.budget_cost))), 0.5, 2)
    # While η = 0 and μ has decayed, a power can overshoot by 30 decades, and its SINR would overflow float32.
    return variables._replace(power=jnp.minimum(power, jnp.finfo(power.dtype).max ** 0.5))
