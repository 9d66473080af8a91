"""A first phase in float32, which on a CPU takes under half the time, and which float64 only has to check.

Each term of the KKT residual is a ratio of sums of positive numbers, so float32 can bring it to about 2e-7. That is
inside what `SOLVED` promises. The residual that counts is computed in float64, from the problem's own gains.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from mimo_jax.backend.drivers import Cost, Method, Workload
from mimo_jax.backend.loops import masked_map, run_batched, while_in_one_call
from mimo_jax.backend.trees import Batch, rows_where
from mimo_jax.backend.xla_cpu import has_single_calls
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import ProblemMask
from mimo_jax.problem.interference.base import Affine
from mimo_jax.problem.interference.lone import lay_out_for_loop
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.base import Iterate, IterativeSolver, progress_of

_TOLERANCE = 7e-7
"""Far enough under float64's stopping test that the rounding of the gains seldom carries an answer over it."""
_NEAR = 1e-5
"""Under this residual, a step that gains nothing has met float32's rounding, and float64 goes on from there."""
_LEAST_PROGRESS = 1.2
_LONE_USERS = 36
"""From this many on, a vector of problems no longer fits a core's first cache, and they are solved one at a time."""


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def _check(solver: IterativeSolver, problem: NormalizedProblem, rough: Iterate) -> Iterate:
    """Return the iterate in float64, with the residual and the progress that it has there."""
    iterate = _cast(rough, problem.weight.dtype)
    residual, gap = kkt.residual(problem, lay_out_for_loop(problem.model.surrogate), iterate.point)
    converged = jnp.maximum(residual, gap) <= solver.stopping_tol(residual)
    return iterate._replace(residual=residual, progress=progress_of(converged))


def _step(solver: IterativeSolver, problem: NormalizedProblem, last: Iterate, state: Any) -> tuple:
    iterate, state, finished = solver.step(problem, last, state)
    has_stalled = (last.residual <= iterate.residual * _LEAST_PROGRESS) & (iterate.residual < _NEAR)
    return iterate, state, finished | has_stalled


def _solve_lone(solver: IterativeSolver, problem: NormalizedProblem, start: Iterate) -> Iterate:
    """Return the solver's last iterate, in float32, for a batch of one."""
    problem, start = _cast((problem, start), jnp.float32)
    problem = problem.replace(model=Affine(lay_out_for_loop(problem.model.surrogate)))
    first = start, solver.init(problem, start), jnp.zeros(1, bool)
    return while_in_one_call(lambda now: ~now[2][0], lambda now: _step(solver, problem, *now[:2]), first)[0]


def solve_in_float32(
    solver: IterativeSolver, problem: Batch[NormalizedProblem], start: Batch[Iterate], pending: ProblemMask
) -> Batch[Iterate]:
    """Return the answer where float32 comes near one, as float64 judges it, and `start` elsewhere."""
    rough, users = dataclasses.replace(solver, tolerance=_TOLERANCE), problem.weight.shape[1]
    check = functools.partial(_check, solver)
    if users >= _LONE_USERS and has_single_calls():  # or the dispatches would take eight times as long as the work
        lone = Workload(users, Cost.ALONE)
        found = masked_map(lambda *x: check(x[0], _solve_lone(rough, *x)), (problem, start), start, pending, lone)
    else:
        method = Method(rough.init, functools.partial(_step, rough))
        single, first = _cast((problem, start), jnp.float32)
        found = run_batched(method, single, first, pending, Workload(users, Cost.PRODUCTS_IN_FLOAT32))
        found = masked_map(check, (problem, found), start, pending, Workload(users))
    return rows_where(found.residual < _NEAR, found, start)
