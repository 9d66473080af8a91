"""The unit of work of a sweep."""

import math
from typing import Any, NamedTuple

from mimo_jax.channel.config import model_of
from mimo_jax.scenario.keys import SOLVER_KEYS
from mimo_jax.scenario.scenario import Index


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

    @property
    def size(self) -> int:
        return len(self.points) * len(self.trials)

    @property
    def gains(self) -> int:
        """How many gains the compiled shape draws, counting each fading draw, and each antenna that is drawn."""
        model = model_of(self.points[0][1])
        repeats = max(model.realizations, 1) * max(model.antennas, 1)
        return math.prod(self.shape) * (model.cells * model.users) ** 2 * repeats

    @property
    def kind(self) -> tuple:
        """Equal for tasks that need the same memory at the same footprint."""
        point = self.points[0][1]
        return model_of(point), tuple(str(point[key]) for key in SOLVER_KEYS), self.precision, self.names

    @property
    def footprint(self) -> int:
        return math.prod(self.shape) * self.stations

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
