"""Means, shares and their intervals for every point of a sweep, in one pass of bounded memory."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mimo_jax.core.errors import InputError, unknown, warn
from mimo_jax.core.status import Status, counts_as_feasible, has_powers
from mimo_jax.results.digest import digest
from mimo_jax.results.peak import Buckets, Peak, best_antennas
from mimo_jax.results.points import Points
from mimo_jax.results.schema import PENDING
from mimo_jax.results.statistics import Mean
from mimo_jax.results.variables import DIGESTS, VARIABLES
from mimo_jax.scenario.keys import KEYS, canonical
from mimo_jax.scenario.scenario import Index
from mimo_jax.scenario.solver_names import held_name

# name → (unit, meaning), in the order of the table.
QUANTITIES = {
    "trials": ("1", "Trials done"),
    "feasible_share": ("1", "Feasible share"),
    "unconverged_share": ("1", "Unconverged share"),
    "relaxed_share": ("1", "Relaxed share"),
    "violated_share": ("1", "Share that breaks a constraint"),
    "invalid_share": ("1", "Invalid share"),
    "energy_efficiency": ("bit/J", "Energy efficiency"),
    "energy_efficiency_all": ("bit/J", "Efficiency, failures as 0"),
    "sum_rate": ("bit/s", "Sum rate"),
    "min_user_rate": ("bit/s", "Least user rate"),
    "transmit_power": ("W", "Transmit power"),
    "at_budget_share": ("1", "Share of cells at full power"),
    "below_floor_share": ("1", "Share of users under the minimum rate"),
    "below_promise_share": ("1", "Share of users under their design rate"),
    "breakable_share": ("1", "Share of design rates not guaranteed"),
    "paired_trials": ("1", "Trials feasible for both"),
    "energy_efficiency_difference": ("bit/J", "Gain in efficiency"),
    "energy_efficiency_all_difference": ("bit/J", "Gain in efficiency, failures as 0"),
    "sum_rate_difference": ("bit/s", "Gain in sum rate"),
    "sum_rate_all_difference": ("bit/s", "Gain in sum rate, failures as 0"),
    "feasible_trials": ("1", "Feasible trials"),
    "trials_with_powers": ("1", "Trials with powers"),
}
_OVER_POWERS = ("at_budget_share", "below_floor_share", "below_promise_share", "breakable_share")
"""These count the trials that break a constraint too: those are where users fall under the minimum rate."""
_OVER_FEASIBLE = ("energy_efficiency", "sum_rate", "min_user_rate", "transmit_power")
_COUNTS = ("feasible_trials", "trials_with_powers")
_SHARES = {
    "unconverged_share": Status.UNCONVERGED,
    "relaxed_share": Status.RELAXED,
    "violated_share": Status.VIOLATED,
    "invalid_share": Status.INVALID,
}
_COMPARED = ("energy_efficiency", "sum_rate")
_WITH_INTERVAL = {*_COMPARED, "energy_efficiency_all", "min_user_rate", "transmit_power"}
_READ = ("status", *_COMPARED, "power", "rate", "true_rate", "worst_rate", "breakable_share", *DIGESTS)


def count_behind(quantity: str) -> str:
    """The variable of the summary that says how many trials `quantity` rests on."""
    if quantity in _OVER_POWERS:
        return "trials_with_powers"
    return "feasible_trials" if quantity in _OVER_FEASIBLE else "trials"


def _reference(points: Points, against: Mapping[str, Any]) -> dict[str, int]:
    """The place on each swept key of the scheme to compare with."""
    if not isinstance(against, Mapping):
        raise InputError(f"against must name a key and its value, as in {{'solver': 'equal'}}, not {against!r}")
    places = {}
    for spelling, given in against.items():
        name = canonical(spelling)
        if name not in points.axes:
            raise InputError(
                f"cannot compare against {name}: it is not swept (swept: {', '.join(points.axes) or 'none'})"
            )
        held = held_name(given, points.axes[name]) if name == "solver" and isinstance(given, str) else None
        value = held or KEYS[name].parse(given)
        if value not in points.axes[name]:
            raise unknown(f"swept value of {name}", value, map(str, points.axes[name]))
        places[name] = points.axes[name].index(value)
    return places


def _samples(data: dict[str, np.ndarray], point: dict[str, Any], precision: str) -> Iterator[tuple[str, np.ndarray]]:
    """Each quantity, with the values of these trials that its mean is over."""
    done = data["status"] != PENDING
    feasible = counts_as_feasible(data["status"], data["energy_efficiency"])
    yield "feasible_share", feasible[done]
    for name, status in _SHARES.items():
        yield name, data["status"][done] == status
    yield "energy_efficiency_all", np.where(feasible, data["energy_efficiency"], 0)[done]
    with_powers = has_powers(data["status"], data["energy_efficiency"])
    yield "trials_with_powers", with_powers[with_powers]
    for name, values in (data | digest(data, point, precision)).items():
        if name in QUANTITIES:
            yield name, values[with_powers if name in _OVER_POWERS else feasible]


def _differences(data: dict[str, np.ndarray], other: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    done = (data["status"] != PENDING) & (other["status"] != PENDING)
    mine, theirs = (counts_as_feasible(x["status"], x["energy_efficiency"]) for x in (data, other))
    for name in _COMPARED:
        yield f"{name}_difference", (data[name] - other[name])[mine & theirs]
        yield (
            f"{name}_all_difference",
            (np.where(mine, data[name], 0) - np.where(theirs, other[name], 0))[done],
        )


def _row(means: dict[str, Mean]) -> dict[str, float]:
    row: dict[str, float] = {
        "trials": means["feasible_share"].count,
        "feasible_trials": means["energy_efficiency"].count,
        "trials_with_powers": means.pop("trials_with_powers").count,
    }
    if "sum_rate_difference" in means:
        row["paired_trials"] = means["sum_rate_difference"].count
    for name, mean in means.items():
        row[name] = mean.value
        if name in _WITH_INTERVAL or name.endswith("_difference"):
            row[f"{name}_low"], row[f"{name}_high"] = mean.interval()
    return row


def _one_point(points: Points, index: Index, reference: dict[str, int], buckets: Buckets) -> dict[str, float]:
    means: dict[str, Mean] = defaultdict(Mean)
    other = tuple(reference.get(name, place) for name, place in zip(points.axes, index, strict=True))
    # Without the counts of cells and users, a per-user dataset cannot be told from its padding.
    names = tuple(name for name in _READ if not (VARIABLES[name].dims and points.lost & {"cells", "users"}))
    for trials in points.pieces():
        data = points.read(index, trials, names)
        samples = dict(_samples(data, points.point(index), points.precision))
        if reference:
            samples.update(_differences(data, points.read(other, trials, ("status", *_COMPARED))))
        for name, values in samples.items():
            means[name].add(values)
        done = np.flatnonzero(data["status"] != PENDING)
        meaningful = data["status"][done] != Status.INVALID
        buckets.add(trials.start + done[meaningful], samples["energy_efficiency_all"][meaningful])
    return _row(means)


def summarize(results: xr.Dataset, against: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Reduce a sweep's trials to means, shares and confidence intervals at each point.

    `energy_efficiency` (bit/J), `sum_rate` and `min_user_rate` (bit/s) and `transmit_power` (W) are means over the
    feasible trials, so they flatter a point where many fail. `energy_efficiency_all` counts those as 0. Names that end
    in `_low` and `_high` bound 95% confidence intervals.

    `feasible_share` and the shares of the other statuses are over all trials. These shares are over every trial that
    has powers, feasible or not:

    - `at_budget_share`: cells that spend their whole power budget.
    - `below_floor_share`: users whose rate on the true channel is under `min_rate`.
    - `below_promise_share`: users whose rate on the true channel is under their design rate.
    - `breakable_share`: users whose worst-case rate is under their design rate, if `worst_rate` was saved.

    `feasible_trials` and `trials_with_powers` count the two kinds of trial. Where `antennas` is swept, `best_antennas`
    is the peak of `energy_efficiency_all`, interpolated between the swept values.

    Args:
        results: From `sweep` or `load`, whole or after `.sel`.
        against: A swept key and one of its values, such as `{"solver": "equal"}`. It adds each point's difference from
            that scheme, paired trial by trial, under names that end in `_difference`.

    Returns:
        A dataset with one dimension for each swept key.

    Raises:
        InputError: If `results` are not those of a sweep, or `against` names a value that is not swept.

    Warns:
        ModelWarning: If a quantity is left out because `.sel(..., drop=True)` removed a value that it needs.
    """
    return summary_of(Points(results), against)


def summary_of(points: Points, against: Mapping[str, Any] | None = None) -> xr.Dataset:
    results = points.results
    if "power" in results and (lost := points.lost & {"cells", "users", "min_rate", "max_power"}):
        warn(f"the summary leaves out what depends on {' and '.join(sorted(lost))}; select without drop=True")
    reference = _reference(points, against) if against else {}
    rows: dict[Index, dict[str, float]] = {}
    peaks: list[Peak] = []
    for curve in points.curves("antennas"):
        buckets = [Buckets(points.trials) for _ in curve]
        rows |= {index: _one_point(points, index, reference, into) for index, into in zip(curve, buckets, strict=True)}
        if "antennas" in points.axes:
            peaks.append(best_antennas(np.array(points.axes["antennas"]), buckets))

    summary = xr.Dataset(coords={name: results[name] for name in points.axes}, attrs=results.attrs)
    for quantity, (unit, meaning) in QUANTITIES.items():
        for name in (quantity, f"{quantity}_low", f"{quantity}_high"):
            if name in next(iter(rows.values())):
                values = np.reshape([rows[index][name] for index in np.ndindex(points.shape)], points.shape)
                summary[name] = (tuple(points.axes), values, {"units": unit, "long_name": meaning})
    if peaks:
        dims = tuple(name for name in points.axes if name != "antennas")
        shape = tuple(len(points.axes[name]) for name in dims)
        for place, suffix in enumerate(("", "_low", "_high", "_at_edge")):
            values = np.reshape([peak[place] for peak in peaks], shape)
            summary[f"best_antennas{suffix}"] = (
                dims,
                values,
                {"units": "1", "long_name": "Best antenna count"},
            )
    if reference:
        summary.attrs = summary.attrs | {
            "against": ", ".join(f"{k} = {points.axes[k][i]}" for k, i in reference.items())
        }
    # The counts come last, for programs that read the CSV's columns by position.
    return summary.drop_vars(_COUNTS).assign({name: summary[name] for name in _COUNTS})
