"""A summary for other programs to read, as CSV or JSON."""

import csv
import io
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr


def dims_of(summary: xr.Dataset) -> tuple[str, ...]:
    return tuple(map(str, summary["trials"].dims))


def records(summary: xr.Dataset, columns: Sequence[str] | None = None) -> list[dict[str, Any]]:
    """One dictionary a point, in SI units; None stands for a value that does not exist."""
    like = summary["trials"]
    names = [*dims_of(summary), *(columns or map(str, summary.data_vars))]
    values = {name: summary[name].broadcast_like(like).transpose(*like.dims).values.ravel() for name in names}
    switches = [name for name in dims_of(summary) if summary[name].dtype == np.int8]  # as HDF5 has no booleans
    values |= {name: values[name].astype(bool) for name in switches}
    rows = zip(*(column.tolist() for column in values.values()), strict=True)
    return [{name: None if value != value else value for name, value in zip(names, row, strict=True)} for row in rows]


def as_json(summary: xr.Dataset, columns: Sequence[str] | None = None) -> str:
    def plain(value: Any) -> Any:
        return str(value) if value in (math.inf, -math.inf) else value

    return json.dumps(
        [{name: plain(value) for name, value in row.items()} for row in records(summary, columns)], indent=1
    )


def as_csv(summary: xr.Dataset, columns: Sequence[str] | None = None) -> str:
    def cell(value: Any) -> Any:
        # A spreadsheet would run text that starts like a formula.
        return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value

    rows, text = records(summary, columns), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([list(rows[0]), *(map(cell, row.values()) for row in rows)])
    return text.getvalue().rstrip("\n")
