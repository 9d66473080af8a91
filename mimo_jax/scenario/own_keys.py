"""What a user's own study adds to the keys: parameters, schemes, and fields of the user's own problems."""

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.scenario.each import Each, is_each
from mimo_jax.scenario.functions import is_own, storable
from mimo_jax.scenario.key import Key, squeezed
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.parsing.ranges import MOST_VALUES, expand, items_of

SCHEME = "scheme"
STATED = "keys that were set"
"""A point with the user's own channel has this entry. Only those keys replace the fields of the user's problems."""
TOTAL_USERS = "total_users"

EXTRA_KEYS = {
    key.name: key
    for key in (
        Key("noise", 1.0, "Noise power at each receiver.", "W", ends="()", label="Noise power"),
        Key("circuit_power", 0.0, "Circuit power of the whole network.", "W", label="Circuit power"),
        Key("error_bound", 0.0, "Squared radius of every link's error ball.", label="Error bound, r²"),
        Key("error_variance", 0.0, "Variance of each antenna's CSI error.", label="Error variance"),
        Key("regularization", 0.0, "Noise power over pilot power, for rzf and m-mmse.", label="Regularisation, ξ"),
        Key(TOTAL_USERS, 1, "Users in the whole network. The engine sets it where the cells are unequal.", low=1),
    )
}
"""They go only with the user's own channels, and a point has them only if they were set."""
FIELD_KEYS = (
    "noise",
    "max_power",
    "min_rate",
    "weight",
    "circuit_power",
    "bandwidth",
    "snr_gap",
    "amplifier_efficiency",
    "traffic_power",
)
"""The keys that are also fields of a `Problem`."""


class Scheme(str):
    """A scheme's name, with the keys that it sets."""

    settings: dict[str, Any]

    @classmethod
    def of(cls, name: str, settings: Mapping[str, Any]) -> "Scheme":
        scheme = cls(name)
        scheme.settings = dict(settings)
        return scheme


def has_own_channel(point: Mapping[str, Any]) -> bool:
    return is_own(point["channel"])


def is_parameter(name: str) -> bool:
    return name not in KEYS and name not in EXTRA_KEYS and name != SCHEME


def key_of(name: str, values: tuple = (0.0,)) -> Key:
    """The description of a key, or of the dimension `scheme` or a parameter that has these values."""
    if name in KEYS or name in EXTRA_KEYS:
        return (KEYS | EXTRA_KEYS)[name]
    first = values[0]
    if isinstance(first, str) and not isinstance(first, Each):
        return Key(name, str(first), "", choices=tuple(map(str, values)), label="Scheme" if name == SCHEME else name)
    return Key(name, 0.0 if isinstance(first, Each) else first, "", low=-math.inf, ends="[]", label=name)


def check_parameter_name(name: Any, taken: tuple[str, ...]) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
        raise InputError(f"a parameter's name must be letters, digits and underscores, not {name!r:.60}")
    for known in (*KEYS, *EXTRA_KEYS, SCHEME, *taken):
        if squeezed(known) == squeezed(name):
            raise InputError(
                f"the parameter {name} has the name of the setting {known}; set that itself, or rename the parameter"
            )


def parameter_value(name: str, value: Any) -> Any:
    """One value of a parameter, as a plain number, word or truth value."""
    if isinstance(value, np.generic) or getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, str):
        return key_of(name).parse_each(value) if is_each(value) else storable(value)
    if isinstance(value, bool) or (isinstance(value, int) and abs(value) < 2**63):
        return value
    if isinstance(value, numbers.Real) and not math.isnan(value):
        return float(value)
    raise InputError(f"the parameter {name} takes numbers, words, true or false, not {value!r:.60}")


def parameter_values(name: str, given: Any) -> tuple[list, bool]:
    """A parameter's values, and whether they were given as a list to sweep."""
    swept = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1
    if swept and len(given) > MOST_VALUES:
        raise InputError(f"the parameter {name} has more than {MOST_VALUES:,} values")
    values = [parameter_value(name, value) for value in (given if swept else [given])]
    kinds = set(map(type, values))
    if kinds == {int, float}:
        return list(map(float, values)), swept
    if len(kinds) > 1:
        raise InputError(f"the parameter {name} mixes kinds of value; give only numbers, only words or only each(...)")
    return values, swept


def parameter_from_text(text: str) -> Any:
    """What a flag says of a parameter: a number, a word or a truth value, or a list or a range of them."""
    if is_each(text):
        return text
    words, is_list = items_of(text)
    values: list[Any] = words
    if all(word.lower() in ("true", "false") for word in words):
        values = [word.lower() == "true" for word in words]
    elif all(re.fullmatch(r"[-+.\d:eE_ ]*[.\d]|[-+]?inf", word) for word in words):
        found, is_list, _ = expand(text, "1")
        whole = not re.search(r"[eE]|inf|\d\.|\.\d", text)
        values = [int(x) if whole else float(x) for x in found]
    return values if is_list else values[0]
