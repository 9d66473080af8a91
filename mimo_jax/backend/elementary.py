"""Float64 logarithms and sines for hot loops. On a CPU, XLA vectorises exp and the float32 log, but not these."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

_MANTISSA_BITS = 52
_BIAS = 1023
"""Both are those of IEEE 754's float64."""


def log_of_sum(x: Array, offset: int) -> Array:
    """Return ln(x + offset) for a positive float64 sum. An offset of 0 gives `log`, and one of 1 gives `log1p`.

    Write the sum as 2ᵏ·m with m between 1/√2 and √2. Then its logarithm is k·ln 2 + 2·atanh(s), with s = (m − 1)/(m +
    1). As |s| < 0.18, the series of atanh reaches float64's precision with the term in s¹⁹.
    """
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x + offset) * math.sqrt(2), jnp.int64)
    exponent = jax.lax.shift_right_logical(bits, jnp.int64(_MANTISSA_BITS))
    inverse_power = jax.lax.bitcast_convert_type((2 * _BIAS - exponent) << _MANTISSA_BITS, jnp.float64)
    # Most processors convert 64-bit integers one at a time. The mantissa of 2⁵² + n is n itself, which needs none.
    shifted = jax.lax.bitcast_convert_type(exponent | (_BIAS + _MANTISSA_BITS) << _MANTISSA_BITS, jnp.float64)
    k = shifted - (2.0**_MANTISSA_BITS + _BIAS)
    # Where k is 0 the offset cancels before it is added, so a small x keeps every digit.
    excess = x * inverse_power + (offset * inverse_power - 1)
    s = excess / (2 + excess)
    series: Array | float = 0.0
    for order in range(19, 0, -2):
        series = 2 / order + series * s**2
    return k * math.log(2) + s * series


def _cosine(turns: Array) -> Array:
    """Return cos(2π·turns) for |turns| ≤ 1/2, as the sine of an angle within ±π/2.

    The sine's Taylor series ends with the 19th power, as the next term is under 3e-16 there.
    """
    angle = (0.25 - jnp.abs(turns)) * (2 * math.pi)
    series: Array | float = 0.0
    for order in range(19, 0, -2):
        series = 1 / math.factorial(order) - series * angle**2
    return angle * series


def circle(turns: Array) -> tuple[Array, Array]:
    """Return the cosine and the sine of 2π·turns, for turns in [0, 1]."""
    return -_cosine(turns - 0.5), _cosine(turns - jnp.where(turns > 0.75, 1.25, 0.25))
