"""One drop's cells, users and powers."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, RegularPolygon

from mimo_jax.core.errors import InputError
from mimo_jax.core.status import counts_as_feasible
from mimo_jax.core.wording import choose_wording
from mimo_jax.plotting import canvas, cell_free_plot
from mimo_jax.plotting.arrangement import Wording
from mimo_jax.plotting.export import DataColumns
from mimo_jax.plotting.legend import add_legend
from mimo_jax.plotting.request import PlotRequest
from mimo_jax.plotting.scales import make_scale
from mimo_jax.plotting.trial_values import require
from mimo_jax.scenario.layouts import build_layout
from mimo_jax.scenario.point import Point
from mimo_jax.store.points import Points

_LAYOUT_KEYS = {"layout", "wrap_around", "pilot_reuse", "site_distance", "cell_radius", "access_points", "area_side"}
_SHOWN_DB = 40
"""A user this far under the strongest is marked as off, or it would stretch the colour scale."""


def _draw_cells(axes: Axes, point: Point) -> bool:
    """Draw the cells and their base stations, and return whether the cells are shaded by their pilot groups."""
    layout = build_layout(point.layout, point.cells, point.wrap_around, point.pilot_reuse)
    stations = layout.stations * point.site_distance
    for station, group in zip(stations, layout.group, strict=True):
        shade = str(1 - 0.25 * group / max(layout.group.max(), 2))
        look = {"edgecolor": "0.5", "facecolor": shade, "linewidth": 0.6, "zorder": 0}
        if layout.sides:
            corner = point.site_distance / 2 / math.cos(math.pi / layout.sides)
            turn = math.pi / layout.sides - math.pi / 2
            axes.add_patch(RegularPolygon(station, layout.sides, radius=corner, orientation=turn, **look))
        else:
            axes.add_patch(Circle(station, point.cell_radius, **look))
    axes.scatter(stations[:, 0], stations[:, 1], marker="^", color="black", s=30, label="base station")
    return bool(layout.group.any())


def _draw_users(axes: Axes, position: np.ndarray, power: np.ndarray, uplink: bool) -> None:
    on = power > np.nanmax(np.append(power, 0)) * 10 ** (-_SHOWN_DB / 10)
    if on.any():
        dbm = 10 * np.log10(power[on]) + 30
        dots = axes.scatter(
            position[on, 0], position[on, 1], c=dbm, s=22, edgecolors="black", linewidths=0.3, label="user", zorder=3
        )
        label = f"Power {'of' if uplink else 'to'} the user (dBm)"
        axes.figure.colorbar(dots, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)
    if not on.all():
        off = "user (no allocation)" if np.isnan(power).any() else f"user, over {_SHOWN_DB} dB under the strongest"
        axes.scatter(
            position[~on, 0], position[~on, 1], marker="x", color="0.3", s=14, linewidths=0.8, label=off, zorder=3
        )


def draw_network(points: Points, request: PlotRequest) -> tuple[Figure, DataColumns]:
    """Draw the first point's first feasible trial, or its first if none is."""
    for name in ("position", "power"):
        require(points, name)
    if lost := sorted(points.lost & _LAYOUT_KEYS):
        raise InputError(f"these results have lost their value of {lost[0]}; select it without drop=True")
    index, wording = (0,) * len(points.shape), Wording(points, request)
    point, label = points.resolve(index), wording.describe(dict.fromkeys(points.axes, 0))
    outcome = points.read(index, next(points.pieces()), ("status", "energy_efficiency"))
    trial = int(counts_as_feasible(outcome["status"], outcome["energy_efficiency"]).argmax())
    data = points.read(index, slice(trial, trial + 1), ("position", "power"))
    position, power = data["position"][0].reshape(-1, 2), data["power"].ravel()
    if np.isnan(position).any() or outcome["status"][trial] < 0:
        how = choose_wording("--at KEY=VALUE", ".sel")
        raise InputError(f"there is no drop to show at {label or 'this point'}; choose another with {how}")

    width, height = np.ptp(position, axis=0) + 1
    figure, (axes,), _ = canvas.make_panels(request, [""], 0.35 + 0.8 * min(max(height / width, 0.45), 1))
    axes.set_aspect("equal")
    axes.grid(False)
    shaded = False
    if point.is_cell_free:
        names = (*cell_free_plot.DATASETS, "awake") if point.sleep else cell_free_plot.DATASETS
        for name in names:
            require(points, name)
        found = points.read(index, slice(trial, trial + 1), names)
        is_asleep = found["awake"][0] == 0 if point.sleep else np.zeros(point.access_points, bool)
        serves = found["serves"][0].reshape(point.access_points, -1)
        cell_free_plot.draw_access_points(axes, point, position, found["ap_position"][0], serves, is_asleep)
    else:
        shaded = _draw_cells(axes, point)
    _draw_users(axes, position, power, point.link == "uplink")
    x, y = (
        make_scale(name, name, "m", [], words).label for name, words in (("x", request.xlabel), ("y", request.ylabel))
    )
    limits = {name: ends for name, ends in (("xlim", request.xlim), ("ylim", request.ylim)) if ends}
    axes.set(xlabel=x, ylabel=y, **limits)
    parts = [f"Trial {int(points.results['trial'][trial])}", label, "shades are pilot groups" if shaded else ""]
    canvas.finish(figure, [axes], request, ", ".join(filter(None, parts)))
    add_legend(figure, [axes], list(zip(*axes.get_legend_handles_labels(), strict=True)), request, is_full=True)
    with np.errstate(divide="ignore"):
        return figure, [("x_m", position[:, 0]), ("y_m", position[:, 1]), ("power_dBm", 10 * np.log10(power) + 30)]
