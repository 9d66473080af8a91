"""Whether single precision resolves a problem's gains.

Under a caller's `jit` without x64, channels are held to seven digits. A beam that nulls a user cancels its channel h
only down to about eps·‖h‖, and at a high SNR that remainder would act as interference that does not exist.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

_TOLERANCE = 0.01
"""The largest share of a receiver's interference and noise that may be rounding error."""


class Rounding(NamedTuple):
    """The rounding errors of gains that were computed in single precision."""

    amplitude: Any = 0.0
    """[..., receiver, stream]: the error of each |wᴴh|."""
    variance_share: Any = 0.0
    """The error of the self-interference, as a share of the direct gain."""
    has_beams: Any = True
    """[...]: whether the beams themselves could be computed."""


def is_resolved(gain: Any, self_interference: Any, snr: Array, rounding: Rounding) -> Array:
    """Return for each problem whether rounding is negligible at every receiver, for all powers within the limits.

    Args:
        gain: [..., receiver, stream].
        self_interference: [..., receiver].
        snr: [..., receiver, stream]: each stream's largest power over each receiver's noise.
        rounding: The errors of those gains.
    """
    is_own = jnp.eye(gain.shape[-1], dtype=bool)
    disturbance = jnp.where(is_own, self_interference[..., None], gain) * snr
    amplitude = rounding.amplitude * jnp.sqrt(snr)
    error = jnp.where(is_own, rounding.variance_share * gain * snr, amplitude * (2 * jnp.sqrt(disturbance) + amplitude))
    return (error <= _TOLERANCE * (1 + disturbance)).all((-2, -1)) & rounding.has_beams
