"""The units that a file gives its variables, in an attribute or at the end of a name such as `noise_dBm`."""

import re

import numpy as np

from mimo_jax.core.errors import InputError, warn
from mimo_jax.files.formats.stored import Stored
from mimo_jax.scenario.parsing.quantities import Unit, split

UNITS = {
    "noise": "W",
    "max_power": "W",
    "user_max_power": "W",
    "circuit_power": "W",
    "min_rate": "bit/s",
    "bandwidth": "Hz",
    "traffic_power": "J/bit",
}
"""The other fields are plain numbers."""
_RATIOS = (
    "error_variance",
    "constraint_matrix",
    "gain",
    "beta",
    "self_interference",
    "snr_gap",
    "error_bound",
    "uncertainty",
    "regularization",
)
_NONE = ("", "1", "-", "linear", "none", "dimensionless", "unitless", "w/w", "ratio")
_SUFFIX = re.compile(r"(?:_(?i:(db[mw]?))|(?<=[A-Za-z\d])(dB[mW]?)|_([mun]W|[kMG]Hz|[kMG]?bps))$")


def unit_of(array: Stored) -> str:
    suffix = _SUFFIX.search(array.name)
    unit = array.units or (suffix[suffix.lastindex or 0] if suffix else "")
    return "" if unit.lower() in _NONE else unit


def is_per_hertz(unit: str) -> bool:
    return bool(re.fullmatch(r"(?:bits?/s(?:ec)?|b/s|bps)/hz", unit.lower().replace(" ", "")))


def is_decibels(unit: str) -> bool:
    return unit.lower() in ("db", "decibel", "decibels")


def gains_in_decibels(array: Stored, asked: bool) -> bool:
    """Whether the gains are in dB, by the file's own word and by --db."""
    unit = unit_of(array)
    if asked and array.units and not unit:
        contradiction = f"--db contradicts the file, which gives {array.name} the unit {array.units!r}"
        if array.units.lower() in ("linear", "w/w"):
            raise InputError(contradiction)
        warn(contradiction)  # some conventions give decibels the unit 1
    if unit and not is_decibels(unit):
        if "db" in unit.lower() and not asked:
            raise InputError(f"{array.name} is in {unit!r}, but gains are ratios; to take the numbers as dB, give --db")
        warn(f"{array.name} is in {unit!r}, which is no unit of a gain; it is taken as {'dB' if asked else 'linear'}")
    return asked or is_decibels(unit)


def _parsed(field: str, array: Stored) -> Unit | None:
    unit, kind = unit_of(array), UNITS.get(field, "1")
    if not unit or field == "cell" or (field == "min_rate" and is_per_hertz(unit)):
        return None
    if field in _RATIOS and is_decibels(unit):
        return Unit("1", decibels=True)
    try:
        return split(f"1 {unit}", kind)[1]
    except InputError as error:
        if field in UNITS or "db" in unit.lower():
            raise InputError(f"{array.name} is in {unit!r}, which does not fit {field}: {error}") from None
    warn(f"{array.name} is in {unit!r}, but {field} has no unit; its numbers are taken as they are")
    return None


def in_si(field: str, array: Stored) -> Stored:
    """The array, whose values are now read in the SI unit of `field`."""
    unit = _parsed(field, array)
    if unit is None:
        return array

    def read(where: tuple) -> np.ndarray:
        values = array.read(where) * np.float64(1)
        with np.errstate(over="ignore"):
            return np.asarray((10 ** (values / 10) if unit.decibels else values) * float(unit.factor))

    return array._replace(read=read)
