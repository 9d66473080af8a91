"""A scenario: a value for every key, or a list of them for each key that is swept."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import tomli_w

from mimo_jax.core.errors import InputError, warn
from mimo_jax.scenario import cell_free, checks, own_checks
from mimo_jax.scenario.each import EACH_KEYS, Each
from mimo_jax.scenario.functions import FUNCTION_KEYS, is_own
from mimo_jax.scenario.key import Key
from mimo_jax.scenario.keys import KEYS, LATER_KEYS, SOLVER_KEYS
from mimo_jax.scenario.own_keys import SCHEME, STATED, Scheme, has_own_channel, is_parameter, key_of
from mimo_jax.scenario.settings import Setting as Setting

MOST_POINTS = 100_000
"""A larger sweep is more likely a mistyped range than a study."""
Index = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Scenario:
    settings: Mapping[str, Setting]
    """The keys and parameters that were given, and `scheme`. Swept ones are in the order of their dimensions."""

    def overridden(self, given: Mapping[str, Setting]) -> "Scenario":
        # Dimensions keep their places, unless all of them are given anew.
        anew = all(name in given for name in self.axes)
        kept = {
            name: setting
            for name, setting in self.settings.items()
            if name not in given or (setting.swept and not anew)
        }
        scenario = Scenario(kept | dict(given))
        if math.prod(scenario.shape) > MOST_POINTS:
            raise InputError(f"the sweep has {math.prod(scenario.shape):,} points, over the limit of {MOST_POINTS:,}")
        return scenario

    @functools.cached_property
    def axes(self) -> dict[str, tuple]:
        return {name: setting.values for name, setting in self.settings.items() if setting.swept}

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
    def varying(self) -> tuple[str, ...]:
        """The names whose values may differ between points: those that are swept, and those that a scheme sets."""
        return tuple(dict.fromkeys([*self.axes, *(name for scheme in self.schemes for name in scheme.settings)]))

    def key(self, name: str) -> Key:
        """The description of a key, a parameter or the dimension `scheme`."""
        return key_of(name, self.settings[name].values) if name in self.settings else key_of(name)

    @functools.cached_property
    def _base(self) -> dict[str, Any]:
        base = {name: key.default for name, key in KEYS.items()}
        if self.settings.get("layout", Setting((), False)).values == (cell_free.LAYOUT,):
            base |= cell_free.defaults()
        base |= {name: setting.values[0] for name, setting in self.settings.items()}
        asks_for_ball = any(name in self.settings for name in checks.BALL_KEYS)
        if self.settings.get("rate_model", Setting((), False)).values == ("hardening",) and not asks_for_ball:
            base |= {"uncertainty": 0.0, "bound": "none"}
        return base

    def values(self, name: str) -> tuple:
        """Every value that a key takes, in a scheme or outside."""
        outside = self.axes.get(name) or ((self._base[name],) if name in self._base else ())
        if not self.schemes:
            return outside
        found = ((x.settings[name],) if name in x.settings else outside for x in self.schemes)
        return tuple(dict.fromkeys(itertools.chain.from_iterable(found)))

    @functools.cached_property
    def has_own_channel(self) -> bool:
        return any(map(is_own, self.values("channel")))

    @functools.cached_property
    def changes_problem(self) -> bool:
        """Whether some point's problem is not what single numbers of its keys say."""
        per_user = any(isinstance(value, Each) for name in EACH_KEYS for value in self.values(name))
        return per_user or self.has_own_channel or any(map(is_own, self.values("transform")))

    def point(self, index: Index) -> dict[str, Any]:
        return self.point_at({name: values[i] for (name, values), i in zip(self.axes.items(), index, strict=True)})

    def point_at(self, swept: Mapping[str, Any]) -> dict[str, Any]:
        """Every key's value, where the swept ones have these."""
        point = self._base | dict(swept)
        of_scheme = getattr(point.get(SCHEME), "settings", {})
        point |= of_scheme
        if cell_free.is_cell_free(point) and "layout" in self.varying and len(self.values("layout")) > 1:
            point |= {"cells": 1, "pilot_reuse": 1}
        # Swept beside instantaneous rates, the hardening bound ignores the default ball, which they need.
        beside = point["rate_model"] == "hardening" and (
            len(self.values("rate_model")) > 1 or "rate_model" in of_scheme
        )
        if beside and all(point[name] == KEYS[name].default for name in checks.BALL_KEYS):
            point |= {"uncertainty": 0.0, "bound": "none"}
        if has_own_channel(point):
            stated = {*self.settings, *of_scheme} - {SCHEME, *SOLVER_KEYS, *FUNCTION_KEYS}
            point[STATED] = frozenset(stated | {"precoder"} & {*self.settings, *of_scheme})
        return point

    def points(self) -> Iterator[tuple[Index, dict[str, Any]]]:
        return ((index, self.point(index)) for index in itertools.product(*map(range, self.shape)))

    def label(self, index: Index) -> str:
        return ", ".join(f"{name} = {values[i]}" for (name, values), i in zip(self.axes.items(), index, strict=True))

    def to_toml(self, **options: Any) -> str:
        """Every key, the swept ones first and in order, and then these run options.

        With the user's own channel it holds only the keys that were set, as the others leave the user's problems alone.
        """
        table: dict[str, Any] = {name: list(values) for name, values in self.axes.items()}
        implied = [name for name in LATER_KEYS if self._base[name] == KEYS[name].default and not self._overrides(name)]
        left_out = set(KEYS) - set(self.settings) if self.has_own_channel else set(implied)
        table |= {name: x for name, x in self._base.items() if name not in table and name not in left_out}
        sections = {
            "parameters": {name: table.pop(name) for name in self.parameters},
            "schemes": {str(scheme): scheme.settings for scheme in table.pop(SCHEME, ())},
        }
        order = {} if set(self.axes) <= set(table) else {"dimensions": list(self.axes)}
        return tomli_w.dumps(table | order | options | {name: x for name, x in sections.items() if x})

    def _overrides(self, name: str) -> bool:
        """Whether a key that is left out of a file would be read back with another value, that of its layout."""
        is_cell_free = cell_free.is_cell_free(self._base)
        return is_cell_free and cell_free.defaults().get(name, self._base[name]) != self._base[name]

    @functools.cached_property
    def meaningless(self) -> dict[Index, str]:
        """The points that have no meaning, each with the reason."""
        return {index: reason for index, point in self.points() if (reason := own_checks.conflict(point))}

    def review(self) -> None:
        """Refuse a scenario with no meaningful point, and warn of all that may surprise."""
        meaningless = self.meaningless
        if len(meaningless) == math.prod(self.shape):
            raise InputError(next(iter(meaningless.values())))
        if meaningless:
            named = [f"{self.label(index)} ({reason})" for index, reason in itertools.islice(meaningless.items(), 8)]
            more = f"; and {len(meaningless) - 8} more" if len(meaningless) > 8 else ""
            warn(f"{len(meaningless)} point(s) have no meaning and are stored as INVALID: {'; '.join(named)}{more}")
        for scheme in self.schemes:
            for name in scheme.settings.keys() & self.axes.keys():
                warn(f"the scheme {scheme} sets {name}, so its results are the same at every swept value of {name}")
        points = [own_checks.in_numbers(point) for index, point in self.points() if index not in meaningless]
        # A user's function may read any key.
        readers = any(map(own_checks.has_reader, points))
        for name, (reads, _) in checks.READ_WHEN.items():
            asked = name in self.settings and self.settings[name].by_user
            if asked and not any(map(reads, points)) and (name in SOLVER_KEYS or not readers):
                warn(checks.no_effect(name, points))
        for caveat in checks.CAVEATS:
            if message := next(filter(None, map(caveat, points)), None):
                warn(message)
