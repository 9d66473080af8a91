"""What each trial gives to a summary: its value of each quantity, and the sets of trials that it belongs to."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.analysis.percentile import Rates
from mimo_jax.analysis.quantities import QUANTITIES
from mimo_jax.core.status import Status, counts_as_feasible, has_powers
from mimo_jax.scenario.scenario import Index
from mimo_jax.store.digest import ALL_DIGESTS, bandwidth_of, strata, with_digests
from mimo_jax.store.points import Points
from mimo_jax.store.schema import PENDING
from mimo_jax.store.variables import PER_USER, VARIABLES

_OUTCOME = ("status", "energy_efficiency")
_READ = (*_OUTCOME, "sum_rate", *PER_USER, "worst_rate", "admitted", "upper_bound", *ALL_DIGESTS)
_STATUSES = (Status.UNCONVERGED, Status.RELAXED, Status.VIOLATED, Status.INVALID)
_CERTIFIED = {"efficiency": "energy_efficiency", "sum-rate": "sum_rate"}
_MOST_MASK_BYTES = 2**25


class Samples(NamedTuple):
    """Consecutive trials of one point."""

    values: dict[str, np.ndarray]
    """For each quantity that can be known, [trial]. For the percentile, the sorted rates, [trial, rank]."""
    sets: dict[str, np.ndarray]
    """For each of `COUNTS`, which trials belong to it."""
    users: np.ndarray
    """How many users each rank of the sorted rates stands for."""

    def of(self, name: str, chosen: np.ndarray) -> Any:
        values = self.values[name][chosen]
        return Rates(values, self.users) if values.ndim > 1 else values


def _users_of(point: Mapping[str, Any]) -> int:
    return point.get("total_users") or point["cells"] * point["users"]


def _certificate(data: Mapping[str, np.ndarray], point: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The gap is upper_bound/value − 1, and a trial is certified if that is at most the key `certify`."""
    if "upper_bound" not in data or not point.get("certify") or point.get("objective") not in _CERTIFIED:
        return {}
    bound, value = data["upper_bound"], data[_CERTIFIED[point["objective"]]]
    with np.errstate(invalid="ignore", divide="ignore"):
        gap = np.where(bound == value, 0, bound / value - 1)
    return {"optimality_gap": gap, "certified_share": bound <= (1 + point["certify"]) * value}


def _derived(data: Mapping[str, np.ndarray], point: Mapping[str, Any], feasible: np.ndarray) -> dict[str, np.ndarray]:
    """The quantities that are neither datasets nor digests."""
    found = {f"{status.name.lower()}_share": data["status"] == status for status in _STATUSES}
    found |= {"feasible_share": feasible} | _certificate(data, point)
    for name in filter(data.__contains__, ("energy_efficiency", "true_energy_efficiency", "sum_rate")):
        found[f"{name}_all"] = np.where(feasible, data[name], 0)
    if "below_floor_share" in data:
        found["trial_outage_share"] = np.ceil(data["below_floor_share"])
    if "mean_user_rate" in data and (bandwidth := bandwidth_of(point)):
        found["spectral_efficiency"] = data["mean_user_rate"] / bandwidth
    if "admitted" in data:
        found["admitted_share"] = data["admitted"].sum((1, 2)) / _users_of(point)
        found["partial_share"] = data["status"] == Status.PARTIAL
    return found


def _sorted_rates(data: Mapping[str, np.ndarray], point: Mapping[str, Any]) -> Rates | None:
    if "true_rate" in data:
        values = np.sort(data["true_rate"].reshape(len(data["status"]), -1))
        # Smaller cells are padded with NaN, which is sorted last.
        values = values[:, : (~np.isnan(values)).sum(1).max() or None]
        return Rates(values, np.ones(values.shape[1], int))
    if "rate_sample" in data:
        _, users = strata(_users_of(point))
        return Rates(data["rate_sample"][:, users > 0], users[users > 0])
    return None


class Sampler:
    """Reads the samples of any point. `among` names the keys across which a trial must be feasible to be common."""

    def __init__(self, points: Points, among: tuple[str, ...] | None) -> None:
        self._points, self._among = points, among
        # Without the counts of cells and users, a per-user dataset cannot be told from its padding.
        blind, held = points.lost & {"cells", "users"}, filter(points.results.__contains__, _READ)
        self._names = tuple(name for name in held if not (VARIABLES[name].dims and blind))
        self._masks: dict[tuple, np.ndarray] = {}
        self._mask_bytes = 0

    def _common(self, index: Index, trials: slice) -> np.ndarray:
        """Which trials are feasible for every scheme. A scheme that has no meaning here is not compared."""
        points, among = self._points, self._among or ()
        places = tuple(
            range(size) if name in among else (place,)
            for name, size, place in zip(points.axes, points.shape, index, strict=True)
        )
        key = places, trials.start
        if key not in self._masks:
            common = np.ones(trials.stop - trials.start, bool)
            for scheme in itertools.product(*places):
                status, efficiency = points.read(scheme, trials, _OUTCOME).values()
                common &= counts_as_feasible(status, efficiency) | (status == Status.INVALID).all()
            if self._mask_bytes > _MOST_MASK_BYTES:
                self._masks, self._mask_bytes = {}, 0
            self._masks[key] = common
            self._mask_bytes += common.nbytes
        return self._masks[key]

    def read(self, index: Index, trials: slice) -> Samples:
        point = self._points.point(index)
        stored = self._points.read(index, trials, self._names)
        status, efficiency = (stored[name] for name in _OUTCOME)
        with np.errstate(all="ignore"):  # the values of pending trials are arbitrary
            data = with_digests(stored, point, self._points.precision)
        sets = {
            "trials": status != PENDING,
            "feasible_trials": counts_as_feasible(status, efficiency),
            "trials_with_powers": has_powers(status, efficiency),
            "valid_trials": (status != PENDING) & (status != Status.INVALID),
        }
        if self._among is not None:
            sets["common_trials"] = sets["feasible_trials"] & self._common(index, trials)
        found = data | _derived(data, point, sets["feasible_trials"])
        if rates := _sorted_rates(data, point):
            found["rate_5th_percentile"] = rates.values
        values = {name: found[name].astype(float) for name in QUANTITIES if name in found}
        for name, array in values.items():
            if QUANTITIES[name].without_powers is not None:
                array[~sets["trials_with_powers"]] = QUANTITIES[name].without_powers
        return Samples(values, sets, rates.users if rates else np.ones(0))
