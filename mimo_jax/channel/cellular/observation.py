"""What the ways of drawing a trial's fading share: batches of draws, beams and the radii of the error balls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from mimo_jax.channel.cellular.config import Model
from mimo_jax.channel.cellular.drop import Drop
from mimo_jax.phy.beamforming import LocalCSI, make_unit_beams
from mimo_jax.phy.gains import HardeningMoments, Moments

MOST_DRAWS_AT_ONCE = 25
"""Draws in a batch share their matrix products, and memory grows with them. Changing this changes the trials."""


class ChannelVectors(NamedTuple):
    """A batch of fading draws as whole vectors over the antennas. One station's share has no `bs` axis."""

    estimate: Complex[Array, "draw *bs cell user element"]
    """ĥ."""
    error: Complex[Array, "draw *bs cell user element"]
    """Δ: the estimator's own error, or else one drawn on the sphere of the unit radius."""
    precoder_estimate: Complex[Array, "draw *bs cell user element"]
    """What the beams are made from: the received pilot under `ls`, and else ĥ."""
    beams: Complex[Array, "draw *bs element beam"]
    unit_radius: Float[Array, "draw *bs cell user"]


def compute_unit_radius(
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
        error_variance: Computes σₑ², the variance of the error, likewise.
    """
    squares = {
        "large-scale": lambda: beta,
        "relative": estimate_squared_norm,
        "absolute": lambda: jnp.ones_like(beta),
        "outage": error_variance,
    }
    return jnp.sqrt(squares[model.uncertainty_scale]()).astype(model.precision)


def to_float64(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """Return real or complex numbers in double precision."""
    return x.astype(jnp.promote_types(x.dtype, jnp.float64))


def to_precision(x: Inexact[Array, "*shape"], precision: str) -> Inexact[Array, "*shape"]:
    """Return real or complex numbers in the precision of the real type of this name."""
    return x.astype(jnp.result_type(precision, 1j) if jnp.iscomplexobj(x) else precision)


def make_beams(model: Model, csi: LocalCSI) -> Complex[Array, "*batch antenna beam"]:
    """Return the precoder's beams. Those that solve a linear system do so in float64, as gains can be decades apart."""
    own = csi.own if model.precoder == "mr" else to_float64(csi.own)
    return make_unit_beams(model.precoder, csi._replace(own=own)).astype(csi.own.dtype)


def map_stations(station: Callable[..., Any], model: Model, drop: Drop, *per_station: Any) -> Any:
    """Call `station` with each station's index, its share of the drop and its row of each further array."""

    def call(row: tuple) -> Any:
        bs, share, *rest = row
        return station(bs, Drop(drop.position, *share), *rest)

    batch_size = model.stations_at_once if model.stations_at_once > 1 else None
    return jax.lax.map(call, (jnp.arange(model.cells), drop[1:], *per_station), batch_size=batch_size)


def plan_batches(model: Model) -> tuple[int, int]:
    """Return in how many batches `realizations` draws are made, and the draws in each. The last few may be surplus."""
    total = max(model.realizations, 1)
    batches = -(-total // MOST_DRAWS_AT_ONCE)
    return batches, -(-total // batches)


def find_counted_draws(model: Model, batch: Any) -> Any:
    """Return which of a batch's draws are not surplus. The design's batches come first, and then as many held out."""
    batches, draws = plan_batches(model)
    return batch % batches * draws + np.arange(draws) < model.realizations


def average_twice(sum_batch: Callable[[Array, Array], Any], model: Model) -> Any:
    """Return means over the design's fading draws and over as many held-out ones, along a new first axis of size 2.

    Args:
        sum_batch: Takes a batch's number and the mask of its draws that count, and returns a pytree of their sums.
        model: Gives the number of draws.
    """
    batches = plan_batches(model)[0]
    sum_numbered = jax.jit(lambda batch: sum_batch(batch, find_counted_draws(model, batch)))  # traced only once
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(sum_numbered, jnp.int32(0)))

    def sum_set(numbers: Array) -> Any:
        return jax.lax.scan(
            lambda sums, batch: (jax.tree.map(jnp.add, sums, sum_numbered(batch)), None), zeros, numbers
        )[0]

    sums = jax.lax.map(sum_set, jnp.arange(2 * batches, dtype=jnp.int32).reshape(2, batches))
    return jax.tree.map(lambda total: total / model.realizations, sums)


def split_moments(both: Moments, axis: int) -> HardeningMoments:
    """Return the design's means and the held-out ones, which `average_twice` has put along this axis."""
    return HardeningMoments(*(jax.tree.map(lambda x, i=i: x.take(i, axis), both) for i in range(2)))
