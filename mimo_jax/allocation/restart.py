"""Running the solver again from better powers that a search has found, so that the answer meets the KKT conditions."""

import functools

import jax.numpy as jnp

from mimo_jax.allocation.strategies import Search, feasible_objective, restore_feasibility, run_fallback, run_solver
from mimo_jax.backend.context import maybe_any
from mimo_jax.backend.drivers import Cost, Workload
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.loops import masked_map
from mimo_jax.backend.trees import Batch, map_batch, rows_where
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerProblem, PerUser, ProblemMask
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.base import Iterate, IterativeSolver, cold_start, progress_of
from mimo_jax.solvers.search.local_search import better_powers


def make_warm_iterate(problem: NormalizedProblem, power: PerUser, trace: bool) -> Iterate:
    """Return the iterate from which a solver goes on at these powers, under fixed gains.

    A limit that is used up gets the multiplier that would hold its streams where they are, or they would leap past it.
    """
    gains, limits = problem.model.surrogate, problem.constraints
    start = cold_start(problem, jnp.maximum(power, problem.power_lower_bound()), trace)
    terms, is_full = kkt.stationarity(problem, gains, start.point), limits.usage(power) > 0.99
    excess = (terms.marginal_utility - terms.marginal_cost) / jnp.maximum(limits.price(is_full.astype(power.dtype)), 1)
    start = start._replace(power_multiplier=jnp.where(is_full, jnp.maximum(limits.usage(excess), 0), 0))
    residual = kkt.residual(problem, gains, start.point).kkt
    return start._replace(residual=residual, progress=progress_of(jnp.zeros(len(residual), bool)))


def _merit(problem: Batch[NormalizedProblem], iterate: Batch[Iterate]) -> PerProblem:
    return map_batch(feasible_objective, problem, iterate)


@kernel("solver", "trace")
def _resume(
    problem: Batch[NormalizedProblem],
    power: Batch[PerUser],
    pending: ProblemMask,
    solver: IterativeSolver,
    trace: bool,
) -> tuple[Batch[Iterate], Batch[Search]]:
    """Return the start, and the search from it. A fallback gets the start again, as the solver may have strayed."""
    start = map_batch(functools.partial(make_warm_iterate, trace=trace), problem, power)
    found = run_solver(solver, problem, start, pending)
    is_behind = _merit(problem, found) < _merit(problem, start) - kkt.acceptance_tol(found.power)
    unfinished = pending & (is_behind | ~found.converged)
    if solver.fallback:
        found = rows_where(unfinished & solver.may_iterate(found.iterations), start, found)
    return start, Search(found, unfinished)


@kernel()
def _choose_best(problem: Batch[NormalizedProblem], pending: ProblemMask, iterates: tuple) -> Batch[Iterate]:
    """Return the best of the iterates, by the rule of `choose_best_start`. The first is kept unless pending."""

    def score(iterate: Batch[Iterate]) -> PerProblem:
        tolerance = kkt.acceptance_tol(iterate.power)
        return _merit(problem, iterate) - jnp.where(iterate.residual <= tolerance, 0, 2 * tolerance)

    best, *others = iterates
    for other in others:
        best = rows_where(pending & (score(other) > score(best)), other, best)
    return best


def restart_solver(
    problem: Batch[NormalizedProblem],
    answer: Batch[Iterate],
    power: Batch[PerUser],
    pending: ProblemMask,
    solver: IterativeSolver,
) -> Batch[Iterate]:
    """Return, where pending, the best of the `answer`, these powers, and the solver's answer from them."""
    if not maybe_any(pending):
        return answer
    start, search = _resume(problem, power, pending, solver, answer.trace is not None)
    if solver.fallback and maybe_any(search.unfinished):
        search = run_fallback(problem, search, solver.fallback)
    found = search.iterate
    if solver.tolerance or solver.max_iterations:
        found = restore_feasibility(problem, found)
    return _choose_best(problem, pending, (answer, found, start))


@kernel(effort=Effort.FAST_CODE)
def _proposed(
    problem: Batch[NormalizedProblem], power: Batch[PerUser], pending: ProblemMask
) -> tuple[Batch[PerUser], ProblemMask]:
    workload = Workload(power.shape[1], Cost.PRODUCTS)
    return masked_map(better_powers, (problem, power), (power, jnp.zeros_like(pending)), pending, workload)


def after_local_search(
    problem: Batch[NormalizedProblem], answer: Batch[Iterate], feasible: ProblemMask, solver: IterativeSolver
) -> Batch[Iterate]:
    """Return the answer of `starts = auto`, given that of one start."""
    return restart_solver(problem, answer, *_proposed(problem, answer.power, feasible), solver)
