"""One drop of users: where they are, and each link's large-scale gain."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mimo_jax.backend.ops import circle, log
from mimo_jax.channel.config import Geometry, Model
from mimo_jax.channel.random import Purpose, Stream, redrawn
from mimo_jax.scenario.layouts import Layout, layout_of

PerLink = Float[Array, "bs cell user"]


class Drop(NamedTuple):
    position: Float[Array, "cell user xy"]
    beta: PerLink
    direction: Float[Array, "bs cell user xy"]
    """The unit vector from the station to the user."""


def layout_in(model: Model) -> Layout:
    return layout_of(model.layout, model.cells, model.wrap_around, model.pilot_reuse)


def _in_ring(
    stream: Stream, model: Model, inner: Float[Array, ""], outer: Float[Array, ""]
) -> Float[Array, "cell user xy"]:
    area, turns = stream.uniforms(Purpose.POSITION, (model.cells, model.users))
    return jnp.sqrt(inner**2 + area * (outer**2 - inner**2))[..., None] * jnp.stack(circle(turns), -1)


def _offsets(stream: Stream, model: Model, geometry: Geometry) -> Float[Array, "cell user xy"]:
    """Each user's place relative to its station, uniform over the cell beyond `min_distance`."""
    sides = layout_in(model).sides
    if not sides:
        return _in_ring(stream, model, geometry.min_distance, geometry.cell_radius)
    facing = 2 * np.pi * np.arange(sides) / sides
    half = geometry.site_distance / 2

    def attempt(count: Int[Array, ""]) -> tuple[Float[Array, "cell user xy"], Bool[Array, "cell user 1"]]:
        offset = _in_ring(stream.at(count), model, geometry.min_distance, half / math.cos(math.pi / sides))
        return offset, (offset[..., :1] * np.cos(facing) + offset[..., 1:] * np.sin(facing) <= half).all(
            -1, keepdims=True
        )

    return redrawn(attempt)


def draw_drop(stream: Stream, model: Model, geometry: Geometry) -> Drop:
    layout = layout_in(model)
    stations = geometry.site_distance * layout.stations
    position = stations[:, None] + _offsets(stream, model, geometry)
    direct = path = position - stations[:, None, None]
    for shift in layout.copies[1:]:
        other = direct - geometry.site_distance * shift
        path = jnp.where((other**2).sum(-1, keepdims=True) < (path**2).sum(-1, keepdims=True), other, path)
    distance = jnp.sqrt((path**2).sum(-1))
    decades = log(geometry.reference_distance / distance) / math.log(10)
    median_db = geometry.reference_gain_db + 10 * geometry.path_loss_exponent * decades

    def shadowed(count: Int[Array, ""] | int) -> tuple[PerLink, Bool[Array, "cell user"]]:
        normal = math.sqrt(2) * stream.at(count).normal_parts(Purpose.SHADOWING, distance.shape)[0]
        gain_db = median_db + geometry.shadowing_db * normal
        return gain_db, jnp.diagonal(gain_db).T >= gain_db.max(0)

    gain_db = redrawn(shadowed) if model.association == "strongest" else shadowed(0)[0]
    return Drop(position, jnp.exp(gain_db * (math.log(10) / 10)), path / distance[..., None])
