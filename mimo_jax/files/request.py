"""What a user says about a file besides its name, by flags or by the arguments of `read`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError, unknown
from mimo_jax.files.axes import Names, parse_axes
from mimo_jax.files.units import UNITS
from mimo_jax.scenario.keys import KEYS, SOLVER_KEYS
from mimo_jax.scenario.parsing.ranges import expand

NUMBERS = {
    "noise": "Noise power, one value or one a user. Required.",
    "max_power": "Budget, one value or one a cell, access point or constraint. Required.",
    "user_max_power": "The same on the uplink, one value or one a user.",
    "circuit_power": "The whole network's. Required for the efficiency.",
    "min_rate": "Minimum rate, one value or one a user (default 0).",
    "bandwidth": "Default 1, which gives rates in bit/s/Hz.",
    "cell": "Each user's cell: for gains (default: a cell each), and for channels without a cell axis.",
    "weight": "Of each user's rate (default 1).",
    "self_interference": "Gain by which a stream disturbs its own user (default 0).",
    "snr_gap": "Factor on the SINR (default 1).",
    "amplifier_efficiency": "Default 1.",
    "traffic_power": "Default 0.",
    "error_bound": "The ball's squared radius, for channels.",
    "uncertainty": "The same as a factor on beta, or without one on the estimate's squared norm.",
    "error_variance": "Of each antenna's CSI error, for bound quantile and for m-mmse.",
    "outage": "Largest chance that a user misses its design rate, for bound quantile (default 0.01).",
    "regularization": "Noise over pilot power, for the precoders other than mr and zf.",
}
"""The fields that take numbers or a variable's name, each with its help."""
ARRAYS = ("channel", "beams", "beta", "error_covariance", "constraint_matrix", "serves")
"""The fields that are too large to type, so that a flag can only name their variable."""
CHANNEL_CHOICES = ("precoder", "bound", "interference", "link", "processing")
CHOICES = (*SOLVER_KEYS, *CHANNEL_CHOICES)


class Request(NamedTuple):
    variable: str | None
    axes: Names | None
    db: bool
    numbers: dict[str, np.ndarray]
    """They override the file's variables."""
    variables: dict[str, str]
    """The file's own names for fields."""
    choices: dict[str, Any]
    min_rate_has_unit: bool
    first_cell: int | None = None
    cell_free: bool = False
    """Whether `axes` calls the stations access points."""
    swept: dict[str, tuple] = {}
    """The values of each field or choice that a sweep will set, with None if some points leave it to the file."""

    def gives(self, name: str) -> bool:
        return name in self.numbers or name in self.variables or None not in self.swept.get(name, (None,))

    def values(self, name: str) -> tuple:
        """Those that a choice takes; None stands for its default."""
        return self.swept.get(name, (self.choices.get(name),))


def is_variable_name(name: str, text: str) -> bool:
    """Whether the text that is given for the field `name` can only be a variable's name."""
    if name in ARRAYS:
        return True
    try:
        expand(text, UNITS.get(name, "1"), whole=name == "cell")
    except InputError as error:
        if re.match(r"[^\W\d]|/", text) and text.lower() != "nan":
            return True
        raise InputError(f"{name}: {error}") from None
    return False


def _numbers(name: str, value: Any) -> np.ndarray:
    if isinstance(value, str):
        values, is_list, _ = expand(value, UNITS.get(name, "1"), whole=name == "cell")
        return np.array(values if is_list else values[0], float)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be a number, a rectangular array of numbers or text, not {value!r:.60}")
    return array


def request_of(
    given: Mapping[str, Any],
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    db: bool = False,
    first_cell: int | None = None,
) -> Request:
    """`given` holds choices, and for each field its numbers, their text or the name of a variable."""
    known = (*NUMBERS, *ARRAYS, *CHOICES)
    for name in given:
        if name not in known:
            raise unknown("field", name, known)
    if callable(given.get("precoder")):
        raise InputError("only a sweep takes a precoder of your own; here, give the beams that it makes as beams")
    if first_cell not in (None, 0, 1):
        raise InputError(f"first_cell must be 0 or 1, not {first_cell!r}")
    fields = {name: value for name, value in given.items() if name not in CHOICES}
    variables = {name: x for name, x in fields.items() if isinstance(x, str) and is_variable_name(name, x)}
    numbers = {name: _numbers(name, value) for name, value in fields.items() if name not in variables}
    rate = fields.get("min_rate")
    names = parse_axes(axes if isinstance(axes, str) else ",".join(map(str, axes))) if axes else ()
    return Request(
        variable=variable,
        axes=tuple("bs" if name == "ap" else name for name in names) or None,
        db=db,
        numbers=numbers,
        variables=variables,
        choices={name: KEYS[name].parse(value) for name, value in given.items() if name in CHOICES},
        min_rate_has_unit="min_rate" in numbers and isinstance(rate, str) and "b" in rate.lower(),
        first_cell=first_cell,
        cell_free="ap" in names,
    )
