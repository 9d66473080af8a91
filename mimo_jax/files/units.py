"""The units that a file gives its variables, in an attribute or at the end of a name such as `noise_dBm`."""

import re

import numpy as np

from mimo_jax.core.errors import InputError, warn
from mimo_jax.files.formats.stored import Stored
from mimo_jax.scenario.keys import ALL_KEYS
from mimo_jax.scenario.parsing.quantities import Unit, split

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
"""These may be in dB."""
_ON_ANY_SCALE = ("estimate", "channel", "beams", "beta", "error_bound", "error_variance", "error_covariance")
"""Simulators give channels units of their own, such as volts, in which the noise must then be too."""
_UNITS = {"ap_circuit_power": "W", "ap_traffic_power": "J/bit", "sleep_power": "W"}
_NONE = ("", "1", "-", "linear", "none", "dimensionless", "unitless", "w/w", "ratio")
_SUFFIX = re.compile(r"(?:_(?i:(db[mw]?))|(?<=[A-Za-z\d])(dB[mW]?)|_([mun]W|[kMG]Hz|[kMG]?bps))$")


def get_si_unit(field: str) -> str:
    """Return the unit in which a field is held. Most of those that are no keys are plain numbers."""
    return ALL_KEYS[field].unit if field in ALL_KEYS else _UNITS.get(field, "1")


def find_unit(array: Stored) -> str:
    """Return the unit that the file gives an array, which is empty for a plain number."""
    suffix = _SUFFIX.search(array.name)
    unit = array.units or (suffix[suffix.lastindex or 0] if suffix else "")
    return "" if unit.lower() in _NONE else unit


def is_per_hertz(unit: str) -> bool:
    return bool(re.fullmatch(r"(?:bits?/s(?:ec)?|b/s|bps)/hz", unit.lower().replace(" ", "")))


def split_density(text: str) -> tuple[str, bool]:
    """Return a noise or its unit without any `/Hz`, and whether that made it the power in one hertz."""
    power = re.sub(r"(?i)(?<=[mw])\s*/\s*hz", "", text)
    if power != text and len(re.findall(r"(?i)dbm|w", text)) != len(re.findall(r"(?i)/\s*hz", text)):
        raise InputError(f"noise: {text!r} mixes powers with powers in one hertz")
    return power, power != text


def is_decibels(unit: str) -> bool:
    return unit.lower() in ("db", "decibel", "decibels")


def is_in_decibels(array: Stored, asked: bool, is_vouched_for: bool) -> bool:
    """Return whether the gains are in dB, by the file's word or because the user has `asked` with --db.

    A unit that no gain has is refused, unless the user has said what the numbers are, with --db or --values.
    """
    unit = find_unit(array)
    # The unit 1 is no contradiction, as some conventions give it to decibels.
    if asked and array.units.lower() in ("linear", "w/w"):
        raise InputError(f"--db contradicts the file, which gives {array.name} the unit {array.units!r}")
    if unit and not is_decibels(unit) and not asked:
        if "db" in unit.lower():
            raise InputError(f"{array.name} is in {unit!r}, but gains are ratios; to take the numbers as dB, give --db")
        if not is_vouched_for:
            raise InputError(
                f"{array.name} is in {unit!r}, but gains are ratios of powers; if it holds those, give --values gains"
            )
    return asked or is_decibels(unit)


def _parse_unit(field: str, array: Stored) -> Unit | None:
    """Return the unit of an array that holds `field`, or None if its numbers need no conversion."""
    unit, kind = find_unit(array), get_si_unit(field)
    if not unit or field == "cell" or (field == "min_rate" and is_per_hertz(unit)):
        return None
    if field == "noise":
        unit = split_density(unit)[0]
    if field in _RATIOS and is_decibels(unit):
        return Unit("1", decibels=True)
    try:
        return split("1 %" if unit.lower() == "percent" else f"1 {unit}", kind)[1]
    except InputError as error:
        if field not in _ON_ANY_SCALE or "db" in unit.lower():
            raise InputError(f"{array.name} is in {unit!r}, which does not fit {field}: {error}") from None
    warn(f"{array.name} is in {unit!r}, but {field} has no unit; its numbers are taken as they are")
    return None


def convert_to_si(field: str, array: Stored) -> Stored:
    """Return the array with its values read in the SI unit of `field`."""
    unit = _parse_unit(field, array)
    if unit is None:
        return array

    def read(where: tuple) -> np.ndarray:
        values = array.read(where) * np.float64(1)
        with np.errstate(over="ignore"):
            return np.asarray((10 ** (values / 10) if unit.decibels else values) * float(unit.factor))

    return array._replace(read=read)
