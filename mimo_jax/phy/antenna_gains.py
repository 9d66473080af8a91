"""The antenna gains ‖w ⊙ h‖², by which a station's distortion reaches a receiver, and their bounds under CSI errors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from mimo_jax.phy.hardware import Hardware
from mimo_jax.phy.uncertainty import BOUNDS, Distortion, root, squared

_Beams = Complex[Array, "*batch antenna beam"]
_Vectors = Complex[Array, "*batch cell user antenna"]
_Links = Float[Array, "*batch cell user beam"]

DISTORTION_SHARE = 0.05
"""Of `outage`: the probability with which a receiver's distortion may exceed what the design allows for."""


class Fluctuation(NamedTuple):
    """How a Gaussian error Δ moves an antenna gain. A is the covariance of w ⊙ Δ."""

    mean: Float[Array, "... cell user beam"]
    """tr A, by which the gain's mean exceeds that of the estimate."""
    variance: Float[Array, "... cell user beam"]
    scale: Float[Array, "... cell user beam"]
    """At least the largest eigenvalue of A."""


class AntennaGains(NamedTuple):
    """One fading draw, as the distortion at each station's antennas sees it."""

    hardware: Hardware
    estimated: Float[Array, "... cell user beam"]
    """‖w ⊙ ĥ‖²."""
    peak: Float[Array, "... beam"]
    """The largest |w[m]|, so that ‖w ⊙ Δ‖ ≤ peak·‖Δ‖."""
    cross: Float[Array, "... cell user beam"] | float
    """2·Re (w ⊙ ĥ)ᴴ(w ⊙ Δ)."""
    error: Float[Array, "... cell user beam"] | float
    """‖w ⊙ Δ‖²."""
    fluctuation: Fluctuation | None
    """None unless the design is for an outage probability."""

    @property
    def true(self) -> Array:
        """‖w ⊙ (ĥ + Δ)‖²."""
        return jnp.maximum(self.estimated + self.cross + self.error, 0)

    def scale_error(self, factor: Any) -> "AntennaGains":
        return self._replace(cross=factor * self.cross, error=factor**2 * self.error)


def weigh_antennas(beams: _Beams, values: Float[Array, "*batch cell user antenna"]) -> _Links:
    """Return Σ|w[m]|²·x[m] for every beam w of a station and every vector x of that station."""
    *batch, cells, users, antennas = values.shape
    return (values.reshape(*batch, cells * users, antennas) @ squared(beams)).reshape(*batch, cells, users, -1)


def compute_fluctuation(
    beams: _Beams, estimate: _Vectors, covariance: Inexact[Array, "*#batch #cell #user #antenna #antenna"]
) -> Fluctuation:
    """Return the moments of the antenna gains for errors of this covariance C. One of size 1 × 1 stands for C·I.

    With x = w ⊙ ĥ, the variance of ‖x + w ⊙ Δ‖² is tr A² + 2xᴴAx.
    """
    share = squared(beams)[..., None, None, :, :]
    if covariance.shape[-1] == 1:
        variance = covariance[..., 0].real
        spread = variance**2 * (share**2).sum(-2) + 2 * variance * weigh_antennas(beams**2, squared(estimate))
        return Fluctuation(*jnp.broadcast_arrays(variance * share.sum(-2), spread, variance * share.max(-2)))
    mean = (jnp.diagonal(covariance, axis1=-2, axis2=-1).real[..., None] * share).sum(-2)
    square, weighted = (share * (squared(covariance) @ share)).sum(-2), share * estimate[..., None]
    spread = square + 2 * jnp.maximum((weighted.conj() * (covariance @ weighted)).real.sum(-2), 0)
    return Fluctuation(*jnp.broadcast_arrays(mean, spread, root(square)))


def observe_antennas(
    hardware: Hardware, beams: _Beams, estimate: _Vectors, error: _Vectors | None, fluctuation: Fluctuation | None
) -> AntennaGains:
    """Return the antenna gains of one fading draw. Without an error, the true ones are those of the estimates."""
    cross: Any = 0.0
    square: Any = 0.0
    if error is not None:
        cross, square = (weigh_antennas(beams, x) for x in (2 * (estimate.conj() * error).real, squared(error)))
    estimated, peak = weigh_antennas(beams, squared(estimate)), root(squared(beams).max(-2))
    return AntennaGains(hardware, estimated, peak, cross, square, fluctuation)


def bound_distortion(gains: AntennaGains, bound: str, radius: Float[Array, "... cell user"], outage: Any) -> Distortion:
    """Return the antenna gains that a design allows for.

    Over a ball ‖Δ‖ ≤ r they are the bound's interfering gains for the radius peak·r. For a Gaussian error they are

        mean + √(2·variance·x) + scale·x,      x = ln(1/δ),

    Bernstein's bound on the mean over the highest share δ = `DISTORTION_SHARE`·`outage`. Such means are subadditive,
    so at any powers a receiver's whole distortion exceeds that of these gains with a probability of at most δ.
    """
    if gains.fluctuation is None or bound == "none":
        reach = radius[..., None] * gains.peak[..., None, None, :]
        return Distortion(gains.hardware, BOUNDS[bound](gains.estimated, reach)[1])
    mean, variance, scale = gains.fluctuation
    depth = -jnp.log(DISTORTION_SHARE * outage)[..., None, None, None, None]
    return Distortion(gains.hardware, gains.estimated + mean + root(2 * variance * depth) + scale * depth)
