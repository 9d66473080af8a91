"""Independent fading, at a cost that does not depend on the antenna count M.

Beams lie in the span of a few of a station's estimates, so only the part of each vector in that span
matters. In a Gram-Schmidt basis the spanning vectors form a triangle (Bartlett's decomposition): the i-th has a
squared length Gamma(M − i) along the i-th axis and CN(0, 1) coordinates before it. Every other vector
has CN(0, 1) coordinates. Axes from the M-th on do not exist, and hold zeros.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Complex, Float

from mimo_jax.backend.ops import contract, qr
from mimo_jax.channel.cellular.config import Model, Radio
from mimo_jax.channel.cellular.drop import Drop, PerLink
from mimo_jax.channel.cellular.observation import (
    ChannelVectors,
    compute_unit_radius,
    make_beams,
    plan_batches,
    split_moments,
    to_float64,
    to_precision,
)
from mimo_jax.channel.random import Purpose, Stream
from mimo_jax.phy.beam_span import Span
from mimo_jax.phy.beamforming import MULTICELL, LocalCSI, adjoint, express_in_span
from mimo_jax.phy.estimation import WhiteEstimator
from mimo_jax.phy.gains import HardeningMoments, Moments, Observation
from mimo_jax.phy.hardware import compute_pilot_noise
from mimo_jax.phy.uncertainty import squared


class Coordinates(NamedTuple):
    """Each station's vectors, one for each link, pilot or direction. They come last, so that a CPU can vectorise."""

    real: Float[Array, "_axis bs _vector"]
    imaginary: Float[Array, "_axis bs _vector"]

    def map(self, function: Callable[[Array], Array]) -> "Coordinates":
        return Coordinates(function(self.real), function(self.imaginary))

    def scale(self, per_link: Float[Array, "bs ..."]) -> "Coordinates":
        return self.map(lambda part: part * per_link.reshape(len(per_link), -1))

    def squared_lengths(self) -> Float[Array, "bs _vector"]:
        return contract(self.real, self.real, 0) + contract(self.imaginary, self.imaginary, 0)

    def columns(self) -> Complex[Array, "bs _axis _vector"]:
        return jax.lax.complex(*self).swapaxes(0, 1)

    def by_user(self, users: int) -> Complex[Array, "bs cell user _axis"]:
        return self.columns().mT.reshape(self.real.shape[1], -1, users, len(self.real))


class RandomNumbers(NamedTuple):
    """The random numbers of one fading draw. They serve every M and every uncertainty."""

    directions: Coordinates
    """One for each independent estimate."""
    errors: Coordinates
    pilot_noise: Coordinates | None
    basis: Complex[Array, "bs element _existing"] | None
    """The axes that exist, as vectors over the antennas. None unless the antennas have limits."""
    stream: Stream
    """For the squared lengths, whose law depends on M."""


def _group_directions(model: Model) -> np.ndarray:
    """Return each cell's group. The k-th users of a group share a pilot, and so have estimates in one direction."""
    return model.sites.group if model.sends_pilots else np.arange(model.cells)


def _number_vectors(model: Model, users: Any, blocks: int, first: Any = 0) -> tuple[Any, Any]:
    """Number a vector for each user of `blocks` cells or pilot groups, at each station from its block `first` on.

    Returns:
        Each vector's turn at its station, [bs, vector], and its place among those of all stations.
    """
    block, user = np.divmod(np.arange(blocks * model.users), model.users)
    order = (block - first * np.ones((model.cells, 1), int)) % blocks * users + user
    return order, (order + blocks * users * np.arange(model.cells)[:, None]).ravel().astype("uint32")


def _number_directions(model: Model, users: Any) -> tuple[Any, Any]:
    """Number the directions for each station's Gram-Schmidt process, in which its own users come first."""
    group = _group_directions(model)
    return _number_vectors(model, users, int(group.max()) + 1, group[:, None])


def _count_axes(model: Model, users: Any) -> Any:
    """Return how many axes the precoder's beams can span with this many users in a cell."""
    return users * (int(_group_directions(model).max()) + 1) if model.precoder in MULTICELL else users


def _find_existing_axes(model: Model, radio: Radio) -> Array:
    """Return whether each axis lies within both the antennas and the true span, as [axis, 1, 1]."""
    axis = jnp.arange(_count_axes(model, model.users))[:, None, None]
    return axis < jnp.minimum(radio.antennas, _count_axes(model, model.count_users(radio)))


def _draw_basis(stream: Stream, model: Model, span: int) -> Complex[Array, "bs element _existing"]:
    """Draw orthonormal vectors uniformly, as the Q of a Gaussian matrix whose R has a positive diagonal.

    The channels' law is the same in every basis, so the Gram-Schmidt basis is uniform and independent of their
    coordinates in it.
    """
    shape = (min(span, model.limited_antennas), model.cells, model.limited_antennas)
    basis, triangle = qr(jnp.moveaxis(stream.normal(Purpose.ARRAY_BASIS, shape), 0, -1))
    diagonal = jnp.diagonal(triangle, axis1=1, axis2=2)
    return basis * (diagonal / jnp.abs(diagonal))[:, None]


def draw_fading(stream: Stream, model: Model, users: Any) -> RandomNumbers:
    """Draw the random numbers of one fading realization for the true count of `users`, on every axis of the span."""
    span = _count_axes(model, model.users)

    def draw(purpose: Purpose, on_first_axis: Any) -> Coordinates:
        # Numbered with the axes first, so that precoders with different spans see the same channels.
        stride = jnp.asarray(on_first_axis.size // model.users * users, jnp.uint32)
        parts = stream.normal_parts_at(
            purpose, lambda: stride * jnp.arange(span, dtype=jnp.uint32)[:, None] + on_first_axis
        )
        return Coordinates(*parts).map(lambda part: part.reshape(span, model.cells, -1))

    pilots = _number_vectors(model, users, model.pilot_reuse)[1]
    return RandomNumbers(
        directions=draw(Purpose.DIRECTIONS, _number_directions(model, users)[1]),
        errors=draw(Purpose.ERRORS, _number_vectors(model, users, model.cells)[1]),
        pilot_noise=draw(Purpose.PILOT_NOISE, pilots) if model.sends_pilots else None,
        basis=_draw_basis(stream, model, span) if model.limited_antennas else None,
        stream=stream,
    )


def _by_link(model: Model, per_direction: Float[Array, "*rest _direction"]) -> Float[Array, "*rest link"]:
    """Give each link the values of its estimate's direction, which under an estimator is that of its pilot."""
    if not model.sends_pilots:
        return per_direction
    groups = per_direction.reshape(*per_direction.shape[:-1], -1, model.users)
    cells = groups[..., _group_directions(model), :] if model.pilot_reuse > 1 else groups.repeat(model.cells, -2)
    return cells.reshape(*per_direction.shape[:-1], -1)


def _project(beams: Complex[Array, "bs axis beam"], vectors: Coordinates) -> Coordinates:
    """Return wᴴh for every beam w of a station and every vector h of that station, with the beams as axes."""
    both, count = jnp.concatenate([beams.real, beams.imag], 2).mT, beams.shape[2]
    with_real, with_imaginary = ((both @ part.swapaxes(0, 1)).swapaxes(0, 1) for part in vectors)
    return Coordinates(with_real[:count] + with_imaginary[count:], with_imaginary[:count] - with_real[count:])


class _Variances(NamedTuple):
    """Variances for each link and antenna. They are in float64, where the square of a faint gain does not underflow."""

    estimator: WhiteEstimator
    estimate: PerLink
    precoder_estimate: PerLink
    """Of the vectors that the precoder takes for estimates."""


def _compute_variances(model: Model, radio: Radio, beta: PerLink) -> _Variances:
    noise = radio.pilot_noise
    if radio.hardware is not None:
        noise = compute_pilot_noise(radio.hardware, noise, model.pilots, beta.sum((1, 2), keepdims=True))
    estimator = WhiteEstimator.build(model.sites.group, beta, noise)
    if model.sends_pilots:
        estimate = beta * estimator.weight
    else:
        estimate = beta * (beta + estimator.contamination + 1) if model.estimator == "paper" else beta
    assumed = model.mask_users(radio, estimator.pilot_variance) if model.estimator == "ls" else estimate
    return _Variances(estimator, estimate, assumed)


def _to_deviation(model: Model, variance: Array) -> Array:
    return jnp.sqrt(variance).astype(model.precision)


def _draw_triangle(model: Model, radio: Radio, fading: RandomNumbers) -> Coordinates:
    """Return the coordinates of the independent estimates, at unit variance."""
    axis, exists = jnp.arange(len(fading.directions.real))[:, None, None], _find_existing_axes(model, radio)
    order = _number_directions(model, model.count_users(radio))[0]
    lengths = jnp.sqrt(fading.stream.gamma(Purpose.LENGTHS, radio.antennas - axis.repeat(model.cells)))
    before = fading.directions.map(lambda part: jnp.where(exists & (axis < order), part, 0))
    return before._replace(real=jnp.where(exists & (axis == order), lengths.reshape(len(axis), -1, 1), before.real))


def _make_beams(
    model: Model, radio: Radio, variances: _Variances, triangle: Coordinates
) -> Complex[Array, "bs axis beam"]:
    deviation, cell_index = _to_deviation(model, variances.precoder_estimate), np.arange(model.cells)
    covariance, span = None, len(triangle.real)
    if model.precoder in MULTICELL:
        estimates = to_float64(triangle.map(functools.partial(_by_link, model)).scale(deviation).columns())
        errors = variances.estimator.sum_error_covariances(model.estimator) if model.sends_pilots else 0
        covariance = estimates @ adjoint(estimates) + errors * np.eye(span)
    own = triangle.map(
        lambda part: part.reshape(span, model.cells, -1, model.users)[:, cell_index, _group_directions(model)]
    )
    return make_beams(
        model, LocalCSI(own.scale(deviation[cell_index, cell_index, None]).columns(), radio.regularization, covariance)
    )


def _draw_tails(
    model: Model, radio: Radio, stream: Stream, purpose: Purpose, places: Any
) -> Float[Array, "bs _vector"]:
    """Return the squared length outside the span of white vectors that have these places."""
    outside = jnp.full(len(places), radio.antennas - _count_axes(model, model.count_users(radio)))
    return stream.gamma(purpose, outside, places).reshape(model.cells, -1)


def _draw_estimate_tails(model: Model, radio: Radio, fading: RandomNumbers) -> Float[Array, "bs direction"]:
    """Return each direction's squared length outside the span. Those that make the span have none."""
    users = model.count_users(radio)
    order, places = _number_directions(model, users)
    tails = _draw_tails(model, radio, fading.stream, Purpose.ESTIMATE_TAILS, places)
    return jnp.where(order >= _count_axes(model, users), tails, 0)


def _draw_error_tails(model: Model, radio: Radio, fading: RandomNumbers) -> Float[Array, "bs link"]:
    places = _number_vectors(model, model.count_users(radio), model.cells)[1]
    return _draw_tails(model, radio, fading.stream, Purpose.ERROR_TAILS, places)


def _draw_unit_radius(
    model: Model, radio: Radio, beta: PerLink, variances: _Variances, triangle: Coordinates, fading: RandomNumbers
) -> PerLink:
    def estimate_squared_norm() -> PerLink:
        lengths = _by_link(model, triangle.squared_lengths() + _draw_estimate_tails(model, radio, fading))
        return variances.estimate * lengths.reshape(beta.shape)

    return compute_unit_radius(model, beta, estimate_squared_norm, variances.estimator.compute_largest_variance)


def _draw_mmse_error(
    model: Model, radio: Radio, variances: _Variances, white: Coordinates, pilot_noise: Coordinates
) -> Coordinates:
    """Return MMSE errors. They are independent of the pilots, so those of a second, independent draw have their law."""
    in_group = (np.arange(model.pilot_reuse)[:, None] == _group_directions(model))[..., None]
    share = variances.estimator.weight.astype(model.precision).reshape(model.cells, -1)
    noise_variance = variances.estimator.pilot_noise[..., 0] if model.is_impaired else radio.pilot_noise

    def error(channels: Array, noise: Array) -> Array:
        by_cell = channels.reshape(*channels.shape[:2], 1, -1, model.users)
        received = (
            jnp.where(in_group, by_cell, 0).sum(3).reshape(noise.shape) + _to_deviation(model, noise_variance) * noise
        )
        return channels - share * _by_link(model, received)

    return jax.tree.map(error, white.scale(_to_deviation(model, variances.estimator.variance)), pilot_noise)


def draw_observation(model: Model, radio: Radio, drop: Drop, fading: RandomNumbers) -> Observation:
    """Estimate the channels h ~ CN(0, βI) of one fading draw, build the beams and project on them.

    `mmse` and `ls` are as in `phy.estimation`. `perfect` has ĥ = h, and `paper` draws independent estimates of variance
    β(Σβ + 1). For those two, the error is uniform on the surface of its ball.

    Args:
        model: The static choices.
        radio: The antenna count M, the pilot noise ν and the precoder's regularisation.
        drop: The large-scale gains β.
        fading: From `draw_fading`.
    """
    beta, exists = drop.beta, _find_existing_axes(model, radio)
    variances, triangle = _compute_variances(model, radio, beta), _draw_triangle(model, radio, fading)
    beams = _make_beams(model, radio, variances, triangle)
    radius = _draw_unit_radius(model, radio, beta, variances, triangle, fading)
    along = jnp.where(exists[:, 0], beams, 0)
    if fading.pilot_noise is None:
        inside = fading.errors.map(lambda part: jnp.where(exists, part, 0)).squared_lengths()
        length = jnp.sqrt(inside + _draw_error_tails(model, radio, fading))
        error = _project(along, fading.errors).scale(radius.reshape(length.shape) / length)
        errors = fading.errors.scale(radius.reshape(length.shape) / length)
    else:
        errors = _draw_mmse_error(model, radio, variances, fading.errors, fading.pilot_noise)
        error = _project(along, errors)
    estimated = _project(along, triangle).map(functools.partial(_by_link, model))
    estimated = estimated.scale(_to_deviation(model, variances.estimate))
    error_covariance = share = None
    if model.sends_pilots:
        error_covariance = variances.estimator.project_errors(model.link).astype(model.precision)
    if fading.basis is not None:
        share = squared(fading.basis @ beams[:, : fading.basis.shape[-1]])
    projections = estimated.by_user(model.users), error.by_user(model.users)
    csi = Observation(*projections, radius, express_in_span(beams), share, error_covariance)
    if not model.optimizes_beams:
        return csi
    estimates = triangle.map(functools.partial(_by_link, model)).scale(_to_deviation(model, variances.estimate))
    span = Span(estimates.by_user(model.users), errors.by_user(model.users), along)
    if model.sends_pilots:
        shared = variances.estimator.project_pilot_errors() if model.link == "uplink" else None
        span = span._replace(covariance=variances.estimator.error_covariance, pilot_covariance=shared)
    return csi._replace(span=jax.tree.map(lambda x: to_precision(x, model.precision), span))


def has_closed_form(model: Model) -> bool:
    """Return whether the hardening bound's means are computed exactly, with no fading draws."""
    return not model.antennas and model.precoder in ("mr", "zf")


def _compute_mean_length(order: Array) -> Array:
    """Return E‖x‖ = Γ(n + ½)/Γ(n) for x ~ CN(0, I) in n dimensions. For large n the logarithms would cancel."""
    series = jnp.sqrt(order - 1 / 4 + 1 / (32 * order) + 1 / (128 * order**2) - 5 / (2048 * order**3))
    return jnp.where(order > 100, series, jnp.exp(gammaln(order + 0.5) - gammaln(order)))


def _compute_exact_moments(model: Model, radio: Radio, beta: PerLink) -> Moments:
    """Return E wᴴh and E|wᴴh|² for the unit-length beams of maximum ratio or zero-forcing.

    A channel is its estimate, of variance γ, plus an independent error of variance e. A beam meets the estimates that
    share its own user's direction with |wᴴĥ|² ~ γ·Gamma(n), where n is M for `mr` and M − K + 1 for `zf`. Zero-forcing
    nulls those in the directions of the cell's other users. All the rest are independent of it, and have E|wᴴĥ|² = γ.
    """
    variances, group = _compute_variances(model, radio, beta), _group_directions(model)
    known = variances.estimate[..., None]
    error = variances.estimator.error_variance[..., None] if model.sends_pilots else 0
    in_span = (group[:, None] == group)[..., None, None]
    is_aligned = in_span & np.eye(model.users, dtype=bool)
    if model.precoder == "zf":
        order, unaligned = radio.antennas - model.count_users(radio) + 1, np.where(in_span, 0, 1)
    else:
        order, unaligned = radio.antennas, np.ones(())
    mean = jnp.where(is_aligned, jnp.sqrt(known) * _compute_mean_length(order), 0)
    return Moments(mean + 0j, known * jnp.where(is_aligned, order, unaligned) + error)


def _sample_moments(model: Model, radio: Radio, drop: Drop, stream: Stream) -> HardeningMoments:
    """Return the sample means over `model.realizations` fading draws, and over as many more."""

    def average_from(first: Array) -> Moments:
        def add(index: Array, sums: Moments) -> Moments:
            csi = draw_observation(
                model, radio, drop, draw_fading(stream.at(first + index), model, model.count_users(radio))
            )
            assert csi.error is not None
            # In float64, as the variance is a small difference of these sums.
            true = to_float64(csi.estimated + csi.error if model.sends_pilots else csi.estimated)
            return Moments(sums.mean + true, sums.mean_square + squared(true))

        zero = jnp.zeros((*drop.beta.shape, model.users))
        sums = jax.lax.fori_loop(0, model.realizations, add, Moments(zero + 0j, zero))
        return Moments(sums.mean / model.realizations, sums.mean_square / model.realizations)

    return split_moments(jax.lax.map(average_from, jnp.array([0, math.prod(plan_batches(model))])), 0)


def draw_moments(model: Model, radio: Radio, drop: Drop, stream: Stream) -> HardeningMoments:
    """Return the means of wᴴh and |wᴴh|² for one drop: exact ones where they are known, and else sampled ones.

    No antenna differs from another, so on average each sends exactly 1/M of every beam.
    """
    true: Moments | None
    if has_closed_form(model):
        design = true = _compute_exact_moments(model, radio, drop.beta)
    else:
        design, true, _ = _sample_moments(model._replace(limited_antennas=0), radio, drop, stream)
    if antennas := model.limited_antennas:
        design = design._replace(antenna_share=jnp.full((model.cells, antennas, model.users), 1 / antennas))
    return HardeningMoments(design, true)


def _complete_vectors(
    stream: Stream,
    purpose: Purpose,
    basis: Complex[Array, "bs element _existing"],
    coordinates: Coordinates,
    tails: Float[Array, "bs _vector"] | None = None,
) -> Coordinates:
    """Return whole vectors: their coordinates in the span, plus white noise outside it, of squared length `tails`."""
    antennas, existing = basis.shape[1:]
    whole = basis @ coordinates.columns()[:, :existing]
    if antennas > existing:
        white = stream.normal(purpose, (antennas, *coordinates.real.shape[1:])).swapaxes(0, 1)
        outside = white - basis @ (adjoint(basis) @ white)
        whole += outside if tails is None else outside * jnp.sqrt(tails / squared(outside).sum(1))[:, None]
    return Coordinates(whole.real.swapaxes(0, 1), whole.imag.swapaxes(0, 1))


def draw_vectors(model: Model, radio: Radio, drop: Drop, stream: Stream, antennas: int, batch: Any) -> ChannelVectors:
    """Return a batch of the draws of `draw_observation` or `draw_moments`, completed to M antennas."""
    beta, variances, draws = drop.beta, _compute_variances(model, radio, drop.beta), plan_batches(model)[1]

    def one_draw(index: Array) -> tuple[Array, ...]:
        fading = draw_fading(stream.at(index), model._replace(limited_antennas=antennas), model.users)
        assert fading.basis is not None
        basis, triangle = fading.basis, _draw_triangle(model, radio, fading)

        def whole(purpose: Purpose, coordinates: Coordinates, tails: Array | None = None) -> Coordinates:
            return _complete_vectors(fading.stream, purpose, basis, coordinates, tails)

        unit = whole(Purpose.DIRECTIONS_OUTSIDE, triangle, _draw_estimate_tails(model, radio, fading))
        unit = unit.map(functools.partial(_by_link, model))
        radius = _draw_unit_radius(model, radio, beta, variances, triangle, fading)
        if fading.pilot_noise is None:
            tails = _draw_error_tails(model, radio, fading)
            error = whole(Purpose.ERRORS_OUTSIDE, fading.errors, tails)
            error = error.scale(radius / jnp.sqrt(error.squared_lengths()).reshape(beta.shape))
        else:
            white = whole(Purpose.ERRORS_OUTSIDE, fading.errors)
            noise = whole(Purpose.PILOT_NOISE_OUTSIDE, fading.pilot_noise)
            error = _draw_mmse_error(model, radio, variances, white, noise)
        vectors = (
            unit.scale(_to_deviation(model, variances.estimate)),
            error,
            unit.scale(_to_deviation(model, variances.precoder_estimate)),
        )
        beams = basis @ _make_beams(model, radio, variances, triangle)[:, : basis.shape[-1]]
        return *(each.by_user(model.users) for each in vectors), beams, radius

    return ChannelVectors(*jax.lax.map(one_draw, batch * draws + jnp.arange(draws)))
