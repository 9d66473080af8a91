"""The plotted numbers as a CSV file, in the units of the axes, for pgfplots and other programs."""

import csv
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mimo_jax.core.errors import InputError, check_output
from mimo_jax.plotting.chart import Chart, Series
from mimo_jax.plotting.marks import height_at
from mimo_jax.plotting.scales import Scale
from mimo_jax.plotting.text import column_name
from mimo_jax.store.files import drafted

Columns = list[tuple[str, Sequence[Any] | np.ndarray]]


def check_data_path(path: Path) -> None:
    if path.suffix.lower() != ".csv":
        raise InputError(f"cannot write {path}: the name for the plotted numbers must end in .csv")
    check_output(path, force=True)


def category_columns(scale: Scale, places: np.ndarray) -> Columns:
    """A choice as its place on the axis, and by its name."""
    names = [(scale.categories or ())[place].replace("\n", " ").replace(r"\$", "$") for place in places]
    return [(column_name(scale.name, "place"), places), (scale.column, names)]


def _series_columns(chart: Chart, series: Series) -> Iterator[tuple[str, Any]]:
    for axis, scale, interval in (("x", chart.x, series.x_interval), ("y", chart.y, series.y_interval)):
        if axis != chart.shared:
            name = column_name(scale.column, series.line.column)
            yield name, scale.shown(getattr(series, axis))
            if interval is not None:
                yield from zip((f"{name}_low", f"{name}_high"), scale.shown(interval), strict=True)
    yield column_name("trials", series.line.column), np.broadcast_to(series.trials, series.y.shape)
    if series.peak is not None:
        peak = chart.x.shown(series.peak)
        height = height_at(peak[0], chart.x.shown(series.x), chart.y.shown(series.y))
        for scale, value in ((chart.x, peak[0]), (chart.y, height)):
            yield column_name("peak", scale.column, series.line.column), [value]


def chart_columns(chart: Chart) -> Columns:
    """A row for each point, and columns for each line. The values that all lines have come first, once."""
    every, shared = [series for lines in chart.series for series in lines], chart.shared
    columns: Columns = []
    if shared:
        scale, values = getattr(chart, shared), getattr(every[0], shared)
        columns = category_columns(scale, values) if scale.categories else [(scale.column, scale.shown(values))]
    return columns + [column for series in every for column in _series_columns(chart, series)]


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return f"{value:.10g}"
    # A spreadsheet would run text that starts like a formula.
    return f"'{value}" if value.lstrip()[:1] in tuple("=+-@") and not _is_number(value) else value


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def write_columns(columns: Columns, path: Path) -> None:
    """A missing number is `nan`, which pgfplots skips. Headings that would be alike are numbered."""
    headings: list[str] = []
    for name, _ in columns:
        numbered = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
        headings.append(next(heading for heading in numbered if heading not in headings))
    rows = itertools.zip_longest(*(values for _, values in columns), fillvalue=np.nan)
    with drafted(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([headings, *(map(_cell, row) for row in rows)])
