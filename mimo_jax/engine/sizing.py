"""How many points and trials a task holds: few enough for its memory and time, in one of a few compiled shapes."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from mimo_jax.allocation.options import estimate_problem_bytes, estimate_problem_seconds, make_options
from mimo_jax.backend.devices import Hardware, batch_capacity, pad_batch_size, power_of_two_below, rows_in_memory
from mimo_jax.problem.interference.error_search import estimate_search_bytes
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.task import Room, Task, enlarge
from mimo_jax.sources.by_point import count_vector_bytes, stores_vectors
from mimo_jax.sources.registry import find_source

_MOST_SHARING = 16
"""With this many points to a task, the random numbers that they share no longer show in the time."""
_CPU_SECONDS = 3
"""A CPU's task draws for at most this long, which keeps an interruption cheap."""
_CORE_SECONDS_ON_A_GPU = 100
"""The most work in a GPU's task, as the time that one CPU core would take: 2 s on a card that is 50 times as fast."""
_MOST_CERTIFIED = 16
"""A CPU's task holds at most this many certified trials, as each can take a second."""


class TaskSize(NamedTuple):
    points: int
    trials: int
    stations: int = 1


def _divide_evenly(total: int, most: int) -> int:
    """Return the size of the fewest equal parts of `total` that each hold at most `most`."""
    return -(-total // -(-total // max(most, 1)))


class Sizer:
    """Sizes the tasks of some points that share their choices and their drops, by what their source says they cost."""

    def __init__(
        self, points: Sequence[Point], datasets: tuple[str, ...], hardware: Hardware, room: Room | None = None
    ) -> None:
        self._point = point = enlarge(points[0], room)
        self._count, self._hardware, source = len(points), hardware, find_source(point)
        self._cost = source.estimate_cost(point, datasets, hardware.gpu)
        self._holds_all_draws = self._cost.holds_all_draws or (self._cost.holds_shared_draws and len(points) > 1)
        self._sharing = min(Counter(map(source.identify_beams, points)).values())
        """At least this many points share each set of estimates and beams."""
        users = point.cells * point.users
        self.problem_bytes = 64 * users * (users + point.cells) + self._cost.kept_bytes
        """Roughly the size of a problem that keeps all that is known of its channels."""
        keeps_errors = point.bound == "quantile" or "worst_rate" in datasets
        self._is_exact = (keeps_errors or point.bound == "exact") and point.link == "downlink"
        self.row_bytes = estimate_problem_bytes(users, make_options(point).starts, self._is_exact, self._cost.limits)
        """Roughly the memory that solving one problem and holding its datasets takes."""
        if keeps_errors:
            self.row_bytes += make_options(point).starts * self._cost.kept_bytes
        if self._is_exact and hardware.gpu:
            self.row_bytes += make_options(point).starts * estimate_search_bytes(point.cells, point.users)
        if stores_vectors(datasets):
            self.row_bytes += 4 * count_vector_bytes(point)

    def estimate_seconds(self) -> float:
        """Return roughly how long one CPU core takes to draw and solve one trial of one point, in tuned code."""
        point = self._point
        solving = estimate_problem_seconds(point.cells * point.users, make_options(point), self._is_exact)
        return self._cost.core_seconds / self._sharing + solving

    def choose(self, trials: int) -> TaskSize:
        """Return what to compile for, to compute this many trials of each point."""
        if self._hardware.gpu:
            return self._choose_for_gpu(trials)
        size = self._choose_for_cpu(trials)
        return TaskSize(1, min(size.trials, _MOST_CERTIFIED)) if self._point.certify else size

    def _choose_for_cpu(self, total: int) -> TaskSize:
        """Sizes are powers of four, as padding costs a CPU little and each new shape costs it seconds."""
        in_time = power_of_two_below(_CPU_SECONDS / self._cost.core_seconds)
        sharing = pad_batch_size(self._count, _MOST_SHARING, smallest=1)
        rows = min(batch_capacity(self._hardware, self.row_bytes), in_time * min(self._sharing, sharing))
        at_once = batch_capacity(self._hardware, self._cost.draw_bytes) if self._holds_all_draws else rows
        at_once = min(at_once, in_time)
        trials = min(
            pad_batch_size(total, power_of_two_below(max(rows // sharing, min(rows, 16))), smallest=16), at_once
        )
        points = pad_batch_size(self._count, rows // trials, smallest=1)
        # Small tasks all have 64 rows, so that they share the solver's kernels.
        return TaskSize(points, max(trials, min(power_of_two_below(rows), 64, at_once) // points))

    def _choose_for_gpu(self, total: int) -> TaskSize:
        """Sizes are nearly exact, as a GPU computes and copies its padding."""
        count, cost, sharing, hardware = self._count, self._cost, self._sharing, self._hardware
        draws = max(rows_in_memory(hardware, cost.draw_bytes), 1)
        stations = max(size for size in range(1, min(cost.stations, draws) + 1) if cost.stations % size == 0)
        rows = min(
            rows_in_memory(hardware, self.row_bytes),
            draws // stations * sharing,
            int(_CORE_SECONDS_ON_A_GPU / self.estimate_seconds()),
        )
        if hardware.devices > 1:
            rows = min(rows, count * total // hardware.devices)
        # Long runs of trials keep the host's writes large.
        most_trials = max(rows // min(count, max(_MOST_SHARING // sharing, 1) * sharing), 1)
        trials = _divide_evenly(total, most_trials)
        if trials == total and hardware.devices == 1:
            # Rounded up to four binary digits, by under an eighth, so that similar runs share their kernels.
            unit = 1 << max(total.bit_length() - 4, 0)
            trials = min(-(-total // unit) * unit, most_trials)
        most_points = rows // trials
        if most_points < sharing:
            return TaskSize(_divide_evenly(count, most_points), trials, stations)
        points = sharing * _divide_evenly(-(-count // sharing), most_points // sharing)
        return TaskSize(min(points, count), trials, stations)

    def count_bytes(self, size: TaskSize) -> int:
        """Return roughly the most memory that a task of this size holds on its device."""
        solving = size.points * size.trials * self.row_bytes
        if self._hardware.gpu:
            return max(-(-size.points // self._sharing) * size.trials * size.stations * self._cost.draw_bytes, solving)
        return (size.trials if self._holds_all_draws else 1) * self._cost.draw_bytes + solving


def count_gains(task: Task) -> int:
    """Return how many gains the task's shape works on, counting each fading draw, drawn antenna and certified box."""
    point = enlarge(task.point, task.room)
    repeats = find_source(point).estimate_cost(point, task.names, False).numbers_a_gain
    return (
        math.prod(task.shape) * (point.cells * point.users) ** 2 * repeats * (point.max_boxes if point.certify else 1)
    )
