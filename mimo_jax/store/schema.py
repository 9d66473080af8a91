"""The shape of a results file: its datasets, their dimensions and its attributes."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.core.status import HISTORY_ITERATIONS
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.scenario import Index
from mimo_jax.scenario.study import Study
from mimo_jax.store.migration import FORMAT_VERSION
from mimo_jax.store.variables import VARIABLES, select_variables, size_dimensions

PENDING = -1
"""The status of a trial that an unfinished run has yet to compute. No finished file holds it."""
BLOCK_BYTES = 2**24
"""Trials are copied in blocks of this size, so that memory does not grow with the file."""
EQUIVALENT = "the stored channels and beams are equivalent ones: they have the model's law and give the same gains"


def has_equivalent_vectors(study: Study) -> bool:
    """Whether vectors are stored for a model that draws only their inner products."""
    return not {"channel", "beams"}.isdisjoint(study.options.save) and any(
        point.fading == "iid" and not point.has_own_channel and not isinstance(point.precoder, Custom)
        for _, point in study.scenario.points()
    )


def _count_network(point: Point) -> tuple[int, int, int, int]:
    return point.cells, point.users, point.get("total_access_points") or point.stations, point.antennas


def size_point(point: Point) -> dict[str, int]:
    """Return the sizes of a trial's dimensions at one point."""
    return size_dimensions(*_count_network(point))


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
        """Return the part of the block that lies in `trials`, which may be empty."""
        first = max(self.first, trials.start)
        part = slice(first - self.first, max(trials.stop, first) - self.first)
        return Block(self.point, first, {name: values[part] for name, values in self.data.items()})


@dataclasses.dataclass(frozen=True)
class Schema:
    """All of a results file but its trials."""

    study: Study
    provenance: dict[str, Any]
    """The versions of the draws, the model, mimo-jax and JAX, the device, and the fingerprints of users' solvers."""
    problem: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """Each of `PROBLEM_UNITS` at every point, where `gain` is saved."""
    has_truth: bool = True
    """Whether the true channels are known. Without them the file holds no `true_rate`, nor a digest made from it."""
    held: tuple[str, ...] = ()
    """The datasets of a file that exists. A new file holds those that its study calls for."""

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the datasets that hold values for each trial."""
        return self.held or select_variables(self.study, self.has_truth)

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        """The size of each dimension: the largest that any point needs."""
        scenario, options = self.study
        extents = [_count_network(point) for _, point in scenario.points()]
        inner = size_dimensions(*map(max, zip(*extents, strict=True)))
        used = {dim for name in self.names for dim in VARIABLES[name].dims}
        swept = dict(zip(scenario.axes, scenario.shape, strict=True))
        return swept | {"trial": len(options.trial_range)} | {dim: n for dim, n in inner.items() if dim in used}

    def dims(self, name: str) -> tuple[str, ...]:
        """Return the dimensions of a dataset."""
        return (*self.study.scenario.axes, "trial", *VARIABLES[name].dims)

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of a dataset."""
        return tuple(self.sizes[dim] for dim in self.dims(name))

    def trial_bytes(self, name: str) -> int:
        """Return the bytes that one trial takes in a dataset."""
        variable = VARIABLES[name]
        return math.prod(self.sizes[dim] for dim in variable.dims) * np.dtype(variable.dtype).itemsize

    @property
    def bytes_a_trial(self) -> int:
        return sum(map(self.trial_bytes, self.names))

    @property
    def total_bytes(self) -> int:
        return (self.bytes_a_trial * math.prod(self.study.scenario.shape) + 8) * self.sizes["trial"]

    def coordinate(self, dim: str) -> tuple[np.ndarray, dict[str, str]]:
        """Return a dimension's values and attributes."""
        scenario, options = self.study
        if dim in scenario.axes:
            values, key = scenario.axes[dim], scenario.key(dim)
            attributes = {"units": key.unit} | ({"display_units": "dBm"} if scenario.settings[dim].in_dbm else {})
            if any(isinstance(value, str) for value in values):
                return np.array([str(value) for value in values], object), attributes
            return np.array(values, np.int8 if key.kind is bool else None), attributes
        if dim == "iterations_done":
            return HISTORY_ITERATIONS, {"units": "1"}
        if dim == "xy":
            return np.array(["x", "y"], object), {"units": "1"}
        first = {"trial": options.trial_range.start, "iteration": 1}.get(dim, 0)
        return np.arange(first, first + self.sizes[dim]), {"units": "1"}

    @functools.cached_property
    def attributes(self) -> dict[str, Any]:
        """The root attributes, which record how the file was made."""
        scenario, options = self.study
        shard = {"shard": "{}/{}".format(*options.shard)} if options.shard else {}
        run = {"seed": options.seed, "trials": options.trials, "precision": options.precision}
        return {
            "format_version": FORMAT_VERSION,
            "scenario": scenario.to_toml(),
            **run,
            "has_truth": int(self.has_truth),
            **self.provenance,
            **shard,
            **({"vectors": EQUIVALENT} if has_equivalent_vectors(self.study) else {}),
        }

    def pad(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return a block's values in the file's sizes and type."""
        variable = VARIABLES[name]
        shape = (len(values), *(self.sizes[dim] for dim in variable.dims))
        if values.shape == shape:
            return np.ascontiguousarray(values, variable.dtype)
        whole = np.full(shape, variable.blank, variable.dtype)
        whole[tuple(slice(size) for size in values.shape)] = values
        return whole
