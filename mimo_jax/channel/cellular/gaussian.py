"""Fading drawn antenna by antenna from any `ChannelLaw`, one station at a time.

Vectors are held as real and imaginary parts, which a CPU multiplies faster than complex numbers. Correlated antennas
are held in the basis of `channel.real_basis`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from mimo_jax.channel.cellular.config import Model, Radio
from mimo_jax.channel.cellular.drop import Drop
from mimo_jax.channel.cellular.laws import LAWS
from mimo_jax.channel.cellular.observation import (
    ChannelVectors,
    average_twice,
    compute_unit_radius,
    make_beams,
    map_stations,
    plan_batches,
    split_moments,
    to_float64,
    to_precision,
)
from mimo_jax.channel.random import Purpose, Stream
from mimo_jax.channel.real_basis import build_correlation, from_antennas, to_antennas
from mimo_jax.phy.antenna_gains import Fluctuation, compute_fluctuation, weigh_antennas
from mimo_jax.phy.beam_span import Span, find_basis, reduce_to_span
from mimo_jax.phy.beamforming import MULTICELL, LocalCSI, adjoint, express_in_span, make_tall
from mimo_jax.phy.estimation import CorrelatedEstimator, WhiteEstimator, factorize, sum_on_pilots
from mimo_jax.phy.gains import HardeningMoments, Moments, Observation
from mimo_jax.phy.hardware import compute_pilot_covariance, compute_pilot_noise, draw_pilot_disturbance
from mimo_jax.phy.uncertainty import squared

Parts = Float[Array, "_cell user part antenna"]
"""A vector for each user and draw. `part` runs over the real parts of all draws, then their imaginary parts."""
Rows = Float[Array, "draw link 2 antenna"]
"""The same vectors, with those of each draw together."""
_Beams = Complex[Array, "draw antenna beam"]


class _Station(NamedTuple):
    """What holds at one station for every fading draw of a drop."""

    beta: Float[Array, "cell user"]
    estimator: WhiteEstimator | CorrelatedEstimator
    factor: Float[Array, "cell user _row _column"]
    """The Cholesky factor of R, of size 1 × 1 for independent antennas."""
    mean: Float[Array, "cell user 2 antenna"] | None
    error_moment: Inexact[Array, "antenna antenna"] | float
    """Σ E ΔΔᴴ over all users, as M-MMSE reckons with it."""
    pilot_noise: Any
    """The variance of all that disturbs a pilot but other channels, or under correlated fading its covariance."""

    @property
    def is_correlated(self) -> bool:
        return isinstance(self.estimator, CorrelatedEstimator)

    def to_antennas(self, columns: Array) -> Array:
        """Return vectors of the basis in which the station is drawn as vectors over its antennas."""
        return to_antennas(columns) if self.is_correlated else columns

    def from_antennas(self, columns: Array) -> Array:
        """Undo `to_antennas`."""
        return from_antennas(columns) if self.is_correlated else columns


class _Draws(NamedTuple):
    channel: Parts
    estimate: Parts
    precoder_estimate: Parts
    beams: _Beams


def _group_by_draw(vectors: Parts) -> Rows:
    return vectors.reshape(-1, 2, vectors.shape[2] // 2, vectors.shape[3]).transpose(2, 0, 1, 3)


def _to_columns(vectors: Float[Array, "*users part antenna"]) -> Complex[Array, "draw antenna column"]:
    """Turn real and imaginary parts into one complex matrix a draw, with a column for each user."""
    flat = vectors.reshape(-1, 2, vectors.shape[-2] // 2, vectors.shape[-1])
    return jnp.moveaxis(jax.lax.complex(flat[:, 0], flat[:, 1]), 0, -1)


def sum_outer_products(rows: Rows) -> Complex[Array, "draw antenna antenna"]:
    """Return Σ vvᴴ over all users, by one real product.

    With v = a + ib, its real part is the symmetric part of Σ a(a − b)ᵀ + b(a + b)ᵀ, and its imaginary part the rest.
    """
    mixed = rows[:, :, :1] + rows[:, :, 1:] * np.array([[-1], [1]], rows.dtype)
    product = jnp.einsum("dlpm,dlpn->dmn", rows, mixed)
    return jax.lax.complex(product + product.mT, product - product.mT) / 2


def project_parts(beams: Complex[Array, "draw antenna beam"], rows: Rows) -> Float[Array, "draw link _beam_part"]:
    """Return wᴴh by one real product: its real part for each beam, then its imaginary part for each."""
    return rows.reshape(*rows.shape[:2], -1) @ jnp.block([[beams.real, -beams.imag], [beams.imag, beams.real]])


def _project(beams: _Beams, vectors: Parts) -> Complex[Array, "draw _cell user beam"]:
    parts = project_parts(beams, _group_by_draw(vectors)).reshape(len(beams), *vectors.shape[:2], -1)
    return jax.lax.complex(*jnp.split(parts, 2, -1))


def _prepare_station(model: Model, radio: Radio, drop: Drop) -> _Station:
    """Return the statistics of the station that has this share of the drop."""
    law, group = LAWS[model.fading](model, radio, drop), model.sites.group
    estimator: WhiteEstimator | CorrelatedEstimator
    mean = None if law.mean is None else model.mask_antennas(radio, law.mean)
    noise = radio.pilot_noise
    if law.correlation is None:
        if radio.hardware is not None:  # the estimator takes the distortion of a line of sight to be white too
            power = law.variance.sum() + (0 if mean is None else squared(mean).mean(-1).sum())
            noise = compute_pilot_noise(radio.hardware, noise, model.pilots, power)
        estimator = WhiteEstimator.build(group, law.variance, noise)
        factor = jnp.sqrt(law.variance)[..., None, None]
    else:
        antennas = model.count_antennas(radio) if model.is_padded else None
        matrices = build_correlation(law.variance[..., None] * law.correlation, 4, radio.antennas > 0, antennas)
        if radio.hardware is not None:
            power = jnp.zeros((), matrices.real.dtype) if mean is None else squared(mean).mean(-1).sum()
            noise = compute_pilot_covariance(radio.hardware, noise, model.pilots, matrices.sum((0, 1)))
            noise += compute_pilot_noise(radio.hardware, 0, model.pilots, power) * np.eye(model.antennas)
        estimator = CorrelatedEstimator.build(group, matrices, noise)
        if model.is_padded:  # a diagonal of 1 gives the padding a factor
            matrices = jnp.where(np.eye(model.antennas, dtype=bool) & (matrices == 0), 1, matrices)
        factor = model.mask_users(radio, factorize(matrices), 1)
        mean = None if mean is None else from_antennas(mean.mT, antennas).mT
    mean = None if mean is None else jnp.stack([mean.real, mean.imag], 2)
    error_moment: Any = 0.0
    if model.precoder in MULTICELL and model.sends_pilots:
        error_moment = estimator.sum_error_covariances(model.estimator)
        if law.correlation is None:
            error_moment *= np.eye(model.antennas)
        if model.estimator == "ls" and mean is not None:  # its error has a mean: the h̄ of the others on the pilot
            error_moment += sum_outer_products(_group_by_draw(sum_on_pilots(group, mean)[group] - mean))[0]
    return _Station(drop.beta, estimator, factor, mean, error_moment, noise)


def _draw_white(
    stream: Stream, purpose: Purpose, model: Model, radio: Radio, station: _Station, blocks: int, draws: int
) -> Parts:
    """Draw CN(0, I) for each user of `blocks` cells or pilot groups.

    Independent antennas keep their numbers when more are added.
    """
    users, antennas = model.count_users(radio), model.count_antennas(radio)
    if station.is_correlated:
        shape, sizes = (blocks, model.users, draws, model.antennas), (blocks, users, draws, antennas)
        return model.mask_antennas(radio, jnp.concatenate(stream.normal_parts(purpose, shape, sizes), 2))
    shape, sizes = (model.antennas, draws, blocks, model.users), (antennas, draws, blocks, users)
    white = jnp.concatenate(stream.normal_parts(purpose, shape, sizes), 1).transpose(2, 3, 1, 0)
    return model.mask_antennas(radio, white)


def _disturb_pilots(
    model: Model, radio: Radio, station: _Station, channel: Parts, noise: Parts, stream: Stream
) -> Parts:
    """Return what is added to the pilots of these scattered channels, given white `noise`.

    The hardening bound takes the distortion of each draw's own channels. One fading draw takes Gaussian distortion of
    the same covariance, so that its estimation errors stay Gaussian.
    """
    if radio.hardware is None or not model.realizations:
        if jnp.ndim(station.pilot_noise):
            return noise @ factorize(station.pilot_noise).astype(model.precision).mT
        return jnp.sqrt(station.pilot_noise).astype(model.precision) * noise
    draws = channel.shape[2] // 2
    if station.mean is not None:
        channel += station.mean.astype(model.precision).repeat(draws, 2)
    at_users = stream.normal(Purpose.PILOT_DISTORTION, (draws, model.cells * model.users, model.pilots))
    vectors = station.to_antennas(_to_columns(channel)), _to_columns(noise), at_users
    found = station.from_antennas(draw_pilot_disturbance(radio.hardware, radio.pilot_noise, model.pilots, *vectors))
    return jnp.moveaxis(jnp.concatenate([found.real, found.imag]), -1, 0).reshape(noise.shape)


def _draw_batch(model: Model, radio: Radio, station: _Station, bs: Array, stream: Stream, draws: int) -> _Draws:
    """Draw the channels of station `bs`, estimate them from pilots and build its beams.

    The station knows the means h̄, so it estimates only what is scattered around them. `perfect` has ĥ = h.
    """
    group, factor = model.sites.group, station.factor.astype(model.precision)
    white = _draw_white(stream, Purpose.DIRECTIONS, model, radio, station, model.cells, draws)
    channel = estimate = assumed = white @ factor.mT if station.is_correlated else white * factor
    if model.sends_pilots:
        noise = _draw_white(stream, Purpose.PILOT_NOISE, model, radio, station, model.pilot_reuse, draws)
        received = sum_on_pilots(group, channel) + _disturb_pilots(model, radio, station, channel, noise, stream)
        estimate = station.estimator.estimate(received)
        assumed = model.mask_users(radio, received[group], 1) if model.estimator == "ls" else estimate
    if station.mean is not None:
        mean = station.mean.astype(model.precision).repeat(draws, 2)
        channel, estimate = channel + mean, estimate + mean
        assumed += sum_on_pilots(group, mean)[group] if model.estimator == "ls" else mean
    own, covariance = assumed[bs], None
    if model.precoder in MULTICELL:
        covariance = sum_outer_products(_group_by_draw(to_float64(assumed))) + station.error_moment
    elif model.estimator == "mmse" and isinstance(station.estimator, CorrelatedEstimator) and station.mean is None:
        own = station.estimator.estimate_cell(received, bs)  # so that the other cells' estimates need not be computed
    beams = make_beams(model, LocalCSI(_to_columns(own), radio.regularization, covariance))
    return _Draws(channel, estimate, assumed, beams)


def _draw_errors(model: Model, radio: Radio, station: _Station, drawn: _Draws, stream: Stream) -> tuple[Array, Parts]:
    """Return the unit radii and the errors. Perfect CSI gets an error on its ball's surface, if it has a ball."""
    radius = compute_unit_radius(
        model,
        station.beta,
        lambda: (drawn.estimate**2).sum((-2, -1)),
        lambda: station.estimator.compute_largest_variance(drawn.beams[0], radio.users if model.is_padded else None),
    )
    if model.sends_pilots or model.realizations:
        return radius, drawn.channel - drawn.estimate
    error = _draw_white(stream, Purpose.ERRORS, model, radio, station, model.cells, 1)
    return radius, error * (radius / jnp.sqrt((error**2).sum((-2, -1))))[..., None, None]


def draw_observation(model: Model, radio: Radio, drop: Drop, stream: Stream) -> Observation:
    """Draw one fading realization, and project its estimates and errors on the beams."""

    def observe_station(bs: Array, drop: Drop) -> Observation:
        station = _prepare_station(model, radio, drop)
        drawn = _draw_batch(model, radio, station, bs, stream.at(bs), 1)
        (radius, error), beams = _draw_errors(model, radio, station, drawn, stream.at(bs)), drawn.beams[0]
        share = squared(station.to_antennas(beams)) if model.limited_antennas else None
        covariance = None
        if model.sends_pilots:
            covariance = to_precision(station.estimator.project_errors(model.link, beams), model.precision)
        estimated, error = (_project(drawn.beams, vectors)[0] for vectors in (drawn.estimate, error))
        # Padded beams are always factorised, so that the true ones lie in the first rows.
        span = express_in_span(make_tall(beams) if model.is_padded else beams)
        return Observation(estimated, error, radius, span, share, covariance)

    return map_stations(observe_station, model, drop)


def draw_moments(model: Model, radio: Radio, drop: Drop, stream: Stream) -> HardeningMoments:
    """Return the sample means of wᴴh and |wᴴh|² over `model.realizations` fading draws, and over as many more."""

    def average_station(bs: Array, drop: Drop) -> Moments:
        station = _prepare_station(model, radio, drop)

        def sum_batch(batch: Array, counted: Array) -> Moments:
            drawn = _draw_batch(model, radio, station, bs, stream.at(batch * model.cells + bs), len(counted))
            beams = jnp.where(counted[:, None, None], drawn.beams, 0)
            received = to_float64(_project(beams, drawn.channel))  # the variance is a small difference of their sums
            share = squared(to_float64(station.to_antennas(beams))).sum(0) if model.limited_antennas else None
            antenna_gain = None
            if model.is_impaired:
                power = squared(station.to_antennas(_to_columns(drawn.channel))).mT
                power = power.reshape(len(counted), model.cells, model.users, -1)
                antenna_gain = to_float64(weigh_antennas(station.to_antennas(beams), power)).sum(0)
            return Moments(received.sum(0), squared(received).sum(0), share, antenna_gain)

        return average_twice(sum_batch, model)

    return split_moments(map_stations(average_station, model, drop), 1)._replace(hardware=radio.hardware)


def draw_vectors(model: Model, radio: Radio, drop: Drop, stream: Stream, batch: Any) -> ChannelVectors:
    """Return a batch of the draws of `draw_observation` or `draw_moments`, over the array's own antennas."""
    draws = plan_batches(model)[1]

    def draw_station(bs: Array, drop: Drop) -> ChannelVectors:
        station, own_stream = _prepare_station(model, radio, drop), stream.at(batch * model.cells + bs)
        drawn = _draw_batch(model, radio, station, bs, own_stream, draws)
        radius, error = _draw_errors(model, radio, station, drawn, own_stream)
        estimate, error, assumed = (
            station.to_antennas(_to_columns(parts)).mT.reshape(draws, *radius.shape, -1)
            for parts in (drawn.estimate, error, drawn.precoder_estimate)
        )
        radius = jnp.broadcast_to(radius, (draws, *radius.shape))
        return ChannelVectors(estimate, error, assumed, station.to_antennas(drawn.beams), radius)

    return jax.tree.map(lambda x: x.swapaxes(0, 1), map_stations(draw_station, model, drop))


def project_errors(
    model: Model, radio: Radio, drop: Drop, beams: Complex[Array, "bs element beam"]
) -> tuple[Array, Float[Array, "bs cell user"]]:
    """Return the covariance of the estimation errors along any beams, and their largest variance in the beams' span."""

    def project_station(bs: Array, drop: Drop, beams: Array) -> tuple[Array, Array]:
        station = _prepare_station(model._replace(precoder="mr"), radio, drop)
        beams = station.from_antennas(beams)
        return station.estimator.project_errors(model.link, beams), station.estimator.compute_largest_variance(beams)

    return map_stations(project_station, model, drop, beams)


def span_vectors(model: Model, radio: Radio, drop: Drop, estimate: Array, error: Array, beams: Array) -> Span:
    """Return one draw of `draw_vectors` and the law of its errors, in the space in which optimal beams are sought."""
    spans_beams = model.fading == "iid" or not model.sends_pilots
    basis = find_basis(estimate, beams, spans_beams, bool(model.limited_antennas))
    span = reduce_to_span(estimate, error, beams, None, basis)
    if not model.sends_pilots:
        return span

    def project_station(bs: Array, drop: Drop, axes: Array | None) -> tuple[Array, Array | None]:
        station = _prepare_station(model._replace(precoder="mr"), radio, drop)
        axes = station.from_antennas(jnp.eye(estimate.shape[-1], dtype=estimate.dtype) if axes is None else axes)
        shared = station.estimator.project_pilot_errors(axes) if model.link == "uplink" else None
        return station.estimator.project_errors("downlink", axes), shared

    covariance, shared = map_stations(project_station, model, drop, basis)
    return span._replace(covariance=covariance, pilot_covariance=shared)


def find_fluctuation(
    model: Model,
    radio: Radio,
    drop: Drop,
    beams: Complex[Array, "bs element beam"],
    estimate: Complex[Array, "bs cell user element"],
) -> Fluctuation:
    """Return how the estimation errors move the antenna gains of any beams."""

    def find_at_station(bs: Array, drop: Drop, beams: Array, estimate: Array) -> Fluctuation:
        station = _prepare_station(model._replace(precoder="mr"), radio, drop)
        covariance = station.to_antennas(adjoint(station.to_antennas(station.estimator.error_covariance + 0j)))
        return compute_fluctuation(beams, estimate, covariance)

    return map_stations(find_at_station, model, drop, beams, estimate)
