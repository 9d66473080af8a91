"""The datasets of a results file, and which of them a study stores."""

import math
from typing import Any, NamedTuple

from mimo_jax.core.status import TRACE_LENGTH, Status
from mimo_jax.scenario.key import CUSTOM
from mimo_jax.scenario.study import Study
from mimo_jax.store.digest import STRATA, stored_digests


class Variable(NamedTuple):
    units: str
    dims: tuple[str, ...] = ()
    """Those after the swept keys and `trial`."""
    dtype: str = "<f8"

    @property
    def blank(self) -> complex:
        missing = complex(math.nan, math.nan)
        return {"<f8": math.nan, "<c16": missing, "<i4": 0, "|u1": 0, "|i1": Status.INVALID}[self.dtype]


_PER_USER = ("cell", "user")
VARIABLES = {
    "energy_efficiency": Variable("bit/J"),
    "sum_rate": Variable("bit/s"),
    "status": Variable("1", dtype="|i1"),
    "iterations": Variable("1", dtype="<i4"),
    "kkt_residual": Variable("1"),
    "floor_scale": Variable("1"),
    "objective_value": Variable("1"),
    "upper_bound": Variable("bit/J or bit/s"),
    "admitted": Variable("1", _PER_USER, "|u1"),
    "power": Variable("W", _PER_USER),
    "rate": Variable("bit/s", _PER_USER),
    "true_rate": Variable("bit/s", _PER_USER),
    "worst_rate": Variable("bit/s", _PER_USER),
    "gain": Variable("1", ("receiver", "stream")),
    "self_interference": Variable("1", ("receiver",)),
    "beta": Variable("1", ("bs", *_PER_USER)),
    "efficiency_trace": Variable("bit/J", ("iteration",)),
    "position": Variable("m", (*_PER_USER, "xy")),
    "channel": Variable("1", ("bs", *_PER_USER, "antenna"), "<c16"),
    "estimate": Variable("1", ("bs", *_PER_USER, "antenna"), "<c16"),
    "beams": Variable("1", ("bs", "user", "antenna"), "<c16"),
    "ap_position": Variable("m", ("bs", "xy")),
    "serves": Variable("1", ("bs", *_PER_USER)),
    "pilot": Variable("1", _PER_USER),
    "constraint_matrix": Variable("1", ("bs", "stream")),
    # What summaries need of the per-user datasets, and of the problems: see `digest.py`.
    "min_user_rate": Variable("bit/s"),
    "transmit_power": Variable("W"),
    "at_budget_share": Variable("1"),
    "below_floor_share": Variable("1"),
    "below_promise_share": Variable("1"),
    "breakable_share": Variable("1"),
    "consumed_power": Variable("W"),
    "true_energy_efficiency": Variable("bit/J"),
    "true_sum_rate": Variable("bit/s"),
    "mean_user_rate": Variable("bit/s"),
    "jain_index": Variable("1"),
    "served_share": Variable("1"),
    "worst_energy_efficiency": Variable("bit/J"),
    "rate_sample": Variable("bit/s", ("stratum",)),
}
PER_USER = ("power", "rate", "true_rate")

# With `gain`, these rebuild each problem. They hold one number a point, under a prefix because
# several are also names of keys, and so of dimensions.
PROBLEM_PREFIX = "problem_"
PROBLEM_UNITS = {
    "noise": "W",
    "max_power": "W",
    "min_rate": "bit/s",
    "circuit_power": "W",
    "bandwidth": "Hz",
    "snr_gap": "1",
    "amplifier_efficiency": "1",
    "traffic_power": "J/bit",
}


def variables_of(study: Study) -> tuple[str, ...]:
    scenario, options = study
    names = {"energy_efficiency", "sum_rate", "status", "iterations", "kkt_residual", *options.save}
    names |= set(PER_USER if options.per_user else ()) | stored_digests(study)
    if "relax" in scenario.values("when_infeasible"):
        names.add("floor_scale")
    if "channel" in names:
        names.add("estimate")
    if any(objective.startswith(CUSTOM) for objective in scenario.values("objective")):
        names.add("objective_value")
    if any(scenario.values("certify")):
        names.add("upper_bound")
    if "cell-free" in scenario.values("layout"):
        names |= {"serves"} if names & {"position", "beta"} else set()
        names |= {"constraint_matrix", "serves"} if "gain" in names and "downlink" in scenario.values("link") else set()
        names |= {"ap_position", "pilot"} if "position" in names else set()
    if "admit" in scenario.values("when_infeasible"):
        names.add("admitted")
    if "gain" in names:
        names.add("self_interference")
    return tuple(name for name in VARIABLES if name in names)


def sizes_of(cells: int, users: int, stations: int | None = None, antennas: int | None = None) -> dict[str, Any]:
    links = dict.fromkeys(("receiver", "stream"), cells * users)
    return {
        "bs": stations or cells,
        "cell": cells,
        "user": users,
        **links,
        "iteration": TRACE_LENGTH,
        "xy": 2,
        "stratum": STRATA,
        "antenna": antennas,
    }
