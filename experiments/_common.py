"""Where the experiments write, and the look that their figures share."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mimo_jax as mj

FOLDER = Path("out", "figures")
STYLES = [
    {
        "color": colour,
        "linestyle": dash,
        "marker": marker,
        "markersize": 4,
        "markerfacecolor": "white",
        "linewidth": 1.2,
    }
    for colour, dash, marker in zip(
        ("#000000", "#0072b2", "#d55e00", "#009e73"), ("-", "--", "-.", ":"), "os^v", strict=True
    )
]


def sweep(name: str, source: str | None = None, **keys: Any) -> xr.Dataset:
    FOLDER.mkdir(parents=True, exist_ok=True)
    return mj.sweep(source, out=FOLDER / f"{name}.h5", force=True, **keys)


def panels(rows: int, columns: int, **sharing: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure((3.6 * columns, 3 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, **sharing)
    for axes in figure.axes:
        axes.grid(color="0.9")
    return figure, grid


def save(figure: Figure, name: str) -> None:
    figure.savefig(FOLDER / f"{name}.png", dpi=120)


def show(table: xr.Dataset | xr.DataArray) -> None:
    """Print the numbers that docs/paper.md and docs/textbook.md quote."""
    print(table.reset_coords(drop=True).to_dataframe().to_string(float_format="{:.5g}".format), end="\n\n")
