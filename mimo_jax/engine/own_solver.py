"""A user's solver in a sweep, where it may also take the point and the trial's random key."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation.custom import Answer, UserFunction, answer_of, call_solver
from mimo_jax.allocation.evaluation import evaluate_allocation
from mimo_jax.allocation.options import Options, checked_options
from mimo_jax.allocation.pipeline import solve_rows, with_bound_of_optimum
from mimo_jax.backend.kernel import kernel
from mimo_jax.core.errors import warn
from mimo_jax.core.status import TRACE_LENGTH, Status
from mimo_jax.functions.answers import PointView
from mimo_jax.functions.calling import Call, described, over_trials, place_of
from mimo_jax.problem.types import Problem, Solution
from mimo_jax.problem.validation import AT_LEAST_ZERO
from mimo_jax.scenario.scenario import Index, Scenario
from mimo_jax.scenario.task import Task
from mimo_jax.store.schema import Block

UNANSWERED = "unanswered"
"""An entry of a computed block that no file stores: the trials for which a user's solver gave no usable powers."""


def _unanswered(task: Task, problem: Problem, power: np.ndarray) -> np.ndarray:
    """NaN for every power is the right answer where no powers meet the constraints, so those trials do not count."""
    unusable = ~AT_LEAST_ZERO[0](power).all(1) & task.wanted
    if not unusable.any():
        return unusable
    status = np.asarray(solve_rows(problem, unusable, checked_options(objective="min-power"))[0].status)
    return unusable & (status != Status.INVALID) & ~((status == Status.INFEASIBLE) & np.isnan(power).all(1))


class Unanswered:
    """Counts a run's unanswered trials, so that each solver gets one warning."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._found: dict[str, tuple[int, tuple[Index, int]]] = {}

    def observe(self, block: Block) -> None:
        if UNANSWERED in block.data and (rows := np.flatnonzero(block.data[UNANSWERED])).size:
            solver, first = described("solver", self._scenario.point(block.point)), (block.point, block.trials[rows[0]])
            count, earlier = self._found.get(solver, (0, first))
            self._found[solver] = count + len(rows), min(earlier, first)

    def report(self) -> None:
        for solver, (count, (index, trial)) in self._found.items():
            place = place_of(tuple(self._scenario.axes), self._scenario.point(index), trial)
            warn(
                f"{solver} returned NaN, infinite or negative powers, so {count:,} trial(s) are INVALID, first {place}"
            )


@kernel()
def _whole_trace(trace: Array, efficiency: Array | np.ndarray) -> Array:
    """As a built-in solver's: with the final value in its unused slots, and in its last."""
    final = efficiency[:, None]
    return jnp.where(jnp.isnan(trace) | jnp.isnan(final), final, trace).at[:, -1:].set(final)


def solve_with_own(
    task: Task, problem: Problem, options: Options, grid: np.ndarray
) -> tuple[Solution, Array | None, np.ndarray]:
    """What `solve_rows` gives, for a user's function, and the unanswered rows. Powers may have the shape of `grid`."""
    assert isinstance(options.solver, UserFunction)
    function = options.solver.function

    def invoke(row: Problem, key: Any, point: PointView) -> Answer:
        return answer_of(call_solver(function, row, key, point), grid)

    def blank(row: Problem) -> Answer:
        return Answer(row.noise, np.int32(0), np.empty(TRACE_LENGTH))

    # A solver that answers in NumPy has always been called with plain arrays, once for each trial.
    call = Call(
        "solver", invoke, lambda _: {}, blank, invites_tracing=lambda answer: isinstance(answer.power, jax.Array)
    )
    answer, _ = over_trials(call, task, problem)
    options = options.for_problem(problem)
    solution = evaluate_allocation(problem, answer.power, options.objective)
    trace = _whole_trace(answer.trace, solution.energy_efficiency) if options.trace else None
    found = dataclasses.replace(solution, iterations=answer.iterations), trace
    if options.certify:
        found = with_bound_of_optimum(problem, task.wanted, options, found)
    return *found, _unanswered(task, problem, np.asarray(answer.power))
