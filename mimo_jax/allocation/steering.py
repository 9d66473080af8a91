"""The pipeline's stages for a problem with free directions. Each ends in an ordinary problem, by `fix_directions`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation.given_directions import show_directions
from mimo_jax.allocation.infeasibility import Feasibility, check_feasibility, recheck_feasibility
from mimo_jax.allocation.steering_sensitivity import optimal_state_and_power
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import Batch, map_batch, rows_where
from mimo_jax.core.status import Status
from mimo_jax.problem import kkt, user_kkt
from mimo_jax.problem.arrays import PerProblem, PerUser, ProblemMask, UserMask
from mimo_jax.problem.directions.base import divide
from mimo_jax.problem.directions.posed import Steering, avoid_closed_limits, pose
from mimo_jax.problem.interference.registry import is_affine
from mimo_jax.problem.normalized import NormalizedProblem, power_unit
from mimo_jax.problem.objectives import MaxMin, Objective
from mimo_jax.problem.types import Problem, Solution, fix_directions, replace_unchecked
from mimo_jax.problem.user_utility import UserUtility
from mimo_jax.problem.validation import mask_invalid, sanitize
from mimo_jax.solvers.base import Iterate, IterativeSolver, Progress
from mimo_jax.solvers.optimal.steering import (
    Course,
    begin,
    begin_at_equal_power,
    extend_trace,
    has_aim,
    pose_edge,
    reach_targets,
    share_equally,
    steer,
)
from mimo_jax.solvers.optimal.steering_map import list_served

_RESTART_LEVELS = (1, 1e-2)
"""Shares of the budgets. At the lower one noise outweighs interference, so the first beams are near maximum ratio."""
_SWAPS = 3
_MOST_STAND_IN_TURNS = 400
"""Under `exact` and `quantile` no status rests on the iteration, whose own gains may have no feasible point."""


@kernel("objective")
def prepare(problem: Problem, wanted: ProblemMask, objective: Objective) -> tuple[Problem, Any, ProblemMask]:
    """Return the problem with its bad rows made harmless, the start of its directions, and which rows are good."""
    problem, valid = sanitize(problem, objective.pays_for_power)
    return *avoid_closed_limits(mask_invalid(valid & wanted, problem)), valid & wanted


@kernel()
def hold(problem: Problem, state: Any) -> Problem:
    """Return the ordinary problem at this state, with only what its rates depend on."""
    held = fix_directions(problem, state)
    return replace_unchecked(held, truth=None, uncertainty_set=None if is_affine(held) else held.uncertainty_set)


@kernel("objective")
def hold_at_start(problem: Problem, wanted: ProblemMask, objective: Objective) -> tuple[Problem, Any, Problem, Any]:
    """Return `prepare`'s problem and state, the ordinary problem there, and what `check_feasibility` finds of it."""
    problem, state, valid = prepare(problem, wanted, objective)
    held = hold(problem, state)
    return problem, state, held, check_feasibility(held, valid, objective, True)


@kernel()
def find_feasible_directions(
    problem: Problem, state: Any, pending: ProblemMask
) -> tuple[Any, ProblemMask, ProblemMask]:
    """Return directions that meet the pending problems' targets, where none were found, and where none exist."""
    steering, state = jax.lax.stop_gradient((pose(problem, MaxMin()), state))
    course, feasible, infeasible = reach_targets(steering, begin_at_equal_power(steering, state), pending)
    if is_affine(problem):
        return rows_where(feasible, course.point.state, state), pending & ~feasible, infeasible
    # The gains of the search only stand in for the bound's, so it goes on to their edge and the bound then decides.
    edge = jax.lax.stop_gradient(find_edge_directions(problem, state, pending & ~feasible))
    state = rows_where(feasible, course.point.state, edge)
    normalized, surrogate = check_feasibility(jax.lax.stop_gradient(hold(problem, state)), pending, MaxMin(), True)
    infeasible = recheck_feasibility(normalized, surrogate).infeasible
    return state, infeasible, infeasible


@kernel()
def find_edge_directions(problem: Problem, state: Any, pending: ProblemMask) -> Any:
    """Return, for the pending problems, the directions that allow the largest common factor on the minimum rates."""
    edge = pose_edge(pose(problem, MaxMin()), jnp.asarray(problem.min_rate))
    fixed, first = jax.lax.stop_gradient((edge, state))
    course = steer(fixed, begin_at_equal_power(fixed, first), pending)
    found, _ = optimal_state_and_power(edge, course.point, course.progress == Progress.CONVERGED.value)
    return rows_where(pending, found, state)


@kernel()
def admit_more(
    problem: Problem, state: Any, admitted: Batch[UserMask], pending: ProblemMask
) -> tuple[Any, Batch[UserMask]]:
    """Add to a feasible set of users, one by one and the cheapest first, all whom some directions can serve too."""
    steering, state = jax.lax.stop_gradient((pose(problem, MaxMin()), state))
    fixed = steering.fixed
    need = fixed.sinr_target / fixed.model.surrogate.direct_gain * fixed.power_cost
    order = jnp.argsort(jnp.where(admitted, jnp.inf, need), axis=1)

    def try_next(place: Array, best: tuple[Any, Any]) -> tuple[Any, Any]:
        newcomer = jnp.arange(need.shape[1]) == order[:, place, None]
        tried, due = best[1] | newcomer, pending & (newcomer & ~admitted).any(1)
        part = steering.restricted_to(tried)
        course, feasible, _ = reach_targets(part, begin_at_equal_power(part, best[0]), due)
        return rows_where(feasible, (course.point.state, tried), best)

    most = jnp.where(pending, (~admitted).sum(1), 0).max()
    return jax.lax.fori_loop(0, most, try_next, (state, admitted))


class MovingPower(NamedTuple):
    """Powers that carry their own derivative."""

    watts: PerUser
    is_known: ProblemMask


class Steered(NamedTuple):
    """The best directions, and the answer that the iteration has found with them."""

    state: Any
    problem: Any
    """The ordinary `Problem` at that state."""
    answer: Iterate
    """In that problem's units. It counts as converged only where it needs no solver to go on from it."""
    moving: MovingPower
    normalized: NormalizedProblem
    feasibility: Feasibility
    """Under the surrogate gains."""
    needs_solver: ProblemMask
    is_short: ProblemMask
    """Where the problem is feasible, but the answer is not ready."""


def _hand_over(steering: Steering, course: Course, unit: PerUser, trace_unit: PerProblem) -> Iterate:
    """Return the course as an iterate of the ordinary problem, whose powers have the units `unit`."""
    point, residual, problem = course.point, course.residual, steering.fixed
    found = kkt.PrimalDual(point.power, course.qos_multiplier, point.power_multiplier)
    if isinstance(problem.objective, UserUtility):  # its slopes may have signs that the iteration has left out
        ordinary = steering.at(point.state)
        scales = user_kkt.scales(ordinary, found, user_kkt.hessian(ordinary, found))
        residual = jnp.maximum(residual, user_kkt.residual(ordinary, found, scales))
    scale = jnp.ones_like(residual)
    if problem.objective.pays_for_power:  # the fronthaul's charge on the weights is scaled up there
        scale = divide(problem.weight.max(0), (problem.weight - point.radiation * steering.rate_cost).max(0))
    power = jnp.where(list_served(problem), divide(point.power * steering.unit, unit), 0)
    progress = jnp.where(
        residual <= kkt.acceptance_tol(power), jnp.int32(Progress.CONVERGED), jnp.int32(Progress.RUNNING)
    )
    multipliers = course.qos_multiplier * scale, point.power_multiplier * scale
    return Iterate(power, *multipliers, residual, course.iterations, progress, None, course.trace * trace_unit)


def _judge_course(steering: Steering, course: Course) -> tuple[PerProblem, PerUser]:
    """Return the merit of a course that has converged, or else −∞, and its SINRs, which are ∞ for absent users."""
    problem, power = steering.at(course.point.state), course.point.power
    sinr, has_converged = problem.model.surrogate.sinr(power), course.residual <= kkt.acceptance_tol(power)
    return jnp.where(has_converged, problem.merit(power, sinr), -jnp.inf), jnp.where(
        list_served(problem), sinr, jnp.inf
    )


def _steer_from_starts(
    run: Callable[[Any, ProblemMask], Any], steering: Batch[Steering], start: Batch[Course], pending: ProblemMask
) -> Batch[Course]:
    """Return the best course from `start` and, where that switches a user off, from a few others.

    The users whom the first directions favour need not be those whom others would. So all users start again at equal
    powers, and then all but one of the weakest who are on, whose place another may take.
    """
    state, off = start.point.state, kkt.acceptance_tol(start.residual)
    equal = share_equally(steering, state)
    levels = jnp.asarray((1, *_RESTART_LEVELS, *(1,) * _SWAPS), equal.dtype)

    def try_start(number: Array, last: tuple) -> tuple:
        best, best_merit, best_sinr, due = last
        rank = jnp.argsort(jnp.argsort(jnp.where(best_sinr < off, jnp.inf, best_sinr)))
        power = jnp.where(rank == number - 1 - len(_RESTART_LEVELS), 0, equal * levels[number])
        other = begin(steering, state, power)._replace(iterations=start.iterations)
        course = run(rows_where(due & (number > 0), other, start), due)
        merit, sinr = map_batch(_judge_course, steering, course)
        is_better = (number == 0) | (due & (merit > best_merit + off))
        best, best_merit, best_sinr = rows_where(is_better, (course, merit, sinr), (best, best_merit, best_sinr))
        return best, best_merit, best_sinr, due & ((number > 0) | (sinr < off).any(1) | jnp.isneginf(merit))

    return jax.lax.fori_loop(0, len(levels), try_start, (start, start.residual, equal, pending))[0]


@kernel("objective", "solver")
def optimize_directions(
    problem: Problem,
    state: Any,
    incumbent: Solution | None,
    admitted: Batch[UserMask] | None,
    feasibility: Batch[Feasibility],
    objective: Objective,
    solver: IterativeSolver,
) -> Batch[Steered]:
    """Go on from the best powers for the directions `state`, or else from equal ones, and move both."""
    steering, pending = pose(problem, objective), feasibility.feasible
    steering = steering if admitted is None else steering.restricted_to(admitted)
    fixed, state = jax.lax.stop_gradient((steering, state))
    power, before = share_equally(fixed, state), jnp.zeros(len(pending), jnp.int32)
    if incumbent is not None:
        power = rows_where(jnp.isfinite(incumbent.power).all(1), incumbent.power, power)
        before = jnp.asarray(incumbent.iterations)
    start = begin(fixed, state, power)
    is_stand_in = not (is_affine(problem) or solver.max_iterations)
    start = start if is_stand_in else start._replace(iterations=before)

    def run(start: Batch[Course], due: ProblemMask) -> Batch[Course]:
        return steer(
            fixed, start, due, solver.tolerance, _MOST_STAND_IN_TURNS if is_stand_in else solver.max_iterations
        )

    if getattr(problem.directions, "has_local_optima", False) and getattr(objective, "is_rate", False):
        course = _steer_from_starts(run, fixed, start, pending)
    else:
        course = run(start, pending)
    is_optimal = course.residual <= kkt.acceptance_tol(course.residual)
    state, power = optimal_state_and_power(steering, course.point, is_optimal)
    held = hold(problem, state)
    units = jax.lax.stop_gradient((power_unit(held), power_unit(held).max(1) / fixed.unit))
    course = course._replace(trace=map_batch(extend_trace, course, before))
    answer = map_batch(_hand_over, fixed, course, *units)
    is_ready = pending & answer.converged & is_affine(held)
    answer = answer._replace(
        progress=jnp.where(is_ready, answer.progress, Progress.COLD.value),
        residual=jnp.where(has_aim(fixed) & is_affine(held), answer.residual, 0),
    )
    normalized, checked = check_feasibility(held, feasibility.valid, objective, True, admitted)
    # An answer may lie on the very edge of what its directions allow, where rounding would decide that test.
    checked = checked._replace(feasible=checked.feasible | is_ready, infeasible=checked.infeasible & ~is_ready)
    moving = MovingPower(power * steering.unit[:, None], is_ready)
    return Steered(state, held, answer, moving, normalized, checked, checked.feasible & ~is_ready, pending & ~is_ready)


@kernel()
def choose_known(known: Batch[Iterate], found: Batch[Iterate], pending: ProblemMask) -> Batch[Iterate]:
    return rows_where(pending, found, known)


def _score(solution: Solution, objective: Objective) -> PerProblem:
    value = -solution.objective_value if objective.wants_least_power else solution.objective_value
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


@kernel("objective")
def conclude(
    problem: Problem,
    steered: tuple[Solution, Any],
    incumbent: tuple[Solution, Any] | None,
    answer: Batch[Iterate],
    is_infeasible: ProblemMask,
    objective: Objective,
) -> Solution:
    """Return the better of two solutions with their directions, and a status that answers for the directions too."""
    incumbent = incumbent or steered
    new, old = _score(steered[0], objective), _score(incumbent[0], objective)
    tolerance = kkt.acceptance_tol(new)
    is_behind = (new < old - 2 * tolerance * jnp.abs(old)) | jnp.isneginf(new)
    solution, state = rows_where(is_behind, incumbent, steered)
    # Directions that were given up for the incumbent's are as far from optimal as they were behind.
    gap = jnp.where(is_behind & (answer.residual > 0), jnp.abs(new / old - 1), 0)
    residual = jnp.maximum(solution.kkt_residual, jax.lax.stop_gradient(jnp.fmax(answer.residual, gap)))
    is_short = residual > tolerance
    is_repaired = (solution.status == Status.RELAXED.value) | (solution.status == Status.PARTIAL.value)
    is_hidden = is_short & is_repaired  # powers beside `UNCONVERGED` are taken to meet the original constraints
    kept = ("status", "iterations", "floor_scale")
    blank = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan if x.dtype.kind == "f" else 0), solution)
    blank = dataclasses.replace(blank, **{name: getattr(solution, name) for name in kept})
    solution = rows_where(is_hidden, blank, dataclasses.replace(solution, kkt_residual=residual))
    is_short |= ~is_infeasible & is_affine(problem) & (solution.status == Status.INFEASIBLE.value)
    status = jnp.where(is_short, Status.UNCONVERGED, solution.status).astype(jnp.int8)
    iterations = answer.iterations + jnp.where(answer.converged, 0, steered[0].iterations)
    return show_directions(problem, dataclasses.replace(solution, status=status, iterations=iterations), state)
