"""What one base station does in the paper's Algorithm 1, equation by equation.

A station sees only its `Station`, the interference its own users feed back, the prices that all
stations announce and the network-wide `Sums`. Units are those of `Network`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from mimo_jax.backend.ops import contract, log, log1p

Own = Float[Array, "own lane"]
Scalar = Float[Array, " lane"]

# Multipliers that step in their logarithm could not return from 0.
_LEAST_FLOOR_PRICE = 1e-7
_LEAST_BUDGET_PRICE = 1e-30
_LEAST_SLOPE = 1e-14
_LARGEST_LOG_STEP = 2.0
_BUDGET_STEP = 0.25
"""A cell's power falls as fast as 1/μ rises, so a full step would overshoot."""

DUAL_STEPS = {
    "log": optax.sgd(optax.constant_schedule(1.0)),
    "additive": optax.sgd(lambda count: 0.1 / jnp.sqrt(1.0 + count)),
}


class Station(NamedTuple):
    """A station's own data. Stations with fewer users are padded with users of weight and floor 0."""

    own: Own
    columns: Float[Array, "user own lane"]
    """The gain from each of its streams to every user of the network."""
    target: Own
    weight: Own
    cost: Own


class Local(NamedTuple):
    """A station's own variables."""

    power: Own
    alpha: Own
    floor_price: Own
    budget_price: Scalar
    optimizer: Any


class Sums(NamedTuple):
    """A station's terms of the network-wide sums."""

    rate: Scalar
    """Σ weight·ln(1 + z), for Dinkelbach's η."""
    spending: Scalar
    """Σ cost·p, for η and the scale step."""
    budget_worth: Scalar
    """μ·Σp, for the scale step."""


def dinkelbach(sums: Sums, overhead: Scalar) -> Scalar:
    """η = T(P)/E(P), eq. 16."""
    return sums.rate / (sums.spending + overhead)


def sca_bound(sinr: Own) -> tuple[Own, Own]:
    """α and b of ln(1 + z) ≥ α ln z + b, touching at `sinr`: eq. 21, with the gap inside z."""
    alpha = sinr / (1 + sinr)
    return alpha, jnp.log1p(sinr) - jax.scipy.special.xlogy(alpha, sinr)


def closed_form_power(worth: Own, harm: Own, power_price: Own, budget_price: Scalar) -> Own:
    """p = w / (Σ F·w/I + η + μ): eq. 24, with the sign that converges."""
    return worth / (harm + power_price + budget_price + _LEAST_BUDGET_PRICE)


def _limited_log(ratio: Array, factor: float) -> Array:
    """factor·ln(ratio), held within the largest step."""
    limit = math.exp(_LARGEST_LOG_STEP / abs(factor))
    return factor * log(jnp.clip(ratio, 1 / limit, limit))


def dual_update(station: Station, local: Local, sinr: Own, dual_step: str) -> Local:
    """A subgradient step on λ and μ: eq. 27 and 28, or the same in their logarithms."""
    floored, used = station.target > 0, local.power.sum(0)
    if dual_step == "log":
        slack = _limited_log(jnp.where(floored, sinr / station.target, 1), 1), _limited_log(used, -_BUDGET_STEP)
    else:
        slack = log1p(sinr) - log1p(station.target), 1 - used
    steps, optimizer = DUAL_STEPS[dual_step].update(slack, local.optimizer)
    floor_step, budget_step = steps  # type: ignore[misc]
    if dual_step == "log":
        least = _LEAST_FLOOR_PRICE * local.alpha * jnp.maximum(station.weight, _LEAST_FLOOR_PRICE)
        floor_price = jnp.maximum(local.floor_price * jnp.exp(floor_step), least)
        budget_price = jnp.maximum(local.budget_price * jnp.exp(budget_step), _LEAST_BUDGET_PRICE)
    else:
        floor_price = jnp.maximum(local.floor_price + floor_step, 0)
        budget_price = jnp.maximum(local.budget_price + budget_step, 0)
    return Local(local.power, local.alpha, jnp.where(floored, floor_price, 0), budget_price, optimizer)


def floor_multiplier(local: Local, dual_step: str) -> Own:
    """The multiplier of the floor on ln z. The printed λ multiplies the rate's bound instead."""
    return local.floor_price if dual_step == "log" else local.alpha * local.floor_price


def _worth(station: Station, local: Local, dual_step: str) -> Own:
    return local.alpha * station.weight + floor_multiplier(local, dual_step)


def announce(
    station: Station, local: Local, interference: Own, renew_bound: Array, dual_step: str
) -> tuple[Local, Own, Sums]:
    """From its users' feedback: renew the SCA bound if due, step the multipliers, and name its prices."""
    sinr = station.own * local.power / interference
    # The paper renews the bound at feasible points, so a user still under its floor takes the floor's.
    renewed = sca_bound(jnp.maximum(sinr, station.target))[0]
    alpha = jnp.where(renew_bound, jnp.maximum(renewed, _LEAST_SLOPE), local.alpha)
    local = dual_update(station, local._replace(alpha=alpha), sinr, dual_step)
    sums = Sums(
        rate=(station.weight * log1p(sinr)).sum(0),
        spending=(station.cost * local.power).sum(0),
        budget_worth=local.budget_price * local.power.sum(0),
    )
    return local, _worth(station, local, dual_step) / interference, sums


def respond(
    station: Station, local: Local, prices: Float[Array, "user lane"], sums: Sums, eta: Scalar, dual_step: str
) -> Local:
    """From everyone's prices: its new powers."""
    harm = contract(station.columns, prices[:, None], 0)
    power = closed_form_power(_worth(station, local, dual_step), harm, eta * station.cost, local.budget_price)
    if dual_step == "log":
        # The common scale of all powers is a nearly flat direction; this steps along it.
        power *= jnp.clip(jnp.sqrt(jnp.sqrt(prices.sum(0) / (eta * sums.spending + sums.budget_worth))), 0.5, 2)
    return local._replace(power=power)
