"""The mean efficiency as solvers work: one line for each point of a sweep."""

import dataclasses

import numpy as np

from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.plotting.arrangement import Line, Wording, arrange
from mimo_jax.plotting.chart import Chart, Series, describe_trials
from mimo_jax.plotting.distributions import add_feasible_shares, make_whole_series
from mimo_jax.plotting.request import PlotRequest
from mimo_jax.plotting.scales import make_scale, read_labels
from mimo_jax.plotting.trial_values import CdfVariable, TrialValues, require
from mimo_jax.store.points import Points

_AXES = {
    "iterations": ("iteration", "Iteration", "1"),
    "seconds": ("time", "Time for a trial", "s"),
    "outer": ("iteration", "Outer iteration", "1"),
}
"""For each choice of `x`: its name in a table of numbers, its label and its unit."""
_SETTLED = 1e-4
"""A mean that stays this near its final value has nothing more to show."""
_MOST_MARKERS = 10
_WIDEST_LINEAR = 300
"""An axis whose ends are further apart than this ratio is logarithmic."""

Curve = tuple[np.ndarray, np.ndarray]


def _count_moving(means: np.ndarray) -> int:
    """Return the count of places, on the last axis, before all the means have settled."""
    is_moving = np.abs(means - means[..., -1:]) > _SETTLED * means[..., -1:]
    return int(np.flatnonzero(is_moving.reshape(-1, means.shape[-1]).any(0)).max(initial=-1)) + 1


def _average_history(places: np.ndarray, history: np.ndarray, iterations: np.ndarray, final: float) -> Curve:
    """Return the counts of iterations at which the mean changes, and the means there.

    A trial that has no powers yet counts as 0. The curve goes on until it has settled and half the trials have ended.
    """
    kept = (places < iterations.max()) & ~np.isnan(history).all(0)
    x, y = np.append(places[kept], iterations.max()), np.append(np.nan_to_num(history[:, kept]).mean(0), final)
    last = max(_count_moving(y), int(np.searchsorted(x, np.median(iterations))))
    shown = np.append(np.flatnonzero(np.diff(y[:last], prepend=np.nan)), last)
    return x[shown].astype(float), y[shown]


def _choose_axis(points: Points, request: PlotRequest) -> str:
    axis = (request.x or ("iterations" if "efficiency_history" in points.results else "outer")).lower()
    if axis not in _AXES:
        raise make_unknown_error("x of a convergence plot", request.x, _AXES)
    if axis != "outer" and not {"efficiency_history", "solve_seconds"} <= set(points.results):
        raise InputError(f"these results hold only outer iterations, and no {axis}; compute them anew")
    return axis


def chart_convergence(points: Points, request: PlotRequest) -> Chart:
    """Return the lines of `kind = convergence`."""
    require(points, "efficiency_trace")
    if request.over == "all":
        raise InputError("a trial without powers has no iterations to show; choose the feasible or the common trials")
    axis, choice = _choose_axis(points, request), dataclasses.replace(request, over=request.over or "feasible")
    names = ["efficiency_trace"] if axis == "outer" else ["efficiency_history", "iterations", "energy_efficiency"]
    readers = [TrialValues(points, choice, CdfVariable(name, "", "", name)) for name in names]
    timer = TrialValues(points, choice, CdfVariable("solve_seconds", "", "", "solve_seconds"))
    panels = arrange(dict(zip(points.axes, points.shape, strict=True)), Wording(points, request), request)

    def trace_line(line: Line) -> tuple[Curve, int]:
        trace, *others = (reader.read(line.places) for reader in readers)
        places = np.arange(1.0, trace.shape[1] + 1) if axis == "outer" else points.results["iterations_done"].values
        if not len(trace):
            return (places, places * np.nan), 0
        if axis == "outer":
            return (places, trace.mean(0)), len(trace)
        iterations, final = (values[: len(trace)] for values in others)
        x, y = _average_history(places, trace, iterations, final.mean())
        if axis == "seconds":
            x = timer.read(line.places).mean() * (x / iterations.mean() if iterations.any() else np.ones(1))
        return (x, y), len(trace)

    found = {id(line): trace_line(line) for panel in panels for line in panel.lines}
    curves = [curve for curve, _ in found.values()]
    if axis == "outer":
        end = max(_count_moving(np.array([y for _, y in curves])) + 3, 6)
    else:
        end = max([1, *(x[-1] for (x, _), trials in found.values() if trials)])

    def make_series(line: Line) -> Series:
        (x, y), trials = found[id(line)]
        if axis == "outer":
            x, y = x[:end], y[:end]
        elif not trials:
            x, y = x[:1] * np.nan, y[:1]
        elif not x.any():  # a rule that does not iterate is a level
            x, y = np.array([1.0, end]), y.repeat(2)
        markers = np.unique(np.linspace(0, len(x) - 1, _MOST_MARKERS).round().astype(int)).tolist()
        return make_whole_series(line, x, y, trials, request, None if axis == "outer" else markers)

    series = [[make_series(line) for line in panel.lines] for panel in panels]
    add_feasible_shares(points, request, series)
    xs, ys = (np.concatenate([getattr(each, name) for lines in series for each in lines]) for name in "xy")
    x = make_scale(*_AXES[axis], xs, request.xlabel, read_labels(request.ax, "x"))
    y = make_scale(
        "energy_efficiency", "Mean energy efficiency", "bit/J", ys, request.ylabel, read_labels(request.ax, "y")
    )
    chart = Chart(x, y, panels, series, describe_trials(readers[0].trial_set, "curve"), whole_x=axis != "seconds")
    chart.shared = "x" if axis == "outer" else ""
    chart.logx = axis == "seconds" or bool(np.nanmax(xs, initial=0) > _WIDEST_LINEAR * np.nanmin(xs, initial=np.inf))
    return chart
