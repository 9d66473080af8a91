"""A variable of the summary against a swept key, or against another variable."""

import numpy as np
import xarray as xr

from mimo_jax.analysis.quantities import DELIVERED, QUANTITIES
from mimo_jax.analysis.units import displayed, key_title
from mimo_jax.core.errors import InputError, listing
from mimo_jax.core.wording import option
from mimo_jax.plotting.arrangement import (
    VERSION,
    Line,
    Names,
    arrange,
    is_numeric,
    required_key,
    swept_key,
)
from mimo_jax.plotting.chart import NO_FEASIBLE, NO_POWERS, Chart, Guide, Series
from mimo_jax.plotting.request import Request
from mimo_jax.plotting.scales import Scale, key_scale, labels_on, scale_for
from mimo_jax.plotting.summarized import Summarized, checked, reference_to_skip, spelled
from mimo_jax.plotting.text import plain
from mimo_jax.store.points import Points

SIZES = ("antennas", "access_points", "users")
"""The keys whose best value is sought: more of them gives more rate, and costs more power."""
_MOST_MARKERS = 25


def ranked(results: xr.Dataset, keys: list[str]) -> list[str]:
    """The keys, from the one that best suits an axis."""

    def merit(name: str) -> tuple:
        size = results.sizes[name]
        return size > 1, displayed(results[name])[0].dtype.kind in "if", name == "antennas", size

    return sorted(keys, key=merit, reverse=True)


def rising(coordinate: xr.DataArray) -> np.ndarray:
    """The order in which a key's values are drawn: numbers rise, and choices stay as they were given."""
    values = displayed(coordinate)[0]
    return np.argsort(values, kind="stable") if values.dtype.kind in "if" else np.arange(len(values))


def category_scale(coordinate: xr.DataArray, names: Names, label: str | None) -> Scale:
    """An axis with one place for each of a key's values."""
    name, unit = str(coordinate.name), displayed(coordinate)[1]
    scale = scale_for(name, key_title(name), "1", [], names.key(name) if label is None else label)
    ticks = tuple(names.tick(name, place) for place in rising(coordinate))
    words = f"{scale.label} ({plain(unit)})" if scale.label and unit and unit not in scale.label else scale.label
    return Scale(name, words, unit, categories=ticks)


def variable_scale(name: str, fields: xr.Dataset, label: str | None, present: list[str]) -> Scale:
    return scale_for(name, fields.attrs["title"], fields.attrs["unit"], fields["value"], label, present)


def marks_peak(request: Request, y: str, keys: list[str]) -> bool:
    if request.peak is not None:
        return request.peak
    return y in QUANTITIES and QUANTITIES[y].unit == "bit/J" and all(key in SIZES for key in keys)


def _along(points: Points, request: Request, dims: list[str], x: str | None, traced: bool) -> str | None:
    """The key that each line runs along: that of the x axis, or the one that traces a variable against another."""
    if chosen := request.along if traced else x:
        key = required_key(points, chosen, "the key that a line follows" if traced else "the x axis")
        if key not in dims:
            raise InputError(f"{request.y} is taken over all values of {key}, so it cannot be drawn along that key")
        return key
    free = [name for name in dims if name not in (request.hue, request.dash, request.panel)]
    if traced:
        free = [name for name in free if is_numeric(points.results[name]) and len(points.axes[name]) > 1]
    elif not free:
        raise InputError(
            f"a curve needs a swept key for its x axis, and there is none left beside {listing([*points.axes])}"
            if points.axes
            else f"a curve needs a swept key, and these results have none; try {option('kind', 'cdf')}"
        )
    return next(iter(ranked(points.results, free)), None)


def _on_line(fields: xr.Dataset, line: Line, along: str | None) -> dict[str, np.ndarray]:
    at = fields.isel({name: place for name, place in line.places.items() if name in fields.dims})
    at = at.isel({along: rising(at[along])}) if along else at.expand_dims("point")
    return {str(name): values.values for name, values in at.items()}


def _peak(summarized: Summarized, y: str, along: str, line: Line) -> np.ndarray | None:
    """That of the very variable that is drawn. The highest point at an end of the swept values is no peak."""
    summary = summarized.summary(along, y)
    at = summary.isel({name: place for name, place in line.places.items() if name != VERSION})
    peak = np.array([float(at[f"best_{along}{end}"]) for end in ("", "_low", "_high")])
    return None if at[f"best_{along}_at_edge"] or np.isnan(peak[0]) else peak


def _spans_decades(values: np.ndarray, unit: str) -> bool:
    wide = values[0] > 0 and values[-1] >= 100 * values[0] and not unit.startswith("dB")
    return bool(wide and values[1] > 1.4 * values[0] and values[-1] > 1.4 * values[-2])


def curves(points: Points, request: Request) -> Chart:
    results, summarized = points.results, Summarized(points, request)
    y = summarized.compared(spelled(request.y or "energy_efficiency"))
    traced = request.x is not None and not swept_key(points, request.x) and summarized.knows(spelled(request.x))
    if request.along and not traced:
        raise InputError("along is for a curve whose x is a variable of the summary")
    if request.x and not traced:
        required_key(points, request.x, "the x axis")
    if not traced and y in DELIVERED:
        # One pass over the trials then gives both the curve and its peak.
        key = _along(points, request, [*points.axes], request.x, traced)
        if key and is_numeric(results[key]) and marks_peak(request, y, [key]):
            summarized.summary(key, y)
    *x_versions, y_versions = summarized.versions(*[spelled(request.x or "")] * traced, y)
    up, across = summarized.fields(y_versions), summarized.fields(x_versions[0]) if traced else None
    if across is not None:
        up, across = xr.broadcast(up, across)
    along = _along(points, request, [name for name in points.axes if name in up.dims], request.x, traced)
    numeric = along is not None and is_numeric(results[along])
    peaked = marks_peak(request, y, [along or ""]) and numeric and not traced and y in QUANTITIES
    if request.peak and not peaked:
        raise InputError("a peak is marked only on a mean or a share against a key whose values are numbers")

    names = Names(points, request)
    sizes = {str(name): size for name, size in up["value"].sizes.items() if name != along}
    joined = numeric if not traced else along is not None
    compared = "_difference" in y
    panels = arrange(sizes, names, request, joined, reference_to_skip(points, request) if compared else None)

    def series_of(line: Line) -> Series:
        found = _on_line(up, line, along)
        places = np.arange(len(found["value"]))
        interval = np.stack([found["low"], found["high"]])
        series = Series(line, places, found["value"], found["trials"], found["few"], None, interval, found["at_edge"])
        if across is not None:
            other = _on_line(across, line, along)
            series.x, series.x_interval = other["value"], np.stack([other["low"], other["high"]])
            series.few, series.trials = series.few | other["few"], np.minimum(series.trials, other["trials"])
            drawn = np.flatnonzero(np.isfinite(series.x + series.y))
            if along and drawn.size and line.hue == 0 and not line.dash:
                series.notes = {i: names.entry({along: rising(results[along])[i]}) for i in drawn[[0, -1]]}
        elif along and numeric:
            series.x = np.sort(results[along].values)
            series.peak = _peak(summarized, y_versions[line.delivered], along, line) if peaked else None
        if len(places) >= 2 * _MOST_MARKERS:
            series.markers = places[:: len(places) // _MOST_MARKERS].tolist()
        return series

    present = labels_on(request.ax, "x")
    if across is not None:
        x_scale = variable_scale(x_versions[0][0], across, request.xlabel, present)
    elif numeric:
        label = names.key(along or "") if request.xlabel is None else request.xlabel
        x_scale = key_scale(results[along], label, present)
    else:
        x_scale = category_scale(results[along], names, request.xlabel)
    y_scale = variable_scale(y, up, request.ylabel, labels_on(request.ax, "y"))
    series = [[series_of(line) for line in panel.lines] for panel in panels]
    chart = Chart(x_scale, y_scale, panels, series, summarized.caption(up.attrs["count"]), joined=joined)
    chart.shared = "" if traced else "x"
    chart.empty = NO_POWERS if up.attrs["count"].endswith("with_powers") else NO_FEASIBLE
    if numeric and not traced:
        chart.whole_x = results[along].dtype.kind == "i"
        chart.logx = _spans_decades(x_scale.shown(series[0][0].x), x_scale.unit)
    if compared and request.against:
        guide = Guide(False, 0, f"{names.entry(checked(points, request).reference)} (reference)")
        chart.guides = dict.fromkeys(range(len(panels)), guide)
    return chart
