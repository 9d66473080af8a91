"""One trial's gains, from its random stream: the table of fading models, and what they all lead to."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from mimo_jax.backend.ops import fusion_barrier
from mimo_jax.channel.cellular import conditional, independent, rician, scattering
from mimo_jax.channel.cellular.config import Geometry, Model, Radio
from mimo_jax.channel.cellular.drop import Drop, draw_drop, layout_in
from mimo_jax.channel.cellular.observation import (
    MOST_DRAWS_AT_ONCE,
    ChannelVectors,
    Moments,
    Observation,
    true_projection,
)
from mimo_jax.channel.random import Stream
from mimo_jax.phy.gains import apply_hardening
from mimo_jax.phy.uncertainty import (
    InterferenceSet,
    UncertaintySet,
    bounded_gain,
    gain_matrix,
    squared,
)


class FadingModel(NamedTuple):
    """What a model of small-scale fading provides. `FADING` holds one for each value of the key `fading`."""

    prepare: Callable[[Stream, Model], Any]
    """Whatever can be drawn once for all the points of a sweep."""
    draw_csi: Callable[[Model, Radio, Drop, Any], Observation]
    """One fading draw, from what `prepare` returned, for instantaneous rates."""
    draw_moments: Callable[[Model, Radio, Drop, Stream], Moments]
    """Averages over fading draws, for the hardening bound."""
    working_bytes: Callable[[Model], int]
    """Roughly, the most memory that one trial needs; under correlated fading, one station of it."""
    core_seconds: Callable[[Model], float]
    """Roughly, how long one CPU core takes for a trial."""
    draw_vectors: Callable[[Model, Radio, Drop, Stream, int, Any], ChannelVectors]
    """The same draws as whole vectors, for users' precoders and for saving."""


# These estimates only size chunks and forecast a run, so their factors are round numbers.
def _independent_bytes(model: Model) -> int:
    span = model.cells * model.users if model.precoder == "m-mmse" else model.users
    return 100 * model.cells**2 * model.users * (span + 8) + 100 * model.cells * model.limited_antennas * span


def _scattering_bytes(model: Model) -> int:
    draws = min(model.realizations, MOST_DRAWS_AT_ONCE) or 1
    vectors = model.cells * model.users * model.antennas
    return 48 * vectors * model.antennas + 96 * draws * (vectors + model.antennas**2)


def _rician_bytes(model: Model) -> int:
    draws = min(model.realizations, MOST_DRAWS_AT_ONCE) or 1
    matrix = model.antennas**2 if model.precoder == "m-mmse" else 0
    return 128 * draws * (model.cells * model.users * (model.antennas + model.users) + matrix)


def _independent_seconds(model: Model) -> float:
    return 5e-10 * _independent_bytes(model) * max(model.realizations, 1)


def _scattering_seconds(model: Model) -> float:
    """Each link has a factorisation, and products and random numbers for each fading draw."""
    antennas, draws = model.antennas, max(model.realizations, 1)
    return 5e-11 * model.cells**2 * model.users * antennas * (2 * antennas**2 + draws * (12 * antennas + 800))


def _rician_seconds(model: Model) -> float:
    """Each link has random numbers and products for each fading draw, and M-MMSE adds its outer product."""
    columns = model.users + model.antennas * (model.precoder == "m-mmse")
    return 4e-10 * model.cells**2 * model.users * model.antennas * max(model.realizations, 1) * (columns + 100)


def _scattering_moments(model: Model, radio: Radio, drop: Drop, stream: Stream) -> Moments:
    return (conditional if model.averaging == "conditional" else scattering).draw_moments(model, radio, drop, stream)


FADING = {
    "iid": FadingModel(
        independent.draw_fading,
        independent.draw_csi,
        independent.draw_moments,
        _independent_bytes,
        _independent_seconds,
        independent.draw_vectors,
    ),
    "local-scattering": FadingModel(
        lambda stream, _: stream,
        scattering.draw_csi,
        _scattering_moments,
        _scattering_bytes,
        _scattering_seconds,
        scattering.draw_vectors,
    ),
    "rician": FadingModel(
        lambda stream, _: stream,
        rician.draw_csi,
        rician.draw_moments,
        _rician_bytes,
        _rician_seconds,
        rician.draw_vectors,
    ),
}


class Gains(NamedTuple):
    """One trial's power gains, which have no unit."""

    gain: Float[Array, "receiver stream"]
    """The gains that the powers are designed for."""
    true_gain: Float[Array, "receiver stream"]
    """On the true channel, with every stream interfering."""
    self_interference: Float[Array, " receiver"] | float
    balls: UncertaintySet | None
    """None under the hardening bound."""


def draw_shared(stream: Stream, model: Model, geometry: Geometry) -> tuple[Drop, Any]:
    """Draw the part of a trial that is the same for every `Radio`: the drop, and the fading's random numbers."""
    fading = dataclasses.replace(stream, precision=model.precision)
    if not model.realizations:
        fading = FADING[model.fading].prepare(fading, model)
    return draw_drop(stream, model, geometry), fading


def draw_csi(model: Model, radio: Radio, drop: Drop, fading: Any) -> Observation | Moments:
    """Draw the part of a trial that is the same for every uncertainty: estimates and beams.

    `drop` and `fading` come from `draw_shared`. The result is one fading draw or, for the hardening bound, averages
    over many.
    """
    fading_model = FADING[model.fading]
    return (fading_model.draw_moments if model.realizations else fading_model.draw_csi)(model, radio, drop, fading)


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
        batch: Which of the `batches_of` the hardening bound's draws. Instantaneous rates have one batch of one draw.
    """
    fading = dataclasses.replace(stream, precision=model.precision)
    return FADING[model.fading].draw_vectors(model, radio, drop, fading, antennas, batch)


def gains_of(
    model: Model, csi: Observation | Moments, radius_scale: Float[Array, ""], outage: Float[Array, ""] | None = None
) -> Gains:
    """Turn a trial's CSI into the gains of its power allocation problem.

    Args:
        model: Names the bound and the streams that interfere.
        csi: From `draw_csi`.
        radius_scale: From `radius_scale_of`. The hardening bound has no error balls and ignores it.
        outage: The probability with which a user may miss its rate. Only `quantile` reads it.
    """
    interference = InterferenceSet(model.interference, tuple(layout_in(model).group.tolist()), model.link)
    if isinstance(csi, Moments):
        gain, self_interference, _, (true_gain, _) = apply_hardening(csi, csi, interference)
        return Gains(gain, true_gain, self_interference, None)
    radius = radius_scale.astype(model.precision) * csi.unit_radius
    outage = outage.astype(model.precision) if outage is not None and model.bound == "quantile" else None
    balls = UncertaintySet(csi.estimated, radius, csi.beams, interference, model.bound, csi.error_covariance, outage)
    true = squared(true_projection(model, csi, radius_scale))
    gains = bounded_gain(balls), gain_matrix(true, true, interference.every_stream())
    # A CPU is quicker to compute them a stream at a time, in the order in which they were drawn, and then turn them.
    turned = [x.T.reshape(model.cells, model.users, -1) for x in gains]
    gain, true_gain = fusion_barrier(radius_scale >= 0, lambda: [x.reshape(gains[0].shape).T for x in turned])
    return Gains(gain, true_gain, 0.0, balls)
