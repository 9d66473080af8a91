"""The large-scale laws of 3GPP TR 38.901 for outdoor users up to 13 m high: urban macro and urban micro street canyon.

These are its path loss and shadowing (Table 7.4.1-1), its line-of-sight (LOS) probability (Table 7.4.2-1), and its
correlation distances and K-factors (Table 7.5-6). Its cluster model of the small-scale fading is not here.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mimo_jax.channel.random import Purpose, Stream

_PerLink = Float[Array, "*links"]
_LIGHT = 3e8
"""In m/s, as the report rounds it."""
_ALWAYS_IN_SIGHT = 18.0
"""The horizontal distance, in metres, up to which every link has a line of sight."""


class Site(NamedTuple):
    """The carrier frequency in Hz, and the heights in metres."""

    carrier_frequency: Any
    station_height: Any
    user_height: Any


class Environment(NamedTuple):
    """One of the report's scenarios. Pairs are (LOS, NLOS)."""

    los: tuple[float, float, float]
    """In dB: the intercept, the slope in lg D before the breakpoint, and the factor on the breakpoint's term."""
    nlos: tuple[float, float, float, float]
    """In dB: the intercept, and the slopes in lg D, in lg f and in the user's height."""
    sight_distance: float
    """In metres: the decay length of the LOS probability."""
    shadowing_db: tuple[float, float]
    correlation_distance: tuple[float, float]
    k_factor_spread_db: float


ENVIRONMENTS = {
    "3gpp-uma": Environment((28, 22, 9), (13.54, 39.08, 20, 0.6), 63, (4, 6), (37, 50), 3.5),
    "3gpp-umi": Environment((32.4, 21, 9.5), (22.4, 35.3, 21.3, 0.3), 36, (4, 7.82), (10, 13), 5),
}
MEAN_K_FACTOR_DB = 9.0
"""In both environments."""


class Links(NamedTuple):
    """One draw of the links between stations and users."""

    gain_db: Float[Array, "bs cell user"]
    """The shadowing less the path loss."""
    in_sight: Bool[Array, "bs cell user"]


def compute_path_loss_db(environment: Environment, site: Site, distance: _PerLink) -> tuple[_PerLink, _PerLink]:
    """Return the LOS and the NLOS path loss at horizontal distances d in metres.

    With the direct distance D, the frequency f in GHz, the heights H and h, and the breakpoint d' = 4(H − 1)(h − 1)f/c,

        LOS  = a + b·lg D + 20·lg f                                  for d ≤ d'
               a + 40·lg D + 20·lg f − c·lg(d'² + (H − h)²)          beyond
        NLOS = max(LOS, a' + b'·lg D + c'·lg f − e·(h − 1.5))
    """
    frequency, station, user = site
    lg_direct, lg_frequency = jnp.log10(distance**2 + (station - user) ** 2) / 2, jnp.log10(frequency / 1e9)
    breakpoint = 4 * (station - 1) * (user - 1) * frequency / _LIGHT
    intercept, slope, factor = environment.los
    beyond = 40 * lg_direct - factor * jnp.log10(breakpoint**2 + (station - user) ** 2)
    los = intercept + 20 * lg_frequency + jnp.where(distance <= breakpoint, slope * lg_direct, beyond)
    intercept, slope, frequency_slope, height_slope = environment.nlos
    nlos = intercept + slope * lg_direct + frequency_slope * lg_frequency - height_slope * (user - 1.5)
    return los, jnp.maximum(los, nlos)


def compute_los_probability(environment: Environment, distance: _PerLink) -> _PerLink:
    """Return 18/d + (1 − 18/d)·exp(−d/`sight_distance`) at horizontal distances d in metres, and 1 up to 18 m."""
    near = _ALWAYS_IN_SIGHT / jnp.maximum(distance, _ALWAYS_IN_SIGHT)
    return near + (1 - near) * jnp.exp(-distance / environment.sight_distance)


def make_link_sampler(
    path_loss: str,
    line_of_sight: str,
    site: Site,
    distance: Float[Array, "bs cell user"],
    position: Float[Array, "cell user xy"],
    users: Any,
) -> Callable[[Stream], Links]:
    """Return the function that draws each link's line of sight and shadowing. What all draws share is computed here.

    Lines of sight are independent. Each station has one Gaussian shadowing field for its LOS links and one for the
    others, in which two users δ apart have the correlation exp(−δ/`correlation_distance`).

    Args:
        path_loss: A key of `ENVIRONMENTS`.
        line_of_sight: `random`, `always` or `never`.
        site: The frequency and the heights.
        distance: Horizontal, in metres.
        position: The users', in metres. δ takes no wrap-around, which could leave the correlations indefinite.
        users: How many of each cell's users are not padding.
    """
    environment = ENVIRONMENTS[path_loss]
    losses = compute_path_loss_db(environment, site, distance)
    chance = (
        compute_los_probability(environment, distance)
        if line_of_sight == "random"
        else float(line_of_sight == "always")
    )
    cells, room = position.shape[:2]
    position, is_present = position.reshape(-1, 2), np.tile(np.arange(room), cells) < users
    apart = jnp.sqrt(((position[:, None] - position) ** 2).sum(-1))
    apart = jnp.where((is_present[:, None] & is_present) | np.eye(len(apart), dtype=bool), apart, jnp.inf)
    factors = jnp.linalg.cholesky(jnp.exp(-apart / np.array(environment.correlation_distance, float)[:, None, None]))

    def draw(stream: Stream) -> Links:
        in_sight = stream.uniforms(Purpose.LINE_OF_SIGHT, distance.shape, (cells, cells, users))[0] < chance
        normals = stream.normal_parts(Purpose.SHADOWING, distance.shape, (cells, cells, users))
        los, nlos = (
            math.sqrt(2) * spread * (normal.reshape(cells, -1) @ factor.T).reshape(loss.shape) - loss
            for spread, normal, factor, loss in zip(environment.shadowing_db, normals, factors, losses, strict=True)
        )
        return Links(jnp.where(in_sight, los, nlos), in_sight)

    return draw


def estimate_largest_gain_db(path_loss: str, carrier_frequency: float, distance: float) -> float:
    """Return a gain that links of at least this length rarely exceed: LOS, with three deviations of shadowing."""
    environment = ENVIRONMENTS[path_loss]
    intercept, slope, _ = environment.los
    loss = intercept + slope * math.log10(distance) + 20 * math.log10(carrier_frequency / 1e9)
    return 3 * max(environment.shadowing_db) - loss
