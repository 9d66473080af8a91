"""Parameters: the names beside the keys that a user's own functions read, and that can be swept like keys."""

import math
import numbers
import re
from typing import Any

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.scenario.custom import make_storable
from mimo_jax.scenario.each import Each, is_each
from mimo_jax.scenario.key import Key, squeeze
from mimo_jax.scenario.keys import ALL_KEYS
from mimo_jax.scenario.parsing.ranges import MOST_VALUES, expand, split_list

SCHEME = "scheme"
"""The dimension that the schemes form."""


def is_parameter(name: str) -> bool:
    return name not in ALL_KEYS and name != SCHEME


def describe_parameter(name: str, values: tuple = (0.0,)) -> Key:
    """Return a key that describes the parameter, or the dimension `scheme`, that has these values."""
    first = values[0]
    if isinstance(first, str):
        return Key(name, str(first), "", choices=tuple(map(str, values)), label="Scheme" if name == SCHEME else name)
    return Key(name, 0.0 if isinstance(first, Each) else first, "", low=-math.inf, ends="[]", label=name, each="user")


def check_parameter_name(name: Any, taken: tuple[str, ...]) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
        raise InputError(f"a parameter's name must be letters, digits and underscores, not {name!r:.60}")
    for known in (*ALL_KEYS, SCHEME, *taken):
        if squeeze(known) == squeeze(name):
            raise InputError(
                f"the parameter {name} has the name of the setting {known}; set that itself, or rename the parameter"
            )


def _parse_value(name: str, value: Any) -> Any:
    """Return one value of a parameter, as a plain number, word or truth value."""
    if isinstance(value, np.generic) or getattr(value, "shape", None) == ():
        value = value.item()
    if is_each(value):
        return describe_parameter(name).parse_each(value)
    if isinstance(value, str):
        return make_storable(value)
    if isinstance(value, bool) or (isinstance(value, int) and abs(value) < 2**63):
        return value
    if isinstance(value, numbers.Real) and not math.isnan(value):
        return float(value)
    raise InputError(f"the parameter {name} takes numbers, words, true or false, not {value!r:.60}")


def parse_parameter_values(name: str, given: Any) -> tuple[list, bool]:
    """Return a parameter's values, and whether they were given as a list to sweep."""
    swept = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1
    if swept and len(given) > MOST_VALUES:
        raise InputError(f"the parameter {name} has more than {MOST_VALUES:,} values")
    values = [_parse_value(name, value) for value in (given if swept else [given])]
    kinds = set(map(type, values))
    if kinds == {int, float}:
        return list(map(float, values)), swept
    if len(kinds) > 1:
        raise InputError(f"the parameter {name} mixes kinds of value; give only numbers, only words or only each(...)")
    return values, swept


def parse_parameter_text(text: str) -> Any:
    """Return what a flag says of a parameter: a number, a word or a truth value, or a list or a range of them."""
    if is_each(text):
        return text
    words, is_list = split_list(text)
    values: list[Any] = words
    if all(word.lower() in ("true", "false") for word in words):
        values = [word.lower() == "true" for word in words]
    elif all(re.fullmatch(r"[-+.\d:eE_ ]*[.\d]|[-+]?inf", word) for word in words):
        found, is_list, _ = expand(text, "1")
        whole = not re.search(r"[eE]|inf|\d\.|\.\d", text)
        values = [int(x) if whole else float(x) for x in found]
    return values if is_list else values[0]
