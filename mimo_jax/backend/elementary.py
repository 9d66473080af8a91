"""Float64 logarithms and sines for hot loops. On a CPU, XLA vectorises exp and the float32 log, but not these."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

_MANTISSA_BITS = 52
_BIAS = 1023


def log_of_sum(x: Array, offset: int) -> Array:
    """ln(x + offset) = k·ln 2 + 2·atanh(s), with the power of two that brings |s| under 0.18."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x + offset) * math.sqrt(2), jnp.int64)
    k = (bits >> _MANTISSA_BITS) - _BIAS
    shrink = jax.lax.bitcast_convert_type((_BIAS - k) << _MANTISSA_BITS, jnp.float64)
    # Where k is 0 the offset cancels before it is added, so a small x keeps every digit.
    rest = x * shrink + (offset * shrink - 1)
    s = rest / (2 + rest)
    series: Array | float = 0.0
    for order in range(19, 0, -2):
        series = 2 / order + series * s**2
    return k.astype(x.dtype) * math.log(2) + s * series


def _wave(distance: Array) -> Array:
    """cos(2π·distance) for distances up to half a turn, by the series of a sine within ±π/2."""
    angle = (0.25 - jnp.abs(distance)) * (2 * math.pi)
    series: Array | float = 0.0
    for order in range(19, 0, -2):
        series = 1 / math.factorial(order) - series * angle**2
    return angle * series


def circle(turns: Array) -> tuple[Array, Array]:
    """cos and sin of 2π·turns for turns in [0, 1]."""
    return -_wave(turns - 0.5), _wave(turns - jnp.where(turns > 0.75, 1.25, 0.25))
