"""Drawing a chart: its lines, their intervals, the marks on them and the legend."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mimo_jax.core.errors import InputError, warn
from mimo_jax.plotting import canvas, marks
from mimo_jax.plotting.arrangement import VERSION, Line
from mimo_jax.plotting.chart import Chart, Series, trials_in_words
from mimo_jax.plotting.legend import Entries, add_legend, present_entries
from mimo_jax.plotting.request import Request
from mimo_jax.plotting.style import background, line_style
from mimo_jax.plotting.text import plain


def _look(line: Line, chart: Chart, first_hue: int) -> dict[str, Any]:
    """A delivered value has filled markers."""
    look = line_style(first_hue + line.hue, line.dash)
    look["markerfacecolor"] = look["color"] if line.delivered else look["markerfacecolor"]
    return look if chart.joined else look | {"linestyle": "none"}


def _hues_taken(axes: Axes) -> int:
    data = (line for line in axes.lines if line.get_label() != marks.MARK and line.get_transform() == axes.transData)
    return len({to_hex(line.get_color()) for line in data})


def _category_places(axes: Axes, categories: tuple[str, ...]) -> np.ndarray:
    """Name the ticks. Those that the axes already have keep their places."""
    named = axes.has_data() and isinstance(axes.xaxis.get_major_locator(), ticker.FixedLocator)
    known = [label.get_text() for label in axes.get_xticklabels()] if named else []
    names = [*known, *(name for name in categories if name not in known)]
    axes.set_xticks(range(len(names)), names)
    axes.set_xlim(-0.5, len(names) - 0.5)
    axes.xaxis.grid(False)
    return np.array([names.index(name) for name in categories]) if known else np.arange(len(names))


def _draw_series(
    axes: Axes, chart: Chart, series: Series, x: np.ndarray, y: np.ndarray, look: dict[str, Any], bars: bool
) -> None:
    label = ", ".join(filter(None, [series.line.hue_label, series.line.dash_label]))
    axes.plot(x, y, label=label, markevery=series.markers, **look)
    thin = {"color": look["color"], "linewidth": 0.7 * matplotlib.rcParams["lines.linewidth"], "zorder": 1.9}
    if series.y_interval is not None and np.isfinite(series.y_interval).any():
        low, high = chart.y.shown(series.y_interval)
        # A band needs two neighbours, so a point that stands alone gets a bar.
        known = np.pad(np.isfinite(low + high + y), 1)
        alone = known[1:-1] & (bars | ~(known[:-2] | known[2:]))
        if not bars and known[1:-1].sum() > alone.sum():
            axes.fill_between(x, low, high, color=look["color"], alpha=0.18, linewidth=0, label=canvas.BAND)
        if alone.any():
            axes.vlines(x[alone], low[alone], high[alone], **thin)
    if series.x_interval is not None:
        axes.hlines(y, *chart.x.shown(series.x_interval), **thin)


def _draw_panel(axes: Axes, chart: Chart, number: int, request: Request, first_hue: int) -> tuple[Entries, int]:
    """Returns the legend's entries for the marks that were made, and how many points a logarithm could not show."""
    lines, found, hidden = chart.series[number], marks.Marks(), 0
    places = None if chart.x.categories is None else _category_places(axes, chart.x.categories)
    logx = axes.get_xscale() == "log"
    for place, series in sorted(enumerate(lines), key=lambda pair: pair[1].line.delivered):
        x, y = chart.x.shown(series.x), chart.y.shown(series.y)
        if places is not None:
            x = places + min(0.12, 0.8 / len(lines)) * (place - (len(lines) - 1) / 2)
        unfit = (logx & (x <= 0)) | (request.logy & (y <= 0))
        hidden += int((unfit & ~np.isnan(x + y)).sum())
        x, y = np.where(logx & (x <= 0), np.nan, x), np.where(unfit, np.nan, y)
        bars = request.style == "ieee" or not chart.joined or series.x_interval is not None
        _draw_series(axes, chart, series, x, y, _look(series.line, chart, first_hue), bars)
        found.add(series, x, y, None if series.peak is None else chart.x.shown(series.peak), (logx, request.logy))
    if not any(np.isfinite(series.x + series.y).any() for series in lines):
        axes.text(0.5, 0.5, chart.empty, transform=axes.transAxes, ha="center")
    entries: Entries = []
    if guide := chart.guides.get(number):
        scale, across = (chart.x, axes.axvline) if guide.vertical else (chart.y, axes.axhline)
        line = across(float(scale.shown(guide.value)), color="0.72", linewidth=1.8, zorder=1.8, label=guide.label)
        entries.append((line, guide.label))
    return entries + found.draw(axes), hidden


def _label_logarithms(axis: Axis) -> None:
    """Plain numbers where they are short, and more of them where the axis spans few decades."""
    low, high = sorted(axis.get_view_interval())
    if low >= 5e-4 and high <= 2e5:
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 5 * low else range(1, 10)
        axis.set_major_locator(ticker.LogLocator(subs=steps) if high > 2 * low else ticker.AutoLocator())
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def _line_entries(chart: Chart, first_hue: int, counted: bool) -> Entries:
    """One entry for each colour, and one for each dash. With `counted`, a colour's says how many trials it rests on."""
    entries: Entries = []
    lines = chart.panels[0].lines
    for line in (line for line in lines if not line.dash and line.hue_label):
        alike = [series for panel in chart.series for series in panel if series.line.hue == line.hue]
        trials = f" ({trials_in_words(np.concatenate([series.trials for series in alike]))})" if counted else ""
        if not (counted or any(np.isfinite(series.x + series.y).any() for series in alike)):
            trials = " (no points)"
        entries.append((Line2D([], [], **_look(line, chart, first_hue)), line.hue_label + trials))
    for line in (line for line in lines if line.hue == 0 and line.dash_label):
        look = _look(line, chart, first_hue)
        if line.hue_label:  # it stands for every colour
            look |= {"color": "0.45", "marker": "o" if VERSION in line.places else "none"}
            look["markerfacecolor"] = "0.45" if line.delivered else background()
        entries.append((Line2D([], [], **look), line.dash_label))
    return entries


def _check_logarithms(chart: Chart, request: Request) -> None:
    if request.logx and chart.x.categories:
        raise InputError(f"the values of {chart.x.name} are not numbers, so its axis cannot be logarithmic")
    for scale, name, wanted in ((chart.x, "x", request.logx), (chart.y, "y", request.logy)):
        values = np.concatenate([scale.shown(getattr(series, name)) for lines in chart.series for series in lines])
        if wanted and not (values > 0).any():
            raise InputError(f"no value of {scale.name} is above 0, so its axis cannot be logarithmic")


def draw_chart(chart: Chart, request: Request) -> Figure:
    _check_logarithms(chart, request)
    figure, panels = canvas.panels_for(request, [panel.title for panel in chart.panels])
    earlier, first_hue = present_entries(panels[0]), _hues_taken(panels[0])
    for axes in panels[1:] if chart.shared == "x" and not request.ax else ():
        axes.sharex(panels[0])
    explained: dict[str, Artist] = {}
    hidden = 0
    for number, axes in enumerate(panels):
        if chart.logx if request.logx is None else request.logx:
            axes.set_xscale("log")
        elif chart.whole_x:
            axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 2.5, 5, 10]))
        if request.logy:
            axes.set_yscale("log")
        entries, count = _draw_panel(axes, chart, number, request, first_hue)
        explained, hidden = explained | {label: handle for handle, label in entries}, hidden + count
    for axes in panels:
        for limits, set_limits in (
            (request.xlim or chart.xlim, axes.set_xlim),
            (request.ylim or chart.ylim, axes.set_ylim),
        ):
            if limits:
                set_limits(*limits)
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                _label_logarithms(axis)
    if hidden:
        warn(f"{hidden} point(s) are 0 or less, which a logarithmic axis cannot show")
    canvas.label_axes(panels, request, chart.x.label, chart.y.label)

    counts = [series.trials for lines in chart.series for series in lines]
    alike = len({trials_in_words(count) for count in counts}) == 1
    counted = (
        request.captioned and request.legend and not alike and len({line.hue for line in chart.panels[0].lines}) > 1
    )
    caption = chart.caption if counted else f"{chart.caption}: {trials_in_words(np.concatenate(counts))}"
    if request.captioned and marks.FEW in explained:
        del explained[marks.FEW]
        caption = f"Rings mark points of {marks.FEW}. {caption}"
    canvas.finish(figure, panels, request, plain(caption), chart.x.categories is not None)
    for axes, lines in zip(panels, chart.series, strict=True):
        for series in lines:
            for place, words in series.notes.items():
                marks.note(axes, words, chart.x.shown(series.x)[place], chart.y.shown(series.y)[place])
    if request.legend:
        ours = _line_entries(chart, first_hue, counted) + [(handle, label) for label, handle in explained.items()]
        shared = set(explained) | {line.dash_label for line in chart.panels[0].lines}
        entries = [entry for entry in earlier if entry[1] not in shared] + ours
        add_legend(figure, panels, entries, request)
    return figure
