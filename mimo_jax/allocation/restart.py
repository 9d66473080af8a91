"""Running the solver again from better powers that a search has found, so that the answer meets the KKT conditions."""

import jax.numpy as jnp

from mimo_jax.allocation import strategies
from mimo_jax.allocation.strategies import Search, feasible_objective
from mimo_jax.backend.context import maybe_any
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import Batch, map_batch, rows_where
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerProblem, ProblemMask
from mimo_jax.problem.interference.base import Affine
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.base import Iterate, IterativeSolver, progress_of
from mimo_jax.solvers.search.local_search import propose_powers


def make_warm_iterate(problem: NormalizedProblem, point: kkt.PrimalDual, answer: Iterate) -> Iterate:
    """Return the iterate at this point, under fixed gains. It carries on the `answer`'s count of iterations."""
    point = point._replace(power=jnp.maximum(point.power, problem.power_lower_bound()))
    residual = kkt.residual(problem, problem.model.surrogate, point).kkt
    return answer._replace(**point._asdict(), residual=residual, progress=progress_of(jnp.zeros(len(residual), bool)))


def _merit(problem: Batch[NormalizedProblem], iterate: Batch[Iterate]) -> PerProblem:
    return map_batch(feasible_objective, problem, iterate)


@kernel("solver")
def _return_strays(
    problem: Batch[NormalizedProblem], start: Batch[Search], found: Batch[Iterate], solver: IterativeSolver
) -> Batch[Search]:
    """Where the solver has failed, or has strayed to a lower optimum, hand its fallback the start again."""
    has_strayed = _merit(problem, found) < _merit(problem, start.iterate) - kkt.acceptance_tol(found.power)
    unfinished = start.unfinished & (has_strayed | ~found.converged)
    again = start.iterate._replace(iterations=found.iterations)
    return Search(rows_where(unfinished & solver.may_iterate(found.iterations), again, found), unfinished)


@kernel()
def _choose_best(problem: Batch[NormalizedProblem], start: Batch[Search], iterates: tuple) -> Batch[Iterate]:
    """Return the best of the iterates, by the rule of `choose_best_start`. Where `start` is finished, the first.

    The second is what the solver reached from `start`, and its iterations are added whichever is best. The trace
    stays the first's, which shows how the solver converges from a cold start.
    """

    def score(iterate: Batch[Iterate]) -> PerProblem:
        tolerance = kkt.acceptance_tol(iterate.power)
        return _merit(problem, iterate) - jnp.where(iterate.residual <= tolerance, 0, 2 * tolerance)

    best, *others = iterates
    pending = start.unfinished
    iterations = best.iterations + jnp.where(pending, others[0].iterations - start.iterate.iterations, 0)
    for other in others:
        best = rows_where(pending & (score(other) > score(best)), other._replace(trace=best.trace), best)
    return best._replace(iterations=iterations)


def restart_solver(
    problem: Batch[NormalizedProblem], answer: Batch[Iterate], start: Batch[Search], solver: IterativeSolver
) -> Batch[Iterate]:
    """Return, where `start` is unfinished, the best of the `answer`, that start, and the solver's answer from it."""
    if not maybe_any(start.unfinished, is_rare=False):
        return answer
    found = strategies.solve_in_phases(problem, start, solver)
    if solver.fallback:
        found = _return_strays(problem, start, found.iterate, solver)
        found = strategies.finish(problem, found, solver)
    reached = strategies.make_feasible(problem, found.iterate, solver)
    return _choose_best(problem, start, (answer, reached, start.iterate))


@kernel()
def _search(problem: Batch[NormalizedProblem], answer: Batch[Iterate], feasible: ProblemMask) -> Batch[Search]:
    """Return what the local search proposes, as unfinished where it beats the answer.

    It goes on only from a local optimum, so a solver that the caller has stopped early shows its own progress.
    """
    pending = feasible & (answer.converged | (answer.residual <= kkt.acceptance_tol(answer.residual)))
    point, is_better = propose_powers(problem, map_batch(lambda x: x.point, answer), pending)
    return Search(map_batch(make_warm_iterate, problem, point, answer), is_better)


@kernel()
def _fix_gains(
    problem: Batch[NormalizedProblem], answer: Batch[Iterate]
) -> tuple[Batch[NormalizedProblem], Batch[Iterate]]:
    """Return the problem under the gains that the answer meets, and that answer."""
    gains = map_batch(lambda model, state: model.linearize(state), problem.model, answer.model_state)
    return problem.replace(model=Affine(gains)), answer._replace(model_state=None)


def solve_and_search(
    problem: Batch[NormalizedProblem],
    feasible: ProblemMask,
    surrogate_feasible: ProblemMask,
    solver: IterativeSolver,
    trace: bool,
) -> Batch[Iterate]:
    """Return the answer of `starts = auto`: that of one start, or the solver's from the best point of the local search.

    The search needs fixed gains. Under a model that is not affine, it runs first under the surrogate gains, which are
    too pessimistic, and then under those that the answer meets, which are too optimistic elsewhere.
    """
    surrogate = problem.with_surrogate()
    answer = strategies.solve_under_fixed_gains(surrogate, surrogate_feasible, solver, 1, trace)
    start = _search(surrogate, answer, surrogate_feasible)
    if problem.model.is_affine:
        return restart_solver(surrogate, answer, start, solver)

    def try_start(best: Batch[Iterate], start: Batch[Search]) -> Batch[Iterate]:
        if not maybe_any(start.unfinished):
            return best
        other = strategies.solve_under_model(problem, start.iterate, start.unfinished, solver)
        return _choose_best(problem, start, (best, other))

    # What is better under fixed gains can be worse under the model, so the first start is solved there too.
    best = try_start(strategies.solve_under_model(problem, answer, feasible, solver), start)
    return try_start(best, _search(*_fix_gains(problem, best), feasible))
