"""The fast solver: an accelerated fixed point of the KKT conditions.

Each stream has a power p and a price b, and at the optimum p = (α + λ)/b. The floors need no
multiplier steps: holding p at its floor and the user's price at what that takes has the same effect.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation import anderson, kkt
from mimo_jax.allocation.cells import Cells
from mimo_jax.allocation.driver import Iterate, Method, recorded
from mimo_jax.allocation.lanes import contract, larger, smaller
from mimo_jax.allocation.network import Network, PerCell, PerLane, PerUser
from mimo_jax.allocation.objectives import RATE, SMOOTH, power_price, slopes
from mimo_jax.allocation.starts import START_LEVEL
from mimo_jax.allocation.worst_case import nudged, under

ITERATIONS_A_BLOCK = 4
MOST_ITERATIONS = 576
HELD_BLOCKS = 2
"""For this long α stays at the start's, which is what steers different starts to different optima."""
_SPELL = 5
"""Water-filling speeds most problems up and makes a few cycle, so it is on and off by turns, for this many rounds."""
_LEAST_PRICE = 1e-30
_NEAR_BUDGET = 0.5


def _rhythm(network: Network) -> tuple[int, int]:
    """The depth of the acceleration, and the blocks in a round. Large problems can afford more bookkeeping.

    A round is a multiple of the depth, so a problem's history lies in one order whenever it entered its lane.
    """
    return (3, 6) if len(network.own) <= 32 else (4, 4)


class _Point(NamedTuple):
    power: PerUser
    price: PerUser
    budget_price: PerCell
    errors: Array | None


class _Memory(NamedTuple):
    next: _Point
    """The next block's input."""
    last_price: PerUser
    """The price that goes with the reported power."""
    history: anderson.History
    start_slope: PerUser
    free_blocks: Array
    """Blocks since α was let go; negative while it is held."""
    rounds: Array


class _Fixed(NamedTuple):
    """What stays the same through a block."""

    least: PerUser
    weight: PerUser
    """The start's α where that is held."""
    held: Array
    charge: PerUser
    """η times the cost of power."""
    near_budget: Array
    swing: PerLane
    """The largest factor by which water-filling may change α."""


def _budget_step(cells: Cells, point: _Point, alpha: PerUser, worth: PerLane, due: Array) -> tuple[PerUser, PerCell]:
    """The prices after a Newton step on each budget's, capped by what stationarity in the common scale allows."""
    used = cells.total(point.power)
    response = cells.total(point.power**2 / larger(alpha, point.power * point.price))
    budget_price = larger(0, point.budget_price + smaller(2, used) * (used - 1) / (response + _LEAST_PRICE))
    budget_price *= jnp.where(due, smaller(1, 2 * worth / (budget_price.sum(0) + _LEAST_PRICE)), 0)
    return larger(point.price / 10, point.price + cells.spread(budget_price - point.budget_price)), budget_price


def _iterations(network: Network, point: _Point, fixed: _Fixed, count: int) -> tuple[_Point, PerUser]:
    """Update prices and powers `count` times. Also returns (α + λ)/I, the worth of a little less noise."""
    cells, is_rate = network.cells, SMOOTH[network.objective] is RATE
    need, per_gain = network.target / network.own, jnp.where(fixed.held, 0, 1 / network.own)
    least_swing = 1 / fixed.swing

    def iteration(point: _Point, budgets: bool) -> tuple[_Point, PerUser]:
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
            point = _Point(jnp.maximum(jnp.minimum(alpha / price, 2), lowest), price, budget_price, point.errors)
        return point, user_price

    def repeat(times: Any, budgets: bool, state: tuple[_Point, PerUser]) -> tuple[_Point, PerUser]:
        return jax.lax.fori_loop(0, times, lambda _, state: iteration(state[0], budgets), state)

    state = (point, jnp.zeros_like(point.power))
    if network.links is None:  # outside the loop, the first shares its interference with η
        state, count = iteration(point, False), count - 1
    if network.objective != "efficiency" or network.links is not None:
        return repeat(count, True, state)
    # Efficient powers are mostly far under the budgets, whose step would then be a third of the work.
    with_budgets = count * fixed.near_budget.any()
    return repeat(count - with_budgets, False, repeat(with_budgets, True, state))


def _block(network: Network, least: PerUser, memory: _Memory) -> _Point:
    """A few iterations at one η, then a step along the common scale of all powers.

    Where interference drowns the noise that direction is nearly flat, and the iterations barely move along it.
    """
    point, held = memory.next, memory.free_blocks < 0
    current, errors = nudged(network, point.power, point.errors)
    eta = power_price(current, point.power, current.sinr(point.power))
    near_budget = ((network.cells.total(point.power) > _NEAR_BUDGET) | (point.budget_price > 0)).any(0)
    near_budget |= network.objective != "efficiency"
    weight = jnp.where(held, memory.start_slope, network.weight)
    swing = jnp.where(memory.rounds // _SPELL % 2 == 0, 3, jnp.ones_like(eta))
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


def _growth(new: PerUser, old: PerUser) -> PerUser:
    """Nearly ln(new/old), but never beyond ±2."""
    return 2 * (new - old) / (new + old)


def _move(new: _Point, old: _Point) -> _Point:
    """Powers and their prices span decades, so they move by factors."""
    return _Point(*map(_growth, new[:2], old[:2]), *jax.tree.map(jnp.subtract, new[2:], old[2:]))


def _moved(point: _Point, move: _Point) -> _Point:
    power, price = (x * larger(0.5, smaller(2, 1 + growth)) for x, growth in zip(point[:2], move[:2], strict=True))
    budget_price, errors = jax.tree.map(jnp.add, point[2:], move[2:])
    return _Point(power, price, larger(0, budget_price), errors)


def _init(network: Network, start: Iterate) -> _Memory:
    cold, price = start.iterations == 0, jnp.zeros_like(start.power)
    if start.errors is not None:  # only the exact bound continues from an earlier answer
        worth = slopes(network, under(network, start.errors).sinr(start.power)) + start.floor_price
        price = jnp.where(cold, 0, worth / start.power)
    point = _Point(start.power, price, start.budget_price, start.errors)
    slope = network.weight * start.power / START_LEVEL
    free_blocks = jnp.where(cold, -HELD_BLOCKS, 0).astype(jnp.int32)
    history = anderson.no_history(_rhythm(network)[0], price, point)
    return _Memory(point, price, history, slope, free_blocks, jnp.zeros_like(free_blocks))


def _step(network: Network, iterate: Iterate, memory: _Memory) -> tuple[Iterate, _Memory, Array]:
    least, (_, blocks) = network.floor_of_power(), _rhythm(network)

    def accelerated_block(count: Array, state: tuple[_Point, _Memory]) -> tuple[_Point, _Memory]:
        last, memory = state
        out = _block(network, least, memory)
        residual = jnp.where(out.power > 10 * least, _growth(out.power, memory.next.power), 0)
        history = anderson.remembered(memory.history, count, residual, _move(out, last), memory.free_blocks > 0)
        following = _moved(out, anderson.leap(history))
        return out, memory._replace(next=following, history=history, free_blocks=memory.free_blocks + 1)

    last = _Point(iterate.power, memory.last_price, iterate.budget_price, iterate.errors)
    point, memory = jax.lax.fori_loop(0, blocks, accelerated_block, (last, memory))

    network, errors = under(network, point.errors), point.errors
    interference = network.interference(point.power)
    sinr = network.own * point.power / interference
    needed = network.target / network.own * interference * point.price
    floor_price = jnp.maximum(0, needed - slopes(network, sinr))
    residual, windfall = kkt.residual(network, point.power, floor_price, point.budget_price)
    # Errors that are still settling hide part of the residual.
    goal = kkt.goal(residual) * (1 if errors is None else 0.2)
    converged = (residual <= goal) & (windfall <= kkt.goal(residual))
    iterate = Iterate(
        power=point.power,
        floor_price=floor_price,
        budget_price=point.budget_price,
        residual=residual,
        iterations=iterate.iterations + ITERATIONS_A_BLOCK * blocks,
        converged=converged,
        errors=errors,
        trace=recorded(iterate.trace, memory.rounds, network.efficiency(point.power, sinr)),
    )
    memory = memory._replace(last_price=point.price, rounds=memory.rounds + 1)
    spent = memory.rounds * blocks * ITERATIONS_A_BLOCK >= MOST_ITERATIONS
    return iterate, memory, converged | spent | jnp.isinf(residual)


FIXED_POINT = Method(_init, _step)
