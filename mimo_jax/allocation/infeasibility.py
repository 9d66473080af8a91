"""Deciding which problems are feasible, and `when_infeasible = relax`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mimo_jax.allocation.sensitivity import common_rate, optimal_power
from mimo_jax.allocation.strategies import full_power_start, run_solver
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import Batch, map_batch
from mimo_jax.problem.arrays import PerProblem, PerUser, ProblemMask, UserMask
from mimo_jax.problem.normalized import NormalizedProblem, normalize
from mimo_jax.problem.objectives import MaxMin, Objective
from mimo_jax.problem.types import Problem, replace_unchecked
from mimo_jax.problem.validation import mask_invalid, sanitized
from mimo_jax.solvers.base import Iterate, Progress
from mimo_jax.solvers.feasibility import feasible_power
from mimo_jax.solvers.optimal.max_min import Bisection
from mimo_jax.solvers.optimal.min_power import LeastPower

_RELAXED_SHARE = 0.9
"""Relaxed minimum rates stay this far under the largest feasible ones, which would leave nothing to optimise."""


class Feasibility(NamedTuple):
    valid: ProblemMask
    """Whether the row is a problem at all: not padding, and free of bad values."""
    feasible: ProblemMask
    infeasible: ProblemMask
    """Valid, and proved not to be feasible."""
    power: PerUser
    """Powers that meet the SINR targets: the least ones, or a bound on them."""


class Repair(NamedTuple):
    """What was changed to make infeasible problems feasible."""

    is_repaired: ProblemMask
    scale: PerProblem | None = None
    """Under `relax`, the factor on the minimum rates."""
    admitted: UserMask | None = None
    """Under `admit`, the users who are served."""


@kernel("objective", "checked")
def check_feasibility(
    problem: Problem, wanted: ProblemMask, objective: Objective, checked: bool, admitted: Batch[UserMask] | None = None
) -> tuple[Batch[NormalizedProblem], Batch[Feasibility]]:
    """Normalise the problems, derivatives and all, and decide their feasibility under their surrogate gains."""
    if checked:
        problem, valid = mask_invalid(wanted, problem), wanted
    else:
        problem, valid = sanitized(problem, objective.pays_for_power)
        valid &= wanted
    normalized = normalize(problem, objective)
    normalized = normalized if admitted is None else normalized.restricted_to(admitted)
    power, feasible = feasible_power(jax.lax.stop_gradient(normalized), valid)
    return normalized, Feasibility(valid, feasible, valid & ~feasible, power)


@kernel()
def recheck_feasibility(problem: Batch[NormalizedProblem], surrogate: Batch[Feasibility]) -> Batch[Feasibility]:
    """Decide, under their own interference model, the problems that are infeasible under its surrogate."""
    found = run_solver(LeastPower(), problem, full_power_start(problem), surrogate.infeasible)
    admitted = surrogate.infeasible & (found.progress != Progress.INFEASIBLE.value)
    power = jnp.where(admitted[:, None], found.power, surrogate.power)
    return Feasibility(surrogate.valid, surrogate.feasible | admitted, surrogate.infeasible & ~admitted, power)


def _largest_scale(problem: NormalizedProblem, found: Iterate) -> PerProblem:
    """Return the max-min rate of the iterate, as a differentiable function of the problem."""
    power = optimal_power(problem, found._replace(power=jnp.nan_to_num(found.power)), found.converged)
    return common_rate(problem, problem.model.linearize(problem.model.with_jvp(power, found.model_state)), power)


@kernel()
def relax(problem: Problem, infeasible: ProblemMask) -> tuple[Problem, Batch[Repair]]:
    """Lower the minimum rates of the infeasible problems by a common factor, and drop those of users without gain.

    The largest feasible factor is the optimum of a max-min problem whose weights are the minimum rates.
    """
    clean = mask_invalid(infeasible, problem)
    normalized = normalize(clean, MaxMin())
    served = normalized.has_direct_gain
    min_rate = jnp.where(served, jnp.log1p(normalized.sinr_target), 0)
    normalized = normalized.replace(weight=min_rate, sinr_target=jnp.zeros_like(min_rate))
    fixed = jax.lax.stop_gradient(normalized)
    largest = map_batch(_largest_scale, normalized, run_solver(Bisection(), fixed, full_power_start(fixed), infeasible))
    # Infeasibility that no dropped user explains means a factor under 1, even where rounding says otherwise.
    lowered = infeasible & ((largest < 1) | ~(~served & (clean.min_rate > 0)).any(1))
    scale = jnp.where(lowered, _RELAXED_SHARE * jnp.where(lowered, jnp.minimum(largest, 1), 1), 1)
    relaxed = jnp.where(served | ~infeasible[:, None], problem.min_rate * scale[:, None], 0)
    return replace_unchecked(problem, min_rate=relaxed), Repair(infeasible, scale)
