"""Independent fading, at a cost that does not depend on the antenna count M.

Beams lie in the span of a few of a station's estimates, so only the part of each vector in that span
matters. In a Gram-Schmidt basis the spanning vectors form a triangle (Bartlett's): the i-th has a
squared length Gamma(M − i) along the i-th axis and CN(0, 1) coordinates before it. Every other vector
has CN(0, 1) coordinates. Axes from the M-th on do not exist, and hold zeros.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from mimo_jax.channel.config import Model, Radio
from mimo_jax.channel.drop import Drop, PerLink, layout_in
from mimo_jax.channel.observation import Moments, Observation, beams_for, in_float64, true_projection, unit_radius_of
from mimo_jax.channel.random import GammaSeeds, Purpose, Stream
from mimo_jax.phy.beamforming import MULTICELL, LocalCSI, in_own_span
from mimo_jax.phy.uncertainty import squared
from mimo_jax.scenario.checks import ESTIMATED

Vectors = Complex[Array, "bs cell user axis"]


class Fading(NamedTuple):
    """The random numbers of one fading draw. They serve every M and every uncertainty."""

    directions: Complex[Array, "bs direction axis"]
    """One for each independent estimate, the station's own users first."""
    lengths: GammaSeeds
    errors: Vectors
    pilot_noise: Complex[Array, "bs group user axis"] | None
    error_tails: GammaSeeds | None
    """With `estimate_tails`, for the squared lengths outside the span."""
    estimate_tails: GammaSeeds | None


def _direction_blocks(model: Model) -> np.ndarray:
    """[bs, cell]: the block of directions in which a station's estimates of a cell's users lie."""
    group = layout_in(model).group if model.estimator in ESTIMATED else np.arange(model.cells)
    return (group - group[:, None]) % (group.max() + 1)


def draw_fading(stream: Stream, model: Model) -> Fading:
    cells, users, estimated = model.cells, model.users, model.estimator in ESTIMATED
    directions = (_direction_blocks(model).max() + 1) * users
    span = directions if model.precoder in MULTICELL else users

    def vectors(purpose: Purpose, *shape: int) -> Complex[Array, "bs ... axis"]:
        # Drawn with the axes first, so that precoders with different spans see the same channels.
        return jnp.moveaxis(stream.normal(purpose, (span, cells, *shape)), 0, -1)

    relative = model.uncertainty_scale == "relative"
    return Fading(
        directions=vectors(Purpose.DIRECTIONS, directions),
        lengths=stream.gamma_seeds(Purpose.LENGTHS, (span, cells)),
        errors=vectors(Purpose.ERRORS, cells, users),
        pilot_noise=vectors(Purpose.PILOT_NOISE, model.pilot_reuse, users) if estimated else None,
        error_tails=None if estimated else stream.gamma_seeds(Purpose.ERROR_TAILS, (cells, cells, users)),
        estimate_tails=stream.gamma_seeds(Purpose.ESTIMATE_TAILS, (cells, directions)) if relative else None,
    )


def _by_link(model: Model, per_direction: Inexact[Array, "bs direction *rest"]) -> Inexact[Array, "bs cell user *rest"]:
    """[bs, direction, ...] → [bs, cell, user, ...]."""
    blocks = per_direction.reshape(model.cells, -1, model.users, *per_direction.shape[2:])
    return blocks[np.arange(model.cells)[:, None], _direction_blocks(model)]


def _project(beams: Complex[Array, "bs axis beam"], vectors: Vectors) -> Complex[Array, "bs cell user beam"]:
    return jnp.einsum("baj,bcka->bckj", beams.conj(), vectors)


def observe(model: Model, radio: Radio, drop: Drop, fading: Fading) -> Observation:
    directions, span = fading.directions.shape[1:]
    axis, direction, home = np.arange(span), np.arange(directions)[:, None], np.arange(model.cells)
    exists = axis < radio.antennas
    lengths = jnp.sqrt(fading.lengths.gamma(radio.antennas - axis.repeat(model.cells))).reshape(span, -1).T
    triangle = jnp.where(
        axis == direction, lengths[:, None], jnp.where(exists & (axis < direction), fading.directions, 0)
    )
    unit = _by_link(model, triangle)

    beta, group = drop.beta, layout_in(model).group
    rivals = (group[:, None] == group) & (home[:, None] != home)
    contamination = jnp.einsum("cd,bdk->bck", rivals.astype(beta.dtype), beta)
    pilot_variance = beta + contamination + radio.pilot_noise
    error_variance = beta * (contamination + radio.pilot_noise) / pilot_variance
    # The variances of the estimate, of what the beams are made from, and of the error that they allow for.
    variance, beam_variance, allowance = {
        "paper": (beta * (beta + contamination + 1),) * 2 + (0,),
        "perfect": (beta, beta, 0),
        "mmse": (beta**2 / pilot_variance,) * 2 + (error_variance,),
        "ls": (beta**2 / pilot_variance, pilot_variance, contamination + radio.pilot_noise),
    }[model.estimator]

    def deviation(variance: Array) -> Array:
        """Variances are worked out in float64, where the square of a faint gain does not underflow."""
        return jnp.sqrt(variance).astype(model.precision)

    known = in_float64(deviation(beam_variance)[..., None] * unit)
    covariance = None
    if model.precoder in MULTICELL:
        floor = (allowance * jnp.ones_like(beta)).sum((1, 2))[:, None, None] * np.eye(span)
        covariance = jnp.einsum("bckm,bckn->bmn", known, known.conj()) + floor
    own = deviation(beam_variance)[home, home, None] * triangle[:, : model.users].swapaxes(1, 2)
    beams = beams_for(model, LocalCSI(own, radio.regularization, covariance))

    def norm2() -> PerLink:
        assert fading.estimate_tails is not None
        tails = jnp.where(
            direction[:, 0] >= span, fading.estimate_tails.gamma(radio.antennas - span).reshape(-1, directions), 0
        )
        return variance * _by_link(model, squared(triangle).sum(-1) + tails)

    radius = unit_radius_of(model, beta, norm2, lambda: error_variance)
    noise = jnp.where(exists, fading.errors, 0)
    if fading.pilot_noise is None:
        assert fading.error_tails is not None
        inside = jnp.where(exists, squared(fading.errors), 0).sum(-1)
        whole = inside + fading.error_tails.gamma(radio.antennas - span).reshape(beta.shape)
        error = _project(beams, noise) * (radius / jnp.sqrt(whole))[..., None]
    else:
        # The error is independent of the pilots, so that of a second, independent draw has its law.
        channels = deviation(beta)[..., None] * noise
        members = (np.arange(model.pilot_reuse)[:, None] == group)[..., None, None]
        heard = jnp.where(members, channels[:, None], 0).sum(2) + deviation(radio.pilot_noise) * fading.pilot_noise
        share = (beta / pilot_variance).astype(model.precision)
        error = _project(beams, channels - share[..., None] * jnp.where(exists, heard, 0)[:, group])
    estimated = deviation(variance)[..., None] * _by_link(model, _project(beams, triangle[:, None])[:, 0])
    return Observation(estimated, error, radius, in_own_span(beams))


def average(model: Model, radio: Radio, drop: Drop, stream: Stream) -> Moments:
    def add(index: Array, sums: Moments) -> Moments:
        true = true_projection(model, observe(model, radio, drop, draw_fading(stream.at(index), model)), 0)
        true = in_float64(true)  # the variance is a small difference of these sums
        return Moments(sums.mean + true, sums.mean_square + squared(true))

    zero = jnp.zeros((*drop.beta.shape, model.users))
    sums = jax.lax.fori_loop(0, model.realizations, add, Moments(zero + 0j, zero))
    return Moments(*(total / model.realizations for total in sums))
