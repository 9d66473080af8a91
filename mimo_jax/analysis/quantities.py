"""The quantities of a summary: what each means, how a trial's value is computed, and which trials it is over.

One entry of `QUANTITIES` gives a quantity its mean, interval, paired differences, peak, column and figures.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from mimo_jax.analysis.statistics import FEW_TRIALS
from mimo_jax.core.status import Status

Over = Literal["feasible", "all", "common"]

COUNTS = {
    "trials": "Trials done",
    "feasible_trials": "Feasible trials",
    "trials_with_powers": "Trials with powers",
    "valid_trials": "Valid trials",
    "common_trials": "Trials feasible for every scheme",
}
"""The sets of trials, by the variable that counts each."""


class Quantity(NamedTuple):
    """Something that each trial has a value of, and that a summary reduces over trials."""

    unit: str
    meaning: str
    heading: str
    """Its short name in a table."""
    statistic: Literal["mean", "share", "percentile"] = "mean"
    trials: str = "feasible_trials"
    """The set of trials that it is over by default."""
    without_powers: float | None = None
    """Its value in a trial that has no powers. NaN keeps the computed value, and None means that it has none."""
    inputs: tuple[str, ...] = ()
    """What it is computed from: datasets and digests, [..., trial, ...], and keys whose values are numbers, [..., 1].

    By default it is the dataset or digest of its own name. Results that lack an input do not give the quantity.
    """
    compute: Callable[..., Any] = np.asarray
    """It takes the inputs in their order, and returns each trial's value, [..., trial]."""
    failures_as_zero: bool = False
    """Whether a trial that is not feasible has the value 0."""

    def choose_trials(self, over: Over | None) -> str:
        """Return the set of trials that the quantity is over, by its name in `COUNTS`."""
        if self.trials == "trials" or over in (None, "feasible"):
            return self.trials
        if over == "common":
            return "common_trials"
        return "trials_with_powers" if self.without_powers is None else "valid_trials"


def _declare_sent(unit: str, meaning: str, heading: str, **fields: Any) -> Quantity:
    """Declare a rate or an efficiency, which is 0 where nothing is sent."""
    return Quantity(unit, meaning, heading, without_powers=0, **fields)


def _declare_trial_share(meaning: str, heading: str, **fields: Any) -> Quantity:
    return Quantity("1", meaning, heading, "share", "trials", **fields)


def _declare_status_share(status: Status, meaning: str) -> Quantity:
    return _declare_trial_share(meaning, status.name.lower(), inputs=("status",), compute=lambda code: code == status)


def _declare_user_share(meaning: str, heading: str, **fields: Any) -> Quantity:
    """Declare a share of users. It counts the trials that break a constraint too, as users miss their rates there."""
    return Quantity("1", meaning, heading, "share", "trials_with_powers", **fields)


QUANTITIES = {
    "feasible_share": _declare_trial_share("Feasible share", "feasible", inputs=("feasible",)),
    "unconverged_share": _declare_status_share(Status.UNCONVERGED, "Unconverged share"),
    "relaxed_share": _declare_status_share(Status.RELAXED, "Relaxed share"),
    "violated_share": _declare_status_share(Status.VIOLATED, "Share that breaks a constraint"),
    "invalid_share": _declare_status_share(Status.INVALID, "Invalid share"),
    "partial_share": _declare_trial_share(
        "Share that serves only some users",
        "partial",
        inputs=("status", "admitted"),  # only a run that admits users has this share
        compute=lambda status, _: status == Status.PARTIAL,
    ),
    "energy_efficiency": _declare_sent("bit/J", "Energy efficiency", "design EE"),
    "true_energy_efficiency": _declare_sent("bit/J", "Delivered energy efficiency", "delivered EE"),
    "worst_energy_efficiency": _declare_sent("bit/J", "Worst-case energy efficiency", "worst-case EE"),
    "sum_rate": _declare_sent("bit/s", "Sum rate", "design sum rate"),
    "true_sum_rate": _declare_sent("bit/s", "Delivered sum rate", "delivered sum rate"),
    "min_user_rate": _declare_sent("bit/s", "Least user rate", "least design rate"),
    "spectral_efficiency": _declare_sent(
        "bit/s/Hz",
        "Spectral efficiency of a user",
        "delivered SE",
        inputs=("mean_user_rate", "bandwidth"),
        compute=np.divide,
    ),
    "rate_5th_percentile": _declare_sent(
        "bit/s",
        "5th percentile of the delivered rates",
        "5th percentile",
        statistic="percentile",
        inputs=("sorted_rates",),
    ),
    "jain_index": Quantity("1", "Jain's fairness index", "Jain's index"),
    "transmit_power": Quantity("W", "Transmit power", "power"),
    "consumed_power": Quantity("W", "Consumed power", "consumed power"),
    "at_budget_share": _declare_user_share("Share of power budgets that are spent", "at budget"),
    # Without powers, only the users who have a minimum rate are under it, which the digest tells.
    "below_floor_share": _declare_user_share(
        "Share of users under the minimum rate", "under floor", without_powers=np.nan
    ),
    "trial_outage_share": _declare_user_share(
        "Share of trials with a user under the minimum rate",
        "trial outage",
        without_powers=np.nan,
        inputs=("below_floor_share",),
        compute=np.ceil,
    ),
    "below_promise_share": _declare_user_share("Share of users under their design rate", "under promise"),
    "breakable_share": _declare_user_share("Share of design rates not guaranteed", "breakable"),
    "served_share": _declare_user_share("Share of users served", "served", without_powers=0),
    "admitted_share": _declare_user_share(
        "Share of users admitted",
        "admitted",
        without_powers=0,
        inputs=("admitted", "total_users"),
        compute=lambda admitted, users: admitted.sum((-2, -1)) / users,
    ),
    "iterations": Quantity("1", "Iterations of all starts", "iterations", trials="trials_with_powers"),
    "solve_seconds": Quantity("s", "Time to solve a trial", "time", trials="valid_trials"),
    "awake_share": Quantity(
        "1",
        "Share of access points awake",
        "awake",
        "share",
        inputs=("awake",),
        compute=lambda awake: np.nansum(awake, -1) / np.maximum(np.isfinite(awake).sum(-1), 1),
    ),
    "certified_share": Quantity(
        "1",
        "Certified share",
        "certified",
        "share",
        inputs=("upper_bound", "certified_value", "certify"),
        compute=lambda bound, value, certify: bound <= (1 + certify) * value,
    ),
    "optimality_gap": Quantity(
        "1",
        "Gap to the upper bound",
        "gap",
        inputs=("upper_bound", "certified_value"),
        compute=lambda bound, value: np.where(bound == value, 0, bound / value - 1),
    ),
}
# Every rate and efficiency also comes as a mean over all trials, in which those that fail count as 0.
QUANTITIES |= {
    f"{name}_all": quantity._replace(
        meaning=f"{quantity.meaning}, failures as 0",
        heading=f"{quantity.heading}, failures as 0",
        trials="trials",
        inputs=quantity.inputs or (name,),
        failures_as_zero=True,
    )
    for name, quantity in QUANTITIES.items()
    if quantity.without_powers == 0 and quantity.statistic != "share"
}
DELIVERED = {name: f"true_{name}" for name in QUANTITIES if f"true_{name}" in QUANTITIES}
"""For a design value, the same quantity on the true channel."""
BOUND_KEYS = ("bound", "uncertainty", "uncertainty_scale", "outage", "rate_margin")
"""The keys that choose how cautious a design is. Design values that differ in them are not comparable."""


def choose_quantity(name: str, over: Over | None) -> str:
    """Return the quantity that a figure, a table or a peak shows for `name`.

    A mean over the feasible trials flatters a point at which many fail. So unless the user has chosen the trials with
    `over`, a rate or an efficiency counts its failures as 0.
    """
    return f"{name}_all" if over is None and f"{name}_all" in QUANTITIES else name


def compares_bounds(summary: xr.Dataset) -> bool:
    """Return whether the summary's points differ in how they guard against CSI error, and have delivered values."""
    return bool(summary.attrs.get("compares_bounds")) and "true_energy_efficiency" in summary


def has_meaning(summary: xr.Dataset) -> xr.DataArray:
    """Mark the points that have a valid trial. The others, such as ZF with M < K, have not failed and show nothing."""
    return summary["invalid_share"] < 1


def has_failures(summary: xr.Dataset) -> bool:
    """Return whether some trial is not feasible, at a point that has a meaning."""
    return bool((has_meaning(summary) & (summary["feasible_share"] < 1)).any())


def rests_on_few(summary: xr.Dataset, name: str) -> xr.DataArray:
    """Mark the points at which the variable `name` has a value, but from fewer than `FEW_TRIALS` trials."""
    count = summary[summary[name].attrs.get("count", "trials")]
    return (count > 0) & (count < FEW_TRIALS)
