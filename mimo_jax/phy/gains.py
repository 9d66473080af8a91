"""The one way from a cellular network's vectors to its gains, for built-in models and users' channels alike.

It has two stages, so that the points of a sweep can share the first. The channels are projected on the beams, which
gives an `Observation` of one fading draw or the `Moments` of many. A bound then turns those into `ChannelGains`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from mimo_jax.phy.antenna_gains import AntennaGains, bound_distortion, weigh_antennas
from mimo_jax.phy.beam_span import Span
from mimo_jax.phy.beamforming import express_in_span, project
from mimo_jax.phy.hardware import Hardware, distort_gains
from mimo_jax.phy.uncertainty import (
    GainMatrix,
    InterferenceSet,
    UncertaintySet,
    assemble_gain,
    by_receiver,
    compute_bounded_gains,
    squared,
)


class Observation(NamedTuple):
    """One fading draw, projected on each station's beams."""

    estimated: Complex[Array, "... cell user beam"]
    """wᴴĥ."""
    error: Complex[Array, "... cell user beam"] | None
    """wᴴΔ, or None if the true channels are not given."""
    unit_radius: Float[Array, "... cell user"]
    """The radius of each link's error ball at a radius scale of 1."""
    beams: Complex[Array, "... _span beam"]
    """Each station's beams, in an orthonormal basis of their span."""
    antenna_share: Float[Array, "... element beam"] | None = None
    """|w[m]|², the share of a stream's power that antenna m sends. None unless the antennas have limits."""
    error_covariance: Inexact[Array, "... _receiver _user _row _column"] | None = None
    """The covariance of wᴴΔ where the error is Gaussian, in the blocks of `phy.gaussian_errors`."""
    antenna_gains: AntennaGains | None = None
    """None for ideal hardware."""
    span: Span | None = None
    """The channels themselves, where the solver is to choose the beams."""


class Moments(NamedTuple):
    """The means over the fading that the hardening bound needs."""

    mean: Complex[Array, "... cell user beam"]
    """E wᴴh."""
    mean_square: Float[Array, "... cell user beam"]
    """E |wᴴh|²."""
    antenna_share: Float[Array, "... element beam"] | None = None
    """E |w[m]|². None unless the antennas have limits."""
    antenna_gain: Float[Array, "... cell user beam"] | None = None
    """E ‖w ⊙ h‖². None for ideal hardware."""


class HardeningMoments(NamedTuple):
    """The means that the powers are designed for, and those by which they are judged."""

    design: Moments
    true: Moments | None
    """The exact means, or those of draws that the design has not seen. None if there are neither."""
    hardware: Hardware | None = None

    @property
    def antenna_share(self) -> Array | None:
        return self.design.antenna_share


class Truth(NamedTuple):
    """What holds on the true channels, with every stream interfering."""

    gain: Any = None
    """[..., receiver, stream], or None if it is not known."""
    self_interference: Any = None
    """[..., receiver], or None if it is that of the design."""


UNKNOWN_TRUTH = Truth()


class ChannelGains(NamedTuple):
    """The fields of a `Problem` that the channels decide."""

    gain: Float[Array, "... receiver stream"]
    self_interference: Float[Array, "... receiver"] | float
    uncertainty_set: UncertaintySet | None
    truth: Truth


def observe(
    beams: Complex[Array, "*batch bs antenna beam"],
    estimate: Complex[Array, "*batch bs cell user antenna"],
    error: Complex[Array, "*batch bs cell user antenna"] | None,
    unit_radius: Float[Array, "*batch bs cell user"],
    needs_span: bool = True,
) -> Observation:
    """Project one fading draw on the beams. Their span costs a factorisation, which only error balls need."""
    span = express_in_span(beams) if needs_span else beams[..., :1, :]
    return Observation(project(beams, estimate), None if error is None else project(beams, error), unit_radius, span)


def average_draws(
    beams: Complex[Array, "*batch draw bs antenna beam"],
    channel: Complex[Array, "*batch draw bs cell user antenna"],
    is_impaired: bool = False,
) -> Moments:
    """Return the sample means of wᴴh, |wᴴh|² and |w[m]|² over the fading draws, and for impaired hardware ‖w ⊙ h‖²."""
    received = project(beams, channel)
    antenna_gain = weigh_antennas(beams, squared(channel)).mean(-5) if is_impaired else None
    return Moments(received.mean(-5), squared(received).mean(-5), squared(beams).mean(-4), antenna_gain)


def apply_bound(csi: Observation, streams: InterferenceSet, bound: str, radius_scale: Any, outage: Any) -> ChannelGains:
    """Return the gains of one fading draw under a bound, and its true gains |wᴴ(ĥ + Δ)|² if Δ is known.

    Args:
        csi: The draw, as the beams see it.
        streams: The streams that the design counts as interference.
        bound: A key of `BOUNDS`.
        radius_scale: The factor on the unit radii.
        outage: The probability with which a user may miss its rate, [...]. Only `quantile` and the bound on
            the distortion read it.
    """
    radius, antennas = radius_scale * csi.unit_radius, csi.antenna_gains
    distortion = None if antennas is None else bound_distortion(antennas, bound, radius, outage)
    law = csi.error_covariance, outage if bound == "quantile" else None
    balls = UncertaintySet(csi.estimated, radius, csi.beams, streams, bound, *law, distortion=distortion)
    truth, every = UNKNOWN_TRUTH, streams.every_stream()
    if csi.error is not None:
        true = squared(csi.estimated + csi.error)
        truth = Truth(assemble_gain(true, true, every))
        if antennas is not None:
            antenna_gain = assemble_gain(antennas.true, antennas.true, every)
            truth = Truth(*distort_gains(antennas.hardware, truth.gain, 0.0, antenna_gain))
    return ChannelGains(*compute_bounded_gains(balls), balls, truth)


def apply_hardening(csi: HardeningMoments, streams: InterferenceSet) -> ChannelGains:
    """Return the gains of the channel-hardening bound, in which a user knows only the mean of its channel.

    The direct gain is |E wᴴh|², the self-interference is the variance E|wᴴh|² − |E wᴴh|², and another stream's gain is
    E|wᴴh|². Source: Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks" (2017), eq. 7.2 and 7.3. On the
    uplink, with combiners w of length 1, this is that book's use-and-then-forget bound (eq. 4.14).
    """

    def harden(moments: Moments, streams: InterferenceSet) -> tuple[GainMatrix, Array]:
        own = squared(moments.mean)
        variance = jnp.diagonal(by_receiver(moments.mean_square - own), axis1=-2, axis2=-1)
        gains = assemble_gain(own, moments.mean_square, streams), jnp.maximum(variance, 0)
        if csi.hardware is None:
            return gains
        assert moments.antenna_gain is not None
        return distort_gains(csi.hardware, *gains, assemble_gain(moments.antenna_gain, moments.antenna_gain, streams))

    truth = UNKNOWN_TRUTH if csi.true is None else Truth(*harden(csi.true, streams.every_stream()))
    return ChannelGains(*harden(csi.design, streams), None, truth)
