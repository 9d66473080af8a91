"""Correlated fading by the local scattering model.

A Hermitian Toeplitz matrix R turns real in the basis Q = (1 + iJ)/√2, J being the exchange matrix:
QᴴRQ = Re R − (Im R) J. Gains do not depend on the basis, so everything here is done in that one, at a
quarter of the cost of complex matrices.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Complex, Float, Int

from mimo_jax.backend.ops import fusion_barrier, qr
from mimo_jax.channel.cellular.config import Model, Radio
from mimo_jax.channel.cellular.drop import Drop, layout_in
from mimo_jax.channel.cellular.error_covariance import correlated_error_covariance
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
from mimo_jax.phy.beamforming import MULTICELL, LocalCSI, adjoint, in_own_span
from mimo_jax.scenario.checks import ESTIMATED

Matrices = Float[Array, "cell user antenna antenna"]
_Square = Float[Array, "*links antenna antenna"]
Vectors = Float[Array, "cell user part antenna"]
"""`part` runs over the real parts of all draws, then their imaginary parts."""
Rows = Float[Array, "draw link 2 antenna"]
"""The same vectors, with those of each draw together."""


class _Statistics(NamedTuple):
    """The channel statistics at one station, which hold for every fading draw of a drop."""

    correlation: Matrices
    """R, of each user's channel."""
    factor: Matrices
    """The Cholesky factor of R."""
    pilot_factor: Float[Array, "group user antenna antenna"]
    """The Cholesky factor of ΣR + ν1, the covariance of the received pilot."""


def correlation(
    beta: Float[Array, "*links"], direction: Float[Array, "*links 2"], spread: Float[Array, ""] | float, antennas: int
) -> Float[Array, "*links antenna antenna"]:
    """Return each link's spatial correlation matrix in the real basis: QᴴRQ.

    For a half-wavelength line array, a user at the bearing θ, Gaussian angles of arrival with a small standard
    deviation s, and n = column − row,

        R[row, column] = β · exp(iπn·sin θ) · exp(−(sπn·cos θ)²/2)

    Source: Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks" (2017). R is singular to rounding, so 4M²·eps·β is
    added to its diagonal. That is above the rounding error of its eigenvalues, and lets the Cholesky factorisation
    succeed.

    Args:
        beta: The large-scale gains β.
        direction: (cos θ, sin θ) of each link.
        spread: s, in radians.
        antennas: M.
    """
    element = np.arange(antennas) - (antennas - 1) / 2
    phase = np.pi * element * direction[..., 1:]
    steering = jnp.stack([jnp.cos(phase), jnp.sin(phase)], -1)
    decay = -((spread * np.pi * direction[..., 0, None, None]) ** 2) / 2
    # The sines of sums and differences are expanded, so that only 2M of them are taken for M² entries.
    toeplitz = jnp.exp(decay * (element[:, None] - element) ** 2) * (steering @ steering.mT)
    hankel = jnp.exp(decay * (element[:, None] + element) ** 2) * (steering @ steering[..., ::-1].mT)
    ridge = 4 * antennas**2 * np.finfo(float).eps * np.eye(antennas)
    return beta[..., None, None] * (toeplitz + hankel + ridge)


def correlation_by_lag(
    beta: Float[Array, " link"], direction: Float[Array, "link 2"], spread: Float[Array, ""] | float, antennas: int
) -> Float[Array, "link antenna antenna"]:
    """Return `correlation` from a table of its 2M − 1 lags, which is faster, and without the ridge.

    It rounds differently. The Cholesky factor of a singular R would magnify that, and so move a seed's channels.
    """
    lag = np.pi * np.arange(1 - antennas, antennas)
    size, phase = beta[:, None] * jnp.exp(-((spread * lag * direction[:, :1]) ** 2) / 2), lag * direction[:, 1:]
    first = np.arange(antennas)

    def windows(table: Array, starts: np.ndarray) -> Array:
        return jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(table, start, antennas, 1), out_axes=1)(starts)

    real, imaginary = fusion_barrier(spread >= 0, lambda: (size * jnp.cos(phase), size * jnp.sin(phase)))
    return windows(real, first[::-1]) + windows(imaginary, first)


def error_covariance(correlation: _Square, pilot_factor: _Square) -> _Square:
    """Return C = R − R(ΣR + νI)⁻¹R, the covariance of the MMSE estimate's error.

    Args:
        correlation: R, [..., antenna, antenna].
        pilot_factor: The lower Cholesky factor of ΣR + νI for each link's pilot, of the same shape.
    """
    whitened = solve_triangular(pilot_factor, correlation, lower=True)
    return correlation - adjoint(whitened) @ whitened


def _cholesky(matrices: _Square) -> _Square:
    # They are symmetric, and the transpose is already in LAPACK's order.
    return jax.lax.linalg.cholesky(matrices.mT, symmetrize_input=False)


def _sum_over_pilot_groups(model: Model, per_cell: Float[Array, "cell user *rest"]) -> Float[Array, "group user *rest"]:
    """[cell, ...] → [group, ...]: the sum over the cells that share pilots."""
    group = layout_in(model).group
    return jnp.stack([sum(per_cell[cell] for cell in np.flatnonzero(group == g)) for g in range(model.pilot_reuse)])


def _statistics(
    model: Model, radio: Radio, beta: Float[Array, "cell user"], direction: Float[Array, "cell user 2"]
) -> _Statistics:
    matrices = correlation(beta, direction, radio.angular_spread, model.antennas)
    pilot_covariance = _sum_over_pilot_groups(model, matrices) + radio.pilot_noise * np.eye(model.antennas)
    return _Statistics(matrices, _cholesky(matrices), _cholesky(pilot_covariance))


def _white_noise(stream: Stream, purpose: Purpose, model: Model, blocks: int, draws: int) -> Vectors:
    """Draw CN(0, I) vectors for each user of `blocks` cells or pilot groups, `draws` times."""
    return jnp.concatenate(stream.normal_parts(purpose, (blocks, model.users, draws, model.antennas)), 2)


def _columns(vectors: Float[Array, "*users part antenna"]) -> Complex[Array, "draw antenna column"]:
    """Turn real and imaginary parts into one complex matrix a draw, with a column for each user."""
    flat = vectors.reshape(-1, 2, vectors.shape[-2] // 2, vectors.shape[-1])
    return jnp.moveaxis(jax.lax.complex(flat[:, 0], flat[:, 1]), 0, -1)


def _by_draw(vectors: Vectors) -> Rows:
    return vectors.reshape(-1, 2, vectors.shape[2] // 2, vectors.shape[3]).transpose(2, 0, 1, 3)


def outer_product_sum(rows: Rows) -> Complex[Array, "draw antenna antenna"]:
    """Return Σ vvᴴ over all users, by one real product.

    With v = a + ib, its real part is the symmetric part of Σ a(a − b)ᵀ + b(a + b)ᵀ, and its imaginary part the rest.
    """
    mixed = rows[:, :, :1] + rows[:, :, 1:] * np.array([[-1], [1]], rows.dtype)
    product = jnp.einsum("dlpm,dlpn->dmn", rows, mixed)
    return jax.lax.complex(product + product.mT, product - product.mT) / 2


def projected_parts(beams: Complex[Array, "draw antenna beam"], rows: Rows) -> Float[Array, "draw link _beam_part"]:
    """Return wᴴh by one real product: its real part for each beam, then its imaginary part for each."""
    return rows.reshape(*rows.shape[:2], -1) @ jnp.block([[beams.real, -beams.imag], [beams.imag, beams.real]])


def _error_covariance_sum(model: Model, statistics: _Statistics) -> Float[Array, "antenna antenna"] | None:
    """Return ΣC over all users, which M-MMSE needs, or None where the precoder or the estimator has no use for it.

    The least-squares estimate is the received pilot, so its error has the covariance ΣR + νI − R.
    """
    if model.precoder not in MULTICELL or model.estimator not in ESTIMATED:
        return None
    if model.estimator == "ls":
        pilot_covariance = (statistics.pilot_factor @ adjoint(statistics.pilot_factor))[layout_in(model).group]
        return (pilot_covariance - statistics.correlation).sum((0, 1))

    def add(total: Array, cell: tuple[Array, Array]) -> tuple[Array, None]:
        return total + error_covariance(cell[0], statistics.pilot_factor[cell[1]]).sum(0), None

    cells = (statistics.correlation, jnp.asarray(layout_in(model).group))
    return jax.lax.scan(add, jnp.zeros_like(statistics.correlation[0, 0]), cells)[0]


def _estimate_channels(
    model: Model,
    radio: Radio,
    statistics: _Statistics,
    error_covariance_sum: Float[Array, "antenna antenna"] | None,
    bs: Int[Array, ""],
    stream: Stream,
    draws: int,
) -> tuple[Vectors, Vectors, Vectors, Complex[Array, "draw antenna beam"]]:
    """Draw one station's channels h ~ CN(0, R), estimate them from pilots and build its beams.

    The received pilot is y = Σh + CN(0, νI), summed over the users that share it, and the MMSE estimate is ĥ = R(ΣR +
    νI)⁻¹y (Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks" (2017)). `ls` builds its beams from y itself, and
    `perfect` has ĥ = h.

    Args:
        model: The static choices.
        radio: The pilot noise ν and the precoder's regularisation.
        statistics: The station's correlation matrices and their factors.
        error_covariance_sum: From `_error_covariance_sum`.
        bs: The station's index, which is also that of its cell.
        stream: The random numbers.
        draws: How many fading draws to make.

    Returns:
        The channels, their estimates, the vectors that the precoder takes for estimates, and the beams.
    """
    group, statistics = layout_in(model).group, jax.tree.map(lambda x: x.astype(model.precision), statistics)
    channel = _white_noise(stream, Purpose.DIRECTIONS, model, model.cells, draws) @ adjoint(statistics.factor)
    estimate = precoder_estimate = channel
    own = channel[bs]
    if model.estimator in ESTIMATED:
        noise = jnp.sqrt(radio.pilot_noise).astype(model.precision) * _white_noise(
            stream, Purpose.PILOT_NOISE, model, model.pilot_reuse, draws
        )
        received_pilot = _sum_over_pilot_groups(model, channel) + noise
        filtered_pilot = adjoint(cho_solve((statistics.pilot_factor, True), adjoint(received_pilot)))
        estimate = filtered_pilot[group] @ statistics.correlation
        own_group = jnp.asarray(group)[bs]
        if model.estimator == "ls":
            precoder_estimate, own = received_pilot[group], received_pilot[own_group]
        else:
            precoder_estimate, own = estimate, filtered_pilot[own_group] @ statistics.correlation[bs]
    return channel, estimate, precoder_estimate, _beams(model, radio, own, precoder_estimate, error_covariance_sum)


def _beams(
    model: Model, radio: Radio, own: Array, every: Vectors, error_covariance_sum: Array | None
) -> Complex[Array, "draw antenna beam"]:
    """Return a station's beams, from what its precoder takes for the estimates of its `own` users and of all."""
    covariance = None
    if model.precoder in MULTICELL:
        covariance = outer_product_sum(_by_draw(in_float64(every))) + (
            0 if error_covariance_sum is None else error_covariance_sum
        )
    return beams_for(model, LocalCSI(_columns(own), radio.regularization, covariance))


def _project(beams: Complex[Array, "draw antenna beam"], vectors: Vectors) -> Complex[Array, "draw cell user beam"]:
    parts = projected_parts(beams, _by_draw(vectors)).reshape(len(beams), *vectors.shape[:2], -1)
    return jax.lax.complex(*jnp.split(parts, 2, -1))


def at_antennas(columns: Complex[Array, "*draws antenna column"]) -> Complex[Array, "*draws antenna column"]:
    """Return Qx, which takes vectors from the real basis back to the array's antennas."""
    return (columns + 1j * columns[..., ::-1, :]) * 0.5**0.5


def _radius_and_error(
    model: Model,
    statistics: _Statistics,
    beta: Float[Array, "cell user"],
    channel: Vectors,
    estimate: Vectors,
    beams: Complex[Array, "draw antenna beam"],
    stream: Stream,
) -> tuple[Float[Array, "cell user"], Vectors]:
    """Return the unit radii and the errors. Perfect CSI gets an error on its ball's surface, if it has a ball."""

    def error_variance() -> Float[Array, "cell user"]:
        """The largest eigenvalue of the error's covariance in the span of the beams."""
        basis = qr(in_float64(beams[0]))[0] if model.antennas > model.users else jnp.eye(model.antennas)
        covariance = error_covariance(statistics.correlation, statistics.pilot_factor[layout_in(model).group])
        return jnp.maximum(jnp.linalg.eigvalsh(adjoint(basis) @ covariance @ basis)[..., -1], 0)

    radius = unit_radius_of(model, beta, lambda: (estimate**2).sum((-2, -1)), error_variance)
    if model.estimator in ESTIMATED or model.realizations:
        return radius, channel - estimate
    error = _white_noise(stream, Purpose.ERRORS, model, model.cells, 1)
    return radius, error * (radius / jnp.sqrt((error**2).sum((-2, -1))))[..., None, None]


def draw_csi(model: Model, radio: Radio, drop: Drop, stream: Stream) -> Observation:
    """Draw one fading realization, station by station, and project its estimates and errors on the beams.

    With perfect CSI there is no estimation error, so one is drawn uniformly on the surface of its ball.
    """

    def station(bs: Array, beta: Array, direction: Array) -> Observation:
        statistics = _statistics(model, radio, beta, direction)
        channel, estimate, _, beams = _estimate_channels(
            model, radio, statistics, _error_covariance_sum(model, statistics), bs, stream.at(bs), 1
        )
        radius, error = _radius_and_error(model, statistics, beta, channel, estimate, beams, stream.at(bs))
        along_beams = correlated_error_covariance(model, statistics.correlation, statistics.pilot_factor, beams[0])
        share = antenna_share_of(model, lambda: at_antennas(beams[0]))
        projections = _project(beams, estimate)[0], _project(beams, error)[0]
        return Observation(*projections, radius, in_own_span(beams[0]), share, along_beams)

    return over_stations(station, model, drop.beta, drop.direction)


def draw_moments(model: Model, radio: Radio, drop: Drop, stream: Stream) -> Moments:
    """Return the sample means of wᴴh and |wᴴh|² over `model.realizations` fading draws of one drop."""

    def station(bs: Array, beta: Array, direction: Array) -> Moments:
        statistics = _statistics(model, radio, beta, direction)
        error_covariance_sum = _error_covariance_sum(model, statistics)

        def draw_batch(stream: Stream, draws: int) -> tuple[Array, Array | None]:
            channel, *_, beams = _estimate_channels(model, radio, statistics, error_covariance_sum, bs, stream, draws)
            return _project(beams, channel), antenna_share_of(model, lambda: at_antennas(beams))

        return averaged(draw_batch, model, stream, bs)

    return over_stations(station, model, drop.beta, drop.direction)


def draw_vectors(model: Model, radio: Radio, drop: Drop, stream: Stream, antennas: int, batch: Any) -> ChannelVectors:
    """Return a batch of the draws of `draw_csi` or `draw_moments`, over the array's own antennas."""
    draws = batches_of(model)[1]

    def station(bs: Array, beta: Array, direction: Array) -> ChannelVectors:
        statistics, own_stream = _statistics(model, radio, beta, direction), stream.at(batch * model.cells + bs)
        channel, estimate, precoder_estimate, beams = _estimate_channels(
            model, radio, statistics, _error_covariance_sum(model, statistics), bs, own_stream, draws
        )
        radius, error = _radius_and_error(model, statistics, beta, channel, estimate, beams, own_stream)
        estimate, error, precoder_estimate = (
            at_antennas(_columns(x)).mT.reshape(draws, *beta.shape, -1) for x in (estimate, error, precoder_estimate)
        )
        radius = jnp.broadcast_to(radius, (draws, *beta.shape))
        return ChannelVectors(estimate, error, precoder_estimate, at_antennas(beams), radius)

    return jax.tree.map(lambda x: x.swapaxes(0, 1), over_stations(station, model, drop.beta, drop.direction))
