"""The quantities of a summary: what each means, and which trials it is over."""

from typing import Literal, NamedTuple

import xarray as xr

from mimo_jax.analysis.statistics import FEW_TRIALS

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
    unit: str
    meaning: str
    heading: str
    """Its short name in a table."""
    statistic: Literal["mean", "share", "percentile"] = "mean"
    trials: str = "feasible_trials"
    """The set of trials that it is over by default."""
    without_powers: float | None = None
    """Its value in a trial that has no powers, and so sends nothing. None if it then has no meaning."""

    def trials_under(self, over: Over) -> str:
        if self.trials == "trials" or over == "feasible":
            return self.trials
        if over == "common":
            return "common_trials"
        return "trials_with_powers" if self.without_powers is None else "valid_trials"


def _of_trials(meaning: str, heading: str) -> Quantity:
    return Quantity("1", meaning, heading, "share", "trials")


def _of_users(meaning: str, heading: str, without_powers: float | None = None) -> Quantity:
    """These count the trials that break a constraint too: those are where users fall under the minimum rate."""
    return Quantity("1", meaning, heading, "share", "trials_with_powers", without_powers)


def _sent(unit: str, meaning: str, heading: str) -> Quantity:
    return Quantity(unit, meaning, heading, without_powers=0)


QUANTITIES = {
    "feasible_share": _of_trials("Feasible share", "feasible"),
    "unconverged_share": _of_trials("Unconverged share", "unconverged"),
    "relaxed_share": _of_trials("Relaxed share", "relaxed"),
    "violated_share": _of_trials("Share that breaks a constraint", "violated"),
    "invalid_share": _of_trials("Invalid share", "invalid"),
    "partial_share": _of_trials("Share that serves only some users", "partial"),
    "energy_efficiency": _sent("bit/J", "Energy efficiency", "design EE"),
    "true_energy_efficiency": _sent("bit/J", "Delivered energy efficiency", "delivered EE"),
    "worst_energy_efficiency": _sent("bit/J", "Worst-case energy efficiency", "worst-case EE"),
    "energy_efficiency_all": Quantity("bit/J", "Efficiency, failures as 0", "failures as 0", trials="trials"),
    "true_energy_efficiency_all": Quantity(
        "bit/J", "Delivered efficiency, failures as 0", "delivered, failures as 0", trials="trials"
    ),
    "sum_rate": _sent("bit/s", "Sum rate", "design sum rate"),
    "true_sum_rate": _sent("bit/s", "Delivered sum rate", "delivered sum rate"),
    "sum_rate_all": Quantity("bit/s", "Sum rate, failures as 0", "sum rate, failures as 0", trials="trials"),
    "min_user_rate": _sent("bit/s", "Least user rate", "least design rate"),
    "spectral_efficiency": _sent("bit/s/Hz", "Spectral efficiency of a user", "delivered SE"),
    "rate_5th_percentile": Quantity(
        "bit/s", "5th percentile of the delivered rates", "5th percentile", "percentile", without_powers=0
    ),
    "jain_index": Quantity("1", "Jain's fairness index", "Jain's index"),
    "transmit_power": Quantity("W", "Transmit power", "power"),
    "consumed_power": Quantity("W", "Consumed power", "consumed power"),
    "at_budget_share": _of_users("Share of power budgets that are spent", "at budget"),
    "below_floor_share": _of_users("Share of users under the minimum rate", "under floor", 1),
    "trial_outage_share": _of_users("Share of trials with a user under the minimum rate", "trial outage", 1),
    "below_promise_share": _of_users("Share of users under their design rate", "under promise"),
    "breakable_share": _of_users("Share of design rates not guaranteed", "breakable"),
    "served_share": _of_users("Share of users served", "served", 0),
    "admitted_share": _of_users("Share of users admitted", "admitted", 0),
    "certified_share": Quantity("1", "Certified share", "certified", "share"),
    "optimality_gap": Quantity("1", "Gap to the upper bound", "gap"),
}
DELIVERED = {name: f"true_{name}" for name in ("energy_efficiency", "energy_efficiency_all", "sum_rate")}
"""For a design value, the same quantity on the true channel."""
BOUND_KEYS = ("bound", "uncertainty", "uncertainty_scale", "outage", "rate_margin")
"""The keys that choose how cautious a design is. Design values that differ in them are not comparable."""


def compares_bounds(summary: xr.Dataset) -> bool:
    """Whether the summary's points differ in how they guard against CSI error, and it has their delivered values."""
    return bool(summary.attrs.get("compares_bounds")) and "true_energy_efficiency" in summary


def rests_on_few(summary: xr.Dataset, name: str) -> xr.DataArray:
    """Mark the points at which the variable `name` has a value, but from fewer than `FEW_TRIALS` trials."""
    count = summary[summary[name].attrs.get("count", "trials")]
    return (count > 0) & (count < FEW_TRIALS)
