"""Digests: the few numbers of each trial that summaries need of its per-user datasets and of its problem.

The engine computes them from the problems, and stores them where a summary could not: without the per-user datasets,
or where the scenario's keys do not tell the minimum rates, budgets and weights. Otherwise a summary derives them as it
reads.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mimo_jax.core.status import TOLERANCE
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.scenario.study import Study

DIGEST_UNITS = {
    "min_user_rate": "bit/s",
    "transmit_power": "W",
    "at_budget_share": "1",
    "below_floor_share": "1",
    "below_promise_share": "1",
    "breakable_share": "1",
    "consumed_power": "W",
    "true_energy_efficiency": "bit/J",
    "true_sum_rate": "bit/s",
    "mean_user_rate": "bit/s",
    "jain_index": "1",
    "served_share": "1",
    "worst_energy_efficiency": "bit/J",
    "rate_sample": "bit/s",
}
"""Every digest. Each is one number a trial, except that `rate_sample` has the dimension `stratum`."""
ALL_DIGESTS = tuple(DIGEST_UNITS)
DELIVERED_DIGESTS = (
    "below_floor_share",
    "below_promise_share",
    "true_energy_efficiency",
    "true_sum_rate",
    "mean_user_rate",
    "jain_index",
    "served_share",
    "rate_sample",
)
"""The digests that are made from `true_rate`, and so do not exist where the true channel is unknown."""
DIGEST_KEYS = ("min_rate", "weight", "max_power", "traffic_power", "amplifier_efficiency")
"""The keys from which `add_digests` takes a point's problem."""
STRATA = 8
"""`rate_sample` keeps this many rates of each trial. It is a dimension of results files, so it must not change."""
AT_BUDGET = 0.999
"""A power limit counts as reached from this share of it on, as solvers approach a limit from inside."""
_NEGLIGIBLE_SHARE = 1e-3
"""A user whom a solver switches off gets far less than this share of the trial's mean rate."""
_USERS = (-2, -1)
"""The axes [cell, user] of a per-user dataset."""


def _has_cell_budgets(link: str | None, layout: str | None) -> bool:
    return link == "downlink" and layout != "cell-free"


def _keys_tell_problem(scenario: Scenario) -> bool:
    """Return whether each cell has the one budget `max_power`, and every user the one `min_rate` and `weight`."""
    networks = itertools.product(scenario.values("link"), scenario.values("layout"))
    return all(itertools.starmap(_has_cell_budgets, networks)) and not scenario.changes_problem


def select_stored_digests(study: Study) -> set[str]:
    """Return the digests that a study's results hold as datasets."""
    scenario, options = study
    if options.per_user and _keys_tell_problem(scenario):
        # Where data has only part of the time, what a trial without a rate consumes does not follow from `DIGEST_KEYS`.
        has_pilots = any(map(math.isfinite, scenario.values("coherence_block")))
        return {"consumed_power"} if has_pilots or min(scenario.values("duplex_share")) < 1 else set()
    names = set(ALL_DIGESTS)
    if "worst_rate" not in options.save:
        names -= {"breakable_share", "worst_energy_efficiency"}
    if options.per_user:
        names.remove("rate_sample")
    return names


@functools.cache
def cut_strata(users: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut the ranks 0 … users − 1 into `STRATA` runs, and return each one's start and length.

    All but the last are short, and together hold about the lowest quarter. Up to 44 users they are single ranks.
    """
    edges = np.append(np.minimum(max(round(users / 30), 1) * np.arange(STRATA), users), users).astype(np.int32)
    return edges[:-1], np.diff(edges)


def _sample_rates(rate: Any, trial: Any) -> Any:
    """Return one rate from each stratum of a trial's sorted rates, [trial, stratum], chosen by the trial's number.

    With the strata's lengths as weights, these estimate the distribution of all users' rates without bias. The low
    strata are short, so little is lost of a low percentile.
    """
    xp, (starts, lengths) = rate.__array_namespace__(), cut_strata(rate.shape[1])
    ranks = xp.minimum(starts + trial[:, None] % np.maximum(lengths, 1), rate.shape[1] - 1)
    return xp.take_along_axis(xp.sort(rate, axis=1), ranks, axis=1)


def _digest_true_rates(rate: Any, point: Mapping[str, Any], threshold: float) -> dict[str, Any]:
    """Return the mean delivered rate, Jain's index, and the shares of users who are served and under their floor.

    Jain's index is (Σr)²/(n·Σr²) for n users. It is taken as 1 where every rate is 0, as all are then equal.
    """
    xp, mean = rate.__array_namespace__(), rate.mean(_USERS)
    squares = ((rate / xp.where(mean > 0, mean, 1)[..., None, None]) ** 2).mean(_USERS)
    found = {"mean_user_rate": mean, "jain_index": 1 / xp.where(mean > 0, squares, 1)}
    if "min_rate" in point:
        floor = point["min_rate"]
        served = (rate > _NEGLIGIBLE_SHARE * mean[..., None, None]) | ((rate >= floor / 2) & (floor > 0))
        found["served_share"] = served.mean(_USERS, dtype=float)
        found["below_floor_share"] = (rate < threshold * floor).mean(_USERS, dtype=float)
    return found


def _compute_efficiency(sum_rate: Any, rate: Any, data: Mapping[str, Any], point: Mapping[str, Any]) -> Any:
    """Return the efficiency at other rates than the design's, which changes only the energy for the traffic."""
    consumed = data["consumed_power"] + point["traffic_power"] * (sum_rate - data["sum_rate"])
    if "energy_per_bit" in point:
        consumed += (point["energy_per_bit"] * (rate - data["rate"])).sum(_USERS)
    return sum_rate / sum_rate.__array_namespace__().where(sum_rate == 0, 1, consumed)


def compute_digests(data: Mapping[str, Any], point: Mapping[str, Any], precision: str) -> dict[str, Any]:
    """Reduce per-user datasets to the totals and shares that summaries need.

    A rate counts as too low only if it misses by more than twice the solver's tolerance, so that a QoS constraint that
    is merely active is not counted. Sums of rates are weighted as `sum_rate` is.

    Args:
        data: `sum_rate` and any of `consumed_power` and `trial` (its number), [..., trial], and any of `power`, `rate`,
            `true_rate` and `worst_rate`, [..., trial, cell, user], as NumPy or JAX arrays.
        point: Any of `min_rate`, `weight`, `max_power` (of a cell) and `traffic_power`, in SI units, as numbers or as
            arrays that broadcast. What needs a missing one is left out. `energy_per_bit` is each user's fronthaul.
        precision: That of the solver, which sets the tolerance.

    Returns:
        One value a trial for each digest that can be computed. A delivered one is NaN where `true_rate` is. In a trial
        without powers all are NaN but `below_floor_share`, which is then the share of users who have a minimum rate.
    """
    xp, threshold = data["sum_rate"].__array_namespace__(), 1 - 2 * TOLERANCE[precision]
    found = {}
    if "power" in data:
        by_cell = data["power"].sum(-1)
        found["transmit_power"] = by_cell.sum(-1)
        if "max_power" in point:
            found["at_budget_share"] = (by_cell >= AT_BUDGET * point["max_power"]).mean(-1, dtype=float)
    if "true_rate" in data:
        found |= _digest_true_rates(data["true_rate"], point, threshold)
    if "rate" in data:
        found["min_user_rate"] = data["rate"].min(_USERS)
    for kind, share in (("true", "below_promise_share"), ("worst", "breakable_share")):
        rate = data.get(f"{kind}_rate")
        if rate is not None and "rate" in data:
            found[share] = (rate < threshold * data["rate"]).mean(_USERS, dtype=float)
        if rate is not None and "weight" in point:
            total = found[f"{kind}_sum_rate"] = (point["weight"] * rate).sum(_USERS)
            if "consumed_power" in data and "traffic_power" in point:
                found[f"{kind}_energy_efficiency"] = _compute_efficiency(total, rate, data, point)

    # A comparison with NaN is false, so a share would otherwise read 0 where nothing is known.
    no_powers = xp.isnan(data["sum_rate"])
    no_truth = no_powers | xp.isnan(found.get("mean_user_rate", xp.nan))
    found = {
        name: xp.where(no_truth if name in DELIVERED_DIGESTS else no_powers, xp.nan, values)
        for name, values in found.items()
        if name in DIGEST_UNITS
    }
    if "below_floor_share" in found:
        has_floor = xp.broadcast_to(point["min_rate"] > 0, data["true_rate"].shape)
        found["below_floor_share"] = xp.where(
            no_powers, has_floor.mean(_USERS, dtype=float), found["below_floor_share"]
        )
    if "true_rate" in data and "trial" in data:
        found["rate_sample"] = _sample_rates(data["true_rate"].reshape(len(data["trial"]), -1), data["trial"])
    return found


def _derive_consumed_power(data: Mapping[str, np.ndarray], point: Mapping[str, Any]) -> np.ndarray:
    """Return sum_rate/energy_efficiency. Where that is 0/0, another trial of the point tells its circuit power."""
    with np.errstate(invalid="ignore", divide="ignore"):
        consumed = data["sum_rate"] / data["energy_efficiency"]
    silent = data["sum_rate"] == 0
    if not silent.any() or not {"amplifier_efficiency", "traffic_power"} <= point.keys():
        return consumed
    radiated = data["power"].sum(_USERS) if "power" in data else data.get("transmit_power", np.nan)
    varying = radiated / point["amplifier_efficiency"] + point["traffic_power"] * data["sum_rate"]
    circuit_power = np.take_along_axis(consumed - varying, np.isfinite(consumed).argmax(-1, keepdims=True), -1)
    return np.where(silent, circuit_power + varying, consumed)


def add_digests(data: Mapping[str, np.ndarray], point: Mapping[str, Any], precision: str) -> dict[str, np.ndarray]:
    """Return stored datasets, with every digest that they lack and that they and the point's keys determine.

    Args:
        data: The datasets, [..., trial, ...]. Any axes before the trials hold several points.
        point: The keys. For several points, those of `DIGEST_KEYS` may be arrays, [..., 1].
        precision: That of the solver.
    """

    def prefer_stored(name: str, derived: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(data[name]), derived, data[name]) if name in data else derived

    # Where the keys do not tell the problem, the engine has stored all that depends on them.
    keys = {
        name: np.asarray(point[name]) for name in DIGEST_KEYS if isinstance(point.get(name), float | int | np.ndarray)
    }
    if not _has_cell_budgets(point.get("link"), point.get("layout")):
        keys.pop("max_power", None)
    for name, axes in (("min_rate", _USERS), ("weight", _USERS), ("max_power", -1)):
        if name in keys:
            keys[name] = np.expand_dims(keys[name], axes)
    known = dict(data) | {"consumed_power": prefer_stored("consumed_power", _derive_consumed_power(data, keys))}
    return known | {
        name: prefer_stored(name, values) for name, values in compute_digests(known, keys, precision).items()
    }
