"""`when_infeasible = admit`: which users of an infeasible problem are served, under any interference model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation.strategies import full_power_start, run_solver
from mimo_jax.backend.drivers import Cost, Workload
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.loops import masked_map
from mimo_jax.backend.trees import Batch, rows_where
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.problem.arrays import PerUser, ProblemMask, UserMask
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.optimal.min_power import LeastPower
from mimo_jax.solvers.search.admission import admit

_ROUNDS = 4
"""Under a model that is not affine, each round searches under the gains that the last round's powers meet."""


class _Choice(NamedTuple):
    admitted: UserMask
    power: PerUser


def _admit_under_surrogate(problem: NormalizedProblem, weight: PerUser) -> _Choice:
    return _Choice(*admit(problem, problem.model.surrogate, weight))


def _admit_under_gains_at(problem: NormalizedProblem, weight: PerUser, power: PerUser) -> _Choice:
    # A trace of power gives a user who is left out the state that it would meet on entering.
    state = problem.model.resolve(jnp.maximum(power, 1e3 * problem.power_lower_bound()))
    return _Choice(*admit(problem, problem.model.linearize(state), weight))


@kernel(effort=Effort.FAST_CODE)
def choose_admitted_users(
    problem: Batch[NormalizedProblem], weight: Batch[PerUser], infeasible: ProblemMask
) -> Batch[UserMask]:
    """Return the users to serve: a feasible set in each infeasible problem, and everyone in the others.

    The set that is found under the conservative surrogate is feasible under the model too. Sets that are found under
    the model's gains at some state need not be, so each is tested exactly before it replaces a smaller one.
    """
    users = weight.shape[1]
    weight = jnp.nan_to_num(weight / weight.max(1, keepdims=True))
    everyone = _Choice(jnp.ones(weight.shape, bool), jnp.zeros_like(weight))
    first = masked_map(
        _admit_under_surrogate, (problem, weight), everyone, infeasible, Workload(users, Cost.LINEAR_SOLVE)
    )
    if problem.model.is_affine:
        return first.admitted

    def improve(_: Array, last: tuple[Any, Any]) -> tuple[Any, Any]:
        best, power = last
        tried = masked_map(
            _admit_under_gains_at, (problem, weight, power), everyone, infeasible, Workload(users, Cost.WORST_ERRORS)
        )
        more, heavier = ((unit * tried.admitted).sum(1) - (unit * best).sum(1) for unit in (1, weight))
        better = infeasible & ((more > 0) | ((more == 0) & (heavier > 0)))
        restricted = problem.restricted_to(tried.admitted)
        is_feasible = run_solver(LeastPower(), restricted, full_power_start(restricted), better).converged
        return rows_where(better & is_feasible, tried.admitted, best), tried.power

    return jax.lax.fori_loop(0, _ROUNDS, improve, tuple(first))[0]
