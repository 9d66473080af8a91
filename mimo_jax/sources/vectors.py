"""A point's problems from whole channel vectors: the user's own, or the built-in ones under the user's precoder."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.context import is_traced
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.channel.cellular.config import (
    Geometry,
    Model,
    Radio,
    compute_noise_power,
    find_reference_power,
    make_geometry,
    make_hardware,
    make_model,
    make_radio,
)
from mimo_jax.channel.cellular.drop import draw_drop
from mimo_jax.channel.cellular.gaussian import find_fluctuation, project_errors, span_vectors
from mimo_jax.channel.cellular.limits import build_limits
from mimo_jax.channel.cellular.observation import compute_unit_radius, find_counted_draws, plan_batches
from mimo_jax.channel.cellular.power_model import compute_budget
from mimo_jax.channel.cellular.trial import compute_gains, compute_radius_scale, draw_vectors
from mimo_jax.channel.random import Purpose, Stream, derive_key
from mimo_jax.core.errors import InputError
from mimo_jax.functions.answers import Fault, PointView, describe_value, list_keywords, to_numbers
from mimo_jax.functions.calling import Call, call_on_trials
from mimo_jax.phy.antenna_gains import compute_fluctuation, observe_antennas
from mimo_jax.phy.beam_span import find_basis, reduce_to_span
from mimo_jax.phy.beamforming import make_network_beams, normalize_columns
from mimo_jax.phy.channels import Channels
from mimo_jax.phy.convention import check_own_beams
from mimo_jax.phy.estimation import WhiteEstimator, sum_on_pilots
from mimo_jax.phy.gains import HardeningMoments, Moments, Observation, average_draws, observe
from mimo_jax.phy.gaussian_errors import check_covariance, compute_largest_variance, project_independent_errors
from mimo_jax.phy.hardware import Hardware, compute_pilot_noise, draw_pilot_disturbance
from mimo_jax.phy.uncertainty import root, squared
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.each import find_largest
from mimo_jax.scenario.keys.hardware import DISTORTION_KEYS
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.task import Task
from mimo_jax.sources.beamformer import Design, call_beamformer
from mimo_jax.sources.fields import simplify
from mimo_jax.sources.optimal_beams import free_beams

_NOISE_KEYS = frozenset(("noise", "bandwidth", "noise_density_dbm", "noise_figure_db"))


class StoredVectors(NamedTuple):
    """The vectors of a batch of trials at one point. Each is [trial, bs, cell, user, antenna]."""

    estimate: Any
    error: Any
    """Δ, as `ChannelVectors` has it, or None if the true channels are not given."""
    beams: Any
    """[trial, bs, user, antenna], of length 1."""


class Observed(NamedTuple):
    """All that a batch of trials shares among the points that differ only in their error balls and budgets."""

    csi: Observation | HardeningMoments
    model: Model
    """With the scale of the balls that these channels lead to."""
    size_key: str | None
    """The key that multiplies the squared radii, or None if they have their size already."""
    beta: Any = None
    position: Any = None
    vectors: StoredVectors | None = None
    """Only if they are to be stored."""
    power: Any = None
    """[trial, cell, user]: the powers of a user's beamformer, if it has chosen them."""


class _Estimates(NamedTuple):
    """What a station knows of the user's channels, beyond the `Channels` themselves."""

    assumed: Any
    """The vectors that the precoder takes for estimates: under `ls`, the received pilots."""
    assumed_error: Any
    """The error covariance that M-MMSE reckons with, or None."""
    error_blocks: Any = None
    """The covariance along the beams of errors that come from pilots, which correlate those who share one."""


def call_precoder(task: Task, estimate: Any) -> tuple[Any, set[str]]:
    """Return the beams of the user's precoder at the task's only point, and the names that it read of the point.

    The estimates are [trial, ..., bs, cell, user, antenna], and the beams [trial, ..., bs, user, antenna].
    """
    function = task.point["precoder"].value
    wanted = list_keywords(function, ("others", "point", "key"))

    def invoke(vectors: Any, key: Any, point: PointView) -> Any:
        cells, users, antennas = vectors.shape[-3:]
        flat = vectors.reshape(-1, cells, users, antennas)
        # Each station's own cell comes first.
        order = np.argsort(np.arange(cells) != np.arange(len(flat))[:, None] % cells, kind="stable")
        flat = flat[np.arange(len(flat))[:, None], order if "others" in wanted else order[:, :1]]

        def call_for_station(links: Any, key: Any) -> Any:
            offered = {"others": links[1:].reshape(-1, antennas), "point": point, "key": key}
            found = function(links[0], **{name: offered[name] for name in wanted})
            if (beams := to_numbers(found, "biufc")) is None or beams.shape != (users, antennas):
                raise Fault(
                    f"must return beams of shape [user, antenna] = {(users, antennas)}, not {describe_value(found)}"
                )
            return beams.astype(complex)

        keys = jax.random.split(key, len(flat)) if "key" in wanted else np.zeros(len(flat))
        traced = is_traced(vectors)
        beams = (
            jax.vmap(call_for_station)(flat, keys)
            if traced
            else np.stack([*map(call_for_station, flat, np.asarray(keys))])
        )
        return beams.reshape(*vectors.shape[:-3], users, antennas)

    def find_faults(beams: Any) -> dict[str, Any]:
        return {"returned NaN or an infinity": ~beams.__array_namespace__().isfinite(beams).all()}

    fixed = ("cells", "users", "antennas")
    return call_on_trials(Call("precoder", invoke, find_faults, lambda x: x[..., 0, :, :], fixed), task, estimate)


def call_own_design(task: Task, known: Channels, knows_noise: bool = True) -> tuple[Design, set[str]]:
    """Return what the user's beamformer, or else their precoder, makes of the channels, and the names that it read."""
    if isinstance(task.point.beamformer, Custom):
        source, (design, read) = f"the beamformer {task.point.beamformer}", call_beamformer(task, known, knows_noise)
    else:
        beams, read = call_precoder(task, known.estimate)
        source, design = f"the precoder {task.point.precoder}", Design(beams)
    check_own_beams(known.estimate, design.beams, source, len(task.trials))
    return design, read


def _compute_noise(point: Point) -> float:
    """Return σ² in W. Of a value for each user, the stations take the largest."""
    return compute_noise_power(point) if point.noise is None else find_largest(point.noise)


def _read_hardware(point: Point) -> Hardware | None:
    return jax.tree.map(np.float64, make_hardware(point))


def _follows_law(model: Model) -> bool:
    """Return whether the design is for an outage probability, so that the law of the errors bounds the distortion."""
    return model.bound == "quantile" or model.uncertainty_scale == "outage"


def _number_trials(task: Task) -> np.ndarray:
    return (task.trials.start + np.arange(task.shape[1])).astype(np.uint32)


@kernel("model", effort=Effort.FAST_CODE)
def _send_pilots(
    key: Any, trials: Any, channels: Channels, noise: Any, hardware: Hardware | None, model: Model
) -> tuple[Channels, _Estimates]:
    """Estimate the user's channels from pilots with the noise variance ν, knowing only each link's β.

    Hardware distorts the pilots as it does those of the built-in channels.
    """

    def distort(stream: Stream, channel: Array, white: Array) -> Array:
        assert hardware is not None
        at_users = stream.normal(Purpose.PILOT_DISTORTION, (len(channel), 1, model.cells * model.users, model.pilots))
        columns, noises = (x.reshape(*x.shape[:2], -1, x.shape[-1]).mT for x in (channel, white))
        return draw_pilot_disturbance(hardware, noise, model.pilots, columns, noises, at_users).mT.reshape(white.shape)

    def estimate_trial(trial: Array, channels: Channels) -> tuple[Channels, _Estimates]:
        stream, variance = Stream(key, trial), noise
        if hardware is not None:
            variance = compute_pilot_noise(hardware, noise, model.pilots, channels.beta.sum((1, 2), keepdims=True))
        estimator = WhiteEstimator.build(model.sites.group, channels.beta, variance)
        received = sum_on_pilots(estimator.group, channels.channel[..., None, :])
        # Numbered with the antennas first, so that each keeps its noise when more are added.
        white = jnp.moveaxis(stream.normal(Purpose.PILOT_NOISE, (received.shape[-1], *received.shape[:-1])), 0, -1)
        if hardware is not None and model.realizations:
            received += distort(stream, channels.channel, white)
        else:
            received += jnp.sqrt(variance)[..., None, None] * white
        estimate, error = estimator.estimate(received)[..., 0, :], estimator.error_variance[..., None, None]
        known = _Estimates(estimate, error, estimator.project_errors(model.link))
        if model.estimator == "ls":
            pilots = received[..., 0, :].take(estimator.group, -3)
            known = known._replace(assumed=pilots, assumed_error=estimator.disturbance[..., None, None])
        return dataclasses.replace(channels, estimate=estimate, error_covariance=error), known

    return jax.vmap(estimate_trial)(trials, channels)


def _name_source(point: Point) -> str:
    return f"the channel {point.channel}"


def _complete_estimates(task: Task, channels: Channels, model: Model) -> tuple[Channels, _Estimates, set[str]]:
    """Return the channels with their estimates and the law of their errors, and the keys that those depend on."""
    point = task.point
    source = _name_source(point)
    if channels.estimate is None and model.sends_pilots:
        if channels.beta is None:
            raise InputError(f"estimator = {model.estimator} needs the large-scale gains beta, which {source} lacks")
        if channels.error_covariance is not None or point.error_variance is not None:
            raise InputError(
                f"estimator = {model.estimator} decides the errors, so it takes no error_variance or error_covariance"
            )
        noise = np.float64(_compute_noise(point) / (point.pilot_power * point.pilot_length))
        found = _send_pilots(derive_key(task.seed), _number_trials(task), channels, noise, _read_hardware(point), model)
        return *found, {*_NOISE_KEYS, "pilot_power"}
    if channels.estimate is None and model.estimator == "paper":
        raise InputError(f"estimator = paper cannot estimate the channels of {source}; use perfect, mmse or ls")
    channels = dataclasses.replace(channels, estimate=channels.vectors)
    if channels.error_covariance is None and point.error_variance is not None:
        links = (len(channels.estimate), *channels.estimate.shape[-4:-1], 1, 1)
        channels = dataclasses.replace(channels, error_covariance=np.full(links, point.error_variance))
    return channels, _Estimates(channels.estimate, channels.error_covariance), {"error_variance"}


def _choose_scale(point: Point, channels: Channels) -> tuple[str, str | None]:
    """Return the scale of the error balls, and the key that sizes them.

    A ball that the user has stated comes first. Without one, the balls of Gaussian errors are sized for `outage`.
    """
    has_law, scale = channels.error_covariance is not None, point.uncertainty_scale
    if point.has_outage and not has_law:
        setting = "bound = quantile" if point.bound == "quantile" else "uncertainty_scale = outage"
        raise InputError(f"{setting} needs error_variance, or error_covariance, which {_name_source(point)} lacks")
    if channels.error_bound is not None:
        return "absolute", None
    if point.error_bound is not None:
        return "absolute", "error_bound"
    if has_law and (scale == "outage" or "uncertainty" not in point.stated):
        return "outage", None
    return "relative" if scale == "large-scale" and channels.beta is None else scale, "uncertainty"


@kernel("model", "keep", "balls", effort=Effort.FAST_CODE)
def _observe_channels(
    channels: Channels,
    known: _Estimates,
    given: Any,
    ridge: Any,
    hardware: Hardware | None,
    model: Model,
    keep: bool,
    balls: bool,
) -> tuple[Observation | HardeningMoments, StoredVectors | None]:
    def observe_trial(channels: Channels, known: _Estimates, given: Array | None) -> tuple:
        estimate, channel, covariance = channels.estimate, channels.channel, channels.error_covariance
        if given is None:
            beams = make_network_beams(model.precoder, known.assumed, ridge, known.assumed_error)
        else:
            beams = normalize_columns(given.mT)
        if model.realizations:
            moments = average_draws(beams, estimate if channel is None else channel, model.is_impaired)
            moments = moments if model.limited_antennas else moments._replace(antenna_share=None)
            return HardeningMoments(moments, None, hardware), None
        error, span = None if channel is None else channel - estimate, None
        if model.optimizes_beams:
            is_white = covariance is None or covariance.shape[-1] == 1
            basis = find_basis(estimate, beams, is_white, bool(model.limited_antennas))
            span = reduce_to_span(estimate, error, beams, covariance, basis)
            if known.error_blocks is not None and model.link == "uplink":
                span = span._replace(pilot_covariance=known.error_blocks[:, 0, ..., None, None])
        if channels.error_bound is not None:
            radius = root(channels.error_bound)
        else:
            radius = compute_unit_radius(
                model,
                jnp.ones(estimate.shape[:-1]) if channels.beta is None else channels.beta,
                lambda: squared(estimate).sum(-1),
                span.compute_largest_variance
                if span
                else lambda: compute_largest_variance(beams[:, None, None], covariance),
            )
        csi = observe(beams, estimate, error, radius, balls)._replace(span=span)
        blocks = known.error_blocks
        if blocks is None and covariance is not None:
            blocks = project_independent_errors(beams, covariance, model.link)
        csi = csi._replace(antenna_share=squared(beams) if model.limited_antennas else None, error_covariance=blocks)
        if hardware is not None:
            fluctuation = compute_fluctuation(beams, estimate, covariance) if _follows_law(model) else None
            csi = csi._replace(antenna_gains=observe_antennas(hardware, beams, estimate, error, fluctuation))
        return csi, StoredVectors(estimate, error, beams.mT) if keep else None

    return jax.vmap(observe_trial)(channels, known, given)


def _show_channels(point: Point, channels: Channels, known: _Estimates, model: Model, size_key: str | None) -> Channels:
    """Return what a beamformer may know of the user's channels. The errors are not those of received pilots."""
    shown = Channels(known.assumed, beta=channels.beta)
    if point.sends_pilots and point.estimator == "ls":
        return shown
    bound = channels.error_bound
    if size_key and point[size_key] and not model.realizations:
        beta: Any = np.ones(channels.estimate.shape[:-1]) if channels.beta is None else channels.beta
        unit = compute_unit_radius(model, beta, lambda: squared(channels.estimate).sum(-1), lambda: beta)
        bound = point[size_key] * unit**2
    return dataclasses.replace(shown, error_bound=bound, error_covariance=channels.error_covariance)


def observe_channels(task: Task, channels: Channels, keep: bool, balls: bool) -> tuple[Observed, set[str]]:
    """Project the user's channels on the beams of the task's only point.

    Args:
        task: Names the point, the seed and the trials.
        channels: From `fit_channels`, with the trial as their first axis.
        keep: Whether the vectors are to be stored.
        balls: Whether the problems are to keep their error balls, as they must under `exact` and `quantile`.

    Returns:
        What the beams see, and the names of the keys and parameters that it depends on.
    """
    point = task.point
    model = make_model(simplify(point))._replace(layout="line", wrap_around=False)  # pilot groups take turns
    channels, known, read = _complete_estimates(task, channels, model)
    scale, size_key = _choose_scale(point, channels)
    model, given, power, ridge = model._replace(uncertainty_scale=scale), channels.beams, None, point.regularization
    if isinstance(point.precoder, Custom):
        shown = Channels(known.assumed)
        if isinstance(point.beamformer, Custom):
            shown, read = _show_channels(point, channels, known, model, size_key), read | {size_key or "beamformer"}
        (given, power), named = call_own_design(task, shown)
        read |= named
    elif given is not None:
        check_own_beams(known.assumed, given, f"the channel {point.channel}", len(task.trials))
    elif point.precoder in ("rzf", "m-mmse", "optimal"):
        read |= {*_NOISE_KEYS, "regularization", "pilot_power", "user_max_power"}
    if ridge is None:
        ridge = _compute_noise(point) / find_reference_power(point)
    csi, vectors = _observe_channels(
        channels, known, given, np.float64(ridge), _read_hardware(point), model, keep, balls
    )
    has_matrices = channels.error_covariance is not None and channels.error_covariance.shape[-1] > 1
    if has_matrices and isinstance(csi, Observation) and point.bound != "none":
        check_covariance(csi.error_covariance)
    return Observed(csi, model, size_key, channels.beta, None, vectors, power), read | DISTORTION_KEYS


@kernel("model", "antennas", effort=Effort.FAST_CODE)
def _draw(key: Any, trials: Any, batch: Any, geometry: Geometry, radio: Radio, model: Model, antennas: int) -> tuple:
    def draw_trial(trial: Array) -> tuple:
        drop = draw_drop(Stream(key, trial), model, geometry)
        return drop, draw_vectors(model, radio, drop, Stream(key, trial), antennas, batch)

    # Correlation matrices are large.
    return jax.lax.map(draw_trial, trials) if model.antennas else jax.vmap(draw_trial)(trials)


@kernel("model", "keep", "balls", effort=Effort.FAST_CODE)
def _observe_drawn(
    drop: Any, drawn: Any, given: Any, radio: Radio, model: Model, keep: bool, balls: bool
) -> tuple[Observation, StoredVectors | None]:
    def observe_trial(trial: tuple) -> tuple:
        drop, drawn, given = trial
        estimate, error, _, beams, radius = (x[0] for x in drawn)
        beams, blocks = beams if given is None else normalize_columns(given.mT), None
        if model.sends_pilots and (given is not None or model.is_impaired):
            blocks, variance = project_errors(model, radio, drop, beams)
            radius = root(variance) if model.uncertainty_scale == "outage" else radius
        span = span_vectors(model, radio, drop, estimate, error, beams) if model.optimizes_beams else None
        if span is not None and model.uncertainty_scale == "outage":
            radius = root(span.compute_largest_variance())
        blocks = blocks if span is None else span.project_errors(span.beams, model.link)
        share = squared(beams) if model.limited_antennas else None
        csi = observe(beams, estimate, error, radius, balls)
        csi = csi._replace(antenna_share=share, error_covariance=blocks, span=span)
        if radio.hardware is not None:
            fluctuation = find_fluctuation(model, radio, drop, beams, estimate) if _follows_law(model) else None
            csi = csi._replace(antenna_gains=observe_antennas(radio.hardware, beams, estimate, error, fluctuation))
        return csi, StoredVectors(estimate, error, beams.mT) if keep else None

    trials = drop, drawn, given
    return (
        jax.lax.map(observe_trial, trials) if model.antennas and model.sends_pilots else jax.vmap(observe_trial)(trials)
    )


@kernel("model", effort=Effort.FAST_CODE)
def _add_draws(drawn: Any, given: Any, counted: Any, means: Moments | None, model: Model) -> Moments:
    """Return `means` with the share of one batch of draws added to it."""
    beams = normalize_columns(given.mT) * counted[:, None, None, None]
    channel = drawn.estimate + drawn.error if model.sends_pilots else drawn.estimate
    moments = average_draws(beams, channel, model.is_impaired)
    moments = moments if model.limited_antennas else moments._replace(antenna_share=None)
    share = jax.tree.map(lambda mean: mean * (len(counted) / model.realizations), moments)
    return share if means is None else jax.tree.map(jnp.add, means, share)


@kernel("model", effort=Effort.FAST_CODE)
def _show_drawn(drop: Any, drawn: Any, uncertainty: Any, radio: Radio, model: Model) -> Channels:
    """Return what a beamformer may know of the built-in channels. `uncertainty` is None if no ball is stated."""
    estimate, covariance = drawn.precoder_estimate, None
    if model.estimator == "mmse":  # along the antennas themselves, the errors' projection is their covariance
        antennas = jnp.tile(jnp.eye(estimate.shape[-1], dtype=complex), (model.cells, 1, 1))
        covariance = jax.lax.map(lambda x: project_errors(model._replace(link="downlink"), radio, x, antennas)[0], drop)
    bound = None if uncertainty is None else uncertainty * drawn.unit_radius[:, 0] ** 2
    return Channels(estimate if model.realizations else estimate[:, 0], None, bound, drop.beta, covariance)


def observe_built_in(task: Task, keep: bool, balls: bool) -> tuple[Observed, set[str]]:
    """Do as `observe_channels` does for the built-in channels, whose vectors are those behind `draw_task`."""
    point = task.point
    model, read = make_model(simplify(point)), set()
    geometry, radio = jax.tree.map(np.float64, (make_geometry(simplify(point)), make_radio(simplify(point))))

    def draw_batch(batch: int) -> tuple:
        arguments = derive_key(task.seed), _number_trials(task), np.int32(batch), geometry, radio, model, point.antennas
        drop, drawn = _draw(*arguments)
        if not isinstance(point.precoder, Custom):
            return drop, drawn, Design(None)
        shown = Channels(drawn.precoder_estimate if model.realizations else drawn.precoder_estimate[:, 0])
        if isinstance(point.beamformer, Custom):
            is_stated = point.uncertainty > 0 and point.uncertainty_scale != "outage" and point.estimator != "ls"
            shown = _show_drawn(drop, drawn, np.float64(point.uncertainty) if is_stated else None, radio, model)
            read.add("uncertainty")
        # Another seed for each batch of fading draws, so that a random precoder does not repeat itself.
        given, named = call_own_design(task._replace(seed=task.seed + (batch << 64)), shown)
        read.update(named)
        return drop, drawn, given

    if not model.realizations:
        drop, drawn, (given, power) = draw_batch(0)
        csi, vectors = _observe_drawn(drop, drawn, given, radio, model, keep, balls)
        return Observed(csi, model, "uncertainty", drop.beta, drop.position, vectors, power), read
    batches = plan_batches(model)[0]
    means: list[Any] = [None, None]
    for batch in range(2 * batches):
        drop, drawn, (given, _) = draw_batch(batch)
        counted, which = find_counted_draws(model, batch), batch // batches
        means[which] = _add_draws(drawn, given, counted, means[which], model)
    hardware = jax.tree.map(lambda share: np.full(task.shape[1], share), radio.hardware)
    return Observed(HardeningMoments(means[0], means[1], hardware), model, None, drop.beta, drop.position), read


@kernel("model", "balls", "scales_error")
def _make_problems(
    csi: Any, beta: Any, numbers: dict, budget: dict, model: Model, balls: bool, scales_error: bool
) -> Problem:
    radius_scale = compute_radius_scale(model, numbers["size"], numbers["outage"], model.users, numbers["antennas"])

    def make_problem(csi: Any, beta: Array | None) -> Problem:
        gains = compute_gains(model, csi, radius_scale, numbers["outage"], scales_error)
        kept = gains if balls else gains._replace(uncertainty_set=None)
        limits = build_limits(model, csi.antenna_share, budget["max_power"], numbers["max_antenna_power"])
        problem = Problem(**kept._asdict(), beta=beta, **budget | limits)
        return free_beams(problem, csi, gains, model, radius_scale if scales_error else 1)

    return jax.vmap(make_problem)(csi, beta)


def _scales_error(point: Point) -> bool:
    """Return whether the errors were drawn on the spheres of the unit radii, and so grow with the balls."""
    return not (point.has_own_channel or point.sends_pilots)


def make_problems(point: Point, observed: Observed, extras: set[str]) -> Problem:
    """Return the point's problems. `extras` may ask them to keep their `beta` and their `balls`."""
    numbers = {name: point[name] for name in ("outage", "antennas", "max_antenna_power")}
    numbers["size"] = point[observed.size_key] if observed.size_key else 1.0
    numbers, budget = jax.tree.map(np.float64, (numbers, compute_budget(simplify(point))))
    csi, beta = observed.csi, observed.beta if "beta" in extras else None
    if isinstance(csi, Observation) and csi.error is None and csi.error_covariance is None and not numbers["size"]:
        csi = csi._replace(error=jnp.zeros_like(csi.estimated))  # estimates without an error are true
    return _make_problems(csi, beta, numbers, budget, observed.model, "balls" in extras, _scales_error(point))


def collect_vectors(point: Point, vectors: StoredVectors | None) -> dict[str, np.ndarray]:
    """Return the datasets `estimate`, `channel` and `beams`, if the vectors were kept."""
    if vectors is None:
        return {}
    estimate, error, beams = jax.tree.map(np.asarray, vectors)
    scale = point.uncertainty**0.5 if _scales_error(point) else 1.0
    return {"estimate": estimate, "channel": estimate if error is None else estimate + scale * error, "beams": beams}


@kernel("precoder")
def make_default_beams(estimate: Array, ridge: Any, precoder: str) -> Array:
    """Return a built-in precoder's beams, [..., bs, user, antenna], for estimates that it takes to be exact."""
    return make_network_beams(precoder, estimate, ridge, None).mT
