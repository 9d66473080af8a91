"""Cutting the trials that a sweep still lacks into tasks."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mimo_jax.backend.devices import Hardware
from mimo_jax.engine.jobs import Group, Job, Points, plan_jobs
from mimo_jax.scenario.task import Task
from mimo_jax.sources.registry import find_source
from mimo_jax.store.coverage import Coverage
from mimo_jax.store.schema import Schema

_KINDS_AT_ONCE = 4
"""The tasks of this many pairs of a job and a user count take turns: so few that their kernels all stay in memory.

Within a job too each user count can have kernels of its own, as a user's function sees no padding.
"""


class Plan(NamedTuple):
    """The jobs for all points that have a meaning, and what they were planned for."""

    jobs: list[Job]
    trials: int
    hardware: Hardware


def _choose_jobs(schema: Schema, coverage: Coverage, hardware: Hardware, plan: Plan | None) -> list[Job]:
    """Return the jobs of the points that lack trials. Every worker waits for this, so a plan that fits is kept."""
    scenario, options = schema.study
    lacking = [index for index, gaps in coverage.gaps.items() if gaps]
    is_all = len(lacking) + len(scenario.meaningless) == len(coverage.gaps)
    if plan and is_all and (plan.trials, plan.hardware) == (options.trials, hardware):
        return plan.jobs
    return plan_jobs(((index, scenario.point(index)) for index in lacking), options.trials, schema.names, hardware)


def _take_turns(queues: Sequence[Iterator[Task]]) -> Iterator[Task]:
    return (task for turn in itertools.zip_longest(*queues) for task in turn if task)


def _count_users(group: Group) -> int:
    return group.points[0][1].users


def plan_tasks(schema: Schema, coverage: Coverage, hardware: Hardware, plan: Plan | None = None) -> Iterator[Task]:
    """Yield the tasks that fill the gaps. They take turns among the points, so that an unfinished run covers many."""
    scenario, options = schema.study

    def cut(job: Job, group: Group, points: Points, gaps: tuple[range, ...]) -> Iterator[Task]:
        source = find_source(points[0][1])
        points.sort(key=lambda pair: source.identify_beams(pair[1]))  # neighbours that agree share their beams
        # On a CPU, shards and resumed runs keep the shapes of the whole run, and so its kernels.
        size = group.sizer.choose(max(map(len, gaps)) if hardware.gpu else options.trials)
        blank = Task((), range(0), size[:2], options.seed, options.precision, schema.names, size.stations)
        blank = blank._replace(
            axes=tuple(scenario.axes), varying=scenario.varying, room=group.room, job_seconds=job.seconds
        )
        for gap in gaps:
            for first, place in itertools.product(range(0, len(gap), size.trials), range(0, len(points), size.points)):
                some = tuple(points[place : place + size.points])
                yield source.load(blank._replace(points=some, trials=gap[first : first + size.trials]))

    def open_queues(job: Job, groups: list[Group]) -> Iterator[Iterator[Task]]:
        for group in groups:
            alike: dict[tuple, Points] = defaultdict(list)
            for index, point in group.points:
                alike[tuple(coverage.gaps[index])].append((index, point))
            yield from (cut(job, group, points, gaps) for gaps, points in alike.items())

    kinds = [
        (job, list(groups))
        for job in _choose_jobs(schema, coverage, hardware, plan)
        for _, groups in itertools.groupby(sorted(job.groups, key=_count_users), _count_users)
    ]
    for first in range(0, len(kinds), _KINDS_AT_ONCE):
        yield from _take_turns(
            [queue for kind in kinds[first : first + _KINDS_AT_ONCE] for queue in open_queues(*kind)]
        )
