"""Marks on single points: those that rest on few trials, peaks, and best values at an end of the grid."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from mimo_jax.analysis.statistics import FEW_TRIALS
from mimo_jax.plotting.chart import Series
from mimo_jax.plotting.drawn import Drawn
from mimo_jax.plotting.legend import Entries
from mimo_jax.plotting.style import ink

MARK = "_mark"
"""The label of a line that is not data."""
FEW = f"under {FEW_TRIALS} trials"
PEAK = "peak"
AT_EDGE = "at an end of the grid"


def mark(axes: Axes, meaning: str, x: Any, y: Any, **changes: Any) -> Entries:
    """Draw one kind of mark on these points. Returns its entry for the legend."""
    if not len(x):
        return []
    size = matplotlib.rcParams["lines.markersize"]
    look = {
        FEW: {"marker": "o", "markersize": 2.2 * size, "markerfacecolor": "none", "color": "0.45"},
        AT_EDGE: {"marker": "x", "markersize": 2 * size, "color": ink()},
    }.get(meaning, {"marker": "*", "markersize": 2.3 * size, "markerfacecolor": "#f0e442", "color": ink()})
    (line,) = axes.plot(x, y, linestyle="none", markeredgewidth=0.6, zorder=3, label=MARK, **look | changes)
    return [(line, meaning)]


def note(axes: Axes, words: str, x: float, y: float) -> None:
    """Write beside a point of a panel that has been laid out, on a side that is free if there is one."""
    drawn, size = Drawn(axes), matplotlib.rcParams["legend.fontsize"]
    text = axes.annotate(words, (x, y), (0, 0), textcoords="offset points", fontsize=size)
    text.set_in_layout(False)

    def fault(side: tuple[int, int, int]) -> tuple[bool, bool]:
        distance, right, up = side
        text.set(position=(distance * right, distance * up), ha=("center", "left", "right")[right])
        text.set(va=("center", "bottom", "top")[up])
        return not drawn.holds(text), drawn.lies_under(text, 2)

    sides = [(far, right, up) for far in (5, 9) for right in (1, -1, 0) for up in (0, 1, -1) if right or up]
    fault(min(sides, key=fault))


def height_at(place: float, x: np.ndarray, y: np.ndarray, logarithmic: tuple[bool, bool] = (False, False)) -> float:
    """That of the drawn line, which is straight between its points on the axes' own scales."""
    drawn = np.isfinite(x + y)
    across = np.log if logarithmic[0] else np.asarray
    height = np.interp(across(place), across(x[drawn]), np.log(y[drawn]) if logarithmic[1] else y[drawn])
    return float(np.exp(height) if logarithmic[1] else height)


class Marks:
    """Those of one panel."""

    def __init__(self) -> None:
        self._points: dict[str, list[tuple[float, float]]] = {PEAK: [], AT_EDGE: [], FEW: []}
        self._intervals: list[tuple[float, float]] = []

    def add(
        self, series: Series, x: np.ndarray, y: np.ndarray, peak: np.ndarray | None, logarithmic: tuple[bool, bool]
    ) -> None:
        """`x`, `y` and `peak` are the series' own, as the axes show them."""
        for meaning, which in ((FEW, series.few), (AT_EDGE, series.at_edge)):
            if which is not None:
                chosen = which & np.isfinite(x + y)
                self._points[meaning] += zip(x[chosen], y[chosen], strict=True)
        if peak is not None:
            height = height_at(peak[0], x, y, logarithmic)
            self._points[PEAK].append((peak[0], height))
            self._intervals += [(peak[1], height), (peak[2], height), (np.nan, np.nan)]

    def draw(self, axes: Axes) -> Entries:
        if self._intervals:
            bar = {"color": ink(), "linewidth": 0.6, "linestyle": "-", "marker": "|", "markeredgewidth": 0.6}
            axes.plot(*np.transpose(self._intervals), zorder=2.9, label=MARK, **bar)
        return [
            e for meaning, points in self._points.items() for e in mark(axes, meaning, *np.reshape(points, (-1, 2)).T)
        ]
