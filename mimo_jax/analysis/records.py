"""A summary for other programs to read, as CSV or JSON."""

import csv
import io
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mimo_jax.core.csv_cells import escape_cell


def list_swept_keys(summary: xr.Dataset) -> tuple[str, ...]:
    return tuple(map(str, summary["trials"].dims))


def flatten(variable: xr.DataArray, like: xr.DataArray) -> np.ndarray:
    """Return the variable's value at each entry of `like`, in the order of a table's rows."""
    return variable.broadcast_like(like).transpose(*like.dims).values.ravel()


def _list_records(summary: xr.Dataset, columns: Sequence[str] | None) -> list[dict[str, Any]]:
    """Return one dictionary for each point, in SI units. None stands for a value that does not exist."""
    keys = list_swept_keys(summary)
    names = [*keys, *(columns or map(str, summary.data_vars))]
    values = {name: flatten(summary[name], summary["trials"]) for name in names}
    switches = [name for name in keys if summary[name].dtype == np.int8]  # as HDF5 has no booleans
    values |= {name: values[name].astype(bool) for name in switches}
    rows = zip(*(column.tolist() for column in values.values()), strict=True)
    return [{name: None if value != value else value for name, value in zip(names, row, strict=True)} for row in rows]


def format_json(summary: xr.Dataset, columns: Sequence[str] | None) -> str:
    """Return a list with an object for each point. JSON has no infinite number, so that is written as text."""
    records = [
        {name: str(value) if value in (math.inf, -math.inf) else value for name, value in record.items()}
        for record in _list_records(summary, columns)
    ]
    return json.dumps(records, indent=1)


def format_csv(summary: xr.Dataset, columns: Sequence[str] | None) -> str:
    """Return a row of headings and a row for each point."""
    records, text = _list_records(summary, columns), io.StringIO()
    rows = [list(records[0]), *(list(record.values()) for record in records)]
    csv.writer(text, lineterminator="\n").writerows(map(escape_cell, row) for row in rows)
    return text.getvalue().rstrip("\n")
