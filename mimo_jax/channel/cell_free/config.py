"""A cell-free point as the kernels take it: static choices, and numbers that are traced."""

import math
from typing import Any, NamedTuple

from mimo_jax.channel.cellular.config import compute_noise_power, make_hardware, mask_tail
from mimo_jax.phy.cell_free.fractional import DISTRIBUTED_EXPONENT
from mimo_jax.phy.hardware import Hardware
from mimo_jax.scenario.each import find_largest
from mimo_jax.scenario.point import Point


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
    path_loss: str = "power-law"
    clusters: str = "user-centric"
    is_impaired: bool = False
    users_distort: bool = False

    @property
    def is_conjugate(self) -> bool:
        """Whether the moments follow from the large-scale gains alone, as `ConjugateMoments`."""
        choices = self.link, self.processing, self.precoder, self.fading
        return choices == ("downlink", "distributed", "mr", "iid") and not self.is_impaired


class Sizes(NamedTuple):
    """The true sizes of a network that is padded to those of its `Model`."""

    access_points: Any
    antennas: Any
    users: Any


def mask_padding(sizes: Sizes | None, values: Any, **axes: int) -> Any:
    """Return the values with 0 in the padding of these axes, each of which is given by the name of its size."""
    if sizes is not None:
        for name, axis in axes.items():
            values = mask_tail(values, getattr(sizes, name), axis)
    return values


class Geometry(NamedTuple):
    """The numbers that a drop depends on, in metres and dB."""

    area_side: Any
    access_point_height: Any
    reference_distance: Any
    reference_gain_db: Any
    path_loss_exponent: Any
    shadowing_db: Any
    decorrelation_distance: Any
    sizes: Sizes | None = None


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
    sizes: Sizes | None = None
    hardware: Hardware | None = None


def make_model(point: Point) -> Model:
    """Return the point's static choices."""
    return Model(
        access_points=point.access_points,
        antennas=point.antennas,
        users=point.users,
        pilots=point.pilots,
        wrap_around=point.wrap_around,
        fading=point.fading,
        estimator=point.estimator,
        link=point.link,
        processing=point.processing,
        precoder=str(point.precoder),
        path_loss=point.path_loss,
        clusters=point.clusters,
        is_impaired=point.is_impaired,
        users_distort=point.user_evm > 0,
    )


def make_geometry(point: Point) -> Geometry:
    """Return the numbers that the point's drops depend on."""
    return Geometry(
        area_side=point.area_side,
        access_point_height=point.access_point_height,
        reference_distance=point.reference_distance,
        reference_gain_db=point.reference_gain_db,
        path_loss_exponent=point.path_loss_exponent,
        shadowing_db=point.shadowing_db,
        decorrelation_distance=point.decorrelation_distance,
    )


def make_radio(point: Point) -> Radio:
    """Return the numbers that the point's gains depend on, given its drops."""
    chosen = point.shares_streams and point.fractional_exponent != "auto"
    return Radio(
        realizations=point.realizations,
        angular_spread=math.radians(point.angular_spread_deg),
        pilot_noise=compute_noise_power(point) / (point.pilot_power * point.pilots),
        snr=find_largest(point.user_max_power) / compute_noise_power(point),
        exponent=point.fractional_exponent if chosen else DISTRIBUTED_EXPONENT,
        hardware=make_hardware(point),
    )
