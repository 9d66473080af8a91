"""One trial's gains, from its random stream: the table of fading models, and what they all lead to."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from mimo_jax.channel import independent, scattering
from mimo_jax.channel.config import Geometry, Model, Radio
from mimo_jax.channel.drop import Drop, draw_drop, layout_in
from mimo_jax.channel.observation import Moments, Observation, true_projection
from mimo_jax.channel.random import Stream
from mimo_jax.phy.uncertainty import (
    EVERY_STREAM,
    InterferenceSet,
    UncertaintySet,
    bounded_gain,
    gain_matrix,
    hardened_gain,
    squared,
)


class FadingModel(NamedTuple):
    prepare: Callable[[Stream, Model], Any]
    """Whatever can be drawn once for all the points of a sweep."""
    observe: Callable[[Model, Radio, Drop, Any], Observation]
    average: Callable[[Model, Radio, Drop, Stream], Moments]
    working_bytes: Callable[[Model], int]
    """Roughly, the most memory that one trial needs; under correlated fading, one station of it."""
    core_seconds: Callable[[Model], float]
    """Roughly, how long one CPU core takes for a trial."""


def _independent_bytes(model: Model) -> int:
    span = model.cells * model.users if model.precoder == "m-mmse" else model.users
    return 100 * model.cells**2 * model.users * (span + 8)


def _scattering_bytes(model: Model) -> int:
    draws = min(model.realizations, scattering.MOST_DRAWS_AT_ONCE) or 1
    vectors = model.cells * model.users * model.antennas
    return 48 * vectors * model.antennas + 96 * draws * (vectors + model.antennas**2)


def _independent_seconds(model: Model) -> float:
    return 5e-10 * _independent_bytes(model) * max(model.realizations, 1)


def _scattering_seconds(model: Model) -> float:
    """Each link has a factorisation, and products and random numbers for each fading draw."""
    antennas, draws = model.antennas, max(model.realizations, 1)
    return 5e-11 * model.cells**2 * model.users * antennas * (2 * antennas**2 + draws * (12 * antennas + 800))


FADING = {
    "iid": FadingModel(
        independent.draw_fading, independent.observe, independent.average, _independent_bytes, _independent_seconds
    ),
    "local-scattering": FadingModel(
        lambda stream, _: stream, scattering.observe, scattering.average, _scattering_bytes, _scattering_seconds
    ),
}


class Gains(NamedTuple):
    gain: Float[Array, "receiver stream"]
    """As the design sees them."""
    true_gain: Float[Array, "receiver stream"]
    """On the true channel, with every stream interfering."""
    self_interference: Float[Array, " receiver"] | float
    balls: UncertaintySet | None


def draw_shared(stream: Stream, model: Model, geometry: Geometry) -> tuple[Drop, Any]:
    """The part of a trial that is the same for every `Radio`."""
    fading = dataclasses.replace(stream, precision=model.precision)
    if not model.realizations:
        fading = FADING[model.fading].prepare(fading, model)
    return draw_drop(stream, model, geometry), fading


def sight_of(model: Model, radio: Radio, drop: Drop, fading: Any) -> Observation | Moments:
    """The part of a trial that is the same for every uncertainty."""
    fading_model = FADING[model.fading]
    return (fading_model.average if model.realizations else fading_model.observe)(model, radio, drop, fading)


def gains_of(model: Model, seen: Observation | Moments, inflation: Float[Array, ""]) -> Gains:
    interference = InterferenceSet(model.interference, tuple(layout_in(model).group.tolist()))
    if isinstance(seen, Moments):
        gain, spread = hardened_gain(*seen, interference)
        return Gains(gain, hardened_gain(*seen, EVERY_STREAM)[0], spread, None)
    radius = inflation.astype(model.precision) * seen.unit_radius
    balls = UncertaintySet(seen.estimated, radius, seen.beams, interference, model.bound)
    true = squared(true_projection(model, seen, inflation))
    return Gains(bounded_gain(balls), gain_matrix(true, true, EVERY_STREAM), 0.0, balls)
