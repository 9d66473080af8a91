"""Figures of a sweep's results."""

import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mimo_jax.core.choices import PlotKind
from mimo_jax.core.errors import InputError, unknown, warn
from mimo_jax.core.status import counts_as_feasible, has_powers
from mimo_jax.results.plotting.network_plot import draw_network
from mimo_jax.results.plotting.style import RC, check_figure_path, line_style, save
from mimo_jax.results.points import Points
from mimo_jax.results.summary import QUANTITIES, count_behind, summary_of
from mimo_jax.results.units import as_text, displayed, key_title, prefixed, with_unit
from mimo_jax.results.variables import VARIABLES
from mimo_jax.scenario.keys import SYMBOLS, canonical
from mimo_jax.scenario.scenario import Index

_MOST_LINES = 12
_MOST_PANELS = 12
"""Beyond a dozen lines or panels a figure cannot be read, so they are thinned."""
_MOST_SAMPLES = 2**21
"""A distribution is read from about this many values: 16 MiB, and far more than a figure resolves."""
_NO_POWERS = "no trial has powers"
_CAPTIONS = {
    "trials": "Each point is over all its trials",
    "feasible_trials": "Each point is a mean over its feasible trials",
    "trials_with_powers": "Each point is over all its trials with powers",
}
_DISTRIBUTIONS = {
    "true_rate": "Rate on the true channel",
    "rate": "Design rate",
    "worst_rate": "Worst-case rate",
    "power": "Power of a user",
    "energy_efficiency": "Energy efficiency",
    "sum_rate": "Sum rate",
}


def _label(results: xr.Dataset, places: dict[str, int]) -> str:
    symbols = {name: symbol for symbol, name in SYMBOLS.items()}
    parts = []
    for name, place in places.items():
        values, unit = displayed(results[name])
        parts.append(f"{symbols.get(name, name)} = {as_text(values[place])} {unit}".rstrip())
    return ", ".join(parts)


def _panels(figure: Figure, points: Points, along: str | None) -> Iterator[tuple[Axes, list[tuple[str, list[Index]]]]]:
    """Each panel, with the label and the points of its lines. Keys become panels until the lines are few enough."""
    varied = [name for name, values in points.axes.items() if name != along and len(values) > 1]
    split: list[str] = []
    while len(varied) > 1 and math.prod(len(points.axes[name]) for name in varied) > _MOST_LINES // 2:
        split.append(max(varied, key=lambda name: (name == "antennas", -len(points.axes[name]))))
        varied.remove(split[-1])
    panels: dict[str, list] = {}
    for curve in points.curves(along):
        places = dict(zip(points.axes, curve[0], strict=True))
        title, label = (_label(points.results, {name: places[name] for name in names}) for names in (split, varied))
        panels.setdefault(title, []).append((label, curve))
    shown = _thinned(list(panels.items()), _MOST_PANELS // 2 if along is None else _MOST_PANELS, "panels")
    columns = min(len(shown), 2 if len(shown) == 4 else 3)
    rows = math.ceil(len(shown) / columns)
    figure.set_size_inches((4.8, 3.4) if len(shown) == 1 else (3.4 * columns, 2.8 * rows))
    kept = _thinned(list(range(len(shown[0][1]))), _MOST_LINES, "lines")
    first = None
    for place, (title, lines) in enumerate(shown):
        axes = figure.add_subplot(rows, columns, place + 1, title=title, sharey=first)
        first = first or axes
        yield axes, [lines[line] for line in kept]


def _trials_in_words(counts: list[int]) -> str:
    """The range of the counts. A point without trials is not drawn, so it does not widen the range."""
    least, most = min(filter(None, counts), default=0), max(counts)
    return f"{least:,} to {most:,} trials" if least < most else f"{most:,} trial{'s' * (most != 1)}"


def _add_legends(figure: Figure, rests_on: dict[Line2D, str], caption: str) -> None:
    """Say how many trials each line rests on: once in the caption if all agree, else in the legends."""
    alike = len(set(rests_on.values())) == 1
    figure.suptitle(f"{caption}: {next(iter(rests_on.values()))}" if alike else caption, fontsize=8)
    first = figure.axes[0]
    handles, labels = first.get_legend_handles_labels()
    if alike:
        if labels:
            first.legend()
    elif len(figure.axes) == 1:
        named = dict(zip(handles, labels, strict=True))
        texts = {line: f"{named[line]} ({trials})" if line in named else trials for line, trials in rests_on.items()}
        first.legend([*(named | texts)], [*(named | texts).values()])
    else:
        # Panels are small, so they hold only their counts and share one legend of labels.
        for axes in figure.axes:
            lines = [line for line in axes.lines if line in rests_on]
            axes.legend(lines, [rests_on[line] for line in lines], fontsize=6, ncols=1 + (len(lines) > 3))
        if labels:
            figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
            figure.set_figheight(figure.get_figheight() + 0.2 * math.ceil(len(labels) / 3))


def _thinned(items: list, most: int, what: str) -> list:
    if len(items) <= most:
        return items
    warn(f"showing {most} of {len(items)} {what}, evenly spread; choose points with --at KEY=VALUE or .sel")
    return [items[place] for place in np.linspace(0, len(items) - 1, most).round().astype(int)]


def _say_if_empty(axes: Axes, words: str = "no feasible trial") -> None:
    if not any(np.isfinite(np.asarray(line.get_ydata(), float)).any() for line in axes.lines):
        axes.text(0.5, 0.5, words, transform=axes.transAxes, ha="center")


def _x_key(points: Points, x: str | None) -> str:
    if x is not None and canonical(x) not in points.axes:
        raise InputError(
            f"{canonical(x)} is not swept, so it cannot be the x axis (swept: {', '.join(points.axes) or 'none'})"
        )
    if not points.axes:
        raise InputError("a curve needs a swept key, and these results have none; try --kind cdf")

    def merit(name: str) -> tuple:
        values = points.axes[name]
        return len(values) > 1, not isinstance(values[0], str | bool), name == "antennas", len(values)

    return canonical(x) if x else max(points.axes, key=merit)


def _curves(figure: Figure, points: Points, x: str | None, y: str | None) -> None:
    x, y, summary = _x_key(points, x), y or "energy_efficiency", summary_of(points)
    if y not in QUANTITIES or y not in summary:
        raise unknown("variable to plot", y, [name for name in QUANTITIES if name in summary])
    across, x_unit = displayed(summary[x])
    numeric = across.dtype.kind in "if" and np.isfinite(across).all()
    order = np.argsort(across, kind="stable") if across.dtype.kind in "if" else np.arange(len(across))
    places = across[order] if numeric else np.arange(len(across))
    factor, unit = prefixed(summary[y], QUANTITIES[y][0])
    count, rests_on = count_behind(y), {}
    for axes, lines in _panels(figure, points, x):
        for place, (label, curve) in enumerate(lines):
            names = (y, f"{y}_low", f"{y}_high")
            mean, *band = (summary[n].values[tuple(np.transpose(curve))][order] / factor for n in names if n in summary)
            style: dict = line_style(place) | ({} if numeric else {"linestyle": "none"})
            at = places if numeric else places + 0.06 * (place - (len(lines) - 1) / 2)
            (line,) = axes.plot(at, mean, label=label, markevery=max(len(at) // 25, 1), **style)
            rests_on[line] = _trials_in_words(summary[count].values[tuple(np.transpose(curve))].tolist())
            if band and numeric and len(at) > 1:
                axes.fill_between(at, *band, color=style["color"], alpha=0.18, linewidth=0)
            elif band:
                axes.vlines(at, *band, color=style["color"])
        if not numeric:
            axes.set_xticks(places, [as_text(value) for value in across[order]])
        elif (
            places[0] > 0
            and places[-1] >= 100 * places[0]
            and x_unit not in ("dBm", "dB")
            and places[1] > 1.4 * places[0]
            and places[-1] > 1.4 * places[-2]
        ):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel=with_unit(key_title(x), x_unit), ylabel=with_unit(QUANTITIES[y][1], unit))
        _say_if_empty(axes, _NO_POWERS if count == "trials_with_powers" else "no feasible trial")
    caption = _CAPTIONS[count]
    if count == "feasible_trials" and (lowest := float(summary["feasible_share"].min())) < 0.99:
        caption = f"Means over feasible trials only, as few as {lowest:.0%} at some points"
    _add_legends(figure, rests_on, caption)


def _values_where(points: Points, index: Index, name: str, counted: Callable[..., np.ndarray]) -> np.ndarray:
    """A dataset's values in the trials that `counted` marks; of a very long run, in the first few million."""
    found: list[np.ndarray] = []
    for trials in points.pieces():
        data = points.read(index, trials, ("status", "energy_efficiency", name))
        found.append(data[name][counted(data["status"], data["energy_efficiency"])])
        if sum(values.size for values in found) >= _MOST_SAMPLES:
            break
    return np.concatenate(found)


def _require(points: Points, name: str) -> None:
    if name not in points.results:
        remedy = f"--save {name}" if name in ("worst_rate", "efficiency_trace", "position") else "--per-user true"
        raise InputError(f"this plot needs {name}, which these results lack; run again with {remedy}")


def _distributions(figure: Figure, points: Points, x: str | None, y: str | None) -> None:
    name = y or "true_rate"
    if name not in _DISTRIBUTIONS:
        raise unknown("variable for a CDF", name, _DISTRIBUTIONS)
    _require(points, name)
    levels, scale, rests_on = np.linspace(0, 1, 501), None, {}
    for axes, lines in _panels(figure, points, None):
        samples = (_values_where(points, index, name, has_powers) for _, (index,) in lines)
        counts, curves = zip(
            *((len(values), np.quantile(values, levels) if values.size else levels * np.nan) for values in samples),
            strict=True,
        )
        scale = scale or prefixed([curve[450] for curve in curves], VARIABLES[name].units)
        for place, ((label, _), curve) in enumerate(zip(lines, curves, strict=True)):
            (line,) = axes.plot(
                curve / scale[0],
                levels + 0 * curve,
                label=label,
                markevery=(10 + 7 * place, 60),
                **line_style(place),
            )
            rests_on[line] = _trials_in_words([counts[place]])
        _say_if_empty(axes, _NO_POWERS)
        min_rates = {points.point(index).get("min_rate", 0) for _, (index,) in lines}
        if name.endswith("rate") and name != "sum_rate" and len(min_rates) == 1 and max(min_rates) > 0:
            axes.axvline(max(min_rates) / scale[0], ymax=1, color="0.5", linewidth=0.8, label="minimum rate")
        axes.set(xlabel=with_unit(_DISTRIBUTIONS[name], scale[1]), ylabel="Share at or below", ylim=(0, 1))
    _add_legends(figure, rests_on, "Each curve is over all its trials with powers")


def _convergence(figure: Figure, points: Points, x: str | None, y: str | None) -> None:
    _require(points, "efficiency_trace")
    scale, rests_on = None, {}
    for axes, lines in _panels(figure, points, None):
        traces = (_values_where(points, index, "efficiency_trace", counts_as_feasible) for _, (index,) in lines)
        found = [(len(trace), trace.mean(0) if len(trace) else np.full(trace.shape[1], np.nan)) for trace in traces]
        means = np.array([mean for _, mean in found])
        scale = scale or prefixed(means, "bit/J")
        moving = np.flatnonzero((np.abs(means / means[:, -1:] - 1) > 1e-4).any(0))
        count = min(max(moving.max(initial=0) + 4, 6), means.shape[1])
        for place, (label, _) in enumerate(lines):
            shown = means[place, :count] / scale[0]
            (line,) = axes.plot(np.arange(1, count + 1), shown, label=label, **line_style(place))
            rests_on[line] = _trials_in_words([found[place][0]])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="Outer iteration", ylabel=with_unit("Mean energy efficiency", scale[1]))
        _say_if_empty(axes)
    _add_legends(figure, rests_on, "Each curve is a mean over its feasible trials")


def _network(figure: Figure, points: Points, x: str | None, y: str | None) -> None:
    for name in ("position", "power"):
        _require(points, name)
    index = (0,) * len(points.shape)
    draw_network(figure, points, index, _label(points.results, dict.fromkeys(points.axes, 0)))


KINDS: dict[PlotKind, Callable[[Figure, Points, str | None, str | None], None]] = {
    "curve": _curves,
    "cdf": _distributions,
    "convergence": _convergence,
    "network": _network,
}


def plot(
    results: xr.Dataset,
    out: str | os.PathLike | None = None,
    *,
    kind: PlotKind = "curve",
    x: str | None = None,
    y: str | None = None,
) -> Figure:
    """Draw a figure of a sweep's results. Swept keys that are not on an axis become lines and panels.

    Args:
        results: From `sweep` or `load`, whole or after `.sel`.
        out: A .png, .pdf or .svg file to write the figure to.
        kind: `curve` shows a variable of `summarize` against a swept key, with its 95% confidence band. `cdf` shows a
            dataset's empirical distribution. `convergence` shows the mean efficiency after each outer iteration, and
            needs `save="efficiency_trace"`. `network` maps the first point's first feasible trial, and needs
            `save="position"`.
        x: The swept key along a `curve`.
        y: For a `curve`, the variable of the summary, by default `energy_efficiency`. For a `cdf`, one of `true_rate`,
            `rate`, `worst_rate`, `power`, `energy_efficiency` and `sum_rate`.

    Returns:
        The Matplotlib figure. It is not registered with `pyplot`, so no window opens.

    Raises:
        InputError: If a name is unknown, the results lack what the figure needs, or `out` cannot be written.
    """
    if kind not in KINDS:
        raise unknown("kind of plot", kind, KINDS)
    for name, given, kinds in (("x", x, ("curve",)), ("y", y, ("curve", "cdf"))):
        if given is not None and kind not in kinds:
            raise InputError(f"a {kind} plot has no {name} to choose")
    if out is not None:
        check_figure_path(Path(out))
    with matplotlib.rc_context(RC):
        figure = Figure(layout="constrained")
        KINDS[kind](figure, Points(results), x, y and y.replace("-", "_"))
    if out is not None:
        save(figure, Path(out))
    return figure
