"""The unit of work of a sweep."""

import math
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.scenario.given import Piece
from mimo_jax.scenario.keys import SOLVER_KEYS
from mimo_jax.scenario.scenario import Index
from mimo_jax.sources.origins import has_vectors, model_key, repeats_of


class Task(NamedTuple):
    """Some trials of some points that share their choices and their drops."""

    points: tuple[tuple[Index, dict[str, Any]], ...]
    trials: range
    shape: tuple[int, int]
    """The compiled counts of points and trials, to which the task is padded."""
    seed: int
    precision: str
    names: tuple[str, ...]
    """The datasets to deliver."""
    stations: int = 1
    """For how many stations correlated fading is drawn at once."""
    axes: tuple[str, ...] = ()
    """The sweep's dimensions, by which a message names a point."""
    varying: tuple[str, ...] = ()
    """The names whose values differ among the sweep's points."""
    given: tuple[range, Piece] | None = None
    """Where the trials are given: some that include the task's, and their numbers."""

    @property
    def size(self) -> int:
        return len(self.points) * len(self.trials)

    @property
    def wanted(self) -> np.ndarray:
        """For each row of the compiled shape, point by point: whether it is not padding."""
        along, across = map(np.arange, self.shape)
        return np.outer(along < len(self.points), across < len(self.trials)).ravel()

    @property
    def gains(self) -> int:
        """How many gains the compiled shape works on, counting each fading draw, drawn antenna and certified box."""
        point = self.points[0][1]
        repeats = repeats_of(point, has_vectors(point, self.names)) * (point["max_boxes"] if point["certify"] else 1)
        return math.prod(self.shape) * (point["cells"] * point["users"]) ** 2 * repeats

    @property
    def kind(self) -> tuple:
        """Equal for tasks that need the same memory at the same footprint."""
        point = self.points[0][1]
        return model_key(point, self.names), tuple(str(point[key]) for key in SOLVER_KEYS), self.precision, self.names

    @property
    def footprint(self) -> int:
        return math.prod(self.shape) * self.stations

    def by_point(self) -> list["Task"]:
        return [self._replace(points=(point,), shape=(1, self.shape[1])) for point in self.points]

    def halves(self) -> list["Task"]:
        """The same work in half the memory: fewer points, else fewer trials, else fewer stations at once."""
        along, across = (-(-size // 2) for size in self.shape)
        if self.shape[0] > 1:
            shape = (along, self.shape[1])
            parts = [self._replace(points=self.points[i : i + along], shape=shape) for i in (0, along)]
        elif self.shape[1] > 1:
            parts = [self._replace(trials=self.trials[i : i + across], shape=(1, across)) for i in (0, across)]
        else:
            parts = [self._replace(stations=self.stations // 2)]
        return [part for part in parts if part.size]
