"""What every fading model delivers, and the radii of the error balls."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from mimo_jax.channel.config import Model
from mimo_jax.phy.beamforming import LocalCSI, beams_of
from mimo_jax.scenario.checks import ESTIMATED


class Observation(NamedTuple):
    """One fading draw, seen through each station's beams."""

    estimated: Complex[Array, "*bs cell user beam"]
    """wᴴĥ."""
    error: Complex[Array, "*bs cell user beam"]
    """wᴴΔ: the estimator's own error, or else one drawn on the sphere of the unit radius."""
    unit_radius: Float[Array, "*bs cell user"]
    beams: Complex[Array, "*bs span beam"]


class Moments(NamedTuple):
    """Averages over fading draws."""

    mean: Complex[Array, "*bs cell user beam"]
    """E wᴴh."""
    mean_square: Float[Array, "*bs cell user beam"]
    """E |wᴴh|²."""


def unit_radius_of(
    model: Model, beta: Float[Array, "*links"], norm2: Callable[[], Array], error_variance: Callable[[], Array]
) -> Float[Array, "*links"]:
    """r at an inflation of 1, from β, ‖ĥ‖² or the error's variance. The last two cost work: they are lazy."""
    squares = {
        "large-scale": lambda: beta,
        "relative": norm2,
        "absolute": lambda: jnp.ones_like(beta),
        "outage": error_variance,
    }
    return jnp.sqrt(squares[model.uncertainty_scale]()).astype(model.precision)


def in_float64(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return x.astype(jnp.promote_types(x.dtype, jnp.float64))


def beams_for(model: Model, known: LocalCSI) -> Complex[Array, "*batch antenna beam"]:
    """The precoder's beams. Those that solve a linear system do so in float64, as gains can be decades apart."""
    own = known.own if model.precoder == "mr" else in_float64(known.own)
    return beams_of(model.precoder, known._replace(own=own)).astype(known.own.dtype)


def true_projection(
    model: Model, seen: Observation, inflation: Float[Array, ""] | float
) -> Complex[Array, "*bs cell user beam"]:
    """wᴴh."""
    return seen.estimated + (
        seen.error if model.estimator in ESTIMATED else jnp.asarray(inflation, model.precision) * seen.error
    )
