"""The schemes to compare with: they choose powers, and are judged like anyone else's."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation.network import Network, PerLane, PerUser, network_of, user_budgets
from mimo_jax.allocation.objectives import power_price, slopes
from mimo_jax.allocation.rates import judge
from mimo_jax.allocation.worst_case import differentiable, under, worst_errors
from mimo_jax.backend import ops
from mimo_jax.backend.kernel import kernel
from mimo_jax.problem.types import Problem, Solution
from mimo_jax.problem.validation import sanitized

_LOWEST_LEVEL = 1e-30
_EXACT_ROUNDS = 5


def _equal(network: Network) -> PerUser:
    sizes = network.cells.members.sum(1)[np.array(network.cells.index)]
    return jnp.ones_like(network.own) / sizes[:, None].astype(network.own.dtype)


def _most_efficient_level(network: Network, split: PerUser) -> PerLane:
    """The efficiency is a concave function over a linear one, so its slope changes sign once."""

    def slope(network: Network, log_level: PerLane) -> PerLane:
        power = split * jnp.exp(log_level)
        sinr = network.sinr(power)
        gained = (slopes(network, sinr) / network.interference(power)).sum(0)
        return gained - power_price(network, power, sinr) * (network.cost * power).sum(0)

    fixed = jax.lax.stop_gradient(network)

    def bisect(_: Array, bracket: tuple) -> tuple:
        low, high = bracket
        middle = (low + high) / 2
        rising = slope(fixed, middle) >= 0
        return jnp.where(rising, middle, low), jnp.where(rising, high, middle)

    top = jnp.zeros_like(network.overhead)
    _, best = jax.lax.fori_loop(0, 50, bisect, (top + float(np.log(_LOWEST_LEVEL)), top))
    # A Newton step of length 0 carries the level's derivative.
    bend = jax.jvp(lambda level: slope(fixed, level), (best,), (jnp.ones_like(best),))[1]
    push = slope(network, best)
    inner = (best < 0) & (bend < 0)
    return jnp.exp(best - jnp.where(inner, push - jax.lax.stop_gradient(push), 0) / jnp.where(inner, bend, 1))


def _best_level(network: Network, split: PerUser) -> PerLane:
    """The best common level that meets the floors, or simply the best if none does."""
    floored = network.target > 0
    margin = network.own * split - network.target * (network.interference(split) - 1)
    reachable = network.heard & (margin > 0)
    needed = jnp.where(floored, jnp.where(reachable, network.target / jnp.where(reachable, margin, 1), 2), 0)
    least = -ops.least(-needed, 0)
    if network.objective == "min-power":
        return jnp.minimum(least, 1)
    best = _most_efficient_level(network, split) if network.objective == "efficiency" else jnp.ones_like(least)
    return jnp.where(least <= 1, jnp.maximum(best, least), best)


def _equal_scaled(network: Network) -> PerUser:
    split = _equal(network)
    if network.links is None:
        return split * _best_level(network, split)
    # The worst errors depend on the level, though only through the noise's share.
    fixed = jax.lax.stop_gradient(network)

    def alternate(_: Array, state: tuple) -> tuple:
        errors = worst_errors(fixed, split * state[0])
        return _best_level(under(fixed, errors), split), errors

    state = (jnp.ones_like(network.overhead), jnp.zeros_like(network.links.centre))
    level, errors = jax.lax.fori_loop(0, _EXACT_ROUNDS, alternate, state)
    return split * _best_level(under(network, differentiable(network, split * level, errors)), split)


BASELINES: dict[str, Callable[[Network], PerUser]] = {"equal": _equal, "equal-scaled": _equal_scaled}


@kernel("name", "objective")
def baseline(problem: Problem, name: str, objective: str) -> Solution:
    clean, valid = sanitized(problem, objective if name == "equal-scaled" else None)
    power = BASELINES[name](network_of(clean, objective)).T * user_budgets(clean)
    return judge(problem, jnp.where(valid[:, None], power, jnp.nan), objective)
