"""A task's problems where a user's channel function, precoder or given trials make them, one point at a time."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.kernel import kernel
from mimo_jax.core.errors import InputError
from mimo_jax.engine.changes import fields_at, with_each, with_fields
from mimo_jax.functions.answers import PointView
from mimo_jax.functions.calling import Call, Draws, described, joined
from mimo_jax.phy.uncertainty import UncertaintySet, gain_matrix, squared
from mimo_jax.problem.types import Problem, replace_unchecked
from mimo_jax.scenario.functions import GIVEN, is_own
from mimo_jax.scenario.given import Trials
from mimo_jax.scenario.own_keys import EXTRA_KEYS, FIELD_KEYS, STATED, has_own_channel
from mimo_jax.scenario.task import Task
from mimo_jax.sources import vectors
from mimo_jax.sources.channels import Channels, checked_trial, layout_of, value_faults
from mimo_jax.sources.origins import VECTORS, beam_key

Point = Mapping[str, Any]


class Batch(NamedTuple):
    """A task's trials, point by point in one batch axis."""

    problem: Problem
    true_gain: Any
    datasets: dict[str, Any]
    """What else may be stored of the draw."""


class _Shared:
    """Results that the points of a task share if they agree on all that was read to compute them."""

    def __init__(self, compute: Callable[[Task], tuple[Any, set[str]]]) -> None:
        self._compute = compute
        self._known: list[tuple[Point, set[str], Any]] = []

    def at(self, task: Task) -> tuple[Any, set[str]]:
        point = task.points[0][1]
        for other, read, found in self._known:
            same_draw = has_own_channel(point) or beam_key(point) == beam_key(other)
            if same_draw and all(point.get(name) == other.get(name) for name in read):
                return found, read
        found, read = self._compute(task)
        self._known.append((point, read, found))
        return found, read


def _channel_call(channel: Any) -> Call:
    def invoke(_: None, key: Any, point: PointView) -> Channels | Problem:
        return checked_trial(channel.function(key, point), point.unread)

    return Call("channel", invoke, value_faults, fixed=("cells", "users", "antennas", "rate_model"))


def _given(task: Task) -> tuple[Trials | Channels, set[str]]:
    """The task's rows of its piece, padded with copies of the first."""
    assert task.given is not None
    (held, piece), point = task.given, task.points[0][1]
    read = set(point["channel"].reads)
    settings = {name: point[name] for name in read & point[STATED]}
    if is_own(point["precoder"]):
        settings["precoder"] = vectors.precoder_for(task._replace(trials=held, shape=(1, len(held))), read)
    found = piece.trials(settings)
    if isinstance(found, Channels):
        read = set()
    elif set(VECTORS) & set(task.names):
        found = _with_vectors(found, point)
    else:
        found = found._replace(estimate=None, channel=None, beams=None)
    first, across = task.trials.start - held.start, task.shape[1]
    is_whole = len(task.trials) == across
    rows = slice(first, first + across) if is_whole else first + np.arange(across) % len(task.trials)
    return jax.tree.map(lambda x: np.asarray(x)[rows], found), read


def _with_vectors(found: Trials, point: Point) -> Trials:
    if found.estimate is None or np.ndim(found.estimate) != 5:
        raise InputError(f"save = channel or beams needs channel vectors of one draw, which {point['channel']} lacks")
    beams = found.beams
    if beams is None:
        ridge = np.float64(point.get("regularization", 0))
        beams = vectors.beams_for_estimates(found.estimate, ridge, point["precoder"])
    length = np.linalg.norm(beams, axis=-1, keepdims=True)
    channel = found.estimate if found.channel is None else found.channel
    return found._replace(channel=channel, beams=np.asarray(beams) / np.where(length > 0, length, 1))


def _source(task: Task, draws: Draws, balls: bool) -> tuple[vectors.Observed | Trials, set[str]]:
    """What the task's only point makes its problems from, and the names that this depends on."""
    point, keep = task.points[0][1], bool(set(VECTORS) & set(task.names))
    if not has_own_channel(point):
        return vectors.observe_built_in(task, keep, balls)
    is_given = point["channel"].startswith(GIVEN)
    found, read = _given(task) if is_given else draws.at(task)
    if isinstance(found, Channels):
        if found.error_covariance is None and "error_variance" in point:
            links = (len(found.estimate), *found.estimate.shape[-4:-1], 1, 1)
            found = dataclasses.replace(found, error_covariance=np.full(links, point["error_variance"]))
            read = read | {"error_variance"}
        if point["bound"] == "quantile" and found.error_covariance is None:
            raise InputError(
                f"bound = quantile needs error_variance, or error_covariance, which {described('channel', point)} lacks"
            )
        observed, more = vectors.observe_channels(task, found, keep, balls)
        return observed, read | more
    if keep and not is_given:
        raise InputError(f"save = channel or beams needs Channels, but {described('channel', point)} gives a Problem")
    return found if is_given else Trials(found), read


@kernel()
def _gain_of_estimates(balls: UncertaintySet) -> Array:
    gain = squared(balls.projection)
    return gain_matrix(gain, gain, balls.interference.every_stream())


def _of_problems(point: Point, found: Trials, read: set[str], extras: set[str]) -> Batch:
    """Keys that the user has set replace the problems' fields, unless the source has seen to them itself."""
    problem, true_gain, balls = found.problem, found.true_gain, found.problem.uncertainty_set
    if true_gain is None:
        true_gain = problem.gain if balls is None else _gain_of_estimates(balls)
    grid = layout_of(problem, point["cells"], point["users"])
    assert grid is not None
    problem = with_fields(problem, [fields_at(point, set(FIELD_KEYS) & point[STATED] - read, problem, grid)])
    needs_balls = "balls" in extras or (balls is not None and balls.decides_rates)
    unread = ({} if "beta" in extras else {"beta": None}) | ({} if needs_balls else {"uncertainty_set": None})
    datasets = {name: getattr(found, name) for name in VECTORS if getattr(found, name) is not None}
    return Batch(replace_unchecked(problem, **unread), true_gain, datasets)


def _of_vectors(task: Task, found: vectors.Observed, extras: set[str]) -> Batch:
    point = task.points[0][1]
    problem, true_gain = vectors.problems_of(point, found, extras)
    grid = np.arange(point["cells"] * point["users"]).reshape(point["cells"], -1)
    stated = fields_at(point, set(FIELD_KEYS) & set(EXTRA_KEYS) & set(point), problem, grid)
    problem = with_each(task, with_fields(problem, [stated]), grid)
    datasets = {"position": found.position} if "position" in extras else {}
    return Batch(problem, true_gain, datasets | (vectors.stored_vectors(point, found.vectors) if found.vectors else {}))


def own_trials(task: Task, extras: set[str]) -> Batch:
    """The task's problems, padded to its shape. `extras` may ask for `beta`, `balls` and `position`."""
    point = task.points[0][1]
    extras = extras | ({"balls"} if point["bound"] in ("exact", "quantile") else set())
    draws = Draws(_channel_call(point["channel"]), task)
    source, parts = _Shared(lambda part: _source(part, draws, "balls" in extras)), []
    for part in task.by_point():
        point, (found, read) = part.points[0][1], source.at(part)
        is_vectors = isinstance(found, vectors.Observed)
        parts.append(_of_vectors(part, found, extras) if is_vectors else _of_problems(point, found, read, extras))
    return joined(parts, task.shape[0], task.precision)


def drawn_vectors(task: Task) -> dict[str, Any]:
    """The vectors behind the trials that `draw_task` gives."""
    source = _Shared(lambda part: vectors.observe_built_in(part, keep=True, balls=False))
    parts = [vectors.stored_vectors(part.points[0][1], source.at(part)[0].vectors) for part in task.by_point()]
    return joined(parts, task.shape[0])
