"""Rician fading: a line of sight to a half-wavelength line array, plus independent scattering.

With the K-factor κ, the bearing θ and the phase φ of a link, its channel at antenna m is

    h[m] = √(βκ/(κ + 1))·exp(iφ − iπm·sin θ) + CN(0, s),    s = β/(κ + 1)

The first term is the mean h̄. It is fixed for a drop, and the station knows it, as it knows β.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from mimo_jax.backend.loops import row_of
from mimo_jax.channel.cellular.config import Model, Radio
from mimo_jax.channel.cellular.drop import Drop, LineOfSight, layout_in
from mimo_jax.channel.cellular.error_covariance import white_error_covariance
from mimo_jax.channel.cellular.observation import (
    ChannelVectors,
    Moments,
    Observation,
    antenna_share_of,
    averaged,
    batches_of,
    beams_for,
    in_float64,
    over_stations,
    unit_radius_of,
)
from mimo_jax.channel.random import Purpose, Stream
from mimo_jax.phy.beamforming import MULTICELL, LocalCSI, in_own_span
from mimo_jax.phy.uncertainty import squared
from mimo_jax.scenario.checks import ESTIMATED

Vectors = Complex[Array, "draw cell user antenna"]
_Beams = Complex[Array, "draw antenna beam"]
_PerUser = Float[Array, "cell user"]


class _Statistics(NamedTuple):
    """The channel statistics at one station, which hold for every fading draw of a drop."""

    beta: _PerUser
    mean: Complex[Array, "cell user antenna"]
    """h̄."""
    scattered: _PerUser
    """s, the variance at each antenna."""
    disturbance: _PerUser
    """u, the variance of all else on the user's pilot: the other users' s, and the noise ν."""

    @property
    def error_variance(self) -> _PerUser:
        """su/(s + u), of the MMSE estimate."""
        return self.scattered * self.disturbance / (self.scattered + self.disturbance)


def _copilot_sum(model: Model, per_user: Inexact[Array, "cell user *rest"]) -> Inexact[Array, "cell user *rest"]:
    """Return for each user the sum over the other users on its pilot."""
    group = layout_in(model).group
    others = (group[:, None] == group) & ~np.eye(model.cells, dtype=bool)
    return jnp.tensordot(others.astype(per_user.dtype), per_user, 1)


def _statistics(
    model: Model, radio: Radio, beta: _PerUser, direction: Float[Array, "cell user xy"], sight: LineOfSight
) -> _Statistics:
    k_factor = radio.k_factor * sight.relative_k_factor
    scattered = beta / (k_factor + 1)
    phase = sight.phase[..., None] - np.pi * np.arange(model.antennas) * direction[..., 1:]
    mean = jnp.sqrt(k_factor * scattered)[..., None] * jnp.exp(1j * phase)
    return _Statistics(beta, mean, scattered, _copilot_sum(model, scattered) + radio.pilot_noise)


def _outer_product_sum(vectors: Complex[Array, "*draws cell user antenna"]) -> Complex[Array, "*draws antenna antenna"]:
    return jnp.einsum("...ckm,...ckn->...mn", vectors, vectors.conj())


def _error_moment_sum(model: Model, statistics: _Statistics) -> Inexact[Array, "antenna antenna"] | float:
    """Return ΣE ΔΔᴴ over all users, which M-MMSE needs. A least-squares error has a mean: the co-pilot users' h̄."""
    if model.estimator not in ESTIMATED:
        return 0.0
    if model.estimator == "mmse":
        return statistics.error_variance.sum() * np.eye(model.antennas)
    bias = _copilot_sum(model, statistics.mean)
    return _outer_product_sum(bias) + statistics.disturbance.sum() * np.eye(model.antennas)


def _white_noise(stream: Stream, purpose: Purpose, model: Model, blocks: int, draws: int) -> Complex[Array, "..."]:
    """Draw CN(0, 1) as [draw, block, user, antenna]. An antenna keeps its numbers when more are added."""
    return jnp.moveaxis(stream.normal(purpose, (model.antennas, draws, blocks, model.users)), 0, -1)


def _estimate_channels(
    model: Model, radio: Radio, statistics: _Statistics, bs: Int[Array, ""], stream: Stream, draws: int
) -> ChannelVectors:
    """Draw one station's channels, estimate them from pilots and build its beams.

    The received pilot is y = Σh + CN(0, νI), summed over the users that share it. The MMSE estimate is the conditional
    mean of a Gaussian, ĥ = h̄ + s/(Σs + ν)·(y − Σh̄). `ls` builds its beams from y itself, and `perfect` has ĥ = h.
    Perfect CSI gets an error on its ball's surface, if it has a ball.
    """

    def per_antenna(x: Array) -> Array:
        """Variances are worked out in float64, where the square of a faint gain does not underflow."""
        return x.astype(model.precision)[..., None]

    group = layout_in(model).group
    scattered = per_antenna(jnp.sqrt(statistics.scattered)) * _white_noise(
        stream, Purpose.DIRECTIONS, model, model.cells, draws
    )
    mean = statistics.mean.astype(scattered.dtype)
    estimate = precoder_estimate = mean + scattered
    error = jnp.zeros_like(estimate)
    if model.estimator in ESTIMATED:
        noise = _white_noise(stream, Purpose.PILOT_NOISE, model, model.pilot_reuse, draws)
        by_group = [scattered[:, np.flatnonzero(group == g)].sum(1) for g in range(model.pilot_reuse)]
        centred_pilot = (jnp.stack(by_group, 1) + per_antenna(jnp.sqrt(radio.pilot_noise)) * noise)[:, group]
        learned = per_antenna(statistics.scattered / (statistics.scattered + statistics.disturbance)) * centred_pilot
        estimate, error = mean + learned, scattered - learned
        precoder_estimate = estimate if model.estimator == "mmse" else centred_pilot + mean + _copilot_sum(model, mean)
    covariance = None
    if model.precoder in MULTICELL:
        covariance = _outer_product_sum(in_float64(precoder_estimate)) + _error_moment_sum(model, statistics)
    beams = beams_for(model, LocalCSI(precoder_estimate[:, bs].mT, radio.regularization, covariance))
    radius = unit_radius_of(
        model, statistics.beta, lambda: squared(estimate[0]).sum(-1), lambda: statistics.error_variance
    )
    if model.estimator not in ESTIMATED and not model.realizations:
        error = _white_noise(stream, Purpose.ERRORS, model, model.cells, 1)
        error *= (radius / jnp.sqrt(squared(error).sum(-1)))[..., None]
    return ChannelVectors(estimate, error, precoder_estimate, beams, jnp.broadcast_to(radius, error.shape[:-1]))


def _project(beams: _Beams, vectors: Vectors) -> Complex[Array, "draw cell user beam"]:
    """Return wᴴh for every beam w and every vector h."""
    return jnp.einsum("dmj,dckm->dckj", beams.conj(), vectors)


def draw_csi(model: Model, radio: Radio, drop: Drop, stream: Stream) -> Observation:
    """Draw one fading realization, station by station, and project its estimates and errors on the beams."""

    def station(bs: Array, beta: Array, direction: Array, sight: LineOfSight) -> Observation:
        statistics = _statistics(model, radio, beta, direction, sight)
        estimate, error, _, beams, radius = _estimate_channels(model, radio, statistics, bs, stream.at(bs), 1)
        projections = _project(beams, estimate)[0], _project(beams, error)[0]
        variances = statistics.scattered, statistics.scattered + statistics.disturbance, statistics.error_variance
        covariance = white_error_covariance(model, *(variance[None] for variance in variances))
        share = antenna_share_of(model, lambda: beams[0])
        return Observation(*projections, radius[0], in_own_span(beams[0]), share, row_of(covariance, 0))

    return over_stations(station, model, drop.beta, drop.direction, drop.line_of_sight)


def draw_moments(model: Model, radio: Radio, drop: Drop, stream: Stream) -> Moments:
    """Return the sample means of wᴴh and |wᴴh|² over `model.realizations` fading draws of one drop."""

    def station(bs: Array, beta: Array, direction: Array, sight: LineOfSight) -> Moments:
        statistics = _statistics(model, radio, beta, direction, sight)

        def draw_batch(stream: Stream, draws: int) -> tuple[Array, Array | None]:
            estimate, error, _, beams, _ = _estimate_channels(model, radio, statistics, bs, stream, draws)
            return _project(beams, estimate + error), antenna_share_of(model, lambda: beams)

        return averaged(draw_batch, model, stream, bs)

    return over_stations(station, model, drop.beta, drop.direction, drop.line_of_sight)


def draw_vectors(model: Model, radio: Radio, drop: Drop, stream: Stream, antennas: int, batch: Any) -> ChannelVectors:
    """Return a batch of the draws of `draw_csi` or `draw_moments`."""

    def station(bs: Array, beta: Array, direction: Array, sight: LineOfSight) -> ChannelVectors:
        statistics, own_stream = _statistics(model, radio, beta, direction, sight), stream.at(batch * model.cells + bs)
        return _estimate_channels(model, radio, statistics, bs, own_stream, batches_of(model)[1])

    vectors = over_stations(station, model, drop.beta, drop.direction, drop.line_of_sight)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), vectors)
