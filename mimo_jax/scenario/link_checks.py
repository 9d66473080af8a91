"""The rules of `checks` for the direction of the link, the standard channels and the limit on each antenna."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mimo_jax.scenario.layouts import layout_of

Point = Mapping[str, Any]

STATION_HEIGHTS = {"3gpp-uma": 25.0, "3gpp-umi": 10.0}
"""In metres, as 3GPP TR 38.901 has them. They are what `station_height = auto` means."""
_NEAREST, _FARTHEST = 10, 5000
"""The horizontal distances, in metres, between which that report states its path losses."""
_MOST_COEFFICIENTS = 25_000_000
"""In one trial's constraint matrix, which then takes 200 MB."""


def is_3gpp(point: Point) -> bool:
    return point["path_loss"] in STATION_HEIGHTS


def limits_antennas(point: Point) -> bool:
    return math.isfinite(point["max_antenna_power"])


def station_height_of(point: Point) -> float:
    """Return the stations' height in metres. The power law has no heights, and gets 0."""
    if not is_3gpp(point):
        return 0.0
    return STATION_HEIGHTS[point["path_loss"]] if point["station_height"] == "auto" else point["station_height"]


def _is_cellular(point: Point) -> bool:
    return point["layout"] != "cell-free"


def conflicts(point: Point) -> Iterator[str]:
    """Why this point has no meaning."""
    if limits_antennas(point):
        if point["link"] == "uplink":
            yield "max_antenna_power limits a station's antennas, which do not transmit with link = uplink"
        if not _is_cellular(point):
            yield "max_antenna_power needs a cellular layout; in layout = cell-free, max_power limits an access point"
        if point["solver"] == "subgradient":
            yield "solver = subgradient knows one budget for each cell, so it cannot take max_antenna_power"
        if (size := point["cells"] ** 2 * point["users"] * (point["antennas"] + 1)) > _MOST_COEFFICIENTS:
            yield (
                f"max_antenna_power with antennas = {point['antennas']:,} needs a constraint matrix of {size:,} "
                f"entries, over the limit of {_MOST_COEFFICIENTS:,}"
            )
    if point["fading"] == "rician" and point["estimator"] == "paper":
        yield "fading = rician needs estimator = mmse, ls or perfect; the paper's assumes channels with no mean"
    if is_3gpp(point) and _is_cellular(point) and point["min_distance"] < _NEAREST:
        yield (
            f"path_loss = {point['path_loss']} holds from {_NEAREST} m on, so it cannot take "
            f"min_distance = {point['min_distance']:g} m"
        )


def _has_pilots(point: Point) -> bool:
    return point["estimator"] in ("mmse", "ls")


def _has_line_of_sight(point: Point) -> bool:
    return point["fading"] == "rician" and not (is_3gpp(point) and point["line_of_sight"] == "never")


READ_WHEN: dict[str, tuple[Callable[[Point], bool], str]] = {
    "max_power": (lambda p: p["link"] == "downlink", "link = downlink; on the uplink, set user_max_power"),
    "user_max_power": (lambda p: p["link"] == "uplink" or not _is_cellular(p), "link = uplink"),
    "pilot_power": (
        lambda p: _has_pilots(p) or (p["precoder"] in ("rzf", "m-mmse") and p["link"] == "downlink"),
        "estimator = mmse or ls, or precoder = rzf or m-mmse on the downlink",
    ),
    **dict.fromkeys(
        ("reference_distance", "reference_gain_db", "path_loss_exponent", "shadowing_db"),
        (lambda p: not is_3gpp(p), "path_loss = power-law"),
    ),
    **dict.fromkeys(
        ("carrier_frequency", "station_height", "user_height", "line_of_sight"),
        (is_3gpp, "path_loss = 3gpp-uma or 3gpp-umi"),
    ),
    "k_factor_db": (_has_line_of_sight, "fading = rician, and links with a line of sight"),
}


def _loud_pilots(point: Point) -> str | None:
    if point["link"] == "uplink" and _has_pilots(point) and point["pilot_power"] > point["user_max_power"] * (1 + 1e-9):
        return (
            f"users send their pilots at pilot_power = {point['pilot_power']:g} W, which is above "
            f"user_max_power = {point['user_max_power']:g} W: that limits only their data"
        )
    return None


def _beyond_range(point: Point) -> str | None:
    if not (is_3gpp(point) and _is_cellular(point)):
        return None
    stations, copies, sides, _ = layout_of(point["layout"], point["cells"], point["wrap_around"], 1)
    apart = np.linalg.norm(stations[:, None] - stations[0] + copies, axis=-1).min(1).max()
    if not point["wrap_around"]:
        apart = np.linalg.norm(stations[:, None] - stations, axis=-1).max()
    reach = point["site_distance"] / 2 / math.cos(math.pi / sides) if sides else point["cell_radius"]
    if apart * point["site_distance"] + reach > _FARTHEST:
        return f"path_loss = {point['path_loss']} is stated up to {_FARTHEST:,} m, and is extrapolated to longer links"
    return None


CAVEATS = (_loud_pilots, _beyond_range)
