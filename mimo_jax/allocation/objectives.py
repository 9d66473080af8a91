"""The objectives, as functions of the SINR z."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation.network import Network, PerLane, PerUser


class Utility(NamedTuple):
    """One user's share of a smooth objective, before its weight."""

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    """The derivative in ln z: the α of the SCA bound."""
    bend: Callable[[Array], Array]
    """The second derivative in ln z."""
    rise: Callable[[Array, Array], Array]
    """value(z + dz) − value(z), free of cancellation."""


def _rate_slope(z: Array) -> Array:
    return z / (1 + z)


def _rate_rise(z: Array, dz: Array) -> Array:
    return jnp.log1p(dz / (1 + z))


def _fair_slope(z: Array) -> Array:
    return _rate_slope(z) / jnp.log1p(z)


RATE = Utility(jnp.log1p, _rate_slope, lambda z: _rate_slope(z) / (1 + z), _rate_rise)
LOG_RATE = Utility(
    lambda z: jnp.log(jnp.log1p(z)),
    _fair_slope,
    lambda z: _fair_slope(z) * (1 / (1 + z) - _fair_slope(z)),
    lambda z, dz: jnp.log1p(_rate_rise(z, dz) / jnp.log1p(z)),
)

# `max-min` and `min-power` are not here: linear systems solve them directly.
SMOOTH = {"efficiency": RATE, "sum-rate": RATE, "proportional-fair": LOG_RATE}


def counted(network: Network, sinr: PerUser) -> PerUser:
    """The SINR, with 1 for users of no weight: they may have no power, and log 0 is not to be had."""
    return jnp.where(network.weight > 0, sinr, 1)


def slopes(network: Network, sinr: PerUser) -> PerUser:
    """α, weights included."""
    return network.weight * SMOOTH[network.objective].slope(counted(network, sinr))


def power_price(network: Network, power: PerUser, sinr: PerUser) -> PerLane:
    """Dinkelbach's η. Only the efficiency pays for power."""
    if network.objective == "efficiency":
        return network.efficiency(power, sinr)
    return jnp.zeros_like(network.overhead)


def merit(network: Network, power: PerUser) -> PerLane:
    """The value of a smooth objective, on a scale where differences are relative ones."""
    sinr = network.sinr(power)
    terms = network.weight * SMOOTH[network.objective].value(counted(network, sinr))
    if network.objective == "proportional-fair":
        return terms.sum(0) / network.weight.sum(0)
    return jnp.log(terms.sum(0) / (network.spent(power) if network.objective == "efficiency" else 1))
