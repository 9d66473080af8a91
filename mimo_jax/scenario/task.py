"""The unit of work of a sweep."""

import math
from typing import NamedTuple

import numpy as np

from mimo_jax.scenario.given import Piece
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.scenario import Index


class Room(NamedTuple):
    """The sizes for which kernels are compiled. Smaller networks are padded to them, so that they share kernels."""

    users: int
    """In each cell; in all, in a cell-free network."""
    antennas: int
    access_points: int


def enlarge(point: Point, room: Room | None) -> Point:
    """Return the point with the sizes for which its kernels are compiled."""
    return point if room is None else point.replace(**room._asdict())


class Task(NamedTuple):
    """Some trials of some points that share their choices and their drops.

    Its arrays have one batch axis of rows: all trials of the first point, then those of the next, each padded.
    """

    points: tuple[tuple[Index, Point], ...]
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
    room: Room | None = None
    """If it is None, kernels are compiled for the points' own sizes."""
    job_seconds: float = math.inf
    """Roughly how long one core takes, in tuned code, for all tasks that share this one's kernels."""

    @property
    def point(self) -> Point:
        """The first point, whose choices are those of all."""
        return self.points[0][1]

    @property
    def size(self) -> int:
        return len(self.points) * len(self.trials)

    @property
    def wanted(self) -> np.ndarray:
        """For each row of the compiled shape: whether it is not padding."""
        points, trials = map(np.arange, self.shape)
        return np.outer(points < len(self.points), trials < len(self.trials)).ravel()

    @property
    def footprint(self) -> int:
        return math.prod(self.shape) * self.stations

    def locate(self, row: int) -> tuple[Point, int]:
        """Return the point and the trial of a row."""
        return self.points[row // self.shape[1]][1], self.trials.start + row % self.shape[1]

    def by_point(self) -> list["Task"]:
        return [self._replace(points=(point,), shape=(1, self.shape[1])) for point in self.points]

    def halves(self) -> list["Task"]:
        """Return the same work in half the memory: fewer points, else fewer trials, else fewer stations at once."""
        points, trials = (-(-size // 2) for size in self.shape)
        if self.shape[0] > 1:
            shape = (points, self.shape[1])
            parts = [self._replace(points=self.points[i : i + points], shape=shape) for i in (0, points)]
        elif self.shape[1] > 1:
            parts = [self._replace(trials=self.trials[i : i + trials], shape=(1, trials)) for i in (0, trials)]
        else:
            parts = [self._replace(stations=self.stations // 2)]
        return [part for part in parts if part.size]
