"""Which tables a summary is shown as, and which columns and rows each has."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from mimo_jax.analysis.columns import Column, format_percent, make_key_columns, make_value_column
from mimo_jax.analysis.quantities import (
    DELIVERED,
    QUANTITIES,
    choose_quantity,
    compares_bounds,
    has_failures,
    rests_on_few,
)
from mimo_jax.analysis.records import list_swept_keys
from mimo_jax.analysis.units import format_value
from mimo_jax.core.wording import spell_option

_ROWS_ON_A_SCREEN = 24
"""A sweep of more points is thinned, until its tables have about this many rows together."""
_WHEN_ANY = ("unconverged_share", "relaxed_share", "violated_share", "partial_share")
"""These appear only where some point has a share above 0."""
_BASIS = {
    "feasible": "Means are over the feasible trials, shares of users over all with powers.",
    "zero": "A trial that is not feasible counts as 0 in efficiencies and rates.",
    "all": "Every valid trial counts; one without powers delivers nothing.",
    "common": "Only trials that are feasible for every {among} count.",
}


class Table(NamedTuple):
    """A table for people, apart from the style in which it is written."""

    caption: str
    columns: list[Column]
    notes: list[str]
    """One for each row, empty for most."""
    footer: str = ""


def _choose_shown(summary: xr.Dataset, *names: str) -> dict[str, str]:
    """Return the variables that stand for those of these quantities that the summary has, each with its heading."""
    over = None if summary.attrs.get("failures_as_zero") else summary.attrs.get("over", "feasible")
    return {choose_quantity(name, over): QUANTITIES[name].heading for name in names if name in summary}


def _choose_other_efficiency(summary: xr.Dataset) -> dict[str, str]:
    """Where trials fail, return the efficiency that treats them the other way than the main columns do."""
    if not has_failures(summary) or summary.attrs.get("over") != "feasible":
        return {}
    name = "true_energy_efficiency" if compares_bounds(summary) else "energy_efficiency"
    if summary.attrs.get("failures_as_zero"):
        return {name: f"{QUANTITIES[name].heading} if feasible"}
    return {f"{name}_all": QUANTITIES[f"{name}_all"].heading}


def _choose_main_columns(summary: xr.Dataset) -> dict[str, str]:
    """Return the variables of the first table, each with its heading, or with none if it has its usual one."""
    means = _choose_shown(summary, "energy_efficiency", "true_energy_efficiency", "worst_energy_efficiency")
    shares = _choose_shown(summary, "admitted_share", "below_floor_share", "below_promise_share", "breakable_share")
    columns = {"trials": ""} if len(np.unique(summary["trials"])) > 1 else {}
    columns["feasible_share"] = ""
    columns |= {name: "" for name in _WHEN_ANY if name in summary and (summary[name] > 0).any()}
    # A count of trials is shown before the columns that it is behind, if it differs from the count before it.
    count = summary[next(iter(means))].attrs["count"]
    if (summary[count] != summary["trials"]).any():
        columns[count] = ""
    columns |= means | _choose_other_efficiency(summary) | _choose_shown(summary, "sum_rate")
    if compares_bounds(summary):
        columns |= _choose_shown(summary, "true_sum_rate")
    columns |= _choose_shown(summary, "transmit_power", "awake_share", "certified_share", "optimality_gap")
    if {"solver", "scheme"} & set(summary.dims):
        columns |= _choose_shown(summary, "iterations", "solve_seconds")
    if shares and (summary[share_count := summary[next(iter(shares))].attrs["count"]] != summary[count]).any():
        columns[share_count] = ""
    return columns | shares


def _rank_main_columns(summary: xr.Dataset, names: Iterable[str]) -> dict[str, int]:
    """Rank the variables by how much a reader needs them. First is the efficiency by which the points are compared."""
    first = "true_energy_efficiency" if compares_bounds(summary) else "energy_efficiency"
    order = [*_choose_shown(summary, first), *(["feasible_share"] if has_failures(summary) else [])]
    if compares_bounds(summary):
        order += _choose_shown(summary, "below_floor_share", "energy_efficiency")
    order += ["unconverged_share", "solve_seconds", "iterations"]
    order += _choose_shown(summary, "true_energy_efficiency", "true_sum_rate", "sum_rate", "transmit_power")
    # A count of trials means nothing without the columns after it.
    order += sorted(names, key=lambda name: "trials" in name)
    return {name: order.index(name) for name in order}


def _annotate_row(is_few: bool, trials: int, invalid: float, feasible: float) -> str:
    if not trials:
        return "not computed yet"
    if invalid == 1:
        return "invalid: no trial has a meaning"
    notes = {
        "no feasible trial": feasible == 0,
        f"{format_percent(invalid)}% invalid": invalid > 0,
        "few trials": is_few,
    }
    return ", ".join(note for note, applies in notes.items() if applies)


def _lay_out_points(
    summary: xr.Dataset,
    caption: str,
    headings: Mapping[str, str],
    with_interval: Sequence[str],
    ranks: Mapping[str, int] | None = None,
) -> Table:
    """Return a table with a row for each point, and a column for each variable in `headings`."""
    columns = make_key_columns(summary, list_swept_keys(summary))
    for name, heading in headings.items():
        column = make_value_column(summary, name, summary["trials"], name in with_interval, heading)
        columns.append(column._replace(rank=(ranks or {}).get(name, 0)))
    few = np.any([rests_on_few(summary, name).values.ravel() for name in headings], 0)
    facts = (summary[name].values.ravel() for name in ("trials", "invalid_share", "feasible_share"))
    return Table(caption, columns, [_annotate_row(*row) for row in zip(few, *facts, strict=True)])


def _write_caption(summary: xr.Dataset, basis: str) -> str:
    """Say how many trials there are and, by the sentence `basis` of `_BASIS`, which of them count."""
    counts = np.unique(summary["trials"])
    among = format_value(summary.attrs.get("among", "")).replace(", ", " and ") or "scheme"
    caption = f"{_BASIS[basis].format(among=among)} Intervals are at 95%."
    return f"{counts[0]:,} trials a point. {caption}" if len(counts) == 1 else caption


def _lay_out_differences(summary: xr.Dataset) -> Table:
    like, names = summary["trials"], ["energy_efficiency", "sum_rate"]
    if compares_bounds(summary):
        names = [version for name in names for version in (name, DELIVERED[name])]
    shown = _choose_shown(summary, *names)
    first = f"{next(iter(shown))}_difference"
    columns = make_key_columns(summary, list_swept_keys(summary))
    columns.append(make_value_column(summary, summary[first].attrs["count"], like, heading="paired")._replace(rank=9))
    if not compares_bounds(summary):
        heading = QUANTITIES["energy_efficiency"].heading
        columns.append(make_value_column(summary, first, like, True, heading)._replace(rank=1))
    ranks = _rank_main_columns(summary, headings := shown | _choose_other_efficiency(summary))
    for name, heading in headings.items():
        column = make_value_column(summary, f"{name}_difference_percent", like, True, heading)
        columns.append(column._replace(rank=ranks[name]))
    notes = ["few trials" if is_few else "" for is_few in rests_on_few(summary, first).values.ravel()]
    return Table(f"Paired differences from {format_value(summary.attrs['against'])}:", columns, notes)


def _group_peaks(summary: xr.Dataset) -> list[list[str]]:
    """Return the variables of each search: one best value, or the two of a best point."""
    names = [str(name) for name in summary.data_vars if f"{name}_at_edge" in summary]
    joint = [name for name in names if name.startswith("joint_")]
    alone = [[name] for name in names if name not in joint]
    return [*alone, joint] if joint else alone


def _lay_out_peaks(summary: xr.Dataset, names: list[str]) -> Table:
    like, height = summary[names[0]], "joint_best_value" if len(names) > 1 else f"{names[0]}_value"
    curve = QUANTITIES[like.attrs["curve"]]
    columns = [make_value_column(summary, name, like, True) for name in names]
    columns.append(make_value_column(summary, height, like, False, "peak")._replace(rank=1))
    edges = np.any([summary[f"{name}_at_edge"].values.ravel() for name in names], 0)
    remarks = ["no feasible trial", "at the edge of the grid: the peak may lie beyond it"]
    notes = np.select([np.isnan(like.values.ravel()), edges], remarks, "").tolist()
    caption = f"The {'best point' if len(names) > 1 else 'peak'} of the {curve.meaning[0].lower()}{curve.meaning[1:]}:"
    return Table(caption, make_key_columns(summary, tuple(map(str, like.dims))) + columns, notes)


def _thin_points(summary: xr.Dataset, rows: int) -> xr.Dataset:
    """Keep at most `rows` points, at evenly spread values of the keys. The longest numeric keys are thinned first."""
    sizes = {dim: summary.sizes[dim] for dim in list_swept_keys(summary)}
    while math.prod(sizes.values()) > rows:
        sizes[max(sizes, key=lambda dim: (summary[dim].dtype.kind in "if" and sizes[dim] > 2, sizes[dim]))] -= 1
    return summary.isel({d: np.linspace(0, summary.sizes[d] - 1, n).round().astype(int) for d, n in sizes.items()})


def _describe_hidden_points(summary: xr.Dataset, shown: int) -> str:
    """Say what a reader must know of the points that are not shown."""
    facts = [f"at least {format_percent(np.nanmin(summary['feasible_share'].values, initial=1))}% feasible"]
    for name in (*_WHEN_ANY, "invalid_share"):
        if name in summary and (most := np.nanmax(summary[name].values, initial=0)):
            facts.append(f"up to {format_percent(most)}% {QUANTITIES[name].heading}")
    every = f"{spell_option('all_rows')} shows every one"
    return f"These are {shown} of {summary['trials'].size:,} points; {every}. All are {', '.join(facts)}."


def lay_out_tables(summary: xr.Dataset, columns: Sequence[str] | None, all_rows: bool) -> list[Table]:
    """Return the tables of the points, differences and peaks, or that of `columns` and any peak that was asked for."""
    over = summary.attrs.get("over", "feasible")
    peaks = [_lay_out_peaks(summary, names) for names in _group_peaks(summary)]
    if columns:
        is_over_all = all(summary[name].attrs.get("count") in ("trials", "paired_trials_done") for name in columns)
        caption = _write_caption(summary, "zero" if is_over_all else over)
        if any("_difference" in name for name in columns):
            caption += f" Differences are from {format_value(summary.attrs['against'])}."
        main = _lay_out_points(summary, caption, dict.fromkeys(columns, ""), columns)
        return [main, *peaks] if summary.attrs.get("best_was_asked") else [main]
    is_compared, shown, footer = "against" in summary.attrs, summary, ""
    if not all_rows and summary["trials"].size > _ROWS_ON_A_SCREEN:
        rows = _ROWS_ON_A_SCREEN - 4 if peaks else _ROWS_ON_A_SCREEN
        shown = _thin_points(summary, rows // 2 if is_compared else rows)
        footer = _describe_hidden_points(summary, shown["trials"].size)
        peaks = [_thin_rows(table, _ROWS_ON_A_SCREEN // 3) for table in peaks]
    caption = _write_caption(summary, "zero" if summary.attrs.get("failures_as_zero") else over)
    efficiencies = _choose_shown(shown, "energy_efficiency", "true_energy_efficiency", "worst_energy_efficiency")
    headings = _choose_main_columns(shown)
    main = _lay_out_points(shown, caption, headings, list(efficiencies), _rank_main_columns(shown, headings))
    main = main._replace(footer=footer)
    return [main, _lay_out_differences(shown), *peaks] if is_compared else [main, *peaks]


def _thin_rows(table: Table, most: int) -> Table:
    if len(table.notes) <= most:
        return table
    kept = np.linspace(0, len(table.notes) - 1, most).round().astype(int)
    columns = [column._replace(cells=[column.cells[row] for row in kept]) for column in table.columns]
    return Table(table.caption, columns, [table.notes[row] for row in kept], f"These are {most} of {len(table.notes)}.")
