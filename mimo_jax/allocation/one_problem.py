"""One problem, in one kernel. Calling a kernel for each stage would take several times as long as solving it."""

from typing import Any

import jax.numpy as jnp

from mimo_jax.allocation.options import Options
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.allocation.user_classes import is_built_in
from mimo_jax.backend.context import current_effort, is_traced, leave_out_rare_stages, maybe_any, on_gpu
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.problem.interference.registry import is_affine
from mimo_jax.problem.types import Problem, Solution
from mimo_jax.solvers.base import IterativeSolver

_MOST_USERS = 64
"""Beyond these, the stages take longer than their calls."""


def fits_one_kernel(problem: Problem, options: Options) -> bool:
    """Return whether this is a lone, small problem that will most likely need only the common stages.

    A first call goes through the stages, which compile side by side. This serves a loop, once it has earned tuned code.
    """
    rows, users = problem.noise.shape
    if rows > 1 or users > _MOST_USERS or on_gpu() or is_traced(problem) or current_effort() is Effort.QUICK:
        return False
    solver = options.solver
    is_common = isinstance(solver, IterativeSolver) and solver.optimizes and is_built_in(solver)
    has_stages = options.certify or options.sleep or options.when_infeasible != "flag"
    is_plain = is_affine(problem) and problem.directions is None and problem.ap_costs is None
    return is_common and is_plain and options.allows_padding and not has_stages


@kernel("options")
def _solve_without_rare_stages(problem: Problem, wanted: Any, options: Options) -> tuple[Solution, Any]:
    with leave_out_rare_stages() as doubts:
        solution = solve_rows(problem, wanted, options).solution
    return solution, jnp.any(jnp.array(doubts, bool))


def solve_in_one_kernel(problem: Problem, wanted: Any, options: Options) -> Solution:
    """Return the problem's solution. If it does need a rare stage, such as the fallback, it goes through them all."""
    solution, needs_more = _solve_without_rare_stages(problem, wanted, options)
    return solve_rows(problem, wanted, options).solution if maybe_any(needs_more) else solution
