"""Cutting the trials that a sweep still lacks into tasks of bounded memory and time, and of a few fixed shapes."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mimo_jax.allocation.options import bytes_a_problem, core_seconds_a_problem, options_of
from mimo_jax.backend.devices import Hardware, batch_capacity, padded_size, power_of_two_below, rows_in_memory
from mimo_jax.channel.cellular.config import model_of
from mimo_jax.channel.cellular.error_covariance import covariance_bytes
from mimo_jax.channel.cellular.observation import batches_of
from mimo_jax.channel.cellular.trial import FADING
from mimo_jax.scenario.cell_free import is_cell_free
from mimo_jax.scenario.functions import GIVEN, is_own
from mimo_jax.scenario.link_checks import limits_antennas
from mimo_jax.scenario.own_keys import has_own_channel
from mimo_jax.scenario.scenario import Index
from mimo_jax.scenario.task import Task
from mimo_jax.sources import cell_free_draws as cell_free
from mimo_jax.sources.origins import VECTORS, beam_key, drop_key, has_vectors, model_key, plain
from mimo_jax.store.coverage import Coverage
from mimo_jax.store.schema import Schema

Point = dict[str, Any]

_MOST_SHARING = 16
"""With this many points to a task, the random numbers that they share no longer show in the time."""
_CPU_WORK = 2**29
"""Bytes that the draw may stream through for one task on a CPU: about a second's worth."""
_CORE_SECONDS_ON_A_GPU = 100
"""The most work in a GPU's task, as the time that one CPU core would take: 2 s on a card that is 50 times as fast."""
_MOST_CERTIFIED = 16
"""A certified trial can take a second, and small tasks keep an interruption cheap."""
_VECTOR_COPIES = 8
"""Of a trial's channel vectors that drawing them holds at once."""
_MODELS_AT_ONCE = 4
"""So few that their kernels all stay in memory while their tasks take turns."""


class TaskSize(NamedTuple):
    points: int
    trials: int
    stations: int = 1


def _vector_bytes(point: Point) -> int:
    return 16 * point["cells"] ** 2 * point["users"] * point["antennas"]


def _model_bytes(point: Point) -> int:
    return FADING[point["fading"]].working_bytes(model_of(plain(point)))


def draw_bytes(point: Point, names: tuple[str, ...] = (), gpu: bool = False) -> int:
    """For one trial; under correlated fading, for one station of it."""
    if is_cell_free(point):
        return cell_free.draw_bytes(plain(point), gpu)
    if point["channel"].startswith(GIVEN):
        return point["channel"].function.trial_bytes
    if has_own_channel(point):
        return math.ceil(point["channel"].bytes_a_link * _vector_bytes(point) / 16) + 1
    if not has_vectors(point, names):
        return _model_bytes(point)
    model = model_of(plain(point))
    draws = batches_of(model)[1] if model.realizations else 1
    return max(_model_bytes(point), _VECTOR_COPIES * draws * _vector_bytes(point))


def _is_exact(point: Point, names: tuple[str, ...]) -> bool:
    return (point["bound"] in ("exact", "quantile") or "worst_rate" in names) and point["link"] == "downlink"


def error_bytes(point: Point) -> int:
    """Of the error covariances that a problem keeps with its balls."""
    return 0 if is_cell_free(point) or has_own_channel(point) else covariance_bytes(model_of(plain(point)))


def solve_bytes(point: Point, names: tuple[str, ...]) -> int:
    rows = point["access_points"] if is_cell_free(point) else 0
    rows += point["cells"] * (point["antennas"] + 1) if limits_antennas(point) else 0
    solving = bytes_a_problem(point["cells"] * point["users"], point["starts"], _is_exact(point, names), rows)
    if point["bound"] == "quantile" or "worst_rate" in names:
        solving += point["starts"] * error_bytes(point)
    return solving + (0 if set(VECTORS).isdisjoint(names) else 4 * _vector_bytes(point))


def _size_for_vectors(point: Point, points: int, trials: int, names: tuple[str, ...], hardware: Hardware) -> TaskSize:
    """One point's draws are held at a time."""
    capacity = batch_capacity(hardware, solve_bytes(point, names))
    at_once, sharing = (
        batch_capacity(hardware, draw_bytes(point, names)),
        padded_size(points, _MOST_SHARING, smallest=1),
    )
    across = min(padded_size(trials, max(capacity // sharing, min(capacity, 16)), smallest=16), at_once)
    return TaskSize(min(sharing, capacity // across), across)


def _size_for_cpu(point: Point, points: int, trials: int, names: tuple[str, ...], hardware: Hardware) -> TaskSize:
    """Powers of four, as padding costs a CPU little and each new shape costs it seconds."""
    capacity = batch_capacity(hardware, solve_bytes(point, names))
    # Under independent fading, a task of several points draws all its trials at once. Others draw a few at a time.
    at_once = batch_capacity(hardware, draw_bytes(point)) if point["fading"] == "iid" and points > 1 else capacity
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
    return min(Counter(map(beam_key, points)).values())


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
    size = _fullest_size(points, trials, names, hardware)
    if points[0]["certify"] and not hardware.gpu:
        return size._replace(points=1, trials=min(size.trials, _MOST_CERTIFIED))
    return size


def _fullest_size(points: Sequence[Point], trials: int, names: tuple[str, ...], hardware: Hardware) -> TaskSize:
    if has_vectors(points[0], names):
        return _size_for_vectors(points[0], len(points), trials, names, hardware)
    points = list(map(plain, points))
    if is_cell_free(points[0]):
        return TaskSize(*cell_free.task_size(points, trials, hardware))
    if hardware.gpu:
        return _size_for_gpu(points, trials, names, hardware)
    return _size_for_cpu(points[0], len(points), trials, names, hardware)


def task_bytes(points: Sequence[Point], size: TaskSize, names: tuple[str, ...], hardware: Hardware) -> int:
    """Roughly, the most memory that a task of this size holds on its device."""
    if has_vectors(points[0], names):
        draws = size.trials
    elif is_cell_free(points[0]):
        draws = size.trials if hardware.gpu else 1
    elif hardware.gpu:
        draws = -(-size.points // _sharing(points)) * size.trials * size.stations
    else:
        draws = size.trials if points[0]["fading"] == "iid" and size.points > 1 else 1
    drawing = draws * draw_bytes(points[0], names, hardware.gpu)
    solving = size.points * size.trials * solve_bytes(points[0], names)
    return max(drawing, solving) if hardware.gpu else drawing + solving


def with_given(task: Task) -> Task:
    """The task with its piece of the given trials, if it has such. A worker then needs no access to their file."""
    channel = task.points[0][1]["channel"]
    return task._replace(given=(task.trials, channel.function.read(task.trials))) if channel.startswith(GIVEN) else task


def _in_turns(queues: Sequence[Iterator[Task]]) -> Iterator[Task]:
    return (task for turn in itertools.zip_longest(*queues) for task in turn if task)


def tasks_for(schema: Schema, coverage: Coverage, hardware: Hardware) -> Iterator[Task]:
    """The tasks that fill the gaps. They take turns among the points, so that an unfinished run covers many."""
    scenario, options = schema.study
    models: dict[tuple, dict[tuple, list[Index]]] = defaultdict(lambda: defaultdict(list))
    for index, point in scenario.points():
        if coverage.gaps[index]:
            model = (
                model_key(point, schema.names),
                options_of(point),
                point["solver"] if is_own(point["solver"]) else "",
            )
            models[model][drop_key(point), tuple(coverage.gaps[index])].append(index)

    def of_group(indices: list[Index], gaps: tuple[range, ...]) -> Iterator[Task]:
        # Neighbours that agree share their beams.
        points = sorted(((index, scenario.point(index)) for index in indices), key=lambda pair: beam_key(pair[1]))
        # On a CPU, shards and resumed runs keep the shapes of the whole run, and so its kernels.
        trials = max(map(len, gaps)) if hardware.gpu else options.trials
        along, across, stations = task_size([point for _, point in points], trials, schema.names, hardware)
        for gap in gaps:
            for first, place in itertools.product(range(0, len(gap), across), range(0, len(points), along)):
                some = tuple(points[place : place + along]), gap[first : first + across]
                task = Task(*some, (along, across), options.seed, options.precision, schema.names, stations)
                yield with_given(task._replace(axes=tuple(scenario.axes), varying=scenario.varying))

    queues = [[of_group(indices, gaps) for (_, gaps), indices in groups.items()] for groups in models.values()]
    for first in range(0, len(queues), _MODELS_AT_ONCE):
        yield from _in_turns([queue for model in queues[first : first + _MODELS_AT_ONCE] for queue in model])
