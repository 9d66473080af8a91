"""What every fading model delivers: channels projected on the beams, and the radii of the error balls."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from mimo_jax.channel.config import Model
from mimo_jax.phy.beamforming import LocalCSI, beams_of
from mimo_jax.scenario.checks import ESTIMATED


class Observation(NamedTuple):
    """One fading draw, projected on each station's beams. One station's share has no `bs` axis."""

    estimated: Complex[Array, "*bs cell user beam"]
    """wᴴĥ."""
    error: Complex[Array, "*bs cell user beam"]
    """wᴴΔ: the estimator's own error, or else one drawn on the sphere of the unit radius."""
    unit_radius: Float[Array, "*bs cell user"]
    """The radius of each link's error ball at a radius scale of 1."""
    beams: Complex[Array, "*bs span beam"]
    """Each station's beams, in an orthonormal basis of their span."""


class Moments(NamedTuple):
    """The averages over fading draws that the hardening bound needs."""

    mean: Complex[Array, "*bs cell user beam"]
    """E wᴴh."""
    mean_square: Float[Array, "*bs cell user beam"]
    """E |wᴴh|²."""


def unit_radius_of(
    model: Model,
    beta: Float[Array, "*links"],
    estimate_squared_norm: Callable[[], Array],
    error_variance: Callable[[], Array],
) -> Float[Array, "*links"]:
    """Return each link's error radius r at a radius scale of 1.

    By `uncertainty_scale`, r² is β (`large-scale`), ‖ĥ‖² (`relative`), 1 (`absolute`) or σₑ² (`outage`).

    Args:
        model: Names the scale and the precision.
        beta: The large-scale gains β.
        estimate_squared_norm: Computes ‖ĥ‖². It is a function, so that only the scale that needs it pays for it.
        error_variance: Computes σₑ², the variance of the MMSE estimate's error, likewise.
    """
    squares = {
        "large-scale": lambda: beta,
        "relative": estimate_squared_norm,
        "absolute": lambda: jnp.ones_like(beta),
        "outage": error_variance,
    }
    return jnp.sqrt(squares[model.uncertainty_scale]()).astype(model.precision)


def in_float64(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return x.astype(jnp.promote_types(x.dtype, jnp.float64))


def beams_for(model: Model, csi: LocalCSI) -> Complex[Array, "*batch antenna beam"]:
    """The precoder's beams. Those that solve a linear system do so in float64, as gains can be decades apart."""
    own = csi.own if model.precoder == "mr" else in_float64(csi.own)
    return beams_of(model.precoder, csi._replace(own=own)).astype(csi.own.dtype)


def true_projection(
    model: Model, csi: Observation, radius_scale: Float[Array, ""] | float
) -> Complex[Array, "*bs cell user beam"]:
    """Return wᴴh = wᴴĥ + wᴴΔ, the true channels projected on the beams.

    An estimator that works from pilots has its own error. For the others, Δ lies on the surface of the error ball and
    so grows with `radius_scale`.
    """
    return csi.estimated + (
        csi.error if model.estimator in ESTIMATED else jnp.asarray(radius_scale, model.precision) * csi.error
    )
