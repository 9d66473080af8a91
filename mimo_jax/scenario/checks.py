"""Combinations of keys that have no meaning, and keys that a model ignores."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from mimo_jax.core.outage import LARGEST_OUTAGE
from mimo_jax.scenario import cell_free, link_checks
from mimo_jax.scenario.key import CUSTOM
from mimo_jax.scenario.layouts import neighbours_share_pilots

Point = Mapping[str, Any]

BALL_KEYS = ("uncertainty", "uncertainty_scale", "bound")
MOST_USERS = 5000
"""One trial's gain matrix then takes 200 MB, and a solver holds several arrays of that size."""
FEW_REALIZATIONS = 20
"""The bias of the hardening bound falls as 1/realizations, and is about 1% here in the default scenario."""
POWER_DEPENDENT = ("exact", "quantile")
"""The bounds under which the gains depend on the powers."""
HEX_CELLS = (1, 7, 19, 37)
ESTIMATED = ("mmse", "ls")
"""The estimators whose error is that of real pilots. For the others it lies on the ball's surface."""


def solver_conflict(point: Point) -> str | None:
    if point["solver"] == "subgradient" and point["objective"] not in ("efficiency", "sum-rate"):
        return f"solver = subgradient optimises efficiency or sum-rate, not objective = {point['objective']}"
    if point["solver"] == "equal-scaled" and point["objective"].startswith(CUSTOM):
        return f"solver = equal-scaled knows the best scale of built-in objectives only, not of {point['objective']}"
    if point.get("certify") and point["objective"] not in ("efficiency", "sum-rate"):
        return f"certify serves efficiency and sum-rate, not objective = {point['objective']}"
    if point.get("bound") in POWER_DEPENDENT:
        reason = f"needs fixed gains, but under bound = {point['bound']} they depend on the powers"
        if point["certify"]:
            return f"certify {reason}"
        if point["objective"].startswith(CUSTOM) and _optimises(point):
            return f"objective = {point['objective']} {reason}"
    return None


def _has_outage(point: Point) -> bool:
    return point["uncertainty_scale"] == "outage" or point["bound"] == "quantile"


def has_ball(point: Point) -> bool:
    return point["uncertainty"] > 0 or _has_outage(point)


def _reuse_factors(point: Point) -> tuple[int, ...]:
    """The factors that the layout can tile. No wrapped hexagons tile perfectly; see `_seam`."""
    cells, wrapped = point["cells"], point["wrap_around"]
    if point["layout"] == "line":
        return tuple(range(1, cells + 1))
    if point["layout"] == "grid":
        return (1,) if cells == 1 or (wrapped and cells % 2) else (1, 2, 4)
    return (1,) if cells == 1 else (1, 3, 4, 7)


def _layout_conflicts(point: Point) -> Iterator[str]:
    layout, cells, near = point["layout"], point["cells"], point["min_distance"]
    if layout == "grid" and math.isqrt(cells) ** 2 != cells:
        yield f"layout = grid needs a square number of cells, not cells = {cells}"
    if layout == "hex" and cells not in HEX_CELLS:
        yield f"layout = hex needs 1, 7, 19 or 37 cells, not cells = {cells}"
    if layout == "line" and near > point["cell_radius"]:
        yield f"min_distance ({near:g} m) lies beyond cell_radius ({point['cell_radius']:g} m)"
    if layout != "line" and near > point["site_distance"] / 2:
        yield f"min_distance ({near:g} m) lies beyond half of site_distance ({point['site_distance']:g} m)"
    if layout == "line" and point["wrap_around"]:
        yield "wrap_around needs layout = grid or hex, not line"
    if point["pilot_reuse"] not in (factors := _reuse_factors(point)):
        allowed = f"1 to {cells}" if layout == "line" else ", ".join(map(str, factors))
        shape = f"layout = {layout} with cells = {cells}" + " and wrap_around" * point["wrap_around"]
        yield f"pilot_reuse = {point['pilot_reuse']} cannot tile {shape}, which allows {allowed}"
    overlap = layout == "line" and cells > 1 and 2 * point["cell_radius"] > point["site_distance"]
    if (
        overlap
        and point["association"] == "strongest"
        and point["shadowing_db"] == 0
        and point["path_loss"] == "power-law"
    ):
        yield (
            "association = strongest cannot hold with shadowing_db = 0 where cell_radius exceeds half of site_distance"
        )
    if cells * point["users"] > MOST_USERS:
        yield f"cells × users is {cells * point['users']:,}, over the limit of {MOST_USERS:,} users"


def _channel_conflicts(point: Point) -> Iterator[str]:
    if point["precoder"] == "zf" and point["antennas"] < point["users"]:
        yield f"precoder = zf needs antennas ≥ users, not antennas = {point['antennas']} for users = {point['users']}"
    if point["fading"] == "local-scattering" and point["estimator"] == "paper":
        yield (
            "fading = local-scattering needs estimator = mmse, ls or perfect; the paper's assumes independent antennas"
        )
    if point["rate_model"] == "hardening" and point["bound"] != "none" and has_ball(point):
        yield (
            "rate_model = hardening already pays for the estimation error, so it takes no error ball: "
            "leave out uncertainty, uncertainty_scale and bound"
        )
    if point["bound"] == "quantile" and point["estimator"] not in ESTIMATED:
        yield f"bound = quantile needs estimator = mmse or ls, whose errors are Gaussian, not {point['estimator']}"
    if point["bound"] == "quantile" and point["outage"] > LARGEST_OUTAGE:
        yield f"bound = quantile needs an outage of at most {LARGEST_OUTAGE}, not {point['outage']:g}"
    if point["uncertainty_scale"] == "outage" and point["estimator"] not in ESTIMATED:
        yield f"uncertainty_scale = outage needs estimator = mmse or ls, not {point['estimator']}"
    if point["averaging"] == "conditional":
        needs = {"rate_model": ("hardening",), "fading": ("local-scattering",), "estimator": ESTIMATED}
        for name in (name for name, values in needs.items() if point[name] not in values):
            yield f"averaging = conditional needs {name} = {' or '.join(needs[name])}, not {point[name]}"
    pilots = point["pilot_reuse"] * point["users"]
    if pilots >= point["coherence_block"] and not cell_free.is_cell_free(point):
        yield (
            f"coherence_block = {point['coherence_block']:g} leaves no room for data after "
            f"pilot_reuse × users = {pilots} pilots"
        )


def conflict(point: Point) -> str | None:
    """Why this point has no meaning, or None."""
    cellular = () if cell_free.is_cell_free(point) else _layout_conflicts(point)
    rules = cell_free.conflicts(point), cellular, _channel_conflicts(point), link_checks.conflicts(point)
    found = next(itertools.chain(*rules), None) or solver_conflict(point)
    free = not (point["fixed_power"] or point["antenna_power"] or point["user_power"] or _pays_for_flops(point))
    free &= not cell_free.pays_for_fronthaul(point)
    if not found and free and point["objective"] == "efficiency":
        return "objective = efficiency needs some circuit power, but fixed_power, antenna_power and user_power are 0"
    return found


def _pays_for_flops(point: Point) -> bool:
    return math.isfinite(point["coherence_block"]) and math.isfinite(point["flops_per_watt"])


def _optimises(point: Point) -> bool:
    return point["solver"] in ("auto", "fixed-point", "subgradient")


# For a key that only some models read: whether this point does, and what it would take.
READ_WHEN: dict[str, tuple[Callable[[Point], bool], str]] = {
    "cell_radius": (lambda p: p["layout"] == "line", "layout = line"),
    "angular_spread_deg": (lambda p: p["fading"] == "local-scattering", "fading = local-scattering"),
    "bit_error_rate": (lambda p: p["snr_gap"] == "auto", "snr_gap = auto"),
    "pilot_reuse": (
        lambda p: p["estimator"] != "perfect" or p["interference"] != "all" or math.isfinite(p["coherence_block"]),
        "an estimator other than perfect, an interference other than all, or a finite coherence_block",
    ),
    "uncertainty": (
        lambda p: not _has_outage(p) and p["rate_model"] == "instantaneous",
        "rate_model = instantaneous, an uncertainty_scale other than outage and a bound other than quantile",
    ),
    "outage": (_has_outage, "bound = quantile or uncertainty_scale = outage"),
    "realizations": (lambda p: p["rate_model"] == "hardening", "rate_model = hardening"),
    "flops_per_watt": (lambda p: math.isfinite(p["coherence_block"]), "a finite coherence_block"),
    "dual_step": (lambda p: p["solver"] == "subgradient", "solver = subgradient"),
    "starts": (
        lambda p: _optimises(p) and p["objective"] not in ("max-min", "min-power"),
        "solver = fixed-point or subgradient, and an objective other than max-min and min-power",
    ),
    "when_infeasible": (_optimises, "solver = fixed-point or subgradient"),
    **dict.fromkeys(
        ("tolerance", "max_iterations"),
        (lambda p: _optimises(p) or p["solver"] == "wmmse", "solver = fixed-point, subgradient or wmmse"),
    ),
    "fairness": (lambda p: p["objective"] == "alpha-fair", "objective = alpha-fair"),
    "objective": (
        lambda p: (
            _optimises(p) or p["solver"] == "equal-scaled" or p["certify"] > 0 or p["objective"].startswith(CUSTOM)
        ),
        "a solver that optimises it",
    ),
    "rate_margin": (lambda p: p["min_rate"] != 0, "a min_rate above 0"),
    "max_boxes": (lambda p: p["certify"] > 0, "a certify above 0"),
    **link_checks.READ_WHEN,
    **cell_free.READ_WHEN,
}


def _no_guarantee(point: Point) -> str | None:
    if point["bound"] == "paper" and has_ball(point):
        return "bound = paper is no guarantee: errors inside the ball can break its rates (triangle and exact hold)"
    return None


def _unrelated_radius(point: Point) -> str | None:
    estimated = point["estimator"] in ESTIMATED and point["rate_model"] == "instantaneous"
    if estimated and point["bound"] != "none" and not _has_outage(point):
        return (
            "with estimator = mmse or ls, only bound = quantile and uncertainty_scale = outage follow the real "
            "estimation error, so true rates may fall under the design rates"
        )
    return None


def _few_realizations(point: Point) -> str | None:
    if point["rate_model"] == "hardening" and point["realizations"] < FEW_REALIZATIONS:
        return (
            f"realizations = {point['realizations']} biases the hardening bound upwards, as so few draws understate "
            f"the variance of the gains (with 1, rates can be 50 to 90% too high); use at least {FEW_REALIZATIONS}"
        )
    return None


def _seam(point: Point) -> str | None:
    tiling = [point[name] for name in ("layout", "cells", "wrap_around", "pilot_reuse")]
    if point["pilot_reuse"] > 1 and neighbours_share_pilots(*tiling):
        return (
            f"pilot_reuse = {point['pilot_reuse']} keeps neighbours apart inside the network, but with "
            f"{point['cells']} wrapped cells some neighbours across the edge share pilots"
        )
    return None


# For a key that has no effect, the key that does its job in the models that ignore it.
INSTEAD = {
    "cell_radius": "site_distance",
    "angular_spread_deg": "fading",
    "bit_error_rate": "snr_gap",
    "pilot_power": "estimator",
    "pilot_reuse": "estimator",
    "uncertainty": "outage",
    "outage": "uncertainty",
    "realizations": "rate_model",
    "flops_per_watt": "antenna_power",
    "fairness": "objective",
    **dict.fromkeys(("dual_step", "starts", "when_infeasible", "tolerance", "max_iterations", "objective"), "solver"),
}


def no_effect(name: str, points: list[dict[str, Any]]) -> str:
    """The warning for a key that none of the points reads. It names another only if some point reads that one."""
    message, other = f"{name} has no effect here: it needs {READ_WHEN[name][1]}", INSTEAD.get(name)
    if other and (other not in READ_WHEN or any(map(READ_WHEN[other][0], points))):
        return f"{message}. Sweep {other} instead"
    return message


# What a reader of a point's results might wrongly assume.
CAVEATS = (_no_guarantee, _unrelated_radius, _few_realizations, _seam, *link_checks.CAVEATS)
