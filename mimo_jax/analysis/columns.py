"""The columns of a summary's tables: their headings, units and digits."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from mimo_jax.analysis.quantities import QUANTITIES
from mimo_jax.analysis.records import dims_of
from mimo_jax.analysis.units import as_text, displayed, prefixed
from mimo_jax.core.errors import InputError, unknown

_DIGITS = 4
_SUFFIXES = {"_low": ", low", "_high": ", high", "_percent": "", "_difference": ", difference"}
_COUNT_HEADINGS = {
    "feasible_trials": "means over",
    "trials_with_powers": "shares over",
    "valid_trials": "valid",
    "common_trials": "common",
    "paired_trials": "paired",
}


class Column(NamedTuple):
    heading: str
    unit: str
    cells: list[str]
    words: bool = False
    """Whether the cells are text, which may be a user's own, and not numbers."""


def chosen_columns(summary: xr.Dataset, given: str | Iterable[str]) -> list[str]:
    """The variables that a user named. The swept keys are always shown, so naming one adds nothing."""
    words = [word for text in ([given] if isinstance(given, str) else given) for word in str(text).split(",")]
    names = [word.strip().lower().replace("-", "_") for word in words if word.strip()]
    names = [name for name in dict.fromkeys(names) if name not in dims_of(summary)]
    if not names:
        raise InputError("columns names no variable of the summary")
    for name in names:
        if name in summary.data_vars:
            continue
        if "_difference" in name and "against" not in summary.attrs:
            raise InputError(f"the column {name} needs a scheme to compare with; name one with against")
        if name in QUANTITIES:
            raise InputError(f"these results do not hold what the column {name} needs")
        plain = [str(known) for known in summary.data_vars if not str(known).endswith(("_low", "_high"))]
        raise unknown("column", name, plain)
    return names


def key_columns(summary: xr.Dataset, dims: Sequence[str]) -> list[Column]:
    shape, columns = tuple(summary.sizes[dim] for dim in dims), []
    for axis, dim in enumerate(dims):
        values, unit = displayed(summary[dim])
        cells = [as_text(values[index[axis]]) for index in np.ndindex(shape)]
        columns.append(Column(as_text(dim), unit, cells, values.dtype.kind not in "if"))
    return columns


def per_cent(share: float) -> str:
    """A share in per cent, never rounded to none or to all."""
    if 0 < share < 0.0005 or 0.9995 <= share < 1:
        return "<0.1" if share < 0.5 else ">99.9"
    return f"{100 * share:.1f}"


def _decimals(value: float, digits: int) -> int:
    return max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value and math.isfinite(value) else 0


def _written(value: float, decimals: int) -> str:
    return f"{value:.3g}" if decimals > 2 * _DIGITS else f"{value:.{decimals}f}"


def _base_of(name: str) -> tuple[str, str]:
    """The quantity that a variable is about, and what its heading adds to that quantity's."""
    added = ""
    for suffix, words in _SUFFIXES.items():
        if name.endswith(suffix):
            name, added = name.removesuffix(suffix), words + added
    return name, added


def _scale(summary: xr.Dataset, name: str) -> tuple[float, str]:
    """The factor to divide by, and the unit that results. Design and delivered values get the same."""
    base, unit = _base_of(name)[0], summary[name].attrs.get("units", "1")
    if unit == "1" and base.endswith(("_share", "_gap")):
        return 0.01, "points" if "_difference" in name else "%"
    design = name.removeprefix("true_").removeprefix("worst_")
    alike = [x for x in (design, f"true_{design}", f"worst_{design}") if x in summary]
    return prefixed([summary[x].values for x in alike], unit)


def _numbers(values: np.ndarray, ends: Sequence[np.ndarray], symmetric: bool, digits: int) -> list[str]:
    """Values with the same decimals, or more where one would show under two digits, each with its interval."""
    shared = _decimals(np.abs(values[np.isfinite(values)]).max(initial=0), digits)
    cells = []
    for value, *interval in zip(values, *ends, strict=True):
        decimals = max(shared, _decimals(value, 2))
        cell = "-" if math.isnan(value) else _written(value, decimals)
        if interval and not np.isnan(interval).any() and interval[1] - interval[0] > 1e-9 * abs(value):
            half = (interval[1] - interval[0]) / 2
            decimals = max(decimals, _decimals(half, 1))
            low, high = (_written(end, decimals) for end in interval)
            spread = f"± {_written(half, decimals)}" if symmetric else f"[{low}, {high}]"
            cell = f"{_written(value, decimals)} {spread}"
        cells.append(cell)
    return cells


def value_column(summary: xr.Dataset, name: str, like: xr.DataArray, interval: bool, heading: str = "") -> Column:
    """The variable `name` at each entry of `like`. With `interval`, as `value ± half` or as `value [low, high]`."""

    def flat(variable: str) -> np.ndarray:
        return summary[variable].broadcast_like(like).transpose(*like.dims).values.ravel()

    (base, added), values = _base_of(name), flat(name)
    quantity = QUANTITIES.get(base)
    plain = _COUNT_HEADINGS.get(name) or base.removeprefix("joint_").replace("_", " ") + added
    heading = heading or (quantity.heading + added if quantity else plain)
    if values.dtype.kind == "b":
        return Column(heading, "", ["yes" if value else "no" for value in values], words=True)
    if values.dtype.kind in "iu":
        return Column(heading, "" if "trials" in heading else "trials", [str(value) for value in values])
    ends = [flat(name + end) for end in ("_low", "_high") if interval and name + end in summary]
    if name.endswith("_share") and not ends:
        return Column(heading, "%", ["-" if math.isnan(value) else per_cent(value) for value in values])
    factor, unit = _scale(summary, name)
    symmetric = bool(quantity and quantity.statistic == "mean" and not name.endswith("_percent"))
    scaled = values / factor, [end / factor for end in ends]
    if "key" in summary[name].attrs and (name.startswith("joint_") or not np.nansum(values % 1)):  # the grid's values
        return Column(heading, unit, [_on_grid(*numbers) for numbers in zip(scaled[0], *scaled[1], strict=True)])
    if name.endswith("_share"):
        return Column(heading, unit, [_share(*numbers) for numbers in zip(values, *ends, strict=True)])
    return Column(heading, unit, _numbers(*scaled, symmetric, _DIGITS - (unit in ("%", "points"))))


def _on_grid(value: float, low: float = math.nan, high: float = math.nan) -> str:
    return "-" if math.isnan(value) else as_text(value) + f" [{low:g}, {high:g}]" * (not math.isnan(low))


def _share(value: float, low: float, high: float) -> str:
    """With a further decimal for as long as the interval would otherwise close, or touch 0 or 100% when it does not."""
    if math.isnan(value):
        return "-"
    sizes = [100 * size for size in (value, 1 - value, (high - low) / 2) if size > 0]
    decimals = max(1, *(_decimals(size, 1) for size in sizes))
    return "{} [{}, {}]".format(*(f"{100 * x:.{decimals}f}" for x in (value, low, high)))
