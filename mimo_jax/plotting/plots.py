"""Figures of a sweep's results: `plot` checks what is asked for, and hands it to the kind of figure."""

import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mimo_jax.analysis.quantities import Over
from mimo_jax.core.choices import PlotKind
from mimo_jax.core.errors import InputError, check_output, make_unknown_error
from mimo_jax.plotting.arrangement import require_swept_key
from mimo_jax.plotting.canvas import save_figure
from mimo_jax.plotting.chart import Chart
from mimo_jax.plotting.convergence import chart_convergence
from mimo_jax.plotting.curves import chart_curves
from mimo_jax.plotting.distributions import chart_distributions
from mimo_jax.plotting.export import DataColumns, list_chart_columns, write_columns
from mimo_jax.plotting.heatmap import draw_heatmap
from mimo_jax.plotting.lines import draw_chart
from mimo_jax.plotting.network_plot import draw_network
from mimo_jax.plotting.request import Limits, PlotRequest
from mimo_jax.plotting.style import STYLES, choose_settings
from mimo_jax.store.points import Points

Draw = Callable[[Points, PlotRequest], tuple[Figure, DataColumns]]


class Kind(NamedTuple):
    """A kind of figure."""

    draw: Draw
    takes: str
    """The arguments that it reads, beside those that every kind does."""


def _draw_as_lines(make_chart: Callable[[Points, PlotRequest], Chart]) -> Draw:
    def draw(points: Points, request: PlotRequest) -> tuple[Figure, DataColumns]:
        chart = make_chart(points, request)
        return draw_chart(chart, request), list_chart_columns(chart)

    return draw


_EVERY_KIND = "ax style size title xlabel ylabel legend labels"
_LINES = "hue dash panel over among feasible label logx logy xlim ylim"
_COMPARING = "x y against percent delivered"
KINDS: dict[PlotKind, Kind] = {
    "curve": Kind(_draw_as_lines(chart_curves), f"{_LINES} {_COMPARING} along peak"),
    "heatmap": Kind(draw_heatmap, f"{_COMPARING} z zlabel panel over among peak feasible"),
    "cdf": Kind(_draw_as_lines(chart_distributions), f"{_LINES} {_COMPARING}"),
    "convergence": Kind(_draw_as_lines(chart_convergence), f"{_LINES} x"),
    "network": Kind(draw_network, "xlim ylim"),
}
_MOST_INCHES = 100


def _parse_axes(given: Any) -> tuple[Axes, ...] | None:
    if given is None:
        return None
    found = tuple(np.ravel(np.array(given, object)))
    if not found or not all(isinstance(axes, Axes) for axes in found):
        raise InputError(f"ax must be Matplotlib axes, or one for each panel, not {type(given).__name__}")
    return found


def _parse_pair(name: str, given: Any, open_ends: bool) -> Any:
    if given is None:
        return None
    pair = tuple(given) if isinstance(given, Sequence | np.ndarray) else ()
    finite = [(open_ends and end is None) or (isinstance(end, numbers.Real) and math.isfinite(end)) for end in pair]
    if len(pair) != 2 or not all(finite):
        raise InputError(f"{name} must be two finite numbers, not {given!r:.60}")
    return pair


def _check_request(kind: PlotKind, request: PlotRequest) -> None:
    for name in ("x", "y", "z", "hue", "dash", "panel", "along"):
        if not isinstance(value := getattr(request, name), str | None):
            raise InputError(f"{name} must be one name, not {value!r:.60}")
    if not isinstance(request.labels, Mapping | None):
        raise InputError(
            f"labels must map names to your words, as in {{'none': 'Non-robust'}}, not {request.labels!r:.60}"
        )
    for name in request.list_given():
        if name not in f"{_EVERY_KIND} {KINDS[kind].takes}".split():
            raise InputError(f"a {kind} plot has no {name} to choose")
    if request.style not in STYLES:
        raise make_unknown_error("style", request.style, STYLES)
    if request.percent and not request.against:
        raise InputError("percent is for a difference, so it needs against")
    if request.size and request.ax:
        raise InputError("size is for a new figure, so it cannot go with ax")
    if request.size and not all(1 <= inches <= _MOST_INCHES for inches in request.size):
        raise InputError(f"size is a width and a height in inches, each from 1 to {_MOST_INCHES}, not {request.size}")


def _check_outputs(points: Points, out: Path | None, data: Path | None, force: bool) -> None:
    """Refuse, before anything is written, a file that cannot be written or whose content would be lost."""
    if out and out.suffix.lower() not in (".png", ".pdf", ".svg", ".eps"):
        raise InputError(f"cannot write {out}: a figure's name must end in .eps, .png, .pdf or .svg")
    if data and data.suffix.lower() != ".csv":
        raise InputError(f"cannot write {data}: the name for the plotted numbers must end in .csv")
    if out and data and out.resolve() == data.resolve():
        raise InputError(f"the outputs {out} and {data} are one file; choose another name")
    source = points.results.encoding.get("source")
    inputs = [Path(source)] if isinstance(source, str) else []
    if out:
        check_output(out, True, inputs)
    if data:
        check_output(data, force, inputs)


def plot(
    results: Any,
    out: str | os.PathLike | None = None,
    *,
    kind: PlotKind | None = None,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    hue: str | None = None,
    dash: str | None = None,
    panel: str | None = None,
    along: str | None = None,
    against: Mapping[str, Any] | None = None,
    percent: bool = False,
    over: Over | None = None,
    among: str | Sequence[str] | None = None,
    delivered: bool | None = None,
    peak: bool | None = None,
    feasible: bool | None = None,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    style: Literal["default", "ieee"] = "default",
    size: tuple[float, float] | None = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    zlabel: str | None = None,
    label: str | None = None,
    labels: Mapping[Any, str] | None = None,
    legend: bool = True,
    logx: bool | None = None,
    logy: bool = False,
    xlim: Limits | None = None,
    ylim: Limits | None = None,
    data: str | os.PathLike | None = None,
    force: bool = False,
) -> Figure:
    """Draw a figure of a sweep's results. Swept keys that are not on an axis become lines and panels.

    A trial that is not feasible counts as 0 in every rate and efficiency, unless you choose the trials with `over`. So
    `y="sum_rate"` draws the summary's `sum_rate_all`. Points that rest on fewer than 30 trials are ringed. What you
    have set in Matplotlib's `rcParams` is kept.

    Args:
        results: From `sweep` or `load`, whole or after `.sel`, or a `Solution`.
        out: A .png, .pdf, .eps or .svg file to write the figure to. As with `savefig`, it is replaced if it exists.
        kind: `curve` shows a variable of `summarize` with its 95% interval, and `heatmap` shows it over two swept keys.
            `cdf` shows an empirical distribution. `convergence` shows the mean efficiency as the solvers work,
            and needs `save="efficiency_trace"`. `network` maps the first point's first feasible trial, and needs
            `save="position"`. The default is `curve`, or `cdf` if nothing is swept.
        x: A swept key, or for a `curve` also a variable of the summary. For `convergence`, `iterations` (the default),
            `seconds`, or `outer` for a solver's outer iterations.
        y: For a `curve`, a variable of the summary, by default `energy_efficiency`. For a `heatmap`, the second key.
            For a `cdf`, one of `true_rate` (the default), `rate`, `worst_rate`, `power`, `spectral_efficiency`,
            `sinr_db` and `design_sinr_db`, which have a value for each user, a mean of the summary, which has one for
            each trial, or any variable of `results`, your own included.
        z: The variable that colours a `heatmap`, by default `energy_efficiency`.
        hue: The swept key whose values differ in colour and marker.
        dash: The swept key whose values differ in their dashes.
        panel: The swept key whose values each get a panel.
        along: Where `x` is a variable, the swept key that traces each line.
        against: A swept key and one of its values, such as `{"solver": "equal"}`. The figure then shows the paired
            difference from that scheme.
        percent: Whether that difference is in per cent.
        over: The trials to use, `feasible`, `all` or `common`, as for `summarize`. Without it, a `cdf` of users'
            values is as under `all`.
        among: For `common`, the swept keys whose values are the schemes, as for `summarize`.
        delivered: Whether the value on the true channel is drawn beside the design value. By default it is where
            `bound` or `rate_margin` varies.
        peak: Whether the peak of each line, or the highest cell, is marked. By default it is for an efficiency in a
            heatmap, or against `antennas`, `access_points` or `users`, unless `over` leaves out failed trials.
        feasible: Whether the feasible share is shown. By default it is wherever a trial has failed.
        ax: Your own axes to draw in, or one for each panel. Lines that they hold are kept, and so are their units.
        style: `ieee` is one column (3.5 in) wide, with 8 pt serif text, error bars and no title.
        size: The figure's width and height in inches.
        title: Takes the place of the caption that says which trials the figure rests on.
        xlabel: The label of the x axis. If it names a unit, as in `"Rate (Mbit/s)"`, `"Power (dBm)"` or `"Outage (%)"`,
            the numbers are shown in that unit. Otherwise their unit is added to it.
        ylabel: The same for the y axis.
        zlabel: The same for a heatmap's colours.
        label: Words to put before each line's entry in the legend, which tell several calls with one `ax` apart.
        labels: Your words for keys and values, as in `{"none": "Non-robust", "uncertainty": "$a$"}`. A value that
            several keys have is told apart as `"bound=none"`.
        legend: Whether there is a legend. It goes where it covers no data, or else under the panels.
        logx: Whether the x axis is logarithmic. By default it is for values that are spread over two decades or more.
        logy: Whether the y axis is logarithmic.
        xlim: The ends of the x axis, in the unit that it shows.
        ylim: The same for the y axis.
        data: A .csv file to write the plotted numbers to, in the units of the axes.
        force: Whether `data` is replaced if it exists.

    Returns:
        The Matplotlib figure. A new one is not registered with `pyplot`, so no window opens. Its `get_label()` is
        the caption, and its `savefig` writes PDF and EPS without Type 3 fonts.

    Raises:
        InputError: If a name is unknown, an argument does not suit the kind, the results lack what the figure needs,
            or a file cannot be written or would be replaced unasked.

    Examples:
        ```python
        results = mj.sweep(antennas=[50, 100, 200], bound=["none", "triangle"], trials=64)
        mj.plot(results, "bounds.pdf", hue="bound", style="ieee", data="bounds.csv")
        ```
    """
    arguments = locals()
    points = Points(results)
    if kind is None:
        kind = "curve" if points.axes or x else "cdf"
    if not isinstance(kind, str) or kind not in KINDS:
        raise make_unknown_error("kind of plot", kind, KINDS)
    given = {field.name: arguments[field.name] for field in dataclasses.fields(PlotRequest)}
    given |= {name: _parse_pair(name, given[name], name != "size") for name in ("size", "xlim", "ylim")} | {
        "ax": _parse_axes(ax)
    }
    request = PlotRequest(**given)
    _check_request(kind, request)
    figure_path, data_path = (None if path is None else Path(path).expanduser() for path in (out, data))
    _check_outputs(points, figure_path, data_path, force)
    roles: dict[str, Any] = {
        role: require_swept_key(points, given[role], f"the {role}") for role in ("hue", "dash", "panel") if given[role]
    }
    with matplotlib.rc_context(choose_settings(style, own_figure=ax is None)):
        figure, columns = KINDS[kind].draw(points, dataclasses.replace(request, **roles))
        if figure_path:
            save_figure(figure, figure_path)
    if data_path:
        write_columns(columns, data_path)
    return figure
