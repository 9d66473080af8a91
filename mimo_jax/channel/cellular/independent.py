"""Independent fading, at a cost that does not depend on the antenna count M.

Beams lie in the span of a few of a station's estimates, so only the part of each vector in that span
matters. In a Gram-Schmidt basis the spanning vectors form a triangle (Bartlett's decomposition): the i-th has a
squared length Gamma(M − i) along the i-th axis and CN(0, 1) coordinates before it. Every other vector
has CN(0, 1) coordinates. Axes from the M-th on do not exist, and hold zeros.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mimo_jax.backend.ops import contract, qr
from mimo_jax.channel.cellular.config import Model, Radio
from mimo_jax.channel.cellular.drop import Drop, PerLink, layout_in
from mimo_jax.channel.cellular.error_covariance import white_error_covariance
from mimo_jax.channel.cellular.observation import (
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
from mimo_jax.channel.random import Purpose, Stream
from mimo_jax.phy.beamforming import MULTICELL, LocalCSI, adjoint, in_own_span
from mimo_jax.phy.uncertainty import squared
from mimo_jax.scenario.checks import ESTIMATED


class Vectors(NamedTuple):
    """Each station's vectors: one for each link, pilot or direction. They come last, so that a CPU can vectorise."""

    real: Float[Array, "_axis bs _vector"]
    imaginary: Float[Array, "_axis bs _vector"]

    def mapped(self, function: Callable[[Array], Array]) -> "Vectors":
        return Vectors(function(self.real), function(self.imaginary))

    def scaled(self, per_link: Float[Array, "bs ..."]) -> "Vectors":
        return self.mapped(lambda part: part * per_link.reshape(len(per_link), -1))

    def squared_lengths(self) -> Float[Array, "bs _vector"]:
        return contract(self.real, self.real, 0) + contract(self.imaginary, self.imaginary, 0)

    def columns(self) -> Complex[Array, "bs _axis _vector"]:
        return jax.lax.complex(*self).swapaxes(0, 1)

    def by_user(self, users: int) -> Complex[Array, "bs cell user _axis"]:
        return self.columns().mT.reshape(self.real.shape[1], -1, users, len(self.real))


class Fading(NamedTuple):
    """The random numbers of one fading draw. They serve every M and every uncertainty."""

    directions: Vectors
    """One for each independent estimate."""
    errors: Vectors
    pilot_noise: Vectors | None
    basis: Complex[Array, "bs element _existing"] | None
    """The axes that exist, as vectors over the antennas. None unless the antennas have limits."""
    stream: Stream
    """For the squared lengths, whose law depends on M."""


def _groups(model: Model) -> np.ndarray:
    """Each cell's group. The k-th users of a group's cells have estimates in one direction, as they share a pilot."""
    return layout_in(model).group if model.estimator in ESTIMATED else np.arange(model.cells)


def _direction_order(model: Model) -> np.ndarray:
    """[bs, direction]: each direction's turn in the station's Gram-Schmidt process. Its own users come first."""
    group = _groups(model)
    count = (group.max() + 1) * model.users
    return (np.arange(count) - model.users * group[:, None]) % count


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
    order = _direction_order(model)
    span = order.shape[1] if model.precoder in MULTICELL else users

    def vectors(purpose: Purpose, order: np.ndarray) -> Vectors:
        # Numbered with the axes first, so that precoders with different spans see the same channels.
        on_first_axis = np.uint32(order + order.shape[-1] * np.arange(cells)[:, None]).ravel()
        places = lambda: np.uint32(on_first_axis.size) * jnp.arange(span, dtype=jnp.uint32)[:, None] + on_first_axis  # noqa: E731
        return Vectors(*stream.normal_parts_at(purpose, places)).mapped(lambda part: part.reshape(span, cells, -1))

    return Fading(
        directions=vectors(Purpose.DIRECTIONS, order),
        errors=vectors(Purpose.ERRORS, np.arange(cells * users)),
        pilot_noise=vectors(Purpose.PILOT_NOISE, np.arange(model.pilot_reuse * users)) if estimated else None,
        basis=_uniform_basis(stream, model, span) if model.limited_antennas else None,
        stream=stream,
    )


def _by_link(model: Model, per_direction: Float[Array, "*rest _direction"]) -> Float[Array, "*rest link"]:
    """Give each link the values of its estimate's direction, which under an estimator is that of its pilot."""
    if model.estimator not in ESTIMATED:
        return per_direction
    groups = per_direction.reshape(*per_direction.shape[:-1], -1, model.users)
    cells = groups[..., _groups(model), :] if model.pilot_reuse > 1 else groups.repeat(model.cells, -2)
    return cells.reshape(*per_direction.shape[:-1], -1)


def _project(beams: Complex[Array, "bs axis beam"], vectors: Vectors) -> Vectors:
    """Return wᴴh for every beam w of a station and every vector h of that station, with the beams as axes."""
    both, count = jnp.concatenate([beams.real, beams.imag], 2).mT, beams.shape[2]
    with_real, with_imaginary = ((both @ part.swapaxes(0, 1)).swapaxes(0, 1) for part in vectors)
    return Vectors(with_real[:count] + with_imaginary[count:], with_imaginary[:count] - with_real[count:])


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


def _triangle(model: Model, radio: Radio, fading: Fading) -> Vectors:
    """Return the coordinates of the independent estimates, at unit variance."""
    axis, order = jnp.arange(len(fading.directions.real))[:, None, None], _direction_order(model)
    lengths = jnp.sqrt(fading.stream.gamma(Purpose.LENGTHS, radio.antennas - axis.repeat(model.cells)))
    before = fading.directions.mapped(lambda part: jnp.where((axis < radio.antennas) & (axis < order), part, 0))
    return before._replace(real=jnp.where(axis == order, lengths.reshape(len(axis), -1, 1), before.real))


def _beams(model: Model, radio: Radio, variances: _Variances, triangle: Vectors) -> Complex[Array, "bs axis beam"]:
    deviation, cell_index = _std(model, variances.precoder_estimate), np.arange(model.cells)
    covariance, span = None, len(triangle.real)
    if model.precoder in MULTICELL:
        estimates = in_float64(triangle.mapped(functools.partial(_by_link, model)).scaled(deviation).columns())
        errors = (variances.precoder_error * jnp.ones_like(variances.error)).sum((1, 2))[:, None, None]
        covariance = estimates @ adjoint(estimates) + errors * np.eye(span)
    own = triangle.mapped(lambda part: part.reshape(span, model.cells, -1, model.users)[:, cell_index, _groups(model)])
    return beams_for(
        model, LocalCSI(own.scaled(deviation[cell_index, cell_index, None]).columns(), radio.regularization, covariance)
    )


def _tails(radio: Radio, fading: Fading, purpose: Purpose, vectors: Vectors) -> Float[Array, "bs _vector"]:
    """Return the squared length outside the span of white vectors like these."""
    span, stations, count = vectors.real.shape
    return fading.stream.gamma(purpose, jnp.full(stations * count, radio.antennas - span)).reshape(stations, count)


def _estimate_tails(model: Model, radio: Radio, fading: Fading) -> Float[Array, "bs direction"]:
    """Return each direction's squared length outside the span. Those that make the span have none."""
    order, tails = _direction_order(model), _tails(radio, fading, Purpose.ESTIMATE_TAILS, fading.directions)
    return jnp.where(order >= len(fading.directions.real), jnp.take_along_axis(tails, order, 1), 0)


def _unit_radius(
    model: Model, radio: Radio, beta: PerLink, variances: _Variances, triangle: Vectors, fading: Fading
) -> PerLink:
    def estimate_squared_norm() -> PerLink:
        lengths = _by_link(model, triangle.squared_lengths() + _estimate_tails(model, radio, fading))
        return variances.estimate * lengths.reshape(beta.shape)

    return unit_radius_of(model, beta, estimate_squared_norm, lambda: variances.error)


def _mmse_error(
    model: Model, radio: Radio, beta: PerLink, variances: _Variances, white: Vectors, pilot_noise: Vectors
) -> Vectors:
    """The error is independent of the pilots, so that of a second, independent draw has its law."""
    in_group = (np.arange(model.pilot_reuse)[:, None] == _groups(model))[..., None]
    share = (beta / variances.pilot).astype(model.precision).reshape(model.cells, -1)

    def error(channels: Array, noise: Array) -> Array:
        by_cell = channels.reshape(*channels.shape[:2], 1, -1, model.users)
        received = jnp.where(in_group, by_cell, 0).sum(3).reshape(noise.shape) + _std(model, radio.pilot_noise) * noise
        return channels - share * _by_link(model, received)

    return jax.tree.map(error, white.scaled(_std(model, beta)), pilot_noise)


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
    beta, exists = drop.beta, np.arange(len(fading.directions.real))[:, None, None] < radio.antennas
    variances, triangle = _variances(model, radio, beta), _triangle(model, radio, fading)
    beams = _beams(model, radio, variances, triangle)
    radius = _unit_radius(model, radio, beta, variances, triangle, fading)
    along = jnp.where(exists[:, 0], beams, 0)
    if fading.pilot_noise is None:
        inside = fading.errors.mapped(lambda part: jnp.where(exists, part, 0)).squared_lengths()
        length = jnp.sqrt(inside + _tails(radio, fading, Purpose.ERROR_TAILS, fading.errors))
        error = _project(along, fading.errors).scaled(radius.reshape(length.shape) / length)
    else:
        error = _project(along, _mmse_error(model, radio, beta, variances, fading.errors, fading.pilot_noise))
    estimated = _project(along, triangle).mapped(functools.partial(_by_link, model))
    estimated = estimated.scaled(_std(model, variances.estimate))
    error_covariance = white_error_covariance(model, beta, variances.pilot, variances.error)

    def at_antennas() -> Complex[Array, "bs element beam"]:
        assert fading.basis is not None
        return fading.basis @ beams[:, : fading.basis.shape[-1]]

    share = antenna_share_of(model, at_antennas)
    projections = estimated.by_user(model.users), error.by_user(model.users)
    return Observation(*projections, radius, in_own_span(beams), share, error_covariance)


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
    coordinates: Vectors,
    tails: Float[Array, "bs _vector"] | None = None,
) -> Vectors:
    """Return whole vectors: their coordinates in the span, plus white noise outside it, of squared length `tails`."""
    antennas, existing = basis.shape[1:]
    whole = basis @ coordinates.columns()[:, :existing]
    if antennas > existing:
        white = stream.normal(purpose, (antennas, *coordinates.real.shape[1:])).swapaxes(0, 1)
        outside = white - basis @ (adjoint(basis) @ white)
        whole += outside if tails is None else outside * jnp.sqrt(tails / squared(outside).sum(1))[:, None]
    return Vectors(whole.real.swapaxes(0, 1), whole.imag.swapaxes(0, 1))


def draw_vectors(model: Model, radio: Radio, drop: Drop, stream: Stream, antennas: int, batch: Any) -> ChannelVectors:
    """Return a batch of the draws of `draw_csi` or `draw_moments`, completed to M antennas."""
    beta, variances, draws = drop.beta, _variances(model, radio, drop.beta), batches_of(model)[1]

    def one_draw(index: Array) -> tuple[Array, ...]:
        fading = draw_fading(stream.at(index), model._replace(limited_antennas=antennas))
        assert fading.basis is not None
        basis, triangle = fading.basis, _triangle(model, radio, fading)

        def whole(purpose: Purpose, coordinates: Vectors, tails: Array | None = None) -> Vectors:
            return _completed(fading.stream, purpose, basis, coordinates, tails)

        unit = whole(Purpose.DIRECTIONS_OUTSIDE, triangle, _estimate_tails(model, radio, fading))
        unit = unit.mapped(functools.partial(_by_link, model))
        radius = _unit_radius(model, radio, beta, variances, triangle, fading)
        if fading.pilot_noise is None:
            tails = _tails(radio, fading, Purpose.ERROR_TAILS, fading.errors)
            error = whole(Purpose.ERRORS_OUTSIDE, fading.errors, tails)
            error = error.scaled(radius / jnp.sqrt(error.squared_lengths()).reshape(beta.shape))
        else:
            white = whole(Purpose.ERRORS_OUTSIDE, fading.errors)
            noise = whole(Purpose.PILOT_NOISE_OUTSIDE, fading.pilot_noise)
            error = _mmse_error(model, radio, beta, variances, white, noise)
        vectors = (
            unit.scaled(_std(model, variances.estimate)),
            error,
            unit.scaled(_std(model, variances.precoder_estimate)),
        )
        beams = basis @ _beams(model, radio, variances, triangle)[:, : basis.shape[-1]]
        return *(each.by_user(model.users) for each in vectors), beams, radius

    return ChannelVectors(*jax.lax.map(one_draw, batch * draws + jnp.arange(draws)))
