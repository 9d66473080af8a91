"""What the engine asks of a source of trials. It is all that the engine knows of channels."""

import abc
from collections.abc import Hashable
from typing import Any, NamedTuple

from mimo_jax.problem.types import Problem
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.study import Study
from mimo_jax.scenario.task import Task

VECTORS = ("channel", "estimate", "beams")
"""The datasets that hold a value for each antenna."""


class Trials(NamedTuple):
    """A task's trials, with one row for each row of its padded shape."""

    problem: Problem
    """They carry their true gains, where those are known."""
    datasets: dict[str, Any]
    """What else may be stored of the draw."""


class Cost(NamedTuple):
    """Roughly what one trial takes to draw, and what its problem holds. Tasks are sized by this."""

    draw_bytes: int
    core_seconds: float
    kept_bytes: int = 0
    """What a problem keeps beside its gains, such as error covariances."""
    limits: int = 0
    """The rows of its constraint matrix, if it has one."""
    numbers_a_gain: int = 1
    """How many numbers are drawn for each gain. With many, even a small task repays well-tuned code."""
    holds_all_draws: bool = True
    """Whether a CPU draws all trials of a task at once, as opposed to a few at a time."""
    holds_shared_draws: bool = False
    """Whether it does so at least where several points share their random numbers."""
    stations: int = 1
    """Into how many stations a draw can be split. `draw_bytes` is then for one of them."""


class Findings(NamedTuple):
    """What a source learns of its trials before a sweep starts."""

    sizes: dict[str, Any] = {}
    """The values of the keys that its trials decide, such as `users`."""
    keys: frozenset[str] | None = None
    """The keys that have an effect on its trials, or None if all may."""


class TrialSource(abc.ABC):
    """Where trials come from. `datasets` is always the names of those that the sweep stores."""

    @abc.abstractmethod
    def draw(self, task: Task, extras: set[str]) -> Trials:
        """Return the task's trials. `extras` may ask for `beta`, `balls` and `position`, which are otherwise spared."""

    @abc.abstractmethod
    def estimate_cost(self, point: Point, datasets: tuple[str, ...], gpu: bool) -> Cost:
        """Return what a trial at this point costs on a CPU or a GPU."""

    @abc.abstractmethod
    def identify_model(self, point: Point, datasets: tuple[str, ...]) -> Hashable:
        """Return a value that is equal for points whose draws have the same shapes and code."""

    def list_paddable(self, point: Point, datasets: tuple[str, ...]) -> tuple[str, ...]:
        """Return those sizes of a `Room` that shape the point's kernels, and to which `draw` can pad."""
        return ()

    def identify_drops(self, point: Point) -> Hashable:
        """Return a value that is equal for points of one model that can be in one task, as they share their drops."""
        return ()

    def identify_beams(self, point: Point) -> tuple:
        """Return a value that is equal for points that share their estimates and beams too, and fit for sorting."""
        return ()

    def compute_fields(self, point: Point) -> dict[str, float]:
        """Return the fields of the point's problems that follow from the keys alone, such as the noise."""
        return {}

    def knows_truth(self, point: Point) -> bool:
        """Return whether the true channels are known, so that the rates which are delivered are too."""
        return True

    def inspect(self, study: Study, point: Point) -> Findings:
        """Refuse a study that the source cannot serve, and return what it has learnt. `point` is its first."""
        return Findings()

    def preview(self, point: Point) -> Problem | None:
        """Return the first trial's problem if it is given, so that what a user has left out shows before a run."""
        return None

    def load(self, task: Task) -> Task:
        """Return the task with all that a worker on another machine needs to draw it."""
        return task

    def check_unchanged(self, point: Point) -> None:  # noqa: B027
        """Refuse to finish a run during which the trials were changed."""
