"""A variable of the summary over two swept keys."""

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mimo_jax.analysis.units import displayed
from mimo_jax.core.errors import InputError, listing
from mimo_jax.plotting import canvas, marks
from mimo_jax.plotting.arrangement import Names, is_numeric, panels_of, required_key, swept_key
from mimo_jax.plotting.chart import NO_FEASIBLE, trials_in_words
from mimo_jax.plotting.curves import category_scale, marks_peak, ranked, rising, variable_scale
from mimo_jax.plotting.export import Columns, category_columns
from mimo_jax.plotting.legend import Entries, add_legend
from mimo_jax.plotting.request import Request
from mimo_jax.plotting.scales import Scale
from mimo_jax.plotting.summarized import Summarized, reference_to_skip, spelled
from mimo_jax.plotting.text import column_name, plain
from mimo_jax.store.points import Points

_MOST_TICKS = 10
_PEAK_AT_EDGE = "highest, at an edge of the grid"


def _keys(points: Points, request: Request, dims: list[str], y: str | None) -> list[str]:
    """Those of the x axis and of the y axis."""
    chosen = [key and required_key(points, key, "an axis of a heatmap") for key in (request.x, y)]
    free = ranked(points.results, [name for name in dims if name not in (*chosen, request.panel)])
    keys = [key or (free.pop(0) if free else "") for key in chosen]
    if keys[0] == keys[1] or not set(keys) <= set(dims) - {request.panel}:
        raise InputError(f"a heatmap needs two swept keys, one for each axis (swept: {listing(dims) or 'none'})")
    return keys


def _draw_peak(axes: Axes, values: np.ndarray, ordered: tuple[bool, bool]) -> Entries:
    """Mark the highest cell. It is at an edge if a neighbour along a key that is `ordered` is missing."""
    row, column = np.unravel_index(np.nanargmax(values), values.shape)
    around = np.pad(values, 1, constant_values=np.nan)[row : row + 3, column : column + 3]
    at_edge = any(
        along and np.isnan(line).any() for along, line in zip(ordered, (around[1], around[:, 1]), strict=True)
    )
    if at_edge:
        return marks.mark(axes, _PEAK_AT_EDGE, [column], [row], markerfacecolor="white")
    return marks.mark(axes, marks.PEAK, [column], [row])


def _write_values(axes: Axes, mesh: QuadMesh, values: np.ndarray, starred: bool) -> None:
    """Write each value into its cell, if the cells are large enough."""
    size = 0.85 * matplotlib.rcParams["font.size"]
    width, height = np.divide(axes.bbox.size, values.shape[::-1]) * 72 / axes.figure.dpi
    largest = np.nanmax(np.abs(values))
    decimals = int(np.clip(2 - np.floor(np.log10(largest or 1)), 0, 6))
    texts = {place: f"{value:.{decimals}f}" for place, value in np.ndenumerate(values) if np.isfinite(value)}
    if width < 0.65 * size * max(map(len, texts.values())) or height < (3.8 if starred else 1.5) * size:
        return
    for (row, column), text in texts.items():
        light = np.dot(mesh.to_rgba(values[row, column])[:3], (0.3, 0.59, 0.11)) > 0.5
        drop = -1.45 * size * (starred and values[row, column] == np.nanmax(values))
        look = {"ha": "center", "va": "center", "fontsize": size, "color": "black" if light else "white"}
        axes.annotate(text, (column, row), (0, drop), textcoords="offset points", **look)


def _key_columns(coordinate: xr.DataArray, scale: Scale, places: np.ndarray) -> Columns:
    columns = category_columns(scale, places)
    if is_numeric(coordinate):
        columns[1] = scale.column, displayed(coordinate)[0][rising(coordinate)][places]
    return columns


def heatmap(points: Points, request: Request) -> tuple[Figure, Columns]:
    """Every value of a key gets a cell of the same size. Further keys become panels that share one colour scale."""
    results, summarized = points.results, Summarized(points, request)
    y, z = request.y, request.z
    if y and not z and not swept_key(points, y) and summarized.knows(spelled(y)):
        y, z = None, y
    z = summarized.compared(spelled(z or "energy_efficiency"))
    (versions,) = summarized.versions(z)
    fields = summarized.fields(versions)
    across, up = _keys(points, request, [name for name in points.axes if name in fields.dims], y)
    fields = fields.isel({key: rising(results[key]) for key in (across, up)}).transpose(..., up, across)
    names, skipped = Names(points, request), reference_to_skip(points, request)
    sizes = {str(name): size for name, size in fields["value"].sizes.items() if name not in (across, up)}
    split = [name for name, size in sizes.items() if size > 1 or name == request.panel]
    places = panels_of(split, {n: [i for i in range(sizes[n]) if skipped.get(n) != i] for n in split}, request)
    grids = [fields.isel(dict.fromkeys(sizes, 0) | at) for at in places]

    x_scale, y_scale = (
        category_scale(results[across], names, request.xlabel),
        category_scale(results[up], names, request.ylabel),
    )
    scale = variable_scale(z, fields, request.zlabel, [])
    shown = scale.shown([grid["value"].values for grid in grids])
    shown[np.isinf(shown)] = np.nan
    norm = Normalize(*(np.nanmin(shown), np.nanmax(shown)) if np.isfinite(shown).any() else (0, 1))
    figure, panels = canvas.panels_for(request, [names.entry(at) for at in places])
    peaked, meshes = marks_peak(request, z, []), []
    explained: dict[str, Artist] = {}
    for axes, grid, values in zip(panels, grids, shown, strict=True):
        axes.grid(False)
        edges = (np.arange(size + 1) - 0.5 for size in values.shape[::-1])
        meshes.append(axes.pcolormesh(*edges, values, norm=norm, edgecolors="face", linewidth=0.1))
        for axis, ticks in ((axes.xaxis, x_scale.categories or ()), (axes.yaxis, y_scale.categories or ())):
            key = across if axis is axes.xaxis else up
            step = -(-len(ticks) // _MOST_TICKS) if is_numeric(results[key]) else 1
            axis.set_ticks(range(0, len(ticks), step), ticks[::step])
        rows, columns = np.nonzero(grid["few"].values)
        entries = marks.mark(axes, marks.FEW, columns + 0.36, rows + 0.3, markersize=3.5, markerfacecolor="white")
        rows, columns = np.nonzero(grid["at_edge"].values)
        entries += marks.mark(
            axes, marks.AT_EDGE, columns - 0.36, rows + 0.3, markersize=4, marker="X", markerfacecolor="white"
        )
        if np.isnan(values).all():
            axes.text(0.5, 0.5, NO_FEASIBLE, transform=axes.transAxes, ha="center")
        elif peaked:
            entries += _draw_peak(axes, values, (is_numeric(results[across]), is_numeric(results[up])))
        explained |= {label: handle for handle, label in entries}
    figure.colorbar(meshes[0], ax=panels, label=scale.label)
    canvas.label_axes(panels, request, x_scale.label, y_scale.label)
    trials = trials_in_words(np.ravel([grid["trials"].values for grid in grids]))
    canvas.finish(
        figure, panels, request, plain(f"{summarized.caption(fields.attrs['count'], 'cell')}: {trials}"), True
    )
    for axes, mesh, values in zip(panels, meshes, shown, strict=True):
        if np.isfinite(values).any():
            _write_values(axes, mesh, values, peaked)
    if request.legend:
        entries = [(handle, label) for label, handle in explained.items()]
        add_legend(figure, panels, entries, request)

    rows, columns = (place.ravel() for place in np.indices(shown.shape[1:]))
    table = _key_columns(results[across], x_scale, columns) + _key_columns(results[up], y_scale, rows)
    for at, grid in zip(places, grids, strict=True):
        name = column_name(scale.column, names.column(at))
        table += [(name + end, scale.shown(grid[end[1:] or "value"]).ravel()) for end in ("", "_low", "_high")]
        table.append((column_name("trials", names.column(at)), grid["trials"].values.ravel()))
    return figure, table
