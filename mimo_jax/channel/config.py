"""A scenario's point as the channel kernels take it: static choices, and numbers that are traced."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

_FLOAT32_SNR_DB = 90
"""The largest SNR for float32. Rounding lies 144 dB under the signal, so here it is 0.2% of the noise's amplitude."""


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
    """The fading draws that the hardening bound averages over, or 0 for instantaneous rates."""
    antennas: int
    """0 where the antenna count is only a number, as under independent fading."""
    precision: str = "float64"
    """Of the fading. The drop and every matrix factorisation are always in float64."""
    stations_at_once: int = 1
    """How many stations' correlation matrices are held at a time, under correlated fading."""


class Geometry(NamedTuple):
    """The numbers that a drop of users depends on, in metres and dB. Points that agree on them share their drops."""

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
    """ν = σ²/(pilot power · pilot length), the noise variance on a despread pilot."""
    regularization: Any
    """ξ = σ²/pilot power, of the precoders RZF and M-MMSE."""


def noise_power(point: Mapping[str, Any]) -> float:
    """Return σ² in W: the noise density times the noise figure times the bandwidth. 30 dB turns mW into W."""
    return 10 ** ((point["noise_density_dbm"] + point["noise_figure_db"] - 30) / 10) * point["bandwidth"]


def model_of(point: Mapping[str, Any]) -> Model:
    model = Model(**{name: point[name] for name in Model._fields if name not in Model._field_defaults})
    if point["fading"] == "iid":
        model = model._replace(antennas=0)
    if point["rate_model"] == "hardening":
        return model._replace(bound="none", uncertainty_scale="large-scale")
    return model._replace(realizations=0)


def float32_suffices(point: Mapping[str, Any]) -> bool:
    """Whether fading drawn in float32 gives the same trials, to rounding.

    Nulling a user, or telling correlated users apart, cancels signals down to the noise, which float32 resolves only
    so far. The test is on a user at the least distance, with three standard deviations of shadowing in its favour.
    """
    if point["precoder"] == "mr" and (point["fading"] == "iid" or point["estimator"] == "perfect"):
        return True
    decades = math.log10(point["reference_distance"] / max(point["min_distance"], 1))
    gain_db = point["reference_gain_db"] + 10 * point["path_loss_exponent"] * decades + 3 * point["shadowing_db"]
    power = max(point["max_power"], point["pilot_power"] * point["pilot_reuse"] * point["users"])
    return gain_db + 10 * math.log10(power * point["antennas"] / noise_power(point)) <= _FLOAT32_SNR_DB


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


def radius_scale_of(point: Mapping[str, Any]) -> float:
    """Return the factor by which `unit_radius_of` is multiplied to give the radii of the error balls.

    It is √`uncertainty`, or under the `outage` scale the root of `_outage_quantile`.
    """
    return math.sqrt(_outage_quantile(point) if point["uncertainty_scale"] == "outage" else point["uncertainty"])


def _outage_quantile(point: Mapping[str, Any]) -> float:
    """Return the r²/σₑ² with which all of a user's L errors stay in their balls with probability 1 − `outage`.

    The errors are independent, so each may leave its ball with probability 1 − (1 − outage)^(1/L). Only an error's part
    in the span of the station's beams matters. That span has min(K, M) dimensions, so for an error of variance σₑ² in
    each, ‖Δ‖²/σₑ² there is Gamma(min(K, M)).
    """
    from scipy.special import gammainccinv  # slow to import, and rarely needed

    link_outage = -math.expm1(math.log1p(-point["outage"]) / point["cells"])
    return float(gammainccinv(min(point["users"], point["antennas"]), link_outage))
