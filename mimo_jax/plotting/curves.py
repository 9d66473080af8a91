"""A variable of the summary against a swept key, or against another variable."""

import itertools

import numpy as np
import xarray as xr

from mimo_jax.analysis.quantities import QUANTITIES
from mimo_jax.analysis.request import SIZE_KEYS
from mimo_jax.analysis.units import describe_key, display_values
from mimo_jax.core.errors import InputError, format_names
from mimo_jax.core.wording import spell_option
from mimo_jax.plotting.arrangement import (
    Line,
    Wording,
    arrange,
    find_swept_key,
    is_numeric,
    require_swept_key,
)
from mimo_jax.plotting.chart import NO_FEASIBLE, NO_POWERS, Chart, Guide, Series
from mimo_jax.plotting.request import PlotRequest
from mimo_jax.plotting.scales import Scale, make_key_scale, make_scale, read_labels
from mimo_jax.plotting.summarized import (
    PEAK_FIELDS,
    FigureSummary,
    find_skipped,
    is_summary_variable,
    parse_trial_request,
    respell,
    strip_comparison,
)
from mimo_jax.plotting.text import escape_text
from mimo_jax.store.points import Points

_MOST_MARKERS = 25
_STAR_SIZE = 0.04
"""As a share of a panel's width or height."""
_NEARLY_ALL = 0.9
"""Where no feasible share is lower, a journal's figure states the least, and spends no strip on them."""
_NO_PEAK = "a peak is marked only on a mean or a share against a key whose values are numbers"


def rank_keys(results: xr.Dataset, keys: list[str]) -> list[str]:
    """Return the keys, from the one that best suits an axis."""

    def rate_key(name: str) -> tuple:
        size = results.sizes[name]
        return size > 1, display_values(results[name])[0].dtype.kind in "if", name == "antennas", size

    return sorted(keys, key=rate_key, reverse=True)


def order_values(coordinate: xr.DataArray) -> np.ndarray:
    """Return the order in which a key's values are drawn: numbers rise, and choices stay as they were given."""
    values = display_values(coordinate)[0]
    return np.argsort(values, kind="stable") if values.dtype.kind in "if" else np.arange(len(values))


def make_category_scale(coordinate: xr.DataArray, wording: Wording, label: str | None) -> Scale:
    """Return an axis with one place for each of a key's values."""
    name, unit = str(coordinate.name), display_values(coordinate)[1]
    scale = make_scale(name, describe_key(name), "1", [], wording.get_label(name) if label is None else label)
    categories = tuple(wording.name_value(name, place) for place in order_values(coordinate))
    ticks = tuple(wording.make_tick(name, place) for place in order_values(coordinate))
    words = f"{scale.label} ({escape_text(unit)})" if scale.label and unit and unit not in scale.label else scale.label
    return Scale(name, words, unit, categories=categories, ticks=ticks)


def make_variable_scale(name: str, fields: xr.Dataset, label: str | None, present: list[str]) -> Scale:
    """Return the axis of a variable that `FigureSummary.read` has given."""
    title = fields.attrs["title"]
    if fields.attrs["is_of_survivors"]:
        title += ", if feasible"
    return make_scale(name, title, fields.attrs["unit"], fields["value"], label, present)


def marks_peak(request: PlotRequest, y: str, keys: list[str], is_of_survivors: bool = False) -> bool:
    """Return whether a peak of `y` along these keys is marked.

    By default that of an efficiency is, unless failed trials were left out, which favours the points that have many.
    """
    if request.peak is not None:
        return request.peak
    is_efficiency = y in QUANTITIES and QUANTITIES[y].unit == "bit/J"
    return is_efficiency and set(keys) <= {*SIZE_KEYS, "converter_bits"} and not is_of_survivors


def _choose_along(points: Points, request: PlotRequest, dims: list[str], x: str | None, traced: bool) -> str | None:
    """Return the key that each line runs along: that of the x axis, or one that traces a variable against another."""
    if chosen := request.along if traced else x:
        key = require_swept_key(points, chosen, "the key that a line follows" if traced else "the x axis")
        if key not in dims:
            raise InputError(f"{request.y} is taken over all values of {key}, so it cannot be drawn along that key")
        return key
    free = [name for name in dims if name not in (request.hue, request.dash, request.panel)]
    if traced:
        free = [name for name in free if is_numeric(points.results[name]) and len(points.axes[name]) > 1]
    elif not free:
        raise InputError(
            f"a curve needs a swept key for its x axis, and there is none left beside {format_names([*points.axes])}"
            if points.axes
            else f"a curve needs a swept key, and these results have none; try {spell_option('kind', 'cdf')}"
        )
    return next(iter(rank_keys(points.results, free)), None)


def _select_line(fields: xr.Dataset, line: Line, along: str | None) -> dict[str, np.ndarray]:
    """Return the fields at the points of one line, in the order in which they are drawn."""
    at = fields.isel({name: place for name, place in line.places.items() if name in fields.dims})
    at = at.isel({along: order_values(at[along])}) if along else at.expand_dims("point")
    return {str(name): values.values for name, values in at.items()}


def _spans_decades(values: np.ndarray, unit: str) -> bool:
    """Return whether rising values are spread by ratios over two decades, and so suit a logarithmic axis."""
    wide = values[0] > 0 and values[-1] >= 100 * values[0] and not unit.startswith("dB")
    return bool(wide and values[1] > 1.4 * values[0] and values[-1] > 1.4 * values[-2])


def _make_series(line: Line, along: str | None, up: xr.Dataset, across: xr.Dataset | None) -> Series:
    """Return a line of the variable `up`, against the variable `across` if there is one, or else the key `along`."""
    found = _select_line(up, line, along)
    places, interval = np.arange(len(found["value"])), np.stack([found["low"], found["high"]])
    series = Series(line, places, found["value"], found["trials"], found["few"], None, interval, found["at_edge"])
    series.feasible, series.reference_feasible = found.get("feasible"), found.get("reference")
    if across is not None:
        other = _select_line(across, line, along)
        series.x, series.x_interval = other["value"], np.stack([other["low"], other["high"]])
        series.few, series.trials = series.few | other["few"], np.minimum(series.trials, other["trials"])
    elif is_numeric(up[along]):
        series.x = np.sort(up[along].values)
    if np.isfinite(found.get("peak", np.nan)):
        series.peak = np.array([found[f"peak{end}"] for end in PEAK_FIELDS])
    if len(places) >= 2 * _MOST_MARKERS:
        series.markers = places[:: len(places) // _MOST_MARKERS].tolist()
    return series


def _remove_heaped_peaks(panels: list[list[Series]]) -> None:
    """Mark no peak if two stars of a panel would touch."""
    for lines in panels:
        peaks = np.reshape([series.peak[[0, -1]] for series in lines if series.peak is not None], (-1, 2))
        drawn = np.ma.masked_invalid(np.concatenate([np.stack([series.x, series.y], 1) for series in lines]))
        if any((abs(a - b) <= _STAR_SIZE * np.ma.ptp(drawn, 0)).all() for a, b in itertools.combinations(peaks, 2)):
            for series in itertools.chain(*panels):
                series.peak = None


def _read_tradeoff(
    points: Points, request: PlotRequest, summary: FigureSummary, x: str, y: str
) -> tuple[xr.Dataset, xr.Dataset, str | None]:
    """Return the variables of the y axis and of the x axis, and the key that traces each line."""
    across, up = xr.broadcast(*map(summary.read, summary.list_versions(x, y)))
    if request.peak:
        raise InputError(_NO_PEAK)
    return up, across, _choose_along(points, request, [name for name in points.axes if name in up.dims], x, True)


def _read_curve(points: Points, request: PlotRequest, summary: FigureSummary, y: str) -> tuple[xr.Dataset, str | None]:
    """Return the variable of the y axis, with its peak if that is marked, and the key of the x axis."""
    if request.along:
        raise InputError("along is for a curve whose x is a variable of the summary")
    dims = points.axes if strip_comparison(y) in QUANTITIES else summary.read([y]).dims
    along = _choose_along(points, request, [name for name in points.axes if name in dims], request.x, False)
    can_peak = y in QUANTITIES and is_numeric(points.results[along])
    if request.peak and not can_peak:
        raise InputError(_NO_PEAK)
    is_peaked = can_peak and marks_peak(request, y, [along or ""])
    up = summary.read(summary.list_versions(y)[0], peak_along=along if is_peaked else None)
    if is_peaked and not marks_peak(request, y, [along or ""], up.attrs["is_of_survivors"]):
        up = up.drop_vars("peak")
    return up, along


def chart_curves(points: Points, request: PlotRequest) -> Chart:
    """Return the lines of `kind = curve`."""
    results, summary, wording = points.results, FigureSummary(points, request), Wording(points, request)
    x, y = respell(request.x or ""), summary.name_comparison(respell(request.y or "energy_efficiency"))
    across = None
    if is_summary_variable(x) and not find_swept_key(points, request.x):
        up, across, along = _read_tradeoff(points, request, summary, x, y)
        shares, is_joined = summary.read_feasible_shares(x, y), along is not None
        x_scale = make_variable_scale(x, across, request.xlabel, read_labels(request.ax, "x"))
    else:
        up, along = _read_curve(points, request, summary, y)
        shares, is_joined = summary.read_feasible_shares(y), is_numeric(results[along])
        if is_joined:
            label = wording.get_label(along or "") if request.xlabel is None else request.xlabel
            x_scale = make_key_scale(results[along], label, read_labels(request.ax, "x"))
        else:
            x_scale = make_category_scale(results[along], wording, request.xlabel)
    if shares is not None:
        up = up.assign(shares)

    sizes = {str(name): size for name, size in up["value"].sizes.items() if name != along}
    is_compared = "_difference" in y
    panels = arrange(sizes, wording, request, is_joined, find_skipped(points, request) if is_compared else None)
    series = [[_make_series(line, along, up, across) for line in panel.lines] for panel in panels]
    y_scale = make_variable_scale(y, up, request.ylabel, read_labels(request.ax, "y"))
    chart = Chart(x_scale, y_scale, panels, series, summary.write_caption(up), joined=is_joined)
    if request.style == "ieee" and not request.ax:
        if shares is not None and not request.feasible and (least := float(shares.to_dataarray().min())) >= _NEARLY_ALL:
            chart.least_feasible = least
        if request.peak is None:
            _remove_heaped_peaks(series)
    chart.has_strips = shares is not None and chart.least_feasible is None
    chart.empty = NO_POWERS if up.attrs["count"].endswith("with_powers") else NO_FEASIBLE
    if across is not None:
        chart.shared = ""
        for first in (lines[0] for lines in series):
            if along and (drawn := np.flatnonzero(np.isfinite(first.x + first.y))).size:
                first.notes = {i: wording.describe({along: order_values(results[along])[i]}) for i in drawn[[0, -1]]}
    elif is_joined:
        chart.whole_x = results[along].dtype.kind == "i"
        chart.logx = _spans_decades(x_scale.convert(series[0][0].x), x_scale.unit)
    if is_compared and request.against:
        guide = Guide(False, 0, f"{wording.describe(parse_trial_request(points, request).reference)} (reference)")
        chart.guides = dict.fromkeys(range(len(panels)), guide)
    return chart
