"""The efficiency where users' bits cost unequal energies, as the clusters that carry them differ in size.

With the energy t for each bit of a user, the efficiency is η = Σ weight·rate/(P + Σ t·rate). Its stationary points are
those of Σ (weight − η·t)·rate/P, which is a problem without that energy. So a solver goes on from its answer under
those weights until they hold. An error in them changes η only to second order, and two or three rounds suffice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mimo_jax.allocation import strategies
from mimo_jax.allocation.restart import make_warm_iterate
from mimo_jax.allocation.strategies import Search
from mimo_jax.backend.context import is_traced, maybe_any, without_derivatives
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import Batch, map_batch, rows_where
from mimo_jax.problem.arrays import PerProblem
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.types import Problem, Solution
from mimo_jax.problem.validation import mask_invalid
from mimo_jax.solvers.base import Iterate, IterativeSolver

_MOST_ROUNDS = 8


class Charged(NamedTuple):
    """A problem whose weights pay for the fronthaul, and its answer."""

    problem: Batch[NormalizedProblem]
    answer: Batch[Iterate]
    scale: Any
    """The efficiency of this problem over that of the real one, at the answer."""


def _lower_weights(
    problem: Problem, normalized: Batch[NormalizedProblem], solution: Solution
) -> tuple[Batch[NormalizedProblem], Batch[PerProblem]]:
    """Return the problem under the weights (weight − η·t)⁺ at the solution's η, scaled up, and that scale.

    A user whose bits cost more than they earn stays at its minimum rate, so its deficit counts as circuit power.
    """
    has_rate = jnp.asarray(solution.sum_rate > 0)
    problem = mask_invalid(has_rate, problem)
    assert problem.ap_costs is not None
    eta = jnp.where(has_rate, solution.energy_efficiency, 0)
    eta /= 1 - problem.traffic_power * eta  # the energy that all bits take alike moves no optimum
    net = jnp.where(normalized.has_direct_gain, problem.weight - eta[:, None] * problem.ap_costs.energy_per_bit, 0)
    deficit = (jnp.maximum(-net, 0) * problem.min_rate).sum(1) / jnp.where(has_rate, eta, 1)
    net = jnp.maximum(net, 0)
    old, new = jax.lax.stop_gradient((normalized.weight.max(1), net.max(1)))
    factor = old / jnp.where(new > 0, new, 1)
    charged = normalized.replace(
        weight=net * factor[:, None], circuit_power=normalized.circuit_power * (1 + deficit / problem.circuit_power)
    )
    return rows_where(has_rate, charged, normalized), jnp.where(has_rate, factor * problem.weight.max(1), 1)


@kernel("solver")
def _reweigh(
    problem: Problem, normalized: Batch[NormalizedProblem], before: Charged, solution: Solution, solver: IterativeSolver
) -> tuple[Charged, Batch[Search]]:
    """Return the problem at the solution's efficiency, and a start wherever its answer no longer solves that."""
    charged, scale = _lower_weights(problem, normalized, solution)
    answer = before.answer
    start = map_batch(lambda problem, answer: make_warm_iterate(problem, answer.point, answer), charged, answer)
    has_rate, tolerance = solution.sum_rate > 0, solver.stopping_tol(answer.residual)
    has_moved = jnp.abs(charged.weight - before.problem.weight).max(1) > tolerance / 10
    has_moved |= jnp.abs(charged.circuit_power / before.problem.circuit_power - 1) > tolerance / 10
    pending = has_rate & has_moved & (start.residual > tolerance)
    answer = rows_where(
        pending, start, answer._replace(residual=jnp.where(has_rate & has_moved, start.residual, answer.residual))
    )
    return Charged(charged, answer, scale), Search(answer, pending)


def charge_fronthaul(
    problem: Problem,
    normalized: Batch[NormalizedProblem],
    found: Charged,
    solver: IterativeSolver,
    rate: Callable[[Batch[NormalizedProblem], Batch[Iterate]], Solution],
) -> Charged:
    """Go on from an answer until it is optimal with the fronthaul counted. `rate` gives an answer's `Solution`."""
    given, fixed = without_derivatives((problem, normalized))

    def reweigh(state: Charged) -> tuple[Charged, Batch[Search]]:
        return _reweigh(given, fixed, state, without_derivatives(rate(state.problem, state.answer)), solver)

    def advance(_: Any, before: tuple[Charged, Batch[Search]]) -> tuple[Charged, Batch[Search]]:
        state, start = before
        reached = strategies.finish(state.problem, strategies.solve_from(state.problem, start, solver), solver).iterate
        reached = strategies.make_feasible(state.problem, reached, solver)
        return reweigh(state._replace(answer=reached._replace(trace=state.answer.trace)))

    state, start = reweigh(without_derivatives(found))
    if not is_traced(problem):
        for count in range(_MOST_ROUNDS):
            if maybe_any(start.unfinished):
                state, start = advance(count, (state, start))
        return state
    state, _ = jax.lax.fori_loop(0, _MOST_ROUNDS, advance, (state, start))
    # η is stationary in the weights, so its derivative can be taken with η fixed in them, and then be put into them.
    held, _ = _lower_weights(problem, normalized, without_derivatives(rate(state.problem, state.answer)))
    return state._replace(problem=_lower_weights(problem, normalized, rate(held, state.answer))[0])
