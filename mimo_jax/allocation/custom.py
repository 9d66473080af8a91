"""A user's own solver: what it may ask for, what it may answer, and calling it on a batch."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import is_traced
from mimo_jax.core.errors import InputError
from mimo_jax.core.function_errors import inside_function
from mimo_jax.core.status import HISTORY_ITERATIONS, TRACE_LENGTH, TRACE_SLOTS
from mimo_jax.functions.answers import (
    Fault,
    PointView,
    arrange_by_cell,
    describe_value,
    find_grid,
    list_keywords,
    to_numbers,
)
from mimo_jax.functions.calling import Call, call_on_trials
from mimo_jax.problem.directions.links import takes_ap_power
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.task import Task
from mimo_jax.solvers.base import Allocation, ProblemBatch, Solver


class Answer(NamedTuple):
    power: Any
    iterations: Any
    trace: Any
    """[`TRACE_SLOTS`]: the efficiency after the first iterations, padded with NaN, and then its history."""


def _order_by_receiver(power: Any, grid: np.ndarray) -> Any:
    """Return [..., cell, user] as [..., receiver]. Sorting puts the -1 of small cells first."""
    return power.reshape(*power.shape[:-2], -1)[..., np.argsort(grid, None)[-np.count_nonzero(grid >= 0) :]]


def _read_power(given: Any, grid: np.ndarray, problem: Problem) -> Any:
    power, users = to_numbers(given, "biuf"), int((grid >= 0).sum())
    links = (len(problem.max_power), users) if takes_ap_power(problem.directions) else None
    if power is not None and power.shape == links:
        return power.astype(float)
    if power is None or power.shape not in ((users,), grid.shape):
        table = f"[ap, user] = {links}" if links else f"[cell, user] = {grid.shape}"
        raise Fault(f"must return {users} real powers, one a user, or {table}, not {describe_value(given, True)}")
    return (_order_by_receiver(power, grid) if power.ndim == 2 else power).astype(float)


def _read_answer(found: Any, grid: np.ndarray, problem: Problem) -> Answer:
    """Read a solver's powers, alone or with a report: a pair with a mapping, a mapping, or an object with `power`."""
    if isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], Mapping):
        found = {"power": found[0], **found[1]}
    elif hasattr(found, "power") and not callable(found.power):
        names = (*Answer._fields, "ap_power")
        found = {name: getattr(found, name) for name in names if getattr(found, name, None) is not None}
    report = dict(found) if isinstance(found, Mapping) else {"power": found}
    if "ap_power" in report and takes_ap_power(problem.directions):
        report["power"] = report.pop("ap_power")
    if "power" not in report or not set(report) <= set(Answer._fields):
        raise Fault(f"may report only power, iterations and trace, and must report power, not {list(report)!r:.60}")
    iterations, trace = to_numbers(report.get("iterations", 0), "iuf"), to_numbers(report.get("trace", []), "iuf")
    if iterations is None or iterations.ndim:
        raise Fault(f"must report its iterations as one number, not {describe_value(report['iterations'])}")
    if trace is None or trace.ndim != 1:
        raise Fault(
            f"must report its trace as one efficiency for each iteration, not {describe_value(report['trace'])}"
        )
    xp, kept = trace.__array_namespace__(), trace[:TRACE_LENGTH].astype(float)
    history = xp.concatenate([xp.full(1, xp.nan), trace.astype(float)])[np.minimum(HISTORY_ITERATIONS, len(trace))]
    padded = xp.concatenate([kept, xp.full(TRACE_LENGTH - len(kept), xp.nan), history])
    count = iterations.astype(np.int32) if "iterations" in report else np.int32(len(trace))
    power = _read_power(report["power"], grid, problem)
    if takes_ap_power(problem.directions) and power.ndim == 1:  # one shape for all trials, whichever each one gives
        power = problem.constraint_matrix * power
    return Answer(power, count, padded)


def _derive_key(problem: Problem) -> Any:
    """Return a JAX key from the bits of one problem's gains, which no cutting of its batch can change."""
    xp = problem.gain.__array_namespace__()
    gain = jax.lax.stop_gradient(problem.gain) if is_traced(problem) else problem.gain
    bits = gain.astype(np.float32).reshape(-1).view(np.uint32)
    return xp.stack([bits, bits * (2 * np.arange(len(bits), dtype=np.uint32) + 1)]).sum(1, dtype=np.uint32)


@dataclasses.dataclass(frozen=True, kw_only=True)
class UserFunction(Solver):
    """A user's function from one unbatched `Problem` to its powers. It sees the problem in the user's own units."""

    optimizes = False
    is_compiled = False

    function: Callable
    task: Task | None = dataclasses.field(default=None, compare=False)
    """In a sweep, the task that is solved. It gives the function its point and its random key."""

    def allocate(self, batch: ProblemBatch) -> Allocation:
        problem, task = batch.problem, self.task
        grid = find_grid(problem, task.point.cells, task.point.users) if task else arrange_by_cell(problem)
        wanted = list_keywords(self.function, ("key", "point"))

        def invoke(row: Problem, key: Any, point: PointView) -> Answer:
            offered = {"key": key if task or "key" not in wanted else _derive_key(row), "point": point}
            return _read_answer(self.function(row, **{name: offered[name] for name in wanted}), grid, row)

        gives_links = takes_ap_power(problem.directions)
        is_named = task is not None and isinstance(task.point.solver, Custom) and callable(task.point.solver.value)
        call = Call(
            "solver",
            invoke,
            faults=lambda _: {},
            blank=lambda row: Answer(
                row.constraint_matrix if gives_links else row.noise, np.int32(0), np.empty(TRACE_SLOTS)
            ),
            # NumPy code could trace too, and would then reuse one random draw for all rows.
            invites_tracing=lambda answer: isinstance(answer.power, jax.Array),
            function=None if is_named else Custom.wrap(self.function),
        )
        if is_traced(problem):
            return batch.evaluate(*_call_under_trace(call, problem))
        trials = range(np.count_nonzero(batch.wanted))
        lone = Task((((), Point({})),), trials, (1, len(problem.gain)), 0, problem.gain.dtype.name, ())
        return batch.evaluate(*call_on_trials(call, task or lone, problem)[0])


@dataclasses.dataclass(frozen=True, kw_only=True)
class GivenPowers(Solver):
    """Powers that came with the beams, [problem, cell, user]. They are only rated."""

    optimizes = False
    is_compiled = False

    power: Any = dataclasses.field(compare=False)

    def allocate(self, batch: ProblemBatch) -> Allocation:
        power, users = np.asarray(self.power), batch.problem.gain.shape[-1]
        if arrange_by_cell(batch.problem).shape != power.shape[1:] and power[0].size != users:
            raise InputError("a beamformer's powers need equal cells on the uplink, or under a constraint_matrix")
        return batch.evaluate(_order_by_receiver(power, find_grid(batch.problem, *power.shape[1:])))


def _call_under_trace(call: Call, problem: Problem) -> Answer:
    """Return the answers inside a caller's transformation, where the function can only be vmapped."""
    name = call.describe(Point({}))
    try:
        with inside_function(name):
            return jax.vmap(lambda row: jax.tree.map(jnp.asarray, call.invoke(row, None, PointView({}))))(problem)
    except Fault as fault:
        raise InputError(f"{name} {fault}") from None
