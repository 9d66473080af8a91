"""Sorting a sweep's points into jobs, each of which compiles one set of kernels.

Points of different sizes can share a job by being padded to its `Room`. That costs time in every trial, and a further
job costs a compilation, so a small sweep takes one room for all its points, and a long one takes many tight ones.
"""

import functools
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from mimo_jax.backend.devices import Hardware
from mimo_jax.engine.sizing import Sizer
from mimo_jax.scenario.keys import SOLVER_KEYS
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.scenario import Index
from mimo_jax.scenario.task import Room
from mimo_jax.sources.registry import find_source

SHORT_JOB_SECONDS = 0.5
"""A job that takes less than this in tuned code ends sooner in code that is not tuned, compiling included."""
COMPILE_SECONDS = 16
"""One core takes about this long to trace and compile a job's tuned kernels."""
_CORES_A_CARD = 50
"""The plan takes a GPU to be as fast as this many cores."""

Points = list[tuple[Index, Point]]


class Group(NamedTuple):
    """Points of one size that share their drops, and so can be in one task."""

    points: Points
    room: Room | None
    sizer: Sizer


class Job(NamedTuple):
    groups: list[Group]
    seconds: float
    """Roughly how long one core takes for it, in tuned code."""


def identify_work(point: Point, datasets: tuple[str, ...]) -> Hashable:
    """Return a value that is equal for points that are drawn and solved by the same kernels."""
    source, solving = find_source(point), tuple(map(point.get, SOLVER_KEYS))
    return source.identify_model(point, datasets), source.knows_truth(point), point.transform, solving


def _share_rooms(groups: list[Points], trials: int, datasets: tuple[str, ...], hardware: Hardware) -> list[Job]:
    """Return the jobs for groups that differ in nothing but their drops and the sizes that can be padded.

    From the largest down, sizes join a room until the time that padding wastes there would pay for a compilation.
    """
    first = groups[0][0][1]
    names = find_source(first).list_paddable(first, datasets)
    by_size: dict[tuple, list[Points]] = defaultdict(list)
    for points in groups:
        by_size[tuple(points[0][1][name] for name in names)].append(points)

    def make_group(points: Points, sizes: tuple | None) -> Group:
        own = Room(*(points[0][1][name] for name in Room._fields))
        room = None if sizes is None else own._replace(**dict(zip(names, sizes, strict=True)))
        return Group(points, room, Sizer([point for _, point in points], datasets, hardware, room))

    @functools.cache
    def estimate(size: tuple, room: tuple) -> float:
        some = by_size[size]
        return trials * sum(map(len, some)) * make_group(some[0], room).sizer.estimate_seconds()

    def enclose(sizes: list[tuple]) -> tuple:
        return tuple(map(max, zip(*sizes, strict=True)))

    def measure_waste(sizes: list[tuple]) -> float:
        return sum(estimate(size, enclose(sizes)) - estimate(size, size) for size in sizes)

    rooms: list[list[tuple]] = []
    allowed = COMPILE_SECONDS * (_CORES_A_CARD if hardware.gpu else 1)
    for size in sorted(by_size, key=lambda size: estimate(size, size) / sum(map(len, by_size[size])), reverse=True):
        if members := next((members for members in rooms[::-1] if measure_waste([*members, size]) <= allowed), None):
            members.append(size)
        else:
            rooms.append([size])
    return [
        Job(
            [make_group(points, enclose(sizes) if sizes[1:] else None) for size in sizes for points in by_size[size]],
            sum(estimate(size, enclose(sizes)) for size in sizes),
        )
        for sizes in rooms
    ]


def plan_jobs(
    points: Iterable[tuple[Index, Point]], trials: int, datasets: tuple[str, ...], hardware: Hardware
) -> list[Job]:
    """Return the jobs that compute this many trials at each of the points."""
    models: dict[Hashable, dict[Hashable, Points]] = defaultdict(lambda: defaultdict(list))
    for index, point in points:
        source = find_source(point)
        names = source.list_paddable(point, datasets)
        work = identify_work(point.replace(**dict.fromkeys(names, 1)) if names else point, datasets)
        models[work][source.identify_drops(point), tuple(map(point.get, names))].append((index, point))
    return [
        job for groups in models.values() for job in _share_rooms(list(groups.values()), trials, datasets, hardware)
    ]
