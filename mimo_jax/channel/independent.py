"""Independent fading, at a cost that does not depend on the antenna count M.

Beams lie in the span of a few of a station's estimates, so only the part of each vector in that span
matters. In a Gram-Schmidt basis the spanning vectors form a triangle (Bartlett's decomposition): the i-th has a
squared length Gamma(M − i) along the i-th axis and CN(0, 1) coordinates before it. Every other vector
has CN(0, 1) coordinates. Axes from the M-th on do not exist, and hold zeros.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from mimo_jax.backend.ops import qr
from mimo_jax.channel.config import Model, Radio
from mimo_jax.channel.drop import Drop, PerLink, layout_in
from mimo_jax.channel.error_covariance import white_error_covariance
from mimo_jax.channel.observation import (
    ChannelVectors,
    Moments,
    Observation,
    antenna_share_of,
    batches_of,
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
_Directions = Complex[Array, "bs direction axis"]


class Fading(NamedTuple):
    """The random numbers of one fading draw. They serve every M and every uncertainty."""

    directions: _Directions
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


class _Variances(NamedTuple):
    """For each link and antenna. They are in float64, where the square of a faint gain does not underflow."""

    pilot: PerLink
    """Of the received pilot."""
    error: PerLink
    """Of the MMSE estimate's error."""
    estimate: PerLink
    precoder_estimate: PerLink
    """Of the vectors that the precoder takes for estimates."""
    precoder_error: PerLink | int


def _variances(model: Model, radio: Radio, beta: PerLink) -> _Variances:
    group, cell_index = layout_in(model).group, np.arange(model.cells)
    copilot_cells = (group[:, None] == group) & (cell_index[:, None] != cell_index)
    contamination = jnp.einsum("cd,bdk->bck", copilot_cells.astype(beta.dtype), beta)
    pilot = beta + contamination + radio.pilot_noise
    error = beta * (contamination + radio.pilot_noise) / pilot
    by_estimator: dict[str, tuple] = {
        "paper": (beta * (beta + contamination + 1),) * 2 + (0,),
        "perfect": (beta, beta, 0),
        "mmse": (beta**2 / pilot,) * 2 + (error,),
        "ls": (beta**2 / pilot, pilot, contamination + radio.pilot_noise),
    }
    return _Variances(pilot, error, *by_estimator[model.estimator])


def _std(model: Model, variance: Array) -> Array:
    return jnp.sqrt(variance).astype(model.precision)


def _triangle(model: Model, radio: Radio, fading: Fading) -> _Directions:
    """Return the coordinates of the independent estimates, at unit variance."""
    directions, span = fading.directions.shape[1:]
    axis, direction = np.arange(span), np.arange(directions)[:, None]
    lengths = jnp.sqrt(fading.lengths.gamma(radio.antennas - axis.repeat(model.cells))).reshape(span, -1).T
    before = jnp.where((axis < radio.antennas) & (axis < direction), fading.directions, 0)
    return jnp.where(axis == direction, lengths[:, None], before)


def _beams(model: Model, radio: Radio, variances: _Variances, triangle: _Directions) -> Complex[Array, "bs axis beam"]:
    deviation, cell_index = _std(model, variances.precoder_estimate), np.arange(model.cells)
    covariance = None
    if model.precoder in MULTICELL:
        estimates = in_float64(deviation[..., None] * _by_link(model, triangle))
        errors = (variances.precoder_error * jnp.ones_like(variances.error)).sum((1, 2))[:, None, None]
        covariance = jnp.einsum("bckm,bckn->bmn", estimates, estimates.conj()) + errors * np.eye(triangle.shape[-1])
    own = deviation[cell_index, cell_index, None] * triangle[:, : model.users].swapaxes(1, 2)
    return beams_for(model, LocalCSI(own, radio.regularization, covariance))


def _estimate_tails(radio: Radio, fading: Fading) -> Float[Array, "bs direction"]:
    """Return each direction's squared length outside the span. Those that make the span have none."""
    assert fading.estimate_tails is not None
    directions, span = fading.directions.shape[1:]
    tails = fading.estimate_tails.gamma(radio.antennas - span).reshape(-1, directions)
    return jnp.where(np.arange(directions) >= span, tails, 0)


def _error_tails(radio: Radio, fading: Fading) -> PerLink:
    """Return each error's squared length outside the span, at unit variance."""
    assert fading.error_tails is not None
    return fading.error_tails.gamma(radio.antennas - fading.errors.shape[-1]).reshape(fading.errors.shape[:-1])


def _unit_radius(
    model: Model, radio: Radio, beta: PerLink, variances: _Variances, triangle: _Directions, fading: Fading
) -> PerLink:
    def estimate_squared_norm() -> PerLink:
        return variances.estimate * _by_link(model, squared(triangle).sum(-1) + _estimate_tails(radio, fading))

    return unit_radius_of(model, beta, estimate_squared_norm, lambda: variances.error)


def _mmse_error(
    model: Model,
    radio: Radio,
    beta: PerLink,
    variances: _Variances,
    white: Vectors,
    pilot_noise: Complex[Array, "bs group user axis"],
) -> Vectors:
    """The error is independent of the pilots, so that of a second, independent draw has its law."""
    channels, group = _std(model, beta)[..., None] * white, layout_in(model).group
    in_group = (np.arange(model.pilot_reuse)[:, None] == group)[..., None, None]
    received_pilot = jnp.where(in_group, channels[:, None], 0).sum(2) + _std(model, radio.pilot_noise) * pilot_noise
    return channels - (beta / variances.pilot).astype(model.precision)[..., None] * received_pilot[:, group]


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
    beta, exists = drop.beta, np.arange(fading.directions.shape[-1]) < radio.antennas
    variances, triangle = _variances(model, radio, beta), _triangle(model, radio, fading)
    beams = _beams(model, radio, variances, triangle)
    radius = _unit_radius(model, radio, beta, variances, triangle, fading)
    white = jnp.where(exists, fading.errors, 0)
    if fading.pilot_noise is None:
        squared_norm = jnp.where(exists, squared(fading.errors), 0).sum(-1) + _error_tails(radio, fading)
        error = _project(beams, white) * (radius / jnp.sqrt(squared_norm))[..., None]
    else:
        pilot_noise = jnp.where(exists, fading.pilot_noise, 0)
        error = _project(beams, _mmse_error(model, radio, beta, variances, white, pilot_noise))
    estimated = _std(model, variances.estimate)[..., None] * _by_link(model, _project(beams, triangle[:, None])[:, 0])
    error_covariance = white_error_covariance(model, beta, variances.pilot, variances.error)

    def at_antennas() -> Complex[Array, "bs element beam"]:
        assert fading.basis is not None
        return fading.basis @ beams[:, : fading.basis.shape[-1]]

    share = antenna_share_of(model, at_antennas)
    return Observation(estimated, error, radius, in_own_span(beams), share, error_covariance)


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


def _completed(
    stream: Stream,
    purpose: Purpose,
    basis: Complex[Array, "bs element _existing"],
    coordinates: Complex[Array, "*vectors axis"],
    tails: Float[Array, "*vectors"] | None = None,
) -> Complex[Array, "*vectors element"]:
    """Return whole vectors: their coordinates in the span, plus white noise outside it, of squared length `tails`."""
    antennas, existing = basis.shape[1:]
    inside = jnp.einsum("bma,b...a->b...m", basis, coordinates[..., :existing])
    if antennas == existing:
        return inside
    white = jnp.moveaxis(stream.normal(purpose, (antennas, *coordinates.shape[:-1])), 0, -1)
    outside = white - jnp.einsum("bma,b...a->b...m", basis, jnp.einsum("bma,b...m->b...a", basis.conj(), white))
    return inside + (outside if tails is None else outside * jnp.sqrt(tails / squared(outside).sum(-1))[..., None])


def draw_vectors(model: Model, radio: Radio, drop: Drop, stream: Stream, antennas: int, batch: Any) -> ChannelVectors:
    """Return a batch of the draws of `draw_csi` or `draw_moments`, completed to M antennas."""
    beta, variances, draws = drop.beta, _variances(model, radio, drop.beta), batches_of(model)[1]

    def one_draw(index: Array) -> tuple[Array, ...]:
        fading = draw_fading(stream.at(index), model._replace(limited_antennas=antennas))
        assert fading.basis is not None
        basis, triangle = fading.basis, _triangle(model, radio, fading)

        def whole(purpose: Purpose, coordinates: Array, tails: Array | None = None) -> Array:
            return _completed(stream.at(index), purpose, basis, coordinates, tails)

        # Only the `relative` scale draws the estimates' tails, so they are drawn here for the others.
        seeds = stream.at(index).gamma_seeds(Purpose.ESTIMATE_TAILS, triangle.shape[:2])
        tails = _estimate_tails(radio, fading._replace(estimate_tails=seeds))
        unit = _by_link(model, whole(Purpose.DIRECTIONS_OUTSIDE, triangle, tails))
        radius = _unit_radius(model, radio, beta, variances, triangle, fading)
        if fading.pilot_noise is None:
            error = whole(Purpose.ERRORS_OUTSIDE, fading.errors, _error_tails(radio, fading))
            error *= (radius / jnp.sqrt(squared(error).sum(-1)))[..., None]
        else:
            white = whole(Purpose.ERRORS_OUTSIDE, fading.errors), whole(Purpose.PILOT_NOISE_OUTSIDE, fading.pilot_noise)
            error = _mmse_error(model, radio, beta, variances, *white)
        estimate, precoder_estimate = (
            _std(model, variance)[..., None] * unit for variance in (variances.estimate, variances.precoder_estimate)
        )
        beams = basis @ _beams(model, radio, variances, triangle)[:, : basis.shape[-1]]
        return estimate, error, precoder_estimate, beams, radius

    return ChannelVectors(*jax.lax.map(one_draw, batch * draws + jnp.arange(draws)))
