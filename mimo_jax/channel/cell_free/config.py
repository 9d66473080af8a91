"""A cell-free point as the kernels take it: static choices, and numbers that are traced."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from mimo_jax.channel.cellular.config import noise_power
from mimo_jax.phy.cell_free.fractional import DISTRIBUTED_EXPONENT
from mimo_jax.scenario.cell_free import shares_streams

Point = Mapping[str, Any]


class Model(NamedTuple):
    """The choices that fix a draw's shapes and code."""

    access_points: int
    antennas: int
    users: int
    pilots: int
    wrap_around: bool
    fading: str
    estimator: str
    link: str
    processing: str
    precoder: str


class Geometry(NamedTuple):
    """The numbers that a drop depends on, in metres and dB."""

    area_side: Any
    access_point_height: Any
    reference_distance: Any
    reference_gain_db: Any
    path_loss_exponent: Any
    shadowing_db: Any
    decorrelation_distance: Any


class Radio(NamedTuple):
    """The numbers that turn a drop into gains. Points that agree on them share those."""

    realizations: Any
    angular_spread: Any
    """In radians."""
    pilot_noise: Any
    """ν = σ²/(pilot power · pilots), the noise variance on a despread pilot."""
    snr: Any
    """`user_max_power`/σ². The beams of both links are made for that power."""
    exponent: Any
    """The υ that shares each stream among its APs on a distributed downlink."""


def model_of(point: Point) -> Model:
    return Model(*(point[name] for name in Model._fields))


def geometry_of(point: Point) -> Geometry:
    return Geometry(*(point[name] for name in Geometry._fields))


def radio_of(point: Point) -> Radio:
    chosen = shares_streams(point) and point["fractional_exponent"] != "auto"
    return Radio(
        realizations=point["realizations"],
        angular_spread=math.radians(point["angular_spread_deg"]),
        pilot_noise=noise_power(point) / (point["pilot_power"] * point["pilots"]),
        snr=point["user_max_power"] / noise_power(point),
        exponent=point["fractional_exponent"] if chosen else DISTRIBUTED_EXPONENT,
    )
