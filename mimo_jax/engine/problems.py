"""A task's problems: those of its source, after the user's transform and the margin on the minimum rates."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.functions.answers import Fault, PointView
from mimo_jax.functions.calling import Call, call_on_trials
from mimo_jax.phy.gains import UNKNOWN_TRUTH, Truth
from mimo_jax.problem.directions.sleeping import set_sleep_power
from mimo_jax.problem.types import Problem, replace_unchecked
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.task import Task
from mimo_jax.sources.channels import find_value_faults, require_single_problem
from mimo_jax.sources.registry import find_source


class Problems(NamedTuple):
    """A task's problems, with one row for each row of its padded shape."""

    design: Problem
    true: Problem | None
    """The same on the true channels, where those are known."""
    datasets: dict[str, Any]
    """What else may be stored of the draw."""


def _transform(task: Task, transform: Custom, problem: Problem) -> Problem:
    """Return what the user's transform makes of each of the task's problems."""

    def invoke(row: Problem, _: Any, point: PointView) -> Problem:
        found = require_single_problem(transform.value(row, point))
        if found.gain.shape != row.gain.shape:
            raise Fault(f"must keep the {len(row.gain)} users, but returned a gain of shape {found.gain.shape}")
        return jax.tree.map(lambda x: x.astype(row.gain.dtype) if x.dtype.kind == "f" else x, found)

    return call_on_trials(Call("transform", invoke, find_value_faults), task, problem)[0]


def _repeat_over_trials(task: Task, name: str) -> np.ndarray:
    """Return a key's value for each row of the task."""
    return np.resize([point[name] for _, point in task.points], task.shape[0]).repeat(task.shape[1])


def _add_margin(task: Task, problem: Problem) -> Problem:
    """Return the problems with their minimum rates raised by each point's `rate_margin`."""
    margins = _repeat_over_trials(task, "rate_margin")
    if not margins.any():
        return problem
    return replace_unchecked(problem, min_rate=problem.min_rate * (1 + margins[:, None]).astype(task.precision))


def make_problems(task: Task, extras: set[str]) -> Problems:
    """Draw or take the task's trials, and apply its transform. `extras` is as for `TrialSource.draw`."""
    transform = task.point.transform
    # The margin comes last, as it is also on the minimum rates that a user's function sets.
    bare = task._replace(points=tuple((index, point.replace(rate_margin=0.0)) for index, point in task.points))
    extras = extras | {"beta"} if isinstance(transform, Custom) else extras
    source = find_source(task.point)
    drawn, datasets = source.draw(bare, extras)
    if not source.knows_truth(task.point):
        drawn = replace_unchecked(drawn, truth=UNKNOWN_TRUTH)
    if "sleep_power" in task.point.stated and task.point.has_own_channel:
        drawn = set_sleep_power(drawn, _repeat_over_trials(task, "sleep_power")[:, None])
    problem, true = drawn, drawn.on_true_channels()
    if isinstance(transform, Custom):
        problem = _transform(task, transform, drawn)
        if "worst_rate" in task.names and problem.uncertainty_set is None and drawn.uncertainty_set is not None:
            raise InputError(
                f"save = worst_rate needs the channels' own gains, but the transform {transform.name} replaces them"
            )
        if true is not None:
            true = _transform(task, transform, true)
        truth = UNKNOWN_TRUTH if true is None else Truth(true.gain, true.self_interference)
        problem = replace_unchecked(problem, truth=truth)
    return Problems(_add_margin(task, problem), true, datasets)
