"""One cellular trial, from its random stream to its gains.

It is drawn in three stages, so that the points of a sweep share as much as they can: the drop, the estimates and
beams, and the bound.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.backend.ops import fusion_barrier
from mimo_jax.channel.cellular import conditional, gaussian, independent
from mimo_jax.channel.cellular.config import Geometry, Model, Radio
from mimo_jax.channel.cellular.drop import Drop, draw_drop
from mimo_jax.channel.cellular.observation import ChannelVectors
from mimo_jax.channel.random import Stream
from mimo_jax.phy.gains import ChannelGains, HardeningMoments, Observation, apply_bound, apply_hardening
from mimo_jax.phy.gaussian_errors import compute_outage_scale


def draw_shared(stream: Stream, model: Model, geometry: Geometry) -> tuple[Drop, Any]:
    """Draw the part of a trial that is the same for every `Radio`: the drop, and the fading's random numbers."""
    fading: Any = dataclasses.replace(stream, precision=model.precision)
    if model.fading == "iid" and not model.realizations:
        fading = independent.draw_fading(fading, model, model.count_users(geometry))
    return draw_drop(stream, model, geometry), fading


def draw_csi(model: Model, radio: Radio, drop: Drop, fading: Any) -> Observation | HardeningMoments:
    """Draw the part of a trial that is the same for every uncertainty: estimates and beams.

    `drop` and `fading` come from `draw_shared`. The result is one fading draw or, for the hardening bound, the means
    over the fading.
    """
    if model.realizations and model.averaging == "conditional":
        return conditional.draw_moments(model, radio, drop, fading)
    method = gaussian if model.antennas else independent
    return (method.draw_moments if model.realizations else method.draw_observation)(model, radio, drop, fading)


def draw_vectors(
    model: Model, radio: Radio, drop: Drop, stream: Stream, antennas: int, batch: Any = 0
) -> ChannelVectors:
    """Return the whole vectors behind `draw_csi`: the built-in beams give the same projections on them.

    Args:
        model: The static choices.
        radio: The point's numbers.
        drop: From `draw_drop`.
        stream: The trial's random numbers, as `draw_shared` takes them.
        antennas: M, which `radio` holds only as a traced number.
        batch: Which batch of the hardening bound's draws. Instantaneous rates have one batch of one draw.
    """
    fading = dataclasses.replace(stream, precision=model.precision)
    if not model.antennas:
        return independent.draw_vectors(model, radio, drop, fading, antennas, batch)
    return gaussian.draw_vectors(model, radio, drop, fading, batch)


def compute_radius_scale(model: Model, uncertainty: Any, outage: Any, users: Any, antennas: Any) -> Float[Array, ""]:
    """Return the factor on the unit radii: √`uncertainty`, or under the `outage` scale what that probability takes."""
    if model.uncertainty_scale == "outage":
        return compute_outage_scale(outage, model.cells, users, antennas, model.link, model.users)
    return jnp.sqrt(uncertainty)


def compute_gains(
    model: Model, csi: Observation | HardeningMoments, radius_scale: Array, outage: Array, scales_error: bool
) -> ChannelGains:
    """Turn a trial's CSI into the gains of its power allocation problem.

    Args:
        model: Names the bound and the streams that interfere.
        csi: From `draw_csi`.
        radius_scale: From `compute_radius_scale`. The hardening bound has no error balls and ignores it.
        outage: The probability with which a user may miss its rate. Only `quantile` reads it.
        scales_error: Whether the error was drawn on the sphere of the unit radius, and so grows with the ball.
    """
    if isinstance(csi, HardeningMoments):
        return apply_hardening(csi, model.streams)
    radius_scale = radius_scale.astype(model.precision)
    if scales_error and csi.error is not None:
        csi = csi._replace(error=radius_scale * csi.error)
        if csi.antenna_gains is not None:
            csi = csi._replace(antenna_gains=csi.antenna_gains.scale_error(radius_scale))
    gains = apply_bound(csi, model.streams, model.bound, radius_scale, outage.astype(model.precision))
    if gains.truth.gain is None:
        return gains
    # A CPU is quicker to compute them a stream at a time, in the order in which they were drawn, and then turn them.
    turned = [x.T.reshape(model.cells, model.users, -1) for x in (gains.gain, gains.truth.gain)]
    gain, true_gain = fusion_barrier(radius_scale >= 0, lambda: [x.reshape(gains.gain.shape).T for x in turned])
    return gains._replace(gain=gain, truth=gains.truth._replace(gain=true_gain))
