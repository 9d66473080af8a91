"""One drop of users: where they are, and each link's large-scale gain."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mimo_jax.backend.ops import circle, log
from mimo_jax.channel.cellular.config import Geometry, Model
from mimo_jax.channel.cellular.tr38901 import make_link_sampler
from mimo_jax.channel.random import Purpose, Stream, sample_by_rejection

PerLink = Float[Array, "bs cell user"]
_Links = Float[Array, "_quantity bs cell user"]
"""What is drawn together for each link, its gain in dB first."""


class LineOfSight(NamedTuple):
    """The direct path of each link. One station's share has no `bs` axis."""

    relative_k_factor: Float[Array, "*bs cell user"]
    """The K-factor over the scenario's median, and 0 for a link that has no line of sight."""
    phase: Float[Array, "*bs cell user"]
    """In radians."""


class Drop(NamedTuple):
    """The large-scale state of one trial, which the fading does not change. One station's share has no `bs` axis."""

    position: Float[Array, "cell user xy"]
    """In metres."""
    beta: Float[Array, "*bs cell user"]
    """β, each link's mean power gain per antenna."""
    direction: Float[Array, "*bs cell user xy"]
    """The unit vector from the station to the user."""
    line_of_sight: LineOfSight | None = None


def _draw_in_ring(
    stream: Stream, model: Model, geometry: Geometry, inner: Float[Array, ""], outer: Float[Array, ""]
) -> Float[Array, "cell user xy"]:
    """Draw points uniformly over a ring, given its radii in metres. The squared distance is then uniform."""
    area, turns = stream.uniforms(
        Purpose.POSITION, (model.cells, model.users), (model.cells, model.count_users(geometry))
    )
    return jnp.sqrt(inner**2 + area * (outer**2 - inner**2))[..., None] * jnp.stack(circle(turns), -1)


def _draw_offsets(stream: Stream, model: Model, geometry: Geometry) -> Float[Array, "cell user xy"]:
    """Draw each user's offset from its station in metres, uniformly over the cell beyond `min_distance`.

    A polygon is sampled by rejection from the ring that reaches its corners.
    """
    sides = model.sites.sides
    if not sides:
        return _draw_in_ring(stream, model, geometry, geometry.min_distance, geometry.cell_radius)
    side_normals = 2 * np.pi * np.arange(sides) / sides
    apothem = geometry.site_distance / 2

    def attempt(count: Int[Array, ""]) -> tuple[Float[Array, "cell user xy"], Bool[Array, "cell user 1"]]:
        offset = _draw_in_ring(
            stream.at(count), model, geometry, geometry.min_distance, apothem / math.cos(math.pi / sides)
        )
        return offset, (offset[..., :1] * np.cos(side_normals) + offset[..., 1:] * np.sin(side_normals) <= apothem).all(
            -1, keepdims=True
        )

    return sample_by_rejection(attempt)


def _count_links(model: Model, geometry: Geometry) -> tuple:
    """Return the true sizes of [bs, cell, user]."""
    return model.cells, model.cells, model.count_users(geometry)


def _draw_links(model: Model, attempt: Callable[[Stream], _Links], stream: Stream) -> _Links:
    """Draw the links. With `association = strongest`, a user's are drawn again until its own has the largest gain."""
    if model.association != "strongest":
        return attempt(stream.at(0))

    def draw_and_judge(count: Int[Array, ""]) -> tuple[_Links, Bool[Array, "cell user"]]:
        links = attempt(stream.at(count))
        return links, jnp.diagonal(links[0]).T >= links[0].max(0)

    return sample_by_rejection(draw_and_judge)


def _draw_power_law_gains(stream: Stream, model: Model, geometry: Geometry, distance: PerLink) -> PerLink:
    """Return the gains in dB. At the distance d, and with a standard normal z for each link, they are:

    reference_gain_db + 10·path_loss_exponent·log10(reference_distance/d) + shadowing_db·z.
    """
    decades = log(geometry.reference_distance / distance) / math.log(10)
    median_db = geometry.reference_gain_db + 10 * geometry.path_loss_exponent * decades

    def add_shadowing(stream: Stream) -> _Links:
        normal = math.sqrt(2) * stream.normal_parts(Purpose.SHADOWING, distance.shape, _count_links(model, geometry))[0]
        return (median_db + geometry.shadowing_db * normal)[None]

    return _draw_links(model, add_shadowing, stream)[0]


def _draw_3gpp_gains(
    stream: Stream, model: Model, geometry: Geometry, distance: PerLink, position: Float[Array, "cell user xy"]
) -> tuple[PerLink, PerLink]:
    """Return the gains in dB under the 3GPP laws, and 1 or 0 for whether each link has a line of sight."""
    assert geometry.site is not None
    draw = make_link_sampler(
        model.path_loss, model.line_of_sight, geometry.site, distance, position, model.count_users(geometry)
    )
    gain_db, in_sight = _draw_links(model, lambda stream: jnp.stack(draw(stream)), stream)
    return gain_db, in_sight


def _from_db(decibels: PerLink) -> PerLink:
    return jnp.exp(decibels * (math.log(10) / 10))


def _draw_line_of_sight(stream: Stream, model: Model, geometry: Geometry, in_sight: PerLink) -> LineOfSight:
    normal = math.sqrt(2) * stream.normal_parts(Purpose.K_FACTOR, in_sight.shape, _count_links(model, geometry))[0]
    turns = stream.uniforms(Purpose.PHASE, in_sight.shape, _count_links(model, geometry))[0]
    return LineOfSight(in_sight * _from_db(geometry.k_factor_spread_db * normal), 2 * np.pi * turns)


def draw_drop(stream: Stream, model: Model, geometry: Geometry) -> Drop:
    """Place the users, and draw each link's path loss, its log-normal shadowing and its line of sight.

    With wrap-around, a link leads to the nearest copy of its station. Users of padding have no gain.
    """
    layout = model.sites
    stations = geometry.site_distance * layout.stations
    position = stations[:, None] + _draw_offsets(stream, model, geometry)
    direct = path = position - stations[:, None, None]
    for shift in layout.copies[1:]:
        other = direct - geometry.site_distance * shift
        path = jnp.where((other**2).sum(-1, keepdims=True) < (path**2).sum(-1, keepdims=True), other, path)
    distance = jnp.sqrt(path[..., 0] ** 2 + path[..., 1] ** 2)
    if model.path_loss == "power-law":
        gain_db, in_sight = _draw_power_law_gains(stream, model, geometry, distance), jnp.ones_like(distance)
    else:
        gain_db, in_sight = _draw_3gpp_gains(stream, model, geometry, distance, position)
    sight = None if model.fading == "iid" else _draw_line_of_sight(stream, model, geometry, in_sight)
    return Drop(position, model.mask_users(geometry, _from_db(gain_db)), path / distance[..., None], sight)
