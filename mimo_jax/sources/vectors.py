"""From channel vectors, the user's or the built-in models', to beams and to a point's problems."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.context import is_traced
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.channel.cellular.config import Geometry, Model, Radio, geometry_of, model_of, radio_of, radius_scale_of
from mimo_jax.channel.cellular.drop import draw_drop
from mimo_jax.channel.cellular.limits import limits_of
from mimo_jax.channel.cellular.observation import Moments, Observation, batches_of
from mimo_jax.channel.cellular.trial import draw_vectors, gains_of
from mimo_jax.channel.random import Stream, key_of
from mimo_jax.functions.answers import Fault, PointView, as_numbers, keywords_of, shown
from mimo_jax.functions.calling import Call, over_trials
from mimo_jax.phy.beamforming import MULTICELL, LocalCSI, beams_of, in_own_span, unit_columns
from mimo_jax.phy.gaussian_errors import independent_errors
from mimo_jax.phy.uncertainty import root, squared
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.checks import ESTIMATED
from mimo_jax.scenario.functions import is_own
from mimo_jax.scenario.own_keys import STATED, has_own_channel
from mimo_jax.scenario.task import Task
from mimo_jax.sources.channels import Channels
from mimo_jax.sources.origins import budget_at, plain

Point = Mapping[str, Any]


class Vectors(NamedTuple):
    """The vectors of a batch of trials at one point. Each is [trial, bs, cell, user, antenna]."""

    estimate: Any
    error: Any
    """As `Observation.error`, or None if the estimates are the channels."""
    beams: Any
    """[trial, bs, user, antenna], of length 1."""


class Observed(NamedTuple):
    """All that a batch of trials shares among the points that differ only in their error balls and budgets."""

    csi: Observation | Moments
    beta: Any = None
    position: Any = None
    vectors: Vectors | None = None
    """Only if they are to be stored."""
    has_bound: bool = False
    """Whether the user's channels came with their own `error_bound`."""


def own_beams(task: Task, estimate: Any) -> tuple[Any, set[str]]:
    """The beams of the user's precoder at the task's only point, and the names that it read of the point.

    The estimates are [trial, ..., bs, cell, user, antenna], and the beams [trial, ..., bs, user, antenna].
    """
    function = task.points[0][1]["precoder"].function
    wanted = keywords_of(function, ("others", "point", "key"))

    def invoke(vectors: Any, key: Any, point: PointView) -> Any:
        cells, users, antennas = vectors.shape[-3:]
        flat = vectors.reshape(-1, cells, users, antennas)
        # Each station's own cell comes first.
        order = np.argsort(np.arange(cells) != np.arange(len(flat))[:, None] % cells, kind="stable")
        flat = flat[np.arange(len(flat))[:, None], order if "others" in wanted else order[:, :1]]

        def of_station(links: Any, key: Any) -> Any:
            offered = {"others": links[1:].reshape(-1, antennas), "point": point, "key": key}
            found = function(links[0], **{name: offered[name] for name in wanted})
            if (beams := as_numbers(found, "biufc")) is None or beams.shape != (users, antennas):
                raise Fault(f"must return beams of shape [user, antenna] = {(users, antennas)}, not {shown(found)}")
            return beams.astype(complex)

        keys = jax.random.split(key, len(flat)) if "key" in wanted else np.zeros(len(flat))
        traced = is_traced(vectors)
        beams = jax.vmap(of_station)(flat, keys) if traced else np.stack([*map(of_station, flat, np.asarray(keys))])
        return beams.reshape(*vectors.shape[:-3], users, antennas)

    def faults(beams: Any) -> dict[str, Any]:
        return {"returned NaN or an infinity": ~beams.__array_namespace__().isfinite(beams).all()}

    fixed = ("cells", "users", "antennas")
    return over_trials(Call("precoder", invoke, faults, lambda x: x[..., 0, :, :], fixed), task, estimate)


def _built_in_beams(precoder: str, estimate: Array, ridge: Any, error_covariance: Array | None) -> Array:
    """Return [..., bs, antenna, beam]. The covariance is one trial's, [bs, cell, user, antenna or 1, antenna or 1]."""
    covariance = None
    if precoder in MULTICELL:
        covariance = jnp.einsum("...bckm,...bckn->...bmn", estimate, estimate.conj())
        if error_covariance is not None:
            total = error_covariance.sum((1, 2))
            covariance += total * np.eye(estimate.shape[-1]) if total.shape[-1] == 1 else total
    return beams_of(precoder, LocalCSI(jnp.einsum("...bbkm->...bmk", estimate), ridge, covariance))


def _project(beams: Array, vectors: Array) -> Array:
    """Return wᴴh, [..., bs, cell, user, beam], for beams of [..., bs, antenna, beam]."""
    *batch, cells, users, antennas = vectors.shape
    flat = vectors.reshape(*batch, cells * users, antennas) @ beams.conj()
    return flat.reshape(*batch, cells, users, -1)


def _observation(
    model: Model, beams: Array, estimate: Array, error: Array | None, unit_radius: Array, balls: bool
) -> Observation:
    """The beams' own span costs a factorisation, and only a problem that keeps its balls has a use for it."""
    estimated = _project(beams, estimate)
    return Observation(
        estimated,
        jnp.zeros_like(estimated) if error is None else _project(beams, error),
        unit_radius,
        in_own_span(beams) if balls else beams[..., :1, :],
        antenna_share=squared(beams) if model.limited_antennas else None,
    )


def _moments(model: Model, beams: Array, channel: Array, weights: Array) -> Moments:
    """Return the weighted sums over the draws, which are the first axis."""
    received = _project(beams, channel)
    terms = Moments(received, squared(received), squared(beams) if model.limited_antennas else None)
    return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), terms)


def _unit_radius(model: Model, channels: Channels, scale: str) -> Array:
    """Return r at a radius scale of 1. Without `beta`, the scale `large-scale` goes by ‖ĥ‖², as `relative` does."""
    if channels.error_bound is not None:
        return root(channels.error_bound)
    if scale == "absolute":
        return jnp.ones(channels.estimate.shape[:-1])
    by_beta = scale == "large-scale" and channels.beta is not None
    return root(channels.beta if by_beta else squared(channels.estimate).sum(-1))


@kernel("model", "scale", "keep", "balls", effort=Effort.FAST_CODE)
def _observe_channels(
    channels: Channels, given: Any, ridge: Any, model: Model, scale: str, keep: bool, balls: bool
) -> tuple:
    def one(channels: Channels, given: Array | None) -> tuple:
        estimate, channel, covariance = channels.estimate, channels.channel, channels.error_covariance
        if given is None:
            beams = _built_in_beams(model.precoder, estimate, ridge, covariance)
        else:
            beams = unit_columns(given.mT)
        if model.realizations:
            weights = jnp.full(len(estimate), 1 / len(estimate))
            return _moments(model, beams, estimate if channel is None else channel, weights), None
        error = None if channel is None else channel - estimate
        csi = _observation(model, beams, estimate, error, _unit_radius(model, channels, scale), balls)
        if covariance is not None:
            csi = csi._replace(error_covariance=independent_errors(beams, covariance, model.link))
        return csi, Vectors(estimate, error, beams.mT) if keep else None

    return jax.vmap(one)(channels, given)


def _model_for(point: Point) -> Model:
    """The user's channels have their own errors, as an estimator's have, and no layout."""
    model = model_of(plain(point))
    return model._replace(estimator="mmse", layout="line", wrap_around=False) if has_own_channel(point) else model


def _ridge(point: Point) -> float:
    """Return ξ of RZF and M-MMSE: the key `regularization`, or else the noise over the power that it refers to."""
    numbers = plain(point)
    power = numbers["user_max_power" if point["link"] == "uplink" else "pilot_power"]
    return point.get("regularization", numbers.get("noise", budget_at(point)["noise"]) / power)


def observing_keys(point: Point) -> set[str]:
    """The keys that may differ within a task, and that `Observed` depends on beside those that functions read."""
    ridge = {"regularization", "noise", "bandwidth", "noise_density_dbm", "noise_figure_db", "pilot_power"}
    return ridge | {"user_max_power"} if point["precoder"] in ("rzf", "m-mmse") else set()


def observe_channels(task: Task, channels: Channels, keep: bool, balls: bool) -> tuple[Observed, set[str]]:
    """The user's channels as the beams of the task's only point see them, and the names that its precoder read."""
    point = task.points[0][1]
    given, read = own_beams(task, channels.estimate) if is_own(point["precoder"]) else (None, set())
    scale = "absolute" if "error_bound" in point else point["uncertainty_scale"]
    csi, vectors = _observe_channels(channels, given, np.float64(_ridge(point)), _model_for(point), scale, keep, balls)
    return Observed(csi, channels.beta, None, vectors, channels.error_bound is not None), read | observing_keys(point)


@kernel("model", "antennas", effort=Effort.FAST_CODE)
def _draw(key: Any, trials: Any, batch: Any, geometry: Geometry, radio: Radio, model: Model, antennas: int) -> tuple:
    def one(trial: Array) -> tuple:
        drop = draw_drop(Stream(key, trial), model, geometry)
        return drop, draw_vectors(model, radio, drop, Stream(key, trial), antennas, batch)

    # Correlation matrices are large.
    return jax.lax.map(one, trials) if model.antennas else jax.vmap(one)(trials)


@kernel("model", "keep", "balls", effort=Effort.FAST_CODE)
def _observe_drawn(
    drawn: Any, given: Any, weights: Any, sums: Moments | None, model: Model, keep: bool, balls: bool
) -> tuple:
    def one(drawn: Any, given: Array | None) -> tuple:
        beams = drawn.beams if given is None else unit_columns(given.mT)
        if model.realizations:
            error = drawn.error if model.estimator in ESTIMATED else 0
            return _moments(model, beams, drawn.estimate + error, weights), None
        csi = _observation(model, beams[0], drawn.estimate[0], drawn.error[0], drawn.unit_radius[0], balls)
        return csi, Vectors(drawn.estimate[0], drawn.error[0], beams[0].mT) if keep else None

    csi, vectors = jax.vmap(one)(drawn, given)
    return csi if sums is None else jax.tree.map(jnp.add, sums, csi), vectors


def observe_built_in(task: Task, keep: bool, balls: bool) -> tuple[Observed, set[str]]:
    """Draw the vectors of the task's only point, and see them through its beams. They are those of `draw_task`."""
    point = task.points[0][1]
    model, numbers = _model_for(point), plain(point)
    geometry, radio = jax.tree.map(np.float64, (geometry_of(numbers), radio_of(numbers)))
    trials = (task.trials.start + np.arange(task.shape[1])).astype(np.uint32)
    batches, draws = batches_of(model) if model.realizations else (1, 1)
    csi, read = None, set()
    for batch in range(batches):
        drop, drawn = _draw(key_of(task.seed), trials, np.int32(batch), geometry, radio, model, point["antennas"])
        given = None
        if is_own(point["precoder"]):
            # Another seed for each batch of fading draws, so that a random precoder does not repeat itself.
            given, names = own_beams(task._replace(seed=task.seed + (batch << 64)), drawn.precoder_estimate)
            read |= names
        weights = (batch * draws + np.arange(draws) < model.realizations) / max(model.realizations, 1)
        csi, vectors = _observe_drawn(drawn, given, weights, csi, model, keep, balls)
    assert csi is not None
    return Observed(csi, drop.beta, drop.position, vectors), read


def _radius_scale(point: Point, has_bound: bool) -> float:
    if not has_own_channel(point):
        return radius_scale_of(point)
    if has_bound:
        return 1.0
    return point.get("error_bound", point["uncertainty"] if "uncertainty" in point[STATED] else 0.0) ** 0.5


@kernel("model", "balls")
def _problems(csi: Any, beta: Any, numbers: dict, budget: dict, model: Model, balls: bool) -> tuple[Problem, Array]:
    def one(csi: Any, beta: Array | None) -> tuple[Problem, Array]:
        gains = gains_of(model, csi, numbers["radius_scale"], numbers["outage"])
        problem = Problem(
            gain=gains.gain,
            true_gain=gains.true_gain,
            self_interference=gains.self_interference,
            beta=beta,
            uncertainty_set=gains.balls if balls else None,
            **budget | limits_of(model, csi.antenna_share, budget["max_power"], numbers["antenna_limit"]),
        )
        return problem, gains.true_gain

    return jax.vmap(one)(csi, beta)


def problems_of(point: Point, observed: Observed, extras: set[str]) -> tuple[Problem, Array]:
    """The point's problems and their true gains."""
    numbers = {
        "radius_scale": _radius_scale(point, observed.has_bound),
        "outage": point["outage"],
        "antenna_limit": point["max_antenna_power"],
    }
    model, beta = _model_for(point), observed.beta if "beta" in extras else None
    numbers, budget = jax.tree.map(np.float64, (numbers, budget_at(point)))
    return _problems(observed.csi, beta, numbers, budget, model, "balls" in extras)


def stored_vectors(point: Point, vectors: Vectors) -> dict[str, np.ndarray]:
    """The datasets `estimate`, `channel` and `beams`."""
    estimate, error, beams = jax.tree.map(np.asarray, vectors)
    scale = 1.0 if has_own_channel(point) or point["estimator"] in ESTIMATED else radius_scale_of(point)
    return {"estimate": estimate, "channel": estimate if error is None else estimate + scale * error, "beams": beams}


def precoder_for(task: Task, read: set[str]) -> Callable[[Any], np.ndarray]:
    """The user's precoder as given trials take it: from all estimates to all beams. It adds what it reads to `read`."""

    def precoder(estimate: Any) -> np.ndarray:
        beams, names = own_beams(task, np.asarray(estimate, complex))
        read.update(names)
        return np.asarray(beams)

    return precoder


@kernel("precoder")
def beams_for_estimates(estimate: Array, ridge: Any, precoder: str) -> Array:
    return _built_in_beams(precoder, estimate, ridge, None).mT
