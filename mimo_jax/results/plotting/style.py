"""How figures look: legible at a column's width, and in grey."""

import itertools
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from mimo_jax.core.errors import InputError, check_output
from mimo_jax.results.files import drafted

FORMATS = ("png", "pdf", "svg")
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^vDP"

RC: dict[Any, Any] = {
    "font.size": 9,
    "legend.fontsize": 8,
    "axes.titlesize": 9,
    "axes.grid": True,
    "grid.color": "0.9",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    # Labels may hold a user's own words, which must not be read as mathematics or as TeX.
    "text.parse_math": False,
    "text.usetex": False,
    # Journals refuse the default Type 3 fonts.
    "pdf.fonttype": 42,
}


def line_style(place: int) -> dict[str, Any]:
    """Lines differ in dash and marker as well as in colour."""
    colour, dash, marker = (
        next(itertools.islice(itertools.cycle(x), place, None)) for x in (_COLOURS, _DASHES, _MARKERS)
    )
    return {"color": colour, "linestyle": dash, "marker": marker, "markerfacecolor": "white"}


def check_figure_path(path: Path) -> None:
    if path.suffix.lower()[1:] not in FORMATS:
        raise InputError(f"cannot write {path}: a figure's name must end in .png, .pdf or .svg")
    check_output(path, force=True)


def save(figure: Figure, path: Path) -> None:
    with matplotlib.rc_context(RC), drafted(path) as draft:
        figure.savefig(draft, format=path.suffix.lower()[1:], dpi=200)
