"""Independent fading, at a cost that does not depend on the antenna count M.

Beams lie in the span of a few of a station's estimates, so only the part of each vector in that span
matters. In a Gram-Schmidt basis the spanning vectors form a triangle (Bartlett's decomposition): the i-th has a
squared length Gamma(M − i) along the i-th axis and CN(0, 1) coordinates before it. Every other vector
has CN(0, 1) coordinates. Axes from the M-th on do not exist, and hold zeros.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from mimo_jax.backend.ops import qr
from mimo_jax.channel.config import Model, Radio
from mimo_jax.channel.drop import Drop, PerLink, layout_in
from mimo_jax.channel.error_covariance import white_error_covariance
from mimo_jax.channel.observation import (
    Moments,
    Observation,
    antenna_share_of,
    beams_for,
    in_float64,
    true_projection,
    unit_radius_of,
)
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
    basis: Complex[Array, "bs element _existing"] | None
    """The axes that exist, as vectors over the antennas. None unless the antennas have limits."""


def _direction_blocks(model: Model) -> np.ndarray:
    """[bs, cell]: the block of directions in which a station's estimates of a cell's users lie."""
    group = layout_in(model).group if model.estimator in ESTIMATED else np.arange(model.cells)
    return (group - group[:, None]) % (group.max() + 1)


def _uniform_basis(stream: Stream, model: Model, span: int) -> Complex[Array, "bs element _existing"]:
    """Draw orthonormal vectors uniformly, as the Q of a Gaussian matrix whose R has a positive diagonal.

    The channels' law is the same in every basis, so the Gram-Schmidt basis is uniform and independent of their
    coordinates in it.
    """
    shape = (min(span, model.limited_antennas), model.cells, model.limited_antennas)
    basis, triangle = qr(jnp.moveaxis(stream.normal(Purpose.ARRAY_BASIS, shape), 0, -1))
    diagonal = jnp.diagonal(triangle, axis1=1, axis2=2)
    return basis * (diagonal / jnp.abs(diagonal))[:, None]


def draw_fading(stream: Stream, model: Model) -> Fading:
    """Draw the random numbers of one fading realization, for as many axes as the precoder's beams can span."""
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
        basis=_uniform_basis(stream, model, span) if model.limited_antennas else None,
    )


def _by_link(model: Model, per_direction: Inexact[Array, "bs direction *rest"]) -> Inexact[Array, "bs cell user *rest"]:
    """Give each link the values of its estimate's direction. Users that share a pilot share that direction."""
    blocks = per_direction.reshape(model.cells, -1, model.users, *per_direction.shape[2:])
    return blocks[np.arange(model.cells)[:, None], _direction_blocks(model)]


def _project(beams: Complex[Array, "bs axis beam"], vectors: Vectors) -> Complex[Array, "bs cell user beam"]:
    """Return wᴴh for every beam w of a station and every vector h of that station."""
    return jnp.einsum("baj,bcka->bckj", beams.conj(), vectors)


def draw_csi(model: Model, radio: Radio, drop: Drop, fading: Fading) -> Observation:
    """Estimate the channels h ~ CN(0, βI) of one fading draw, build the beams and project on them.

    On a pilot a station receives y = Σh + CN(0, νI), summed over the users that share it. The MMSE estimate is ĥ =
    β/(Σβ + ν)·y, with the variance β²/(Σβ + ν) per antenna, and its error is independent of it (Björnson, Hoydis and
    Sanguinetti, "Massive MIMO Networks" (2017)). `ls` builds its beams from y itself. `perfect` has ĥ = h, and `paper`
    draws independent estimates of variance β(Σβ + 1); for these two, the error is uniform on the surface of its ball.

    Args:
        model: The static choices.
        radio: The antenna count M, the pilot noise ν and the precoder's regularisation.
        drop: The large-scale gains β.
        fading: From `draw_fading`.
    """
    directions, span = fading.directions.shape[1:]
    axis, direction, cell_index = np.arange(span), np.arange(directions)[:, None], np.arange(model.cells)
    exists = axis < radio.antennas
    lengths = jnp.sqrt(fading.lengths.gamma(radio.antennas - axis.repeat(model.cells))).reshape(span, -1).T
    triangle = jnp.where(
        axis == direction, lengths[:, None], jnp.where(exists & (axis < direction), fading.directions, 0)
    )
    unit = _by_link(model, triangle)

    beta, group = drop.beta, layout_in(model).group
    copilot_cells = (group[:, None] == group) & (cell_index[:, None] != cell_index)
    contamination = jnp.einsum("cd,bdk->bck", copilot_cells.astype(beta.dtype), beta)
    pilot_variance = beta + contamination + radio.pilot_noise
    error_variance = beta * (contamination + radio.pilot_noise) / pilot_variance
    # The variances of the estimate, of the vectors that the precoder takes for estimates, and of their errors.
    variance, beam_variance, precoder_error_variance = {
        "paper": (beta * (beta + contamination + 1),) * 2 + (0,),
        "perfect": (beta, beta, 0),
        "mmse": (beta**2 / pilot_variance,) * 2 + (error_variance,),
        "ls": (beta**2 / pilot_variance, pilot_variance, contamination + radio.pilot_noise),
    }[model.estimator]

    def std(variance: Array) -> Array:
        """Variances are worked out in float64, where the square of a faint gain does not underflow."""
        return jnp.sqrt(variance).astype(model.precision)

    precoder_estimates = in_float64(std(beam_variance)[..., None] * unit)
    covariance = None
    if model.precoder in MULTICELL:
        error_covariance_sum = (precoder_error_variance * jnp.ones_like(beta)).sum((1, 2))[:, None, None] * np.eye(span)
        covariance = jnp.einsum("bckm,bckn->bmn", precoder_estimates, precoder_estimates.conj()) + error_covariance_sum
    own = std(beam_variance)[cell_index, cell_index, None] * triangle[:, : model.users].swapaxes(1, 2)
    beams = beams_for(model, LocalCSI(own, radio.regularization, covariance))

    def estimate_squared_norm() -> PerLink:
        assert fading.estimate_tails is not None
        tails = jnp.where(
            direction[:, 0] >= span, fading.estimate_tails.gamma(radio.antennas - span).reshape(-1, directions), 0
        )
        return variance * _by_link(model, squared(triangle).sum(-1) + tails)

    radius = unit_radius_of(model, beta, estimate_squared_norm, lambda: error_variance)
    white = jnp.where(exists, fading.errors, 0)
    if fading.pilot_noise is None:
        assert fading.error_tails is not None
        norm_in_span = jnp.where(exists, squared(fading.errors), 0).sum(-1)
        squared_norm = norm_in_span + fading.error_tails.gamma(radio.antennas - span).reshape(beta.shape)
        error = _project(beams, white) * (radius / jnp.sqrt(squared_norm))[..., None]
    else:
        # The error is independent of the pilots, so that of a second, independent draw has its law.
        channels = std(beta)[..., None] * white
        in_group = (np.arange(model.pilot_reuse)[:, None] == group)[..., None, None]
        received_pilot = jnp.where(in_group, channels[:, None], 0).sum(2) + std(radio.pilot_noise) * fading.pilot_noise
        mmse_weight = (beta / pilot_variance).astype(model.precision)
        error = _project(beams, channels - mmse_weight[..., None] * jnp.where(exists, received_pilot, 0)[:, group])
    estimated = std(variance)[..., None] * _by_link(model, _project(beams, triangle[:, None])[:, 0])
    error_covariance = white_error_covariance(model, beta, pilot_variance, error_variance)

    def at_antennas() -> Complex[Array, "bs element beam"]:
        assert fading.basis is not None
        return fading.basis @ beams[:, : fading.basis.shape[-1]]

    return Observation(
        estimated, error, radius, in_own_span(beams), antenna_share_of(model, at_antennas), error_covariance
    )


def draw_moments(model: Model, radio: Radio, drop: Drop, stream: Stream) -> Moments:
    """Return the sample means of wᴴh and |wᴴh|² over `model.realizations` fading draws of one drop.

    No antenna differs from another, so on average each sends exactly 1/M of every beam.
    """
    antennas, model = model.limited_antennas, model._replace(limited_antennas=0)

    def add(index: Array, sums: Moments) -> Moments:
        true = true_projection(model, draw_csi(model, radio, drop, draw_fading(stream.at(index), model)), 0)
        true = in_float64(true)  # the variance is a small difference of these sums
        return Moments(sums.mean + true, sums.mean_square + squared(true))

    zero = jnp.zeros((*drop.beta.shape, model.users))
    sums = jax.lax.fori_loop(0, model.realizations, add, Moments(zero + 0j, zero))
    share = jnp.full((model.cells, antennas, model.users), 1 / antennas) if antennas else None
    return Moments(sums.mean / model.realizations, sums.mean_square / model.realizations, share)
