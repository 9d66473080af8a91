"""The values of single trials and users that a distribution is made of."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mimo_jax.analysis.quantities import QUANTITIES, choose_quantity
from mimo_jax.analysis.samples import Sampler
from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.core.wording import spell_option
from mimo_jax.plotting.request import PlotRequest
from mimo_jax.plotting.summarized import parse_trial_request, respell
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.scenario import Index
from mimo_jax.store.points import Points
from mimo_jax.store.variables import PER_USER, VARIABLES

_MOST_SAMPLES = 2**21
"""A distribution is read from about this many values: 16 MiB, and far more than a figure resolves."""
_TRIAL_SETS = {"feasible": "feasible_trials", "all": "valid_trials", "common": "common_trials"}


def _to_spectral_efficiency(rate: np.ndarray, point: Point) -> np.ndarray:
    return rate / point.bandwidth


def _to_db(sinr: np.ndarray, point: Point) -> np.ndarray:
    """Return the SINR in dB, which is −∞ for a user who is switched off."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(sinr)


def _to_sinr_db(rate: np.ndarray, point: Point) -> np.ndarray:
    """Invert rate = bandwidth·log2(1 + gap·SINR)."""
    return _to_db(np.expm1(rate / point.data_bandwidth * np.log(2)) / float(point.snr_gap), point)


@dataclasses.dataclass(frozen=True)
class CdfVariable:
    """A variable that has a distribution."""

    name: str
    title: str
    unit: str
    dataset: str | None = None
    """What it is read from. None for a quantity that the summary derives from each trial."""
    convert: Callable[[np.ndarray, Point], np.ndarray] | None = None
    keys: tuple[str, ...] = ()
    """The keys that `convert` reads."""


_OF_USERS = {
    source.name: source
    for source in (
        CdfVariable("true_rate", "Rate on the true channel", "bit/s", "true_rate"),
        CdfVariable("rate", "Design rate", "bit/s", "rate"),
        CdfVariable("worst_rate", "Worst-case rate", "bit/s", "worst_rate"),
        CdfVariable("power", "Power of a user", "W", "power"),
        CdfVariable(
            "spectral_efficiency",
            "Spectral efficiency of a user",
            "bit/s/Hz",
            "true_rate",
            _to_spectral_efficiency,
            ("bandwidth",),
        ),
        CdfVariable("sinr_db", "SINR on the true channel", "dB", "true_rate", _to_sinr_db, ("bandwidth", "snr_gap")),
        CdfVariable("design_sinr_db", "Design SINR", "dB", "rate", _to_sinr_db, ("bandwidth", "snr_gap")),
    )
}
_STORED_SINR = CdfVariable("design_sinr_db", "Design SINR", "dB", "sinr", _to_db)
"""A `Solution` holds its SINR, and knows no true channel."""
_OF_TRIALS = {
    name: CdfVariable(name, quantity.meaning, quantity.unit)
    for name, quantity in QUANTITIES.items()
    if quantity.statistic != "percentile"
    and (quantity.trials != "trials" or quantity.failures_as_zero)
    and name not in _OF_USERS
}


def require(points: Points, name: str) -> None:
    """Refuse results that lack a dataset, and say how to get it."""
    if name == "true_rate" and name not in points.results and "rate" in points.results:
        raise InputError("this plot needs true_rate, but these results know no true channel; plot the rate")
    if name not in points.results:
        remedy = spell_option("per_user", True) if name in PER_USER else spell_option("save", name)
        raise InputError(f"this plot needs {name}, which these results lack; run again with {remedy}")


def parse_cdf_variable(points: Points, given: str) -> CdfVariable:
    """Return the variable of this name. One that the user added to the results comes before one of ours."""
    results = points.results
    name = given if given in results.data_vars else respell(given)
    has_design_only = "sinr" in results and "true_rate" not in results
    if has_design_only and name in ("sinr_db", "design_sinr_db") and name not in results:
        return _STORED_SINR
    ours = _OF_USERS | _OF_TRIALS
    known = ours.get(name) or ours.get(f"{name}_db")
    if known and (name in VARIABLES or name not in results.data_vars):
        if known.dataset:
            require(points, known.dataset)
        return known
    if name not in results.data_vars:
        held = [str(other) for other, values in results.data_vars.items() if "trial" in values.dims]
        raise make_unknown_error("variable for a CDF", given, dict.fromkeys([*ours, *held]))
    values = results[name]
    if "trial" not in values.dims or values.dtype.kind not in "biuf":
        raise InputError(f"{name} has no distribution: it must hold real numbers, and have the dimension trial")
    return CdfVariable(name, str(values.attrs.get("long_name", name)), str(values.attrs.get("units", "1")), name)


class TrialValues:
    """Reads a variable's values at any point, in the trials that the request chooses.

    Attributes:
        trial_set: Those trials, by the summary's name for their count.
    """

    def __init__(self, points: Points, request: PlotRequest, variable: CdfVariable) -> None:
        self._points, self._request, self._variable = points, request, variable
        self._quantity = None if variable.dataset else choose_quantity(variable.name, request.over)
        self._is_of_users = variable in (*_OF_USERS.values(), _STORED_SINR)
        choice = parse_trial_request(points, request)
        self._reference = choice.reference
        self._sampler = Sampler(points, [self._quantity] if self._quantity else [], choice.among)
        if request.over:
            self.trial_set = _TRIAL_SETS[request.over]
        elif self._is_of_users or (self._quantity and QUANTITIES[self._quantity].without_powers is not None):
            self.trial_set = "valid_trials"
        else:  # the user's own variable counts wherever it is not NaN
            self.trial_set = "trials_with_powers" if variable.dataset in (None, *VARIABLES) else "trials"

    @property
    def failures_as_zero(self) -> bool:
        return self._quantity is not None and QUANTITIES[self._quantity].failures_as_zero

    def _read_dataset(self, name: str, index: Index, trials: slice) -> np.ndarray:
        points = self._points
        if name in VARIABLES and set(points.results[name].dims) == {*points.axes, "trial", *VARIABLES[name].dims}:
            return points.read(index, trials, (name,))[name].astype(float)
        values, point = points.results[name], points.point(index)
        where: dict[str, Any] = dict(zip(points.axes, index, strict=True)) | {"trial": trials}
        where |= {dim: slice(point[f"{dim}s"]) for dim in ("cell", "user") if dim in values.dims}
        return values.isel(where, missing_dims="ignore").transpose("trial", ...).values.astype(float)

    def _read_piece(self, index: Index, trials: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, trials first, and which of the trials count."""
        variable, samples = self._variable, self._sampler.read(tuple(range(i, i + 1) for i in index), trials)
        counted = samples.sets[self.trial_set].ravel()
        if variable.dataset is None:
            if self._quantity not in samples.values:
                raise InputError(f"these results do not give {variable.name}")
            return samples.values[self._quantity].ravel(), counted
        values = self._read_dataset(variable.dataset, index, trials)
        if self._is_of_users:
            sent = samples.sets["trials_with_powers"].ravel()
            # A place that is empty in every trial with powers is padding, or a rate on a channel that is not known.
            values[~sent] = np.where(np.isnan(values[sent]).all(0) & sent.any(), np.nan, 0)
        if missing := [key for key in variable.keys if key not in self._points.point(index)]:
            raise InputError(
                f"these results do not tell their {missing[0]}, as the problems are your own or the key was dropped; "
                "plot the rate, or add the variable that you want to the results"
            )
        if variable.convert:
            values = variable.convert(values, self._points.resolve(index))
        return values, counted

    def _compare(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        if values.shape != others.shape:
            raise InputError("the schemes have different users, so their values cannot be paired one by one")
        with np.errstate(divide="ignore", invalid="ignore"):
            difference = 100 * (values / others - 1) if self._request.percent else values - others
        return np.where(values == others, 0, difference)

    def read(self, places: Mapping[str, int]) -> np.ndarray:
        """Return the values in the trials that count, [trial, ...]. Of a very long run, only the first are read."""
        index, other = (tuple(at[name] for name in self._points.axes) for at in (places, {**places, **self._reference}))
        found: list[np.ndarray] = []
        for trials in self._points.pieces():
            values, counted = self._read_piece(index, trials)
            if self._reference:
                others, theirs = self._read_piece(other, trials)
                values, counted = self._compare(values, others), counted & theirs
            found.append(values[counted & ~np.isnan(values).reshape(len(values), -1).all(1)])
            if sum(part.size for part in found) >= _MOST_SAMPLES:
                break
        return np.concatenate(found)
