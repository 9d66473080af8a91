"""Correlated fading by the local scattering model.

A Hermitian Toeplitz matrix R turns real in the basis Q = (1 + iJ)/√2, J being the exchange matrix:
QᴴRQ = Re R − (Im R) J. Gains do not depend on the basis, so everything here is done in that one, at a
quarter of the cost of complex matrices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Complex, Float, Int

from mimo_jax.backend.ops import qr
from mimo_jax.channel.config import Model, Radio
from mimo_jax.channel.drop import Drop, layout_in
from mimo_jax.channel.observation import Moments, Observation, beams_for, in_float64, unit_radius_of
from mimo_jax.channel.random import Purpose, Stream
from mimo_jax.phy.beamforming import MULTICELL, LocalCSI, adjoint, in_own_span
from mimo_jax.phy.uncertainty import squared
from mimo_jax.scenario.checks import ESTIMATED

Matrices = Float[Array, "cell user antenna antenna"]
_Square = Float[Array, "*links antenna antenna"]
Vectors = Float[Array, "cell user part antenna"]
"""`part` runs over the real parts of all draws, then their imaginary parts."""

MOST_DRAWS_AT_ONCE = 25


class _Statistics(NamedTuple):
    """One station's, for a whole drop."""

    correlation: Matrices
    factor: Matrices
    pilot_factor: Float[Array, "group user antenna antenna"]
    """The Cholesky factor of ΣR + ν1, the covariance of what is heard on a pilot."""


def correlation(
    beta: Float[Array, "*links"], direction: Float[Array, "*links 2"], spread: Float[Array, ""] | float, antennas: int
) -> Float[Array, "*links antenna antenna"]:
    """QᴴRQ for each link, with a ridge the size of its own rounding error: R is singular to rounding."""
    place = np.arange(antennas) - (antennas - 1) / 2
    phase = np.pi * place * direction[..., 1:]
    wave = jnp.stack([jnp.cos(phase), jnp.sin(phase)], -1)
    decay = -((spread * np.pi * direction[..., 0, None, None]) ** 2) / 2
    # The sines of sums and differences are expanded, so that only 2M of them are taken for M² entries.
    toeplitz = jnp.exp(decay * (place[:, None] - place) ** 2) * (wave @ wave.mT)
    hankel = jnp.exp(decay * (place[:, None] + place) ** 2) * (wave @ wave[..., ::-1].mT)
    ridge = 4 * antennas**2 * np.finfo(float).eps * np.eye(antennas)
    return beta[..., None, None] * (toeplitz + hankel + ridge)


def error_covariance(correlation: _Square, pilot_factor: _Square) -> _Square:
    """The MMSE estimate's: R − R (ΣR + ν1)⁻¹ R."""
    whitened = solve_triangular(pilot_factor, correlation, lower=True)
    return correlation - adjoint(whitened) @ whitened


def _cholesky(matrices: _Square) -> _Square:
    # They are symmetric, and the transpose is already in LAPACK's order.
    return jax.lax.linalg.cholesky(matrices.mT, symmetrize_input=False)


def _on_pilots(model: Model, per_cell: Float[Array, "cell user *rest"]) -> Float[Array, "group user *rest"]:
    """[cell, ...] → [group, ...]: the sum over the cells that share pilots."""
    group = layout_in(model).group
    return jnp.stack([sum(per_cell[cell] for cell in np.flatnonzero(group == g)) for g in range(model.pilot_reuse)])


def _statistics(
    model: Model, radio: Radio, beta: Float[Array, "cell user"], direction: Float[Array, "cell user 2"]
) -> _Statistics:
    matrices = correlation(beta, direction, radio.angular_spread, model.antennas)
    heard = _on_pilots(model, matrices) + radio.pilot_noise * np.eye(model.antennas)
    return _Statistics(matrices, _cholesky(matrices), _cholesky(heard))


def _white(stream: Stream, purpose: Purpose, model: Model, blocks: int, draws: int) -> Vectors:
    return jnp.concatenate(stream.normal_parts(purpose, (blocks, model.users, draws, model.antennas)), 2)


def _columns(vectors: Float[Array, "*users part antenna"]) -> Complex[Array, "draw antenna column"]:
    flat = vectors.reshape(-1, 2, vectors.shape[-2] // 2, vectors.shape[-1])
    return jnp.moveaxis(jax.lax.complex(flat[:, 0], flat[:, 1]), 0, -1)


def _scatter(vectors: Vectors) -> Complex[Array, "draw antenna antenna"]:
    """Σ vvᴴ over all users, in real arithmetic."""
    real, imaginary = jnp.split(vectors, 2, axis=2)
    rows = [jnp.moveaxis(x.reshape(-1, *x.shape[2:]), 0, 1) for x in (real, imaginary)]
    both = jnp.concatenate(rows, 1)
    mixed = rows[1].mT @ rows[0]
    return jax.lax.complex(both.mT @ both, mixed - mixed.mT)


def _allowance(model: Model, known: _Statistics) -> Float[Array, "antenna antenna"] | None:
    """The sum of every user's error covariance, which M-MMSE allows for."""
    if model.precoder not in MULTICELL or model.estimator not in ESTIMATED:
        return None
    if model.estimator == "ls":
        heard = (known.pilot_factor @ adjoint(known.pilot_factor))[layout_in(model).group]
        return (heard - known.correlation).sum((0, 1))

    def add(total: Array, cell: tuple[Array, Array]) -> tuple[Array, None]:
        return total + error_covariance(cell[0], known.pilot_factor[cell[1]]).sum(0), None

    cells = (known.correlation, jnp.asarray(layout_in(model).group))
    return jax.lax.scan(add, jnp.zeros_like(known.correlation[0, 0]), cells)[0]


def _sound(
    model: Model,
    radio: Radio,
    known: _Statistics,
    allowance: Float[Array, "antenna antenna"] | None,
    home: Int[Array, ""],
    stream: Stream,
    draws: int,
) -> tuple[Vectors, Vectors, Complex[Array, "draw antenna beam"]]:
    """Draw channels, estimate them and make beams. Returns the channels, their estimates and the beams."""
    group, known = layout_in(model).group, jax.tree.map(lambda x: x.astype(model.precision), known)
    channel = _white(stream, Purpose.DIRECTIONS, model, model.cells, draws) @ adjoint(known.factor)
    estimate = source = channel
    own = channel[home]
    if model.estimator in ESTIMATED:
        noise = jnp.sqrt(radio.pilot_noise).astype(model.precision) * _white(
            stream, Purpose.PILOT_NOISE, model, model.pilot_reuse, draws
        )
        heard = _on_pilots(model, channel) + noise
        weighed = adjoint(cho_solve((known.pilot_factor, True), adjoint(heard)))
        estimate = weighed[group] @ known.correlation
        own_group = jnp.asarray(group)[home]
        if model.estimator == "ls":
            source, own = heard[group], heard[own_group]
        else:
            source, own = estimate, weighed[own_group] @ known.correlation[home]
    covariance = None
    if model.precoder in MULTICELL:
        covariance = _scatter(in_float64(source)) + (0 if allowance is None else allowance)
    return (
        channel,
        estimate,
        beams_for(model, LocalCSI(_columns(own), radio.regularization, covariance)),
    )


def _project(beams: Complex[Array, "draw antenna beam"], vectors: Vectors) -> Complex[Array, "draw cell user beam"]:
    """wᴴh, in real arithmetic."""
    halves = vectors.reshape(*vectors.shape[:2], 2, len(beams), -1)
    from_real, from_imaginary = (
        jnp.concatenate(pair, -1) for pair in ((beams.real, -beams.imag), (beams.imag, beams.real))
    )
    parts = jnp.einsum("ckpdm,pdmj->dckj", halves, jnp.stack([from_real, from_imaginary]))
    return jax.lax.complex(*jnp.split(parts, 2, -1))


def _over_stations(station: Callable[[tuple], Any], model: Model, drop: Drop) -> Any:
    batch_size = model.stations_at_once if model.stations_at_once > 1 else None
    return jax.lax.map(station, (jnp.arange(model.cells), drop.beta, drop.direction), batch_size=batch_size)


def observe(model: Model, radio: Radio, drop: Drop, stream: Stream) -> Observation:
    def station(inputs: tuple[Array, Array, Array]) -> Observation:
        home, beta, direction = inputs
        known = _statistics(model, radio, beta, direction)
        channel, estimate, beams = _sound(model, radio, known, _allowance(model, known), home, stream.at(home), 1)

        def error_variance() -> Float[Array, "cell user"]:
            """The largest eigenvalue of the error's covariance in the span of the beams."""
            basis = qr(in_float64(beams[0]))[0] if model.antennas > model.users else jnp.eye(model.antennas)
            covariance = error_covariance(known.correlation, known.pilot_factor[layout_in(model).group])
            return jnp.maximum(jnp.linalg.eigvalsh(adjoint(basis) @ covariance @ basis)[..., -1], 0)

        radius = unit_radius_of(model, beta, lambda: (estimate**2).sum((-2, -1)), error_variance)
        error = channel - estimate
        if model.estimator not in ESTIMATED:
            error = _white(stream.at(home), Purpose.ERRORS, model, model.cells, 1)
            error *= (radius / jnp.sqrt((error**2).sum((-2, -1))))[..., None, None]
        return Observation(_project(beams, estimate)[0], _project(beams, error)[0], radius, in_own_span(beams[0]))

    return _over_stations(station, model, drop)


def average(model: Model, radio: Radio, drop: Drop, stream: Stream) -> Moments:
    batches = -(-model.realizations // MOST_DRAWS_AT_ONCE)
    draws = -(-model.realizations // batches)

    def station(inputs: tuple[Array, Array, Array]) -> Moments:
        home, beta, direction = inputs
        known = _statistics(model, radio, beta, direction)
        allowance = _allowance(model, known)

        def add(batch: Array, sums: Moments) -> Moments:
            channel, _, beams = _sound(
                model, radio, known, allowance, home, stream.at(batch * model.cells + home), draws
            )
            wanted = batch * draws + np.arange(draws) < model.realizations
            true = in_float64(jnp.where(wanted[:, None, None, None], _project(beams, channel), 0))
            return Moments(sums.mean + true.sum(0), sums.mean_square + squared(true).sum(0))

        zero = jnp.zeros((*beta.shape, model.users))
        sums = jax.lax.fori_loop(0, batches, add, Moments(zero + 0j, zero))
        return Moments(*(total / model.realizations for total in sums))

    return _over_stations(station, model, drop)
