"""The fast solver: an accelerated fixed point of the KKT conditions.

Each stream has a power p and a price b, and at the optimum p = (α + λ)/b. The floors need no
multiplier steps: holding p at its floor and the user's price at what that takes has the same effect.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation import kkt
from mimo_jax.allocation.driver import Iterate, Method, recorded
from mimo_jax.allocation.network import Network, PerCell, PerLane, PerUser
from mimo_jax.allocation.objectives import RATE, SMOOTH, power_price, slopes
from mimo_jax.allocation.starts import START_LEVEL
from mimo_jax.allocation.worst_case import nudged, under

ITERATIONS_A_BLOCK = 4
BLOCKS_A_ROUND = 6
MOST_ROUNDS = 24
HELD_BLOCKS = 2
"""For this long α stays at the start's, which is what steers different starts to different optima."""
_LEAST_PRICE = 1e-30
_LARGEST_EXTRAPOLATION = 10


class _Point(NamedTuple):
    power: PerUser
    price: PerUser
    budget_price: PerCell
    errors: Array | None


class _Memory(NamedTuple):
    power: PerUser
    """With `price` and `errors`, the next block's input."""
    price: PerUser
    errors: Array | None
    last_price: PerUser
    """The price that goes with the reported power."""
    change: PerUser
    """How the last block moved the powers."""
    start_slope: PerUser
    held: Array
    """Blocks left with α held."""
    rounds: Array


def _iteration(
    network: Network, point: _Point, eta: PerLane, least: PerUser, start_slope: PerUser, held: Array
) -> tuple[_Point, PerLane]:
    """One update of prices and powers. Also returns Σ(α + λ)/I, the worth of a little less noise."""
    cells, per_gain = network.cells, 1 / network.own
    interference = network.interference(point.power)
    need = network.target * per_gain
    lowest = jnp.maximum(need * interference, least)
    signal = network.own * jnp.maximum(point.power, lowest)
    if SMOOTH[network.objective] is RATE:
        alpha = network.weight * signal / (signal + interference)
    else:
        alpha = slopes(network, signal / interference)
    alpha = jnp.where(held, start_slope, alpha)
    user_price = jnp.maximum(alpha / interference, need * point.price)
    price = network.harm(user_price) + eta * network.cost + _LEAST_PRICE + cells.spread(point.budget_price)
    # Water-filling takes the price to be blind to the stream's own power, which worst errors are not.
    if SMOOTH[network.objective] is RATE and network.links is None:
        water_filling = jnp.clip(network.weight - price * interference * per_gain, 0.3 * alpha, 3 * alpha)
        alpha = jnp.where(held, alpha, water_filling)
    power = jnp.maximum(jnp.minimum(alpha / price, 2), lowest)

    # A Newton step on each budget's multiplier, capped by what stationarity in the common scale allows.
    used, worth = cells.total(power), user_price.sum(0)
    response = cells.total(power**2 / jnp.maximum(alpha, power * price))
    budget_price = jnp.maximum(0, point.budget_price + jnp.minimum(used, 2) * (used - 1) / (response + _LEAST_PRICE))
    budget_price *= jnp.minimum(1, 2 * worth / (budget_price.sum(0) + _LEAST_PRICE))
    price = jnp.maximum(price + cells.spread(budget_price - point.budget_price), price / 10)
    power = jnp.maximum(jnp.minimum(alpha / price, 2), lowest)
    return _Point(power, price, budget_price, point.errors), worth


def _block(network: Network, point: _Point, least: PerUser, start_slope: PerUser, held: Array) -> _Point:
    """A few iterations at one η, then a step along the common scale of all powers.

    Where interference drowns the noise that direction is nearly flat, and the iterations barely move along it.
    """
    current, errors = nudged(network, point.power, point.errors)
    eta = power_price(current, point.power, current.sinr(point.power))

    def iterations(network: Network, point: _Point, count: int) -> tuple[_Point, PerLane]:
        def one(_: Array, state: tuple[_Point, PerLane]) -> tuple[_Point, PerLane]:
            return _iteration(network, state[0], eta, least, start_slope, held)

        return jax.lax.fori_loop(0, count, one, (point, eta))

    if errors is None:
        point, worth = iterations(network, point, ITERATIONS_A_BLOCK)
    else:
        point, _ = iterations(current, point, ITERATIONS_A_BLOCK // 2)
        current, errors = nudged(network, point.power, errors)
        point, worth = iterations(current, point._replace(errors=errors), ITERATIONS_A_BLOCK // 2)
    wanted = jnp.sqrt(worth / (eta * (network.cost * point.power).sum(0) + _LEAST_PRICE))
    scale = jnp.minimum(wanted, 1 / network.cells.total(point.power).max(0))
    return point._replace(power=point.power * scale, price=point.price / scale)


def _extrapolated(new: PerUser, old: PerUser, reach: PerLane) -> PerUser:
    return new * jnp.clip(1 + reach * (new - old) / jnp.maximum(new, old), 0.5, 2)


def _init(network: Network, start: Iterate) -> _Memory:
    cold, price = start.iterations == 0, jnp.zeros_like(start.power)
    if start.errors is not None:  # only the exact bound continues from an earlier answer
        worth = slopes(network, under(network, start.errors).sinr(start.power)) + start.floor_price
        price = jnp.where(cold, 0, worth / start.power)
    slope = network.weight * start.power / START_LEVEL
    held = jnp.where(cold, HELD_BLOCKS, 0).astype(jnp.int32)
    return _Memory(start.power, price, start.errors, price, jnp.zeros_like(price), slope, held, jnp.zeros_like(held))


def _step(network: Network, iterate: Iterate, memory: _Memory) -> tuple[Iterate, _Memory, Array]:
    least = network.floor_of_power()

    def accelerated_block(_: Array, state: tuple[_Point, _Memory]) -> tuple[_Point, _Memory]:
        """A block, then one term of Anderson acceleration."""
        last, memory = state
        held = memory.held > 0
        given = last._replace(power=memory.power, price=memory.price, errors=memory.errors)
        out = _block(network, given, least, memory.start_slope, held)
        change = (out.power - given.power) / (out.power + given.power)
        change = jnp.where((out.power > 10 * least) & ~held, change, 0)
        bend = memory.change - change
        reach = jnp.clip((change * bend).sum(0) / ((bend**2).sum(0) + _LEAST_PRICE), 0, _LARGEST_EXTRAPOLATION)
        return out, memory._replace(
            power=_extrapolated(out.power, last.power, reach),
            price=_extrapolated(out.price, last.price, reach),
            errors=jax.tree.map(lambda new, old: new + reach * (new - old), out.errors, last.errors),
            change=change,
            held=jnp.maximum(memory.held - 1, 0),
        )

    last = _Point(iterate.power, memory.last_price, iterate.budget_price, iterate.errors)
    point, memory = jax.lax.fori_loop(0, BLOCKS_A_ROUND, accelerated_block, (last, memory))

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
        iterations=iterate.iterations + ITERATIONS_A_BLOCK * BLOCKS_A_ROUND,
        converged=converged,
        errors=errors,
        trace=recorded(iterate.trace, memory.rounds, network.efficiency(point.power, sinr)),
    )
    memory = memory._replace(last_price=point.price, rounds=memory.rounds + 1)
    return iterate, memory, converged | (memory.rounds >= MOST_ROUNDS) | jnp.isinf(residual)


FIXED_POINT = Method(_init, _step)
