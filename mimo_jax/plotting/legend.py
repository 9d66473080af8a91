"""Legends that cover no data: in a free part of the panel if there is one, and otherwise under it."""

import math
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import ScaledTranslation

from mimo_jax.plotting.drawn import Drawn
from mimo_jax.plotting.request import Request

Entries = list[tuple[Artist, str]]

_PLACES: tuple[Any, ...] = (
    *("upper right", "upper left", "lower right", "lower left"),
    *("center right", "center left", "lower center", "upper center", "center"),
)
_CLEARANCE_POINTS = 5
"""More than the radius of a marker, and of the ring around it."""
_MOST_COLUMNS = 6


def _placed(legend: Legend) -> str:
    """The label of a legend that we have put inside its panel. It no longer fits once the caller has moved it."""
    return f"_clear of the data at {getattr(legend, '_loc', None)}"


def _find_room(legend: Legend, data: Drawn) -> bool:
    for place in _PLACES:
        legend.set_loc(place)
        if data.holds(legend) and not data.lies_under(legend, _CLEARANCE_POINTS):
            legend.set_label(_placed(legend))
            return True
    return False


def _move_under(axes: Axes, legend: Legend) -> None:
    figure, labels = axes.figure, axes.xaxis.get_tightbbox()
    depth = max(axes.bbox.y0 - labels.y0, 0) / figure.dpi if labels else 0
    legend.set(label="", frame_on=False, loc="upper center")
    legend.set_bbox_to_anchor((0.5, 0), axes.transAxes + ScaledTranslation(0, -depth, figure.dpi_scale_trans))
    if figure.figure.get_layout_engine() is None:  # nothing else will make room
        place, needed = axes.get_position(), 1.1 * legend.get_window_extent().height / figure.bbox.height
        needed = min(needed, place.height / 2)
        axes.set_position((place.x0, place.y0 + needed, place.width, place.height - needed))
        axes.set_in_layout(True)


def _widest(owner: Axes | Figure, entries: Entries, pixels: float, **options: Any) -> Legend:
    """The legend with the fewest rows that is no wider than this."""
    handles, labels = zip(*entries, strict=True)
    even = {math.ceil(len(entries) / rows) for rows in range(1, len(entries) + 1)}
    for columns in sorted((count for count in even if count <= _MOST_COLUMNS), reverse=True):
        legend = owner.legend(handles, labels, ncols=columns, **options)
        if columns == 1 or legend.get_window_extent().width <= pixels:
            break
        legend.remove()
    return legend


def present_entries(axes: Axes) -> Entries:
    """What the caller's axes already explain."""
    if legend := axes.get_legend():
        pairs = zip(legend.legend_handles, legend.get_texts(), strict=True)
        return [(handle, text.get_text()) for handle, text in pairs if handle is not None]
    return list(zip(*axes.get_legend_handles_labels(), strict=True))


def add_legend(figure: Figure, panels: list[Axes], entries: Entries, request: Request) -> None:
    """Explain the entries, in a figure that has been laid out. The panels of a figure of ours share one legend."""
    if not entries:
        return
    axes = panels[0]
    if not request.ax and len(panels) > 1:
        legend = _widest(figure, entries, figure.bbox.width, loc="outside lower center", frameon=False)
    else:
        data, (handles, labels) = Drawn(axes), zip(*entries, strict=True)
        for columns in range(1, min(len(entries), _MOST_COLUMNS) + 1):
            if _find_room(axes.legend(handles, labels, ncols=columns, loc="center"), data):
                return
        legend = _widest(axes, entries, axes.bbox.width, loc="center")
        _move_under(axes, legend)
    if request.may_grow:
        figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def keep_clear(figure: Figure) -> None:
    """Move each legend of ours that the caller's later changes have put over data, unless the caller has placed it."""
    legends = [(axes, legend) for axes in figure.axes if (legend := axes.get_legend())]
    ours = [(axes, legend) for axes, legend in legends if legend.get_label() == _placed(legend)]
    if ours:
        figure.draw_without_rendering()
    for axes, legend in ours:
        data = Drawn(axes)
        if data.lies_under(legend, _CLEARANCE_POINTS) and not _find_room(legend, data):
            _move_under(axes, legend)
