"""`averaging = conditional`: the hardening bound under correlated fading, with only the received pilots drawn.

Beams depend on the pilots alone, and given those a channel is h ~ CN(ĥ, C). So

    E wᴴh = E wᴴĥ,    E|wᴴh|² = E|wᴴĥ|² + tr(C·E wwᴴ).

With LLᵀ = ΣR + νI, a received pilot is y = Lu for a white u. The MMSE estimate is ĥ = Au with A = RL⁻ᵀ, and
C = R − AAᵀ. Conditioning keeps each mean, and cannot raise its variance (the theorem of Rao and Blackwell).

All is in the basis of `channel.real_basis`. Vectors are rows, and the cells on one pilot lie side by side, so that one
large product serves them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mimo_jax.backend.loops import map_large
from mimo_jax.backend.ops import contract, fusion_barrier
from mimo_jax.channel.cellular.config import Model, Radio
from mimo_jax.channel.cellular.drop import Drop
from mimo_jax.channel.cellular.gaussian import project_parts, sum_outer_products
from mimo_jax.channel.cellular.laws import LAWS
from mimo_jax.channel.cellular.observation import average_twice, make_beams, map_stations, split_moments, to_float64
from mimo_jax.channel.random import Purpose, Stream
from mimo_jax.channel.real_basis import build_correlation, to_antennas
from mimo_jax.phy.beamforming import MULTICELL, LocalCSI
from mimo_jax.phy.estimation import compute_whitened_filter
from mimo_jax.phy.gains import HardeningMoments, Moments
from mimo_jax.phy.uncertainty import squared


class _Pilots(NamedTuple):
    """A station's statistics for each pilot, of the users who share it."""

    factor: Float[Array, "*pilot antenna antenna"]
    """L."""
    to_estimates: Float[Array, "*pilot antenna sharer antenna"]
    """Each user's Aᵀ."""
    error_covariance: Float[Array, "*pilot sharer antenna antenna"]
    """Each user's C."""
    precoder_error: Float[Array, "*pilot antenna antenna"]
    """The sum over the users of the error covariance that M-MMSE reckons with."""


class _Sums(NamedTuple):
    """Sums over fading draws."""

    projection: Float[Array, "link beam_part"]
    """Of the `project_parts` of wᴴĥ."""
    square: Float[Array, "link beam_part"]
    """Of their squares."""
    outer: Float[Array, "beam antenna antenna"]
    """Of the real part of wwᴴ."""
    antenna_share: Float[Array, "antenna beam"] | None


def _list_sharers(model: Model) -> np.ndarray:
    """Return each pilot group's cells as [group, sharer]. Smaller groups are filled with a cell that does not exist."""
    group = model.sites.group
    cells = [np.flatnonzero(group == each) for each in range(model.pilot_reuse)]
    return np.array([np.pad(x, (0, max(map(len, cells)) - len(x)), constant_values=model.cells) for x in cells])


def _sum_first_axis(terms: Array) -> Array:
    """Sum over the first axis, in the form that a CPU vectorises."""
    return contract(terms, jnp.ones((len(terms), *[1] * (terms.ndim - 1))), 0)


def _prepare_pilot(model: Model, radio: Radio, first_rows: Complex[Array, "sharer antenna"]) -> _Pilots:
    """Return the statistics of one pilot, from the first row of each of its users' R."""
    antennas = model.count_antennas(radio) if model.is_padded else None
    matrices, eye = build_correlation(first_rows, 0, radio.antennas > 0, antennas), np.eye(model.antennas)
    matrices = fusion_barrier(radio.antennas > 0, lambda: matrices)
    covariance = _sum_first_axis(matrices) + radio.pilot_noise * eye
    factor, to_estimates, errors = compute_whitened_filter(matrices, covariance)
    total = (
        (first_rows[:, 0].real > 0).sum() * covariance - _sum_first_axis(matrices)
        if model.estimator == "ls"
        else _sum_first_axis(errors)
    )
    return _Pilots(factor, to_estimates.transpose(2, 0, 1), errors, total)


def _sum_batch(model: Model, radio: Radio, pilots: _Pilots, place: Array, stream: Stream, counted: Array) -> _Sums:
    """Return the sums over a batch of draws, for the station that has this place among the sharers."""
    (count, antennas, sharers, _), draws, users = pilots.to_estimates.shape, len(counted), model.users
    sizes = count // users, model.count_users(radio), draws, model.count_antennas(radio)
    noise = stream.normal_parts(Purpose.PILOT_NOISE, (count // users, users, draws, antennas), sizes)
    white = model.mask_antennas(radio, model.mask_users(radio, jnp.stack(noise, 3), 1)).reshape(count, -1, antennas)

    def by_draw(to_vectors: Array) -> Array:
        vectors = white @ to_vectors.reshape(count, antennas, -1).astype(model.precision)
        return vectors.reshape(count, draws, 2, -1, antennas).transpose(1, 0, 3, 2, 4).reshape(draws, -1, 2, antennas)

    estimates = assumed = by_draw(pilots.to_estimates)
    if model.estimator == "ls":
        exists = (_list_sharers(model) < model.cells).repeat(users, 0).reshape(-1, 1, 1)
        assumed = by_draw(pilots.factor.mT).repeat(sharers, 1) * exists
    own = assumed.reshape(draws, -1, users, sharers, 2, antennas)[:, place // sharers][:, :, place % sharers]
    covariance = None
    if model.precoder in MULTICELL:
        covariance = sum_outer_products(to_float64(assumed)) + _sum_first_axis(pilots.precoder_error)
    csi = LocalCSI(jax.lax.complex(own[:, :, 0], own[:, :, 1]).mT, radio.regularization, covariance)
    beams = make_beams(model, csi) * counted[:, None, None]

    parts = to_float64(project_parts(beams, estimates)).reshape(draws, -1)
    projection, square = (_sum_first_axis(x).reshape(-1, 2 * users) for x in (parts, parts**2))
    rows = to_float64(jnp.concatenate([beams.real, beams.imag])).transpose(2, 0, 1)
    share = _sum_first_axis(squared(to_float64(to_antennas(beams)))) if model.limited_antennas else None
    return _Sums(projection, square, rows.mT @ rows, share)


def draw_moments(model: Model, radio: Radio, drop: Drop, stream: Stream) -> HardeningMoments:
    """Return the means of wᴴh and |wᴴh|² over `model.realizations` draws of the pilots, and over as many more."""
    sharers, users = _list_sharers(model), model.users
    places = np.argsort(sharers.ravel(), kind="stable")[: model.cells]

    def by_cell(per_link: Array) -> Array:
        return per_link.reshape(len(sharers), users, -1, users).swapaxes(1, 2).reshape(-1, users, users)[places]

    def average_station(bs: Array, drop: Drop) -> Moments:
        law = LAWS[model.fading](model, radio, drop)
        assert law.correlation is not None
        assert law.mean is None
        rows = jnp.take(law.variance[..., None] * law.correlation, sharers, 0, fill_value=0).swapaxes(1, 2)
        rows = rows.reshape(-1, *rows.shape[2:])
        pilots = map_large(jax.jit(lambda row: _prepare_pilot(model, radio, row)), rows, len(rows))

        def sum_batch(batch: Array, counted: Array) -> _Sums:
            own_stream = stream.at(batch * model.cells + bs)
            return _sum_batch(model, radio, pilots, jnp.asarray(places)[bs], own_stream, counted)

        def add_errors(means: _Sums) -> Moments:
            projection, square, outer, share = means
            from_errors = pilots.error_covariance.reshape(len(square), -1) @ outer.reshape(users, -1).T
            # C is a difference, which rounding can leave a little indefinite.
            square = square[:, :users] + square[:, users:] + jnp.maximum(from_errors, 0)
            return Moments(by_cell(jax.lax.complex(*jnp.split(projection, 2, 1))), by_cell(square), share)

        return jax.vmap(add_errors)(average_twice(sum_batch, model))

    return split_moments(map_stations(average_station, model, drop), 1)
