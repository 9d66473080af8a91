"""A user's solver in a sweep, where it may also take the point and the trial's random key."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation.custom import Answer, PointView, UserFunction, answer_of, call_solver
from mimo_jax.allocation.evaluation import evaluate_allocation
from mimo_jax.allocation.options import Options, checked_options
from mimo_jax.allocation.pipeline import solve_rows, with_bound_of_optimum
from mimo_jax.backend.kernel import kernel
from mimo_jax.core.status import TRACE_LENGTH, Status
from mimo_jax.engine.calling import Call, over_trials, refusal
from mimo_jax.engine.task import Task
from mimo_jax.problem.types import Problem, Solution


def _faults(answer: Answer) -> dict[str, Any]:
    missing = answer.power != answer.power
    return {"returned NaN for some powers": missing.any() & ~missing.all()}


def _refuse_missing_answers(task: Task, problem: Problem, power: Any) -> None:
    """NaN for every power is the right answer only where no powers meet the constraints."""
    missing = np.isnan(np.asarray(power[:, 0])) & task.wanted
    if not missing.any():
        return
    status = np.asarray(solve_rows(problem, missing, checked_options(objective="min-power"))[0].status)
    if (rows := np.flatnonzero(missing & (status != Status.INFEASIBLE) & (status != Status.INVALID))).size:
        raise refusal("solver", task, int(rows[0]), "returned NaN for a feasible problem (zeros would decline it)")


@kernel()
def _whole_trace(trace: Array, efficiency: Array) -> Array:
    """As a built-in solver's: with the final value in its unused slots, and in its last."""
    final = efficiency[:, None]
    return jnp.where(jnp.isnan(trace) | jnp.isnan(final), final, trace).at[:, -1:].set(final)


def solve_with_own(task: Task, problem: Problem, options: Options, grid: np.ndarray) -> tuple[Solution, Array | None]:
    """What `solve_rows` gives, for a user's function. It may return its powers in the shape of `grid`."""
    assert isinstance(options.solver, UserFunction)
    function = options.solver.function

    def invoke(row: Problem, key: Any, point: PointView) -> Answer:
        return answer_of(call_solver(function, row, key, point), grid)

    def blank(row: Problem) -> Answer:
        return Answer(row.noise, np.int32(0), np.empty(TRACE_LENGTH))

    # A solver that answers in NumPy has always been called with plain arrays, once for each trial.
    call = Call("solver", invoke, _faults, blank, invites_tracing=lambda answer: isinstance(answer.power, jax.Array))
    answer, _ = over_trials(call, task, problem)
    _refuse_missing_answers(task, problem, answer.power)
    options = options.for_problem(problem)
    solution = evaluate_allocation(problem, answer.power, options.objective)
    trace = _whole_trace(answer.trace, solution.energy_efficiency) if options.trace else None
    found = dataclasses.replace(solution, iterations=answer.iterations), trace
    return with_bound_of_optimum(problem, task.wanted, options, found) if options.certify else found
