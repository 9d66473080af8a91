"""Marks on single points: those that rest on few trials, peaks, and best values at an end of the grid."""

import itertools
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from mimo_jax.analysis.statistics import FEW_TRIALS
from mimo_jax.plotting.chart import Chart, Series
from mimo_jax.plotting.legend import Entries, is_clear
from mimo_jax.plotting.style import get_ink

MARK = "_mark"
"""The label of a line that is not data."""
FEW = f"under {FEW_TRIALS} trials"
PEAK = "peak"
AT_EDGE = "at an end of the grid"


def mark_points(axes: Axes, meaning: str, x: Any, y: Any, **changes: Any) -> Entries:
    """Draw one kind of mark on these points, and return its entry for the legend."""
    if not len(x):
        return []
    size = matplotlib.rcParams["lines.markersize"]
    look = {
        FEW: {"marker": "o", "markersize": 2.2 * size, "markerfacecolor": "none", "color": "0.45"},
        AT_EDGE: {"marker": "x", "markersize": 2 * size, "color": get_ink()},
    }.get(meaning, {"marker": "*", "markersize": 2.3 * size, "markerfacecolor": "#f0e442", "color": get_ink()})
    (line,) = axes.plot(x, y, linestyle="none", markeredgewidth=0.6, zorder=3, label=MARK, **look | changes)
    return [(line, meaning)]


def write_note(axes: Axes, words: str, x: float, y: float) -> None:
    """Write beside a point of a panel that has been laid out, on a side that is free if there is one."""
    size = matplotlib.rcParams["legend.fontsize"]
    text = axes.annotate(words, (x, y), (0, 0), textcoords="offset points", fontsize=size, in_layout=False)
    sides = [("left", 1), ("right", -1)] if x > np.mean(axes.get_xlim()) else [("right", -1), ("left", 1)]
    # If no place is free the last is kept, which is towards the middle of the panel.
    for far, (across, right), (upright, up) in itertools.product(
        (8, 14), sides, [("bottom", 1), ("top", -1), ("center", 0)]
    ):
        text.set(position=(far * right, far * up / 2), ha=across, va=upright)
        if is_clear(text, axes):
            return


class Marks:
    """Collects the marks of one panel, so that each kind is drawn and explained once."""

    def __init__(self) -> None:
        self._points: dict[str, list[tuple[float, float]]] = {PEAK: [], AT_EDGE: [], FEW: []}
        self._intervals: list[tuple[float, float]] = []

    def add(self, chart: Chart, series: Series, x: np.ndarray, y: np.ndarray) -> None:
        """Take in the marks of a line, whose points the axes show at `x` and `y`."""
        for meaning, which in ((FEW, series.few), (AT_EDGE, series.at_edge)):
            if which is not None:
                chosen = which & np.isfinite(x + y)
                self._points[meaning] += zip(x[chosen], y[chosen], strict=True)
        if series.peak is not None:
            (place, low, high), height = chart.x.convert(series.peak[:3]), float(chart.y.convert(series.peak[3]))
            self._points[PEAK].append((place, height))
            self._intervals += [(low, height), (high, height), (np.nan, np.nan)]

    def draw(self, axes: Axes) -> Entries:
        """Draw the marks, and return their entries for the legend."""
        if self._intervals:
            bar = {"color": get_ink(), "linewidth": 0.6, "linestyle": "-", "marker": "|", "markeredgewidth": 0.6}
            axes.plot(*np.transpose(self._intervals), zorder=2.9, label=MARK, **bar)
        return [
            e
            for meaning, points in self._points.items()
            for e in mark_points(axes, meaning, *np.reshape(points, (-1, 2)).T)
        ]
