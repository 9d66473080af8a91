"""Means, shares and their intervals for every point of a sweep, in one pass of bounded memory."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mimo_jax.analysis.paired import PairedMeans, PairedPercentiles, PairedShares
from mimo_jax.analysis.peak import Buckets, Peak, best_point, peak_along
from mimo_jax.analysis.percentile import Percentile
from mimo_jax.analysis.quantities import BOUND_KEYS, COUNTS, QUANTITIES, Over, rests_on_few
from mimo_jax.analysis.request import Keys, Request, request_of
from mimo_jax.analysis.samples import Sampler
from mimo_jax.analysis.statistics import Estimate, Mean, Share
from mimo_jax.core.errors import InputError, listing, warn
from mimo_jax.scenario.scenario import Index
from mimo_jax.store.points import Points

_ALONE = {"mean": Mean, "share": Share, "percentile": Percentile}
_PAIRED = {"mean": PairedMeans, "share": PairedShares, "percentile": PairedPercentiles}
_ENDS = ("", "_low", "_high")
_NEEDED_KEYS = {"cells", "users", "min_rate", "weight", "max_power", "bandwidth", "traffic_power", "certify"}


def _with_ends(*names: str) -> Iterator[str]:
    return (name + end for name in names for end in _ENDS)


_FIRST_COLUMNS = (
    *("trials", "feasible_share", "unconverged_share", "relaxed_share", "violated_share", "invalid_share"),
    *_with_ends("energy_efficiency", "energy_efficiency_all", "sum_rate", "min_user_rate", "transmit_power"),
    *("at_budget_share", "below_floor_share", "below_promise_share", "breakable_share", "paired_trials"),
    *_with_ends("energy_efficiency_difference", "energy_efficiency_all_difference"),
    *_with_ends("sum_rate_difference", "sum_rate_all_difference", "best_antennas"),
    *("best_antennas_at_edge", "feasible_trials", "trials_with_powers"),
)
"""The first release's variables keep their order and come first, for programs that read the CSV by position."""


def _paired_count(trials: str, over: Over) -> str:
    """The variable that counts the trials which two schemes both have in the set `trials`."""
    if trials == QUANTITIES["energy_efficiency"].trials_under(over):
        return "paired_trials"
    return "paired_trials_done" if trials == "trials" else f"paired_{trials}"


class _Row:
    """One point's statistics, which take its trials piece by piece."""

    def __init__(self, points: Points, request: Request, sampler: Sampler, index: Index, buckets: Buckets) -> None:
        self.counts: Counter[str] = Counter()
        self.estimates: dict[str, Estimate] = {}
        other = tuple(request.reference.get(name, place) for name, place in zip(points.axes, index, strict=True))
        alone: dict[str, Any] = {}
        paired: dict[str, Any] = {}
        for trials in points.pieces():
            ours = sampler.read(index, trials)
            theirs = ours if other == index else sampler.read(other, trials)
            both = {name: ours.sets[name] & theirs.sets[name] for name in ours.sets}
            self.counts.update({name: int(chosen.sum()) for name, chosen in ours.sets.items()})
            self.counts.update({_paired_count(name, request.over): int(both[name].sum()) for name in both})
            for name in ours.values:
                statistic, among = QUANTITIES[name].statistic, QUANTITIES[name].trials_under(request.over)
                alone.setdefault(name, _ALONE[statistic]()).add(ours.of(name, ours.sets[among]))
                if request.reference and name in theirs.values:
                    pair = ours.of(name, both[among]), theirs.of(name, both[among])
                    paired.setdefault(name, _PAIRED[statistic]()).add(*pair)
                if request.searches and name == request.best_of:
                    chosen = np.flatnonzero(ours.sets[among] & ours.sets["valid_trials"])
                    buckets.add(trials.start + chosen, ours.values[name][chosen])
        for name, statistic in alone.items():
            self.estimates[name] = statistic.estimate()
        for name, pair in paired.items():
            for suffix, found in (("_difference", pair.difference()), ("_difference_percent", pair.per_cent())):
                # The reference differs from itself by exactly nothing.
                self.estimates[name + suffix] = Estimate(*[found.value] * 3) if other == index else found


def _grid(points: Points, varied: tuple[str, ...], at: Index) -> list[Index]:
    """The points that differ from `at` only in the keys `varied`."""
    sizes = zip(points.axes, points.shape, at, strict=True)
    return list(itertools.product(*(range(size) if name in varied else (place,) for name, size, place in sizes)))


def _peaks_of(points: Points, keys: tuple[str, ...], buckets: dict[Index, Buckets]) -> dict[Index, list[Peak]]:
    """The peak over `keys` of each curve or surface among these points, by its first point."""
    axes = [list(points.axes).index(name) for name in keys]
    found = {}
    for first in (index for index in buckets if not any(index[axis] for axis in axes)):
        indices = _grid(points, keys, first)
        grid = np.array([[points.axes[key][i[axis]] for key, axis in zip(keys, axes, strict=True)] for i in indices])
        trials = [buckets[index] for index in indices]
        found[first] = best_point(grid, trials) if len(keys) > 1 else [peak_along(grid[:, 0], trials)]
    return found


def _peak_variables(points: Points, keys: tuple[str, ...], peaks: dict[Index, list[Peak]], of: str) -> dict[str, Any]:
    dims = tuple(name for name in points.axes if name not in keys)
    shape, prefix = tuple(len(points.axes[name]) for name in dims), "joint_best" if len(keys) > 1 else "best"
    variables = {}
    for place, key in enumerate(keys):
        meaning = "Best antenna count" if key == "antennas" else f"Best {key.replace('_', ' ')}"
        attributes = {"units": points.key(key).unit, "long_name": meaning, "curve": of, "key": key}
        *fields, heights = (np.reshape(x, shape) for x in zip(*(peaks[i][place] for i in sorted(peaks)), strict=True))
        for suffix, values in zip((*_ENDS, "_at_edge"), fields, strict=True):
            variables[f"{prefix}_{key}{suffix}"] = (dims, values, attributes)
    attributes = {"units": QUANTITIES[of].unit, "long_name": f"{QUANTITIES[of].meaning}, at its peak", "curve": of}
    return variables | {"joint_best_value" if len(keys) > 1 else f"best_{keys[0]}_value": (dims, heights, attributes)}


def _described(name: str, over: Over) -> Iterator[tuple[str, dict[str, str]]]:
    """The names of a quantity and of its differences, each with its attributes."""
    quantity, trials = QUANTITIES[name], QUANTITIES[name].trials_under(over)
    yield name, {"units": quantity.unit, "long_name": quantity.meaning, "count": trials}
    paired = {"long_name": f"{quantity.meaning}: difference", "count": _paired_count(trials, over)}
    yield f"{name}_difference", {"units": quantity.unit} | paired
    yield f"{name}_difference_percent", {"units": "%"} | paired


def _point_variables(points: Points, rows: list[_Row], over: Over) -> dict[str, Any]:
    """Every quantity that some point knows, and the counts of trials behind them."""
    dims, variables, counts, unknown = tuple(points.axes), {}, ["trials", "feasible_trials", "trials_with_powers"], []
    for quantity in QUANTITIES:
        trials = QUANTITIES[quantity].trials_under(over)
        known = [
            not math.isnan(r.estimates[quantity].value) for r in rows if quantity in r.estimates and r.counts[trials]
        ]
        unknown += [quantity] * (not all(known))
        for name, attributes in _described(quantity, over) if any(known) or not known else ():
            if any(name in row.estimates for row in rows):
                values = np.array([row.estimates.get(name, Estimate()) for row in rows], float)
                for end, column in zip(_ENDS, values.T, strict=True):
                    variables[name + end] = (dims, column.reshape(points.shape), attributes)
                counts.append(attributes["count"])
    if "true_sum_rate" in unknown and "true_sum_rate" in points.results:
        warn(
            f"the summary leaves out {listing(unknown)} at points with trials from an earlier release's file "
            "without per-user datasets; run those points afresh to get them"
        )
    meanings = {_paired_count(name, over): f"{meaning}, for both" for name, meaning in COUNTS.items()} | COUNTS
    for name in dict.fromkeys(counts):
        values = np.reshape([row.counts[name] for row in rows], points.shape)
        variables[name] = (dims, values, {"units": "1", "long_name": meanings[name]})
    return variables


def _attributes(points: Points, request: Request) -> dict[str, Any]:
    designs = {str([points.point(index).get(key) for key in BOUND_KEYS]) for index in np.ndindex(points.shape)}
    attributes = points.results.attrs | {"over": request.over, "compares_bounds": int(len(designs) > 1)}
    if request.among is not None:
        attributes["among"] = ", ".join(request.among)
    if request.reference:
        attributes["against"] = ", ".join(f"{key} = {points.axes[key][i]}" for key, i in request.reference.items())
    return attributes


def summarize(
    results: Any,
    against: Mapping[str, Any] | None = None,
    *,
    over: Over = "feasible",
    among: Keys = None,
    best: Keys = None,
    best_of: str = "energy_efficiency_all",
) -> xr.Dataset:
    """Reduce a sweep's trials to means, shares and confidence intervals at each point.

    `energy_efficiency` (bit/J) and `sum_rate` (bit/s) are what the design promises. `true_energy_efficiency`,
    `true_sum_rate`, `spectral_efficiency`, `rate_5th_percentile` and the shares of users say what its powers deliver on
    the true channel. The manual's page on summaries lists every variable. One that the results do not determine is left
    out.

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
            for every scheme count.
        among: For `common`, the swept key or keys whose values are the schemes. The default is the keys of `against`,
            or else the swept choices such as `solver` and `bound`, or else all swept keys.
        best: A swept key whose best value to find, as `best_KEY`, or two whose best point to find, as `joint_best_KEY`.
            The default is `antennas` and `access_points`, alone and jointly with each other or with `users`.
        best_of: The mean or share that `best` maximises. The default is the efficiency with failures counted as 0.

    Returns:
        A dataset with one dimension for each swept key.

    Raises:
        InputError: If `results` are not those of a sweep, or an argument names a key or a value that is not swept.

    Warns:
        ModelWarning: If a quantity is left out because `.sel(..., drop=True)` removed a value that it needs, or because
            some trials come from an earlier release that did not store it.
    """
    return summary_of(Points(results), against, over=over, among=among, best=best, best_of=best_of)


def summary_of(
    points: Points,
    against: Mapping[str, Any] | None = None,
    *,
    over: Over = "feasible",
    among: Keys = None,
    best: Keys = None,
    best_of: str = "energy_efficiency_all",
) -> xr.Dataset:
    request = request_of(points, against, over, among, best, best_of)
    if "power" in points.results and (lost := points.lost & _NEEDED_KEYS):
        warn(f"the summary leaves out what depends on {' and '.join(sorted(lost))}; select without drop=True")
    sampler, searched = Sampler(points, request.among), tuple(itertools.chain(*request.searches))
    rows: dict[Index, _Row] = {}
    peaks: dict[tuple[str, ...], dict[Index, list[Peak]]] = {keys: {} for keys in request.searches}
    # The points that are searched together are read together, so that only their buckets are held.
    for first in _grid(points, tuple(name for name in points.axes if name not in searched), (0,) * len(points.shape)):
        indices = _grid(points, searched, first)
        buckets = {index: Buckets(points.trials, len(indices)) for index in indices}
        rows |= {index: _Row(points, request, sampler, index, buckets[index]) for index in indices}
        for keys in peaks:
            peaks[keys] |= _peaks_of(points, keys, buckets)

    variables = _point_variables(points, [rows[index] for index in np.ndindex(points.shape)], over)
    if peaks and best_of not in variables:
        raise InputError(f"these results do not give {best_of}, so its peak cannot be found")
    for keys, found in peaks.items():
        variables |= _peak_variables(points, keys, found, best_of)
    ordered = {name: variables[name] for name in _FIRST_COLUMNS if name in variables} | variables
    summary = xr.Dataset(ordered, {name: points.results[name] for name in points.axes}, _attributes(points, request))
    few = rests_on_few(summary, "energy_efficiency")
    return summary.assign(few_trials=(few.dims, few.values, {"units": "1", "long_name": "Rests on few trials"}))
