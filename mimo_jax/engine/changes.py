"""What keys and a user's transform change in a task's problems once they are drawn."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from mimo_jax.functions.answers import Fault, PointView
from mimo_jax.functions.calling import Call, over_trials
from mimo_jax.problem.types import Problem, replace_unchecked
from mimo_jax.scenario.each import Each, for_each_limit, for_each_user
from mimo_jax.scenario.link_checks import limits_antennas
from mimo_jax.scenario.task import Task
from mimo_jax.sources.channels import single_problem, value_faults
from mimo_jax.sources.origins import budget_at

Point = Mapping[str, Any]


def fields_at(point: Point, names: Collection[str], problem: Problem, grid: np.ndarray) -> dict[str, Any]:
    """One trial's values of these fields of the problem, by the point's keys. `grid` is as `grid_of` gives it."""
    fields = {}
    for name in names:
        value, limits = point[name], problem.max_power.shape[-1]
        if name == "max_power":
            cells = point["cells"] if limits_antennas(point) and limits > point["cells"] else limits
            budgets = for_each_limit(name, value, cells) if isinstance(value, Each) else np.full(cells, value)
            value = np.append(budgets, [point["max_antenna_power"]] * (limits - cells))
        elif isinstance(value, Each):
            value = for_each_user(name, value, grid)
        elif value == "auto":
            value = budget_at(point)[name]
        fields["max_power" if name == "user_max_power" else name] = value
    return fields


def with_fields(problem: Problem, by_point: list[dict[str, Any]], along: int = 1) -> Problem:
    """The problems of `along` points, each with its own values of some fields. All name the same fields."""
    changed = {}
    for name in by_point[0]:
        old = getattr(problem, name)
        values = np.stack([np.broadcast_to(fields[name], old.shape[1:]) for fields in by_point]).astype(old.dtype)
        changed[name] = values[np.arange(along).repeat(len(old) // along) % len(values)]
    return replace_unchecked(problem, **changed) if changed else problem


def with_each(task: Task, problem: Problem, grid: np.ndarray) -> Problem:
    """Problems that were made from single numbers, with their points' weights and values for each user or cell."""
    points = [point for _, point in task.points]
    budget = "user_max_power" if points[0]["link"] == "uplink" else "max_power"
    names = [name for name in (budget, "min_rate") if any(isinstance(point[name], Each) for point in points)]
    names += ["weight"] * any(point["weight"] != 1 for point in points)
    return with_fields(problem, [fields_at(point, names, problem, grid) for point in points], task.shape[0])


def with_margin(task: Task, problem: Problem) -> Problem:
    """The problems with their minimum rates raised by each point's `rate_margin`."""
    margins = np.resize([point["rate_margin"] for _, point in task.points], task.shape[0]).repeat(task.shape[1])
    if not margins.any():
        return problem
    return replace_unchecked(problem, min_rate=problem.min_rate * (1 + margins[:, None]).astype(task.precision))


def transformed(task: Task, problem: Problem) -> Problem:
    """What the user's transform makes of each of the task's problems."""
    function = task.points[0][1]["transform"].function

    def invoke(row: Problem, _: Any, point: PointView) -> Problem:
        found = single_problem(function(row, point))
        if found.gain.shape != row.gain.shape:
            raise Fault(f"must keep the {len(row.gain)} users, but returned a gain of shape {found.gain.shape}")
        return jax.tree.map(lambda x: x.astype(row.gain.dtype) if x.dtype.kind == "f" else x, found)

    return over_trials(Call("transform", invoke, value_faults), task, problem)[0]
