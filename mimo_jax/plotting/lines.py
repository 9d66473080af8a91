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

from mimo_jax.analysis.columns import format_percent
from mimo_jax.core.errors import InputError, warn
from mimo_jax.plotting import canvas, marks
from mimo_jax.plotting.arrangement import VERSION, Line
from mimo_jax.plotting.chart import Chart, Series, count_trials_in_words
from mimo_jax.plotting.legend import Entries, add_legend, read_entries
from mimo_jax.plotting.request import PlotRequest
from mimo_jax.plotting.style import choose_line_style, get_background
from mimo_jax.plotting.text import escape_text

_STRIP_HEIGHT = 0.27
"""The strip of the feasible share has this height, beside a height of 1 for its panel."""
_GUIDE_LOOK: dict[str, Any] = {"color": "0.72", "linewidth": 1.8, "zorder": 1.8}


def _choose_look(line: Line, chart: Chart, first_hue: int) -> dict[str, Any]:
    """Return the look of a line. A delivered value has filled markers."""
    look = choose_line_style(first_hue + line.hue, line.dash)
    look["markerfacecolor"] = look["color"] if line.delivered else look["markerfacecolor"]
    return look if chart.joined else look | {"linestyle": "none"}


def _count_hues(axes: Axes) -> int:
    """Return how many colours the lines that the axes already hold have taken."""
    data = (line for line in axes.lines if line.get_label() != marks.MARK and line.get_transform() == axes.transData)
    return len({to_hex(line.get_color()) for line in data})


def _place_categories(axes: Axes, categories: tuple[str, ...]) -> np.ndarray:
    """Name the ticks, and return their places. Those that the axes already have keep their places."""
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
        low, high = chart.y.convert(series.y_interval)
        # A band needs two neighbours, so a point that stands alone gets a bar.
        known = np.pad(np.isfinite(low + high + y), 1)
        alone = known[1:-1] & (bars | ~(known[:-2] | known[2:]))
        if not bars and known[1:-1].sum() > alone.sum():
            axes.fill_between(x, low, high, color=look["color"], alpha=0.18, linewidth=0, label=canvas.BAND)
        if alone.any():
            axes.vlines(x[alone], low[alone], high[alone], **thin)
    if series.x_interval is not None:
        axes.hlines(y, *chart.x.convert(series.x_interval), **thin)


def _draw_share(strip: Axes, series: Series, x: np.ndarray, look: dict[str, Any]) -> None:
    """Draw a line's feasible share in the strip above its panel, and that of its reference in grey."""
    if series.reference_feasible is not None:
        dots: dict[str, Any] = {"linestyle": "none", "marker": "o"} if look["linestyle"] == "none" else {}
        strip.plot(x, series.reference_feasible, **_GUIDE_LOOK | dots)
    strip.plot(x, np.asarray(series.feasible), markevery=series.markers, **look)
    strip.set(ylim=(-0.12, 1.12), yticks=(0, 0.5, 1))
    strip.yaxis.set_major_formatter(ticker.PercentFormatter(1))


def _draw_panel(
    axes: Axes, strip: Axes | None, chart: Chart, number: int, request: PlotRequest, first_hue: int
) -> tuple[Entries, int]:
    """Draw one panel, and return the legend's entries for its marks and how many points a logarithm cannot show."""
    lines, found, hidden = chart.series[number], marks.Marks(), 0
    places = None if chart.x.categories is None else _place_categories(axes, chart.x.ticks)
    logx = axes.get_xscale() == "log"
    for place, series in sorted(enumerate(lines), key=lambda pair: pair[1].line.delivered):
        x, y = chart.x.convert(series.x), chart.y.convert(series.y)
        if places is not None:
            x = places + min(0.12, 0.8 / len(lines)) * (place - (len(lines) - 1) / 2)
        unfit = (logx & (x <= 0)) | (request.logy & (y <= 0))
        hidden += int((unfit & ~np.isnan(x + y)).sum())
        x, y = np.where(logx & (x <= 0), np.nan, x), np.where(unfit, np.nan, y)
        bars = request.style == "ieee" or not chart.joined or series.x_interval is not None
        look = _choose_look(series.line, chart, first_hue)
        _draw_series(axes, chart, series, x, y, look, bars)
        is_repeat = series.line.delivered and any(x.line.places == series.line.places | {VERSION: 0} for x in lines)
        if strip is not None and not is_repeat:
            _draw_share(strip, series, x, look)
        found.add(chart, series, x, y)
    if not any(np.isfinite(series.x + series.y).any() for series in lines):
        axes.text(0.5, 0.5, chart.empty, transform=axes.transAxes, ha="center")
    entries: Entries = []
    if guide := chart.guides.get(number):
        scale, across = (chart.x, axes.axvline) if guide.vertical else (chart.y, axes.axhline)
        line = across(float(scale.convert(guide.value)), label=guide.label, **_GUIDE_LOOK)
        entries.append((line, guide.label))
    return entries + found.draw(axes), hidden


def _label_logarithms(axis: Axis) -> None:
    """Label an axis with plain numbers where they are short, and with more of them where it spans few decades."""
    low, high = sorted(axis.get_view_interval())
    if low >= 5e-4 and high <= 2e5:
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 5 * low else range(1, 10)
        axis.set_major_locator(ticker.LogLocator(subs=steps) if high > 2 * low else ticker.AutoLocator())
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def _remark_on(alike: list[Series], chart: Chart, is_counted: bool) -> str:
    """Return what the legend says of one colour's lines: their trials, and any feasible share that no strip has."""
    remarks = []
    if is_counted:
        remarks.append(count_trials_in_words(np.concatenate([series.trials for series in alike])))
    elif not any(np.isfinite(series.x + series.y).any() for series in alike):
        remarks.append("no points")
    shares = np.ravel([series.feasible for series in alike if series.feasible is not None and not chart.has_strips])
    if np.isfinite(shares).any() and chart.least_feasible is None:
        ends = (format_percent(share).removesuffix(".0") for share in (np.nanmin(shares), np.nanmax(shares)))
        remarks.append(f"{' to '.join(dict.fromkeys(ends))}% feasible")
    return escape_text(", ".join(remarks))


def _explain_lines(chart: Chart, first_hue: int, is_counted: bool) -> Entries:
    """Return one entry for each colour and one for each dash. If `is_counted`, a colour's states its trials."""
    entries: Entries = []
    lines = chart.panels[0].lines
    for line in (line for line in lines if not line.dash):
        alike = [series for panel in chart.series for series in panel if series.line.hue == line.hue]
        remark = _remark_on(alike, chart, is_counted)
        if label := f"{line.hue_label} ({remark})" if line.hue_label and remark else line.hue_label or remark:
            entries.append((Line2D([], [], **_choose_look(line, chart, first_hue)), label))
    for line in (line for line in lines if line.hue == 0 and line.dash_label):
        look = _choose_look(line, chart, first_hue)
        if line.hue_label:  # it stands for every colour
            look |= {"color": "0.45", "marker": "o" if VERSION in line.places else "none"}
            look["markerfacecolor"] = "0.45" if line.delivered else get_background()
        entries.append((Line2D([], [], **look), line.dash_label))
    if chart.least_feasible is not None:
        share = format_percent(np.floor(1000 * chart.least_feasible) / 1000).removesuffix(".0")
        entries.append((Line2D([], [], linestyle="none"), escape_text(f"≥ {share}% feasible")))
    return entries


def _check_logarithms(chart: Chart, request: PlotRequest) -> None:
    if request.logx and chart.x.categories:
        raise InputError(f"the values of {chart.x.name} are not numbers, so its axis cannot be logarithmic")
    for scale, name, wanted in ((chart.x, "x", request.logx), (chart.y, "y", request.logy)):
        values = np.concatenate([scale.convert(getattr(series, name)) for lines in chart.series for series in lines])
        if wanted and not (values > 0).any():
            raise InputError(f"no value of {scale.name} is above 0, so its axis cannot be logarithmic")


def draw_chart(chart: Chart, request: PlotRequest) -> Figure:
    """Draw the chart in the caller's axes, or else in a new figure."""
    _check_logarithms(chart, request)
    titles = [panel.title for panel in chart.panels]
    figure, panels, strips = canvas.make_panels(request, titles, strip_height=_STRIP_HEIGHT if chart.has_strips else 0)
    earlier, first_hue = read_entries(panels[0]), _count_hues(panels[0])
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
        entries, count = _draw_panel(axes, strips[number] if strips else None, chart, number, request, first_hue)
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
    canvas.label_axes(strips, request, "", "Feasible")

    counts = [series.trials for lines in chart.series for series in lines]
    alike = len({count_trials_in_words(count) for count in counts}) == 1
    is_counted = (
        request.captioned and request.legend and not alike and len({line.hue for line in chart.panels[0].lines}) > 1
    )
    caption = chart.caption if is_counted else f"{chart.caption}: {count_trials_in_words(np.concatenate(counts))}"
    if request.captioned and marks.FEW in explained:
        del explained[marks.FEW]
        caption = f"Rings mark points of {marks.FEW}. {caption}"
    canvas.finish(figure, panels, request, escape_text(caption), chart.x.categories is not None)
    for axes, lines in zip(panels, chart.series, strict=True):
        for series in lines:
            for place, words in series.notes.items():
                marks.write_note(axes, words, chart.x.convert(series.x)[place], chart.y.convert(series.y)[place])
    ours = _explain_lines(chart, first_hue, is_counted) + [(handle, label) for label, handle in explained.items()]
    shared = set(explained) | {line.dash_label for line in chart.panels[0].lines}
    add_legend(figure, panels, [entry for entry in earlier if entry[1] not in shared] + ours, request)
    return figure
