"""Tables that hold many gain matrices: one under another, or flattened with one in each row."""

import math
import re

import numpy as np

from mimo_jax.core.errors import InputError, format_names, warn
from mimo_jax.files.axes import Names
from mimo_jax.files.formats.stored import Stored, from_array, report_damage
from mimo_jax.files.plausibility import MOST_COMPARED, stand_apart


def _has_distinct_diagonal(table: np.ndarray, users: int) -> bool:
    """Return whether the serving links stand apart from the others, if the table's numbers fill matrices in order."""
    matrices = table.reshape(-1, users, users)[: max(MOST_COMPARED // users**2, 1)]
    values, is_serving = np.abs(matrices) if np.iscomplexobj(table) else matrices, np.eye(users, dtype=bool)
    return stand_apart(values[:, is_serving].ravel(), values[:, ~is_serving].ravel())


def _starts_with_header(table: np.ndarray) -> bool:
    """Return whether the first row numbers the columns, as pandas does. No serving link has the gain 0."""
    rows, columns = table.shape
    starts = (0, 1) if columns > 3 and rows % columns else (0,)
    return rows > 1 and any(np.array_equal(table[0], start + np.arange(columns)) for start in starts)


def _count_users(name: str, table: np.ndarray, axes: Names, joined: int | None) -> int:
    """Return the size of the table's matrices. Where both forms fit, it is that in which a diagonal shows."""
    rows, columns = table.shape
    stacked = [columns] if rows % columns == 0 and joined != 1 else []
    flattened = [math.isqrt(columns)] if math.isqrt(columns) ** 2 == columns and joined != 0 else []
    sizes = list(dict.fromkeys(stacked + flattened))
    whole = table[: rows - rows % columns]
    is_cut = joined is None and columns < len(whole) < rows and _has_distinct_diagonal(whole, columns)
    if axes[0] != "trial" or not sizes or is_cut:
        raise InputError(
            f"{name} has shape {table.shape}; a table holds square matrices one under another, or one flattened in "
            "each row, trial first"
        )
    # Flattened matrices cannot fake the diagonal of stacked ones, so that form is tried first.
    for users in sizes:
        if len(sizes) == 1 or _has_distinct_diagonal(table, users):
            return users
    raise InputError(
        f"{name}, of shape {table.shape}, may hold a flattened {sizes[1]} × {sizes[1]} matrix in each row, or "
        f"{columns} × {columns} matrices one under another; give --axes trial,{axes[1]}+{axes[2]} for the first, or "
        f"--axes trial+{axes[1]},{axes[2]} for the second"
    )


def _check_titles(titles: tuple[str, ...], axes: Names) -> None:
    """Refuse headers such as g11 or g_1_2 that do not list a flattened matrix in order."""
    matches = [re.search(r"(\d+)\D+(\d+)\D*$", title) or re.search(r"(\d)(\d)\D*$", title) for title in titles]
    pairs = [(int(match[1]), int(match[2])) for match in matches if match]
    if len(pairs) < len(titles) or len({first for first, _ in pairs}) ** 2 != len(pairs) or pairs == sorted(pairs):
        return
    listed = format_names(titles, 4)
    if pairs != sorted(pairs, key=lambda pair: pair[::-1]):
        raise InputError(f"the columns ({listed}) list a matrix neither row by row nor column by column; sort them")
    if axes[1] == "receiver":
        warn(f"the first index of {listed} varies fastest; if it is the receiver, give --axes trial,stream,receiver")


def unstack(array: Stored, axes: Names, joined: int | None, notes: list[str]) -> Stored:
    """Return the matrices of a table with the three `axes`. `joined` is the first of two that share a table's axis."""
    with report_damage(array.name):
        table = array.read((slice(None), slice(None)))
    columns = table.shape[1]
    if _starts_with_header(table):
        notes.append("Left out, as no part of the matrices: the first row, which numbers the columns.")
        table = table[1:]
    users = _count_users(array.name, table, axes, joined)
    is_stacked = users == columns
    if not is_stacked:
        _check_titles(array.titles, axes)
        notes.append(f"Each row holds one matrix, in which the {axes[2]} varies fastest.")
    dims = ("", *array.dims) if array.dims and is_stacked else ()
    return from_array(array.name, table.reshape(-1, users, users))._replace(units=array.units, dims=dims)
