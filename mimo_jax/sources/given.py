"""Given trials, in arrays or in a file, as a source."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.phy.channels import Channels, read_channels
from mimo_jax.phy.from_arrays import DependentUsersWarning
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.given import GivenProblems, GivenTrials
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.study import Study
from mimo_jax.scenario.task import Task
from mimo_jax.sources import vectors
from mimo_jax.sources.base import Findings
from mimo_jax.sources.by_point import stores_vectors
from mimo_jax.sources.own import Fetch, OwnSource


def _find_trials(point: Point) -> GivenTrials:
    return point["channel"].value


def _complete_vectors(found: GivenProblems, point: Point) -> GivenProblems:
    """Return the problems with their estimates, their true channels and their beams of length 1."""
    if found.estimate is None or np.ndim(found.estimate) != 5:
        raise InputError(f"save = channel or beams needs channel vectors of one draw, which {point.channel} lacks")
    beams = found.beams
    if beams is None:
        beams = vectors.make_default_beams(found.estimate, np.float64(point.regularization or 0), str(point.precoder))
    length = np.linalg.norm(beams, axis=-1, keepdims=True)
    channel = found.estimate if found.channel is None else found.channel
    return found._replace(channel=channel, beams=np.asarray(beams) / np.where(length > 0, length, 1))


@dataclasses.dataclass
class _OwnBeams:
    """A user's precoder or beamformer as `Piece.trials` calls it. It keeps what that read, and any powers."""

    task: Task
    read: set[str]
    power: Any = None

    def __call__(self, estimate: Any, fields: Mapping[str, Any]) -> np.ndarray:
        given = {name: fields.get(name) for name in ("beta", "error_bound", "error_covariance", "error_variance")}
        known, links = Channels(np.asarray(estimate, complex)), (len(estimate), *estimate.shape[-4:-1])
        if isinstance(self.task.point.beamformer, Custom):
            known = read_channels(dataclasses.replace(known, **given), has_draws=estimate.ndim == 6)
            per_link = {name: x for name, x in vars(known).items() if name in given and x is not None}
            full = {name: np.broadcast_to(x, links + x.shape[4:]) for name, x in per_link.items()}
            known = dataclasses.replace(known, **full)
        (beams, self.power), names = vectors.call_own_design(self.task, known, knows_noise=False)
        self.read.update(names)
        return np.asarray(beams)


def _fetch(task: Task) -> tuple[Channels | GivenProblems, set[str]]:
    """Return the task's rows of its piece, padded with copies of the first."""
    assert task.given is not None
    (held, piece), point = task.given, task.point
    read = set(point.traits.reads)
    settings = {name: point[name] for name in read & point.stated}
    own = _OwnBeams(task._replace(trials=held, shape=(1, len(held))), read)
    found = piece.trials(settings | {"precoder": own} if isinstance(point.precoder, Custom) else settings)
    if isinstance(found, Channels):
        read = set()
    elif stores_vectors(task.names):
        found = _complete_vectors(found, point)
    else:
        found = found._replace(estimate=None, channel=None, beams=None)
    if own.power is not None:
        found = found._replace(power=own.power)  # type: ignore[union-attr]
    first, count = task.trials.start - held.start, task.shape[1]
    rows = slice(first, first + count) if len(task.trials) == count else first + np.arange(count) % len(task.trials)
    return jax.tree.map(lambda x: np.asarray(x)[rows], found), read


class GivenSource(OwnSource):
    def open(self, task: Task) -> Fetch:
        return _fetch

    def count_bytes(self, point: Point) -> int:
        return _find_trials(point).trial_bytes

    def load(self, task: Task) -> Task:
        return task._replace(given=(task.trials, _find_trials(task.point).read(task.trials)))

    def preview(self, point: Point) -> Problem | None:
        settings = {name: point[name] for name in point.stated.intersection(point.traits.reads)}
        settings = {name: value for name, value in settings.items() if not isinstance(value, Custom)}
        with warnings.catch_warnings(action="ignore", category=DependentUsersWarning):  # the run itself tells of them
            found = _find_trials(point).read(range(1)).trials(settings)
        return None if isinstance(found, Channels) else found.problem

    def check_unchanged(self, point: Point) -> None:
        _find_trials(point).check_unchanged()

    def inspect(self, study: Study, point: Point) -> Findings:
        trials = _find_trials(point)
        if study.options.trials > trials.count:
            raise InputError(f"trials = {study.options.trials:,}, but {trials.name} holds only {trials.count:,}")
        names = ("cells", "users", "antennas", "rate_model", "total_access_points")
        sizes = {name: size for name in names if (size := getattr(trials, name)) is not None}
        for name, size in sizes.items():
            if name in study.scenario.stated and point[name] != size:
                raise InputError(f"{name} = {point[name]}, but the trials of {trials.name} have {name} = {size}")
        if trials.sleepers and any(study.scenario.values("sleep")):
            sizes["total_access_points"] = trials.sleepers
        if trials.total_users:
            sizes["total_users"] = trials.total_users
        point["channel"].traits = trials.traits._replace(reads=tuple(sorted(trials.keys)))
        return Findings(sizes, trials.keys | set(sizes))
