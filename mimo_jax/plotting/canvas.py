"""The figure and its panels: their size, their fonts, and the files that they are saved to."""

import contextlib
import io
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.text import Text

from mimo_jax.plotting.request import PlotRequest
from mimo_jax.plotting.style import COLUMN_INCHES, is_set_by_user
from mimo_jax.plotting.text import check_mathematics
from mimo_jax.store.files import write_atomically

BAND = "_interval"
"""The label of a translucent band."""
_TRUE_TYPE: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42}
"""Journals refuse the default Type 3 fonts."""


@contextlib.contextmanager
def _outline_bands(figure: Figure) -> Iterator[None]:
    """Draw the bands as outlines meanwhile. PostScript has no transparency, so a band would hide what is under it."""
    bands = [band for axes in figure.axes for band in axes.collections if band.get_label() == BAND]
    before = [{"alpha": band.get_alpha(), "facecolor": band.get_facecolor(), "linewidth": 0} for band in bands]
    for band in bands:
        band.set(alpha=None, facecolor="none", linewidth=0.3)
    try:
        yield
    finally:
        for band, look in zip(bands, before, strict=True):
            band.set(**look)


def _render(figure: Figure, file: Any, **options: Any) -> None:
    """Call Matplotlib's `savefig`. It reads the font type from the global `rcParams`, which are not ours to change."""
    is_postscript = str(options.get("format") or file).lower().endswith("ps")
    with matplotlib.rc_context(_TRUE_TYPE), _outline_bands(figure) if is_postscript else contextlib.nullcontext():
        Figure.savefig(figure, file, **options)


class ResultsFigure(Figure):
    """A figure that is saved without Type 3 fonts, and shows itself in a notebook without `pyplot`."""

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        if isinstance(fname, PdfPages):  # its pages share their fonts, which are written when it is closed
            super().savefig(fname, **options)  # type: ignore[arg-type]
        else:
            _render(self, fname, **options)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=120)
        return picture.getvalue()


def _choose_size(request: PlotRequest, rows: int, columns: int, height: float) -> tuple[float, float]:
    """Return the figure's size in inches. `height` stretches each panel."""
    if request.size:
        return request.size
    if request.style == "ieee":
        row = 1.45 if columns > 1 else 1.7
        return COLUMN_INCHES, 2.5 * height if rows * columns == 1 else 0.3 + row * height * rows
    if is_set_by_user("figure.figsize"):
        return matplotlib.rcParams["figure.figsize"]
    return (4.8, 3.4 * height) if rows * columns == 1 else (3.4 * columns, 0.2 + 2.7 * height * rows)


def _restyle(axes: Axes) -> None:
    """Give the caller's axes, which were made under other settings, the present font."""
    family, size = matplotlib.rcParams["font.family"], matplotlib.rcParams["font.size"]
    axes.tick_params(which="both", labelsize=size, labelfontfamily=family)
    for text in axes.findobj(Text):
        text.set(fontfamily=family, fontsize=size, math_fontfamily=matplotlib.rcParams["mathtext.fontset"])


def _label_strip(axes: Axes) -> str:
    """Return the label by which a later call finds the strip above these axes."""
    return f"_feasible share above {id(axes)}"


def _cut_strip(axes: Axes, height: float) -> Axes:
    """Return the strip above the caller's axes. Unless an earlier call has made it, it takes part of their room."""
    figure, label, spec = axes.figure, _label_strip(axes), axes.get_subplotspec()
    if earlier := [other for other in figure.axes if other.get_label() == label]:
        return earlier[0]
    if spec is None:
        lower, upper = axes.get_position().splity(1 / (1 + height))
        axes.set_position(lower.shrunk(1, 0.96))
        strip = figure.add_axes(upper.bounds, sharex=axes, label=label)
    else:
        parts = spec.subgridspec(
            2, 1, height_ratios=(height, 1), hspace=None if figure.figure.get_layout_engine() else 0.1
        )
        axes.set_subplotspec(parts[1])
        strip = figure.add_subplot(parts[0], sharex=axes, label=label)
    strip.set_title(axes.get_title())
    axes.set_title("")
    return strip


def _make_figure(request: PlotRequest, count: int, height: float, strip_height: float) -> tuple[list[Axes], list[Axes]]:
    """Return the panels and the strips of a new figure."""
    columns = 2 if count == 4 else min(count, 3)
    if request.style == "ieee":
        columns = 1 if count < 4 else 2
    rows, ratios = math.ceil(count / columns), [strip_height, 1] if strip_height else [1]
    figure = ResultsFigure(_choose_size(request, rows, columns, height + 0.8 * strip_height), layout="constrained")
    grid = figure.add_gridspec(rows * len(ratios), columns, height_ratios=ratios * rows)
    cells = [(place // columns * len(ratios), place % columns) for place in range(count)]
    panels = [figure.add_subplot(grid[row + len(ratios) - 1, column]) for row, column in cells]
    for axes in panels[1:]:
        axes.sharey(panels[0])
    pairs = zip(cells, panels, strict=True) if strip_height else ()
    return panels, [figure.add_subplot(grid[cell], sharex=axes, label=_label_strip(axes)) for cell, axes in pairs]


def make_panels(
    request: PlotRequest, titles: list[str], height: float = 1, strip_height: float = 0
) -> tuple[Figure, list[Axes], list[Axes]]:
    """Return the figure, its panels, and a strip above each for the feasible share if `strip_height` is not 0.

    Args:
        request: It may hold the caller's axes. Otherwise a new figure is made.
        titles: One for each panel.
        height: It stretches the panels of a new figure.
        strip_height: That of a strip, as a share of its panel's.
    """
    if request.ax:
        panels = list(request.ax)
        strips = [_cut_strip(axes, strip_height) for axes in panels if strip_height]
        titles = [", ".join(filter(None, [check_mathematics(request.title or ""), title])) for title in titles]
    else:
        panels, strips = _make_figure(request, len(titles), height, strip_height)
    for axes, title in zip(strips or panels, titles, strict=True):
        if title:
            axes.set_title(title)
    for strip in strips:
        strip.tick_params(which="both", labelbottom=False)
    if request.ax and request.style == "ieee":
        for axes in panels + strips:
            _restyle(axes)
    figure = panels[0].figure.figure
    assert isinstance(figure, Figure)
    return figure, panels, strips


def label_axes(panels: list[Axes], request: PlotRequest, x: str, y: str) -> None:
    """Label the axes. In a figure of ours, only the panels at the left and at the bottom are labelled."""
    for place, axes in enumerate(panels):
        spec = axes.get_subplotspec()
        columns = 0 if request.ax or spec is None else spec.get_gridspec().ncols
        if not columns or place + columns >= len(panels):
            axes.set_xlabel(x)
        if not columns or place % columns == 0:
            axes.set_ylabel(y)
        else:
            axes.tick_params(which="both", labelleft=False)


def _break_if_over(text: Text, pixels: float, upright: bool = False) -> bool:
    """Break a line of text in two, at the space nearest to its middle that is not inside mathematics."""
    box, words = text.get_window_extent(), text.get_text()
    spaces = [i for i, c in enumerate(words) if c == " " and words[:i].replace(r"\$", "").count("$") % 2 == 0]
    if (box.height if upright else box.width) <= pixels or not spaces or "\n" in words:
        return False
    middle = min(spaces, key=lambda place: abs(place - len(words) / 2))
    text.set_text(f"{words[:middle]}\n{words[middle + 1 :]}")
    return True


def _turn_crowded_ticks(axes: Axes) -> bool:
    """Turn the labels of the x axis if they overlap, and return whether they did."""
    boxes = [label.get_window_extent().padded(2) for label in axes.get_xticklabels()]
    if crowded := any(left.overlaps(right) for left, right in itertools.pairwise(boxes)):
        steep = len(boxes) > 8 or any("\n" in label.get_text() for label in axes.get_xticklabels())
        for label in axes.get_xticklabels():
            label.set(rotation=60 if steep else 30, horizontalalignment="right", rotation_mode="anchor")
    return crowded


def finish(figure: Figure, panels: list[Axes], request: PlotRequest, caption: str, named_ticks: bool = False) -> None:
    """Add the title or the caption, lay the figure out, and make room for words that are too long."""
    words = caption if request.captioned else check_mathematics(request.title or "")
    title = None
    if words and not request.ax:
        title = figure.suptitle(words, **({"fontsize": "small"} if request.captioned else {}))
    if isinstance(figure, ResultsFigure):
        figure.set_label(caption)
        figure.align_ylabels()
    figure.draw_without_rendering()
    turned = [_turn_crowded_ticks(axes) for axes in panels if named_ticks]
    if any(turned):
        if request.may_grow:
            depth = max(label.get_window_extent().height for label in panels[0].get_xticklabels())
            figure.set_figheight(figure.get_figheight() + depth / figure.dpi)
        figure.draw_without_rendering()
    changed = [title is not None and _break_if_over(title, figure.bbox.width)]
    for axes in figure.axes if isinstance(figure, ResultsFigure) and not request.ax else panels:
        changed += [_break_if_over(text, axes.bbox.width) for text in (axes.title, axes.xaxis.label)]
        changed.append(_break_if_over(axes.yaxis.label, axes.bbox.height, upright=True))
    if any(changed):
        figure.draw_without_rendering()


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure in the format that the suffix names, so that the file appears whole or not at all."""
    with write_atomically(path) as draft:
        _render(figure, draft, format=path.suffix.lower()[1:])
