"""From what a user gives for a key, for parameters or for schemes, to checked values."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError, warn
from mimo_jax.scenario.custom import Custom, is_label, make_storable, number_namesakes
from mimo_jax.scenario.each import is_each, split_items
from mimo_jax.scenario.key import Key
from mimo_jax.scenario.keys import ALL_KEYS, CUSTOM_KEYS, EXTRA_KEYS, canonicalize
from mimo_jax.scenario.parameters import SCHEME, check_parameter_name, parse_parameter_values
from mimo_jax.scenario.parsing.ranges import MOST_VALUES, expand, split_list


class Setting(NamedTuple):
    """What was given for one key."""

    values: tuple
    swept: bool
    in_dbm: bool = False
    by_user: bool = True
    """Whether the user typed it, as opposed to a preset or a results file. Only then is an unread key reported."""
    stated: bool = True
    """If not, it only records the default under which stored results were made."""


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A scheme's name, with the keys and parameters that it sets."""

    name: str
    settings: dict[str, Any] = dataclasses.field(hash=False)

    def __str__(self) -> str:
        return self.name


def parse_setting(key: Key, given: Any) -> Setting:
    """Return the checked values of a key, from a value, a list of values or text for either."""
    is_list = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1
    if isinstance(given, str):
        items, swept, in_dbm = _split_text(key, given)
    elif is_list and not (key.accepts and key.accepts(given)):  # an optax transformation is a tuple
        if len(given) > MOST_VALUES:
            raise InputError(f"{key.name} has more than {MOST_VALUES:,} values")
        listed = given if isinstance(given, list | tuple | range) else np.asarray(given).tolist()
        parts = [_split_text(key, item) if isinstance(item, str) else ([item], True, False) for item in listed]
        items, swept, in_dbm = [item for part in parts for item in part[0]], True, all(part[2] for part in parts)
    else:
        items, swept, in_dbm = [given], False, False
    values = number_namesakes(key.parse(item) for item in items)
    return Setting(_drop_repeats(key.name, values), swept, in_dbm and swept)


def _drop_repeats(name: str, values: list) -> tuple:
    if not values:
        raise InputError(f"{name} is an empty list")
    distinct = tuple(dict.fromkeys(values))
    if len(distinct) < len(values):
        warn(f"{name} lists a value more than once; each is run once")
    return distinct


def _split_text(key: Key, text: str) -> tuple[list, bool, bool]:
    if key.accepts and is_label(text):
        return [text], False, False  # a user's name is taken as it is, with any commas
    if key.kind is not str and is_each(text):
        words = split_items(text)
        return words, len(words) > 1 or text.startswith("["), False
    try:
        words, is_list = split_list(text)
        if key.kind in (str, bool) or any(word.lower() in key.choices for word in words):
            return words, is_list, False
        return expand(text, key.unit, whole=key.kind is int)
    except InputError as error:
        raise InputError(f"{key.name}: {error}") from None


def parse_parameters(given: Any, taken: tuple[str, ...]) -> dict[str, Setting]:
    """Return each parameter's values. `taken` are the names that mean something else beside the keys."""
    if not isinstance(given, Mapping):
        raise InputError(f"parameters must map names to values, as in {{'k_factor': [0, 3]}}, not {given!r:.60}")
    settings = {}
    for name, listed in given.items():
        check_parameter_name(name, taken)
        values, swept = parse_parameter_values(name, listed)
        settings[name] = Setting(_drop_repeats(name, values), swept)
    return settings


def _parse_scheme(given: Any, parameters: Collection[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        if not (callable(given) or isinstance(given, str) or hasattr(given, "optimizes")):
            raise InputError(f"it must be a solver, or the keys that it sets, not {given!r:.60}")
        given = {"solver": given}
    settings = {}
    for spelling, value in given.items():
        name = spelling if spelling in parameters else canonicalize(str(spelling), (*EXTRA_KEYS, *parameters))
        if name in settings:
            raise InputError(f"{name} is given twice")
        if name in parameters:
            values = tuple(parse_parameter_values(name, value)[0])
        else:
            values = parse_setting(ALL_KEYS[name], value).values
        if len(values) != 1:
            raise InputError(f"{name} has {len(values)} values, but a scheme takes one; sweep it outside the schemes")
        settings[name] = values[0]
    return settings


def parse_schemes(given: Any, parameters: Collection[str]) -> Setting:
    """Return the dimension `scheme`, from each name's solver or keys."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"schemes must map names to solvers or keys, as in {{'Equal': 'equal'}}, not {given!r:.60}")
    schemes = []
    for name, settings in given.items():
        if not isinstance(name, str) or not name.strip() or make_storable(name) != name:
            raise InputError(f"a scheme's name must be some text, not {name!r:.60}")
        try:
            schemes.append(Scheme(name, _parse_scheme(settings, parameters)))
        except InputError as error:
            raise InputError(f"scheme {name!r}: {error}") from None
    return Setting(tuple(schemes), True)


def bind_functions(settings: Mapping[str, Setting], functions: list) -> dict[str, Setting]:
    """Return the settings with each of `functions` wherever its label stands, and with no two functions of one name."""
    by_label = {value.label: value for value in number_namesakes(map(Custom.wrap, functions))}
    found, unused = dict(settings), set(by_label)
    schemes = [Scheme(x.name, dict(x.settings)) for x in settings[SCHEME].values] if SCHEME in settings else []
    for name in CUSTOM_KEYS:
        own, setters = settings[name].values if name in settings else (), [x for x in schemes if name in x.settings]
        values = [*own, *(scheme.settings[name] for scheme in setters)]
        unused -= set(map(str, values))
        # A stored label also means the function of that name that was given for the key.
        known = {x.label: x for x in values[::-1] if isinstance(x, Custom) and x.value is not None} | by_label
        values = number_namesakes(
            known.get(x.label, x) if isinstance(x, Custom) and x.value is None else x for x in values
        )
        if own:
            found[name] = settings[name]._replace(values=tuple(values[: len(own)]))
        for scheme, value in zip(setters, values[len(own) :], strict=True):
            scheme.settings[name] = value
    if unused:
        raise InputError(
            f"a function was given for {min(unused)}, but no key or scheme of this scenario has that value"
        )
    return found | ({SCHEME: settings[SCHEME]._replace(values=tuple(schemes))} if schemes else {})
