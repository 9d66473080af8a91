"""From a batch of problems to its `Solution`: validate, decide feasibility, repair if asked, solve, and verify.

Called eagerly, each stage is its own kernel, and one that no problem needs is never compiled. Under a caller's
transformation the same code traces every stage.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation import steering, strategies
from mimo_jax.allocation.admission import choose_admitted_users
from mimo_jax.allocation.certificate import attach_upper_bound, certify_answer
from mimo_jax.allocation.evaluation import build_solution, compute_sinr_at_state, evaluate_allocation, meets_constraints
from mimo_jax.allocation.fronthaul import Charged, charge_fronthaul
from mimo_jax.allocation.given_directions import settle_directions, show_directions
from mimo_jax.allocation.infeasibility import Feasibility, Repair, check_feasibility, recheck_feasibility, relax
from mimo_jax.allocation.options import Options
from mimo_jax.allocation.padding import Padding, pad
from mimo_jax.allocation.registry import choose_fastest_solver
from mimo_jax.allocation.restart import solve_and_search
from mimo_jax.allocation.sensitivity import optimal_power
from mimo_jax.allocation.sleep import solve_with_sleep
from mimo_jax.allocation.user_classes import is_built_in
from mimo_jax.backend.context import is_traced, maybe_any, without_derivatives
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import Batch, map_batch, rows_where, tree_where
from mimo_jax.core.status import TRACE_LENGTH, TRACE_SLOTS, Status
from mimo_jax.problem import kkt
from mimo_jax.problem.interference.registry import is_affine
from mimo_jax.problem.normalized import NormalizedProblem, efficiency_unit, power_unit
from mimo_jax.problem.objectives import MaxMin, MinPower, Objective, Utility
from mimo_jax.problem.types import Problem, Solution, replace_unchecked
from mimo_jax.problem.validation import mask_invalid
from mimo_jax.solvers.base import Allocation, Iterate, IterativeSolver


def solve_rows(problem: Problem, wanted: Any, options: Options) -> Allocation:
    """Solve the `wanted` problems of a flat batch. The others are padding."""
    options = options.for_problem(problem)
    if options.sleep:
        solve = functools.partial(solve_rows, options=options._replace(sleep=False, checked=False))
        return solve_with_sleep(problem, wanted, options.objective, solve)
    return options.solver.allocate(_Batch(problem, wanted, options))


@dataclasses.dataclass(frozen=True)
class _Batch:
    """The `ProblemBatch` that a solver is handed."""

    problem: Problem
    wanted: Any
    options: Options

    @property
    def objective(self) -> Objective:
        return self.options.objective

    @property
    def wants_trace(self) -> bool:
        return self.options.trace

    @property
    def is_checked(self) -> bool:
        return self.options.checked

    def restate(self, problem: Problem, objective: Objective) -> "_Batch":
        return _Batch(problem, self.wanted, Options(objective, self.options.solver, trace=self.wants_trace))

    def evaluate(self, power: Any, iterations: Any = None, trace: Any = None, kkt_residual: Any = None) -> Allocation:
        if self.problem.directions is not None:
            held, power, state = settle_directions(self.problem, power)
            found = dataclasses.replace(self, problem=held).evaluate(power, iterations, trace, kkt_residual)
            return found._replace(solution=show_directions(self.problem, found.solution, state))
        padding = self._pad(not is_traced(power))
        solution = evaluate_allocation(
            padding.problem, padding.spread(power), self.objective, kkt_residual, self.is_checked
        )
        solution = padding.cut_solution(solution)
        if iterations is not None:
            solution = dataclasses.replace(solution, iterations=iterations)
        if self.options.certify:  # the powers stay the solver's, and the bound comes from our own answer
            optimal = Options(self.objective, choose_fastest_solver(self.objective), certify=self.options.certify)
            bound = solve_rows(self.problem, self.wanted, optimal).solution.upper_bound
            solution = dataclasses.replace(solution, upper_bound=bound)
        return Allocation(solution, trace if self.wants_trace else None)

    def optimize(self, solver: IterativeSolver) -> Allocation:
        if _steers(self.problem, solver, self.objective):
            return _optimize_with_directions(self.problem, self.wanted, self.options, solver)
        if self.problem.directions is not None:
            found = dataclasses.replace(self, problem=replace_unchecked(self.problem, directions=None)).optimize(solver)
            return found._replace(solution=show_directions(self.problem, found.solution, None))
        # Branch and bound, and the search for users to admit, take their steps by the count of all users.
        searches = self.options.certify or self.options.when_infeasible == "admit"
        padding = self._pad(solver.ignores_padding and is_built_in(solver) and not searches)
        solution, trace = _optimize(padding.problem, self.wanted, self.options, solver)
        return Allocation(padding.cut_solution(solution), trace)

    def _pad(self, is_allowed: bool) -> Padding:
        is_allowed &= self.options.allows_padding
        return pad(self.problem, self.options.room) if is_allowed else Padding(self.problem)


def _steers(problem: Problem, solver: IterativeSolver, objective: Objective) -> bool:
    """Return whether the directions are optimised. A method that is itself under study gets no such aid."""
    is_free = problem.directions is not None and problem.directions.is_free
    return is_free and type(solver) is type(choose_fastest_solver(objective))


def _decide(problem: Problem, wanted: Any, options: Options, admitted: Any = None) -> tuple[Any, Any, Any]:
    """Return the normalised problem, and its feasibility under its own model and under the surrogate."""
    return _recheck(*check_feasibility(problem, wanted, options.objective, options.checked, admitted))


def _recheck(normalized: Any, surrogate: Any) -> tuple[Any, Any, Any]:
    if normalized.model.is_affine or not maybe_any(surrogate.infeasible):
        return normalized, surrogate, surrogate
    return normalized, recheck_feasibility(without_derivatives(normalized), surrogate), surrogate


def _admit(normalized: Any, problem: Problem, infeasible: Any) -> Any:
    return choose_admitted_users(without_derivatives(normalized), without_derivatives(problem.weight), infeasible)


def _optimize_with_directions(problem: Problem, wanted: Any, options: Options, solver: IterativeSolver) -> Allocation:
    """Find feasible directions and their best powers, move both from there, and verify the result."""
    objective, repair = options.objective, None
    problem, state, held, checked = steering.hold_at_start(problem, wanted, objective)
    decided, valid, options = _recheck(*checked), checked[1].valid, options._replace(checked=True)
    is_lacking = is_infeasible = decided[1].infeasible
    if maybe_any(is_lacking):
        state, is_lacking, is_infeasible = steering.find_feasible_directions(problem, state, is_lacking)
        if options.when_infeasible == "relax" and maybe_any(is_lacking):
            state = steering.find_edge_directions(problem, state, is_lacking)
            relaxed, repair = relax(steering.hold(problem, state), is_lacking)
            problem = replace_unchecked(problem, min_rate=relaxed.min_rate)
        elif options.when_infeasible == "admit" and maybe_any(is_lacking):
            admitted = _admit(decided[0], problem, is_lacking)
            state, admitted = steering.admit_more(problem, state, admitted, is_lacking)
            repair = Repair(is_lacking, admitted=admitted)
        held = steering.hold(problem, state)
        decided = _decide(held, valid, options, repair and repair.admitted)
    admitted, feasibility, incumbent, first_trace = repair and repair.admitted, decided[1], None, None
    # Where the optimum is global, the first directions' best powers matter only if the iteration stops short.
    is_global = is_affine(held) and isinstance(objective, MaxMin | MinPower)
    if not is_global:
        incumbent, first_trace = _solve(held, decided, repair, options, solver)
    found = steering.optimize_directions(problem, state, incumbent, admitted, feasibility, objective, solver)
    if is_global and maybe_any(found.is_short):
        incumbent = _solve(held, decided, repair, options, solver).solution
    if is_affine(held):
        options = options._replace(starts=1, local_search=False)
    decided = _recheck(found.normalized, found.feasibility)
    solution, trace = _solve(found.problem, decided, repair, options, solver, found)
    first = None if incumbent is None else (incumbent, state)
    solution = steering.conclude(problem, (solution, found.state), first, found.answer, is_infeasible, objective)
    if first_trace is not None:  # the history begins with the powers for the first directions
        trace = jnp.where(jnp.isnan(trace) & (np.arange(TRACE_SLOTS) >= TRACE_LENGTH), first_trace, trace)
    return Allocation(solution, trace)


def _optimize(problem: Problem, wanted: Any, options: Options, solver: IterativeSolver) -> Allocation:
    """Decide feasibility, repair if asked, and solve."""
    balls = None if is_affine(problem) else problem.uncertainty_set
    problem = replace_unchecked(problem, beta=None, clusters=None, truth=None, uncertainty_set=balls)
    decided, repair = _decide(problem, wanted, options), None
    infeasible = decided[1].infeasible
    if options.when_infeasible == "relax" and maybe_any(infeasible):
        problem, repair = relax(problem, infeasible)
        decided = _decide(problem, wanted, options)
    elif options.when_infeasible == "admit" and maybe_any(infeasible):
        admitted = _admit(decided[0], problem, infeasible)
        repair = Repair(infeasible, admitted=admitted)
        decided = _decide(problem, wanted, options, admitted)
    return _solve(problem, decided, repair, options, solver)


def _search(
    problem: Batch[NormalizedProblem], masks: tuple[Any, Any], options: Options, solver: IterativeSolver
) -> Any:
    """Return each problem's iterate, or one for each of its starts."""
    if options.local_search:
        return solve_and_search(problem, *masks, solver, options.trace)
    return strategies.solve_from_starts(problem, *masks, solver, options.starts, options.trace)


def _solve(
    problem: Problem, decided: tuple, repair: Any, options: Options, solver: IterativeSolver, known: Any = None
) -> Allocation:
    """Run the solver, certify if asked, and verify. `known` holds the answers that are ready, as a `Steered`."""
    (normalized, feasibility, surrogate), objective = decided, options.objective
    fixed = without_derivatives(normalized)
    if known is None or not normalized.model.is_affine:
        found = _search(fixed, (feasibility.feasible, surrogate.feasible), options, solver)
    else:
        found, pending = known.answer if options.trace else known.answer._replace(trace=None), known.needs_solver
        if maybe_any(pending):
            found = steering.choose_known(found, _search(fixed, (pending, pending), options, solver), pending)
    charges = problem.ap_costs is not None and objective.pays_for_power
    moving = known.moving if known is not None and is_traced(problem) else None
    if not (options.certify or charges):
        return verify(problem, normalized, feasibility, found, repair, solver, options.starts, moving)

    def finish(normalized: Any, found: Any) -> Allocation:
        return verify(problem, normalized, feasibility, found, repair, solver, 1, moving)

    def charge(best: Charged) -> Charged:
        return charge_fronthaul(problem, normalized, best, solver, lambda *x: finish(*x).solution) if charges else best

    found = _choose_best_start(fixed, found, options.starts) if options.starts > 1 else found
    best = charge(Charged(normalized, found, np.ones(len(problem.gain), problem.gain.dtype)))
    if not options.certify:
        return finish(best.problem, best.answer)
    fixed, scale = without_derivatives((best.problem, best.scale))
    found, bound = certify_answer(fixed, best.answer, feasibility.feasible, solver, options.certify)
    solution, trace = finish(*charge(best._replace(answer=found))[:2])
    return Allocation(attach_upper_bound(problem, solution, bound / scale, objective), trace)


_choose_best_start = kernel("starts")(strategies.choose_best_start)


def _postprocess(solver: IterativeSolver, problem: NormalizedProblem, iterate: Iterate, least_power: Array) -> Iterate:
    """Settle what the KKT residual barely feels.

    Streams that serve no purpose get no power. If power is free, all are scaled up until a budget binds, which raises
    every SINR. If no user has weight, the least feasible powers are optimal; if the solvers diverged, they are all
    that is left.
    """
    iterate = iterate._replace(power=jnp.where((problem.weight > 0) | (problem.sinr_target > 0), iterate.power, 0))
    if not problem.objective.pays_for_power:
        fullest = problem.constraints.usage(iterate.power).max(0)
        full = iterate._replace(power=iterate.power / fullest, power_multiplier=iterate.power_multiplier * fullest)
        residual = kkt.residual(problem, problem.model.linearize(iterate.model_state), full.point).kkt
        tolerance = min(solver.stopping_tol(residual), kkt.acceptance_tol(residual))
        iterate = tree_where(residual <= tolerance, full._replace(residual=residual), iterate)
    has_objective = (problem.weight > 0).any(0)
    diverged = jnp.isinf(iterate.residual) & (solver.fallback is not None and problem.model.is_affine)
    least = iterate._replace(power=least_power, residual=jnp.where(has_objective, iterate.residual, 0))
    return tree_where(diverged | ~has_objective, least, iterate)


def _denormalize_trace(problem: Problem, trace: Array, solution: Solution) -> Array:
    """Return a normalised efficiency trace in bit/J, with the traffic power counted, and the answer's fronthaul."""
    trace, traffic = trace * efficiency_unit(problem)[:, None], problem.traffic_power
    if problem.ap_costs is not None:
        fronthaul = (problem.ap_costs.energy_per_bit * solution.rate).sum(1)
        traffic += fronthaul / jnp.where(solution.sum_rate > 0, solution.sum_rate, 1)
    return trace / (1 + traffic[:, None] * trace)


@kernel("solver", "starts")
def verify(
    problem: Problem,
    normalized: Batch[NormalizedProblem],
    feasibility: Batch[Feasibility],
    found: Any,
    repair: Batch[Repair] | None,
    solver: IterativeSolver,
    starts: int,
    moving: Batch[steering.MovingPower] | None = None,
) -> Allocation:
    """Choose each problem's answer among the iterates `found`, attach its derivatives, and give it its status.

    Whatever a solver believes, only powers that pass the constraints in the caller's units are shown.
    """
    problem, fixed = mask_invalid(feasibility.valid, problem), jax.lax.stop_gradient(normalized)
    answer = strategies.choose_best_start(fixed, found, starts) if starts > 1 else found
    if isinstance(normalized.objective, Utility):
        answer = map_batch(functools.partial(_postprocess, solver), fixed, answer, feasibility.power)
    has_power = feasibility.feasible & jnp.isfinite(answer.power).all(1)
    solved = has_power & (answer.residual <= kkt.acceptance_tol(answer.power))
    finite = jax.tree.map(jnp.nan_to_num, answer._replace(trace=None))
    finite = rows_where(has_power, finite, jax.tree.map(jnp.zeros_like, finite))
    share = map_batch(optimal_power, normalized, finite, solved if moving is None else solved & ~moving.is_known)
    if moving is not None:
        is_on = (solved & moving.is_known)[:, None] & (share > 0)
        own = jnp.where(is_on, moving.watts, 0) / jnp.where(is_on, power_unit(problem), 1)
        share += own - jax.lax.stop_gradient(own)
    power, sinr = share * power_unit(problem), compute_sinr_at_state(normalized, share, finite.model_state)

    repaired, scale, admitted = repair or Repair(jnp.zeros_like(solved))
    if admitted is not None:
        problem = replace_unchecked(problem, min_rate=jnp.where(admitted, problem.min_rate, 0))
    shown = has_power & meets_constraints(problem, power, sinr) & (solved | ~repaired)
    status = jnp.select(
        [~feasibility.valid, ~feasibility.feasible & ~repaired, ~(shown & solved), repaired],
        [Status.INVALID, Status.INFEASIBLE, Status.UNCONVERGED, Status.RELAXED if admitted is None else Status.PARTIAL],
        Status.SOLVED,
    )
    report = {"status": status, "iterations": answer.iterations} | ({} if scale is None else {"floor_scale": scale})
    report["kkt_residual"] = jnp.where(shown, answer.residual, jnp.nan)
    solution = build_solution(problem, normalized.objective, power, sinr, shown, admitted, **report)
    if answer.trace is None:
        return Allocation(solution)
    return Allocation(solution, _denormalize_trace(problem, answer.trace, solution))
