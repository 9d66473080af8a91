"""The variables of the summary that a figure shows, each with its interval and the trials that it rests on."""

import re
from typing import Any

import numpy as np
import xarray as xr

from mimo_jax.analysis.quantities import (
    DELIVERED,
    QUANTITIES,
    choose_quantity,
    has_failures,
    has_meaning,
)
from mimo_jax.analysis.request import Keys, SummaryRequest, parse_request
from mimo_jax.analysis.statistics import FEW_TRIALS
from mimo_jax.analysis.summary import summarize_points
from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.core.wording import spell_option
from mimo_jax.plotting.arrangement import VERSION, Places
from mimo_jax.plotting.chart import describe_trials
from mimo_jax.plotting.request import PlotRequest
from mimo_jax.store.points import Points

_COMPARISON = re.compile(r"_difference(_percent)?$")
PEAK_FIELDS = ("", "_low", "_high", "_value")
"""After the name of a peak, these give its place, the ends of that place's interval, and its height."""
_NOT_PLOTTED = ("_low", "_high", "_at_edge", "few_trials")


def respell(name: str) -> str:
    """Return a variable's name as the summary spells it."""
    return name.lower().replace("-", "_")


def strip_comparison(name: str) -> str:
    """Return the quantity that a variable is, or is a difference of."""
    return _COMPARISON.sub("", name)


def is_summary_variable(name: str) -> bool:
    return strip_comparison(name) in QUANTITIES or name.startswith(("best_", "joint_best_"))


def parse_trial_request(
    points: Points, request: PlotRequest, best: Keys = (), best_of: str = "energy_efficiency_all"
) -> SummaryRequest:
    """Return the scheme to compare with and the choice of trials, as a summary reads them."""
    return parse_request(points, request.against, request.over, request.among, best, best_of)


def shows_delivered(points: Points, request: PlotRequest) -> bool:
    """Return whether delivered values are wanted. By default they are where `bound` or `rate_margin` varies."""
    if request.delivered is not None:
        return request.delivered
    return any(len(set(values.flat)) > 1 for values in points.collect_keys(["bound", "rate_margin"]).values())


def find_skipped(points: Points, request: PlotRequest) -> Places:
    """Return the scheme of `against`, if it is one value of one key. Its difference from itself is not drawn."""
    reference = parse_trial_request(points, request).reference
    return reference if len(reference) == 1 and len(points.axes[next(iter(reference))]) > 1 else {}


class FigureSummary:
    """Summarises the results for one figure, with the same code as `summarize`, but only as far as the figure needs.

    Its methods take a variable by the name that the user asked for. They give what `choose_quantity` makes of that.
    """

    def __init__(self, points: Points, request: PlotRequest) -> None:
        self._points, self._request = points, request
        self._summaries: dict[tuple[str, str | None], xr.Dataset] = {}

    def _choose_variable(self, name: str) -> str:
        quantity = strip_comparison(name)
        return choose_quantity(quantity, self._request.over) + name.removeprefix(quantity)

    def _find_best_key(self, name: str) -> str | None:
        return next((key for key in self._points.axes if name in (f"best_{key}", f"best_{key}_value")), None)

    def _summarize(self, name: str, peak_along: str | None = None) -> xr.Dataset:
        """Return a summary that has the variable if the results give it, and its peak along a key if one is named."""
        quantity = strip_comparison(self._choose_variable(name))
        if (quantity, peak_along) not in self._summaries:
            search: dict[str, Any]
            if quantity in QUANTITIES:
                names, search = [quantity], {"best": peak_along, "best_of": quantity} if peak_along else {}
            else:
                key = self._find_best_key(name)
                names, search = [] if key else list(QUANTITIES), {"best": key}
            summary = summarize_points(self._points, parse_trial_request(self._points, self._request, **search), names)
            self._summaries[quantity, peak_along] = self._summaries[quantity, None] = summary
        return self._summaries[quantity, peak_along]

    def _explain_lack(self, name: str, summary: xr.Dataset) -> InputError:
        if _COMPARISON.search(name) and not self._request.against:
            return InputError(f"{name} needs a scheme to compare with: give {spell_option('against', 'KEY=VALUE')}")
        if strip_comparison(name) in QUANTITIES:
            remedy = (
                f"; run again with {spell_option('save', 'worst_rate')}" if re.match("worst|breakable", name) else ""
            )
            return InputError(f"these results do not give {name}{remedy}")
        if name.startswith("best_") and self._find_best_key(name) is None:
            return InputError(f"{name} needs {name.removeprefix('best_')} to be swept")
        names = [str(other) for other in summary.data_vars if not str(other).endswith(_NOT_PLOTTED)]
        return make_unknown_error("variable to plot", name, [other for other in names if not _COMPARISON.search(other)])

    def name_comparison(self, name: str) -> str:
        """Return the name of the variable's difference from the scheme of `against`, or its own if there is none."""
        if not self._request.against or self._find_best_key(name):
            return name
        in_percent = self._request.percent or name.endswith("_percent")
        return strip_comparison(name) + ("_difference_percent" if in_percent else "_difference")

    def list_versions(self, *names: str) -> list[list[str]]:
        """Return, for each variable, its name, and then that of its delivered value if the figure shows both."""
        delivered = [f"true_{name}" if strip_comparison(name) in DELIVERED else name for name in names]
        if self._request.delivered and delivered == list(names):
            raise InputError(f"{names[-1]} has no delivered value; {', '.join(DELIVERED)} have one")
        wanted = delivered != list(names) and shows_delivered(self._points, self._request)
        if wanted and not self._request.delivered:
            wanted = all(self._choose_variable(name) in self._summarize(name) for name in delivered)
        return [[name, other] if wanted else [name] for name, other in zip(names, delivered, strict=True)]

    def _read_one(self, name: str, peak_along: str | None) -> xr.Dataset:
        summary, variable = self._summarize(name, peak_along), self._choose_variable(name)
        if variable not in summary.data_vars or name.endswith(_NOT_PLOTTED):
            raise self._explain_lack(name, summary)
        value, quantity = summary[variable], QUANTITIES.get(strip_comparison(variable))
        count = summary[value.attrs.get("count", "trials")]
        fields = {
            "value": value,
            "low": summary.get(f"{variable}_low", value * np.nan),
            "high": summary.get(f"{variable}_high", value * np.nan),
            "trials": count.min([dim for dim in count.dims if dim not in value.dims]),
            "at_edge": summary.get(f"{variable.removesuffix('_value')}_at_edge", xr.zeros_like(value, bool)),
        }
        if quantity and quantity.failures_as_zero:
            fields |= {field: fields[field].where(has_meaning(summary)) for field in ("value", "low", "high")}
        fields["few"] = (fields["trials"] < FEW_TRIALS) & fields["value"].notnull()
        if peak_along:  # the highest point at an end of the swept values is no peak
            is_inside = ~summary[f"best_{peak_along}_at_edge"]
            fields |= {f"peak{end}": summary[f"best_{peak_along}{end}"].where(is_inside) for end in PEAK_FIELDS}

        is_of_survivors = count.name in ("feasible_trials", "common_trials", "paired_trials") and has_failures(summary)
        attributes = {
            "unit": value.attrs["units"],
            "title": value.attrs["long_name"] if variable == name else value.long_name.replace(", failures as 0", ""),
            "count": str(count.name),
            "is_of_survivors": is_of_survivors and self._request.over != "all",
            "failures_as_zero": bool(quantity and quantity.failures_as_zero) and has_failures(summary),
            "compares_bounds": summary.attrs["compares_bounds"],
        }
        return xr.Dataset(fields, attrs=attributes)

    def read(self, versions: list[str], peak_along: str | None = None) -> xr.Dataset:
        """Return a variable's `value`, `low`, `high`, `trials`, `few` and `at_edge`, with a dimension for two versions.

        With `peak_along`, its peak along that key is there too, as `peak` with each of `PEAK_FIELDS`.
        """
        found = [self._read_one(name, peak_along) for name in versions]
        if len(found) > 1:
            return xr.concat(found, VERSION)
        if versions[0] in DELIVERED and found[0].attrs["compares_bounds"]:
            found[0].attrs["title"] += ", design value"
        return found[0]

    def read_feasible_shares(self, *shown: str) -> xr.Dataset | None:
        """Return each point's `feasible` share, and under `against` that of its `reference`, if the figure shows them.

        By default it does wherever a trial has failed, unless a variable that is `shown` is itself a share of trials.
        """
        quantities = [QUANTITIES.get(strip_comparison(name)) for name in shown]
        is_needless = any(x is None or (x.statistic == "share" and x.trials == "trials") for x in quantities)
        if self._request.feasible and None in quantities:
            raise InputError("a feasible share belongs to a point of the sweep, so it cannot go with a best value")
        summary = next(iter(self._summaries.values())) if self._summaries else self._summarize("feasible_share")
        if not (
            has_failures(summary) and not is_needless if self._request.feasible is None else self._request.feasible
        ):
            return None
        share = summary["feasible_share"].where(has_meaning(summary))
        if reference := parse_trial_request(self._points, self._request).reference:
            return xr.Dataset({"feasible": share, "reference": share.isel(reference, drop=True).broadcast_like(share)})
        return xr.Dataset({"feasible": share})

    def write_caption(self, fields: xr.Dataset, each: str = "point") -> str:
        """Say which trials are behind each point or cell of a variable that `read` has given."""
        count = fields.attrs["count"]
        if fields.attrs["failures_as_zero"]:
            return f"Each {each} counts a trial that is not feasible as 0"
        if count == "paired_trials" and self._request.over == "all":
            count = "valid_trials"
        return describe_trials(count, each)
