"""The plotted numbers as a CSV file, in the units of the axes, for pgfplots and other programs."""

import csv
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mimo_jax.core.csv_cells import escape_cell
from mimo_jax.plotting.chart import Chart, Series
from mimo_jax.plotting.scales import Scale
from mimo_jax.plotting.text import name_column
from mimo_jax.store.files import write_atomically

DataColumns = list[tuple[str, Sequence[Any] | np.ndarray]]


def list_category_columns(scale: Scale, places: np.ndarray) -> DataColumns:
    """Return a choice as its place on the axis, and by its name."""
    names = [(scale.categories or ())[place] for place in places]
    return [(name_column(scale.name, "place"), places), (scale.column, names)]


def _list_series_columns(chart: Chart, series: Series) -> Iterator[tuple[str, Any]]:
    for axis, scale, interval in (("x", chart.x, series.x_interval), ("y", chart.y, series.y_interval)):
        if axis != chart.shared:
            name = name_column(scale.column, series.line.column)
            yield name, scale.convert(getattr(series, axis))
            if interval is not None:
                yield from zip((f"{name}_low", f"{name}_high"), scale.convert(interval), strict=True)
    yield name_column("trials", series.line.column), np.broadcast_to(series.trials, series.y.shape)
    if series.peak is not None:
        for scale, value in ((chart.x, series.peak[0]), (chart.y, series.peak[3])):
            yield name_column("peak", scale.column, series.line.column), scale.convert([value])
    for name, share in (("feasible_share", series.feasible), ("reference_feasible_share", series.reference_feasible)):
        if share is not None:
            yield name_column(name, series.line.column), np.broadcast_to(share, series.y.shape)


def list_chart_columns(chart: Chart) -> DataColumns:
    """Return columns for each line, with a row for each point. The values that all lines have come first, once."""
    every, shared = [series for lines in chart.series for series in lines], chart.shared
    columns: DataColumns = []
    if shared:
        scale, values = getattr(chart, shared), getattr(every[0], shared)
        columns = list_category_columns(scale, values) if scale.categories else [(scale.column, scale.convert(values))]
    return columns + [column for series in every for column in _list_series_columns(chart, series)]


def _format_cell(value: Any) -> str:
    return escape_cell(value) if isinstance(value, str) else f"{value:.10g}"


def write_columns(columns: DataColumns, path: Path) -> None:
    """Write the CSV file. A missing number is `nan`, which pgfplots skips, and headings that are alike are numbered."""
    headings: list[str] = []
    for name, _ in columns:
        numbered = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
        headings.append(next(heading for heading in numbered if heading not in headings))
    rows = itertools.zip_longest(*(values for _, values in columns), fillvalue=np.nan)
    with write_atomically(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([headings, *(map(_format_cell, row) for row in rows)])
