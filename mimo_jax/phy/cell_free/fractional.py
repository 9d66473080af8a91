"""Fractional power control: powers in proportion to a power υ of the large-scale gains.

A cellular network is the case in which each cluster is one station.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.phy.cell_free.clusters import PerLink, Serves, find_neighbours

_PerUser = Float[Array, " user"]
_Matrix = Float[Array, "constraint user"]
_Limits = Float[Array, " constraint"]
_Exponent = Float[Array, ""] | float

EXPONENT = -0.5
"""The default υ, which favours weak users."""
DISTRIBUTED_EXPONENT = 0.5
"""The default υ on a distributed downlink, with which an AP spends most on the users near it."""


def _relative_power(gain: Float[Array, "*shape"], exponent: _Exponent) -> Float[Array, "*shape"]:
    """Return gain^υ up to a common factor, which keeps it from overflowing. No gain gives 0, whatever υ is."""
    present = gain > 0
    scaled = exponent * jnp.log(jnp.where(present, gain, 1))
    return jnp.exp(jnp.where(present, scaled - scaled.max(where=present, initial=-jnp.inf), -jnp.inf))


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / jnp.where(denominator > 0, denominator, 1)


def uplink_shares(beta: PerLink, serves: Serves, exponent: _Exponent) -> _PerUser:
    """Return the share of its limit that each user sends: g_k^υ / max g_i^υ over S_k, g_k = Σ β_lk over M_k (7.35)."""
    wanted = _relative_power((beta * serves).sum(0), exponent)
    return _ratio(wanted, (find_neighbours(serves) * wanted).max(1))


def headroom(power: _PerUser, matrix: _Matrix, limit: _Limits) -> _PerUser:
    """Return for each stream the least limit/(A·p) of the rows that it is in. Times that, all limits hold."""
    return jnp.where(matrix > 0, _ratio(limit, matrix @ power)[:, None], jnp.inf).min(0)


def proportional_powers(
    beta: PerLink, serves: Serves, matrix: _Matrix, limit: _Limits, exponent: _Exponent
) -> _PerUser:
    """Return powers in proportion to g_k^υ, as large as the limits allow. In a cell, that is max_power·β^υ/Σβ^υ."""
    wanted = _relative_power((beta * serves).sum(0), exponent)
    return wanted * headroom(wanted, matrix, limit)


def centralized_powers(
    beta: PerLink,
    serves: Serves,
    share: PerLink,
    max_power: Float[Array, " ap"],
    exponent: _Exponent,
    share_exponent: _Exponent,
) -> _PerUser:
    """Return the powers of a centralized downlink (eq. 7.43).

    With ω_k the largest share of stream k that one AP sends, and x_k = g_k^υ ω_k^(−κ),

        ρ_k = x_k / max over l in M_k of (Σ over i in D_l of ω_i x_i / max_power_l)
    """
    largest = share.max(0)
    wanted = _relative_power((beta * serves).sum(0), exponent) * largest**-share_exponent
    return wanted * headroom(wanted, serves * largest, max_power)


def distributed_powers(beta: PerLink, serves: Serves, max_power: Float[Array, " ap"], exponent: _Exponent) -> PerLink:
    """Return what each AP of a distributed downlink sends each user: max_power·β_lk^υ / Σ β_li^υ over D_l (7.47)."""
    wanted = _relative_power(beta * serves, exponent)
    return max_power[:, None] * _ratio(wanted, wanted.sum(1, keepdims=True))
