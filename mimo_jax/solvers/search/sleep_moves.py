"""Which access points (APs) to put to sleep or to wake next: a forecast from the prices of one solved problem.

A stream is worth its gain over its price, |bᴴu|²/uᴴA u. Both the amplitude bᴴu and the price are sums over the APs, so
any other set of APs changes that worth by a factor r which costs little to compute. At fixed prices the user's SINR z
becomes r·z, and the Lagrangian of the efficiency becomes

    Σ weight·ln(1 + r·z) + λ·ln r − η·(what the APs that are awake consume).

A further penalty on r·z < t stands for the rise of λ that a missed target would bring. All here is for one problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Awake = Bool[Array, " ap"]
_PerUser = Float[Array, " user"]
_Parts = Float[Array, "*sets 2 user"]

_CLEAR_GAIN = 0.3
"""Several APs go to sleep at once only while each would save this share of its cost, as the prices then rise."""
_SHORTLIST = 2
"""For each AP, so many others are examined that could take its place."""


class Forecast(NamedTuple):
    """What one solved problem tells of the others."""

    parts: Float[Array, "ap 2 user"]
    """Each AP's part of each user's amplitude and price. Both sum to 1 over the APs that were awake."""
    cost: Float[Array, " ap"]
    """What the objective loses while an AP is awake, less the worth of its power limit."""
    sinr: _PerUser
    weight: _PerUser
    qos_multiplier: _PerUser
    shortfall: _PerUser
    """ln(t/z), or −∞ without a target."""

    def value(self, totals: _Parts) -> Float[Array, "*sets"]:
        """Return the users' part of the Lagrangian, for sets of APs whose parts have these sums."""
        least = jnp.finfo(totals.dtype).eps
        amplitude, price = jnp.maximum(totals[..., 0, :], least), jnp.maximum(totals[..., 1, :], least)
        ratio = amplitude**2 / price
        logarithm = jnp.log(ratio)
        steepness = self.qos_multiplier + self.weight * self.sinr / (1 + self.sinr)
        penalty = steepness * jnp.maximum(self.shortfall - logarithm, 0) ** 2 / 2
        return (self.weight * jnp.log1p(self.sinr * ratio) + self.qos_multiplier * logarithm - penalty).sum(-1)

    def add_up(self, awake: Awake) -> Float[Array, "2 user"]:
        return jnp.tensordot(awake.astype(self.parts.dtype), self.parts, 1)

    def rate_switches(self, awake: Awake) -> Float[Array, " ap"]:
        """Return what would be gained by switching each AP alone, on or off."""
        totals, sign = self.add_up(awake), jnp.where(awake, -1, 1)
        return self.value(totals + sign[:, None, None] * self.parts) - self.value(totals) - sign * self.cost


def _mark(awake: Awake, ap: Array) -> Awake:
    return jnp.arange(len(awake)) == ap


def drop_several(forecast: Forecast, awake: Awake, most: Int[Array, ""]) -> Awake:
    """Put the least useful AP to sleep, and then one by one up to `most` in all, while that is clearly a gain."""

    def goes_on(now: tuple[Awake, Array, Array]) -> Array:
        return now[2] & (now[1] < most)

    def drop(now: tuple[Awake, Array, Array]) -> tuple[Awake, Array, Array]:
        awake, count, _ = now
        gain = jnp.where(awake, forecast.rate_switches(awake), -jnp.inf)
        ap = gain.argmax()
        is_gain = (count == 0) | (gain[ap] > _CLEAR_GAIN * jnp.abs(forecast.cost[ap]))
        return awake & ~(_mark(awake, ap) & is_gain), count + 1, is_gain

    return jax.lax.while_loop(goes_on, drop, (awake, jnp.zeros_like(most), jnp.array(True)))[0]


def _swap(forecast: Forecast, awake: Awake, alone: Float[Array, " ap"], is_allowed: Array) -> tuple[Awake, Array]:
    """Return the two APs whose exchange promises most, and that gain.

    An AP makes up for another to the extent that they serve the same users. With their shares a and a' of a user's
    amplitude, that adds about (α + λ)·a·a'/((1 − a)(1 + a')) to what each gains `alone`, which gives a shortlist.
    """
    totals = forecast.add_up(awake)
    share = jnp.clip(forecast.parts[:, 0] / jnp.maximum(totals[0], jnp.finfo(alone.dtype).eps), 0, 100)
    steepness = forecast.qos_multiplier + forecast.weight * forecast.sinr / (1 + forecast.sinr)
    overlap = (steepness * share / jnp.maximum(1 - share, 0.2)) @ (share / (1 + share)).T
    promise = jnp.where(is_allowed, alone + overlap, -jnp.inf)
    partners, rows = [], jnp.arange(len(awake))
    for _ in range(_SHORTLIST):
        partners.append(promise.argmax(1))
        promise = jnp.where(rows == partners[-1][:, None], -jnp.inf, promise)
    partner = jnp.stack(partners)
    gain = forecast.value(totals - forecast.parts + forecast.parts[partner]) + forecast.cost - forecast.cost[partner]
    gain = jnp.where(is_allowed[rows, partner], gain, -jnp.inf)
    place, ap = jnp.unravel_index(gain.argmax(), gain.shape)
    return _mark(awake, ap) | _mark(awake, partner[place, ap]), gain[place, ap]


def step_towards(forecast: Forecast, awake: Awake, size: Int[Array, ""], tried: Bool[Array, "round ap"]) -> Awake:
    """Return the most promising set, not yet `tried`, that one move makes of this one.

    The move brings the number of APs that are awake nearer to `size`, or at that size exchanges one for another. If no
    such set is left, it is any other move.
    """
    dropped, woken = awake & ~tried, ~awake & tried
    drops, wakes = dropped.sum(1, keepdims=True), woken.sum(1, keepdims=True)
    is_new = ~((dropped | woken) & (drops + wakes == 1)).any(0)
    exchanged = (dropped & (drops == 1) & (wakes == 1)).T.astype(jnp.float32) @ woken.astype(jnp.float32)
    alone = forecast.rate_switches(awake)
    pair, pair_gain = _swap(forecast, awake, alone, awake[:, None] & ~awake & (exchanged == 0))
    wanted = is_new & jnp.where(awake.sum() > size, awake, ~awake) & (awake.sum() != size)
    swaps = ~wanted.any() & (pair_gain > -jnp.inf)
    single = jnp.where(jnp.where(wanted.any(), wanted, is_new), alone, -jnp.inf).argmax()
    return awake ^ jnp.where(swaps, pair, _mark(awake, single))
