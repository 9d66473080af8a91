"""Float64 logarithms and sines for hot loops. On a CPU, XLA vectorises exp and the float32 log, but not these."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array


def _rough_log(x: Array) -> Array:
    return jax.lax.stop_gradient(jnp.log(x.astype(jnp.float32)).astype(x.dtype))


def log(x: Array) -> Array:
    """ln x to 1e-11 for x in float32's range, by one Newton step."""
    rough = _rough_log(x)
    return rough + (x * jnp.exp(-rough) - 1)


def log1p(x: Array) -> Array:
    """ln(1 + x) to 1e-12 of itself, for x from 0 to 1e38."""
    if x.dtype == jnp.float32:
        return jnp.log1p(x)
    rough = _rough_log(1 + x)
    # Below float32's resolution `rough` is 0, and the series alone keeps every digit of a small x.
    shrink = jnp.exp(-rough)
    rest = jnp.where(x < 1e-4, x, x * shrink + (shrink - 1))
    return jnp.where(x < 1e-4, 0, rough) + rest * (1 - rest * (1 / 2 - rest / 3))


def circle(turns: Array) -> tuple[Array, Array]:
    """cos and sin of 2π·turns for turns in [0, 1], from a series for a quarter of the angle."""
    angle = (turns - 0.5) * (math.pi / 2)
    cos, sin = 0.0 * angle, 0.0 * angle
    for order in range(14, -1, -2):
        cos = 1 / math.factorial(order) - cos * angle**2
        sin = 1 / math.factorial(order + 1) - sin * angle**2
    sin *= angle
    cos, sin = cos**2 - sin**2, 2 * cos * sin
    return sin**2 - cos**2, -2 * cos * sin
