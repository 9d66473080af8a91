"""What a user says about a file besides its name, by flags or by the arguments of `read`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.files.axes import Names, parse_axes
from mimo_jax.files.units import get_si_unit
from mimo_jax.scenario.keys import FIELD_KEYS, KEYS, SOLVER_KEYS
from mimo_jax.scenario.parsing.ranges import expand

NUMBERS = (
    *FIELD_KEYS,
    "user_max_power",
    "cell",
    "self_interference",
    "data_share",
    "error_bound",
    "uncertainty",
    "error_variance",
    "outage",
    "regularization",
)
"""The fields that take numbers or a variable's name."""
ARRAYS = ("channel", "beams", "beta", "error_covariance", "constraint_matrix", "serves")
"""The fields that are too large to type, so that a flag can only name their variable."""
CHANNEL_CHOICES = ("precoder", "bound", "interference", "link", "processing")
CHOICES = (*SOLVER_KEYS, *CHANNEL_CHOICES)
VALUES = ("gains", "losses")
"""What a user may say that a real main array holds."""


class FileRequest(NamedTuple):
    """How to read a file, and what to put in the place of its variables."""

    variable: str | None
    """The name of the main array."""
    axes: Names | None
    db: bool
    values: str | None
    """`gains` or `losses`, if the user says which the main array holds."""
    numbers: dict[str, np.ndarray]
    """The fields that the user gives as numbers, which override the file's variables."""
    variables: dict[str, str]
    """The fields that the user gives as the name of a variable."""
    choices: dict[str, Any]
    min_rate_has_unit: bool
    first_cell: int | None = None
    cell_free: bool = False
    """Whether `axes` calls the stations access points."""
    swept: dict[str, tuple] = {}
    """The values of each field or choice that a sweep will set, with None if some points leave it to the file."""

    @property
    def reading_flags(self) -> list[str]:
        """The names of those of `axes`, `db`, `values` and `first_cell` that the user has given."""
        given = {"axes": self.axes, "db": self.db, "values": self.values, "first_cell": self.first_cell is not None}
        return [name for name, value in given.items() if value]

    def gives(self, name: str) -> bool:
        """Return whether the user sets the field at every point."""
        return name in self.numbers or name in self.variables or None not in self.swept.get(name, (None,))

    def list_values(self, name: str) -> tuple:
        """Return the values that a choice or a swept field takes. None stands for its default."""
        return self.swept.get(name, (self.choices.get(name),))


def is_variable_name(name: str, text: str) -> bool:
    """Return whether the text that is given for the field `name` can only be a variable's name."""
    if name in ARRAYS:
        return True
    try:
        expand(text, get_si_unit(name), whole=name == "cell")
    except InputError as error:
        if re.match(r"[^\W\d]|/", text) and text.lower() != "nan":
            return True
        raise InputError(f"{name}: {error}") from None
    return False


def _parse_numbers(name: str, value: Any) -> np.ndarray:
    if isinstance(value, str):
        values, is_list, _ = expand(value, get_si_unit(name), whole=name == "cell")
        return np.array(values if is_list else values[0], float)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be a number, a rectangular array of numbers or text, not {value!r:.60}")
    return array


def parse_request(
    given: Mapping[str, Any],
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    db: bool = False,
    values: str | None = None,
    first_cell: int | None = None,
) -> FileRequest:
    """Check what the user says of a file. `given` holds choices, and each field's numbers, text or variable."""
    known = (*NUMBERS, *ARRAYS, *CHOICES)
    for name in given:
        if name not in known:
            raise make_unknown_error("field", name, known)
    if callable(given.get("precoder")):
        raise InputError("only a sweep takes a precoder of your own; here, give the beams that it makes as beams")
    if values not in (None, *VALUES):
        raise make_unknown_error("kind of values", values, VALUES)
    if first_cell not in (None, 0, 1):
        raise InputError(f"first_cell must be 0 or 1, not {first_cell!r}")
    fields = {name: value for name, value in given.items() if name not in CHOICES}
    variables = {name: x for name, x in fields.items() if isinstance(x, str) and is_variable_name(name, x)}
    numbers = {name: _parse_numbers(name, value) for name, value in fields.items() if name not in variables}
    rate = fields.get("min_rate")
    names = parse_axes(axes if isinstance(axes, str) else ",".join(map(str, axes))) if axes else ()
    return FileRequest(
        variable=variable,
        axes=tuple("bs" if name == "ap" else name for name in names) or None,
        db=db,
        values=values,
        numbers=numbers,
        variables=variables,
        choices={name: KEYS[name].parse(value) for name, value in given.items() if name in CHOICES},
        min_rate_has_unit="min_rate" in numbers and isinstance(rate, str) and "b" in rate.lower(),
        first_cell=first_cell,
        cell_free="ap" in names,
    )
