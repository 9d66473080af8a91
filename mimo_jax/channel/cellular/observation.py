"""What every fading model delivers: channels projected on the beams, and the radii of the error balls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from mimo_jax.channel.cellular.config import Model
from mimo_jax.channel.random import Stream
from mimo_jax.phy.beamforming import LocalCSI, beams_of
from mimo_jax.phy.uncertainty import squared
from mimo_jax.scenario.checks import ESTIMATED

MOST_DRAWS_AT_ONCE = 25
"""Draws in a batch share their matrix products, and memory grows with them. Changing this changes the trials."""


class Observation(NamedTuple):
    """One fading draw, projected on each station's beams. One station's share has no `bs` axis."""

    estimated: Complex[Array, "*bs cell user beam"]
    """wᴴĥ."""
    error: Complex[Array, "*bs cell user beam"]
    """wᴴΔ: the estimator's own error, or else one drawn on the sphere of the unit radius."""
    unit_radius: Float[Array, "*bs cell user"]
    """The radius of each link's error ball at a radius scale of 1."""
    beams: Complex[Array, "*bs span beam"]
    """Each station's beams, in an orthonormal basis of their span."""
    antenna_share: Float[Array, "*bs element beam"] | None = None
    """|w[m]|², the share of a stream's power that antenna m sends. None unless the antennas have limits."""
    error_covariance: Inexact[Array, "*bs _receiver _user _row _column"] | None = None
    """Of wᴴΔ, for the estimators whose error is Gaussian: see `phy.gaussian_errors`."""


class Moments(NamedTuple):
    """The averages over fading draws that the hardening bound needs."""

    mean: Complex[Array, "*bs cell user beam"]
    """E wᴴh."""
    mean_square: Float[Array, "*bs cell user beam"]
    """E |wᴴh|²."""
    antenna_share: Float[Array, "*bs element beam"] | None = None
    """E |w[m]|². None unless the antennas have limits."""


class ChannelVectors(NamedTuple):
    """A batch of fading draws as whole vectors over the antennas. One station's share has no `bs` axis."""

    estimate: Complex[Array, "draw *bs cell user element"]
    """ĥ."""
    error: Complex[Array, "draw *bs cell user element"]
    """Δ, as in `Observation`."""
    precoder_estimate: Complex[Array, "draw *bs cell user element"]
    """What the beams are made from: the received pilot under `ls`, and else ĥ."""
    beams: Complex[Array, "draw *bs element beam"]
    unit_radius: Float[Array, "draw *bs cell user"]


def unit_radius_of(
    model: Model,
    beta: Float[Array, "*links"],
    estimate_squared_norm: Callable[[], Array],
    error_variance: Callable[[], Array],
) -> Float[Array, "*links"]:
    """Return each link's error radius r at a radius scale of 1.

    By `uncertainty_scale`, r² is β (`large-scale`), ‖ĥ‖² (`relative`), 1 (`absolute`) or σₑ² (`outage`).

    Args:
        model: Names the scale and the precision.
        beta: The large-scale gains β.
        estimate_squared_norm: Computes ‖ĥ‖². It is a function, so that only the scale that needs it pays for it.
        error_variance: Computes σₑ², the variance of the MMSE estimate's error, likewise.
    """
    squares = {
        "large-scale": lambda: beta,
        "relative": estimate_squared_norm,
        "absolute": lambda: jnp.ones_like(beta),
        "outage": error_variance,
    }
    return jnp.sqrt(squares[model.uncertainty_scale]()).astype(model.precision)


def in_float64(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return x.astype(jnp.promote_types(x.dtype, jnp.float64))


def beams_for(model: Model, csi: LocalCSI) -> Complex[Array, "*batch antenna beam"]:
    """The precoder's beams. Those that solve a linear system do so in float64, as gains can be decades apart."""
    own = csi.own if model.precoder == "mr" else in_float64(csi.own)
    return beams_of(model.precoder, csi._replace(own=own)).astype(csi.own.dtype)


def antenna_share_of(model: Model, beams: Callable[[], Array]) -> Array | None:
    """Return |w[m]|² where antennas have limits. `beams` computes w, with one row for each physical antenna m."""
    return squared(beams()) if model.limited_antennas else None


def over_stations(station: Callable[..., Any], model: Model, *per_station: Any) -> Any:
    """Call `station` with each station's index and its row of each pytree, a few stations at a time."""
    batch_size = model.stations_at_once if model.stations_at_once > 1 else None
    return jax.lax.map(lambda row: station(*row), (jnp.arange(model.cells), *per_station), batch_size=batch_size)


def batches_of(model: Model) -> tuple[int, int]:
    """Return in how many batches a trial's fading is drawn, and the draws in each. The last few may be surplus."""
    total = max(model.realizations, 1)
    batches = -(-total // MOST_DRAWS_AT_ONCE)
    return batches, -(-total // batches)


def averaged(
    draw_batch: Callable[[Stream, int], tuple[Array, Array | None]], model: Model, stream: Stream, bs: Int[Array, ""]
) -> Moments:
    """Return one station's sample means over `model.realizations` fading draws, which are made in batches.

    Args:
        draw_batch: Takes random numbers and a count of draws. It returns wᴴh as [draw, cell, user, beam], and the
            `antenna_share_of` each draw's beams.
        model: The static choices.
        stream: The trial's random numbers.
        bs: The station's index.
    """
    batches, draws = batches_of(model)

    def add(batch: Array, sums: Moments) -> Moments:
        true, share = draw_batch(stream.at(batch * model.cells + bs), draws)
        wanted = batch * draws + np.arange(draws) < model.realizations
        true = in_float64(jnp.where(wanted[:, None, None, None], true, 0))
        if share is not None:
            share = jnp.where(wanted[:, None, None], share, 0).sum(0)
        return jax.tree.map(jnp.add, sums, Moments(true.sum(0), squared(true).sum(0), share))

    zero = jnp.zeros((model.cells, model.users, model.users))
    no_share = jnp.zeros((model.limited_antennas, model.users)) if model.limited_antennas else None
    sums = jax.lax.fori_loop(0, batches, add, Moments(zero + 0j, zero, no_share))
    return jax.tree.map(lambda total: total / model.realizations, sums)


def true_projection(
    model: Model, csi: Observation, radius_scale: Float[Array, ""] | float
) -> Complex[Array, "*bs cell user beam"]:
    """Return wᴴh = wᴴĥ + wᴴΔ, the true channels projected on the beams.

    An estimator that works from pilots has its own error. For the others, Δ lies on the surface of the error ball and
    so grows with `radius_scale`.
    """
    return csi.estimated + (
        csi.error if model.estimator in ESTIMATED else jnp.asarray(radius_scale, model.precision) * csi.error
    )
