"""One drop: where the APs and users are, each link's large-scale gain, the pilots and the clusters."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mimo_jax.channel.cell_free.config import Geometry, Model, mask_padding
from mimo_jax.channel.random import Purpose, Stream
from mimo_jax.phy.cell_free.clusters import PerLink, Serves

_Pilots = Int[Array, " user"]
_NEAR, _FAR = 10.0, 50.0
"""Where the slope of the three-slope path loss changes, in metres."""


class Drop(NamedTuple):
    """The large-scale state of one trial, which the fading does not change."""

    ap_position: Float[Array, "ap xy"]
    """In metres."""
    position: Float[Array, "user xy"]
    beta: PerLink
    """β, each link's mean power gain per antenna."""
    azimuth: PerLink
    """The bearing from the AP to the user, in radians from the x axis."""
    elevation: PerLink
    pilot: _Pilots
    serves: Serves


def assign_pilots(beta: PerLink, pilots: int) -> _Pilots:
    """Give the first users a pilot each, and each later one the pilot with the least Σβ at its master (Algorithm 4.1).

    A user's master is the AP with the largest β to it, and the sum is over the pilot's earlier users.
    """
    users = beta.shape[1]
    at_master, order = beta[beta.argmax(0)], jnp.arange(users, dtype=jnp.int32)

    def assign(user: Array, pilot: _Pilots) -> _Pilots:
        earlier = (pilot == jnp.arange(pilots)[:, None]) & (order < user)
        return pilot.at[user].set((earlier * at_master[user]).sum(1).argmin().astype(pilot.dtype))

    return jax.lax.fori_loop(pilots, users, assign, order) if users > pilots else order


def form_clusters(beta: PerLink, pilot: _Pilots) -> Serves:
    """Let each master serve its user, and each AP serve on each pilot the user with the largest β to it."""
    strongest_on_pilot = jnp.where(pilot[:, None] == pilot, beta[:, None], 0).argmax(2)
    return (strongest_on_pilot == jnp.arange(len(pilot))) | (jnp.arange(len(beta))[:, None] == beta.argmax(0))


def compute_three_slope_db(distance: PerLink) -> PerLink:
    """Return the median gain in dB at a horizontal distance in metres, for APs 15 m high at 1.9 GHz.

    With d in km it is −140.7 − 35·log10 d beyond 50 m, falls as 20·log10 d from 10 to 50 m, and is constant under 10 m
    (Ngo, Ashikhmin, Yang, Larsson and Marzetta, "Cell-Free Massive MIMO Versus Small Cells", 2017).
    """
    far, near = (jnp.log10(jnp.maximum(distance, least) / 1000) for least in (_FAR, _NEAR))
    return -140.7 - 15 * far - 20 * near


def build_drop(
    model: Model,
    geometry: Geometry,
    ap_position: Float[Array, "ap xy"],
    position: Float[Array, "user xy"],
    normal: PerLink,
) -> Drop:
    """Return the drop with these positions, and with the shadowing that these standard normal numbers give.

    At the distance d, which includes the APs' height,

        10·log10 β = reference_gain_db + 10·path_loss_exponent·log10(reference_distance/d) + s        (eq. 5.42)

    The shadowing s is Gaussian, and independent between APs. At one AP, that of two users a distance δ apart has the
    covariance shadowing_db² · 2^(−δ/decorrelation_distance) (eq. 5.43). With wrap-around the square is a torus.
    The three-slope law takes the place of the first two terms, and has shadowing only beyond 50 m.
    """

    def measure_offsets(origin: Array) -> Array:
        offset = position - origin[:, None]
        return offset - geometry.area_side * jnp.round(offset / geometry.area_side) if model.wrap_around else offset

    apart = jnp.linalg.norm(measure_offsets(position), axis=-1)
    correlation = mask_padding(geometry.sizes, jnp.exp2(-apart / geometry.decorrelation_distance), users=0)
    correlation = jnp.where(jnp.eye(model.users, dtype=bool), 1, mask_padding(geometry.sizes, correlation, users=1))
    shadowing_db = jnp.where(
        geometry.shadowing_db > 0, geometry.shadowing_db * normal @ jnp.linalg.cholesky(correlation).T, 0
    )
    offset = measure_offsets(ap_position)
    distance = jnp.sqrt((offset**2).sum(-1) + geometry.access_point_height**2)
    if model.path_loss == "three-slope":
        horizontal = jnp.linalg.norm(offset, axis=-1)
        gain_db = compute_three_slope_db(horizontal) + jnp.where(horizontal > _FAR, shadowing_db, 0)
    else:
        path_db = 10 * geometry.path_loss_exponent * jnp.log10(geometry.reference_distance / distance)
        gain_db = geometry.reference_gain_db + path_db + shadowing_db
    beta = mask_padding(geometry.sizes, 10 ** (gain_db / 10), access_points=0, users=1)
    angles = jnp.arctan2(offset[..., 1], offset[..., 0]), jnp.arcsin(geometry.access_point_height / distance)
    pilot = assign_pilots(beta, model.pilots)
    serves = jnp.ones(beta.shape, bool) if model.clusters == "all" else form_clusters(beta, pilot)
    serves = mask_padding(geometry.sizes, serves, access_points=0, users=1)
    return Drop(ap_position, position, beta, *angles, pilot, serves)


def draw_drop(stream: Stream, model: Model, geometry: Geometry) -> Drop:
    """Place APs and users uniformly in the square. More APs leave the others where they are, with their shadowing."""
    ap_position, position = (
        geometry.area_side * jnp.stack(stream.at(part).uniforms(Purpose.POSITION, (count,)), -1)
        for part, count in enumerate((model.access_points, model.users))
    )
    shape, sizes = (model.access_points, model.users), (model.access_points, (geometry.sizes or model).users)
    normal = math.sqrt(2) * stream.normal_parts(Purpose.SHADOWING, shape, sizes)[0]
    return build_drop(model, geometry, ap_position, position, normal)
