"""Numbers and labels for people to read."""

import math
import unicodedata
from typing import Any

import numpy as np
import xarray as xr

from mimo_jax.scenario.keys import KEYS

_PREFIXES = dict(zip(range(-5, 5), ("f", "p", "n", "µ", "m", "", "k", "M", "G", "T"), strict=True))
_SCALED = ("s", "W", "bit/s", "bit/J", "Hz", "J", "J/bit", "flop/s/W")
_IN_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "µ": r"$\mu$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
}
_GREEK = """
    alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi omega
    Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega
"""
_IN_LATEX |= {x: f"$\\{name}$" for x, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)}


def choose_prefix(values: Any, unit: str) -> tuple[float, str]:
    """Return the factor to divide `values` by for them to be read easily, and the unit that they then have."""
    sizes = np.abs(np.asarray(values, float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if unit not in _SCALED or not sizes.size:
        return 1.0, "" if unit == "1" else unit
    power = min(max(math.floor(math.log10(sizes.max()) / 3), -5), 4)
    return 1000.0**power, _PREFIXES[power] + unit


def list_multiples(unit: str) -> dict[str, float]:
    """Return the units in which a value in `unit` can be shown, with their sizes. That of dBm is 1 mW."""
    if unit == "1":
        return {"%": 0.01}
    if unit not in _SCALED:
        return {unit: 1.0}
    found = {prefix + unit: 1000.0**power for power, prefix in _PREFIXES.items()}
    return found | ({"dBm": 1e-3} if unit == "W" else {})


def append_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def describe_key(name: str) -> str:
    """Return a dimension's name in words. A user's own parameter keeps its spelling."""
    if name not in KEYS:
        return "Scheme" if name == "scheme" else name
    words = name.removesuffix("_dbm").removesuffix("_db").removesuffix("_deg").replace("_", " ")
    return KEYS[name].label or words.capitalize()


def find_key_unit(coordinate: xr.DataArray) -> str:
    key = KEYS.get(str(coordinate.name))
    return key.unit if key else str(coordinate.attrs.get("units", "1"))


def display_values(coordinate: xr.DataArray) -> tuple[np.ndarray, str]:
    """Return a swept key's values as they are shown, and their unit."""
    values, key = coordinate.values, KEYS.get(str(coordinate.name))
    if values.dtype.kind == "b" or (key and key.kind is bool):
        return np.where(values, "true", "false"), ""
    if values.dtype.kind not in "if":
        return values.astype(str), ""
    if coordinate.attrs.get("display_units") == "dBm":
        return np.round(10 * np.log10(values) + 30, 9), "dBm"
    factor, unit = choose_prefix(values, find_key_unit(coordinate))
    return values / factor, unit


def format_value(value: Any) -> str:
    """Return a key's value on one line. A control character, which a terminal would obey, is spelled as its escape."""
    if isinstance(value, str):
        return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in value)
    return f"{value:.10g}"


def escape_latex(text: str) -> str:
    """Return the LaTeX that prints these very characters. An empty group keeps `--` from becoming a dash."""
    # pdfLaTeX knows none of Unicode's mathematical letters.
    plain = (unicodedata.normalize("NFKC", character) if character > "\uffff" else character for character in text)
    return "".join(_IN_LATEX.get(character, character) for character in plain).replace("--", "-{}-")
