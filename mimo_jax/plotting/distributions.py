"""Empirical distributions: one line for each point of a sweep."""

import itertools

import numpy as np

from mimo_jax.analysis.quantities import DELIVERED
from mimo_jax.analysis.statistics import FEW_TRIALS
from mimo_jax.core.errors import InputError
from mimo_jax.plotting.arrangement import VERSION, Line, Panel, Wording, arrange
from mimo_jax.plotting.chart import NO_POWERS, Chart, Guide, Series, describe_trials
from mimo_jax.plotting.request import PlotRequest
from mimo_jax.plotting.scales import make_scale, read_labels
from mimo_jax.plotting.summarized import FigureSummary, find_skipped, parse_trial_request, shows_delivered
from mimo_jax.plotting.trial_values import TrialValues, parse_cdf_variable
from mimo_jax.store.points import Points

_LEVELS = 501
_LOWEST_SINR_DB = -30
"""Users who are all but switched off would stretch the axis. Their share is the height at which the curve enters."""
_DELIVERED = DELIVERED | {"rate": "true_rate", "design_sinr_db": "sinr_db"}


def _compute_quantiles(values: np.ndarray, logarithmic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return values and the shares at or below them. In a tail, and among infinite values, nothing is interpolated."""
    values = values[~np.isnan(values)]
    if not values.size:
        return np.full(_LEVELS, np.nan), np.linspace(0, 1, _LEVELS)
    if logarithmic:
        ranks = np.geomspace(1, values.size, _LEVELS).round().astype(int)
        return np.sort(values)[ranks - 1], ranks / values.size
    levels = np.linspace(0, 1, _LEVELS)
    return np.quantile(values, levels, method="linear" if np.isfinite(values).all() else "inverted_cdf"), levels


def make_whole_series(
    line: Line, x: np.ndarray, y: np.ndarray, trials: int, request: PlotRequest, markers: list[int] | None = None
) -> Series:
    """Return a line that has one count of trials. It is ringed only where the figure does not state that count."""
    few = np.zeros(len(x), bool)
    few[slice(None) if markers is None else markers] = trials < FEW_TRIALS and not request.captioned
    return Series(line, x, y, np.array([trials]), few, markers=markers)


def _make_floor_guide(points: Points, panel: Panel) -> Guide | None:
    """Return a line at the minimum rate, if all lines of the panel have the same."""
    indices = (tuple(line.places[name] for name in points.axes) for line in panel.lines)
    floors = [points.point(index).get("min_rate", 0) for index in indices]
    alike = all(isinstance(floor, float | int) and floor == floors[0] for floor in floors)
    return Guide(True, floors[0], "minimum rate") if alike and floors[0] > 0 else None


def add_feasible_shares(points: Points, request: PlotRequest, panels: list[list[Series]]) -> None:
    """Give each line its point's feasible share, if the figure shows those."""
    if (shares := FigureSummary(points, request).read_feasible_shares()) is not None:
        for series in itertools.chain(*panels):
            series.feasible = shares["feasible"].isel({name: series.line.places[name] for name in points.axes}).values


def chart_distributions(points: Points, request: PlotRequest) -> Chart:
    """Return the lines of `kind = cdf`."""
    if request.x and request.y:
        raise InputError("a cdf plot shows one variable; give it as y")
    usual = "rate" if "rate" in points.results and "true_rate" not in points.results else "true_rate"
    variables = [variable := parse_cdf_variable(points, request.y or request.x or usual)]
    title, unit = variable.title, variable.unit
    if request.delivered and variable.name not in _DELIVERED:
        raise InputError(f"{variable.name} has no delivered value; {', '.join(_DELIVERED)} have one")
    if (
        variable.name in _DELIVERED
        and shows_delivered(points, request)
        and (request.delivered or "true_rate" in points.results)
    ):
        variables.append(parse_cdf_variable(points, _DELIVERED[variable.name]))
        title = {"rate": "Rate", "design_sinr_db": "SINR"}.get(variable.name, title)
    readers, wording = [TrialValues(points, request, each) for each in variables], Wording(points, request)
    sizes = dict(zip(points.axes, points.shape, strict=True)) | ({VERSION: 2} if len(variables) > 1 else {})
    panels = arrange(sizes, wording, request, skipped=find_skipped(points, request))

    def make_series(line: Line, place: int) -> Series:
        values = readers[-1 if line.delivered else 0].read(line.places)
        markers = list(range((10 + 23 * place) % 60, _LEVELS, 60))
        return make_whole_series(line, *_compute_quantiles(values, request.logy), len(values), request, markers)

    series = [[make_series(line, place) for place, line in enumerate(panel.lines)] for panel in panels]
    add_feasible_shares(points, request, series)
    curves = np.array([each.x for lines in series for each in lines])
    name = variable.name
    if request.against:
        title = f"{title}: difference"
        name, unit = (f"{name}_difference_percent", "%") if request.percent else (f"{name}_difference", unit)
    x = make_scale(name, title, unit, curves[:, : _LEVELS * 9 // 10], request.xlabel, read_labels(request.ax, "x"))
    y = make_scale("share", "Share at or below", "1", [], request.ylabel, read_labels(request.ax, "y"))
    caption = describe_trials(readers[0].trial_set, "curve")
    if readers[0].failures_as_zero:
        caption = "Each curve counts a trial that is not feasible as 0"
    chart = Chart(x, y, panels, series, caption, NO_POWERS, ylim=(None if request.logy else 0, 1 / y.factor))
    chart.shared = "" if request.logy else "y"
    shown = curves[np.isfinite(curves)]
    if name.endswith("sinr_db") and shown.size and shown.min() < _LOWEST_SINR_DB < shown.max():
        chart.xlim = (_LOWEST_SINR_DB, shown.max() + 2)
    if reference := parse_trial_request(points, request).reference:
        chart.guides = dict.fromkeys(range(len(panels)), Guide(True, 0, f"{wording.describe(reference)} (reference)"))
    elif variable.name in ("true_rate", "rate", "worst_rate"):
        chart.guides = {
            place: guide for place, panel in enumerate(panels) if (guide := _make_floor_guide(points, panel))
        }
    return chart
