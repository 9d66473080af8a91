"""The datasets of a results file, each declared once with its unit, its dimensions and the studies that store it."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.core.status import HISTORY_ITERATIONS, TRACE_LENGTH, Status
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.study import Study
from mimo_jax.store.digest import DELIVERED_DIGESTS, DIGEST_UNITS, STRATA, select_stored_digests

Rule = Callable[[str, Study], bool]
"""Takes a dataset's name and a study, and tells whether the study stores that dataset even if `save` omits it."""

_BLANKS = {"<f8": math.nan, "<c16": complex(math.nan, math.nan), "<i4": 0, "|u1": 0, "|i1": Status.INVALID}


class Variable(NamedTuple):
    """A dataset that holds a value or an array for each trial."""

    units: str
    is_stored: Rule
    dims: tuple[str, ...] = ()
    """The dimensions that follow the swept keys and `trial`."""
    dtype: str = "<f8"
    needs_truth: bool = False
    """Whether it is computed from the true channels, and so is left out where they are unknown."""

    @property
    def blank(self) -> complex:
        """The value of padding, and of a point that has no meaning."""
        return _BLANKS[self.dtype]


def _always(name: str, study: Study) -> bool:
    return True


def _if_per_user(name: str, study: Study) -> bool:
    return study.options.per_user


def _on_request(name: str, study: Study) -> bool:
    return False


def _as_digest(name: str, study: Study) -> bool:
    return name in select_stored_digests(study)


def _if_own_objective(name: str, study: Study) -> bool:
    return any(isinstance(objective, Custom) for objective in study.scenario.values("objective"))


def _if_certified(name: str, study: Study) -> bool:
    return any(study.scenario.values("certify"))


def _if_some_sleep(name: str, study: Study) -> bool:
    return any(study.scenario.values("sleep"))


def _if_infeasible_trials(treatment: str) -> Rule:
    return lambda _, study: treatment in study.scenario.values("when_infeasible")


def _beside(saved: str) -> Rule:
    return lambda _, study: saved in study.options.save


def _if_cell_free_positions(name: str, study: Study) -> bool:
    return "cell-free" in study.scenario.values("layout") and "position" in study.options.save


def _if_cell_free_downlink_gains(name: str, study: Study) -> bool:
    scenario, options = study
    return "cell-free" in scenario.values("layout") and "downlink" in scenario.values("link") and "gain" in options.save


def _if_power_per_link(name: str, study: Study) -> bool:
    wanted = {"layout": "cell-free", "processing": "distributed", "link": "downlink", "power_control": "per-link"}
    is_built_in = all(value in study.scenario.values(key) for key, value in wanted.items())
    is_given = "total_access_points" in study.scenario.settings and "downlink" in study.scenario.values("link")
    return study.options.per_user and (is_built_in or is_given)


def _if_clusters_matter(name: str, study: Study) -> bool:
    return "cell-free" in study.scenario.values("layout") and bool({"position", "beta", "gain"} & {*study.options.save})


def _declare_digest(name: str) -> Variable:
    """Return the dataset of one of the totals and shares that `digest.py` computes for summaries."""
    dims = ("stratum",) if name == "rate_sample" else ()
    return Variable(DIGEST_UNITS[name], _as_digest, dims, needs_truth=name in DELIVERED_DIGESTS)


_USERS = ("cell", "user")
_LINKS = ("bs", *_USERS)
VARIABLES = {
    "energy_efficiency": Variable("bit/J", _always),
    "sum_rate": Variable("bit/s", _always),
    "status": Variable("1", _always, dtype="|i1"),
    "iterations": Variable("1", _always, dtype="<i4"),
    "kkt_residual": Variable("1", _always),
    "solve_seconds": Variable("s", _always),
    "floor_scale": Variable("1", _if_infeasible_trials("relax")),
    "objective_value": Variable("1", _if_own_objective),
    "upper_bound": Variable("bit/J or bit/s", _if_certified),
    "admitted": Variable("1", _if_infeasible_trials("admit"), _USERS, "|u1"),
    "awake": Variable("1", _if_some_sleep, ("bs",)),
    "power": Variable("W", _if_per_user, _USERS),
    "ap_power": Variable("W", _if_power_per_link, ("bs", "user")),
    "rate": Variable("bit/s", _if_per_user, _USERS),
    "true_rate": Variable("bit/s", _if_per_user, _USERS, needs_truth=True),
    "worst_rate": Variable("bit/s", _on_request, _USERS),
    "sinr": Variable("1", _on_request, _USERS),
    "gain": Variable("1", _on_request, ("receiver", "stream")),
    "self_interference": Variable("1", _beside("gain"), ("receiver",)),
    "beta": Variable("1", _on_request, _LINKS),
    "efficiency_trace": Variable("bit/J", _on_request, ("iteration",)),
    "efficiency_history": Variable("bit/J", _beside("efficiency_trace"), ("iterations_done",)),
    "position": Variable("m", _on_request, (*_USERS, "xy")),
    "channel": Variable("1", _on_request, (*_LINKS, "antenna"), "<c16"),
    "estimate": Variable("1", _beside("channel"), (*_LINKS, "antenna"), "<c16"),
    "beams": Variable("1", _on_request, ("bs", "user", "antenna"), "<c16"),
    "ap_position": Variable("m", _if_cell_free_positions, ("bs", "xy")),
    "serves": Variable("1", _if_clusters_matter, _LINKS),
    "pilot": Variable("1", _if_cell_free_positions, _USERS),
    "constraint_matrix": Variable("1", _if_cell_free_downlink_gains, ("bs", "stream")),
    **{name: _declare_digest(name) for name in DIGEST_UNITS},
}
PER_USER = tuple(name for name, variable in VARIABLES.items() if variable.is_stored is _if_per_user)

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
    "data_share": "1",
}


def select_variables(study: Study, has_truth: bool) -> tuple[str, ...]:
    """Return the names of the datasets that the study stores, in the file's order."""
    return tuple(
        name
        for name, variable in VARIABLES.items()
        if (name in study.options.save or variable.is_stored(name, study)) and (has_truth or not variable.needs_truth)
    )


def make_blanks(names: Iterable[str], trials: int) -> dict[str, np.ndarray]:
    """Return blank values of these datasets for so many trials. Every other dimension has the size 1."""
    variables = {name: VARIABLES[name] for name in names}
    return {name: np.full((trials, *(1 for _ in x.dims)), x.blank, x.dtype) for name, x in variables.items()}


def size_dimensions(cells: int, users: int, stations: int | None = None, antennas: int | None = None) -> dict[str, Any]:
    """Return the size of each dimension that follows `trial`, for a network of `cells` cells of `users` users."""
    return {
        "bs": stations or cells,
        "cell": cells,
        "user": users,
        "receiver": cells * users,
        "stream": cells * users,
        "iteration": TRACE_LENGTH,
        "iterations_done": len(HISTORY_ITERATIONS),
        "xy": 2,
        "stratum": STRATA,
        "antenna": antennas,
    }
