"""One drop's fading draws and channel estimates, and the gains that they lead to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from mimo_jax.backend.context import on_gpu
from mimo_jax.backend.ops import contract
from mimo_jax.channel.cell_free.config import Model, Radio, mask_padding
from mimo_jax.channel.cell_free.correlation import compute_first_row
from mimo_jax.channel.cell_free.drop import Drop
from mimo_jax.channel.random import Purpose, Stream
from mimo_jax.channel.real_basis import build_correlation, to_antennas
from mimo_jax.phy.cell_free.clusters import PerLink
from mimo_jax.phy.cell_free.distortion import distort_mr_moments
from mimo_jax.phy.cell_free.distributed import BeamMoments
from mimo_jax.phy.cell_free.fractional import distributed_powers
from mimo_jax.phy.cell_free.gains import LinkGains, compute_held_out_gains, compute_mr_gains, weigh_links
from mimo_jax.phy.cell_free.moments import ConjugateMoments, LocalMoments, compute_conjugate_moments
from mimo_jax.phy.cell_free.statistics import Fading, Network, Scheme, replace_zeros
from mimo_jax.phy.cell_free.vectors import DRAWS_AT_ONCE, Vectors, to_complex, to_parts
from mimo_jax.phy.estimation import compute_mmse_filter
from mimo_jax.phy.gains import Truth
from mimo_jax.phy.hardware import compute_pilot_covariance, draw_pilot_disturbance

_Matrices = Float[Array, "ap user antenna antenna"]


class Statistics(NamedTuple):
    """Each link's matrices, in the basis in which they are real."""

    correlation: _Matrices
    """R."""
    estimator: _Matrices | None
    """The matrix that takes the received pilot to the estimate, or None if the estimate is that pilot or exact."""
    error_covariance: _Matrices
    """C."""


def compute_statistics(model: Model, radio: Radio, drop: Drop) -> Statistics:
    """Return R, and what the estimator makes of it (eq. 4.4 to 4.9), as `phy.estimation` describes."""
    eye = jnp.eye(model.antennas)
    shape = present = mask_padding(radio.sizes, eye, antennas=0)
    if model.fading == "local-scattering":
        row = compute_first_row(drop.azimuth, drop.elevation, radio.angular_spread, model.antennas)
        shape = build_correlation(row, 16, radio.snr > 0, None if radio.sizes is None else radio.sizes.antennas)
    correlation = drop.beta[..., None, None] * shape
    if model.estimator == "perfect":
        return Statistics(correlation, None, jnp.zeros_like(correlation))
    # Ψ − R is summed by itself, as a difference would lose its digits for a strong user.
    contaminates = (drop.pilot[:, None] == drop.pilot) & ~jnp.eye(model.users, dtype=bool)
    noise = radio.pilot_noise * eye
    if radio.hardware is not None:
        noise = compute_pilot_covariance(radio.hardware, radio.pilot_noise, model.pilots, correlation.sum(1))[:, None]
    disturbance = jnp.einsum("ki,limn->lkmn", contaminates, correlation) + noise
    if model.estimator == "ls":
        return Statistics(correlation, None, disturbance + radio.pilot_noise * (present - eye))
    return Statistics(correlation, *compute_mmse_filter(correlation, disturbance))


def _to_antennas(model: Model, columns: Array) -> Array:
    """Return vectors of the basis in which fading is drawn as vectors over the antennas, where distortion arises."""
    return to_antennas(columns) if model.fading == "local-scattering" else columns + 0j


def _matrices_to_antennas(model: Model, matrices: _Matrices) -> Complex[Array, "ap user antenna antenna"]:
    return _to_antennas(model, _to_antennas(model, matrices.mT).mT.conj())


def _draw_white(stream: Stream, purpose: Purpose, model: Model, radio: Radio) -> Float[Array, "draw ap antenna 2 _"]:
    """Draw CN(0, I) for each user, or as noise for each pilot in use. An AP's do not depend on the other APs."""
    true = radio.sizes or model
    room, count = model.users, true.users
    if purpose == Purpose.PILOT_NOISE:
        room = min(model.pilots, room)
        count = room if radio.sizes is None else jnp.minimum(model.pilots, count)
    first = model.access_points, DRAWS_AT_ONCE
    parts = stream.normal_parts(purpose, (*first, model.antennas, room), (*first, true.antennas, count))
    return mask_padding(radio.sizes, jnp.stack(parts, -2).swapaxes(0, 1), antennas=2)


def _multiply(matrices: Float[Array, "ap antenna antenna user"], vectors: Vectors) -> Vectors:
    return contract(matrices[None, :, :, :, None], vectors[:, :, None], 3)


def draw_fading(stream: Stream, model: Model, radio: Radio, drop: Drop, statistics: Statistics) -> Fading:
    """Return `radio.realizations` draws of h ~ CN(0, R) with their estimates. More draws keep the earlier ones.

    The batches after the last hold as many draws again.
    """
    correlation = statistics.correlation
    if radio.sizes is not None:  # a diagonal of 1 gives the padding a factor
        correlation = jnp.where(jnp.eye(model.antennas, dtype=bool) & (correlation == 0), 1, correlation)
    factor = jnp.moveaxis(mask_padding(radio.sizes, jnp.linalg.cholesky(correlation), access_points=0, users=1), 1, -1)
    estimator = None if statistics.estimator is None else jnp.moveaxis(statistics.estimator, 1, -1)
    pilots, batches = min(model.pilots, model.users), -(-radio.realizations // DRAWS_AT_ONCE)
    sends = (drop.pilot[:, None] == jnp.arange(pilots)).astype(float)

    def find_counted(number: Array) -> Array:
        return number % batches * DRAWS_AT_ONCE + jnp.arange(DRAWS_AT_ONCE) < radio.realizations

    def batch(number: Array) -> tuple[Vectors, Vectors]:
        estimate = channel = _multiply(factor, _draw_white(stream.at(number), Purpose.DIRECTIONS, model, radio))
        if model.estimator != "perfect":
            noise = jnp.sqrt(radio.pilot_noise) * _draw_white(stream.at(number), Purpose.PILOT_NOISE, model, radio)
            received = (channel @ sends + noise) @ sends.T
            estimate = received if estimator is None else _multiply(estimator, received)
        return estimate * find_counted(number)[:, None, None, None, None], channel

    def distorted_batch(number: Array) -> tuple[Array, ...]:
        """Return a batch over the APs' antennas, with the users' distortion on the pilots if it is needed."""
        assert radio.hardware is not None
        white = _draw_white(stream.at(number), Purpose.DIRECTIONS, model, radio)
        channel, counted = (
            _to_antennas(model, to_complex(_multiply(factor, white))),
            find_counted(number)[:, None, None],
        )
        if model.estimator == "perfect":
            return to_parts(channel * counted[..., None]), to_parts(channel)
        users = (radio.sizes or model).users
        sizes = DRAWS_AT_ONCE, users, pilots if radio.sizes is None else jnp.minimum(pilots, users)
        parts = stream.at(number).normal_parts(Purpose.PILOT_DISTORTION, (DRAWS_AT_ONCE, model.users, pilots), sizes)
        at_users = jax.lax.complex(*parts)
        noise = _to_antennas(model, to_complex(_draw_white(stream.at(number), Purpose.PILOT_NOISE, model, radio)))
        noise = draw_pilot_disturbance(
            radio.hardware, radio.pilot_noise, model.pilots, channel, noise, at_users[:, None]
        )
        estimate = (channel @ sends + noise) @ sends.T
        if statistics.estimator is not None:
            matrices = jnp.moveaxis(_matrices_to_antennas(model, statistics.estimator), 1, -1)
            estimate = (matrices * estimate[:, :, None]).sum(3)
        vectors = to_parts(estimate * counted[..., None]), to_parts(channel)
        has_leaks = model.processing == "distributed" and model.users_distort
        return (*vectors, sends @ at_users.mT * counted) if has_leaks else vectors

    return Fading(distorted_batch if model.is_impaired else batch, batches, radio.realizations)


def compute_mr_moments(model: Model, radio: Radio, drop: Drop, statistics: Statistics) -> tuple[BeamMoments, PerLink]:
    """Return the exact moments of each AP's maximum ratio beams, and E‖ĥ‖² of the links that it serves.

    An estimate ĥ_k of covariance B_k and a channel h_i are jointly Gaussian. So ĥ_kᴴh_i has the variance tr(B_k R_i),
    and its mean is tr(A_k R_i) if ĥ_k = A_k·y holds h_i, and otherwise 0.
    """
    correlation, matrix = statistics.correlation, statistics.estimator
    if matrix is None:
        matrix = jnp.broadcast_to(jnp.eye(model.antennas), correlation.shape)
        covariance = correlation + statistics.error_covariance
    else:
        covariance = matrix @ correlation
    holds = jnp.eye(model.users, dtype=bool) if model.estimator == "perfect" else drop.pilot[:, None] == drop.pilot
    power = jnp.trace(covariance, axis1=2, axis2=3) * drop.serves
    scale = (drop.serves / replace_zeros(power))[..., None]
    mean = jnp.einsum("lkmn,limn->lki", matrix, correlation) * holds * jnp.sqrt(scale)
    moments = LocalMoments(mean, jnp.einsum("lkmn,limn->lki", covariance, correlation) * scale)
    if radio.hardware is None:
        return moments, power
    pilots = jnp.inf if model.estimator == "perfect" else model.pilots
    matrix, correlation, covariance = (_matrices_to_antennas(model, x) for x in (matrix, correlation, covariance))
    laws = matrix, correlation, covariance, holds, scale[..., 0]
    return distort_mr_moments(radio.hardware, pilots, moments, *laws), power


def _compute_closed_form(model: Model, radio: Radio, drop: Drop) -> ConjugateMoments:
    """Return `compute_mr_moments` for independent fading, where an LS estimate points as the MMSE one does."""
    is_perfect, antennas = model.estimator == "perfect", jnp.asarray((radio.sizes or model).antennas, float)
    pilot = None if is_perfect or model.pilots >= model.users else drop.pilot
    return compute_conjugate_moments(drop.beta, pilot, antennas, jnp.where(is_perfect, 0, radio.pilot_noise))


def draw_gains(stream: Stream, model: Model, radio: Radio, drop: Drop) -> tuple[LinkGains, Truth]:
    """Return the gains that the powers are designed for, and those by which they are judged.

    Under `mr` both are exact. Otherwise the second come from as many draws again, which the design has not seen.
    """
    statistics = compute_statistics(model, radio, drop)
    link_power = distributed_powers(drop.beta, drop.serves, jnp.ones(model.access_points), radio.exponent)
    snr = mask_padding(radio.sizes, jnp.full(model.users, radio.snr), users=0)
    errors = statistics.error_covariance
    errors = _matrices_to_antennas(model, errors) if model.is_impaired else errors + 0j
    network = Network(drop.serves, snr, errors, link_power, radio.hardware)
    scheme = Scheme(model.link, model.processing, model.precoder, skips_unserved=not on_gpu())
    if model.is_conjugate:
        moments = _compute_closed_form(model, radio, drop)
        design = true = weigh_links(moments, jnp.sqrt(link_power), drop.serves, model.link)
    elif model.precoder == "mr":
        design = true = compute_mr_gains(scheme, network, *compute_mr_moments(model, radio, drop, statistics))
    else:
        fading = draw_fading(stream, model, radio, drop, statistics)
        design, true = compute_held_out_gains(scheme, network, fading)
    if design.weighting is not None and true.weighting is not None:
        design = design._replace(weighting=design.weighting._replace(held_out=true.weighting.moments))
    return design, Truth(true.gain, true.self_interference)
