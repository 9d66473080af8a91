"""A summary as a table to read, as CSV or as JSON."""

import csv
import io
import json
import math
from typing import Any

import numpy as np
import xarray as xr

from mimo_jax.results.units import as_text, displayed, prefixed
from mimo_jax.scenario.keys import KEYS

# heading → variable. The columns of `_WHEN_ANY` appear only where some point has a share above 0,
# and those of `_WHEN_FEWER` only where some point has fewer than all its trials.
_COLUMNS = {
    "feasible": "feasible_share",
    "unconverged": "unconverged_share",
    "relaxed": "relaxed_share",
    "violated": "violated_share",
    "means over": "feasible_trials",
    "efficiency": "energy_efficiency",
    "failures as 0": "energy_efficiency_all",
    "sum rate": "sum_rate",
    "power": "transmit_power",
    "shares over": "trials_with_powers",
    "under floor": "below_floor_share",
    "under promise": "below_promise_share",
    "breakable": "breakable_share",
}
_WHEN_ANY = ("relaxed_share", "violated_share")
_WHEN_FEWER = ("feasible_trials", "trials_with_powers")
_COMPARISON = {
    "feasible for both": "paired_trials",
    "efficiency": "energy_efficiency_difference",
    "failures as 0": "energy_efficiency_all_difference",
    "sum rate": "sum_rate_difference",
}
Column = list[str]


def _dims(summary: xr.Dataset) -> tuple[str, ...]:
    return tuple(map(str, summary["trials"].dims))


def records(summary: xr.Dataset) -> list[dict[str, Any]]:
    """One dictionary a point, in SI units; None stands for a value that does not exist."""
    like = summary["trials"]
    names = [*_dims(summary), *map(str, summary.data_vars)]
    columns = {name: summary[name].broadcast_like(like).transpose(*like.dims).values.ravel() for name in names}
    columns |= {name: columns[name].astype(bool) for name in _dims(summary) if KEYS[name].kind is bool}
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [{name: None if value != value else value for name, value in zip(names, row, strict=True)} for row in rows]


def as_json(summary: xr.Dataset) -> str:
    def plain(value: Any) -> Any:
        return str(value) if value in (math.inf, -math.inf) else value

    return json.dumps([{name: plain(value) for name, value in row.items()} for row in records(summary)], indent=1)


def as_csv(summary: xr.Dataset) -> str:
    def cell(value: Any) -> Any:
        # A spreadsheet would run text that starts like a formula.
        return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value

    rows, text = records(summary), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([list(rows[0]), *(map(cell, row.values()) for row in rows)])
    return text.getvalue().rstrip("\n")


def _key_columns(summary: xr.Dataset, dims: tuple) -> list[Column]:
    shape = tuple(summary.sizes[dim] for dim in dims)
    shown = [displayed(summary[dim]) for dim in dims]
    return [
        [dim, unit, *(as_text(values[index[axis]]) for index in np.ndindex(shape))]
        for axis, (dim, (values, unit)) in enumerate(zip(dims, shown, strict=True))
    ]


def _share(value: float) -> str:
    """In per cent, never rounded to none or to all."""
    if 0 < value < 0.0005 or 0.9995 <= value < 1:
        return "<0.1" if value < 0.5 else ">99.9"
    return f"{100 * value:.1f}"


def _value_columns(summary: xr.Dataset, heading: str, name: str, interval: bool) -> list[Column]:
    values = summary[name].values.ravel()
    if name.endswith("_share"):
        return [[heading, "%", *("-" if math.isnan(value) else _share(value) for value in values)]]
    if "trials" in name:
        return [[heading, "trials" if name in _WHEN_FEWER else "", *map(str, values)]]
    factor, unit = prefixed(values, summary[name].attrs["units"])

    def number(value: float) -> str:
        return "-" if math.isnan(value) else f"{value / factor:#.4g}".rstrip(".")

    columns = [[heading, unit, *map(number, values)]]
    if interval:
        bounds = zip(summary[f"{name}_low"].values.ravel(), summary[f"{name}_high"].values.ravel(), strict=True)
        columns.append(
            [
                "95% interval",
                unit,
                *("-" if math.isnan(a) else f"{number(a)} to {number(b)}" for a, b in bounds),
            ]
        )
    return columns


def _aligned(columns: list[Column], notes: list[str]) -> str:
    widths = [max(map(len, column)) for column in columns]
    rows = (
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
        for row in zip(*columns, strict=True)
    )
    lines = (f"{row}  {note}".rstrip() for row, note in zip(rows, ["", "", *notes], strict=True))
    return "\n".join(filter(None, lines))


def _note(row: dict[str, Any]) -> str:
    if not row["trials"]:
        return "not computed yet"
    if row["invalid_share"] == 1:
        return "invalid: no trial has a meaning"
    invalid = f"{_share(row['invalid_share'])}% invalid" if row["invalid_share"] else ""
    return ", ".join(filter(None, ["" if row["feasible_share"] else "no feasible trial", invalid]))


def _peaks(summary: xr.Dataset) -> str:
    best, edge = summary["best_antennas"], summary["best_antennas_at_edge"].values.ravel()
    notes = [
        "no feasible trial" if math.isnan(value) else "at the edge of the grid: the peak may lie beyond it" * bool(flag)
        for value, flag in zip(best.values.ravel(), edge, strict=True)
    ]
    return _aligned(
        _key_columns(summary, best.dims) + _value_columns(summary, "best antennas", "best_antennas", True),
        notes,
    )


def _is_shown(summary: xr.Dataset, name: str) -> bool:
    if name not in summary:
        return False
    if name in _WHEN_FEWER:
        return bool((summary[name] < summary["trials"]).any())
    return name not in _WHEN_ANY or bool((summary[name] > 0).any())


def as_table(summary: xr.Dataset) -> str:
    keys, rows = _key_columns(summary, _dims(summary)), records(summary)
    counts = {row["trials"] for row in rows}
    columns = keys + (_value_columns(summary, "trials", "trials", False) if len(counts) > 1 else [])
    for heading, name in _COLUMNS.items():
        if _is_shown(summary, name):
            columns += _value_columns(summary, heading, name, name == "energy_efficiency")
    each = f"{max(counts):,} trials a point. " if len(counts) == 1 else ""
    basis = "Means are over the feasible trials. Shares of users are over all trials with powers."
    parts = [f"{each}{basis}\n" + _aligned(columns, [*map(_note, rows)])]
    if "against" in summary.attrs:
        compared = [c for h, name in _COMPARISON.items() for c in _value_columns(summary, h, name, True)]
        title = f"Paired differences from {as_text(summary.attrs['against'])}:\n"
        parts.append(title + _aligned(keys + compared, [""] * len(rows)))
    if "best_antennas" in summary:
        parts.append("The peak of the efficiency, failures as 0:\n" + _peaks(summary))
    return "\n\n".join(parts)
