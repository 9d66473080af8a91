"""A results dataset read point by point, in pieces of bounded size."""

import itertools
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from mimo_jax.core.errors import InputError, unknown
from mimo_jax.scenario.cell_free import stations_of
from mimo_jax.scenario.key import Key
from mimo_jax.scenario.keys import KEYS, canonical
from mimo_jax.scenario.own_keys import FIELD_KEYS, SCHEME, STATED
from mimo_jax.scenario.scenario import Index
from mimo_jax.scenario.solver_names import held_name
from mimo_jax.scenario.study import from_toml
from mimo_jax.store.allocations import as_results
from mimo_jax.store.provenance import warn_if_outdated
from mimo_jax.store.variables import VARIABLES, sizes_of

_PIECE_VALUES = 2**20
"""8 MiB of each dataset: enough to make a read's overhead small, and little beside any machine's memory."""
_SMALL_BYTES = 2**26
"""A dataset up to this size is read whole. A summary reads about ten, which then take well under 1 GiB."""


class _Point(dict):
    """A point's keys. Only a swept key whose coordinate was dropped is ever missing."""

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(f"these results have lost their value of {name}; select it without drop=True")


class Points:
    """A results dataset, read one point of the sweep at a time.

    It goes by names and coordinates, so it also takes results that were selected from or transposed.

    Attributes:
        axes: The values of each key that is still a dimension.
        lost: The swept keys whose value is no longer known, as after `sel(..., drop=True)`. A point lacks them.
    """

    def __init__(self, results: Any, piece_values: int = _PIECE_VALUES) -> None:
        results = as_results(results)
        if not isinstance(results, xr.Dataset):
            raise InputError(f"expected the dataset that sweep or load returns, not {type(results).__name__}")
        for name in ("status", "energy_efficiency", "sum_rate"):
            if name not in results or not results[name].sizes.get("trial"):
                raise InputError(f"these are not results of a sweep: they have no {name} for each trial")
        if "scenario" not in results.attrs:
            raise InputError("these results have lost their scenario attribute")
        self._scenario = scenario = from_toml(results.attrs["scenario"]).scenario
        self._names = tuple(dict.fromkeys([*KEYS, *scenario.settings]))
        if strange := [dim for dim in results["status"].dims if dim != "trial" and dim not in self._names]:
            raise InputError(f"the dimension {strange[0]} is not a scenario key")
        self.results, self.trials = results, results.sizes["trial"]
        self.precision = results.attrs.get("precision", "float64")
        self.axes = {str(dim): self._values(str(dim)) for dim in results["status"].dims if dim != "trial"}
        self.shape = tuple(map(len, self.axes.values()))
        if 0 in self.shape:
            raise InputError("these results hold no point")
        self._schemes = {str(scheme): scheme for scheme in scenario.schemes}
        self._selected = {x: self._values(x)[0] for x in self._names if x in results.coords and x not in self.axes}
        self.lost = {name for name, values in scenario.axes.items() if len(values) > 1} - {*self.axes, *self._selected}
        schemes = self.axes.get(SCHEME) or [self._selected.get(SCHEME)]
        if len(self._schemes) > 1 and not set(schemes) <= set(self._schemes):  # dropped, or renamed since
            self.lost |= {
                name for name in scenario.varying if name not in scenario.axes and len(scenario.values(name)) > 1
            }
        self._piece_values = piece_values
        self._loaded: dict[str, xr.Variable] = {}
        first = scenario.point((0,) * len(scenario.axes))
        warn_if_outdated(results.attrs, (first | self.point(index) for index in np.ndindex(self.shape)))

    def _values(self, name: str) -> list:
        values, key = np.atleast_1d(self.results[name].values).tolist(), self.key(name)
        if key.kind is bool:
            return list(map(bool, values))
        # A coordinate that has words among its numbers holds them all as text.
        written = {str(x): x for x in self._scenario.axes.get(name, ()) if not isinstance(x, str)}
        return [written.get(value, value) for value in values]

    def key(self, name: str) -> Key:
        """The description of a dimension: its unit, its label, and how a value of it is read."""
        return self._scenario.key(name)

    def dimension(self, spelling: str) -> str:
        """The key, the parameter or `scheme` that `spelling` names."""
        return spelling if spelling in self._names else canonical(spelling, self._names[len(KEYS) :])

    def place(self, name: str, given: Any) -> int:
        """Where a dimension holds the value `given`, which may be spelled in any way that its key reads."""
        held = self.axes[name]
        value = held_name(given, [x for x in held if isinstance(x, str)]) if isinstance(given, str) else None
        value = self.key(name).parse(given) if value is None else value
        if value not in held:
            raise unknown(f"swept value of {name}", value, map(str, held))
        return held.index(value)

    def point(self, index: Index) -> dict[str, Any]:
        """The point's keys, without those that are lost or that the user's own problems decide."""
        swept = self._selected | {name: xs[place] for (name, xs), place in zip(self.axes.items(), index, strict=True)}
        if swept.get(SCHEME) in self._schemes:
            swept[SCHEME] = self._schemes[swept[SCHEME]]
        point = self._scenario.point_at(swept)
        unknown_here = self.lost | (set(FIELD_KEYS) - point.pop(STATED) if STATED in point else set())
        return _Point({name: value for name, value in point.items() if name not in unknown_here})

    def curves(self, along: str | None) -> Iterator[list[Index]]:
        """Every point, grouped with those that differ from it only in the key `along`."""
        sizes = dict(zip(self.axes, self.shape, strict=True))
        for fixed in itertools.product(*(range(1 if name == along else size) for name, size in sizes.items())):
            yield [
                tuple(step if name == along else place for name, place in zip(sizes, fixed, strict=True))
                for step in range(sizes.get(along or "", 1))
            ]

    def pieces(self) -> Iterator[slice]:
        step = max(self._piece_values // (self.results.sizes.get("cell", 1) * self.results.sizes.get("user", 1)), 1)
        return (slice(first, min(first + step, self.trials)) for first in range(0, self.trials, step))

    def read(self, index: Index, trials: slice, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        """Those of the datasets `names` that exist, trials first and without the padding of a larger point."""
        point = self.point(index)
        data = {}
        for name in filter(self.results.__contains__, names):
            if name not in self._loaded:
                # One read of a small dataset is far quicker than one for each point.
                variable = self.results.variables[name]
                self._loaded[name] = variable.compute() if variable.nbytes <= _SMALL_BYTES else variable
            inner = VARIABLES[name].dims
            stations = stations_of(point) if "bs" in inner else None
            sizes = sizes_of(point["cells"], point["users"], stations, point.get("antennas")) if inner else {}
            where = (
                dict(zip(self.axes, index, strict=True)) | {"trial": trials} | {dim: slice(sizes[dim]) for dim in inner}
            )
            data[name] = self._loaded[name].isel(where).transpose("trial", *inner).values
        return data
