"""What a user is told of a scenario before it runs: points without meaning, keys without effect, and caveats."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mimo_jax.core.errors import InputError, warn
from mimo_jax.scenario.custom import is_function
from mimo_jax.scenario.keys import KEYS, SOLVER_KEYS
from mimo_jax.scenario.layouts import build_layout, neighbours_share_pilots
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.scenario import Scenario

_FARTHEST_3GPP = 5000
"""3GPP TR 38.901 states its path losses up to this horizontal distance, in metres."""
_MOST_NAMED = 8


def review_scenario(scenario: Scenario) -> None:
    """Refuse a scenario with no meaningful point, and warn of all that may surprise."""
    meaningless = scenario.meaningless
    if len(meaningless) == math.prod(scenario.shape):
        raise InputError(next(iter(meaningless.values())))
    if meaningless:
        named = [
            f"{scenario.label(index)} ({why})" for index, why in itertools.islice(meaningless.items(), _MOST_NAMED)
        ]
        more = f"; and {len(meaningless) - _MOST_NAMED} more" if len(meaningless) > _MOST_NAMED else ""
        warn(f"{len(meaningless)} point(s) have no meaning and are stored as INVALID: {'; '.join(named)}{more}")
    for scheme in scenario.schemes:
        for name in scheme.settings.keys() & scenario.axes.keys():
            warn(f"the scheme {scheme} sets {name}, so its results are the same at every swept value of {name}")
    points = [point for index, point in scenario.points() if index not in meaningless]
    # A user's function may read any key.
    readers = ("channel", "transform", "precoder", "beamformer")
    has_reader = any(is_function(x) for name in readers for x in scenario.values(name))
    for name, setting in scenario.settings.items():
        if name in KEYS and setting.by_user and (name in (*SOLVER_KEYS, "precoder") or not has_reader):
            _warn_if_unread(name, points)
    for caveat in dict.fromkeys(itertools.chain.from_iterable(map(_list_caveats, points))):
        warn(caveat)


def _is_read(name: str, points: list[Point]) -> bool:
    needs = KEYS[name].needs
    # A file of a cell-free downlink applies such keys as `pilot_power` itself, with no built-in model.
    is_applied = any(point.get("total_access_points") and name in point.traits.reads for point in points)
    return needs is None or is_applied or any(map(needs.holds, points))


def _warn_if_unread(name: str, points: list[Point]) -> None:
    """Warn of a key that none of the points reads. Another is suggested only if some point reads that one."""
    if (needs := KEYS[name].needs) and not _is_read(name, points):
        advice = f". Sweep {needs.instead} instead" if needs.instead and _is_read(needs.instead, points) else ""
        warn(f"{name} has no effect here: it needs {needs.text}{advice}")


def _measure_longest_link(point: Point) -> float:
    """Return the largest horizontal distance from a station to a user, in metres."""
    stations, copies, sides, _ = build_layout(point.layout, point.cells, point.wrap_around, 1)
    if point.wrap_around:
        apart = np.linalg.norm(stations[:, None] - stations[0] + copies, axis=-1).min(1).max()
    else:
        apart = np.linalg.norm(stations[:, None] - stations, axis=-1).max()
    reach = point.site_distance / 2 / math.cos(math.pi / sides) if sides else point.cell_radius
    return apart * point.site_distance + reach


def _list_caveats(point: Point) -> Iterator[str]:
    """Yield what a reader of the point's results might wrongly assume. No default leads to any of these."""
    if point.bound == "paper" and point.has_ball:
        yield "bound = paper is no guarantee: errors inside the ball can break its rates (triangle and exact hold)"
    if point.sends_pilots and point.rate_model == "instantaneous" and point.bound != "none" and not point.has_outage:
        yield (
            "with estimator = mmse or ls, a ball of the size that you state does not follow the real estimation "
            "error, so true rates may fall under the design rates; leave out uncertainty for a guarantee"
        )
    if point.has_own_channel or point.is_cell_free:
        return
    if point.pilot_reuse > 1 and neighbours_share_pilots(
        point.layout, point.cells, point.wrap_around, point.pilot_reuse
    ):
        yield (
            f"pilot_reuse = {point.pilot_reuse} keeps neighbours apart inside the network, but with "
            f"{point.cells} wrapped cells some neighbours across the edge share pilots"
        )
    if point.is_3gpp and _measure_longest_link(point) > _FARTHEST_3GPP:
        yield f"path_loss = {point.path_loss} is stated up to {_FARTHEST_3GPP:,} m, and is extrapolated to longer links"
