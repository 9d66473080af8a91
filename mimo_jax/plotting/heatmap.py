"""A variable of the summary over two swept keys."""

import itertools
import math
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mimo_jax.analysis.units import display_values
from mimo_jax.core.errors import InputError, format_names
from mimo_jax.plotting import canvas, marks
from mimo_jax.plotting.arrangement import Wording, find_swept_key, is_numeric, list_panels, require_swept_key
from mimo_jax.plotting.chart import NO_FEASIBLE, count_trials_in_words
from mimo_jax.plotting.curves import make_category_scale, make_variable_scale, marks_peak, order_values, rank_keys
from mimo_jax.plotting.export import DataColumns, list_category_columns
from mimo_jax.plotting.legend import Entries, add_legend
from mimo_jax.plotting.request import PlotRequest
from mimo_jax.plotting.scales import Scale
from mimo_jax.plotting.summarized import FigureSummary, find_skipped, is_summary_variable, respell
from mimo_jax.plotting.text import escape_text, name_column
from mimo_jax.store.points import Points

_MOST_TICKS = 10
_PEAK_AT_EDGE = "highest, at an edge of the grid"
_SHARE_MAP_HEIGHT = 0.7
"""The map of the feasible share has this height, beside a height of 1 for the main map."""


def _choose_keys(points: Points, request: PlotRequest, dims: list[str], y: str | None) -> list[str]:
    """Return the keys of the x axis and of the y axis."""
    chosen = [key and require_swept_key(points, key, "an axis of a heatmap") for key in (request.x, y)]
    free = rank_keys(points.results, [name for name in dims if name not in (*chosen, request.panel)])
    keys = [key or (free.pop(0) if free else "") for key in chosen]
    if keys[0] == keys[1] or not set(keys) <= set(dims) - {request.panel}:
        raise InputError(f"a heatmap needs two swept keys, one for each axis (swept: {format_names(dims) or 'none'})")
    return keys


def _draw_mesh(axes: Axes, values: np.ndarray, scales: list[Scale], ordered: list[bool], **colours: Any) -> QuadMesh:
    """Draw a cell for each value, [y, x]. Along a key whose values are `ordered`, not every cell needs a tick."""
    axes.grid(False)
    edges = (np.arange(size + 1) - 0.5 for size in values.shape[::-1])
    mesh = axes.pcolormesh(*edges, values, edgecolors="face", linewidth=0.1, **colours)
    for axis, scale, is_ordered in zip((axes.xaxis, axes.yaxis), scales, ordered, strict=True):
        ticks = scale.ticks
        step = math.ceil(len(ticks) / _MOST_TICKS) if is_ordered else 1
        axis.set_ticks(range(0, len(ticks), step), ticks[::step])
    return mesh


def _mark_peak(axes: Axes, values: np.ndarray, ordered: list[bool]) -> Entries:
    """Mark the highest cell. It is at an edge if a neighbour along a key that is `ordered` is missing."""
    row, column = np.unravel_index(np.nanargmax(values), values.shape)
    around = np.pad(values, 1, constant_values=np.nan)[row : row + 3, column : column + 3]
    if any(along and np.isnan(line).any() for along, line in zip(ordered, (around[1], around[:, 1]), strict=True)):
        return marks.mark_points(axes, _PEAK_AT_EDGE, [column], [row], markerfacecolor="white")
    return marks.mark_points(axes, marks.PEAK, [column], [row])


def _mark_cells(axes: Axes, grid: xr.Dataset) -> Entries:
    """Mark, in their upper corners, the cells that rest on few trials and the best values at an end of the grid."""
    few = grid["few"].values
    # Where every cell has few trials, the caption says so and rings would only hide the colours.
    rows, columns = np.nonzero(few & (few != grid["value"].notnull().values).any())
    entries = marks.mark_points(
        axes, marks.FEW, columns + 0.36, rows + 0.3, markersize=min(3.5, 70 / max(few.shape)), markerfacecolor="white"
    )
    rows, columns = np.nonzero(grid["at_edge"].values)
    look = {"markersize": 4, "marker": "X", "markerfacecolor": "white"}
    return entries + marks.mark_points(axes, marks.AT_EDGE, columns - 0.36, rows + 0.3, **look)


def _add_colourbars(panels: list[Axes], mesh: QuadMesh, **options: Any) -> None:
    """Put a colour bar beside each row of panels, as the rows of the two kinds of map alternate."""
    for _, row in itertools.groupby(panels, lambda axes: round(axes.get_position().y0, 3)):
        beside = list(row)
        beside[0].figure.colorbar(mesh, ax=beside, **options)


def _write_values(axes: Axes, mesh: QuadMesh, values: np.ndarray, is_starred: bool = False) -> None:
    """Write each value into its cell, if the cells are large enough. That of a starred cell goes under the star."""
    size = 0.85 * matplotlib.rcParams["font.size"]
    width, height = np.divide(axes.bbox.size, values.shape[::-1]) * 72 / axes.figure.dpi
    if height < (3.8 if is_starred else 1.3) * size or not np.isfinite(values).any():
        return
    decimals = int(np.clip(2 - np.floor(np.log10(np.nanmax(np.abs(values)) or 1)), 0, 6))
    texts = {place: f"{value:.{decimals}f}" for place, value in np.ndenumerate(values) if np.isfinite(value)}
    if width < 0.65 * size * max(map(len, texts.values())):
        return
    for (row, column), text in texts.items():
        is_light = np.dot(mesh.to_rgba(values[row, column])[:3], (0.3, 0.59, 0.11)) > 0.5
        drop = -1.45 * size if is_starred and values[row, column] == np.nanmax(values) else 0
        look = {"ha": "center", "va": "center", "fontsize": size, "color": "black" if is_light else "white"}
        axes.annotate(text, (column, row), (0, drop), textcoords="offset points", **look)


def _list_key_columns(coordinate: xr.DataArray, scale: Scale, places: np.ndarray) -> DataColumns:
    columns = list_category_columns(scale, places)
    if is_numeric(coordinate):
        columns[1] = scale.column, display_values(coordinate)[0][order_values(coordinate)][places]
    return columns


def _list_value_columns(grid: xr.Dataset, scale: Scale, panel: str) -> DataColumns:
    name = name_column(scale.column, panel)
    ends = {"": "value", "_low": "low", "_high": "high"}
    columns: DataColumns = [(name + end, scale.convert(grid[field]).ravel()) for end, field in ends.items()]
    counts = {"trials": "trials", "feasible_share": "feasible", "reference_feasible_share": "reference"}
    return columns + [(name_column(word, panel), grid[x].values.ravel()) for word, x in counts.items() if x in grid]


def draw_heatmap(points: Points, request: PlotRequest) -> tuple[Figure, DataColumns]:
    """Give every value of two keys a cell of one size. Further keys become panels that share one colour scale."""
    results, summary = points.results, FigureSummary(points, request)
    y, z = request.y, request.z
    if y and not z and not find_swept_key(points, y) and is_summary_variable(respell(y)):
        y, z = None, y
    z = summary.name_comparison(respell(z or "energy_efficiency"))
    fields = summary.read(summary.list_versions(z)[0])
    if (shares := summary.read_feasible_shares(z)) is not None:
        fields = fields.assign({name: share.broadcast_like(fields["value"]) for name, share in shares.items()})
    across, up = keys = _choose_keys(points, request, [name for name in points.axes if name in fields.dims], y)
    fields = fields.isel({key: order_values(results[key]) for key in keys}).transpose(..., up, across)
    wording, skipped = Wording(points, request), find_skipped(points, request)
    sizes = {str(name): size for name, size in fields["value"].sizes.items() if name not in keys}
    split = [name for name, size in sizes.items() if size > 1 or name == request.panel]
    places = list_panels(split, {n: [i for i in range(sizes[n]) if skipped.get(n) != i] for n in split}, request)
    grids = [fields.isel(dict.fromkeys(sizes, 0) | at) for at in places]

    labels = zip(keys, (request.xlabel, request.ylabel), strict=True)
    key_scales = [make_category_scale(results[key], wording, label) for key, label in labels]
    ordered = [is_numeric(results[key]) for key in keys]
    scale = make_variable_scale(z, fields, request.zlabel, [])
    shown = scale.convert([grid["value"].values for grid in grids])
    shown[np.isinf(shown)] = np.nan
    norm = Normalize(*(np.nanmin(shown), np.nanmax(shown)) if np.isfinite(shown).any() else (0, 1))

    titles = [wording.describe(at) for at in places]
    figure, panels, strips = canvas.make_panels(
        request, titles, strip_height=0 if shares is None else _SHARE_MAP_HEIGHT
    )
    is_peaked = marks_peak(request, z, [], fields.attrs["is_of_survivors"])
    explained: dict[str, Artist] = {}
    maps = []
    for axes, grid, values in zip(panels, grids, shown, strict=True):
        is_starred = is_peaked and np.nan_to_num(values).any()
        maps.append((axes, _draw_mesh(axes, values, key_scales, ordered, norm=norm), values, is_starred))
        entries = _mark_cells(axes, grid) + (_mark_peak(axes, values, ordered) if is_starred else [])
        explained |= {label: handle for handle, label in entries}
        if np.isnan(values).all():
            axes.text(0.5, 0.5, NO_FEASIBLE, transform=axes.transAxes, ha="center")
    _add_colourbars(panels, maps[0][1], label=scale.label)
    if strips:
        for axes, grid in zip(strips, grids, strict=True):
            values = np.floor(np.round(100 * grid["feasible"].values, 9))  # so that 99.6% is not shown as all
            mesh = _draw_mesh(axes, values, key_scales, ordered, vmin=0, vmax=100, cmap="Oranges_r")
            maps.append((axes, mesh, values, False))
        _add_colourbars(strips, mesh, label=escape_text("Feasible (%)"), aspect=20 * _SHARE_MAP_HEIGHT)
    canvas.label_axes(panels, request, key_scales[0].label, key_scales[1].label)
    canvas.label_axes(strips, request, "", key_scales[1].label)
    trials = count_trials_in_words(np.ravel([grid["trials"].values for grid in grids]))
    caption = escape_text(f"{summary.write_caption(fields, 'cell')}: {trials}")
    canvas.finish(figure, panels, request, caption, named_ticks=True)
    for drawn in maps:
        _write_values(*drawn)
    add_legend(figure, panels, [(handle, label) for label, handle in explained.items()], request, is_full=True)

    rows, columns = (place.ravel() for place in np.indices(shown.shape[1:]))
    table = _list_key_columns(results[across], key_scales[0], columns)
    table += _list_key_columns(results[up], key_scales[1], rows)
    for at, grid in zip(places, grids, strict=True):
        table += _list_value_columns(grid, scale, wording.name_column(at))
    return figure, table
