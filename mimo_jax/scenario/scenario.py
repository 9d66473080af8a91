"""A scenario: a value for every key, or a list of them for each key that is swept."""

import dataclasses
import functools
import itertools
import math
import tomllib
from collections.abc import Iterator, Mapping
from importlib import resources
from typing import Any

import numpy as np
import tomli_w

from mimo_jax.core.errors import InputError
from mimo_jax.scenario.checks import find_conflict
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.each import Each
from mimo_jax.scenario.key import Key
from mimo_jax.scenario.keys import ALL_KEYS, KEYS, RULED_KEYS
from mimo_jax.scenario.parameters import SCHEME, describe_parameter, is_parameter
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.settings import Scheme, Setting

MOST_POINTS = 100_000
"""A larger sweep is more likely a mistyped range than a study."""
_MOST_KEPT_POINTS = 4096
"""A run goes over its points about ten times before it computes. So many of them take under 20 MB."""
Index = tuple[int, ...]


def read_preset(name: str) -> dict[str, Any]:
    return tomllib.loads(resources.files("mimo_jax.scenario").joinpath(f"presets/{name}.toml").read_text("utf-8"))


@functools.cache
def _read_cell_free_defaults() -> dict[str, Any]:
    """Return the values that keys take under `layout = cell-free` unless they are given: the preset's network."""
    others = ("trials", "realizations", "objective", "pilot_power")
    return {name: KEYS[name].parse(value) for name, value in read_preset("cell-free").items() if name not in others}


def to_label(value: Any) -> Any:
    """Return a key's value as files and coordinates hold it: a number, a truth value or text."""
    return str(value) if isinstance(value, Custom | Each | Scheme) else value


@dataclasses.dataclass(frozen=True)
class Scenario:
    settings: Mapping[str, Setting]
    """The keys and parameters that were given, and `scheme`. Swept ones are in the order of their dimensions."""

    def overridden(self, given: Mapping[str, Setting]) -> "Scenario":
        """Return the scenario with these settings. Dimensions keep their places, unless all are given anew."""
        anew = all(name in given for name in self.axes)
        kept = {name: x for name, x in self.settings.items() if name not in given or (x.swept and not anew)}
        scenario = Scenario(kept | dict(given))
        if math.prod(scenario.shape) > MOST_POINTS:
            raise InputError(f"the sweep has {math.prod(scenario.shape):,} points, over the limit of {MOST_POINTS:,}")
        return scenario

    @functools.cached_property
    def _swept(self) -> dict[str, dict[Any, Any]]:
        """For each dimension, its values by their labels."""
        return {name: {to_label(x): x for x in each.values} for name, each in self.settings.items() if each.swept}

    @functools.cached_property
    def axes(self) -> dict[str, tuple]:
        """The labels along each dimension."""
        return {name: tuple(values) for name, values in self._swept.items()}

    @property
    def shape(self) -> Index:
        return tuple(len(values) for values in self.axes.values())

    @property
    def schemes(self) -> tuple[Scheme, ...]:
        return self.settings[SCHEME].values if SCHEME in self.settings else ()

    @property
    def parameters(self) -> list[str]:
        return list(filter(is_parameter, self.settings))

    @functools.cached_property
    def stated(self) -> frozenset[str]:
        """The names that were given outside the schemes."""
        return frozenset(name for name, setting in self.settings.items() if setting.stated)

    @functools.cached_property
    def varying(self) -> tuple[str, ...]:
        """The names whose values may differ between points: those that are swept, and those that a scheme sets."""
        return tuple(dict.fromkeys([*self.axes, *(name for scheme in self.schemes for name in scheme.settings)]))

    def key(self, name: str) -> Key:
        """Return the description of a key, a parameter or the dimension `scheme`."""
        if name in ALL_KEYS:
            return ALL_KEYS[name]
        return describe_parameter(name, self.axes[name] if name == SCHEME else self.settings[name].values)

    @functools.cached_property
    def _base(self) -> dict[str, Any]:
        base = {name: key.default for name, key in KEYS.items()}
        if "layout" in self.settings and self.settings["layout"].values == ("cell-free",):
            base |= _read_cell_free_defaults()
        return base | {name: setting.values[0] for name, setting in self.settings.items()}

    @functools.cached_property
    def resolved(self) -> dict[str, np.ndarray]:
        """The value at every point of each key that may follow from others."""
        rows = [[point[key.name] for key in RULED_KEYS] for _, point in self.points()]
        table = np.array(rows, object).reshape(*self.shape, -1)
        return {key.name: table[..., place] for place, key in enumerate(RULED_KEYS)}

    def values(self, name: str) -> tuple:
        """Return every value that a key takes at some point."""
        if name in KEYS and KEYS[name].rule:
            return tuple(dict.fromkeys(self.resolved[name].flat))
        outside = self.settings[name].values if name in self.settings else (self._base[name],) if name in KEYS else ()
        inside = [(x.settings[name],) if name in x.settings else outside for x in self.schemes] or [outside]
        return tuple(dict.fromkeys(itertools.chain.from_iterable(inside)))

    @functools.cached_property
    def has_own_channel(self) -> bool:
        return any(isinstance(channel, Custom) for channel in self.values("channel"))

    @functools.cached_property
    def changes_problem(self) -> bool:
        """Whether some point's problem is not what single numbers of its keys say."""
        names = ["channel", "transform", *(name for name, key in ALL_KEYS.items() if key.each)]
        return any(isinstance(value, Each | Custom) for name in names for value in self.values(name))

    @functools.cached_property
    def _kept_points(self) -> dict[Index, Point]:
        return {}

    def point(self, index: Index) -> Point:
        if (point := self._kept_points.get(index)) is None:
            point = self.point_at({name: labels[i] for (name, labels), i in zip(self.axes.items(), index, strict=True)})
            if len(self._kept_points) < _MOST_KEPT_POINTS:
                self._kept_points[index] = point
        return point

    def point_at(self, labels: Mapping[str, Any]) -> Point:
        """Return the point at which the swept keys have these labels, with every key resolved."""
        values = self._base | {name: self._swept.get(name, {}).get(label, label) for name, label in labels.items()}
        of_scheme: dict[str, Any] = {}
        if isinstance(scheme := values.get(SCHEME), Scheme):
            of_scheme = scheme.settings
            values |= {SCHEME: scheme.name} | of_scheme
        if values["layout"] == "cell-free" and len(self.values("layout")) > 1:
            values |= {"cells": 1, "pilot_reuse": 1}
        if isinstance(values["beamformer"], Custom):  # all that holds for a user's precoder holds for it too
            values["precoder"] = values["beamformer"]
        point = Point(values, self.stated.union(of_scheme)).resolve({*self.settings, *of_scheme})
        # Swept beside instantaneous rates, the hardening bound ignores the default ball, which they need.
        is_beside = point.rate_model == "hardening" and "rate_model" in self.varying
        if is_beside and (point.uncertainty, point.uncertainty_scale, point.bound) == (0.01, "large-scale", "triangle"):
            return point.replace(uncertainty=0.0, bound="none")
        return point

    def points(self) -> Iterator[tuple[Index, Point]]:
        return ((index, self.point(index)) for index in itertools.product(*map(range, self.shape)))

    def label(self, index: Index) -> str:
        return ", ".join(f"{name} = {values[i]}" for (name, values), i in zip(self.axes.items(), index, strict=True))

    @functools.cached_property
    def meaningless(self) -> dict[Index, str]:
        """The points that have no meaning, each with the reason."""
        return {index: reason for index, point in self.points() if (reason := find_conflict(point))}

    def record(self, name: str) -> Any:
        """Return the value under which a file records a key that is not swept: resolved, if all points agree."""
        value = self._base[name]
        is_open = name in KEYS and KEYS[name].rule and (value == "auto" or name not in self.settings)
        is_in_schemes = any(name in scheme.settings for scheme in self.schemes)
        return self.values(name)[0] if is_open and not is_in_schemes and len(self.values(name)) == 1 else value

    def _tabulate_resolved(self, name: str) -> dict[str, list]:
        """Return a key's resolved values, as nested lists over only those dimensions on which they depend."""
        table = self.resolved[name]
        varies = [bool((table != table.take([0], axis)).any()) for axis in range(table.ndim)]
        values = np.asarray(table[tuple(slice(None) if flag else 0 for flag in varies)])
        return {"over": list(itertools.compress(self.axes, varies)), "values": values.tolist()}

    def to_toml(self, **options: Any) -> str:
        """Return every key with its resolved value, the swept ones first and in order, and then these run options.

        `unstated` lists the keys that were left to their defaults. A key that resolves differently from point to
        point has its values under `[resolved]`.
        """
        table: dict[str, Any] = {name: list(labels) for name, labels in self.axes.items()}
        table |= {name: to_label(self.record(name)) for name in self._base if name not in table}
        table.pop(SCHEME, None)
        sections = {
            "parameters": {name: table.pop(name) for name in self.parameters},
            "schemes": {x.name: {name: to_label(value) for name, value in x.settings.items()} for x in self.schemes},
            "resolved": {
                key.name: self._tabulate_resolved(key.name)
                for key in RULED_KEYS
                if key.name not in self.axes and self.values(key.name) != (table[key.name],)
            },
        }
        order = {} if set(self.axes) <= set(table) else {"dimensions": list(self.axes)}
        unstated = {"unstated": [name for name in KEYS if name not in self.stated]}
        return tomli_w.dumps(table | order | options | {name: x for name, x in (unstated | sections).items() if x})
