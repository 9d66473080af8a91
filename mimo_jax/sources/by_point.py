"""Drawing a task one point at a time, where a user's function or whole vectors take part."""

from collections.abc import Callable
from typing import Any

from mimo_jax.scenario.keys import EXTRA_KEYS, FIELD_KEYS
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.task import Task
from mimo_jax.sources import vectors
from mimo_jax.sources.base import VECTORS, Trials
from mimo_jax.sources.beamformer import DESIGN_POWER
from mimo_jax.sources.fields import set_fields, spread_each


def stores_vectors(datasets: tuple[str, ...]) -> bool:
    return not set(VECTORS).isdisjoint(datasets)


def count_vector_bytes(point: Point) -> int:
    """Return the size of one fading draw's channel vectors."""
    return 16 * point.cells**2 * point.users * point.antennas


def add_needed_extras(point: Point, extras: set[str]) -> set[str]:
    return extras | {"balls"} if point.bound in ("exact", "quantile") else extras


class SharedResults:
    """Results that the points of a task share if they agree on all that was read to compute them.

    `compute` takes a task of one point, and returns its result and the names that it read. Points that `identify`
    tells apart share nothing.
    """

    def __init__(
        self, compute: Callable[[Task], tuple[Any, set[str]]], identify: Callable[[Point], Any] = lambda _: None
    ) -> None:
        self._compute, self._identify = compute, identify
        self._known: list[tuple[Point, set[str], Any]] = []

    def find(self, task: Task) -> tuple[Any, set[str]]:
        point = task.point
        for other, read, found in self._known:
            if self._identify(point) == self._identify(other) and all(point.get(x) == other.get(x) for x in read):
                return found, read
        found, read = self._compute(task)
        self._known.append((point, read, found))
        return found, read


def make_trials(task: Task, observed: vectors.Observed, extras: set[str]) -> Trials:
    """Return the trials of a task of one point, from its channels as its beams see them."""
    point = task.point
    problem = vectors.make_problems(point, observed, extras)
    if point.circuit_power is not None:  # the converters come on top of it
        circuits = point.circuit_power + point.cells * point.antennas * point.converter_power
        task = task._replace(points=((task.points[0][0], point.replace(circuit_power=circuits)),))
    problem = set_fields(task, problem, [name for name in FIELD_KEYS if name in EXTRA_KEYS and name in point])
    datasets = {"position": observed.position} if "position" in extras else {}
    if observed.power is not None:
        datasets[DESIGN_POWER] = observed.power
    datasets |= vectors.collect_vectors(point, observed.vectors)
    return Trials(spread_each(task, problem), datasets)
