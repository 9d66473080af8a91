"""Which tables a summary is shown as, and which columns and rows each has."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from mimo_jax.analysis.columns import Column, key_columns, per_cent, value_column
from mimo_jax.analysis.quantities import DELIVERED, QUANTITIES, compares_bounds, rests_on_few
from mimo_jax.analysis.records import dims_of
from mimo_jax.analysis.units import as_text
from mimo_jax.core.wording import option

_ROWS_ON_A_SCREEN = 24
"""A sweep of more points is thinned, until its tables have about this many rows together."""
_WHEN_ANY = ("unconverged_share", "relaxed_share", "violated_share", "partial_share")
"""These appear only where some point has a share above 0."""
_BASIS = {
    "feasible": "Means are over the feasible trials, shares of users over all with powers.",
    "all": "Every valid trial counts; one without powers delivers nothing.",
    "common": "Only trials that are feasible for every {among} count.",
}


class Table(NamedTuple):
    caption: str
    columns: list[Column]
    notes: list[str]
    """One for each row, empty for most."""
    footer: str = ""


def _main_names(summary: xr.Dataset) -> Iterator[str]:
    def counted(before: str, *names: str) -> list[str]:
        """Those of `names` that exist, after the count of their trials where that differs from the count `before`."""
        held = [name for name in names if name in summary]
        counts = [summary[name].attrs["count"] for name in held[:1]]
        return [count for count in counts if (summary[count] != summary[before]).any()] + held

    yield from ["trials"] * (len(np.unique(summary["trials"])) > 1)
    yield "feasible_share"
    yield from (name for name in _WHEN_ANY if name in summary and (summary[name] > 0).any())
    yield from counted("trials", "energy_efficiency", "true_energy_efficiency", "worst_energy_efficiency")
    bounds = compares_bounds(summary)
    if summary.attrs.get("over") == "feasible" and (summary["feasible_share"] < 0.99).any():
        yield "true_energy_efficiency_all" if bounds else "energy_efficiency_all"
    yield from ("sum_rate", *["true_sum_rate"] * bounds)
    yield from (name for name in ("transmit_power", "certified_share", "optimality_gap") if name in summary)
    means = summary["energy_efficiency"].attrs["count"]
    yield from counted(means, "admitted_share", "below_floor_share", "below_promise_share", "breakable_share")


def _notes(summary: xr.Dataset, names: Sequence[str]) -> list[str]:
    few = np.any([rests_on_few(summary, name).values.ravel() for name in names], 0)
    facts = (summary[name].values.ravel() for name in ("trials", "invalid_share", "feasible_share"))

    def note(marked: bool, trials: int, invalid: float, feasible: float) -> str:
        if not trials:
            return "not computed yet"
        if invalid == 1:
            return "invalid: no trial has a meaning"
        found = ["no feasible trial" * (not feasible), f"{per_cent(invalid)}% invalid" * bool(invalid)]
        return ", ".join(filter(None, [*found, "few trials" * bool(marked)]))

    return [note(*row) for row in zip(few, *facts, strict=True)]


def _of_points(summary: xr.Dataset, caption: str, names: Sequence[str], with_interval: Sequence[str]) -> Table:
    values = [value_column(summary, name, summary["trials"], name in with_interval) for name in names]
    return Table(caption, key_columns(summary, dims_of(summary)) + values, _notes(summary, with_interval))


def _caption(summary: xr.Dataset) -> str:
    counts = np.unique(summary["trials"])
    among = as_text(summary.attrs.get("among", "")).replace(", ", " and ") or "scheme"
    basis = _BASIS[summary.attrs.get("over", "feasible")].format(among=among)
    return f"{counts[0]:,} trials a point. " * (len(counts) == 1) + f"{basis} Intervals are at 95%."


def _differences(summary: xr.Dataset) -> Table:
    bounds, failures = compares_bounds(summary), (summary["paired_trials"] < summary["trials"]).any().item()
    shown = [x for name in ("energy_efficiency", "sum_rate") for x in (name, *[DELIVERED[name]] * bounds)]
    shown += ["true_energy_efficiency_all" if bounds else "energy_efficiency_all"] * failures
    columns = [value_column(summary, "paired_trials", summary["trials"], False)]
    for name in shown:
        for suffix in ["_difference"] * (name == "energy_efficiency" and not bounds) + ["_difference_percent"]:
            columns.append(value_column(summary, name + suffix, summary["trials"], True, QUANTITIES[name].heading))
    few = rests_on_few(summary, "energy_efficiency_difference").values.ravel()
    caption = f"Paired differences from {as_text(summary.attrs['against'])}:"
    return Table(caption, key_columns(summary, dims_of(summary)) + columns, ["few trials" * bool(x) for x in few])


def _peak_groups(summary: xr.Dataset) -> list[list[str]]:
    """The variables of each search: one best value, or the two of a best point."""
    names = [str(name) for name in summary.data_vars if f"{name}_at_edge" in summary]
    joint = [name for name in names if name.startswith("joint_")]
    return [[name] for name in names if name not in joint] + [joint] * bool(joint)


def _peaks(summary: xr.Dataset, names: list[str]) -> Table:
    like, height = summary[names[0]], "joint_best_value" if len(names) > 1 else f"{names[0]}_value"
    curve = QUANTITIES[like.attrs["curve"]]
    columns = [value_column(summary, name, like, True) for name in names]
    columns.append(value_column(summary, height, like, False, "peak"))
    edges = np.any([summary[f"{name}_at_edge"].values.ravel() for name in names], 0)
    notes = [
        "no feasible trial" if math.isnan(value) else "at the edge of the grid: the peak may lie beyond it" * bool(edge)
        for value, edge in zip(like.values.ravel(), edges, strict=True)
    ]
    caption = f"The {'best point' if len(names) > 1 else 'peak'} of the {curve.meaning[0].lower()}{curve.meaning[1:]}:"
    return Table(caption, key_columns(summary, tuple(map(str, like.dims))) + columns, notes)


def _thinned(summary: xr.Dataset, rows: int) -> xr.Dataset:
    """Evenly spread values of the swept keys, at most `rows` points. The longest numeric keys lose theirs first."""
    sizes = {dim: summary.sizes[dim] for dim in dims_of(summary)}
    while math.prod(sizes.values()) > rows:
        sizes[max(sizes, key=lambda dim: (summary[dim].dtype.kind in "if" and sizes[dim] > 2, sizes[dim]))] -= 1
    return summary.isel({d: np.linspace(0, summary.sizes[d] - 1, n).round().astype(int) for d, n in sizes.items()})


def _left_out(summary: xr.Dataset, shown: int) -> str:
    """What a reader must know of the points that are not shown."""
    facts = [f"at least {per_cent(np.nanmin(summary['feasible_share'].values, initial=1))}% feasible"]
    for name in (*_WHEN_ANY, "invalid_share"):
        if name in summary and (most := np.nanmax(summary[name].values, initial=0)):
            facts.append(f"up to {per_cent(most)}% {QUANTITIES[name].heading}")
    every = f"{option('all_rows')} shows every one"
    return f"These are {shown} of {summary['trials'].size:,} points; {every}. All are {', '.join(facts)}."


def tables_of(summary: xr.Dataset, columns: Sequence[str] | None, all_rows: bool) -> list[Table]:
    """With `columns`, one table of those variables. Otherwise the points, their differences and the peaks."""
    if columns:
        caption = _caption(summary)
        if any("_difference" in name for name in columns):
            caption += f" Differences are from {as_text(summary.attrs['against'])}."
        return [_of_points(summary, caption, columns, columns)]
    peaks = [_peaks(summary, names) for names in _peak_groups(summary)]
    compared, shown, footer = "against" in summary.attrs, summary, ""
    if not all_rows and summary["trials"].size > _ROWS_ON_A_SCREEN:
        shown = _thinned(summary, (_ROWS_ON_A_SCREEN - 4 * bool(peaks)) // (1 + compared))
        footer = _left_out(summary, shown["trials"].size)
        peaks = [_fewer_rows(table, _ROWS_ON_A_SCREEN // 3) for table in peaks]
    names = list(dict.fromkeys(_main_names(shown)))
    efficiencies = [name for name in names if name.endswith("energy_efficiency")]
    main = _of_points(shown, _caption(summary), names, efficiencies)._replace(footer=footer)
    return [main, *([_differences(shown)] if compared else []), *peaks]


def _fewer_rows(table: Table, most: int) -> Table:
    if len(table.notes) <= most:
        return table
    kept = np.linspace(0, len(table.notes) - 1, most).round().astype(int)
    columns = [column._replace(cells=[column.cells[row] for row in kept]) for column in table.columns]
    return Table(table.caption, columns, [table.notes[row] for row in kept], f"These are {most} of {len(table.notes)}.")
