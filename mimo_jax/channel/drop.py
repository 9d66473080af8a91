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
    """The large-scale state of one trial, which the fading does not change."""

    position: Float[Array, "cell user xy"]
    """In metres."""
    beta: PerLink
    """β, each link's mean power gain per antenna."""
    direction: Float[Array, "bs cell user xy"]
    """The unit vector from the station to the user."""


def layout_in(model: Model) -> Layout:
    return layout_of(model.layout, model.cells, model.wrap_around, model.pilot_reuse)


def _uniform_in_ring(
    stream: Stream, model: Model, inner: Float[Array, ""], outer: Float[Array, ""]
) -> Float[Array, "cell user xy"]:
    """Draw points uniformly over a ring, given its radii in metres. The squared distance is then uniform."""
    area, turns = stream.uniforms(Purpose.POSITION, (model.cells, model.users))
    return jnp.sqrt(inner**2 + area * (outer**2 - inner**2))[..., None] * jnp.stack(circle(turns), -1)


def _offsets(stream: Stream, model: Model, geometry: Geometry) -> Float[Array, "cell user xy"]:
    """Draw each user's offset from its station in metres, uniformly over the cell beyond `min_distance`.

    A polygon is sampled by rejection from the ring that reaches its corners.
    """
    sides = layout_in(model).sides
    if not sides:
        return _uniform_in_ring(stream, model, geometry.min_distance, geometry.cell_radius)
    side_normals = 2 * np.pi * np.arange(sides) / sides
    apothem = geometry.site_distance / 2

    def attempt(count: Int[Array, ""]) -> tuple[Float[Array, "cell user xy"], Bool[Array, "cell user 1"]]:
        offset = _uniform_in_ring(stream.at(count), model, geometry.min_distance, apothem / math.cos(math.pi / sides))
        return offset, (offset[..., :1] * np.cos(side_normals) + offset[..., 1:] * np.sin(side_normals) <= apothem).all(
            -1, keepdims=True
        )

    return redrawn(attempt)


def draw_drop(stream: Stream, model: Model, geometry: Geometry) -> Drop:
    """Place the users, and draw each link's path loss and log-normal shadowing.

    At the distance d, and with a standard normal z for each link,

        10·log10 β = reference_gain_db + 10·path_loss_exponent·log10(reference_distance/d) + shadowing_db·z

    With wrap-around, d is the distance to the nearest copy of the station. With `association = strongest`, a user's
    shadowing is drawn again until its own station has the largest β.
    """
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
