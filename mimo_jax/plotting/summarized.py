"""The variables of the summary that a figure shows, each with its interval and the trials that it rests on."""

import re
from typing import Any

import numpy as np
import xarray as xr

from mimo_jax.analysis.quantities import DELIVERED, QUANTITIES, compares_bounds
from mimo_jax.analysis.request import Request as SummaryRequest
from mimo_jax.analysis.request import request_of
from mimo_jax.analysis.statistics import FEW_TRIALS
from mimo_jax.analysis.summary import summary_of
from mimo_jax.core.errors import InputError, unknown
from mimo_jax.core.wording import option
from mimo_jax.plotting.arrangement import VERSION, Places
from mimo_jax.plotting.chart import caption_for
from mimo_jax.plotting.request import Request
from mimo_jax.store.points import Points

_COMPARISON = re.compile(r"_difference(_percent)?$")
_NOT_PLOTTED = ("_low", "_high", "_at_edge", "few_trials")


def spelled(name: str) -> str:
    return name.lower().replace("-", "_")


def checked(points: Points, request: Request) -> SummaryRequest:
    """The scheme to compare with and the choice of trials, as a summary reads them."""
    over: Any = request.over or "feasible"
    return request_of(points, request.against, over, request.among, (), "energy_efficiency_all")


def shows_delivered(points: Points, request: Request) -> bool:
    """By default it does where the points guard against CSI error in different ways."""
    if request.delivered is not None:
        return request.delivered
    every = map(points.point, np.ndindex(points.shape))
    return len({(point.get("bound"), point.get("rate_margin")) for point in every}) > 1


def reference_to_skip(points: Points, request: Request) -> Places:
    """The scheme of `against`, if one value of one key is all of it. Its difference from itself is not worth a line."""
    reference = checked(points, request).reference
    return reference if len(reference) == 1 and len(points.axes[next(iter(reference))]) > 1 else {}


class Summarized:
    def __init__(self, points: Points, request: Request) -> None:
        self._points, self._request = points, request
        self._summaries: dict[tuple, xr.Dataset] = {}

    def summary(self, best: str | None = None, best_of: str | None = None) -> xr.Dataset:
        """With the peak of `best_of` along the key `best`, if they are given."""
        if best is None and self._summaries:
            return next(iter(self._summaries.values()))
        if (best, best_of) not in self._summaries:
            request = self._request
            chosen: dict[str, Any] = {"over": request.over, "among": request.among, "best": best, "best_of": best_of}
            given = {name: value for name, value in chosen.items() if value is not None}
            self._summaries[best, best_of] = summary_of(self._points, request.against, **given)
        return self._summaries[best, best_of]

    def _best_key(self, name: str) -> str | None:
        return next((key for key in self._points.axes if name in (f"best_{key}", f"best_{key}_value")), None)

    def _holding(self, name: str) -> xr.Dataset:
        """The summary that has this variable."""
        summary = self.summary(self._best_key(name))
        if name in summary.data_vars and not name.endswith(_NOT_PLOTTED):
            return summary
        if _COMPARISON.search(name) and not self._request.against:
            raise InputError(f"{name} needs a scheme to compare with: give {option('against', 'KEY=VALUE')}")
        if (base := _COMPARISON.sub("", name)) in QUANTITIES:
            remedy = f"; run again with {option('save', 'worst_rate')}" * bool(re.match("worst|breakable", base))
            raise InputError(f"these results do not give {name}{remedy}")
        if name.startswith("best_") and self._best_key(name) is None:
            raise InputError(f"{name} needs {name.removeprefix('best_')} to be swept")
        names = [str(other) for other in summary.data_vars if not str(other).endswith(_NOT_PLOTTED)]
        raise unknown("variable to plot", name, [other for other in names if not _COMPARISON.search(other)])

    def knows(self, name: str) -> bool:
        return _COMPARISON.sub("", name) in QUANTITIES or name.startswith(("best_", "joint_best_"))

    def compared(self, name: str) -> str:
        """Under `against`, the variable's difference from that scheme."""
        if not self._request.against or self._best_key(name):
            return name
        percent = self._request.percent or name.endswith("_percent")
        return f"{_COMPARISON.sub('', name)}_difference{'_percent' * percent}"

    def versions(self, *names: str) -> list[list[str]]:
        """For each variable, its name, and then that of its delivered value if the figure shows both."""
        bases = [_COMPARISON.sub("", name) for name in names]
        delivered = [name.replace(base, DELIVERED.get(base, base), 1) for name, base in zip(names, bases, strict=True)]
        if self._request.delivered and delivered == list(names):
            raise InputError(f"{names[-1]} has no delivered value; {', '.join(DELIVERED)} have one")
        wanted = delivered != list(names) and shows_delivered(self._points, self._request)
        if wanted and not self._request.delivered:
            wanted = all(name in self.summary() or self._best_key(name) for name in delivered)
        return [[name, other] if wanted else [name] for name, other in zip(names, delivered, strict=True)]

    def _fields(self, name: str) -> xr.Dataset:
        summary = self._holding(name)
        value = summary[name]
        count = summary[value.attrs.get("count", "trials")]
        fields = {
            "value": value,
            "low": summary.get(f"{name}_low", value * np.nan),
            "high": summary.get(f"{name}_high", value * np.nan),
            "trials": count.min([dim for dim in count.dims if dim not in value.dims]),
            "at_edge": summary.get(f"{name.removesuffix('_value')}_at_edge", xr.zeros_like(value, bool)),
        }
        fields["few"] = (fields["trials"] < FEW_TRIALS) & value.notnull()
        attributes = {"unit": value.attrs["units"], "title": value.attrs["long_name"], "count": str(count.name)}
        return xr.Dataset(fields, attrs=attributes)

    def fields(self, versions: list[str]) -> xr.Dataset:
        """A variable's `value`, `low`, `high`, `trials`, `few` and `at_edge`, with a dimension for two versions."""
        found = [self._fields(name) for name in versions]
        if len(found) > 1:
            return xr.concat(found, VERSION)
        if versions[0] in DELIVERED and compares_bounds(self.summary()):
            found[0].attrs["title"] += ", design value"
        return found[0]

    def caption(self, count: str, each: str = "point") -> str:
        """Which trials are behind a variable with this count."""
        summary = self.summary()
        if count == "feasible_trials" and (lowest := float(summary["feasible_share"].min())) < 0.99:
            return f"Over feasible trials only, as few as {lowest:.0%} at some points"
        if count == "paired_trials" and self._request.over == "all":
            count = "valid_trials"
        return caption_for(count, each)
