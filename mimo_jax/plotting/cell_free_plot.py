"""What `kind = network` shows of a cell-free drop: its access points and their clusters."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from mimo_jax.scenario.point import Point

DATASETS = ("ap_position", "serves")
_CORNERS = np.array([(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)])


def _trace_links(point: Point, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the links' lines, [line, end, xy]. With wrap-around each takes the shortest way, across the edges."""
    side, offset = point.area_side, end - start
    if not point.wrap_around:
        return np.stack([start, end], 1)
    lines = np.stack([start, start + offset - side * np.round(offset / side)], 1)
    lines = (lines + side * _CORNERS[:, None, None]).reshape(-1, 2, 2)
    return lines[((lines.max(1) > 0) & (lines.min(1) < side)).all(1)]


def draw_access_points(
    axes: Axes, point: Point, position: np.ndarray, ap_position: np.ndarray, serves: np.ndarray, is_asleep: np.ndarray
) -> None:
    """Join each user to the access points that serve it. The cluster of the most central user stands out.

    Args:
        axes: Where to draw. The caller adds the users.
        point: The scenario's values.
        position: The users', [user, xy].
        ap_position: [ap, xy].
        serves: [ap, user].
        is_asleep: [ap]. These serve no one, and are drawn hollow.
    """
    side, (ap, user) = point.area_side, np.nonzero((serves == 1) & ~is_asleep[:, None])
    central = user == np.linalg.norm(position - side / 2, axis=1).argmin()
    looks = (
        (~central, {"color": "0.6", "linewidth": 0.4, "alpha": min(1, 12 / max(len(ap), 1) ** 0.5), "label": "serves"}),
        (central, {"color": "tab:red", "linewidth": 0.9, "label": "one user's cluster"}),
    )
    for chosen, look in looks:
        lines = _trace_links(point, position[user[chosen]], ap_position[ap[chosen]])
        axes.add_collection(LineCollection(list(lines), zorder=0.5, **look))
    x, y = ap_position.T
    axes.scatter(x[~is_asleep], y[~is_asleep], marker="^", color="black", s=16, label="access point")
    if is_asleep.any():
        axes.scatter(x[is_asleep], y[is_asleep], 16, "none", marker="^", edgecolors="0.5", lw=0.5, label="asleep")
    axes.set(xlim=(0, side), ylim=(0, side))
    axes.spines[:].set_visible(True)
