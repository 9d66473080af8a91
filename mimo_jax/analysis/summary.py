"""Means, shares and their intervals for every point of a sweep, in one pass of bounded memory."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mimo_jax.analysis.paired import PairedMeans, PairedPercentiles, PairedShares
from mimo_jax.analysis.peak import GROUPS_IN_ALL, Peak, TrialGroups, count_groups, find_best_point, find_peak
from mimo_jax.analysis.percentile import Percentile
from mimo_jax.analysis.quantities import BOUND_KEYS, COUNTS, QUANTITIES, Over, rests_on_few
from mimo_jax.analysis.request import Keys, SummaryRequest, parse_request
from mimo_jax.analysis.samples import Sampler
from mimo_jax.analysis.statistics import Mean, Share
from mimo_jax.core.errors import InputError, warn
from mimo_jax.store.points import Box, Points, split_box, to_slices

_ALONE = {"mean": Mean, "share": Share, "percentile": Percentile}
_PAIRED = {"mean": PairedMeans, "share": PairedShares, "percentile": PairedPercentiles}
_ENDS = ("", "_low", "_high")
_DIFFERENCES = ("_difference", "_difference_percent")
_ALWAYS = ("feasible_share", "invalid_share", "energy_efficiency")
"""Every summary has these quantities."""
_NEEDED_KEYS = {"cells", "users", "min_rate", "weight", "max_power", "bandwidth", "traffic_power", "certify"}


def names_variable(name: str, keys: Iterable[str]) -> bool:
    """Return whether a summary of a sweep over these keys may have a variable of this name."""
    stems = [*QUANTITIES, *COUNTS, "few_trials", "joint_best", *(f"(joint_)?best_{key}" for key in keys)]
    endings = "(_difference(_percent)?)?(_low|_high|_value|_at_edge)?"
    return bool(re.fullmatch(f"(paired_)?({'|'.join(stems)}|trials_done){endings}", name))


def _name_paired_count(trials: str, over: Over | None) -> str:
    """Return the variable that counts the trials which two schemes both have in the set `trials`."""
    if trials == QUANTITIES["energy_efficiency"].choose_trials(over):
        return "paired_trials"
    return "paired_trials_done" if trials == "trials" else f"paired_{trials}"


class _Reduction:
    """The statistics of all points, which are filled in box by box.

    Attributes:
        estimates: Each variable with the two ends of its interval, [3, *swept keys].
        counts: The size of each set of trials, [*swept keys].
        peaks: For each search, the fields of `Peak` for each of its keys, [*other swept keys, key, field].
    """

    def __init__(self, points: Points, request: SummaryRequest, names: Iterable[str]) -> None:
        self._points, self._request, self._sampler = points, request, Sampler(points, names, request.among)
        self.estimates: dict[str, np.ndarray] = defaultdict(lambda: np.full((3, *points.shape), np.nan))
        self.counts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(points.shape, int))
        self.peaks: dict[tuple[str, ...], np.ndarray] = {}

        # The points that are searched together are reduced together, so that only their groups of trials are held.
        searched = [axis for axis, name in enumerate(points.axes) if name in itertools.chain(*request.searches)]
        size = count_groups(points.trials, math.prod(points.shape[axis] for axis in searched))
        for slab in split_box(points.whole, GROUPS_IN_ALL // size, whole=searched):
            groups = TrialGroups(*np.zeros((2, *map(len, slab), size)))
            for box in self._sampler.split(slab):
                inside = [slice(x.start - y.start, x.stop - y.start) for x, y in zip(box, slab, strict=True)]
                self._reduce(box, groups.select(tuple(inside)))
            groups.counts[self.counts["valid_trials"][to_slices(slab)] == 0] = 0  # such a point has no meaning
            for keys in request.searches:
                self._search(slab, keys, groups)
        if request.reference:
            self._settle_differences()

    def _reduce(self, box: Box, groups: TrialGroups) -> None:
        """Take the trials of a box piece by piece, beside those of the scheme that they are compared with."""
        request, at = self._request, to_slices(box)
        fixed = {name: range(place, place + 1) for name, place in request.reference.items()}
        reference = tuple(fixed.get(name, places) for name, places in zip(self._points.axes, box, strict=True))
        alone: dict[str, Any] = {}
        paired: dict[str, Any] = {}
        for trials in self._points.pieces():
            ours = self._sampler.read(box, trials)
            theirs = ours if reference == box else self._sampler.read(reference, trials)
            both = {name: ours.sets[name] & theirs.sets[name] for name in ours.sets}
            for name in ours.sets:
                self.counts[name][at] += ours.sets[name].sum(-1)
                self.counts[_name_paired_count(name, request.over)][at] += both[name].sum(-1)
            for name, values in ours.values.items():
                statistic, counted = QUANTITIES[name].statistic, QUANTITIES[name].choose_trials(request.over)
                alone.setdefault(name, _ALONE[statistic]()).add(values, ours.sets[counted])
                if request.reference and name in theirs.values:
                    paired.setdefault(name, _PAIRED[statistic]()).add(values, theirs.values[name], both[counted])
                if request.searches and name == request.best_of:
                    groups.add(trials.start, values, ours.sets[counted])
        for name, accumulated in alone.items():
            self.estimates[name][:, *at] = accumulated.estimate()
        for name, pair in paired.items():
            for suffix, estimate in zip(_DIFFERENCES, pair.estimate(), strict=True):
                self.estimates[name + suffix][:, *at] = estimate

    def _settle_differences(self) -> None:
        """Make the reference differ from itself by exactly nothing, and compare no point that has no meaning."""
        reference = tuple(self._request.reference.get(name, slice(None)) for name in self._points.axes)
        has_no_pairs = self.counts[_name_paired_count("valid_trials", self._request.over)] == 0
        for name, suffix in itertools.product(QUANTITIES, _DIFFERENCES):
            if (estimate := self.estimates.get(name + suffix)) is not None:
                estimate[1:, *reference] = estimate[0, *reference]
                if QUANTITIES[name].failures_as_zero:
                    estimate[:, has_no_pairs] = np.nan

    def _search(self, slab: Box, keys: tuple[str, ...], groups: TrialGroups) -> None:
        """Find the peak over `keys` of each curve or surface of a slab."""
        points = self._points
        axes = [list(points.axes).index(name) for name in keys]
        others = [axis for axis in range(len(slab)) if axis not in axes]
        shape = (*(points.shape[axis] for axis in others), len(keys), len(Peak._fields))
        found = self.peaks.setdefault(keys, np.empty(shape))[to_slices(tuple(slab[axis] for axis in others))]
        grid = np.array(list(itertools.product(*(points.axes[name] for name in keys))), float)
        by_curve = [totals.transpose(*others, *axes, -1) for totals in groups]
        feasible = (self.counts["feasible_trials"] / np.maximum(self.counts["trials"], 1))[to_slices(slab)]
        feasible = feasible.transpose(*others, *axes)
        for curve in np.ndindex(found.shape[:-2]):
            trials = TrialGroups(*(totals[curve].reshape(len(grid), -1) for totals in by_curve))
            if len(keys) > 1:
                found[curve] = find_best_point(grid, trials)
            else:
                found[curve] = [find_peak(grid[:, 0], trials, feasible[curve])]


def _label_peaks(points: Points, keys: tuple[str, ...], peaks: np.ndarray, curve: str) -> dict[str, Any]:
    """Return the variables of one search. `curve` is the quantity that it maximised."""
    dims, prefix = tuple(name for name in points.axes if name not in keys), "joint_best" if len(keys) > 1 else "best"
    variables = {}
    for place, key in enumerate(keys):
        meaning = "Best antenna count" if key == "antennas" else f"Best {key.replace('_', ' ')}"
        attributes = {"units": points.key(key).unit, "long_name": meaning, "curve": curve, "key": key}
        *ends, at_edge, height = np.moveaxis(peaks[..., place, :], -1, 0)
        for suffix, values in zip((*_ENDS, "_at_edge"), (*ends, at_edge.astype(bool)), strict=True):
            variables[f"{prefix}_{key}{suffix}"] = (dims, values, attributes)
    quantity = QUANTITIES[curve]
    attributes = {"units": quantity.unit, "long_name": f"{quantity.meaning}, at its peak", "curve": curve}
    return variables | {"joint_best_value" if len(keys) > 1 else f"best_{keys[0]}_value": (dims, height, attributes)}


def _describe(name: str, over: Over | None) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the names of a quantity and of its differences, each with its attributes."""
    quantity, trials = QUANTITIES[name], QUANTITIES[name].choose_trials(over)
    yield name, {"units": quantity.unit, "long_name": quantity.meaning, "count": trials}
    paired = {"long_name": f"{quantity.meaning}: difference", "count": _name_paired_count(trials, over)}
    yield f"{name}_difference", {"units": quantity.unit} | paired
    yield f"{name}_difference_percent", {"units": "%"} | paired


def _label_points(points: Points, reduction: _Reduction, over: Over | None) -> dict[str, Any]:
    """Return the variables of every quantity that some point knows, after the counts of trials behind them."""
    dims, variables, counts = tuple(points.axes), {}, ["trials", "feasible_trials", "trials_with_powers"]
    for quantity in filter(reduction.estimates.__contains__, QUANTITIES):
        has_trials = reduction.counts[QUANTITIES[quantity].choose_trials(over)].any()
        if has_trials and np.isnan(reduction.estimates[quantity][0]).all() and quantity not in _ALWAYS:
            continue
        for name, attributes in _describe(quantity, over):
            if name in reduction.estimates:
                for end, values in zip(_ENDS, reduction.estimates[name], strict=True):
                    variables[name + end] = (dims, values, attributes)
                counts.append(attributes["count"])
    meanings = {_name_paired_count(name, over): f"{meaning}, for both" for name, meaning in COUNTS.items()} | COUNTS
    return {
        name: (dims, reduction.counts[name], {"units": "1", "long_name": meanings[name]}) for name in counts
    } | variables


def _describe_summary(points: Points, request: SummaryRequest) -> dict[str, Any]:
    """Return the summary's attributes: those of the results, and the choices that tables state and follow."""
    bounds_differ = any(len(set(values.flat)) > 1 for values in points.collect_keys(BOUND_KEYS).values())
    attributes = points.results.attrs | {
        "over": request.over or "feasible",
        "failures_as_zero": int(request.over is None),
        "compares_bounds": int(bounds_differ),
    }
    if request.among is not None:
        attributes["among"] = ", ".join(request.among)
    if request.reference:
        attributes["against"] = ", ".join(f"{key} = {points.axes[key][i]}" for key, i in request.reference.items())
    return attributes


def summarize_points(points: Points, request: SummaryRequest, names: Iterable[str] | None = None) -> xr.Dataset:
    """Return the summary that `summarize` describes. With `names`, it need hold only those quantities."""
    reduction = _Reduction(points, request, QUANTITIES if names is None else {*_ALWAYS, request.best_of, *names})
    variables = _label_points(points, reduction, request.over)
    for keys, peaks in reduction.peaks.items():
        variables |= _label_peaks(points, keys, peaks, request.best_of)
    coordinates = {name: points.results[name] for name in points.axes}
    summary = xr.Dataset(variables, coordinates, _describe_summary(points, request))
    few = rests_on_few(summary, "energy_efficiency")
    return summary.assign(few_trials=(few.dims, few.values, {"units": "1", "long_name": "Rests on few trials"}))


def summarize(
    results: Any,
    against: Mapping[str, Any] | None = None,
    *,
    over: Over | None = None,
    among: Keys = None,
    best: Keys = None,
    best_of: str = "energy_efficiency_all",
) -> xr.Dataset:
    """Reduce a sweep's trials to means, shares and confidence intervals at each point.

    `energy_efficiency` (bit/J) and `sum_rate` (bit/s) are what the design promises. `true_energy_efficiency`,
    `true_sum_rate`, `spectral_efficiency`, `rate_5th_percentile` and the shares of users say what its powers deliver on
    the true channel. The rates and efficiencies are means over the feasible trials. With `_all` after its name, each is
    over all trials with failures counted as 0, which is what tables, figures and peaks show by default. The manual's
    page on summaries lists every variable. One that the results do not determine is left out.

    Names that end in `_low` and `_high` bound 95% confidence intervals, for which a trial is the sample. A variable's
    attribute `count` names the variable that counts its trials, and `few_trials` marks the points whose mean efficiency
    rests on fewer than 30.

    Args:
        results: From `sweep` or `load`, whole or after `.sel`, or a `Solution`.
        against: A swept key and one of its values, such as `{"solver": "equal"}`. It adds each point's difference from
            that scheme, paired trial by trial, under names that end in `_difference` and `_difference_percent`.
        over: The trials to use. With `feasible`, means are over the feasible trials, which flatters a point where many
            fail, and shares of users over all trials with powers. With `all`, every valid trial counts with what its
            powers achieve, and one without powers delivers nothing. With `common`, only the trials that are feasible
            for every scheme count. Without it the variables are those of `feasible`, but tables and peaks take the ones
            that end in `_all`.
        among: For `common`, the swept key or keys whose values are the schemes. The default is the keys of `against`,
            or else the swept choices such as `solver` and `bound`, or else all swept keys.
        best: A swept key whose best value to find, as `best_KEY`, or two whose best point to find, as `joint_best_KEY`.
            The default is `antennas` and `access_points`, alone and jointly with each other or with `users`, and
            `converter_bits`.
        best_of: The mean or share that `best` maximises. The default is the efficiency with failures counted as 0.

    Returns:
        A dataset with one dimension for each swept key.

    Raises:
        InputError: If `results` are not those of a sweep, or an argument names a key or a value that is not swept.

    Warns:
        ModelWarning: If a quantity is left out because `.sel(..., drop=True)` removed a value that it needs.
    """
    points = Points(results)
    request = parse_request(points, against, over, among, best, best_of)
    if "power" in points.results and (lost := points.lost & _NEEDED_KEYS):
        warn(f"the summary leaves out what depends on {' and '.join(sorted(lost))}; select without drop=True")
    summary = summarize_points(points, request)
    if request.searches and request.best_of not in summary:
        raise InputError(f"these results do not give {best_of}, so its peak cannot be found")
    is_asked = best is not None or best_of != "energy_efficiency_all"
    return summary.assign_attrs(best_was_asked=1) if is_asked else summary
