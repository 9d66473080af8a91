"""A scenario: a value for every key, or a list of them for each key that is swept."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from mimo_jax.core.errors import InputError, warn
from mimo_jax.scenario import checks
from mimo_jax.scenario.key import CUSTOM, CustomSolver, Key
from mimo_jax.scenario.keys import KEYS, LATER_KEYS
from mimo_jax.scenario.ranges import MOST_VALUES, expand, items_of

MOST_POINTS = 100_000
"""A larger sweep is more likely a mistyped range than a study."""
Index = tuple[int, ...]


class Setting(NamedTuple):
    """What was given for one key."""

    values: tuple
    swept: bool
    in_dbm: bool = False
    by_user: bool = True


def parse_setting(key: Key, given: Any) -> Setting:
    """A value, a list of values or text for either."""
    if isinstance(given, str):
        items, swept, in_dbm = _from_text(key, given)
    elif isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1:
        if len(given) > MOST_VALUES:
            raise InputError(f"{key.name} has more than {MOST_VALUES:,} values")
        listed = given if isinstance(given, list | tuple | range) else np.asarray(given).tolist()
        parts = [_from_text(key, item) if isinstance(item, str) else ([item], True, False) for item in listed]
        items, swept, in_dbm = (
            [item for part in parts for item in part[0]],
            True,
            all(part[2] for part in parts),
        )
    else:
        items, swept, in_dbm = [given], False, False
    values = _told_apart([key.parse(item) for item in items])
    if not values:
        raise InputError(f"{key.name} is an empty list")
    if key.number and len({isinstance(value, str) for value in values}) > 1:
        raise InputError(f"{key.name} cannot sweep {key.choices[0]} together with numbers; give its value as a number")
    distinct = tuple(dict.fromkeys(values))
    if len(distinct) < len(values):
        warn(f"{key.name} lists a value more than once; each is run once")
    return Setting(distinct, swept, in_dbm and swept)


def _from_text(key: Key, text: str) -> tuple[list, bool, bool]:
    if key.name == "solver" and text.startswith(CUSTOM):
        return [text], False, False  # a user's name is taken as it is, with any commas
    try:
        words, is_list = items_of(text)
        if key.kind in (str, bool) or any(word.lower() in key.choices for word in words):
            return words, is_list, False
        return expand(text, key.unit, whole=key.kind is int)
    except InputError as error:
        raise InputError(f"{key.name}: {error}") from None


def _told_apart(values: list) -> list:
    """Number the user's solvers that share a name, as lambdas do."""
    seen: dict[str, list] = {}
    names = set(values)
    for place, value in enumerate(values):
        if isinstance(value, CustomSolver):
            namesakes = seen.setdefault(value, [])
            if value.function not in namesakes:
                namesakes.append(value.function)
            if count := namesakes.index(value.function):
                free = (name for number in itertools.count(2) if (name := f"{value}-{number}") not in names)
                values[place] = CustomSolver(next(itertools.islice(free, count - 1, None)))
                values[place].function = value.function
    return values


@dataclasses.dataclass(frozen=True)
class Scenario:
    settings: Mapping[str, Setting]
    """The keys that were given, swept ones in the order of their dimensions."""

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

    @functools.cached_property
    def _base(self) -> dict[str, Any]:
        base = {name: key.default for name, key in KEYS.items()}
        base |= {name: setting.values[0] for name, setting in self.settings.items()}
        asks_for_ball = any(name in self.settings for name in checks.BALL_KEYS)
        if self.settings.get("rate_model", Setting((), False)).values == ("hardening",) and not asks_for_ball:
            base |= {"uncertainty": 0.0, "bound": "none"}
        return base

    def values(self, name: str) -> tuple:
        return self.axes.get(name) or (self._base[name],)

    def point(self, index: Index) -> dict[str, Any]:
        point = self._base | {name: values[i] for (name, values), i in zip(self.axes.items(), index, strict=True)}
        # Swept beside instantaneous rates, the hardening bound ignores the default ball, which they need.
        beside = point["rate_model"] == "hardening" and len(self.values("rate_model")) > 1
        if beside and all(point[name] == KEYS[name].default for name in checks.BALL_KEYS):
            point |= {"uncertainty": 0.0, "bound": "none"}
        return point

    def points(self) -> Iterator[tuple[Index, dict[str, Any]]]:
        return ((index, self.point(index)) for index in itertools.product(*map(range, self.shape)))

    def label(self, index: Index) -> str:
        return ", ".join(f"{name} = {self.point(index)[name]}" for name in self.axes)

    def to_toml(self) -> str:
        """Every key, the swept ones first and in order."""
        table = {name: list(values) for name, values in self.axes.items()}
        implied = [name for name in LATER_KEYS if self._base[name] == KEYS[name].default]
        return tomli_w.dumps(table | {name: x for name, x in self._base.items() if name not in (*table, *implied)})

    @functools.cached_property
    def meaningless(self) -> dict[Index, str]:
        """The points that have no meaning, each with the reason."""
        return {index: reason for index, point in self.points() if (reason := checks.conflict(point))}

    def review(self) -> None:
        """Refuse a scenario with no meaningful point, and warn of all that may surprise."""
        meaningless = self.meaningless
        if len(meaningless) == math.prod(self.shape):
            raise InputError(next(iter(meaningless.values())))
        if meaningless:
            named = [f"{self.label(index)} ({reason})" for index, reason in itertools.islice(meaningless.items(), 8)]
            more = f"; and {len(meaningless) - 8} more" if len(meaningless) > 8 else ""
            warn(f"{len(meaningless)} point(s) have no meaning and are stored as INVALID: {'; '.join(named)}{more}")
        points = [point for index, point in self.points() if index not in meaningless]
        for name, (reads, _) in checks.READ_WHEN.items():
            if name in self.settings and self.settings[name].by_user and not any(map(reads, points)):
                warn(checks.no_effect(name, points))
        for caveat in checks.CAVEATS:
            if message := next(filter(None, map(caveat, points)), None):
                warn(message)
