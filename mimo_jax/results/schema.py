"""Format 1 of the results file: its datasets, their dimensions and its attributes."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.core.status import TRACE_LENGTH, Status
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.scenario import Index
from mimo_jax.scenario.sources import Study

FORMAT_VERSION = 1
PENDING = -1
"""The status of a trial that an unfinished run has yet to compute. No finished file holds it."""


class Variable(NamedTuple):
    units: str
    dims: tuple[str, ...] = ()
    """Those after the swept keys and `trial`."""
    dtype: str = "<f8"

    @property
    def blank(self) -> float:
        return {"<f8": math.nan, "<i4": 0, "|i1": Status.INVALID}[self.dtype]


_PER_USER = ("cell", "user")
VARIABLES = {
    "energy_efficiency": Variable("bit/J"),
    "sum_rate": Variable("bit/s"),
    "status": Variable("1", dtype="|i1"),
    "iterations": Variable("1", dtype="<i4"),
    "kkt_residual": Variable("1"),
    "floor_scale": Variable("1"),
    "power": Variable("W", _PER_USER),
    "rate": Variable("bit/s", _PER_USER),
    "true_rate": Variable("bit/s", _PER_USER),
    "worst_rate": Variable("bit/s", _PER_USER),
    "gain": Variable("1", ("receiver", "stream")),
    "self_interference": Variable("1", ("receiver",)),
    "beta": Variable("1", ("bs", *_PER_USER)),
    "efficiency_trace": Variable("bit/J", ("iteration",)),
    "position": Variable("m", (*_PER_USER, "xy")),
    # What summaries need of the per-user datasets, stored when those are not.
    "min_user_rate": Variable("bit/s"),
    "transmit_power": Variable("W"),
    "at_budget_share": Variable("1"),
    "below_floor_share": Variable("1"),
    "below_promise_share": Variable("1"),
    "breakable_share": Variable("1"),
}
PER_USER = ("power", "rate", "true_rate")
DIGESTS = ("min_user_rate", "transmit_power", "at_budget_share", "below_floor_share", "below_promise_share")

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


class Block(NamedTuple):
    """Consecutive trials of one point: the unit of computing, writing, resuming and merging."""

    point: Index
    """Its place on each swept key."""
    first: int
    data: dict[str, np.ndarray]
    """Each dataset's values, trials first, in the point's own sizes."""

    @property
    def trials(self) -> range:
        return range(self.first, self.first + len(self.data["status"]))

    def within(self, trials: range) -> "Block":
        first = max(self.first, trials.start)
        part = slice(first - self.first, max(trials.stop, first) - self.first)
        return Block(self.point, first, {name: values[part] for name, values in self.data.items()})


def variables_of(study: Study) -> tuple[str, ...]:
    scenario, options = study
    names = {"energy_efficiency", "sum_rate", "status", "iterations", "kkt_residual", *options.save}
    names |= set(PER_USER if options.per_user else DIGESTS)
    if "relax" in scenario.values("when_infeasible"):
        names.add("floor_scale")
    if "worst_rate" in names and not options.per_user:
        names.add("breakable_share")
    if "gain" in names:
        names.add("self_interference")
    return tuple(name for name in VARIABLES if name in names)


def sizes_of(cells: int, users: int) -> dict[str, int]:
    links = dict.fromkeys(("receiver", "stream"), cells * users)
    return {"bs": cells, "cell": cells, "user": users, **links, "iteration": TRACE_LENGTH, "xy": 2}


@dataclasses.dataclass(frozen=True)
class Schema:
    """All of a results file but its trials."""

    study: Study
    provenance: dict[str, Any]
    """The versions of the draws, the model, mimo-jax and JAX, the device, and the fingerprints of users' solvers."""
    problem: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """Each of `PROBLEM_UNITS` at every point, where `gain` is saved."""

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return variables_of(self.study)

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        scenario, options = self.study
        inner = sizes_of(max(scenario.values("cells")), max(scenario.values("users")))
        used = {dim for name in self.names for dim in VARIABLES[name].dims}
        swept = dict(zip(scenario.axes, scenario.shape, strict=True))
        return swept | {"trial": len(options.trial_range)} | {dim: n for dim, n in inner.items() if dim in used}

    def dims(self, name: str) -> tuple[str, ...]:
        return (*self.study.scenario.axes, "trial", *VARIABLES[name].dims)

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.dims(name))

    def trial_bytes(self, name: str) -> int:
        variable = VARIABLES[name]
        return math.prod(self.sizes[dim] for dim in variable.dims) * np.dtype(variable.dtype).itemsize

    @property
    def bytes_a_trial(self) -> int:
        return sum(map(self.trial_bytes, self.names))

    @property
    def total_bytes(self) -> int:
        return (self.bytes_a_trial * math.prod(self.study.scenario.shape) + 8) * self.sizes["trial"]

    def coordinate(self, dim: str) -> tuple[np.ndarray, dict[str, str]]:
        """A dimension's values and attributes."""
        scenario, options = self.study
        if dim in scenario.axes:
            values = scenario.axes[dim]
            attributes = {"units": KEYS[dim].unit} | ({"display_units": "dBm"} if scenario.settings[dim].in_dbm else {})
            if isinstance(values[0], str):
                return np.array([str(value) for value in values], object), attributes
            return np.array(values, np.int8 if KEYS[dim].kind is bool else None), attributes
        if dim == "xy":
            return np.array(["x", "y"], object), {"units": "1"}
        first = {"trial": options.trial_range.start, "iteration": 1}.get(dim, 0)
        return np.arange(first, first + self.sizes[dim]), {"units": "1"}

    @property
    def attributes(self) -> dict[str, Any]:
        scenario, options = self.study
        shard = {"shard": "{}/{}".format(*options.shard)} if options.shard else {}
        run = {"seed": options.seed, "trials": options.trials, "precision": options.precision}
        return {
            "format_version": FORMAT_VERSION,
            "scenario": scenario.to_toml(),
            **run,
            **self.provenance,
            **shard,
        }

    def padded(self, name: str, values: np.ndarray) -> np.ndarray:
        """A block's values in the file's sizes and type."""
        variable = VARIABLES[name]
        shape = (len(values), *(self.sizes[dim] for dim in variable.dims))
        if values.shape == shape:
            return np.ascontiguousarray(values, variable.dtype)
        whole = np.full(shape, variable.blank, variable.dtype)
        whole[tuple(slice(size) for size in values.shape)] = values
        return whole
