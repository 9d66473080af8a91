"""Cutting the trials that a sweep still lacks into tasks."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

from mimo_jax.backend.devices import Hardware
from mimo_jax.engine.sizing import Sizer
from mimo_jax.scenario.keys import SOLVER_KEYS
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.scenario import Index
from mimo_jax.scenario.task import Task
from mimo_jax.sources.registry import find_source
from mimo_jax.store.coverage import Coverage
from mimo_jax.store.schema import Schema

_MODELS_AT_ONCE = 4
"""The tasks of this many models take turns: so few that their kernels all stay in memory."""


def identify_work(point: Point, datasets: tuple[str, ...]) -> Hashable:
    """Return a value that is equal for points that are drawn and solved by the same kernels."""
    source, solving = find_source(point), tuple(map(point.get, SOLVER_KEYS))
    return source.identify_model(point, datasets), source.knows_truth(point), point.transform, solving


def group_points(
    points: Iterable[tuple[Index, Point]], datasets: tuple[str, ...]
) -> list[list[list[tuple[Index, Point]]]]:
    """Return the points by their kernels, and within those by their drops. A task is from one innermost list."""
    models: dict[Hashable, dict[Hashable, list]] = defaultdict(lambda: defaultdict(list))
    for index, point in points:
        models[identify_work(point, datasets)][find_source(point).identify_drops(point)].append((index, point))
    return [list(groups.values()) for groups in models.values()]


def _take_turns(queues: Sequence[Iterator[Task]]) -> Iterator[Task]:
    return (task for turn in itertools.zip_longest(*queues) for task in turn if task)


def plan_tasks(schema: Schema, coverage: Coverage, hardware: Hardware) -> Iterator[Task]:
    """Yield the tasks that fill the gaps. They take turns among the points, so that an unfinished run covers many."""
    scenario, options = schema.study

    def cut(points: list[tuple[Index, Point]], gaps: tuple[range, ...]) -> Iterator[Task]:
        source = find_source(points[0][1])
        points.sort(key=lambda pair: source.identify_beams(pair[1]))  # neighbours that agree share their beams
        # On a CPU, shards and resumed runs keep the shapes of the whole run, and so its kernels.
        trials = max(map(len, gaps)) if hardware.gpu else options.trials
        size = Sizer([point for _, point in points], schema.names, hardware).choose(trials)
        run = options.seed, options.precision, schema.names, size.stations, tuple(scenario.axes), scenario.varying
        for gap in gaps:
            for first, place in itertools.product(range(0, len(gap), size.trials), range(0, len(points), size.points)):
                some = tuple(points[place : place + size.points])
                yield source.load(Task(some, gap[first : first + size.trials], size[:2], *run))

    def cut_by_gaps(points: list[tuple[Index, Point]]) -> list[Iterator[Task]]:
        alike: dict[tuple, list] = defaultdict(list)
        for index, point in points:
            alike[tuple(coverage.gaps[index])].append((index, point))
        return [cut(some, gaps) for gaps, some in alike.items()]

    models = group_points(((index, point) for index, point in scenario.points() if coverage.gaps[index]), schema.names)
    for first in range(0, len(models), _MODELS_AT_ONCE):
        groups = itertools.chain.from_iterable(models[first : first + _MODELS_AT_ONCE])
        yield from _take_turns([queue for points in groups for queue in cut_by_gaps(points)])
