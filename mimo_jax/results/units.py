"""Numbers and labels for people to read."""

import math
from typing import Any

import numpy as np
import xarray as xr

from mimo_jax.scenario.keys import KEYS

_PREFIXES = dict(zip(range(-5, 5), ("f", "p", "n", "µ", "m", "", "k", "M", "G", "T"), strict=True))
_SCALED = ("W", "bit/s", "bit/J", "Hz", "J/bit", "flop/s/W")


def prefixed(values: Any, unit: str) -> tuple[float, str]:
    """The factor to divide `values` by for them to be read easily, and the unit that they then have."""
    sizes = np.abs(np.asarray(values, float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if unit not in _SCALED or not sizes.size:
        return 1.0, "" if unit == "1" else unit
    power = min(max(math.floor(math.log10(sizes.max()) / 3), -5), 4)
    return 1000.0**power, _PREFIXES[power] + unit


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def key_title(name: str) -> str:
    return (
        KEYS[name].label
        or name.removesuffix("_dbm").removesuffix("_db").removesuffix("_deg").replace("_", " ").capitalize()
    )


def displayed(coordinate: xr.DataArray) -> tuple[np.ndarray, str]:
    """A swept key's values as they are shown, and their unit."""
    values, key = coordinate.values, KEYS[str(coordinate.name)]
    if key.kind is bool:
        return np.where(values, "true", "false"), ""
    if values.dtype.kind not in "if":
        return values.astype(str), ""
    if coordinate.attrs.get("display_units") == "dBm":
        return np.round(10 * np.log10(values) + 30, 9), "dBm"
    factor, unit = prefixed(values, key.unit)
    return values / factor, unit


def as_text(value: Any) -> str:
    """A key's value on one line, with no control character that a terminal would obey."""
    if isinstance(value, str):
        return "".join(c if c.isprintable() else "?" for c in value)
    return f"{value:.10g}"
