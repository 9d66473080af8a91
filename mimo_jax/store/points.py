"""A results dataset, read by points of its sweep and in pieces of bounded size."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.scenario.key import Key
from mimo_jax.scenario.keys import FIELD_KEYS, KEYS, canonicalize
from mimo_jax.scenario.parameters import SCHEME
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.scenario import Index
from mimo_jax.scenario.solver_names import find_held_name
from mimo_jax.scenario.study import from_toml
from mimo_jax.store.allocations import convert_solution
from mimo_jax.store.migration import migrate_results, warn_if_outdated
from mimo_jax.store.variables import VARIABLES, size_dimensions

Box = tuple[range, ...]
"""The points that lie in one range of places on each swept key."""

_PIECE_VALUES = 2**18
"""A piece holds 2 MiB of each dataset, which makes a read's overhead small and still suits a processor's cache."""
_SMALL_BYTES = 2**26
"""A dataset up to this size is read whole. A summary reads about ten, which then take well under 1 GiB."""


def to_slices(box: Box) -> tuple[slice, ...]:
    """Return the NumPy index of a box in an array over the sweep."""
    return tuple(slice(places.start, places.stop) for places in box)


def split_box(box: Box, most_points: int, whole: Collection[int] = (), single: Collection[int] = ()) -> Iterator[Box]:
    """Cut a box into boxes of at most `most_points` where that can be done, with long runs on the last keys.

    Args:
        box: The box to cut.
        most_points: The size that is aimed at.
        whole: The axes that must not be cut.
        single: The axes on which each part must have one place.
    """
    steps = {axis: len(box[axis]) for axis in whole} | dict.fromkeys(single, 1)
    for axis in reversed(range(len(box))):
        steps.setdefault(axis, min(max(most_points // math.prod(steps.values()), 1), len(box[axis])))
    runs = (
        [places[i : i + steps[axis]] for i in range(0, len(places), steps[axis])] for axis, places in enumerate(box)
    )
    return itertools.product(*runs)


class _KnownKeys(dict):
    """A point's keys, which explains the lack of a swept key whose coordinate was dropped."""

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(f"these results have lost their value of {name}; select it without drop=True")


class Points:
    """A results dataset, read one point or one box of points at a time.

    It goes by names and coordinates, so it also takes results that were selected from or transposed.

    Attributes:
        axes: The values of each key that is still a dimension.
        lost: The swept keys whose value is no longer known, as after `sel(..., drop=True)`. A point lacks them.
    """

    def __init__(self, results: Any, piece_values: int = _PIECE_VALUES) -> None:
        results = convert_solution(results)
        if not isinstance(results, xr.Dataset):
            raise InputError(f"expected the dataset that sweep or load returns, not {type(results).__name__}")
        for name in ("status", "energy_efficiency", "sum_rate"):
            if name not in results or not results[name].sizes.get("trial"):
                raise InputError(f"these are not results of a sweep: they have no {name} for each trial")
        if "scenario" not in results.attrs:
            raise InputError("these results have lost their scenario attribute")
        results = migrate_results(results)
        self._scenario = scenario = from_toml(results.attrs["scenario"]).scenario
        self._names = tuple(dict.fromkeys([*KEYS, *scenario.settings]))
        if strange := [dim for dim in results["status"].dims if dim != "trial" and dim not in self._names]:
            raise InputError(f"the dimension {strange[0]} is not a scenario key")
        self.results, self.trials = results, results.sizes["trial"]
        self.precision = results.attrs.get("precision", "float64")
        self.axes = {str(dim): self._read_values(str(dim)) for dim in results["status"].dims if dim != "trial"}
        self.shape = tuple(map(len, self.axes.values()))
        if 0 in self.shape:
            raise InputError("these results hold no point")
        self._selected = {x: self._read_values(x)[0] for x in self._names if x in results.coords and x not in self.axes}
        self.lost = {name for name, values in scenario.axes.items() if len(values) > 1} - {*self.axes, *self._selected}
        schemes = self.axes.get(SCHEME) or [self._selected.get(SCHEME)]
        if len(scenario.schemes) > 1 and not set(schemes) <= set(scenario.axes[SCHEME]):  # dropped, or renamed since
            self.lost |= {
                name for name in scenario.varying if name not in scenario.axes and len(scenario.values(name)) > 1
            }
        self._piece_values = piece_values
        self._loaded: dict[str, xr.Variable] = {}
        self._key_values: dict[str, np.ndarray] = {}
        warn_if_outdated(results.attrs, map(self.resolve, np.ndindex(self.shape)))

    def _read_values(self, name: str) -> list:
        values, key = np.atleast_1d(self.results[name].values).tolist(), self.key(name)
        if key.kind is bool:
            return list(map(bool, values))
        # A coordinate that has words among its numbers holds them all as text.
        written = {str(x): x for x in self._scenario.axes.get(name, ()) if not isinstance(x, str)}
        return [written.get(value, value) for value in values]

    def key(self, name: str) -> Key:
        """Return the description of a dimension: its unit, its label, and how a value of it is read."""
        return self._scenario.key(name)

    def dimension(self, spelling: str) -> str:
        """Return the key, the parameter or `scheme` that `spelling` names."""
        return spelling if spelling in self._names else canonicalize(spelling, self._names[len(KEYS) :])

    def place(self, name: str, given: Any) -> int:
        """Return where a dimension holds the value `given`, which may be spelled in any way that its key reads."""
        held = self.axes[name]
        value = find_held_name(given, [x for x in held if isinstance(x, str)]) if isinstance(given, str) else None
        value = self.key(name).parse(given) if value is None else value
        if value not in held:
            raise make_unknown_error(f"swept value of {name}", value, map(str, held))
        return held.index(value)

    def resolve(self, index: Index) -> Point:
        """Return the scenario's point. It has a value even for the keys that these results do not tell."""
        swept = {name: values[place] for (name, values), place in zip(self.axes.items(), index, strict=True)}
        return self._scenario.point_at(self._selected | swept)

    def _find_unknown_keys(self, point: Point) -> set[str]:
        """Return the keys that are lost, or that the user's own problems decide."""
        return self.lost | (set(FIELD_KEYS) - point.stated) if point.has_own_channel else self.lost

    def point(self, index: Index) -> dict[str, Any]:
        """Return those of a point's keys that these results tell."""
        point = self.resolve(index)
        unknown_keys = self._find_unknown_keys(point)
        return _KnownKeys({name: value for name, value in point.items() if name not in unknown_keys})

    def collect_keys(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return each of these keys at every point, as an array of objects. It holds None where one is not told."""
        if new := [name for name in names if name not in self._key_values]:
            rows = []
            for point in map(self.resolve, np.ndindex(self.shape)):
                unknown_keys = self._find_unknown_keys(point)
                rows.append([None if name in unknown_keys else getattr(point, name) for name in new])
            for name, values in zip(new, zip(*rows, strict=True), strict=True):
                self._key_values[name] = np.fromiter(values, object).reshape(self.shape)
        return {name: self._key_values[name] for name in names}

    @property
    def whole(self) -> Box:
        """The box of all points."""
        return tuple(map(range, self.shape))

    @property
    def trials_in_piece(self) -> int:
        """So many trials, of one point or of several together, are read at once."""
        return max(self._piece_values // (self.results.sizes.get("cell", 1) * self.results.sizes.get("user", 1)), 1)

    def pieces(self) -> Iterator[slice]:
        """Cut the trials into runs that can be read at once."""
        step = self.trials_in_piece
        return (slice(first, min(first + step, self.trials)) for first in range(0, self.trials, step))

    def read(self, at: Index | Box, trials: slice, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        """Return those of the datasets `names` that exist, without the padding of a larger point.

        Args:
            at: One point, whose arrays are [trial, ...], or a box, whose arrays are [*swept keys, trial, ...]. The
                points of a box must have the same sizes.
            trials: The places of the trials.
            names: The datasets.
        """
        places = {
            name: slice(x.start, x.stop) if isinstance(x, range) else x for name, x in zip(self.axes, at, strict=True)
        }
        kept = [name for name, place in places.items() if isinstance(place, slice)]
        corner = tuple(x.start if isinstance(x, range) else x for x in at)
        point, stations = self.point(corner), self.resolve(corner).stations
        data = {}
        for name in filter(self.results.__contains__, names):
            if name not in self._loaded:
                # One read of a small dataset is far quicker than one for each piece.
                variable = self.results.variables[name]
                self._loaded[name] = variable.compute() if variable.nbytes <= _SMALL_BYTES else variable
            inner = VARIABLES[name].dims
            sizes = size_dimensions(point["cells"], point["users"], stations, point.get("antennas")) if inner else {}
            where = places | {"trial": trials} | {dim: slice(sizes[dim]) for dim in inner}
            data[name] = self._loaded[name].isel(where).load().transpose(*kept, "trial", *inner).values
        return data
