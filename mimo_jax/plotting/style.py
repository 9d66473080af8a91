"""How figures look: legible at a column's width, and in grey. What the user has set in `rcParams` comes first."""

import shutil
from typing import Any

import matplotlib
from matplotlib import font_manager

STYLES = ("default", "ieee")
COLUMN_INCHES = 3.5
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_MARKERS = "os^vDP<>Xhpd"

_LINES: dict[Any, Any] = {"lines.linewidth": 1.2, "lines.markersize": 4, "legend.framealpha": 1}
_DEFAULT: dict[Any, Any] = {
    "font.size": 9,
    "legend.fontsize": "small",
    "axes.titlesize": "medium",
    "figure.titlesize": "medium",
    "axes.grid": True,
    "grid.color": "0.9",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "savefig.dpi": 200,
}
_SIZES = "font.size axes.labelsize axes.titlesize figure.titlesize xtick.labelsize ytick.labelsize legend.fontsize"
_IEEE: dict[Any, Any] = dict.fromkeys(_SIZES.split(), 8) | {"mathtext.fontset": "stix", "savefig.bbox": "standard"}
_IEEE_LINES: dict[Any, Any] = {
    "lines.linewidth": 0.9,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.7,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "legend.labelspacing": 0.25,
    "legend.columnspacing": 1,
    "legend.handlelength": 3.2,
    "legend.handletextpad": 0.5,
    "legend.fancybox": False,
    "savefig.dpi": 600,
}


def is_set_by_user(name: Any) -> bool:
    return bool(matplotlib.rcParams[name] != matplotlib.rcParamsDefault[name])


def _choose_serif() -> list[str]:
    """Name a font, as `serif` alone is looked up anew when a figure is saved. Matplotlib brings STIX, a Times."""
    installed = font_manager.get_font_names()
    chosen = [name for name in matplotlib.rcParams["font.serif"] if name in installed and is_set_by_user("font.serif")]
    return [*(chosen[:1] or ["STIXGeneral"]), "serif"]


def choose_settings(style: str, own_figure: bool) -> dict[Any, Any]:
    """Return the `rcParams` to draw with. The user's axes keep their fonts and grid, except in a journal's style."""
    ours = _LINES | (_DEFAULT if own_figure else {}) | (_IEEE_LINES if style == "ieee" else {})
    found = {name: value for name, value in ours.items() if not is_set_by_user(name)}
    tex = matplotlib.rcParams["text.usetex"] and shutil.which("latex") is not None
    if style == "ieee":
        found |= _IEEE | {"font.family": "serif" if tex else _choose_serif()}
    return found | {"text.usetex": tex}


def choose_line_style(hue: int, dash: int | None = None) -> dict[str, Any]:
    """Return a line's look. Hues differ in colour and marker, and in their dashes unless another key has those."""
    look = {
        "color": _COLOURS[hue % len(_COLOURS)],
        "marker": _MARKERS[hue % len(_MARKERS)],
        "linestyle": DASHES[hue % len(DASHES)],
        "markerfacecolor": get_background(),
    }
    if is_set_by_user("axes.prop_cycle"):
        cycle = list(matplotlib.rcParams["axes.prop_cycle"])
        look |= cycle[hue % len(cycle)]
    elif is_set_by_user("axes.facecolor") and hue % len(_COLOURS) == 0:
        look["color"] = get_ink()
    return look if dash is None else look | {"linestyle": DASHES[dash % len(DASHES)]}


def get_ink() -> Any:
    return matplotlib.rcParams["text.color"]


def get_background() -> Any:
    return matplotlib.rcParams["axes.facecolor"]
