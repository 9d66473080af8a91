"""The two objectives that linear systems solve to global optimality: min-power and max-min.

Under the exact bound each round solves for the current errors and then finds the worst errors for the
answer (policy iteration). Every round's gains can occur in the ball, so a round that is infeasible
proves the whole problem infeasible, and each round's optimum bounds the true one.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation import kkt
from mimo_jax.allocation.feasibility import least_power
from mimo_jax.allocation.iterate import Iterate
from mimo_jax.allocation.network import Network, PerUser
from mimo_jax.allocation.worst_case import under, worst_errors
from mimo_jax.backend.drivers import Method
from mimo_jax.backend.trees import tree_where

_MOST_ROUNDS = 50
_LEVEL_RANGE = 1e-24
"""The common rate is sought down to this share of what the weakest user could get alone."""


def _reviewed(
    network: Network, iterate: Iterate, rounds: Array, power: PerUser, target: PerUser, feasible: Array
) -> tuple[Iterate, Array, Array]:
    """Report powers that met `target` under the last errors; NaN marks a proof of infeasibility."""
    safe = jnp.where(feasible, power, iterate.power)
    errors = worst_errors(network, safe)
    missed = kkt.shortfall(under(network, errors).replace(target=target), safe)
    converged = ~feasible | (missed <= max(kkt.goal(power) * 1e-3, 100 * jnp.finfo(power.dtype).eps))
    iterate = iterate._replace(
        power=jnp.where(feasible, power, jnp.nan),
        residual=jnp.maximum(missed, 0),
        iterations=iterate.iterations + 1,
        converged=converged,
        errors=errors,
    )
    return iterate, rounds + 1, converged | (rounds + 1 >= _MOST_ROUNDS)


def _least_power_step(network: Network, iterate: Iterate, rounds: Array) -> tuple[Iterate, Array, Array]:
    power, feasible = least_power(under(network, iterate.errors))
    return _reviewed(network, iterate, rounds, power, network.target, feasible)


def level_target(network: Network, level: Array) -> PerUser:
    """The SINR at which each user has its floor and its weight's share of the common rate `level`."""
    return jnp.maximum(network.target, jnp.expm1(level * network.weight))


def _max_min_step(base: Network, iterate: Iterate, rounds: Array) -> tuple[Iterate, Array, Array]:
    network = under(base, iterate.errors)
    alone = jnp.where(network.weight > 0, jnp.log1p(network.own) / network.weight, jnp.inf).min(0)
    high = jnp.where(jnp.isfinite(alone), alone, 1)

    def bisect(step: Array, state: tuple) -> tuple:
        low, high, power, target, possible = state
        # The first step tries the floors alone.
        level = jnp.where(step == 0, 0, low * jnp.sqrt(high / low))
        wanted = level_target(network, level)
        trial, feasible = least_power(network.replace(target=wanted))
        power, target = tree_where(feasible, (trial, wanted), (power, target))
        bracket = tree_where(feasible, (jnp.maximum(level, low), high), (low, jnp.maximum(level, low)))
        return *bracket, power, target, possible | feasible

    state = (high * _LEVEL_RANGE, high, iterate.power, network.target, jnp.zeros(len(high), bool))
    _, _, power, target, feasible = jax.lax.fori_loop(0, jnp.finfo(high.dtype).nmant + 6, bisect, state)
    # Without noise to speak of, the last bit of the level is worth decades of power. More never hurts.
    fullest = network.cells.total(power).max(0)
    return _reviewed(base, iterate, rounds, power / jnp.where(fullest > 0, fullest, 1), target, feasible)


def _no_rounds(network: Network, start: Iterate) -> Array:
    return jnp.zeros_like(start.iterations)


LEAST_POWER = Method(_no_rounds, _least_power_step)
MAX_MIN = Method(_no_rounds, _max_min_step)
DIRECT = {"min-power": LEAST_POWER, "max-min": MAX_MIN}
