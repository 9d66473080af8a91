"""Cutting the trials that a sweep still lacks into tasks of bounded memory and time, and of a few fixed shapes."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mimo_jax.allocation.options import bytes_a_problem, core_seconds_a_problem, options_of
from mimo_jax.backend.devices import Hardware, batch_capacity, padded_size, power_of_two_below, rows_in_memory
from mimo_jax.channel.config import geometry_of, model_of, radio_of
from mimo_jax.channel.trial import FADING
from mimo_jax.engine.task import Task
from mimo_jax.results.coverage import Coverage
from mimo_jax.results.schema import Schema
from mimo_jax.scenario.scenario import Index

Point = dict[str, Any]

_MOST_SHARING = 16
"""With this many points to a task, the random numbers that they share no longer show in the time."""
_CPU_WORK = 2**29
"""Bytes that the draw may stream through for one task on a CPU: about a second's worth."""
_CORE_SECONDS_ON_A_GPU = 100
"""The most work in a GPU's task, as the time that one CPU core would take: 2 s on a card that is 50 times as fast."""
_MODELS_AT_ONCE = 4
"""So few that their kernels all stay in memory while their tasks take turns."""


class TaskSize(NamedTuple):
    points: int
    trials: int
    stations: int = 1


def draw_bytes(point: Point) -> int:
    """For one trial; under correlated fading, for one station of it."""
    return FADING[point["fading"]].working_bytes(model_of(point))


def _is_exact(point: Point, names: tuple[str, ...]) -> bool:
    return point["bound"] == "exact" or "worst_rate" in names


def solve_bytes(point: Point, names: tuple[str, ...]) -> int:
    return bytes_a_problem(point["cells"] * point["users"], point["starts"], _is_exact(point, names))


def _size_for_cpu(point: Point, points: int, trials: int, names: tuple[str, ...], hardware: Hardware) -> TaskSize:
    """Powers of four, as padding costs a CPU little and each new shape costs it seconds."""
    capacity = batch_capacity(hardware, solve_bytes(point, names))
    # Independent fading draws all of a task's trials at once; correlated fading only one.
    at_once = batch_capacity(hardware, draw_bytes(point)) if point["fading"] == "iid" else capacity
    work = (
        draw_bytes(point) * max(model_of(point).realizations, 1) * (1 if point["fading"] == "iid" else point["cells"])
    )
    capacity = min(capacity, power_of_two_below(_CPU_WORK / work))
    sharing = padded_size(points, _MOST_SHARING, smallest=1)
    across = min(padded_size(trials, max(capacity // sharing, min(capacity, 16)), smallest=16), at_once)
    along = padded_size(points, capacity // across, smallest=1)
    return TaskSize(along, max(across, min(capacity, 64, at_once) // along))


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts of `total` that each hold at most `most`."""
    return -(-total // -(-total // max(most, 1)))


def _sharing(points: Sequence[Point]) -> int:
    """How many points at least share each set of estimates and beams."""
    return min(Counter(map(radio_of, points)).values())


def _size_for_gpu(points: Sequence[Point], trials: int, names: tuple[str, ...], hardware: Hardware) -> TaskSize:
    """Nearly exact sizes, as a GPU computes and copies its padding."""
    point, sharing = points[0], _sharing(points)
    model, fading = model_of(point), FADING[point["fading"]]
    draws, stations = max(rows_in_memory(hardware, draw_bytes(point)), 1), 1
    if point["fading"] != "iid":
        stations = max(count for count in range(1, min(model.cells, draws) + 1) if model.cells % count == 0)
    solving = core_seconds_a_problem(model.cells * model.users, options_of(point), _is_exact(point, names))
    capacity = min(
        rows_in_memory(hardware, solve_bytes(point, names)),
        draws // stations * sharing,
        int(_CORE_SECONDS_ON_A_GPU / (fading.core_seconds(model) / sharing + solving)),
    )
    if hardware.devices > 1:
        capacity = min(capacity, len(points) * trials // hardware.devices)
    # Long runs of trials keep the host's writes large.
    most_trials = max(capacity // min(len(points), max(_MOST_SHARING // sharing, 1) * sharing), 1)
    across = _even_share(trials, most_trials)
    if across == trials and hardware.devices == 1:
        # Rounded up to four binary digits, by under an eighth, so that similar runs share their kernels.
        unit = 1 << max(trials.bit_length() - 4, 0)
        across = min(-(-trials // unit) * unit, most_trials)
    most_points = capacity // across
    if most_points < sharing:
        return TaskSize(_even_share(len(points), most_points), across, stations)
    along = sharing * _even_share(-(-len(points) // sharing), most_points // sharing)
    return TaskSize(min(along, len(points)), across, stations)


def task_size(points: Sequence[Point], trials: int, names: tuple[str, ...], hardware: Hardware) -> TaskSize:
    """What to compile for, to compute this many trials of points that share their choices."""
    if hardware.gpu:
        return _size_for_gpu(points, trials, names, hardware)
    return _size_for_cpu(points[0], len(points), trials, names, hardware)


def task_bytes(points: Sequence[Point], size: TaskSize, names: tuple[str, ...], hardware: Hardware) -> int:
    """Roughly, the most memory that a task of this size holds on its device."""
    if hardware.gpu:
        draws = -(-size.points // _sharing(points)) * size.trials * size.stations
    else:
        draws = size.trials if points[0]["fading"] == "iid" else 1
    drawing, solving = draws * draw_bytes(points[0]), size.points * size.trials * solve_bytes(points[0], names)
    return max(drawing, solving) if hardware.gpu else drawing + solving


def _in_turns(queues: Sequence[Iterator[Task]]) -> Iterator[Task]:
    return (task for turn in itertools.zip_longest(*queues) for task in turn if task)


def tasks_for(schema: Schema, coverage: Coverage, hardware: Hardware) -> Iterator[Task]:
    """The tasks that fill the gaps. They take turns among the points, so that an unfinished run covers many."""
    scenario, options = schema.study
    models: dict[tuple, dict[tuple, list[Index]]] = defaultdict(lambda: defaultdict(list))
    for index, point in scenario.points():
        if coverage.gaps[index]:
            models[model_of(point), options_of(point)][geometry_of(point), tuple(coverage.gaps[index])].append(index)

    def of_group(indices: list[Index], gaps: tuple[range, ...]) -> Iterator[Task]:
        # Neighbours that agree share their beams.
        points = sorted(((index, scenario.point(index)) for index in indices), key=lambda pair: radio_of(pair[1]))
        # On a CPU, shards and resumed runs keep the shapes of the whole run, and so its kernels.
        trials = max(map(len, gaps)) if hardware.gpu else options.trials
        along, across, stations = task_size([point for _, point in points], trials, schema.names, hardware)
        for gap in gaps:
            for first, place in itertools.product(range(0, len(gap), across), range(0, len(points), along)):
                some = tuple(points[place : place + along]), gap[first : first + across]
                yield Task(*some, (along, across), options.seed, options.precision, schema.names, stations)

    queues = [[of_group(indices, gaps) for (_, gaps), indices in groups.items()] for groups in models.values()]
    for first in range(0, len(queues), _MODELS_AT_ONCE):
        yield from _in_turns([queue for model in queues[first : first + _MODELS_AT_ONCE] for queue in model])
