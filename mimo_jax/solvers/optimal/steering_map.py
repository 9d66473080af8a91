"""The iteration whose fixed points are the KKT points in the directions and the powers together.

It is that of `fixed_point_map` with one more piece of state. Each turn refines the directions at the present prices,
updates the powers and the sensitivities y = (α + λ)/I for the gains that result, and steps the multipliers μ. Those
are stepped here, and not left to a solver of the powers, because once more limits bind than there are streams the
powers alone do not determine them.

Least power has α = 0, and is then the uplink-downlink duality (F. Rashid-Farrokhi, K. J. R. Liu and L. Tassiulas, IEEE
JSAC, 1998; W. Yu and T. Lan, IEEE Trans. Signal Process., 2007). Max-min also moves the common target.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.loops import repeat
from mimo_jax.backend.trees import tree_where
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerConstraint, PerProblem, PerUser, ProblemMask, UserMask
from mimo_jax.problem.directions.base import Prices, divide
from mimo_jax.problem.directions.posed import Steering
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import MaxMin, MaxProduct, MinPower, Utility
from mimo_jax.solvers.feasibility import solve_qos_system
from mimo_jax.solvers.optimal.fixed_point_map import _damping

_SWEEPS = 4
"""Updates of the powers for each one of the directions, which costs far more."""
_MULTIPLIER_STEP = 0.5
"""Of the step that would be exact if only the directions answered a price. The powers answer it too."""
_FASTEST_DECAY = 0.25
"""Of μ in one step. At a price of 0 the best direction may be a wild one, which this approaches with care."""
_MAX_STEP_RATIO = 2
"""The largest factor by which water-filling changes α."""
_LARGEST_RISE = 1.5
"""Of the logarithm of a common scale, in one turn."""
_USER_DAMPING = 0.4
"""The share of each update that is taken for a user's function, whose steepness is not known."""


class Point(NamedTuple):
    """The variables of the iteration."""

    power: PerUser
    sensitivity: PerUser
    """y."""
    radiation: PerUser
    """η, the objective's own price on each power."""
    common_rate: PerProblem
    """Under max-min, the rate for a unit of weight."""
    power_multiplier: PerConstraint
    state: Any
    """Of the directions."""


def compute_least_price(sensitivity: PerUser) -> PerProblem:
    """Return the price that a unit of power has at least, so that a best direction exists. No answer feels it."""
    return jnp.finfo(sensitivity.dtype).eps ** 0.75 * sensitivity.sum(0)


def list_served(problem: NormalizedProblem) -> UserMask:
    """Return the streams that have a purpose."""
    counts = (problem.weight > 0) & (not problem.objective.wants_least_power)
    return problem.has_direct_gain & (counts | (problem.sinr_target > 0))


def _list_prices(steering: Steering, point: Point) -> Prices:
    return steering.to_prices(point.power, point.sensitivity, point.radiation, point.power_multiplier)


def _charge(problem: NormalizedProblem, point: Point) -> PerUser:
    """Return η + Aᵀμ."""
    return point.radiation + problem.constraints.price(point.power_multiplier)


def _find_targets(problem: NormalizedProblem, rate: PerProblem) -> PerUser:
    """Return the SINR that each user must have, which under max-min includes its share of the common rate."""
    if not isinstance(problem.objective, MaxMin):
        return problem.sinr_target
    return jnp.maximum(problem.sinr_target, jnp.expm1(rate * problem.weight))


def compute_stiffness(steering: Steering, problem: NormalizedProblem, point: Point) -> PerConstraint:
    """Return D, for which each limit's usage falls as 1/(D + Δμ)²."""
    price = problem.model.surrogate.interference_price(point.sensitivity) + _charge(problem, point)
    each = steering.directions.stiffness(point.state, _list_prices(steering, point), price / steering.unit)
    if jnp.shape(each)[-2] == 1:
        return steering.budget * each[..., 0, :]
    load = problem.constraints.matrix() * point.power
    return steering.budget * divide(load.sum(1), divide(load, each).sum(1))


def _step_multipliers(point: Point, usage: PerConstraint, stiffness: PerConstraint) -> PerConstraint:
    """Return μ + D·(√usage − 1), within what one step may change."""
    excess = jnp.sqrt(jnp.clip(usage, jnp.finfo(usage.dtype).eps, 9)) - 1
    stepped = jnp.maximum(point.power_multiplier + stiffness * excess, _FASTEST_DECAY * point.power_multiplier)
    return jnp.where(usage > 0, stepped, 0)


def _climb(steering: Steering, problem: NormalizedProblem, point: Point, stiffness: Array, fills: Any) -> Point:
    """Update the powers and their prices for a smooth objective, and end with a step along their common scale."""
    gains, utility, lower_bound = problem.model.surrogate, problem.objective, problem.power_lower_bound()
    need, limits = problem.sinr_target / gains.direct_gain, problem.constraints.price(point.power_multiplier)
    damping = _damping(utility) if isinstance(utility, Utility) else _USER_DAMPING
    highest = 4 / jnp.maximum(problem.constraints.matrix().max(0), jnp.finfo(need.dtype).eps)
    ratio = jnp.where(fills, _MAX_STEP_RATIO, 1)

    def sweep(last: tuple) -> tuple:
        power, _, _, price = last
        interference = gains.interference(power)
        slope, radiation, weight = steering.linearize(problem, power, gains.direct_gain * power / interference)
        sensitivity = jnp.maximum(slope / interference, need * price)
        radiation += compute_least_price(sensitivity)
        price = gains.interference_price(sensitivity) + radiation + limits
        if isinstance(utility, Utility) and utility.is_rate:
            slope = jnp.clip(weight - price * interference / gains.direct_gain, slope / ratio, slope * ratio)
        wanted = jnp.clip(slope / price, lower_bound, highest)
        wanted = power * (wanted / power) ** damping if damping < 1 else wanted
        return jnp.maximum(wanted, jnp.minimum(need * interference, highest)), sensitivity, radiation, price

    price = gains.interference_price(point.sensitivity) + point.radiation + limits
    power, sensitivity, radiation, _ = repeat(_SWEEPS, sweep, (*point[:3], price))
    usage = problem.constraints.usage(power)
    multiplier = _step_multipliers(point, usage, stiffness)
    # The stationarity conditions add up to Σy = Σ η·p + Σ μ·usage, whose sides go as 1/s and s with the powers' scale.
    # As far as the limits carry that price, they set the scale instead, and the size of μ restores the balance.
    charged = (multiplier * usage).sum(0)
    spent = (radiation * power).sum(0) + charged
    balance, share = jnp.log(sensitivity.sum(0) / spent), charged / spent
    fullness = jnp.log(jnp.where(charged > 0, divide(charged, multiplier.sum(0)), 1))
    rise = jnp.clip((1 - share) * balance / 2 - share * fullness, -_LARGEST_RISE, _LARGEST_RISE)
    scale, multiplier = jnp.exp(rise), multiplier * jnp.exp(jnp.clip(balance - 2 * rise, -_LARGEST_RISE, _LARGEST_RISE))
    return Point(power * scale, sensitivity / scale, radiation, point.common_rate, multiplier, point.state)


def _sweep_targets(gains: Gains, need: PerUser, charge: PerUser, point: Point) -> tuple[PerUser, PerUser]:
    """Return the powers and the sensitivities after a few updates that hold every user at its target."""

    def sweep(last: tuple[PerUser, PerUser]) -> tuple[PerUser, PerUser]:
        return need * gains.interference(last[0]), need * (gains.interference_price(last[1]) + charge)

    return repeat(_SWEEPS, sweep, (point.power, point.sensitivity))


def _economize(problem: NormalizedProblem, point: Point, stiffness: PerConstraint) -> Point:
    """Update for the least power: to the solutions of both linear systems, if these directions can meet the targets."""
    gains, charge = problem.model.surrogate, _charge(problem, point)
    need, transposed = problem.sinr_target / gains.direct_gain, gains.interference_gain.swapaxes(0, 1)
    interference = solve_qos_system(problem, gains, jnp.ones_like(need)[:, None])[:, 0]
    price = solve_qos_system(problem, gains._replace(interference_gain=transposed), charge[:, None])[:, 0]
    swept = need * gains.interference(point.power), need * (gains.interference_price(point.sensitivity) + charge)
    power, sensitivity = tree_where((interference > 0.5).all(0), (need * interference, need * price), swept)
    multiplier = _step_multipliers(point, problem.constraints.usage(power), stiffness)
    # η is a constant here. Passed on as a variable, it would make the system for the derivatives singular.
    radiation = jax.lax.stop_gradient(point.radiation)
    return point._replace(power=power, sensitivity=sensitivity, radiation=radiation, power_multiplier=multiplier)


def _balance_rate(problem: NormalizedProblem, point: Point) -> PerProblem:
    """Return the common rate whose targets the SINRs meet on average, with each user weighted by its multiplier."""
    gains, is_served = problem.model.surrogate, list_served(problem)
    share = point.sensitivity * gains.interference(point.power)
    sinr = jnp.where(is_served, gains.sinr(point.power), 1)

    def step_newton(rate: PerProblem) -> PerProblem:
        target, own = jnp.where(is_served, _find_targets(problem, rate), 1), rate * problem.weight
        slope = jnp.where(target > problem.sinr_target, own * (1 + 1 / target), 0)
        surplus, total = (share * jnp.log(sinr / target)).sum(0), (share * slope).sum(0)
        return rate * jnp.exp(jnp.clip(surplus / jnp.maximum(total, 1e-3 * share.sum(0)), -1, 1))

    return repeat(2, step_newton, point.common_rate)


def _equalize(steering: Steering, problem: NormalizedProblem, point: Point, stiffness: PerConstraint) -> Point:
    """Update for max-min. Its prices have no scale of their own, so they are kept at Σy = Σμ = 1."""
    gains, rate = problem.model.surrogate, _balance_rate(problem, point)
    need = _find_targets(problem, rate) / gains.direct_gain
    power, sensitivity = _sweep_targets(gains, need, _charge(problem, point), point)
    usage = problem.constraints.usage(power)
    if steering.directions.link == "uplink":  # the directions read no price, so μ need only mark the fullest limit
        fullness, multiplier = usage.max(0), jax.nn.one_hot(usage.argmax(0), len(usage), dtype=usage.dtype, axis=0)
    else:
        fullness = (point.power_multiplier * usage).sum(0) / point.power_multiplier.sum(0)
        multiplier = _step_multipliers(point, usage / fullness, stiffness)
    sensitivity /= sensitivity.sum(0)
    radiation = jnp.broadcast_to(compute_least_price(sensitivity), power.shape)
    return Point(power / fullness, sensitivity, radiation, rate, multiplier / multiplier.sum(0), point.state)


class Turn(NamedTuple):
    """What one turn of the iteration gives."""

    point: Point
    problem: NormalizedProblem
    """At the point's directions."""
    stiffness: PerConstraint


def turn(steering: Steering, point: Point, caution: Any = 1.0, fills: Any = True) -> Turn:
    """Return the next point. `caution` scales the step of μ, and `fills` allows water-filling."""
    point = point._replace(state=steering.directions.refine(point.state, _list_prices(steering, point)))
    problem = steering.at(point.state)
    stiffness = compute_stiffness(steering, problem, point)
    step = stiffness * (_MULTIPLIER_STEP * caution)
    if isinstance(problem.objective, MaxMin):
        return Turn(_equalize(steering, problem, point, step), problem, stiffness)
    if isinstance(problem.objective, MinPower):
        return Turn(_economize(problem, point, step), problem, stiffness)
    return Turn(_climb(steering, problem, point, step, fills), problem, stiffness)


def make_first_point(steering: Steering, state: Any, power: PerUser) -> Point:
    """Return the point at these directions and normalised powers, with a first guess at their prices."""
    problem = steering.at(state)
    gains, is_served = problem.model.surrogate, list_served(problem)
    power = jnp.maximum(power, problem.power_lower_bound())
    interference, sinr = gains.interference(power), gains.sinr(power)
    rate = jnp.where(is_served & (problem.weight > 0), divide(jnp.log1p(sinr), problem.weight), jnp.inf).min(0)
    rate, usage = jnp.where(jnp.isfinite(rate), rate, 1), problem.constraints.usage(power)
    if isinstance(problem.objective, MinPower):
        sensitivity = problem.sinr_target / gains.direct_gain * interference
        return Point(power, sensitivity, jnp.ones_like(power), rate, jnp.zeros_like(usage), state)
    if isinstance(problem.objective, MaxMin):
        sensitivity, radiation = jnp.where(is_served, sinr / gains.direct_gain, 0), jnp.zeros_like(power)
        sensitivity = divide(sensitivity, sensitivity.sum(0))
    else:
        slope, radiation, _ = steering.linearize(problem, power, sinr)
        sensitivity = slope / interference
    unpaid = jnp.maximum(sensitivity.sum(0) - (radiation * power).sum(0), 0)
    multiplier = unpaid * divide(usage, usage.sum(0))
    return Point(power, sensitivity, radiation + compute_least_price(sensitivity), rate, multiplier, state)


class Verdict(NamedTuple):
    """What the KKT test finds at a point."""

    point: kkt.PrimalDual
    residual: PerProblem
    reach: PerUser
    """Under max-min, no directions and powers give every served user more than this SINR."""


def judge(steering: Steering, problem: NormalizedProblem, point: Point) -> Verdict:
    """Return the KKT residual of `kkt.residual`, with the directions' part.

    That part is the share of gain for its price that a stream could still win. As for the powers, it counts for less
    in a stream that is nearly off, unless the best direction would make it worth switching on.
    """
    gains, power, is_served = problem.model.surrogate, point.power, list_served(problem)
    if isinstance(problem.objective, MaxMin):
        power /= problem.constraints.usage(power).max(0)
    interference, sinr = gains.interference(power), gains.sinr(power)
    price = gains.interference_price(point.sensitivity) + _charge(problem, point)
    target = _find_targets(problem, point.common_rate)
    held = target / gains.direct_gain * interference * price
    is_smooth = not isinstance(problem.objective, MaxMin | MinPower)
    if is_smooth:
        slope, radiation, _ = steering.linearize(problem, power, sinr)
    else:  # λ takes the place of α, and every target must be met with equality
        slope, radiation = held, point.radiation
    found = kkt.PrimalDual(power, jnp.maximum(held - slope, 0), point.power_multiplier)
    linear = problem.replace(objective=MaxProduct(), weight=slope, power_cost=radiation, sinr_target=target)
    residual, gap = kkt.residual(linear, gains, found, jnp.ones_like(point.common_rate))
    missed = jnp.where(target > 0, jnp.abs(1 - divide(sinr, target)), 0).max(0)

    headroom = steering.directions.headroom(point.state, _list_prices(steering, point))
    utility = jnp.maximum(slope, held)
    part = (headroom - 1) * jnp.minimum(1, utility / problem.mean(utility))
    part = jnp.maximum(part, 1 - power * price / (utility * headroom))
    reach = headroom * gains.direct_gain * point.sensitivity / price
    if steering.directions.link == "uplink":
        reach = headroom * sinr
        if not is_smooth:  # the least powers for the targets are the least in every entry, so prices add nothing
            residual, part = problem.constraints.usage(power).max(0) - 1, headroom - 1
    part = jnp.where(is_served, part, 0)
    residual = jnp.maximum(jnp.maximum(residual, gap if is_smooth else missed), part.max(0))
    has_nan: ProblemMask = jnp.isnan(residual + part.sum(0) + power.sum(0))
    return Verdict(found, jnp.where(has_nan, jnp.inf, residual), reach)
