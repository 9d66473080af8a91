"""The fast solver: blocks of `updates`, accelerated, in rounds that end with the KKT test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation import anderson, kkt
from mimo_jax.allocation.iterate import Iterate, recorded
from mimo_jax.allocation.network import Network, PerUser
from mimo_jax.allocation.objectives import slopes
from mimo_jax.allocation.starts import START_LEVEL
from mimo_jax.allocation.updates import ITERATIONS_A_BLOCK, Point, block
from mimo_jax.allocation.worst_case import under
from mimo_jax.backend.drivers import Method
from mimo_jax.backend.ops import larger, smaller

_MOST_ITERATIONS = 576
_HELD_BLOCKS = 2
"""For this long α stays at the start's, which is what steers different starts to different optima."""
_SPELL = 5
"""Water-filling speeds most problems up and makes a few cycle, so it is on and off by turns, for this many rounds."""
_SWING = 3


def _rhythm(network: Network) -> tuple[int, int]:
    """The depth of the acceleration, and the blocks in a round. Large problems can afford more bookkeeping.

    Steps are counted within a round, which must be a multiple of the depth for the oldest to be the one forgotten.
    """
    return (3, 6) if len(network.own) <= 32 else (4, 4)


class _Memory(NamedTuple):
    next: Point
    """The next block's input."""
    last_price: PerUser
    """The price that goes with the reported power."""
    history: anderson.History
    start_slope: PerUser
    free_blocks: Array
    """Blocks since α was let go; negative while it is held."""
    rounds: Array


def _growth(new: PerUser, old: PerUser) -> PerUser:
    """Nearly ln(new/old), but never beyond ±2."""
    return 2 * (new - old) / (new + old)


def _move(new: Point, old: Point) -> Point:
    """Powers and their prices span decades, so they move by factors."""
    return Point(*map(_growth, new[:2], old[:2]), *jax.tree.map(jnp.subtract, new[2:], old[2:]))


def _moved(point: Point, move: Point) -> Point:
    power, price = (x * larger(0.5, smaller(2, 1 + growth)) for x, growth in zip(point[:2], move[:2], strict=True))
    budget_price, errors = jax.tree.map(jnp.add, point[2:], move[2:])
    return Point(power, price, larger(0, budget_price), errors)


def _init(network: Network, start: Iterate) -> _Memory:
    cold, price = start.iterations == 0, jnp.zeros_like(start.power)
    if start.errors is not None:  # only the exact bound continues from an earlier answer
        worth = slopes(network, under(network, start.errors).sinr(start.power)) + start.floor_price
        price = jnp.where(cold, 0, worth / start.power)
    point = Point(start.power, price, start.budget_price, start.errors)
    slope = network.weight * start.power / START_LEVEL
    free_blocks = jnp.where(cold, -_HELD_BLOCKS, 0).astype(jnp.int32)
    history = anderson.no_history(_rhythm(network)[0], price, point)
    return _Memory(point, price, history, slope, free_blocks, jnp.zeros_like(free_blocks))


def _step(network: Network, iterate: Iterate, memory: _Memory) -> tuple[Iterate, _Memory, Array]:
    least, (_, blocks) = network.floor_of_power(), _rhythm(network)
    swing = jnp.where(memory.rounds // _SPELL % 2 == 0, _SWING, 1).astype(least.dtype)

    def accelerated_block(count: Array, state: tuple[Point, _Memory]) -> tuple[Point, _Memory]:
        last, memory = state
        out = block(network, memory.next, least, memory.free_blocks < 0, memory.start_slope, swing)
        residual = jnp.where(out.power > 10 * least, _growth(out.power, memory.next.power), 0)
        history = anderson.remembered(memory.history, count, residual, _move(out, last), memory.free_blocks > 0)
        following = _moved(out, anderson.leap(history))
        return out, memory._replace(next=following, history=history, free_blocks=memory.free_blocks + 1)

    last = Point(iterate.power, memory.last_price, iterate.budget_price, iterate.errors)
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
    spent = memory.rounds * blocks * ITERATIONS_A_BLOCK >= _MOST_ITERATIONS
    return iterate, memory, converged | spent | jnp.isinf(residual)


FIXED_POINT = Method(_init, _step)
