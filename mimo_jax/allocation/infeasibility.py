"""Deciding which problems are feasible, and `when_infeasible = relax`."""

import math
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
from mimo_jax.problem.validation import mask_invalid, sanitize
from mimo_jax.solvers.base import Iterate, Progress
from mimo_jax.solvers.feasibility import find_feasible_power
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
        problem, valid = sanitize(problem, objective.pays_for_power)
        valid &= wanted
    normalized = normalize(problem, objective)
    normalized = normalized if admitted is None else normalized.restricted_to(admitted)
    power, feasible = find_feasible_power(jax.lax.stop_gradient(normalized), valid)
    return normalized, Feasibility(valid, feasible, valid & ~feasible, power)


@kernel()
def recheck_feasibility(problem: Batch[NormalizedProblem], surrogate: Batch[Feasibility]) -> Batch[Feasibility]:
    """Decide, under their own interference model, the problems that are infeasible under its surrogate."""
    found = run_solver(LeastPower(), problem, full_power_start(problem), surrogate.infeasible)
    admitted = surrogate.infeasible & (found.progress != Progress.INFEASIBLE.value)
    power = jnp.where(admitted[:, None], found.power, surrogate.power)
    return Feasibility(surrogate.valid, surrogate.feasible | admitted, surrogate.infeasible & ~admitted, power)


def weigh_by_rates(
    problem: Batch[NormalizedProblem], rate: Batch[PerUser]
) -> tuple[Batch[NormalizedProblem], PerProblem]:
    """Return the problem with no targets and weights in the proportions of `rate`, and the rate whose weight is 1.

    The weights are not read from the SINR targets, which overflow long before the rates do.
    """
    rate = jnp.where(problem.has_direct_gain, rate, 0).astype(problem.weight.dtype)
    largest = jax.lax.stop_gradient(jnp.where(rate.max(1) > 0, rate.max(1), 1))
    return problem.replace(weight=rate / largest[:, None], sinr_target=jnp.zeros_like(rate)), largest


def find_edge(
    problem: Batch[NormalizedProblem], rate: Batch[PerUser], pending: ProblemMask
) -> tuple[Batch[NormalizedProblem], Batch[Iterate], PerProblem]:
    """Raise the users' rates in the proportions of `rate` until they reach the edge of feasibility.

    Returns:
        That max-min problem, its answer, and the entry of `rate` that has the weight 1.
    """
    problem, largest = weigh_by_rates(problem, rate)
    fixed = jax.lax.stop_gradient(problem)
    return problem, run_solver(Bisection(), fixed, full_power_start(fixed), pending), largest


def _attach_derivative(problem: NormalizedProblem, found: Iterate) -> PerProblem:
    """Return the max-min rate of the iterate, as a differentiable function of the problem."""
    power = optimal_power(problem, found._replace(power=jnp.nan_to_num(found.power)), found.converged)
    return common_rate(problem, problem.model.linearize(problem.model.with_jvp(power, found.model_state)), power)


@kernel()
def relax(problem: Problem, infeasible: ProblemMask) -> tuple[Problem, Batch[Repair]]:
    """Lower the minimum rates of the infeasible problems by a common factor, and drop those of users without gain."""
    clean = mask_invalid(infeasible, problem)
    normalized, edge, highest_rate = find_edge(normalize(clean, MaxMin()), jnp.asarray(clean.min_rate), infeasible)
    served, nats = normalized.has_direct_gain, map_batch(_attach_derivative, normalized, edge)
    has_rates = jnp.isfinite(nats)  # an infinite factor would spoil the derivatives
    largest = jnp.where(has_rates, jnp.where(has_rates, nats, 0) * (clean.bandwidth / math.log(2)) / highest_rate, 1)
    # Infeasibility that no dropped user explains means a factor under 1, even where rounding says otherwise.
    lowered = infeasible & ((largest < 1) | ~(~served & (clean.min_rate > 0)).any(1))
    scale = jnp.where(lowered, _RELAXED_SHARE * jnp.where(lowered, jnp.minimum(largest, 1), 1), 1)
    relaxed = jnp.where(served | ~infeasible[:, None], problem.min_rate * scale[:, None], 0)
    return replace_unchecked(problem, min_rate=relaxed), Repair(infeasible, scale)
