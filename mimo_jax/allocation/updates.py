"""The iteration whose fixed points are the KKT points.

Each stream has a power p and a price b, and at the optimum p = (α + λ)/b. The floors need no
multiplier steps: holding p at its floor and the user's price at what that takes has the same effect.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation.network import Network, PerCell, PerLane, PerUser
from mimo_jax.allocation.objectives import RATE, SMOOTH, power_price, slopes
from mimo_jax.allocation.worst_case import nudged
from mimo_jax.backend.loops import maybe_any, repeat
from mimo_jax.backend.ops import contract, larger, smaller
from mimo_jax.problem.constraints import Cells

ITERATIONS_A_BLOCK = 4
_LEAST_PRICE = 1e-30
_NEAR_BUDGET = 0.5


class Point(NamedTuple):
    power: PerUser
    price: PerUser
    budget_price: PerCell
    errors: Array | None


class _Fixed(NamedTuple):
    """What stays the same through a block."""

    least: PerUser
    weight: PerUser
    """α itself, where that is held."""
    held: Array
    charge: PerUser
    """η times the cost of power."""
    near_budget: Array
    swing: PerLane


def _budget_step(cells: Cells, point: Point, alpha: PerUser, worth: PerLane, due: Array) -> tuple[PerUser, PerCell]:
    """The prices after a Newton step on each budget's, capped by what stationarity in the common scale allows."""
    used = cells.total(point.power)
    response = cells.total(point.power**2 / larger(alpha, point.power * point.price))
    budget_price = larger(0, point.budget_price + smaller(2, used) * (used - 1) / (response + _LEAST_PRICE))
    budget_price *= jnp.where(due, smaller(1, 2 * worth / (budget_price.sum(0) + _LEAST_PRICE)), 0)
    return larger(point.price / 10, point.price + cells.spread(budget_price - point.budget_price)), budget_price


def _iterations(network: Network, point: Point, fixed: _Fixed, count: int) -> tuple[Point, PerUser]:
    """Update prices and powers `count` times. Also returns (α + λ)/I, the worth of a little less noise."""
    cells, is_rate = network.cells, SMOOTH[network.objective] is RATE
    need, per_gain = network.target / network.own, jnp.where(fixed.held, 0, 1 / network.own)
    least_swing = 1 / fixed.swing

    def iteration(point: Point, budgets: bool) -> tuple[Point, PerUser]:
        interference = network.interference(point.power)
        lowest = jnp.maximum(fixed.least, need * interference)
        power = larger(lowest, point.power)
        if is_rate:
            alpha = fixed.weight * power / (power + interference * per_gain)
        else:
            alpha = jnp.where(fixed.held, fixed.weight, slopes(network, network.own * power / interference))
        user_price = larger(alpha, need * point.price * interference) / interference
        price = network.harm(user_price) + fixed.charge + cells.spread(point.budget_price)
        # Water-filling takes the price to be blind to the stream's own power, which worst errors are not.
        if is_rate and network.links is None:
            alpha = jnp.clip(fixed.weight - price * interference * per_gain, alpha * least_swing, alpha * fixed.swing)
        point = point._replace(power=jnp.maximum(jnp.minimum(alpha / price, 2), lowest), price=price)
        if budgets:
            price, budget_price = _budget_step(cells, point, alpha, user_price.sum(0), fixed.near_budget)
            point = Point(jnp.maximum(jnp.minimum(alpha / price, 2), lowest), price, budget_price, point.errors)
        return point, user_price

    def repeated(times: Any, budgets: bool, state: tuple[Point, PerUser]) -> tuple[Point, PerUser]:
        return repeat(times, lambda state: iteration(state[0], budgets), state)

    state = (point, jnp.zeros_like(point.power))
    if network.links is None:  # outside the loop, the first shares its interference with η
        state, count = iteration(point, False), count - 1
    if network.objective != "efficiency" or network.links is not None:
        return repeated(count, True, state)
    # Efficient powers are mostly far under the budgets, whose step would then be a third of the work.
    with_budgets = count * maybe_any(fixed.near_budget)
    return repeated(count - with_budgets, False, repeated(with_budgets, True, state))


def block(network: Network, point: Point, least: PerUser, held: Array, held_slope: PerUser, swing: PerLane) -> Point:
    """A few iterations at one η, then a step along the common scale of all powers.

    Where interference drowns the noise that direction is nearly flat, and the iterations barely move along it.

    Args:
        least: the power of a stream that is off.
        held: the lanes whose α stays at `held_slope`.
        swing: the largest factor by which water-filling may change α.
    """
    current, errors = nudged(network, point.power, point.errors)
    eta = power_price(current, point.power, current.sinr(point.power))
    near_budget = ((network.cells.total(point.power) > _NEAR_BUDGET) | (point.budget_price > 0)).any(0)
    near_budget |= network.objective != "efficiency"
    weight = jnp.where(held, held_slope, network.weight)
    fixed = _Fixed(least, weight, held, eta * network.cost + _LEAST_PRICE, near_budget, swing)
    if errors is None:
        point, worth = _iterations(network, point, fixed, ITERATIONS_A_BLOCK)
    else:
        point, _ = _iterations(current, point, fixed, ITERATIONS_A_BLOCK // 2)
        current, errors = nudged(network, point.power, errors)
        point, worth = _iterations(current, point._replace(errors=errors), fixed, ITERATIONS_A_BLOCK // 2)
    wanted = jnp.sqrt(worth.sum(0) / contract(fixed.charge, point.power, 0))
    scale = jnp.minimum(wanted, 1 / network.cells.total(point.power).max(0))
    return point._replace(power=point.power * scale, price=point.price / scale)
