"""How solvers are put to work on a batch: from several starts, from the surrogate's answer, and with a fallback.

Each function under `@kernel` is compiled when a problem first needs it. A batch here has one row for each start.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from mimo_jax.allocation.single_precision import solve_in_float32
from mimo_jax.backend.context import maybe_any, on_gpu
from mimo_jax.backend.drivers import Cost, Method, Workload
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.loops import masked_map, run_batched
from mimo_jax.backend.trees import Batch, map_batch, rows_where, tree_where
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.core.status import TRACE_LENGTH
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerProblem, ProblemMask
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import Utility
from mimo_jax.solvers.base import Iterate, IterativeSolver, cold_start, progress_of
from mimo_jax.solvers.initialization import START_LEVEL, choose_starting_power, move_inside

_ATTEMPTS = 3
"""Of a solver under a model whose state it only refines. Each further one goes on from the resolved state."""
_NEARLY_CONVERGED = 1e-2
"""Beyond this residual, another attempt seldom helps: the refined state was not the worst one."""
_MOST_SMOOTHED_STEPS = 60
"""Mixtures converge slowly, so they get more than twice the fixed point's usual limit."""
_SLOW_SOLVER_ITERATIONS = 200
"""A solver that usually takes more than this repays the slower compilation of faster code."""


class Search(NamedTuple):
    iterate: Iterate
    unfinished: ProblemMask
    """The problems that are feasible, and on which no solver has yet converged."""


def _workload(problem: Batch[NormalizedProblem], cost: Cost) -> Workload:
    return Workload(problem.weight.shape[1], cost)


def _has_objective(problem: Batch[NormalizedProblem]) -> ProblemMask:
    """Return whether a smooth objective depends on the powers at all."""
    return (problem.weight > 0).any(1)


def run_solver(
    solver: IterativeSolver, problem: Batch[NormalizedProblem], start: Batch[Iterate], pending: ProblemMask
) -> Batch[Iterate]:
    """Return the solver's last iterate for the pending problems that have iterations left, and `start` for the rest."""
    pending &= solver.may_iterate(start.iterations)
    workload = _workload(problem, solver.cost(problem.model.is_affine))
    if solver.needs_interior_start:
        start = masked_map(move_inside, (problem, start), start, pending, workload)

    def step_and_record(problem: NormalizedProblem, iterate: Iterate, state: Any) -> tuple[Iterate, Any, ProblemMask]:
        iterate, state, finished = solver.step(problem, iterate, state)
        return iterate.record(problem), state, finished

    return run_batched(Method(solver.init, step_and_record), problem, start, pending, workload)


def full_power_start(problem: Batch[NormalizedProblem], trace: bool = False) -> Batch[Iterate]:
    """Return a start for a solver whose answer does not depend on it."""
    return map_batch(lambda problem: cold_start(problem, jnp.ones_like(problem.weight), trace), problem)


def _choose_effort(solver: IterativeSolver, **_: Any) -> Effort:
    return Effort.FAST_CODE if solver.typical_iterations > _SLOW_SOLVER_ITERATIONS else Effort.FAST_COMPILE


@kernel("solver", "starts", "trace")
def _make_starts(
    problem: Batch[NormalizedProblem], feasible: ProblemMask, solver: IterativeSolver, starts: int, trace: bool
) -> Batch[Search]:
    """Return the cold starts. Each problem fills `starts` consecutive rows."""
    if not solver.uses_starts:
        return Search(full_power_start(problem, trace), feasible)

    def make_start(problem: NormalizedProblem, number: Array) -> Iterate:
        one_user = solver.starts_from_one_user and problem.utility.is_rate
        return cold_start(problem, choose_starting_power(problem, number, starts, one_user), trace)

    return Search(
        map_batch(make_start, problem, jnp.arange(len(feasible)) % starts), feasible & _has_objective(problem)
    )


@kernel("solver", effort=_choose_effort)
def solve_from(problem: Batch[NormalizedProblem], search: Batch[Search], solver: IterativeSolver) -> Batch[Search]:
    """Run the solver on the unfinished problems. Cold starts and restarts share this kernel, the slowest to compile."""
    found = run_solver(solver, problem, search.iterate, search.unfinished)
    return Search(found, search.unfinished & ~found.converged)


@kernel("solver")
def _try_in_float32(problem: Batch[NormalizedProblem], search: Batch[Search], solver: IterativeSolver) -> Batch[Search]:
    found = solve_in_float32(solver, problem, search.iterate, search.unfinished)
    return Search(found, search.unfinished & ~found.converged)


def solve_in_phases(problem: Batch[NormalizedProblem], search: Batch[Search], solver: IterativeSolver) -> Batch[Search]:
    """Run the solver in float32 if it asks for that, and in float64 on what is then left."""
    is_double = problem.weight.dtype == jnp.float64
    if solver.begins_in_float32 and is_double and search.iterate.trace is None and not on_gpu():
        search = _try_in_float32(problem, search, solver)
        if not maybe_any(search.unfinished):
            return search
    return solve_from(problem, search, solver)


@kernel("fallback")
def run_fallback(problem: Batch[NormalizedProblem], search: Batch[Search], fallback: IterativeSolver) -> Batch[Search]:
    """Give the unfinished problems to the fallback. An answer that was acceptable already is not lost to it."""
    before, tolerance = search.iterate, kkt.acceptance_tol(search.iterate.residual)
    found = run_solver(fallback, problem, before, search.unfinished)
    worse = (before.residual <= tolerance) & ~(found.residual <= tolerance)
    found = rows_where(worse, before._replace(iterations=found.iterations), found)
    return Search(found, search.unfinished & ~(found.residual <= max(tolerance, fallback.stopping_tol(found.residual))))


def _resolve_state(solver: IterativeSolver, problem: NormalizedProblem, iterate: Iterate) -> Iterate:
    """Return the iterate with the model's exact state, and with the residual and the progress that this leaves it."""
    state = problem.model.resolve(jnp.nan_to_num(iterate.power), iterate.model_state)
    residual = kkt.residual(problem, problem.model.linearize(state), iterate.point).kkt
    converged = iterate.converged & (residual <= solver.stopping_tol(residual))
    return iterate._replace(model_state=state, residual=residual, progress=progress_of(converged))


@kernel()
def warm_start(problem: Batch[NormalizedProblem], feasible: ProblemMask, surrogate: Batch[Iterate]) -> Batch[Search]:
    """Return the surrogate's answers, where it has any, as starts under the problem's own model."""

    def carry_over(problem: NormalizedProblem, answer: Iterate) -> Iterate:
        cold = cold_start(problem, jnp.full_like(answer.power, START_LEVEL), answer.trace is not None)
        # The outer iterations begin anew, and the history goes on.
        trace = None if answer.trace is None else answer.trace.at[:TRACE_LENGTH].set(jnp.nan)
        answer = answer._replace(model_state=cold.model_state, trace=trace)
        return tree_where(jnp.isnan(answer.power).any(0), cold._replace(iterations=answer.iterations), answer)

    return Search(map_batch(carry_over, problem, surrogate), feasible & _has_objective(problem))


@kernel("solver")
def solve_with_model(
    problem: Batch[NormalizedProblem], search: Batch[Search], solver: IterativeSolver
) -> Batch[Search]:
    """Let the powers and the model's state settle together, then check that state against the exact one.

    The worst errors of faint links settle too slowly, so a search that the check finds close goes on from the exact.
    """
    check, workload = functools.partial(_resolve_state, solver), _workload(problem, Cost.WORST_ERRORS)

    def attempt(count: Array, search: Batch[Search]) -> Batch[Search]:
        due = search.unfinished & ((count == 0) | (search.iterate.residual < _NEARLY_CONVERGED))
        found = run_solver(solver, problem, search.iterate, due)
        found = masked_map(check, (problem, found), found, due, workload)
        return Search(found, search.unfinished & ~(due & found.converged))

    return jax.lax.fori_loop(0, _ATTEMPTS, attempt, search)


class _SmoothedState(NamedTuple):
    model_state: Any
    """Of the smoothed model. The iterate keeps that of the problem's own."""
    solver_state: Any
    steps: Int[Array, " batch"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Smoothed(IterativeSolver):
    """Another solver, run on the smoothed model. It passes kinks, and states that are only locally the worst."""

    inner: IterativeSolver

    def cost(self, is_affine: bool) -> Cost:
        return Cost.WORST_ERRORS

    def init(self, problem: NormalizedProblem, start: Iterate) -> _SmoothedState:
        model, state = problem.model.smoothed(start.model_state)
        inner = self.inner.init(problem.replace(model=model), start._replace(model_state=state))
        return _SmoothedState(state, inner, jnp.zeros_like(start.iterations))

    def step(
        self, problem: NormalizedProblem, iterate: Iterate, state: _SmoothedState
    ) -> tuple[Iterate, _SmoothedState, ProblemMask]:
        smoothed = problem.replace(model=problem.model.smoothed(iterate.model_state)[0])
        found, inner, _ = self.inner.step(smoothed, iterate._replace(model_state=state.model_state), state.solver_state)
        unchecked = found._replace(model_state=iterate.model_state)

        def check_exactly() -> Iterate:
            """The smoothed model's residual counts if its SINRs are as low as the exact ones."""
            exact = _resolve_state(self.inner, problem, unchecked)
            pairs = ((smoothed, found), (problem, exact))
            mixed, lowest = (each.model.linearize(at.model_state).sinr(found.power) for each, at in pairs)
            residual = jnp.fmin(exact.residual, jnp.maximum(found.residual, jnp.abs(mixed / lowest - 1).max(0)))
            converged = found.converged & (residual <= self.inner.stopping_tol(residual))
            return exact._replace(residual=residual, progress=progress_of(converged))

        stalled = (found.iterations == iterate.iterations) | jnp.isinf(found.residual)
        gives_up = stalled | (state.steps + 1 >= _MOST_SMOOTHED_STEPS)
        due = found.converged | gives_up
        iterate = tree_where(due, jax.lax.cond(due.any(), check_exactly, lambda: unchecked), unchecked)
        return iterate, _SmoothedState(found.model_state, inner, state.steps + 1), iterate.converged | gives_up


@kernel("solver")
def solve_smoothed(problem: Batch[NormalizedProblem], search: Batch[Search], solver: IterativeSolver) -> Batch[Search]:
    """Go on with the unfinished problems under the smoothed model."""
    smoothed = _Smoothed(inner=solver, max_iterations=solver.max_iterations)
    found = run_solver(smoothed, problem, search.iterate, search.unfinished)
    return Search(found, search.unfinished & ~found.converged)


def _infeasibility(problem: NormalizedProblem, iterate: Iterate) -> PerProblem:
    return kkt.primal_infeasibility(problem, problem.model.linearize(iterate.model_state), iterate.power)


def feasible_objective(problem: NormalizedProblem, iterate: Iterate) -> PerProblem:
    """Return the objective's merit at a feasible iterate, and −∞ at any other."""
    value = problem.merit(iterate.power, problem.model.linearize(iterate.model_state).sinr(iterate.power))
    feasible = _infeasibility(problem, iterate) <= kkt.acceptance_tol(iterate.power)
    return jnp.where(feasible & ~jnp.isnan(value), value, -jnp.inf)


@kernel()
def is_behind(
    problem: Batch[NormalizedProblem], found: Batch[Iterate], incumbent: Batch[Iterate], feasible: ProblemMask
) -> ProblemMask:
    """Return where the search has done worse than the surrogate's answer promised."""
    promised = jnp.where(
        incumbent.is_cold, -jnp.inf, map_batch(feasible_objective, problem.with_surrogate(), incumbent)
    )
    return feasible & (map_batch(feasible_objective, problem, found) < promised - kkt.acceptance_tol(promised))


@kernel("solver")
def return_to_incumbent(
    problem: Batch[NormalizedProblem],
    search: Batch[Search],
    incumbent: Batch[Iterate],
    behind: ProblemMask,
    solver: IterativeSolver,
) -> Batch[Search]:
    """Go back to the surrogate's answer wherever the search is `behind` it."""
    point = {name: getattr(incumbent, name) for name in kkt.PrimalDual._fields}
    back = search.iterate._replace(**point, progress=progress_of(jnp.zeros_like(behind)))
    check = functools.partial(_resolve_state, solver)
    found = masked_map(check, (problem, back), search.iterate, behind, _workload(problem, Cost.NEWTON))
    return Search(found, search.unfinished | behind)


@kernel()
def restore_feasibility(problem: Batch[NormalizedProblem], found: Batch[Iterate]) -> Batch[Iterate]:
    """Move the iterates of a solver that was stopped early inside the feasible set, where they are outside."""

    def restore(problem: NormalizedProblem, iterate: Iterate) -> Iterate:
        iterate = move_inside(problem, iterate)
        gains = problem.model.linearize(iterate.model_state)
        return iterate._replace(residual=kkt.residual(problem, gains, iterate.point).kkt)

    violation = map_batch(_infeasibility, problem, found)
    outside = (
        ~found.is_cold & jnp.isfinite(violation) & (violation > 0) & (found.residual > kkt.acceptance_tol(violation))
    )
    return masked_map(restore, (problem, found), found, outside, _workload(problem, Cost.NEWTON))


@kernel("copies")
def _repeat(batch: tuple, copies: int) -> tuple:
    return jax.tree.map(lambda x: jnp.repeat(x, copies, axis=0), batch)


def finish(problem: Batch[NormalizedProblem], search: Batch[Search], solver: IterativeSolver) -> Batch[Search]:
    """Give what is unfinished to the solver's fallback, if it has one."""
    if solver.fallback is None or not maybe_any(search.unfinished):
        return search
    return run_fallback(problem, search, solver.fallback)


def make_feasible(problem: Batch[NormalizedProblem], found: Batch[Iterate], solver: IterativeSolver) -> Batch[Iterate]:
    """Restore feasibility if the caller's limits may have stopped the solver outside the feasible set."""
    may_be_outside = (solver.tolerance or solver.max_iterations) and isinstance(problem.objective, Utility)
    return restore_feasibility(problem, found) if may_be_outside else found


def solve_under_fixed_gains(
    problem: Batch[NormalizedProblem], feasible: ProblemMask, solver: IterativeSolver, starts: int, trace: bool
) -> Batch[Iterate]:
    """Return the last iterate from each cold start."""
    found = solve_in_phases(problem, _make_starts(problem, feasible, solver, starts, trace), solver)
    return make_feasible(problem, finish(problem, found, solver).iterate, solver)


def solve_under_model(
    problem: Batch[NormalizedProblem], incumbent: Batch[Iterate], feasible: ProblemMask, solver: IterativeSolver
) -> Batch[Iterate]:
    """Go on, under a model that is not affine, from an answer under fixed gains.

    Where those are the surrogate gains, that answer is also the incumbent: the solver never ends with a worse one.
    """
    found = solve_with_model(problem, warm_start(problem, feasible, incumbent), solver)
    if solver.fallback and maybe_any(found.unfinished):
        found = solve_smoothed(problem, found, solver)
    found = found._replace(iterate=make_feasible(problem, found.iterate, solver))

    def catch_up(search: Batch[Search]) -> Batch[Search]:
        behind = is_behind(problem, search.iterate, incumbent, feasible)
        return return_to_incumbent(problem, search, incumbent, behind, solver) if maybe_any(behind) else search

    return catch_up(finish(problem, catch_up(found), solver)).iterate


def solve_from_starts(
    problem: Batch[NormalizedProblem],
    feasible: ProblemMask,
    surrogate_feasible: ProblemMask,
    solver: IterativeSolver,
    starts: int,
    trace: bool,
) -> Any:
    """Return the last `Iterate` of each start of each problem, in a batch `starts` times as large."""
    if not solver.uses_starts:
        found = solve_from(problem, _make_starts(problem, feasible, solver, 1, trace), solver)
        return finish(problem, found, solver).iterate
    if starts > 1:
        problem, feasible, surrogate_feasible = _repeat((problem, feasible, surrogate_feasible), starts)
    answer = solve_under_fixed_gains(problem.with_surrogate(), surrogate_feasible, solver, starts, trace)
    return answer if problem.model.is_affine else solve_under_model(problem, answer, feasible, solver)


def choose_best_start(problem: Batch[NormalizedProblem], found: Any, starts: int) -> Batch[Iterate]:
    """Return the best of each problem's `starts` rows. A solved one is not given up for a gain within the tolerance.

    It has the iterations of all starts, and so the history of the first, which alone begins at none.
    """
    tolerance = kkt.acceptance_tol(found.power)
    by_start = jax.tree.map(lambda x: x.reshape(-1, starts, *x.shape[1:]), found)
    value = jax.vmap(functools.partial(map_batch, feasible_objective, problem), 1, 1)(by_start)
    best = jnp.argmax(value - jnp.where(by_start.residual <= tolerance, 0, tolerance), axis=1)
    answer = jax.tree.map(lambda x: x[jnp.arange(len(best)), best], by_start)
    trace = (
        None if found.trace is None else by_start.trace[:, 0].at[:, :TRACE_LENGTH].set(answer.trace[:, :TRACE_LENGTH])
    )
    return answer._replace(iterations=by_start.iterations.sum(1, dtype=jnp.int32), trace=trace)
