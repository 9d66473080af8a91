"""Where the experiments write, and the look that their figures share.

With `--replot`, a script reads the results that its last run left, and computes only those that are missing.
"""

import sys
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mimo_jax as mj
from mimo_jax.plotting.style import choose_line_style

FOLDER = Path("out", "figures")
PAGE_INCHES = 7.16
"""The width of both columns of an IEEE page."""
STYLES = [choose_line_style(place) | {"markersize": 4, "linewidth": 1.2} for place in range(4)]
matplotlib.rcParams["savefig.dpi"] = 160  # for the manual's pages


def sweep(name: str, source: str | None = None, **keys: Any) -> xr.Dataset:
    FOLDER.mkdir(parents=True, exist_ok=True)
    path = FOLDER / f"{name}.h5"
    return (
        mj.load(path).load()
        if "--replot" in sys.argv and path.exists()
        else mj.sweep(source, out=path, force=True, **keys)
    )


def make_panels(rows: int, columns: int, **sharing: Any) -> tuple[Figure, np.ndarray]:
    """Return axes that fill one column of a page, or both if there are several side by side."""
    size = (3.5, 2.7 * rows) if columns == 1 else (PAGE_INCHES, 2.4 * rows)
    figure = Figure(size, layout="constrained")
    grid = figure.subplots(rows, columns, **sharing)
    for axes in figure.axes:
        axes.grid(color="0.9")
    return figure, grid


def save(figure: Figure, name: str) -> None:
    figure.savefig(FOLDER / f"{name}.png")


def show(table: xr.Dataset | xr.DataArray) -> None:
    """Print the numbers that the manual quotes."""
    print(table.reset_coords(drop=True).to_dataframe().to_string(float_format="{:.5g}".format), end="\n\n")
