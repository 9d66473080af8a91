"""The columns of a summary's tables: their headings, units and digits."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from mimo_jax.analysis.quantities import QUANTITIES, has_meaning
from mimo_jax.analysis.records import flatten, list_swept_keys
from mimo_jax.analysis.units import choose_prefix, display_values, format_value
from mimo_jax.core.errors import InputError, make_unknown_error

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
    """One column of a table for people, with its cells as they are printed."""

    heading: str
    unit: str
    cells: list[str]
    words: bool = False
    """Whether the cells are text, which may be a user's own, and not numbers."""
    rank: int = 0
    """Where a table is too wide, the columns of the lowest rank stay. Those of rank 0 always do."""


def break_heading(heading: str) -> tuple[str, str]:
    """Break a heading into the two lines that make it narrowest."""
    words = heading.split(" ")
    cuts = ((" ".join(words[:cut]), " ".join(words[cut:])) for cut in range(len(words)))
    return min(cuts, key=lambda lines: max(map(len, lines)))


def parse_columns(summary: xr.Dataset, given: str | Iterable[str]) -> list[str]:
    """Return the variables that a user named. The swept keys are always shown, so naming one adds nothing."""
    words = [word for text in ([given] if isinstance(given, str) else given) for word in str(text).split(",")]
    names = [word.strip().lower().replace("-", "_") for word in words if word.strip()]
    names = [name for name in dict.fromkeys(names) if name not in list_swept_keys(summary)]
    if not names:
        raise InputError("columns names no variable of the summary")
    for name in names:
        if name in summary.data_vars:
            continue
        if "_difference" in name and "against" not in summary.attrs:
            raise InputError(f"the column {name} needs a scheme to compare with; name one with against")
        if name in QUANTITIES:
            raise InputError(f"these results do not hold what the column {name} needs")
        choices = [str(known) for known in summary.data_vars if not str(known).endswith(("_low", "_high"))]
        raise make_unknown_error("column", name, choices)
    return names


def make_key_columns(summary: xr.Dataset, dims: Sequence[str]) -> list[Column]:
    """Return the columns of these swept keys, with a row for each combination of their values."""
    shape, columns = tuple(summary.sizes[dim] for dim in dims), []
    for axis, dim in enumerate(dims):
        values, unit = display_values(summary[dim])
        cells = [format_value(values[index[axis]]) for index in np.ndindex(shape)]
        columns.append(Column(format_value(dim), unit, cells, values.dtype.kind not in "if"))
    return columns


def format_percent(share: float) -> str:
    """Return a share in per cent, never rounded to none or to all."""
    if 0 < share < 0.0005 or 0.9995 <= share < 1:
        return "<0.1" if share < 0.5 else ">99.9"
    return f"{100 * share:.1f}"


def _count_decimals(value: float, digits: int) -> int:
    """Return the decimals that show so many significant digits of the value."""
    return max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value and math.isfinite(value) else 0


def _format_number(value: float, decimals: int) -> str:
    return f"{value:.3g}" if decimals > 2 * _DIGITS else f"{value:.{decimals}f}"


def _split_name(name: str) -> tuple[str, str]:
    """Return the quantity that a variable is about, and what its heading adds to that quantity's."""
    added = ""
    for suffix, words in _SUFFIXES.items():
        if name.endswith(suffix):
            name, added = name.removesuffix(suffix), words + added
    return name, added


def _choose_unit(summary: xr.Dataset, name: str) -> tuple[float, str]:
    """Return the factor to divide by, and the unit that results. Design and delivered values get the same."""
    base, unit = _split_name(name)[0], summary[name].attrs.get("units", "1")
    if unit == "1" and base.endswith(("_share", "_gap")):
        return 0.01, "points" if "_difference" in name else "%"
    design = name.removeprefix("true_").removeprefix("worst_")
    alike = [x for x in (design, f"true_{design}", f"worst_{design}") if x in summary]
    alike += [x.removesuffix("_all") for x in alike if x.removesuffix("_all") in summary]
    return choose_prefix([summary[x].values for x in alike], unit)


def _format_estimates(values: np.ndarray, ends: Sequence[np.ndarray], symmetric: bool, digits: int) -> list[str]:
    """Write values with their intervals, all with the same decimals unless one would then show under two digits.

    An interval that would need more than one further digit is left out, and an end that is not known is `?`.
    """
    shared = _count_decimals(np.abs(values[np.isfinite(values)]).max(initial=0), digits)
    cells = []
    for value, *interval in zip(values, *ends, strict=True):
        decimals = max(shared, _count_decimals(value, 2))
        cell = "-" if math.isnan(value) else _format_number(value, decimals)
        half = (interval[1] - interval[0]) / 2 if interval else math.nan
        if math.isnan(half) and not np.isnan(interval).all():
            cell += " [{}, {}]".format(*("?" if math.isnan(end) else _format_number(end, decimals) for end in interval))
        elif half > 0 and _count_decimals(half, 1) <= max(decimals, _count_decimals(value, digits)) + 1:
            decimals = max(decimals, _count_decimals(half, 1))
            low, high = (_format_number(end, decimals) for end in interval)
            spread = f"± {_format_number(half, decimals)}" if symmetric else f"[{low}, {high}]"
            cell = f"{_format_number(value, decimals)} {spread}"
        cells.append(cell)
    return cells


def make_value_column(
    summary: xr.Dataset, name: str, like: xr.DataArray, interval: bool = False, heading: str = ""
) -> Column:
    """Return the variable `name` at each entry of `like`. An interval is written as `± half` or as `[low, high]`."""
    (base, added), values = _split_name(name), flatten(summary[name], like)
    quantity = QUANTITIES.get(base)
    if quantity and quantity.failures_as_zero:
        values = np.where(flatten(has_meaning(summary), like), values, np.nan)
    usual = (quantity.heading if quantity else base.removeprefix("joint_").replace("_", " ")) + added
    heading = heading or _COUNT_HEADINGS.get(name, usual)
    if values.dtype.kind == "b":
        return Column(heading, "", ["yes" if value else "no" for value in values], words=True)
    if values.dtype.kind in "iu":
        return Column(heading, "" if "trials" in heading else "trials", [str(value) for value in values])
    ends = [flatten(summary[name + end], like) for end in ("_low", "_high") if interval and name + end in summary]
    if name.endswith("_share") and not ends:
        return Column(heading, "%", ["-" if math.isnan(value) else format_percent(value) for value in values])
    factor, unit = _choose_unit(summary, name)
    symmetric = bool(quantity and quantity.statistic == "mean" and not name.endswith("_percent"))
    scaled = values / factor, [end / factor for end in ends]
    if "key" in summary[name].attrs and (name.startswith("joint_") or not np.nansum(values % 1)):  # the grid's values
        return Column(
            heading, unit, [_format_grid_value(*numbers) for numbers in zip(scaled[0], *scaled[1], strict=True)]
        )
    if name.endswith("_share"):
        return Column(heading, unit, [_format_share(*numbers) for numbers in zip(values, *ends, strict=True)])
    digits = _DIGITS - 1 if unit in ("%", "points") else _DIGITS
    return Column(heading, unit, _format_estimates(*scaled, symmetric, digits))


def _format_grid_value(value: float, low: float = math.nan, high: float = math.nan) -> str:
    if math.isnan(value):
        return "-"
    return format_value(value) if math.isnan(low) else f"{format_value(value)} [{low:g}, {high:g}]"


def _format_share(value: float, low: float, high: float) -> str:
    """Write a share in per cent, with enough decimals that its interval neither closes nor seems to touch 0 or 100."""
    if math.isnan(value):
        return "-"
    sizes = [100 * size for size in (value, 1 - value, (high - low) / 2) if size > 0]
    decimals = max(1, *(_count_decimals(size, 1) for size in sizes))
    return "{} [{}, {}]".format(*(f"{100 * x:.{decimals}f}" for x in (value, low, high)))
