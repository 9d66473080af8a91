"""The fading models. Each gives the mean and the covariance of the Gaussian channels at one station.

Drawing, pilots, estimates, beams and bounds are the same for all of them, and are in `gaussian`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mimo_jax.channel.cellular.config import Model, Radio
from mimo_jax.channel.cellular.drop import Drop


class ChannelLaw(NamedTuple):
    """The law CN(h̄, R) of each channel at one station. It holds for a whole drop, and the station knows it."""

    variance: Float[Array, "cell user"]
    """The diagonal of R."""
    correlation: Complex[Array, "cell user antenna"] | None = None
    """R[m, m + n]/R[m, m] for each lag n of a uniform line array, or None for independent antennas."""
    mean: Complex[Array, "cell user antenna"] | None = None
    """h̄, or None for 0."""


Law = Callable[[Model, Radio, Drop], ChannelLaw]
"""A fading model. Its drop is one station's share, without the `bs` axis."""


def describe_rayleigh(model: Model, radio: Radio, drop: Drop) -> ChannelLaw:
    """Return the law of independent Rayleigh fading, h ~ CN(0, βI)."""
    return ChannelLaw(drop.beta)


def describe_local_scattering(model: Model, radio: Radio, drop: Drop) -> ChannelLaw:
    """Return the law of the local scattering model, for a half-wavelength line array.

    For a user at the bearing θ, and Gaussian angles of arrival with a small standard deviation s,

        R[m, m + n] = β · exp(iπn·sin θ) · exp(−(sπn·cos θ)²/2)

    Source: Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks" (2017).
    """
    lag, cos, sin = np.pi * np.arange(model.antennas), drop.direction[..., :1], drop.direction[..., 1:]
    return ChannelLaw(drop.beta, jnp.exp(1j * lag * sin - (radio.angular_spread * lag * cos) ** 2 / 2))


def describe_rician(model: Model, radio: Radio, drop: Drop) -> ChannelLaw:
    """Return the law of a line of sight to a half-wavelength line array, plus independent scattering.

    With the K-factor κ, the bearing θ and the phase φ of a link, its channel at antenna m is

        h[m] = √(κs)·exp(iφ − iπm·sin θ) + CN(0, s),    s = β/(κ + 1)
    """
    assert drop.line_of_sight is not None
    k_factor = radio.k_factor * drop.line_of_sight.relative_k_factor
    scattered = drop.beta / (k_factor + 1)
    phase = drop.line_of_sight.phase[..., None] - np.pi * np.arange(model.antennas) * drop.direction[..., 1:]
    return ChannelLaw(scattered, mean=jnp.sqrt(k_factor * scattered)[..., None] * jnp.exp(1j * phase))


LAWS: dict[str, Law] = {
    "iid": describe_rayleigh,
    "local-scattering": describe_local_scattering,
    "rician": describe_rician,
}
"""The model for each value of the key `fading`."""
