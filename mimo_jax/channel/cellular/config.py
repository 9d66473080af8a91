"""A scenario's point as the channel kernels take it: static choices, and numbers that are traced."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from mimo_jax.channel.cellular.tr38901 import ENVIRONMENTS, MEAN_K_FACTOR_DB, Site, largest_gain_db
from mimo_jax.phy.uncertainty import bound_on
from mimo_jax.scenario.link_checks import is_3gpp, limits_antennas, station_height_of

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
    path_loss: str
    line_of_sight: str
    fading: str
    estimator: str
    precoder: str
    interference: str
    uncertainty_scale: str
    bound: str
    link: str
    realizations: int
    """The fading draws that the hardening bound averages over, or 0 for instantaneous rates."""
    antennas: int
    """0 where the antenna count is only a number, as under independent fading."""
    precision: str = "float64"
    """Of the fading. The drop and every matrix factorisation are always in float64."""
    stations_at_once: int = 1
    """How many stations' correlation matrices are held at a time, under correlated fading."""
    limited_antennas: int = 0
    """M if each antenna has a power limit of its own, and else 0."""
    averaging: str = "sampled"
    """How the hardening bound averages over the estimation errors."""


class Geometry(NamedTuple):
    """The numbers that a drop of users depends on, in metres and dB. Points that agree on them share their drops."""

    site_distance: Any
    cell_radius: Any
    min_distance: Any
    reference_distance: Any
    reference_gain_db: Any
    path_loss_exponent: Any
    shadowing_db: Any
    site: Site | None = None
    """None under the power law."""
    k_factor_spread_db: Any = 0.0
    """The standard deviation of the links' K-factors, which only the 3GPP laws draw."""


class Radio(NamedTuple):
    """The numbers that turn a drop into estimates and beams. Points that agree on them share those too."""

    antennas: Any
    angular_spread: Any
    """In radians."""
    pilot_noise: Any
    """ν = σ²/(pilot power · pilot length), the noise variance on a despread pilot."""
    regularization: Any
    """ξ of RZF and M-MMSE: σ² over the pilot power, or on the uplink over `user_max_power`."""
    k_factor: Any
    """The median Rician K-factor, as a ratio of powers."""


def noise_power(point: Mapping[str, Any]) -> float:
    """Return σ² in W: the noise density times the noise figure times the bandwidth. 30 dB turns mW into W."""
    return 10 ** ((point["noise_density_dbm"] + point["noise_figure_db"] - 30) / 10) * point["bandwidth"]


def power_budget(point: Mapping[str, Any]) -> float:
    """Return each transmitter's budget in W: a station's on the downlink, and a user's on the uplink."""
    return point["user_max_power" if point["link"] == "uplink" else "max_power"]


def model_of(point: Mapping[str, Any]) -> Model:
    model = Model(**{name: point[name] for name in Model._fields if name not in Model._field_defaults})
    if limits_antennas(point):
        model = model._replace(limited_antennas=point["antennas"])
    if point["fading"] == "iid":
        model = model._replace(antennas=0)
    if point["rate_model"] == "hardening":
        return model._replace(bound="none", uncertainty_scale="large-scale", averaging=point["averaging"])
    return model._replace(realizations=0, bound=bound_on(model.link, model.bound))


def float32_suffices(point: Mapping[str, Any]) -> bool:
    """Whether fading drawn in float32 gives the same trials, to rounding.

    Nulling a user, or telling correlated users apart, cancels signals down to the noise, which float32 resolves only
    so far. The test is on a user at the least distance, with three standard deviations of shadowing in its favour.
    """
    if point["precoder"] == "mr" and (point["fading"] != "local-scattering" or point["estimator"] == "perfect"):
        return True
    decades = math.log10(point["reference_distance"] / max(point["min_distance"], 1))
    gain_db = point["reference_gain_db"] + 10 * point["path_loss_exponent"] * decades + 3 * point["shadowing_db"]
    if is_3gpp(point):
        gain_db = largest_gain_db(point["path_loss"], point["carrier_frequency"], max(point["min_distance"], 1))
    power = max(power_budget(point), point["pilot_power"] * point["pilot_reuse"] * point["users"])
    return gain_db + 10 * math.log10(power * point["antennas"] / noise_power(point)) <= _FLOAT32_SNR_DB


def site_of(point: Mapping[str, Any]) -> Site:
    return Site(point["carrier_frequency"], station_height_of(point), point["user_height"])


def geometry_of(point: Mapping[str, Any]) -> Geometry:
    geometry = Geometry(*(point[name] for name in Geometry._fields if name not in Geometry._field_defaults))
    if not is_3gpp(point):
        return geometry
    spread = ENVIRONMENTS[point["path_loss"]].k_factor_spread_db if point["k_factor_db"] == "auto" else 0.0
    return geometry._replace(site=site_of(point), k_factor_spread_db=spread)


def radio_of(point: Mapping[str, Any]) -> Radio:
    noise = noise_power(point)
    return Radio(
        antennas=float(point["antennas"]),
        angular_spread=math.radians(point["angular_spread_deg"]),
        pilot_noise=noise / point["pilot_power"] / (point["pilot_reuse"] * point["users"]),
        regularization=noise / point["user_max_power" if point["link"] == "uplink" else "pilot_power"],
        k_factor=10 ** ((MEAN_K_FACTOR_DB if point["k_factor_db"] == "auto" else point["k_factor_db"]) / 10),
    )


def radius_scale_of(point: Mapping[str, Any]) -> float:
    """Return the factor by which `unit_radius_of` is multiplied to give the radii of the error balls.

    It is √`uncertainty`, or under the `outage` scale the root of `_outage_quantile`.
    """
    return math.sqrt(_outage_quantile(point) if point["uncertainty_scale"] == "outage" else point["uncertainty"])


def _outage_quantile(point: Mapping[str, Any]) -> float:
    """Return the r²/σₑ² with which all n errors that a rate depends on are in their balls with chance 1 − `outage`.

    Each may leave its ball with probability 1 − (1 − outage)^(1/n). If d of its dimensions matter, and it has the
    variance σₑ² in each, ‖Δ‖²/σₑ² there is Gamma(d).

    On the downlink a user has n = L independent errors, and the span of a station's beams has d = min(K, M). On the
    uplink a combiner meets n = LK errors, each along itself alone: d = 1. Those on one pilot are correlated, which only
    makes it likelier that all stay in their balls (the Gaussian correlation inequality).
    """
    from scipy.special import gammainccinv  # slow to import, and rarely needed

    cells, users = point["cells"], point["users"]
    errors, dimensions = (cells * users, 1) if point["link"] == "uplink" else (cells, min(users, point["antennas"]))
    return float(gammainccinv(dimensions, -math.expm1(math.log1p(-point["outage"]) / errors)))
