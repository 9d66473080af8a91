"""A scenario's point as the channel kernels take it: static choices, and numbers that are traced."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple


class Model(NamedTuple):
    """The choices that fix a draw's shapes and code."""

    cells: int
    users: int
    layout: str
    wrap_around: bool
    association: str
    pilot_reuse: int
    fading: str
    estimator: str
    precoder: str
    interference: str
    uncertainty_scale: str
    bound: str
    realizations: int
    """0 for instantaneous rates."""
    antennas: int
    """0 where the antenna count is only a number, as under independent fading."""


class Geometry(NamedTuple):
    """The numbers that a drop of users depends on. Points that agree on them share their drops."""

    site_distance: Any
    cell_radius: Any
    min_distance: Any
    reference_distance: Any
    reference_gain_db: Any
    path_loss_exponent: Any
    shadowing_db: Any


class Radio(NamedTuple):
    """The numbers that turn a drop into estimates and beams. Points that agree on them share those too."""

    antennas: Any
    angular_spread: Any
    """In radians."""
    pilot_noise: Any
    """ν."""
    regularization: Any


def noise_power(point: Mapping[str, Any]) -> float:
    return 10 ** ((point["noise_density_dbm"] + point["noise_figure_db"] - 30) / 10) * point["bandwidth"]


def model_of(point: Mapping[str, Any]) -> Model:
    model = Model(**{name: point[name] for name in Model._fields})
    if point["fading"] == "iid":
        model = model._replace(antennas=0)
    if point["rate_model"] == "hardening":
        return model._replace(bound="none", uncertainty_scale="large-scale")
    return model._replace(realizations=0)


def geometry_of(point: Mapping[str, Any]) -> Geometry:
    return Geometry(*(point[name] for name in Geometry._fields))


def radio_of(point: Mapping[str, Any]) -> Radio:
    regularization = noise_power(point) / point["pilot_power"]
    return Radio(
        antennas=float(point["antennas"]),
        angular_spread=math.radians(point["angular_spread_deg"]),
        pilot_noise=regularization / (point["pilot_reuse"] * point["users"]),
        regularization=regularization,
    )


def inflation_of(point: Mapping[str, Any]) -> float:
    """The radius of the error balls, in the unit that the uncertainty's scale sets."""
    return math.sqrt(_outage_quantile(point) if point["uncertainty_scale"] == "outage" else point["uncertainty"])


def _outage_quantile(point: Mapping[str, Any]) -> float:
    """A user's L errors must all stay in their balls, and only their parts in the beams' span matter."""
    from scipy.special import gammainccinv  # slow to import, and rarely needed

    escape = -math.expm1(math.log1p(-point["outage"]) / point["cells"])
    return float(gammainccinv(min(point["users"], point["antennas"]), escape))
