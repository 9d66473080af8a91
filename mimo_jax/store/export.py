"""Results as a .mat, a .npz or a long .csv, for programs that do not read HDF5 with named dimensions."""

import csv
import io
import itertools
import json
import tomllib
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mimo_jax.core.csv_cells import escape_cell
from mimo_jax.core.errors import InputError, format_names, make_unknown_error, warn
from mimo_jax.core.limits import check_memory, format_bytes
from mimo_jax.core.status import Status
from mimo_jax.store.files import LARGEST_MAT_BYTES, write_atomically
from mimo_jax.store.mat_file import make_identifiers, write_mat
from mimo_jax.store.points import Points
from mimo_jax.store.schema import PENDING
from mimo_jax.store.variables import VARIABLES

_DESCRIPTIONS = ("dims", "units", "settings", "status_names")
_PER_USER = ("cell", "user")
_FEWER = "choose points with --at or datasets with --datasets"
_ROWS_AT_ONCE = 2**16


def _list_axes(results: xr.Dataset) -> list[str]:
    """Return the swept dimensions, then `trial`. The other dimensions only count from 0, and so need no variable."""
    return list(map(str, results["status"].dims))


def _read_values(results: xr.Dataset, name: str) -> np.ndarray:
    """Return a variable whole, with NaN or 0 for the trials that an unfinished run has yet to compute."""
    array = results[name]
    if "trials_done" in results.attrs and "trial" in array.dims and name not in ("status", "trial"):
        array = array.where(results["status"] != PENDING, np.nan if array.dtype.kind in "fc" else 0)
    return array.values.astype(str) if array.dtype == object else array.values


def _describe(results: xr.Dataset, names: Sequence[str]) -> dict[str, Any]:
    """Return the variables' dimensions and units, the unswept keys with the file's attributes, and the statuses."""
    attributes = {name: np.asarray(value).tolist() for name, value in results.attrs.items()}
    keys = tomllib.loads(attributes.pop("scenario"))
    return {
        "dims": {name: list(results[name].dims) for name in names},
        "units": {name: results[name].attrs.get("units", "1") for name in names},
        "settings": {name: value for name, value in keys.items() if name not in results["status"].dims} | attributes,
        "status_names": [status.name for status in Status],
    }


def _check_fits(results: xr.Dataset, names: Sequence[str]) -> None:
    check_memory(3 * max(16 * results[name].size for name in names), _FEWER)


def _write_mat(results: xr.Dataset, datasets: Sequence[str], path: Path) -> None:
    names = [*_list_axes(results), *datasets]
    for name in names:
        if (size := results[name].size * max(results[name].dtype.itemsize, 8)) >= LARGEST_MAT_BYTES:
            raise InputError(f"{name} takes {format_bytes(size)}, but a .mat variable holds under 2 GiB; {_FEWER}")
    _check_fits(results, names)
    spelled = make_identifiers(names, _DESCRIPTIONS)
    for name in filter(lambda name: spelled[name] != name, names):
        warn(f"{name} is saved as {spelled[name]}, as it cannot be the name of a variable there")
    descriptions = _describe(results, names)
    descriptions["dims"] = {
        name: [spelled.get(dim, dim) for dim in dims] for name, dims in descriptions["dims"].items()
    }
    descriptions |= {part: {spelled[name]: x for name, x in descriptions[part].items()} for part in ("dims", "units")}
    variables = itertools.chain(((spelled[name], _read_values(results, name)) for name in names), descriptions.items())
    write_mat(path, variables)


def _write_npz(results: xr.Dataset, datasets: Sequence[str], path: Path) -> None:
    names = [*_list_axes(results), *datasets]
    _check_fits(results, names)
    for name in set(names) & set(_DESCRIPTIONS):
        raise InputError(f"the dimension {name} has the name of a description in a .npz; export a .mat or a .csv")
    texts = {name: np.array(json.dumps(value)) for name, value in _describe(results, names).items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in itertools.chain(((name, _read_values(results, name)) for name in names), texts.items()):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


def _list_inner_dims(results: xr.Dataset, name: str) -> tuple[str, ...]:
    """Return the dimensions of one trial's values."""
    return tuple(str(dim) for dim in results[name].dims if dim not in results["status"].dims)


def _choose_row_dims(results: xr.Dataset, datasets: Sequence[str]) -> tuple[str, ...]:
    """Return the dimensions that tell a trial's rows apart. They must hold those of every dataset."""
    widest = max(datasets, key=lambda name: len(_list_inner_dims(results, name)))
    for name in datasets:
        if not set(_list_inner_dims(results, name)) <= set(_list_inner_dims(results, widest)):
            mine, theirs = (", ".join(_list_inner_dims(results, x)) for x in (name, widest))
            raise InputError(f"{name} [{mine}] and {widest} [{theirs}] have no rows in common; export them apart")
    return _list_inner_dims(results, widest)


def _read_columns(results: xr.Dataset, datasets: Sequence[str]) -> Iterator[dict[str, np.ndarray]]:
    """Yield the long table in pieces, without the padding of smaller points or the trials yet to be computed."""
    dims, points = _choose_row_dims(results, datasets), Points(results)
    step = max(_ROWS_AT_ONCE // int(np.prod([results.sizes[dim] for dim in dims])), 1)
    for index, first in itertools.product(np.ndindex(points.shape), range(0, points.trials, step)):
        trials = slice(first, first + step)
        read = points.read(index, trials, ("status", *(name for name in datasets if name in VARIABLES)))
        piece = xr.Dataset(
            {name: (("trial", *_list_inner_dims(results, name)), values) for name, values in read.items()}
        )
        here = dict(zip(points.axes, index, strict=True)) | {"trial": trials}
        piece = piece.assign(
            {n: results.variables[n].isel(here, missing_dims="ignore") for n in datasets if n not in read}
        )
        piece = piece.assign_coords({dim: results[dim].values[: piece.sizes[dim]] for dim in dims})
        piece = piece.assign_coords(trial=results["trial"].values[trials]).isel(trial=read["status"] != PENDING)
        sizes = {dim: piece.sizes[dim] for dim in ("trial", *dims)}
        columns = {
            name: np.full(int(np.prod([*sizes.values()])), points.axes[name][here[name]]) for name in points.axes
        }
        for name in (*sizes, *datasets):
            values = piece.variables[name].to_base_variable().set_dims(sizes).values.ravel()
            parts = {f"{name}_real": values.real, f"{name}_imag": values.imag} if values.dtype.kind == "c" else {}
            columns |= parts or {name: values}
        yield columns


def _format_cell(value: Any) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow([escape_cell(value)])
    return line.getvalue()


def _format_column(values: np.ndarray) -> list[str]:
    """Return the cells. Formatting takes most of the time, so a value is formatted once for all rows that repeat it."""
    is_number = values.dtype.kind in "biuf"
    bits = values.view(f"u{values.itemsize}") if is_number else values  # which tell −0 from 0
    starts = np.flatnonzero(np.concatenate([[True], bits[1:] != bits[:-1]])[: len(values)])
    cells = list(map(str if is_number else _format_cell, values[starts].tolist()))
    return np.array(cells, object).repeat(np.diff(starts, append=len(values))).tolist()


def _write_csv(results: xr.Dataset, datasets: Sequence[str], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        for place, columns in enumerate(_read_columns(results, datasets)):
            if place == 0:
                print(*map(_format_cell, columns), sep=",", file=file)
            rows = map(",".join, zip(*map(_format_column, columns.values()), strict=True))
            file.write("\n".join([*rows, ""]))


_WRITERS: dict[str, Callable[[xr.Dataset, Sequence[str], Path], None]] = {
    ".mat": _write_mat,
    ".npz": _write_npz,
    ".csv": _write_csv,
}


def check_export_name(path: Path) -> None:
    """Refuse a name whose suffix is not that of a format that can be exported."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"cannot write {path}: an export's name must end in .mat, .npz or .csv")


def export(results: xr.Dataset, path: Path, datasets: Sequence[str] = ()) -> None:
    """Write `datasets`, or else all that the format can hold together, with the swept values."""
    check_export_name(path)
    held = list(map(str, results.data_vars))
    for name in datasets:
        if name not in held:
            raise make_unknown_error("dataset", name, held)
    if not datasets and path.suffix.lower() == ".csv":
        datasets = [name for name in held if _list_inner_dims(results, name) in ((), _PER_USER)]
        if others := [name for name in held if name not in datasets]:
            warn(f"the table has a row for each user, so it leaves out {format_names(others)}; see --datasets")
    with write_atomically(path) as draft:
        _WRITERS[path.suffix.lower()](results, list(dict.fromkeys(datasets)) or held, draft)
