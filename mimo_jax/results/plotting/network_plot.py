"""One drop's cells, users and powers."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, RegularPolygon

from mimo_jax.core.errors import InputError
from mimo_jax.core.status import counts_as_feasible
from mimo_jax.results.points import Points
from mimo_jax.scenario.layouts import layout_of
from mimo_jax.scenario.scenario import Index

_SHOWN_DB = 40
"""A user this far under the strongest is marked as off, or it would stretch the colour scale."""


def draw_network(figure: Figure, points: Points, index: Index, label: str) -> None:
    """The point's first feasible trial, or its first if none is."""
    point = points.point(index)
    outcome = points.read(index, next(points.pieces()), ("status", "energy_efficiency"))
    trial = int(counts_as_feasible(outcome["status"], outcome["energy_efficiency"]).argmax())
    data = points.read(index, slice(trial, trial + 1), ("position", "power"))
    position, power = data["position"][0].reshape(-1, 2), data["power"].ravel()
    if np.isnan(position).any() or outcome["status"][trial] < 0:
        raise InputError(f"there is no drop to show at {label or 'this point'}; choose another with --at KEY=VALUE")
    layout = layout_of(point["layout"], point["cells"], point["wrap_around"], point["pilot_reuse"])
    stations = layout.stations * point["site_distance"]

    figure.set_size_inches(5.4, 5)
    axes = figure.add_subplot(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    axes.grid(False)
    for station, group in zip(stations, layout.group, strict=True):
        look = {
            "edgecolor": "0.5",
            "facecolor": str(1 - 0.25 * group / max(layout.group.max(), 2)),
            "linewidth": 0.6,
            "zorder": 0,
        }
        if layout.sides:
            corner = point["site_distance"] / 2 / math.cos(math.pi / layout.sides)
            turn = math.pi / layout.sides - math.pi / 2
            axes.add_patch(RegularPolygon(station, layout.sides, radius=corner, orientation=turn, **look))
        else:
            axes.add_patch(Circle(station, point["cell_radius"], **look))
    axes.scatter(stations[:, 0], stations[:, 1], marker="^", color="black", s=30, label="base station")
    on = power > np.nanmax(np.append(power, 0)) * 10 ** (-_SHOWN_DB / 10)
    if on.any():
        dbm = 10 * np.log10(power[on]) + 30
        dots = axes.scatter(
            position[on, 0],
            position[on, 1],
            c=dbm,
            cmap="viridis",
            s=22,
            edgecolors="black",
            linewidths=0.3,
            label="user",
        )
        figure.colorbar(dots, label="Power to the user (dBm)", shrink=0.8)
    if not on.all():
        off = "user (no allocation)" if np.isnan(power).any() else f"user, over {_SHOWN_DB} dB under the strongest"
        axes.scatter(position[~on, 0], position[~on, 1], marker="x", color="0.3", s=14, linewidths=0.8, label=off)
    shading = "shades are pilot groups" if layout.group.any() else ""
    axes.set_title(", ".join(filter(None, [f"Trial {int(points.results['trial'][trial])}", label, shading])))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
