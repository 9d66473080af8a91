"""Where the stations stand, in units of `site_distance`, and which cells share pilots."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Layout(NamedTuple):
    stations: np.ndarray
    """[cell, xy]."""
    copies: np.ndarray
    """[copy, xy]: the shifts that repeat the network around itself, no shift first."""
    sides: int
    """A cell is a regular polygon with a side facing along x, or with 0 sides a disc of `cell_radius`."""
    group: np.ndarray
    """[cell]: cells of one group use the same pilots."""


def _line(cells: int, reuse: int) -> Layout:
    """Stations one apart along the y axis, whose pilot groups take turns."""
    index = np.arange(cells)
    return Layout(np.stack([0.0 * index, index], 1), np.zeros((1, 2)), 0, index % reuse)


def _grid(cells: int, reuse: int) -> Layout:
    """Stations at the centres of a square grid's cells. Reuse 2 is a chessboard, and reuse 4 repeats a 2 × 2 block."""
    side = math.isqrt(cells)
    row, column = np.divmod(np.arange(cells), side)
    copies = side * np.array([(x, y) for x in (0, -1, 1) for y in (0, -1, 1)], float)
    group = {1: 0 * row, 2: (row + column) % 2, 4: 2 * (row % 2) + column % 2}[reuse]
    return Layout(np.stack([column, row], 1) + 0.5, copies, 4, group)


def _hex(cells: int, reuse: int) -> Layout:
    """Hexagonal cells in n rings around a central one, 3n(n + 1) + 1 in all.

    The station with the axial coordinates (q, r) stands at q + r·exp(iπ/3) in the complex plane. Copies of the network
    tile the plane when shifted by n + 1 + n·exp(iπ/3), turned by multiples of 60°.
    """
    rings = round((math.sqrt(12 * cells - 3) - 3) / 6)
    span = range(-rings, rings + 1)
    sites = [(q, r) for q in span for r in span if abs(q + r) <= rings]
    q, r = np.array(sorted(sites, key=lambda site: max(map(abs, (*site, sum(site)))))).T
    skew = np.exp(1j * np.pi / 3)
    copies = np.append(0, (rings + 1 + rings * skew) * skew ** np.arange(6))
    group = {1: 0 * q, 3: (q - r) % 3, 4: 2 * (q % 2) + r % 2, 7: (q + 3 * r) % 7}[reuse]
    stations, copies = (np.stack([z.real, z.imag], 1) for z in (q + r * skew, copies))
    return Layout(stations, copies, 6, group)


LAYOUTS: dict[str, Callable[[int, int], Layout]] = {"line": _line, "grid": _grid, "hex": _hex}


@functools.cache
def build_layout(name: str, cells: int, wrap_around: bool, pilot_reuse: int) -> Layout:
    layout = LAYOUTS[name](cells, pilot_reuse)
    return layout if wrap_around else layout._replace(copies=layout.copies[:1])


@functools.cache
def neighbours_share_pilots(name: str, cells: int, wrap_around: bool, pilot_reuse: int) -> bool:
    stations, copies, _, group = build_layout(name, cells, wrap_around, pilot_reuse)
    distance = np.linalg.norm(stations[:, None, None] - stations[:, None] + copies, axis=-1)
    return bool((np.isclose(distance, 1).any(-1) & (group[:, None] == group)).any())
