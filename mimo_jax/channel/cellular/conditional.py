"""`averaging = conditional`: the hardening bound under correlated fading, with only the received pilots drawn.

Beams depend on the pilots alone, and given those a channel is h ~ CN(ĥ, C). So

    E wᴴh = E wᴴĥ,    E|wᴴh|² = E|wᴴĥ|² + tr(C·E wwᴴ).

With LLᵀ = ΣR + νI, a received pilot is y = Lu for a white u. The MMSE estimate is ĥ = Au with A = RL⁻ᵀ, and
C = R − AAᵀ. Conditioning keeps each mean, and cannot raise its variance (the theorem of Rao and Blackwell).

All is in the real basis of `scattering`. Vectors are rows, and the cells on one pilot lie side by side, so that one
large product serves them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from mimo_jax.backend.loops import map_large
from mimo_jax.backend.ops import contract, fusion_barrier
from mimo_jax.channel.cellular.config import Model, Radio
from mimo_jax.channel.cellular.drop import Drop, layout_in
from mimo_jax.channel.cellular.observation import Moments, batches_of, beams_for, in_float64, over_stations
from mimo_jax.channel.cellular.scattering import at_antennas, correlation_by_lag, outer_product_sum, projected_parts
from mimo_jax.channel.random import Purpose, Stream
from mimo_jax.phy.beamforming import MULTICELL, LocalCSI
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
    """Over the fading draws."""

    projection: Float[Array, "link beam_part"]
    """Of the `projected_parts` of wᴴĥ."""
    square: Float[Array, "link beam_part"]
    """Of their squares."""
    outer: Float[Array, "beam antenna antenna"]
    """Of the real part of wwᴴ."""
    antenna_share: Float[Array, "antenna beam"] | None


def _sharers(model: Model) -> np.ndarray:
    """[group, sharer]: the cells of each pilot group. Smaller groups are filled up with a cell that does not exist."""
    group = layout_in(model).group
    cells = [np.flatnonzero(group == each) for each in range(model.pilot_reuse)]
    return np.array([np.pad(x, (0, max(map(len, cells)) - len(x)), constant_values=model.cells) for x in cells])


def _total(terms: Array) -> Array:
    """Sum over the first axis, in the form that a CPU vectorises."""
    return contract(terms, jnp.ones((len(terms), *[1] * (terms.ndim - 1))), 0)


def _pilot(model: Model, radio: Radio, beta: Float[Array, " sharer"], direction: Float[Array, "sharer 2"]) -> _Pilots:
    matrices, eye = correlation_by_lag(beta, direction, radio.angular_spread, model.antennas), np.eye(model.antennas)
    matrices = fusion_barrier(radio.antennas > 0, lambda: matrices)
    covariance = _total(matrices) + radio.pilot_noise * eye
    factor = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
    to_estimates = matrices @ solve_triangular(factor, eye, lower=True).T
    errors = matrices - to_estimates @ to_estimates.mT
    total = (beta > 0).sum() * covariance - _total(matrices) if model.estimator == "ls" else _total(errors)
    return _Pilots(factor, to_estimates.transpose(2, 0, 1), errors, total)


def _batch(model: Model, radio: Radio, pilots: _Pilots, place: Array, stream: Stream, wanted: Array) -> _Sums:
    """Return the sums over a batch of draws, for the station that has this place among the `_sharers`."""
    (count, antennas, sharers, _), draws, users = pilots.to_estimates.shape, len(wanted), model.users
    white = jnp.stack(stream.normal_parts(Purpose.PILOT_NOISE, (count, draws, antennas)), 2).reshape(
        count, -1, antennas
    )

    def by_draw(to_vectors: Array) -> Array:
        vectors = white @ to_vectors.reshape(count, antennas, -1).astype(model.precision)
        return vectors.reshape(count, draws, 2, -1, antennas).transpose(1, 0, 3, 2, 4).reshape(draws, -1, 2, antennas)

    estimates = assumed = by_draw(pilots.to_estimates)
    if model.estimator == "ls":
        exists = (_sharers(model) < model.cells).repeat(users, 0).reshape(-1, 1, 1)
        assumed = by_draw(pilots.factor.mT).repeat(sharers, 1) * exists
    own = assumed.reshape(draws, -1, users, sharers, 2, antennas)[:, place // sharers][:, :, place % sharers]
    covariance = None
    if model.precoder in MULTICELL:
        covariance = outer_product_sum(in_float64(assumed)) + _total(pilots.precoder_error)
    csi = LocalCSI(jax.lax.complex(own[:, :, 0], own[:, :, 1]).mT, radio.regularization, covariance)
    beams = beams_for(model, csi) * wanted[:, None, None]

    parts = in_float64(projected_parts(beams, estimates)).reshape(draws, -1)
    projection, square = (_total(x).reshape(-1, 2 * users) for x in (parts, parts**2))
    rows = in_float64(jnp.concatenate([beams.real, beams.imag])).transpose(2, 0, 1)
    share = _total(squared(in_float64(at_antennas(beams)))) if model.limited_antennas else None
    return _Sums(projection, square, rows.mT @ rows, share)


def draw_moments(model: Model, radio: Radio, drop: Drop, stream: Stream) -> Moments:
    """Return the means of wᴴh and |wᴴh|² over `model.realizations` draws of the received pilots of one drop."""
    sharers, (batches, draws), users = _sharers(model), batches_of(model), model.users
    places = np.argsort(sharers.ravel(), kind="stable")[: model.cells]

    def by_pilot(per_link: Array) -> Array:
        chosen = jnp.take(per_link, sharers, 0, fill_value=0).swapaxes(1, 2)
        return chosen.reshape(-1, *chosen.shape[2:])

    def by_cell(per_link: Array) -> Array:
        return per_link.reshape(len(sharers), users, -1, users).swapaxes(1, 2).reshape(-1, users, users)[places]

    def station(bs: Array, beta: Array, direction: Array) -> Moments:
        links = by_pilot(beta), by_pilot(direction)
        pilots = map_large(jax.jit(lambda link: _pilot(model, radio, *link)), links, len(links[0]))

        def batch(number: Array) -> _Sums:
            wanted = number * draws + np.arange(draws) < model.realizations
            return _batch(model, radio, pilots, jnp.asarray(places)[bs], stream.at(number * model.cells + bs), wanted)

        batch = jax.jit(batch)  # traced once, for its shapes and its body
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape), jax.eval_shape(batch, jnp.int32(0)))
        numbers = jnp.arange(batches, dtype=jnp.int32)
        sums = jax.lax.scan(lambda sums, number: (jax.tree.map(jnp.add, sums, batch(number)), None), zeros, numbers)[0]
        projection, square, outer, share = jax.tree.map(lambda total: total / model.realizations, sums)
        from_errors = pilots.error_covariance.reshape(len(square), -1) @ outer.reshape(users, -1).T
        # C is a difference, which rounding can leave a little indefinite.
        square = square[:, :users] + square[:, users:] + jnp.maximum(from_errors, 0)
        return Moments(by_cell(jax.lax.complex(*jnp.split(projection, 2, 1))), by_cell(square), share)

    return over_stations(station, model, drop.beta, drop.direction)
