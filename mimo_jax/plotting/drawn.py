"""Where a panel's data lie, so that words can be kept off them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.path import Path
from matplotlib.transforms import Bbox


def _runs(vertices: Any) -> Iterator[np.ndarray]:
    """The stretches of a line between its gaps."""
    finite = np.isfinite(vertices).all(1)
    for run in np.split(np.arange(len(finite)), np.flatnonzero(np.diff(finite)) + 1):
        if run.size and finite[run[0]]:
            yield vertices[run]


class Drawn:
    """All that is drawn in a panel and in its twins, in pixels."""

    def __init__(self, panel: Axes) -> None:
        self._panel = panel
        self.outlines: list[tuple[Path, bool]] = []
        self.boxes: list[Bbox] = []
        points = [np.empty((0, 2))]
        for axes in (other for other in panel.figure.axes if other.bbox.bounds == panel.bbox.bounds):
            for line in axes.lines:
                points.append(line.get_transform().transform(np.reshape(line.get_xydata(), (-1, 2))))
                if line.get_linestyle() != "None":
                    self.outlines += [(Path(run), False) for run in _runs(points[-1])]
            for collection in axes.collections:
                if isinstance(collection, LineCollection | PolyCollection):
                    shapes = (collection.get_transform().transform(path.vertices) for path in collection.get_paths())
                    filled = isinstance(collection, PolyCollection)
                    self.outlines += [(Path(run), filled) for shape in shapes for run in _runs(shape)]
                elif not isinstance(collection, PathCollection):  # a mesh or contours
                    self.boxes.append(axes.bbox)
                else:
                    points.append(collection.get_offset_transform().transform(np.asarray(collection.get_offsets())))
            self.boxes += [artist.get_window_extent() for artist in (*axes.texts, *axes.patches, *axes.images)]
        self.points = np.concatenate(points)

    def holds(self, artist: Artist) -> bool:
        """Whether the artist lies inside the panel."""
        return self._panel.bbox.count_contains(artist.get_window_extent().get_points()) == 2

    def lies_under(self, artist: Artist, clearance: float) -> bool:
        """Whether anything is under the artist, or within so many points of it."""
        box = artist.get_window_extent().padded(clearance * self._panel.figure.dpi / 72)
        return (
            box.count_contains(self.points) > 0
            or any(path.intersects_bbox(box, filled) for path, filled in self.outlines)
            or any(box.overlaps(other) for other in self.boxes)
        )
