"""The few numbers a trial that summaries need of its per-user datasets and of its problem.

The engine computes them from the problems, and stores them where a summary could not: without the per-user datasets,
or where the scenario's keys do not tell the floors, limits and weights. Otherwise a summary derives them as it reads.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from mimo_jax.core.status import TOLERANCE
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.scenario.study import Study

FIRST_DIGESTS = ("min_user_rate", "transmit_power", "at_budget_share", "below_floor_share", "below_promise_share")
LATER_DIGESTS = (
    "consumed_power",
    "true_energy_efficiency",
    "true_sum_rate",
    "mean_user_rate",
    "jain_index",
    "served_share",
    "worst_energy_efficiency",
    "rate_sample",
)
"""The first release's files lack these. Trials that are taken over from such a file hold NaN in them."""
ALL_DIGESTS = (*FIRST_DIGESTS, "breakable_share", *LATER_DIGESTS)
STRATA = 8
"""The rates that `rate_sample` keeps of each trial. It is a dimension of results files, so it must not change."""
AT_BUDGET = 0.999
"""A power limit counts as reached from this share of it on, as solvers approach a limit from inside."""
_NEGLIGIBLE = 1e-3
"""Of a trial's mean rate. A user whom a solver switches off is far below it."""


def _has_cell_budgets(link: str | None, layout: str | None) -> bool:
    return link == "downlink" and layout != "cell-free"


def keys_tell_problem(scenario: Scenario) -> bool:
    """Whether each cell has the one budget `max_power`, and every user the one `min_rate` and `weight`."""
    networks = itertools.product(scenario.values("link"), scenario.values("layout"))
    return all(itertools.starmap(_has_cell_budgets, networks)) and not scenario.changes_problem


def stored_digests(study: Study) -> set[str]:
    """The digests that a study's results hold as datasets."""
    scenario, options = study
    if options.per_user and keys_tell_problem(scenario):
        return set()
    needless = set() if "worst_rate" in options.save else {"breakable_share", "worst_energy_efficiency"}
    return set(ALL_DIGESTS) - needless - ({"rate_sample"} if options.per_user else set())


def bandwidth_of(point: Mapping[str, Any]) -> float | None:
    """The whole bandwidth in Hz, pilots included, by which a rate becomes a spectral efficiency, if it is known."""
    return point.get("bandwidth")


@functools.cache
def strata(users: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut the ranks 0 … users − 1 into `STRATA` runs, and return each one's start and length.

    All but the last are short, and together hold about the lowest quarter. Up to 44 users they are single ranks.
    """
    edges = np.append(np.minimum(max(round(users / 30), 1) * np.arange(STRATA), users), users).astype(np.int32)
    return edges[:-1], np.diff(edges)


def _rate_sample(rate: Any, trial: Any) -> Any:
    """Return one rate from each stratum of a trial's sorted rates, [trial, stratum], chosen by the trial's number.

    With the strata's lengths as weights, these estimate the distribution of all users' rates without bias. The low
    strata are short, so little is lost of a low percentile.
    """
    xp, (starts, lengths) = rate.__array_namespace__(), strata(rate.shape[1])
    ranks = xp.minimum(starts + trial[:, None] % np.maximum(lengths, 1), rate.shape[1] - 1)
    return xp.take_along_axis(xp.sort(rate, axis=1), ranks, axis=1)


def _of_true_rates(rate: Any, point: Mapping[str, Any], threshold: float) -> dict[str, Any]:
    """Jain's index is (Σr)²/(n·Σr²) for n users. It is taken as 1 where every rate is 0, as all are then equal."""
    xp, mean = rate.__array_namespace__(), rate.mean((1, 2))
    squares = ((rate / xp.where(mean > 0, mean, 1)[:, None, None]) ** 2).mean((1, 2))
    found = {"mean_user_rate": mean, "jain_index": 1 / xp.where(mean > 0, squares, 1)}
    if "min_rate" in point:
        floor = point["min_rate"]
        served = (rate > _NEGLIGIBLE * mean[:, None, None]) | ((rate >= floor / 2) & (floor > 0))
        found["served_share"] = served.mean((1, 2), dtype=float)
        found["below_floor_share"] = (rate < threshold * floor).mean((1, 2), dtype=float)
    return found


def _efficiency(sum_rate: Any, data: Mapping[str, Any], traffic_power: Any) -> Any:
    """Return R/(P + traffic_power·(R − R₀)) for the sum rate R, where the design consumes P at its sum rate R₀."""
    consumed = data["consumed_power"] + traffic_power * (sum_rate - data["sum_rate"])
    return sum_rate / sum_rate.__array_namespace__().where(sum_rate == 0, 1, consumed)


def digest(data: Mapping[str, Any], point: Mapping[str, Any], precision: str) -> dict[str, Any]:
    """Reduce per-user datasets to the totals and shares that summaries need.

    A rate counts as too low only if it misses by more than twice the solver's tolerance, so that a QoS constraint that
    is merely active is not counted. Sums of rates are weighted as `sum_rate` is.

    Args:
        data: `sum_rate` and any of `consumed_power` and `trial` (its number), [trial], and any of `power`, `rate`,
            `true_rate` and `worst_rate`, [trial, cell, user], as NumPy or JAX arrays.
        point: Any of `min_rate`, `weight`, `max_power` (of a cell) and `traffic_power`, in SI units, as numbers or as
            arrays that broadcast. What needs a missing one is left out.
        precision: That of the solver, which sets the tolerance.

    Returns:
        One value a trial for each quantity that can be computed, NaN where the trial has no powers.
    """
    threshold = 1 - 2 * TOLERANCE[precision]
    found = {}
    if "power" in data:
        by_cell = data["power"].sum(2)
        found["transmit_power"] = by_cell.sum(1)
        if "max_power" in point:
            found["at_budget_share"] = (by_cell >= AT_BUDGET * point["max_power"]).mean(1, dtype=float)
    if "true_rate" in data:
        found |= _of_true_rates(data["true_rate"], point, threshold)
    if "rate" in data:
        found["min_user_rate"] = data["rate"].min((1, 2))
    for kind, share in (("true", "below_promise_share"), ("worst", "breakable_share")):
        rate = data.get(f"{kind}_rate")
        if rate is not None and "rate" in data:
            found[share] = (rate < threshold * data["rate"]).mean((1, 2), dtype=float)
        if rate is not None and "weight" in point:
            total = found[f"{kind}_sum_rate"] = (point["weight"] * rate).sum((1, 2))
            if "consumed_power" in data and "traffic_power" in point:
                found[f"{kind}_energy_efficiency"] = _efficiency(total, data, point["traffic_power"])
    xp = data["sum_rate"].__array_namespace__()
    found = {name: xp.where(xp.isnan(data["sum_rate"]), xp.nan, x) for name, x in found.items() if name in ALL_DIGESTS}
    if "true_rate" in data and "trial" in data:
        found["rate_sample"] = _rate_sample(data["true_rate"].reshape(len(data["trial"]), -1), data["trial"])
    return found


def _consumed_power(data: Mapping[str, np.ndarray], point: Mapping[str, Any]) -> np.ndarray:
    """Return sum_rate/energy_efficiency. Where that is 0/0, the other trials tell the point's circuit power."""
    with np.errstate(invalid="ignore", divide="ignore"):
        consumed = data["sum_rate"] / data["energy_efficiency"]
    silent, known = data["sum_rate"] == 0, np.flatnonzero(np.isfinite(consumed))[:1]
    radiated = data["power"].sum((1, 2)) if "power" in data and silent.any() else data.get("transmit_power")
    if known.size and radiated is not None and {"amplifier_efficiency", "traffic_power"} <= point.keys():
        varying = radiated / point["amplifier_efficiency"] + point["traffic_power"] * data["sum_rate"]
        consumed = np.where(silent, (consumed - varying)[known] + varying, consumed)
    return consumed


def with_digests(data: Mapping[str, np.ndarray], point: Mapping[str, Any], precision: str) -> dict[str, np.ndarray]:
    """One point's stored datasets, with every digest that they lack and that they and the point's keys determine."""

    def preferring_stored(name: str, derived: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(data[name]), derived, data[name]) if name in data else derived

    names = ["min_rate", "weight", "traffic_power", "amplifier_efficiency"]
    names += ["max_power"] * _has_cell_budgets(point.get("link"), point.get("layout"))
    # Where the keys do not tell the problem, the engine has stored all that depends on them.
    told = {name: point[name] for name in names if isinstance(point.get(name), float | int)}
    known = dict(data) | {"consumed_power": preferring_stored("consumed_power", _consumed_power(data, told))}
    return known | {name: preferring_stored(name, x) for name, x in digest(known, told, precision).items()}
