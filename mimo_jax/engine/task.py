"""The unit of work of a sweep."""

import math
from typing import Any, NamedTuple

from mimo_jax.channel.model import model_of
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

    @property
    def size(self) -> int:
        return len(self.points) * len(self.trials)

    @property
    def gains(self) -> int:
        """How many gains the compiled shape draws, counting each fading draw, and each antenna that is drawn."""
        model = model_of(self.points[0][1])
        repeats = max(model.realizations, 1) * max(model.antennas, 1)
        return math.prod(self.shape) * (model.cells * model.users) ** 2 * repeats
