"""One trial's gains, from its random stream: the table of fading models, and what they all lead to."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from mimo_jax.channel import independent, scattering
from mimo_jax.channel.drop import Drop, draw_drop
from mimo_jax.channel.model import Geometry, Model, Radio
from mimo_jax.channel.observation import Moments, Observation, true_projection
from mimo_jax.channel.random import Stream
from mimo_jax.links.balls import Balls, bounded_gain, gain_matrix, hardened_gain, squared


class FadingModel(NamedTuple):
    prepare: Callable[[Stream, Model], Any]
    """Whatever can be drawn once for all the points of a sweep."""
    observe: Callable[[Model, Radio, Drop, Any], Observation]
    average: Callable[[Model, Radio, Drop, Stream], Moments]
    working_bytes: Callable[[Model], int]
    """Roughly, the most memory that one trial needs."""


def _independent_bytes(model: Model) -> int:
    span = model.cells * model.users if model.precoder == "m-mmse" else model.users
    return 100 * model.cells**2 * model.users * (span + 8)


def _scattering_bytes(model: Model) -> int:
    draws = min(model.realizations, scattering.MOST_DRAWS_AT_ONCE) or 1
    vectors = model.cells * model.users * model.antennas
    return 48 * vectors * model.antennas + 96 * draws * (vectors + model.antennas**2)


FADING = {
    "iid": FadingModel(independent.draw_fading, independent.observe, independent.average, _independent_bytes),
    "local-scattering": FadingModel(
        lambda stream, _: stream, scattering.observe, scattering.average, _scattering_bytes
    ),
}


class Gains(NamedTuple):
    gain: Float[Array, "receiver stream"]
    """As the design sees them."""
    true_gain: Float[Array, "receiver stream"]
    """On the true channel, with every stream interfering."""
    self_interference: Float[Array, " receiver"] | float
    balls: Balls | None


def draw_shared(stream: Stream, model: Model, geometry: Geometry) -> tuple[Drop, Any]:
    """The part of a trial that is the same for every `Radio`."""
    fading = stream if model.realizations else FADING[model.fading].prepare(stream, model)
    return draw_drop(stream, model, geometry), fading


def sight_of(model: Model, radio: Radio, drop: Drop, fading: Any) -> Observation | Moments:
    """The part of a trial that is the same for every uncertainty."""
    fading_model = FADING[model.fading]
    return (fading_model.average if model.realizations else fading_model.observe)(model, radio, drop, fading)


def gains_of(model: Model, seen: Observation | Moments, inflation: Array) -> Gains:
    if isinstance(seen, Moments):
        gain, spread = hardened_gain(*seen, model.interference)
        return Gains(gain, hardened_gain(*seen, "all")[0], spread, None)
    balls = Balls(seen.estimated, inflation * seen.unit_radius, seen.beams, model.interference, model.bound == "exact")
    true = squared(true_projection(model, seen, inflation))
    return Gains(bounded_gain(balls, model.bound), gain_matrix(true, true, "all"), 0.0, balls)
