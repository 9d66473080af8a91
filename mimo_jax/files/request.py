"""What a user says about a file besides its name, by flags or by the arguments of `read`."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np

from mimo_jax.core.choices import ConventionName
from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.files.axes import Names, find_joined, parse_axes
from mimo_jax.files.formats.in_memory import holds_arrays, to_array
from mimo_jax.files.generators import GENERATORS
from mimo_jax.files.units import get_si_unit, split_density
from mimo_jax.files.variables import spell_flag
from mimo_jax.scenario.key import squeeze
from mimo_jax.scenario.keys import FIELD_KEYS, KEYS, SOLVER_KEYS
from mimo_jax.scenario.options import SIMPLE_OPTIONS
from mimo_jax.scenario.parsing.ranges import expand

HARDWARE = ("station_evm", "user_evm", "converter_bits", "converter_energy")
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
    "pilot",
    "pilots",
    "antennas",
    "pilot_power",
    "ap_circuit_power",
    "ap_traffic_power",
    "sleep_power",
    *HARDWARE,
)
"""The fields that take numbers or a variable's name."""
ARRAYS = ("channel", "beams", "beta", "error_covariance", "constraint_matrix", "serves")
"""The fields that are too large to type, so that a flag can only name their variable."""
CHANNEL_CHOICES = ("precoder", "bound", "interference", "link", "processing", "power_control")
CHOICES = (*SOLVER_KEYS, *CHANNEL_CHOICES)
VALUES = ("gains", "losses", "amplitudes")
"""What a user may say that a matrix of links holds."""
CONVENTIONS = get_args(ConventionName)
DRAWING = {"users": KEYS["users"], "trials": SIMPLE_OPTIONS["trials"], "seed": SIMPLE_OPTIONS["seed"]}
"""The keys that choose which of a file's users and trials are taken."""
_FILE_NAME = re.compile(r"(.+\.(?:mat|np[yz]|h5|hdf5|nc|[ct]sv|txt|dat))(?::(.+))?", re.IGNORECASE)


class FileRequest(NamedTuple):
    """How to read a file, and what to put in the place of its variables."""

    variable: str | None
    """The name of the main array."""
    axes: Names | None
    db: bool
    values: str | None
    """One of `VALUES`, if the user says which the main array holds."""
    numbers: dict[str, np.ndarray]
    """The fields that the user gives as numbers, which override the file's variables."""
    variables: dict[str, str]
    """The fields that the user gives as the name of a variable, or of another file."""
    choices: dict[str, Any]
    min_rate_has_unit: bool
    first_cell: int | None = None
    cell_free: bool = False
    """Whether `axes` calls the stations access points."""
    swept: dict[str, tuple] = {}
    """The values of each field or choice that a sweep will set, with None if some points leave it to the file."""
    lists: dict[str, Any] = {}
    """The fields that the user gives as lists of arrays. They count as variables too."""
    joined: int | None = None
    """The place in `axes` of the first of two names that share one axis of a table."""
    strongest: bool = False
    """Whether each user's cell is that of its strongest station."""
    noise_per_hertz: bool = False
    convention: str | None = None
    users: int | None = None
    """How many users to draw for each cell."""
    trials: int | None = None
    seed: int | None = None

    @property
    def generator(self) -> str | None:
        return next((name for name in self.axes or () if name in GENERATORS), None)

    @property
    def reading_flags(self) -> list[str]:
        """The names of the flags that the user has given to say how the main array is read."""
        given = {"axes": self.axes, "db": self.db, "values": self.values, "first_cell": self.first_cell is not None}
        given |= {"cell": self.strongest, "convention": self.convention, "users": bool(self.users)}
        return [name for name, value in given.items() if value]

    @property
    def may_use_m_mmse(self) -> bool:
        """Whether some point has M-MMSE beams, or starts from them."""
        return any(precoder in ("m-mmse", "optimal") for precoder in self.list_values("precoder"))

    def gives(self, name: str) -> bool:
        """Return whether the user sets the field at every point."""
        if name == "cell" and self.strongest:
            return True
        return name in self.numbers or name in self.variables or None not in self.swept.get(name, (None,))

    def list_values(self, name: str) -> tuple:
        """Return the values that a choice or a swept field takes. None stands for its default."""
        return self.swept.get(name, (self.choices.get(name),))


def split_file_name(text: str) -> tuple[str, str] | None:
    """Return the file and the variable, which may be empty, in text such as `w.npy` or `beams.mat:W`."""
    match = _FILE_NAME.fullmatch(text)
    return (match[1], match[2] or "") if match else None


def is_variable_name(name: str, text: str) -> bool:
    """Return whether the text that is given for the field `name` can only be the name of a variable or a file."""
    if name in ARRAYS or split_file_name(text):
        return True
    try:
        expand(split_density(text)[0] if name == "noise" else text, get_si_unit(name), whole=name == "cell")
    except InputError as error:
        if re.match(r"[^\W\d]|/", text) and text.lower() != "nan":
            return True
        raise InputError(f"{name}: {error}") from None
    return False


def _are_unequal(value: Any) -> bool:
    """Return whether this is a list of arrays that make no rectangular one, or a cell array."""
    try:
        return to_array(value).dtype == object and np.ndim(value) > 0
    except (TypeError, ValueError, RuntimeError):
        return holds_arrays(value)


def _parse_numbers(name: str, value: Any) -> np.ndarray:
    if isinstance(value, str):
        values, is_list, _ = expand(value, get_si_unit(name), whole=name == "cell")
        return np.array(values if is_list else values[0], float)
    try:
        array = to_array(value)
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
    convention: str | None = None,
) -> FileRequest:
    """Check what the user says of a file. `given` holds choices, and each field's numbers, text or variable."""
    known = (*NUMBERS, *ARRAYS, *CHOICES, *DRAWING)
    for name in given:
        if name not in known:
            raise make_unknown_error("field", name, known)
    if callable(given.get("precoder")):
        raise InputError("only a sweep takes a precoder of your own; here, give the beams that it makes as beams")
    if values not in (None, *VALUES):
        raise make_unknown_error("kind of values", values, VALUES)
    if first_cell not in (None, 0, 1):
        raise InputError(f"first_cell must be 0 or 1, not {first_cell!r}")
    if convention not in (None, *CONVENTIONS):
        raise make_unknown_error("convention", convention, CONVENTIONS)
    fields = {
        name: os.fspath(value) if isinstance(value, os.PathLike) else value
        for name, value in given.items()
        if name not in (*CHOICES, *DRAWING)
    }
    if strongest := isinstance(fields.get("cell"), str) and squeeze(fields["cell"]) == "strongest":
        del fields["cell"]
    lists = {name: value for name, value in fields.items() if name in ARRAYS and _are_unequal(value)}
    variables = {name: x for name, x in fields.items() if isinstance(x, str) and is_variable_name(name, x)}
    variables |= {name: spell_flag(name) for name in lists}
    noise_per_hertz = False
    if isinstance(fields.get("noise"), str) and "noise" not in variables:
        fields["noise"], noise_per_hertz = split_density(fields["noise"])
    numbers = {name: _parse_numbers(name, value) for name, value in fields.items() if name not in variables}
    rate, text = fields.get("min_rate"), axes if isinstance(axes, str) else ",".join(map(str, axes or ()))
    names = parse_axes(text) if text else ()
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
        lists=lists,
        joined=find_joined(text),
        strongest=strongest,
        noise_per_hertz=noise_per_hertz,
        convention=convention,
        **{name: key.parse(given[name]) for name, key in DRAWING.items() if name in given},
    )
