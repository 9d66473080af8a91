"""What every fading model delivers, and the radii of the error balls."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from mimo_jax.channel.model import Model, Radio


class Observation(NamedTuple):
    """One fading draw, seen through each station's beams."""

    estimated: Complex[Array, "bs cell user beam"]
    """wᴴĥ."""
    true: Complex[Array, "bs cell user beam"]
    """wᴴh."""
    radius: Float[Array, "bs cell user"]
    beams: Complex[Array, "bs span beam"]


class Moments(NamedTuple):
    """Averages over fading draws."""

    mean: Complex[Array, "bs cell user beam"]
    """E wᴴh."""
    mean_square: Float[Array, "bs cell user beam"]
    """E |wᴴh|²."""


def radius_of(
    model: Model, radio: Radio, beta: Array, norm2: Callable[[], Array], error_variance: Callable[[], Array]
) -> Array:
    """r, from β, ‖ĥ‖² or the error's variance. The last two cost work, so they are asked for when needed."""
    squares = {
        "large-scale": lambda: radio.uncertainty * beta,
        "relative": lambda: radio.uncertainty * norm2(),
        "absolute": lambda: radio.uncertainty * jnp.ones_like(beta),
        "outage": lambda: radio.outage_quantile * error_variance(),
    }
    return jnp.sqrt(squares[model.uncertainty_scale]())
