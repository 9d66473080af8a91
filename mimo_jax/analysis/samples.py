"""What each trial gives to a summary: its value of each quantity, and the sets of trials that it belongs to."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.analysis.percentile import SortedRates
from mimo_jax.analysis.quantities import BOUND_KEYS, QUANTITIES, Quantity
from mimo_jax.analysis.statistics import ignore_float_errors
from mimo_jax.core.status import Status, counts_as_feasible, has_powers
from mimo_jax.scenario.each import Each
from mimo_jax.scenario.keys import ALL_KEYS
from mimo_jax.store.digest import ALL_DIGESTS, DIGEST_KEYS, add_digests, cut_strata
from mimo_jax.store.points import Box, Points, split_box, to_slices
from mimo_jax.store.schema import PENDING
from mimo_jax.store.variables import PER_USER, VARIABLES

_OUTCOME = ("status", "energy_efficiency")
_STRUCTURE_KEYS = ("cells", "users", "total_users", "link", "layout", "objective", "certify")
"""These decide the shapes of a point's datasets, or what can be derived from them, so a box must not mix them."""
_CERTIFIED = {"efficiency": "energy_efficiency", "sum-rate": "sum_rate"}
"""For each objective that can be certified, the dataset that `upper_bound` bounds."""
_MOST_MASK_BYTES = 2**25


class Samples(NamedTuple):
    """Consecutive trials of a box of points."""

    values: dict[str, Any]
    """Each quantity that can be known, [..., trial]. A percentile has its `SortedRates`."""
    sets: dict[str, np.ndarray]
    """For each of `COUNTS`, which trials belong to it, [..., trial]."""


def _sort_rates(data: Mapping[str, Any]) -> SortedRates | None:
    """Return the trials' delivered rates, or the sample of them that stands in for per-user datasets."""
    if "true_rate" in data:
        values = np.sort(data["true_rate"].reshape(*data["status"].shape, -1))
        # Smaller cells are padded with NaN, which is sorted last.
        values = values[..., : np.count_nonzero(~np.isnan(values), -1).max() or None]
        return SortedRates(values, np.ones(values.shape[-1], int))
    if "rate_sample" in data:
        _, users = cut_strata(data["total_users"])
        return SortedRates(data["rate_sample"][..., users > 0], users[users > 0])
    return None


def _fill_floor_share(share: np.ndarray, sent: np.ndarray, min_rate: Any) -> np.ndarray:
    """Give the trials without powers the share of users who have a minimum rate, where the results do not hold it."""
    if isinstance(min_rate, Each):
        has_floor: Any = np.mean(min_rate.values > 0)
    elif isinstance(min_rate, np.ndarray):
        has_floor = min_rate > 0
    else:
        return share
    return np.where(np.isnan(share) & ~sent, has_floor, share)


def _evaluate(quantity: Quantity, inputs: list[Any], sets: Mapping[str, np.ndarray]) -> Any:
    """Return each trial's value of a quantity, with the value that it declares for the trials that fail."""
    is_percentile = quantity.statistic == "percentile"
    # A percentile has an axis of ranks after the trials. The other quantities get one of size 1.
    values = inputs[0].values if is_percentile else np.asarray(quantity.compute(*inputs), float)[..., None]
    sent, feasible = sets["trials_with_powers"][..., None], sets["feasible_trials"][..., None]
    if quantity.failures_as_zero:
        is_unknown = sent & np.isnan(values)
        values = np.where(feasible | is_unknown, values, 0)
    elif quantity.without_powers is not None and not np.isnan(quantity.without_powers):
        values = np.where(sent, values, quantity.without_powers)
    return inputs[0]._replace(values=values) if is_percentile else values[..., 0]


class Sampler:
    """Reads the samples of boxes of points.

    Args:
        points: The results.
        names: The quantities that are wanted.
        among: The keys across which a trial must be feasible to be common, if common trials are wanted.
    """

    def __init__(self, points: Points, names: Iterable[str], among: tuple[str, ...] | None) -> None:
        self._points, self._among = points, among
        self._inputs = {name: QUANTITIES[name].inputs or (name,) for name in names}
        wanted = {*_OUTCOME, "sum_rate", *(name for inputs in self._inputs.values() for name in inputs)}
        self._needs_digests = not wanted.isdisjoint((*ALL_DIGESTS, "sorted_rates"))
        if self._needs_digests:
            wanted |= {*PER_USER, "worst_rate", *ALL_DIGESTS, *DIGEST_KEYS}
        # Without the counts of cells and users, a per-user dataset cannot be told from its padding.
        is_blind = not points.lost.isdisjoint(("cells", "users"))
        self._datasets = tuple(name for name in wanted & VARIABLES.keys() if not (VARIABLES[name].dims and is_blind))
        self._numeric_keys = sorted((wanted & ALL_KEYS.keys()) - {*_STRUCTURE_KEYS})
        # The keys of the bound are asked for here, so that one pass over the points serves a whole summary.
        self._keys = points.collect_keys([*_STRUCTURE_KEYS, *self._numeric_keys, *BOUND_KEYS])
        self._masks: dict[tuple[Box, int], np.ndarray] = {}
        self._mask_bytes = 0

        # Numbers may differ within a box. Whether a key is a number at all may not.
        forms = [self._keys[name] for name in _STRUCTURE_KEYS]
        as_form = np.frompyfunc(lambda value: 0 if isinstance(value, float | int) else value, 1, 1)
        forms += [np.asarray(as_form(self._keys[name]), object) for name in self._numeric_keys]
        self._uneven_axes = [
            axis for axis in range(len(points.shape)) if any((form != form.take([0], axis)).any() for form in forms)
        ]

    def split(self, box: Box) -> Iterator[Box]:
        """Cut a box into boxes that `read` can take."""
        return split_box(box, self._points.trials_in_piece // self._points.trials, single=self._uneven_axes)

    def _read_keys(self, box: Box) -> dict[str, Any]:
        """Return the keys that the box's points know. The numeric ones are arrays, [..., 1]."""
        corner = tuple(places.start for places in box)
        keys = {name: values[corner] for name, values in self._keys.items() if values[corner] is not None}
        for name in self._numeric_keys:
            if isinstance(keys.get(name), float | int):
                keys[name] = self._keys[name][(*to_slices(box), None)].astype(float)
        if "total_users" not in keys and {"cells", "users"} <= keys.keys():
            keys["total_users"] = keys["cells"] * keys["users"]
        return keys

    def _find_common(self, box: Box, trials: slice) -> np.ndarray:
        """Mark the trials that are feasible for every scheme. A scheme that has no meaning here is not compared."""
        points = self._points
        axes = tuple(axis for axis, name in enumerate(points.axes) if name in (self._among or ()))
        schemes = tuple(points.whole[axis] if axis in axes else places for axis, places in enumerate(box))
        if (schemes, trials.start) not in self._masks:
            common, others = np.array(True), [axis for axis in range(len(box)) if axis not in axes]
            for part in split_box(schemes, points.trials_in_piece // points.trials, whole=others):
                status, efficiency = points.read(part, trials, _OUTCOME).values()
                passes = counts_as_feasible(status, efficiency) | (status == Status.INVALID).all(-1, keepdims=True)
                common = common & passes.all(axes, keepdims=True)
            if self._mask_bytes > _MOST_MASK_BYTES:
                self._masks, self._mask_bytes = {}, 0
            self._masks[schemes, trials.start] = common
            self._mask_bytes += common.nbytes
        return self._masks[schemes, trials.start]

    @ignore_float_errors  # the values of pending trials are arbitrary
    def read(self, box: Box, trials: slice) -> Samples:
        """Return the samples of one point, or of a box that `split` has made."""
        keys, data = self._read_keys(box), self._points.read(box, trials, self._datasets)
        status, efficiency = data["status"], data["energy_efficiency"]
        sets = {
            "trials": status != PENDING,
            "feasible_trials": counts_as_feasible(status, efficiency),
            "trials_with_powers": has_powers(status, efficiency),
            "valid_trials": (status != PENDING) & (status != Status.INVALID),
        }
        if self._among is not None:
            sets["common_trials"] = sets["feasible_trials"] & self._find_common(box, trials)

        if self._needs_digests:
            data = add_digests(data, keys, self._points.precision)
        known = {name: value for name, value in keys.items() if not isinstance(value, str | Each)} | data
        known["feasible"] = sets["feasible_trials"]
        if "below_floor_share" in data:
            sent = sets["trials_with_powers"]
            known["below_floor_share"] = _fill_floor_share(data["below_floor_share"], sent, keys.get("min_rate"))
        if keys.get("certify") and keys.get("objective") in _CERTIFIED:
            known["certified_value"] = data[_CERTIFIED[keys["objective"]]]
        if ("sorted_rates",) in self._inputs.values() and (rates := _sort_rates(known)):
            known["sorted_rates"] = rates
        values = {
            name: _evaluate(QUANTITIES[name], [known[each] for each in inputs], sets)
            for name, inputs in self._inputs.items()
            if known.keys() >= set(inputs)
        }
        return Samples(values, sets)
