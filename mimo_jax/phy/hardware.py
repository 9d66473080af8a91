"""Impaired transceivers, in the data and in the pilots.

A transmitter or receiver of quality κ = 1 − EVM² passes the share κ of the power, and adds the rest as distortion that
is uncorrelated with the signal and from antenna to antenna. A user has one antenna, so its distortion takes the path of
its signal. A station's reaches a receiver with the antenna gain ‖w ⊙ h‖² = Σ|w[m]|²|h[m]|², which no beam can null.
Source: Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks" (2017), chapter 6.

Received pilots are divided by √(κₛκᵤ), so that they hold the channels themselves as with ideal hardware.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mimo_jax.backend.context import is_traced
from mimo_jax.core.errors import refuse_where
from mimo_jax.phy.given_arrays import align_axes, read_array


class Hardware(NamedTuple):
    """The shares 1 − κ of the power that become distortion, [...]. Where both are 0 there is None in its place."""

    station: Any
    user: Any

    @property
    def quality(self) -> Any:
        """κₛκᵤ, the share of a signal that passes both ends."""
        return (1 - self.station) * (1 - self.user)

    def cast_like(self, array: Array, axes: int) -> "Hardware":
        """Return the shares in the precision of `array`, with so many more axes of size 1."""
        return Hardware(*(jnp.asarray(x, array.dtype).reshape(jnp.shape(x) + (1,) * axes) for x in self))


def read_hardware(station_evm: Any, user_evm: Any, batch: tuple[int, ...]) -> Hardware | None:
    """Return the hardware of a caller's error vector magnitudes, or None if they are known to be 0."""
    given = {"station_evm": station_evm, "user_evm": user_evm}
    evms = [align_axes(name, read_array(name, x, float), batch, "") for name, x in given.items()]
    if is_traced(evms):
        return Hardware(*(jnp.broadcast_to(jnp.where((x >= 0) & (x < 1), x**2, jnp.nan), batch) for x in evms))
    for name, evm in zip(given, evms, strict=True):
        refuse_where(evm >= 1, name, evm, "under 1, as it is a ratio of amplitudes and no percentage")
    return Hardware(*(np.broadcast_to(x**2, batch) for x in evms)) if any(x.any() for x in evms) else None


def distort_gains(
    hardware: Hardware,
    gain: Float[Array, "*batch receiver stream"],
    self_interference: Float[Array, "*batch receiver"] | float,
    antenna_gain: Float[Array, "*batch receiver stream"],
) -> tuple[Float[Array, "*batch receiver stream"], Float[Array, "*batch receiver"]]:
    """Return the gain and the self-interference with this hardware, from those with ideal hardware.

    With the direct gain g, the self-interference s, another stream's gain F and the antenna gains D, they become

        κₛκᵤ·g,      κₛ·(s + (1 − κᵤ)·g) + (1 − κₛ)·D,      κₛ·F + (1 − κₛ)·D

    on both links, and the noise stays as it is. These are the book's Theorems 6.2 and 6.5, multiplied by κₛκᵤ.
    """
    (station, user), own = hardware.cast_like(gain, 2), np.eye(gain.shape[-1], dtype=bool)
    spread = (1 - station) * jnp.where(own, user * gain, gain) + station * antenna_gain
    distorted = jnp.where(own, (1 - station) * (1 - user) * gain, spread)
    return distorted, (1 - station[..., 0]) * self_interference + jnp.diagonal(spread, axis1=-2, axis2=-1)


def compute_pilot_shares(hardware: Hardware, pilots: Any) -> tuple[Any, Any]:
    """Return the shares s = (1 − κₛ)/(κₛκᵤτ) and e = (1 − κᵤ)/(κᵤτ) of a channel's power that distort a pilot.

    The first is the station's distortion and the second the user's. Neither follows a pilot sequence, so each of the τ
    pilots gets 1/τ of that of every user.
    """
    return hardware.station / (hardware.quality * pilots), hardware.user / ((1 - hardware.user) * pilots)


def compute_pilot_noise(hardware: Hardware, noise: Any, pilots: Any, total_power: Any) -> Any:
    """Return the variance of the noise and the distortion on a received pilot, at one antenna.

    Args:
        hardware: Of both ends.
        noise: ν, the variance with ideal hardware.
        pilots: τ.
        total_power: Σ E|h[m]|² over all users.
    """
    return noise / hardware.quality + sum(compute_pilot_shares(hardware, pilots)) * total_power


def compute_pilot_covariance(
    hardware: Hardware, noise: Any, pilots: Any, total_correlation: Float[Array, "*links antenna antenna"]
) -> Float[Array, "*links antenna antenna"]:
    """Return the covariance of the noise and the distortion on a received pilot, which takes the place of νI.

    With R̄ = ΣR over all users it is νI/(κₛκᵤ) + s·diag R̄ + e·R̄, as in the book's Theorem 6.1. All antennas have the
    same mean power here, so diag R̄ is a multiple of I in every basis.
    """
    (at_station, leaked), antennas = compute_pilot_shares(hardware, pilots), total_correlation.shape[-1]
    mean_power = jnp.trace(total_correlation, axis1=-2, axis2=-1)[..., None, None] / antennas
    return (noise / hardware.quality + at_station * mean_power) * np.eye(antennas) + leaked * total_correlation


def draw_pilot_disturbance(
    hardware: Hardware,
    noise: Any,
    pilots: Any,
    channel: Complex[Array, "*batch antenna link"],
    at_antennas: Complex[Array, "*batch antenna pilot"],
    at_users: Complex[Array, "*#batch link pilot"],
) -> Complex[Array, "*batch antenna pilot"]:
    """Return the noise and the distortion on the received pilots of given channels (the book's eq. 6.22).

    Args:
        hardware: Of both ends.
        noise: ν, the variance with ideal hardware.
        pilots: τ.
        channel: Those of all users, over the array's own antennas.
        at_antennas: CN(0, 1) numbers for the noise and the station's distortion.
        at_users: CN(0, 1) numbers for the users' distortion, which all antennas receive alike.
    """
    at_station, leaked = compute_pilot_shares(hardware, pilots)
    variance = noise / hardware.quality + at_station * (channel.real**2 + channel.imag**2).sum(-1, keepdims=True)
    return (jnp.sqrt(variance) * at_antennas + jnp.sqrt(leaked) * (channel @ at_users)).astype(channel.dtype)
