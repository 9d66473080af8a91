"""The values of single trials and users that a distribution is made of."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mimo_jax.analysis.quantities import QUANTITIES
from mimo_jax.analysis.samples import Sampler
from mimo_jax.core.errors import InputError, unknown
from mimo_jax.core.wording import option
from mimo_jax.plotting.request import Request
from mimo_jax.plotting.summarized import checked, spelled
from mimo_jax.scenario.rate_law import data_bandwidth, snr_gap
from mimo_jax.scenario.scenario import Index
from mimo_jax.store.points import Points
from mimo_jax.store.variables import PER_USER, VARIABLES

_MOST_SAMPLES = 2**21
"""A distribution is read from about this many values: 16 MiB, and far more than a figure resolves."""
TRIAL_SETS = {
    None: "trials_with_powers",
    "feasible": "feasible_trials",
    "all": "valid_trials",
    "common": "common_trials",
}
Point = Mapping[str, Any]


def _check_known(point: Point, *keys: str) -> None:
    if missing := [key for key in keys if key not in point]:
        raise InputError(
            f"these results do not tell their {missing[0]}, as the problems are your own or the key was dropped; "
            "plot the rate, or add the variable that you want to the results"
        )


def _spectral_efficiency(rate: np.ndarray, point: Point) -> np.ndarray:
    _check_known(point, "bandwidth")
    return rate / point["bandwidth"]


def _in_db(sinr: np.ndarray, point: Point) -> np.ndarray:
    """A user who is switched off has −∞ dB."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(sinr)


def _sinr_db(rate: np.ndarray, point: Point) -> np.ndarray:
    """Invert rate = bandwidth·log2(1 + gap·SINR)."""
    _check_known(point, "bandwidth", "snr_gap")
    return _in_db(np.expm1(rate / data_bandwidth(point) * np.log(2)) / snr_gap(point), point)


@dataclasses.dataclass(frozen=True)
class Source:
    """A variable that has a distribution."""

    name: str
    title: str
    unit: str
    dataset: str | None = None
    """What it is read from. None for a quantity that the summary derives from each trial."""
    convert: Callable[[np.ndarray, Point], np.ndarray] | None = None


_OF_USERS = {
    source.name: source
    for source in (
        Source("true_rate", "Rate on the true channel", "bit/s", "true_rate"),
        Source("rate", "Design rate", "bit/s", "rate"),
        Source("worst_rate", "Worst-case rate", "bit/s", "worst_rate"),
        Source("power", "Power of a user", "W", "power"),
        Source("spectral_efficiency", "Spectral efficiency of a user", "bit/s/Hz", "true_rate", _spectral_efficiency),
        Source("sinr_db", "SINR on the true channel", "dB", "true_rate", _sinr_db),
        Source("design_sinr_db", "Design SINR", "dB", "rate", _sinr_db),
    )
}
_STORED_SINR = Source("design_sinr_db", "Design SINR", "dB", "sinr", _in_db)
"""A `Solution` holds its SINR, and knows no true channel."""
_OF_TRIALS = {
    name: Source(name, quantity.meaning, quantity.unit)
    for name, quantity in QUANTITIES.items()
    if quantity.statistic != "percentile" and quantity.trials != "trials" and name not in _OF_USERS
}


def require(points: Points, name: str) -> None:
    if name == "true_rate" and name not in points.results and "rate" in points.results:
        raise InputError("this plot needs true_rate, but these results know no true channel; plot the rate")
    if name not in points.results:
        remedy = option("per_user", True) if name in PER_USER else option("save", name)
        raise InputError(f"this plot needs {name}, which these results lack; run again with {remedy}")


def source_of(points: Points, given: str) -> Source:
    """A variable that the user added to the results comes before one of ours that has its name."""
    results = points.results
    name = given if given in results.data_vars else spelled(given)
    if (
        "sinr" in results
        and name not in results
        and name in ("sinr_db", "design_sinr_db")
        and "true_rate" not in results
    ):
        return _STORED_SINR
    ours = _OF_USERS | _OF_TRIALS
    known = ours.get(name) or ours.get(f"{name}_db")
    if known and (name in VARIABLES or name not in results.data_vars):
        if known.dataset:
            require(points, known.dataset)
        return known
    if name not in results.data_vars:
        held = [str(other) for other, values in results.data_vars.items() if "trial" in values.dims]
        raise unknown("variable for a CDF", given, dict.fromkeys([*ours, *held]))
    values = results[name]
    if "trial" not in values.dims or values.dtype.kind not in "biuf":
        raise InputError(f"{name} has no distribution: it must hold real numbers, and have the dimension trial")
    return Source(name, str(values.attrs.get("long_name", name)), str(values.attrs.get("units", "1")), name)


class TrialValues:
    """Reads a variable's values at any point, in the trials that the request chooses."""

    def __init__(self, points: Points, request: Request) -> None:
        self._points, self._request, choice = points, request, checked(points, request)
        self._reference, self._sampler = choice.reference, Sampler(points, choice.among)

    def _dataset(self, name: str, index: Index, trials: slice) -> np.ndarray:
        points = self._points
        if name in VARIABLES and set(points.results[name].dims) == {*points.axes, "trial", *VARIABLES[name].dims}:
            return points.read(index, trials, (name,))[name].astype(float)
        values, point = points.results[name], points.point(index)
        where: dict[str, Any] = dict(zip(points.axes, index, strict=True)) | {"trial": trials}
        where |= {dim: slice(point[f"{dim}s"]) for dim in ("cell", "user") if dim in values.dims}
        return values.isel(where, missing_dims="ignore").transpose("trial", ...).values.astype(float)

    def _piece(self, source: Source, index: Index, trials: slice) -> tuple[np.ndarray, np.ndarray]:
        """The values, trials first, and which of the trials count."""
        samples, over = self._sampler.read(index, trials), self._request.over
        if source.dataset is None:
            if source.name not in samples.values:
                raise InputError(f"these results do not give {source.name}")
            return samples.values[source.name], samples.sets[TRIAL_SETS[over]]
        values = self._dataset(source.dataset, index, trials)
        if source not in (*_OF_USERS.values(), _STORED_SINR):
            return values, samples.sets[self.trial_set(source)]
        sent = samples.sets["trials_with_powers"]
        # A place that is empty in every trial with powers is the padding of a smaller cell, and no user.
        values[~sent] = np.where(np.isnan(values[sent]).all(0) & sent.any(), np.nan, 0)
        if source.convert:
            values = source.convert(values, self._points.point(index))
        return values, samples.sets[TRIAL_SETS[over]]

    def trial_set(self, source: Source) -> str:
        """The user's own variable counts wherever it is not NaN, unless `over` says otherwise."""
        own = source.dataset not in (None, *VARIABLES) and source.convert is None
        return "trials" if own and self._request.over is None else TRIAL_SETS[self._request.over]

    def _compared(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        if values.shape != others.shape:
            raise InputError("the schemes have different users, so their values cannot be paired one by one")
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                values == others, 0, 100 * (values / others - 1) if self._request.percent else values - others
            )

    def at(self, source: Source, places: Mapping[str, int]) -> np.ndarray:
        """The values in the trials that count, [trial, ...]; of a very long run, in its first few million."""
        index, other = (tuple(at[name] for name in self._points.axes) for at in (places, {**places, **self._reference}))
        found: list[np.ndarray] = []
        for trials in self._points.pieces():
            values, counted = self._piece(source, index, trials)
            if self._reference:
                others, theirs = self._piece(source, other, trials)
                values, counted = self._compared(values, others), counted & theirs
            found.append(values[counted & ~np.isnan(values).reshape(len(values), -1).all(1)])
            if sum(part.size for part in found) >= _MOST_SAMPLES:
                break
        return np.concatenate(found)
