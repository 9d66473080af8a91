"""Legends that cover no data: at Matplotlib's best place if that is free, and otherwise under the panels."""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.path import Path
from matplotlib.transforms import ScaledTranslation

from mimo_jax.plotting.request import PlotRequest

Entries = list[tuple[Artist, str]]

_CLEARANCE_POINTS = 4
"""This is more than the radius of a marker."""
_MOST_COLUMNS = 6


def is_clear(words: Artist, axes: Axes) -> bool:
    """Return whether a legend or a note lies in its panel, and off the lines and the other notes."""
    box = words.get_window_extent()
    around = box.padded(_CLEARANCE_POINTS * axes.figure.dpi / 72)
    shapes = [line.get_transform().transform(line.get_xydata()) for line in axes.lines]
    shapes += [each.get_transform().transform(path.vertices) for each in axes.collections for path in each.get_paths()]
    shapes += [text.get_window_extent().corners() for text in axes.texts if text is not words]
    paths = (Path(shape[np.isfinite(shape).all(1)]) for shape in shapes)
    is_inside = axes.bbox.count_contains(box.get_points()) == 2
    return is_inside and not any(path.intersects_bbox(around, filled=False) for path in paths)


def _make_widest(owner: Axes | Figure, entries: Entries, **options: Any) -> Legend:
    """Make the legend with the fewest rows that is no wider than its owner."""
    handles, labels = zip(*entries, strict=True)
    even = {math.ceil(len(entries) / rows) for rows in range(1, len(entries) + 1)}
    for columns in sorted((count for count in even if count <= _MOST_COLUMNS), reverse=True):
        legend = owner.legend(handles, labels, ncols=columns, frameon=False, **options)
        if columns == 1 or legend.get_window_extent().width <= owner.bbox.width:
            break
        legend.remove()
    return legend


def _place_under(axes: Axes, entries: Entries) -> None:
    """Put the legend under the caller's axes and their labels."""
    figure, labels = axes.figure, axes.xaxis.get_tightbbox()
    depth = max(axes.bbox.y0 - labels.y0, 0) / figure.dpi if labels else 0
    anchor = axes.transAxes + ScaledTranslation(0, -depth, figure.dpi_scale_trans)
    legend = _make_widest(axes, entries, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=anchor)
    if figure.figure.get_layout_engine() is None:  # nothing else will make room
        place = axes.get_position()
        needed = min(1.1 * legend.get_window_extent().height / figure.bbox.height, place.height / 2)
        axes.set_position((place.x0, place.y0 + needed, place.width, place.height - needed))
        axes.set_in_layout(True)


def read_entries(axes: Axes) -> Entries:
    """Return what the caller's axes already explain."""
    if legend := axes.get_legend():
        pairs = zip(legend.legend_handles, legend.get_texts(), strict=True)
        return [(handle, text.get_text()) for handle, text in pairs if handle is not None]
    return list(zip(*axes.get_legend_handles_labels(), strict=True))


def add_legend(
    figure: Figure, panels: list[Axes], entries: Entries, request: PlotRequest, is_full: bool = False
) -> None:
    """Explain the entries, in a figure that has been laid out. A map `is_full`, and has no room inside its panel."""
    if not entries or not request.legend:
        return
    axes = panels[0]
    if not is_full and (request.ax or len(panels) == 1):
        for columns in range(1, min(len(entries), 3) + 1):
            legend = axes.legend(*zip(*entries, strict=True), ncols=columns, loc="best")
            if is_clear(legend, axes):  # the best place may still be a covered one
                return
            legend.remove()
    if request.ax:
        _place_under(axes, entries)
        return
    legend = _make_widest(figure, entries, loc="outside lower center")
    if request.may_grow:
        figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)
