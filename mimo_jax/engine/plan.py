"""Cutting the trials that a sweep still lacks into tasks of bounded memory and a few fixed shapes."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from mimo_jax.allocation.options import (
    batch_capacity,
    bytes_a_problem,
    options_of,
    padded_size,
    power_of_two_below,
)
from mimo_jax.channel.model import geometry_of, model_of, radio_of
from mimo_jax.channel.trial import FADING
from mimo_jax.engine.task import Task
from mimo_jax.results.coverage import Coverage
from mimo_jax.results.schema import Schema
from mimo_jax.scenario.scenario import Index

_MOST_SHARING = 16
"""With this many points to a task, the random numbers that they share no longer show in the time."""
_CPU_WORK = 2**29
"""Bytes that the draw may stream through for one task on a CPU: about a second's worth."""


def draw_bytes(point: dict[str, Any]) -> int:
    return FADING[point["fading"]].working_bytes(model_of(point))


def solve_bytes(point: dict[str, Any], names: tuple[str, ...]) -> int:
    users = point["cells"] * point["users"]
    return bytes_a_problem(users, point["starts"], point["bound"] == "exact" or "worst_rate" in names)


def task_shape(point: dict[str, Any], points: int, trials: int, names: tuple[str, ...], device: Any) -> tuple[int, int]:
    """How many points and trials to compile a task for."""
    capacity = batch_capacity(device, solve_bytes(point, names))
    # Independent fading draws all of a task's trials at once; correlated fading only one.
    at_once = batch_capacity(device, draw_bytes(point)) if point["fading"] == "iid" else capacity
    if device.platform == "cpu":
        work = (
            draw_bytes(point)
            * max(model_of(point).realizations, 1)
            * (1 if point["fading"] == "iid" else point["cells"])
        )
        capacity = min(capacity, power_of_two_below(_CPU_WORK / work))
    sharing = padded_size(points, _MOST_SHARING, smallest=1)
    across = min(padded_size(trials, max(capacity // sharing, min(capacity, 16)), smallest=16), at_once)
    along = padded_size(points, capacity // across, smallest=1)
    return along, max(across, min(capacity, 64, at_once) // along)


def tasks_for(schema: Schema, coverage: Coverage, device: Any) -> Iterator[Task]:
    """The tasks that fill the gaps. They take turns among the points, so that an unfinished run covers them all."""
    scenario, options = schema.study
    groups: dict[tuple, list[Index]] = defaultdict(list)
    for index, point in scenario.points():
        if coverage.gaps[index]:
            groups[model_of(point), geometry_of(point), options_of(point), tuple(coverage.gaps[index])].append(index)

    def of_group(indices: list[Index], gaps: tuple[range, ...]) -> Iterator[Task]:
        along, across = task_shape(scenario.point(indices[0]), len(indices), options.trials, schema.names, device)
        indices.sort(key=lambda index: radio_of(scenario.point(index)))  # neighbours that agree share their beams
        for gap in gaps:
            for first, place in itertools.product(range(0, len(gap), across), range(0, len(indices), along)):
                points = tuple((index, scenario.point(index)) for index in indices[place : place + along])
                yield Task(
                    points,
                    gap[first : first + across],
                    (along, across),
                    options.seed,
                    options.precision,
                    schema.names,
                )

    queues = [of_group(indices, key[-1]) for key, indices in groups.items()]
    return (task for turn in itertools.zip_longest(*queues) for task in turn if task)
