"""What a user's channel function and given trials share: from their `Channels` or problems to a point's problems."""

import abc
from collections.abc import Callable, Hashable
from typing import Any

from mimo_jax.channel.cellular import config
from mimo_jax.functions.calling import join_points
from mimo_jax.phy.channels import Channels
from mimo_jax.problem.types import replace_unchecked
from mimo_jax.scenario.given import GivenProblems
from mimo_jax.scenario.keys import CUSTOM_KEYS, FIELD_KEYS, SOLVER_KEYS
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.task import Task
from mimo_jax.sources import vectors
from mimo_jax.sources.base import VECTORS, Cost, Trials, TrialSource
from mimo_jax.sources.beamformer import DESIGN_POWER
from mimo_jax.sources.by_point import SharedResults, add_needed_extras, make_trials, stores_vectors
from mimo_jax.sources.fields import set_fields, simplify

Fetch = Callable[[Task], tuple[Channels | GivenProblems, set[str]]]
"""From a task of one point to its channels or problems, and the keys that were read to make them."""

_BYTES_A_SECOND = 2**30
"""A core works through about this much of a draw's arrays."""


def _apply_keys(task: Task, found: GivenProblems, read: set[str], extras: set[str]) -> Trials:
    """Return the problems with the fields that the user has stated, unless the source has seen to those itself."""
    problem, balls = found.problem, found.problem.uncertainty_set
    problem = set_fields(task, problem, (task.point.stated - read).intersection(FIELD_KEYS))
    if "beta" not in extras:
        problem = replace_unchecked(problem, beta=None)
    if not ("balls" in extras or (balls is not None and balls.decides_rates)):
        problem = replace_unchecked(problem, uncertainty_set=None)
    datasets = {name: getattr(found, name) for name in VECTORS} | {DESIGN_POWER: found.power}
    return Trials(problem, {name: x for name, x in datasets.items() if x is not None})


class OwnSource(TrialSource):
    """A source whose trials are the user's. A subclass says how to fetch them, and what that costs."""

    @abc.abstractmethod
    def open(self, task: Task) -> Fetch:
        """Return the function that fetches the trials of each of the task's points."""

    @abc.abstractmethod
    def count_bytes(self, point: Point) -> int:
        """Return roughly the memory that fetching one trial and making its problem takes."""

    def draw(self, task: Task, extras: set[str]) -> Trials:
        fetch, extras = self.open(task), add_needed_extras(task.point, extras)

        def fetch_and_observe(part: Task) -> tuple[Any, set[str]]:
            found, read = fetch(part)
            if not isinstance(found, Channels):
                return found, read
            observed, more = vectors.observe_channels(part, found, stores_vectors(part.names), "balls" in extras)
            return observed, read | more

        shared, parts = SharedResults(fetch_and_observe), []
        for part in task.by_point():
            found, read = shared.find(part)
            is_problems = isinstance(found, GivenProblems)
            parts.append(_apply_keys(part, found, read, extras) if is_problems else make_trials(part, found, extras))
        return join_points(parts, task.shape[0], task.precision)

    def knows_truth(self, point: Point) -> bool:
        """Estimates count as the true channels only if nothing says that they have errors."""
        traits = point.traits
        if not traits.has_vectors:
            return traits.has_truth
        sizes = traits.has_error_law, traits.has_error_bound, point.error_variance, point.error_bound, point.uncertainty
        return point.rate_model == "instantaneous" and (traits.has_truth or not any(sizes))

    def estimate_cost(self, point: Point, datasets: tuple[str, ...], gpu: bool) -> Cost:
        size, limits = self.count_bytes(point), point.cells * (point.antennas + 1) if point.limits_antennas else 0
        return Cost(size, size / _BYTES_A_SECOND, limits=limits, numbers_a_gain=point.antennas)

    def identify_model(self, point: Point, datasets: tuple[str, ...]) -> Hashable:
        stated = point.stated - {*SOLVER_KEYS, *CUSTOM_KEYS} | point.stated & {"precoder"}
        return config.make_model(simplify(point)), point.channel, point.precoder, point.antennas, stated

    def identify_beams(self, point: Point) -> tuple:
        return tuple(str(point.get(name)) for name in point.traits.reads), config.make_radio(simplify(point))
