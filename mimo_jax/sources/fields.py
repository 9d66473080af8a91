"""Setting the fields of problems from a point's keys, which may hold a value for each user or cell."""

from collections.abc import Collection
from typing import Any

import numpy as np

from mimo_jax.functions.answers import find_grid
from mimo_jax.problem.types import Problem, replace_unchecked
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.each import Each, find_largest, spread_over_limits, spread_over_users
from mimo_jax.scenario.keys import ALL_KEYS
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.task import Task

_EACH_KEYS = tuple(name for name, key in ALL_KEYS.items() if key.each)


def simplify(point: Point) -> Point:
    """Return the point as the built-in models take it.

    A key with a value for each user or cell has the largest, until `spread_each` sets them all. A user's own precoder
    counts as MR, which costs no processing.
    """
    changes: dict[str, Any] = {name: find_largest(x) for name in _EACH_KEYS if isinstance(x := point.get(name), Each)}
    if isinstance(point.precoder, Custom):
        changes["precoder"] = "mr"
    return point.replace(**changes) if changes else point


def simplify_task(task: Task) -> Task:
    return task._replace(points=tuple((index, simplify(point)) for index, point in task.points))


def _read_field(point: Point, name: str, problem: Problem) -> Any:
    """Return one trial's value of the problem's field for which the key `name` stands."""
    value, limits = point[name], problem.max_power.shape[-1]
    if name == "max_power":
        cells = point.cells if point.limits_antennas and limits > point.cells else limits
        budgets = spread_over_limits(name, value, cells) if isinstance(value, Each) else np.full(cells, value)
        return np.append(budgets, [point.max_antenna_power] * (limits - cells))
    if isinstance(value, Each):
        return spread_over_users(name, value, find_grid(problem, point.cells, point.users))
    return value


def set_fields(task: Task, problem: Problem, names: Collection[str]) -> Problem:
    """Return the task's problems with each point's values of these keys."""
    changed = {}
    for name in names:
        field = "max_power" if name == "user_max_power" else name
        old = getattr(problem, field)
        values = [np.broadcast_to(_read_field(point, name, problem), old.shape[1:]) for _, point in task.points]
        changed[field] = np.stack(values).astype(old.dtype)[
            np.arange(task.shape[0]).repeat(task.shape[1]) % len(values)
        ]
    return replace_unchecked(problem, **changed) if changed else problem


def spread_each(task: Task, problem: Problem) -> Problem:
    """Return problems that were made from simplified points, with their weights and values for each user or cell."""
    points = [point for _, point in task.points]
    budget = "user_max_power" if task.point.link == "uplink" else "max_power"
    names = [name for name in (budget, "min_rate") if any(isinstance(point[name], Each) for point in points)]
    if any(point.weight != 1 for point in points):
        names.append("weight")
    return set_fields(task, problem, names)
