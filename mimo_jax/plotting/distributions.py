"""Empirical distributions, and the mean efficiency after each iteration: one line for each point of a sweep."""

import dataclasses

import numpy as np

from mimo_jax.analysis.quantities import DELIVERED
from mimo_jax.analysis.statistics import FEW_TRIALS
from mimo_jax.core.errors import InputError
from mimo_jax.plotting.arrangement import VERSION, Line, Names, Panel, arrange
from mimo_jax.plotting.chart import NO_POWERS, Chart, Guide, Series, caption_for
from mimo_jax.plotting.request import Request
from mimo_jax.plotting.scales import labels_on, scale_for
from mimo_jax.plotting.summarized import checked, reference_to_skip, shows_delivered
from mimo_jax.plotting.trial_values import Source, TrialValues, require, source_of
from mimo_jax.store.points import Points

_LEVELS = 501
_LOWEST_SINR_DB = -30
"""Users who are all but switched off would stretch the axis. Their share is the height at which the curve enters."""
_DELIVERED = DELIVERED | {"rate": "true_rate", "design_sinr_db": "sinr_db"}


def _quantiles(values: np.ndarray, logarithmic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The values and the shares at or below them. In a tail, and among infinite values, nothing is interpolated."""
    values = values[~np.isnan(values)]
    if not values.size:
        return np.full(_LEVELS, np.nan), np.linspace(0, 1, _LEVELS)
    if logarithmic:
        ranks = np.geomspace(1, values.size, _LEVELS).round().astype(int)
        return np.sort(values)[ranks - 1], ranks / values.size
    levels = np.linspace(0, 1, _LEVELS)
    return np.quantile(values, levels, method="linear" if np.isfinite(values).all() else "inverted_cdf"), levels


def _series(
    line: Line, x: np.ndarray, y: np.ndarray, trials: int, request: Request, markers: list[int] | None = None
) -> Series:
    """A whole line has one count of trials. It is ringed only where the figure does not state that count."""
    few = np.zeros(len(x), bool)
    few[slice(None) if markers is None else markers] = trials < FEW_TRIALS and not request.captioned
    return Series(line, x, y, np.array([trials]), few, markers=markers)


def _minimum_rate(points: Points, panel: Panel) -> Guide | None:
    indices = (tuple(line.places[name] for name in points.axes) for line in panel.lines)
    floors = [points.point(index).get("min_rate", 0) for index in indices]
    alike = all(isinstance(floor, float | int) and floor == floors[0] for floor in floors)
    return Guide(True, floors[0], "minimum rate") if alike and floors[0] > 0 else None


def distributions(points: Points, request: Request) -> Chart:
    if request.x and request.y:
        raise InputError("a cdf plot shows one variable; give it as y")
    usual = "rate" if "rate" in points.results and "true_rate" not in points.results else "true_rate"
    sources = [source := source_of(points, request.y or request.x or usual)]
    title, unit = source.title, source.unit
    if request.delivered and source.name not in _DELIVERED:
        raise InputError(f"{source.name} has no delivered value; {', '.join(_DELIVERED)} have one")
    if (
        source.name in _DELIVERED
        and shows_delivered(points, request)
        and (request.delivered or "true_rate" in points.results)
    ):
        sources.append(source_of(points, _DELIVERED[source.name]))
        title = {"rate": "Rate", "design_sinr_db": "SINR"}.get(source.name, title)
    reader, names = TrialValues(points, request), Names(points, request)
    sizes = dict(zip(points.axes, points.shape, strict=True)) | ({VERSION: 2} if len(sources) > 1 else {})
    panels = arrange(sizes, names, request, skipped=reference_to_skip(points, request))

    def series_of(line: Line, place: int) -> Series:
        values = reader.at(sources[line.delivered], line.places)
        markers = list(range((10 + 23 * place) % 60, _LEVELS, 60))
        return _series(line, *_quantiles(values, request.logy), len(values), request, markers)

    series = [[series_of(line, place) for place, line in enumerate(panel.lines)] for panel in panels]
    curves = np.array([each.x for lines in series for each in lines])
    name = source.name
    if request.against:
        title = f"{title}: difference"
        name, unit = (f"{name}_difference_percent", "%") if request.percent else (f"{name}_difference", unit)
    x = scale_for(name, title, unit, curves[:, : _LEVELS * 9 // 10], request.xlabel, labels_on(request.ax, "x"))
    y = scale_for("share", "Share at or below", "1", [], request.ylabel, labels_on(request.ax, "y"))
    caption = caption_for(reader.trial_set(source), "curve")
    chart = Chart(x, y, panels, series, caption, NO_POWERS, ylim=(None if request.logy else 0, 1 / y.factor))
    chart.shared = "" if request.logy else "y"
    shown = curves[np.isfinite(curves)]
    if name.endswith("sinr_db") and shown.size and shown.min() < _LOWEST_SINR_DB < shown.max():
        chart.xlim = (_LOWEST_SINR_DB, shown.max() + 2)
    if reference := checked(points, request).reference:
        chart.guides = dict.fromkeys(range(len(panels)), Guide(True, 0, f"{names.entry(reference)} (reference)"))
    elif source.name in ("true_rate", "rate", "worst_rate"):
        chart.guides = {place: guide for place, panel in enumerate(panels) if (guide := _minimum_rate(points, panel))}
    return chart


def convergence(points: Points, request: Request) -> Chart:
    require(points, "efficiency_trace")
    source = Source("efficiency_trace", "Mean energy efficiency", "bit/J", "efficiency_trace")
    if request.over == "all":
        raise InputError("a trial without powers has no iterations to show; choose the feasible or the common trials")
    reader = TrialValues(points, dataclasses.replace(request, over=request.over or "feasible"))
    names = Names(points, request)
    panels = arrange(dict(zip(points.axes, points.shape, strict=True)), names, request)

    def mean_trace(line: Line) -> tuple[np.ndarray, int]:
        traces = reader.at(source, line.places)
        return traces.mean(0) if len(traces) else np.full(traces.shape[1], np.nan), len(traces)

    found = [[(line, *mean_trace(line)) for line in panel.lines] for panel in panels]
    means = np.array([mean for lines in found for _, mean, _ in lines])
    moving = np.flatnonzero((np.abs(means - means[:, -1:]) > 1e-4 * means[:, -1:]).any(0))
    steps = np.arange(min(max(moving.max(initial=0) + 4, 6), means.shape[1]))
    series = [
        [_series(line, steps + 1, mean[steps], trials, request) for line, mean, trials in lines] for lines in found
    ]
    x = scale_for("iteration", "Outer iteration", "1", [], request.xlabel)
    y = scale_for("energy_efficiency", source.title, source.unit, means, request.ylabel, labels_on(request.ax, "y"))
    return Chart(x, y, panels, series, caption_for(reader.trial_set(source), "curve"), whole_x=True)
