"""The figure and its panels: their size, their fonts, and the files that they are saved to."""

import contextlib
import functools
import io
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.text import Text

from mimo_jax.core.errors import InputError, check_output
from mimo_jax.plotting.legend import keep_clear
from mimo_jax.plotting.request import Request
from mimo_jax.plotting.style import COLUMN_INCHES, set_by_user
from mimo_jax.plotting.text import written
from mimo_jax.store.files import drafted

FORMATS = ("png", "pdf", "svg", "eps")
BAND = "_interval"
"""The label of a translucent band."""
_TRUE_TYPE: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42}
"""Journals refuse the default Type 3 fonts."""


@contextlib.contextmanager
def _bands_as_outlines(figure: Figure) -> Iterator[None]:
    """PostScript has no transparency, so a filled band would hide all that lies under it."""
    bands = [band for axes in figure.axes for band in axes.collections if band.get_label() == BAND]
    before = [{"alpha": band.get_alpha(), "facecolor": band.get_facecolor(), "linewidth": 0} for band in bands]
    for band in bands:
        band.set(alpha=None, facecolor="none", linewidth=0.3)
    try:
        yield
    finally:
        for band, look in zip(bands, before, strict=True):
            band.set(**look)


def _savefig(figure: Figure, name: Any, **options: Any) -> None:
    """Matplotlib reads the font type when it saves, from the global `rcParams`, which are not ours to change."""
    suffix = Path(name).suffix[1:] if isinstance(name, str | os.PathLike) else ""
    postscript = (options.get("format") or suffix or matplotlib.rcParams["savefig.format"]).lower() in ("eps", "ps")
    keep_clear(figure)
    # The pages of one PDF share their fonts, which are written when it is closed.
    fonts = {} if isinstance(name, PdfPages) else _TRUE_TYPE
    with matplotlib.rc_context(fonts), _bands_as_outlines(figure) if postscript else contextlib.nullcontext():
        Figure.savefig(figure, name, **options)


class ResultsFigure(Figure):
    """A figure that shows itself in a notebook without `pyplot`."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=120)
        return picture.getvalue()


def _size(request: Request, rows: int, columns: int, height: float) -> tuple[float, float]:
    if request.size:
        return request.size
    if request.style == "ieee":
        return COLUMN_INCHES, 2.5 * height if rows * columns == 1 else 0.3 + (1.45 if columns > 1 else 1.7) * rows
    if set_by_user("figure.figsize"):
        return matplotlib.rcParams["figure.figsize"]
    return (4.8, 3.4 * height) if rows * columns == 1 else (3.4 * columns, 0.2 + 2.7 * rows)


def _restyle(axes: Axes) -> None:
    """Give the caller's axes, which were made under other settings, the present font."""
    family, size = matplotlib.rcParams["font.family"], matplotlib.rcParams["font.size"]
    axes.tick_params(which="both", labelsize=size, labelfontfamily=family)
    for text in axes.findobj(Text):
        text.set(fontfamily=family, fontsize=size, math_fontfamily=matplotlib.rcParams["mathtext.fontset"])


def panels_for(request: Request, titles: list[str], height: float = 1) -> tuple[Figure, list[Axes]]:
    """The caller's axes, or those of a new figure. `height` stretches a single panel."""
    if request.ax:
        panels = list(request.ax)
        figure = panels[0].figure.figure
        for axes, title in zip(panels, titles, strict=True):
            if words := ", ".join(filter(None, [written(request.title or ""), title])):
                axes.set_title(words)
            if request.style == "ieee":
                _restyle(axes)
    else:
        count = len(titles)
        columns = (1 if count < 4 else 2) if request.style == "ieee" else min(count, 2 if count == 4 else 3)
        rows = math.ceil(count / columns)
        figure = ResultsFigure(_size(request, rows, columns, height), layout="constrained")
        panels = [figure.add_subplot(rows, columns, place + 1, title=title) for place, title in enumerate(titles)]
        for axes in panels[1:]:
            axes.sharey(panels[0])
    assert isinstance(figure, Figure)
    figure.savefig = functools.partial(_savefig, figure)  # type: ignore[method-assign]
    return figure, panels


def label_axes(panels: list[Axes], request: Request, x: str, y: str) -> None:
    """In a figure of ours, only the panels at the left and at the bottom are labelled."""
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
    boxes = [label.get_window_extent().padded(2) for label in axes.get_xticklabels()]
    if crowded := any(left.overlaps(right) for left, right in itertools.pairwise(boxes)):
        steep = len(boxes) > 8 or any("\n" in label.get_text() for label in axes.get_xticklabels())
        for label in axes.get_xticklabels():
            label.set(rotation=60 if steep else 30, horizontalalignment="right", rotation_mode="anchor")
    return crowded


def finish(figure: Figure, panels: list[Axes], request: Request, caption: str, named_ticks: bool = False) -> None:
    """Add the title or the caption, lay the figure out, and make room for words that are too long."""
    words = caption if request.captioned else written(request.title or "")
    title = None
    if words and not request.ax:
        title = figure.suptitle(words, **({"fontsize": "small"} if request.captioned else {}))
    if isinstance(figure, ResultsFigure):
        figure.set_label(caption)
    figure.draw_without_rendering()
    turned = [_turn_crowded_ticks(axes) for axes in panels if named_ticks]
    if any(turned):
        if request.may_grow:
            depth = max(label.get_window_extent().height for label in panels[0].get_xticklabels())
            figure.set_figheight(figure.get_figheight() + depth / figure.dpi)
        figure.draw_without_rendering()
    changed = [title is not None and _break_if_over(title, figure.bbox.width)]
    for axes in panels:
        changed += [_break_if_over(text, axes.bbox.width) for text in (axes.title, axes.xaxis.label)]
        changed.append(_break_if_over(axes.yaxis.label, axes.bbox.height, upright=True))
    if any(changed):
        figure.draw_without_rendering()


def check_figure_path(path: Path) -> None:
    if path.suffix.lower()[1:] not in FORMATS:
        raise InputError(f"cannot write {path}: a figure's name must end in .eps, .png, .pdf or .svg")
    check_output(path, force=True)


def save(figure: Figure, path: Path) -> None:
    with drafted(path) as draft:
        figure.savefig(draft, format=path.suffix.lower()[1:])
