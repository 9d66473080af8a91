"""Allocations for a user's file: collected piece by piece, then written or printed."""

import csv
import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.core.status import Status
from mimo_jax.store.allocations import DIGEST_GROUP, places_by_cell
from mimo_jax.store.files import LARGEST_MAT_BYTES
from mimo_jax.store.variables import VARIABLES

_USER_AXES = {"power": 1, "rate": 1, "true_rate": 1, "sinr": 1, "admitted": 1, "self_interference": 1, "gain": 2}
"""How many of an array's last axes run over the users."""
_UNITS = {name: variable.units for name, variable in VARIABLES.items()} | {"consumed_power": "W"}
IN_MEMORY_BYTES = 2**27
"""A larger array of results is kept in a temporary file, so that memory does not grow with the batch."""


def _blank(name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if math.prod(shape) * dtype.itemsize <= IN_MEMORY_BYTES:
        array = np.empty(shape, dtype)
    else:
        with tempfile.TemporaryFile() as scratch:
            array = np.memmap(scratch, dtype, "w+", shape=shape)
    array[...] = Status.INVALID if name == "status" else math.nan if dtype.kind == "f" else 0
    return array


class Allocation:
    """Arrays whose first axes are the batch's, and whose last are the users in the file's order."""

    def __init__(self, batch: tuple[int, ...], batch_names: tuple[str, ...], cell: list[int]) -> None:
        self.batch, self.batch_names, self.cell = batch, batch_names, cell
        self.arrays: dict[str, np.ndarray] = {}
        self.digests: dict[str, np.ndarray] = {}
        self.attributes: dict[str, Any] = {}
        """With `digests`, what a summary needs to know of the problems. Only an HDF5 file holds them."""

    def put(self, where: tuple, values: dict[str, np.ndarray], digests: dict[str, np.ndarray]) -> None:
        for arrays, parts in ((self.arrays, values), (self.digests, digests)):
            for name, part in parts.items():
                axes = _USER_AXES.get(name, 0)
                if name not in arrays:
                    arrays[name] = _blank(name, self.batch + (len(self.cell),) * axes, part.dtype)
                arrays[name][(*where, ..., *map(slice, part.shape[part.ndim - axes :]))] = part

    def split_by_cell(self) -> None:
        """Give each user's values the axes [cell, user]. Smaller cells are padded."""
        row, column = places_by_cell(self.cell)
        self.attributes["by_cell"] = 1
        for name, array in self.arrays.items():
            if _USER_AXES.get(name) == 1 and name != "self_interference":  # which goes with gain
                self.arrays[name] = _blank(name, (*self.batch, row.max() + 1, column.max() + 1), array.dtype)
                self.arrays[name][..., row, column] = array

    def rows(self, without: tuple[str, ...] = ()) -> Iterator[list[Any]]:
        """A header, then one row for each user of each problem."""
        arrays = {name: array for name, array in self.arrays.items() if name not in without}
        yield [*(self.batch_names or ("trial",)), "user", "cell", *arrays]
        for index in np.ndindex(self.batch):
            columns = [np.broadcast_to(array[index], len(self.cell)).tolist() for array in arrays.values()]
            for user, values in enumerate(zip(self.cell, *columns, strict=True)):
                yield [*(index or (0,)), user, *values]

    def table(self) -> Iterator[str]:
        rows = self.rows(without=("sinr", "consumed_power"))
        header = next(rows)
        widths = [max(len(name), 11 if name in self.arrays else 4) for name in header]
        yield "  ".join(map(str.rjust, header, widths))
        for row in rows:
            cells = (
                Status(x).name if name == "status" else f"{x:.6g}" if isinstance(x, float) else str(x)
                for name, x in zip(header, row, strict=True)
            )
            yield "  ".join(map(str.rjust, cells, widths))


def _hdf5(allocation: Allocation, path: Path) -> None:
    with h5py.File(path, "w", track_order=True, locking=False) as file:
        file.attrs.update(allocation.attributes)
        for name, array in (allocation.arrays | {"cell": np.array(allocation.cell)}).items():
            file.create_dataset(name, data=array).attrs["units"] = _UNITS.get(name, "1")
        for name, array in allocation.digests.items():
            file.create_dataset(f"{DIGEST_GROUP}/{name}", data=array).attrs["units"] = _UNITS.get(name, "1")


def _npz(allocation: Allocation, path: Path) -> None:
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, cell=np.array(allocation.cell), **allocation.arrays)


def _mat(allocation: Allocation, path: Path) -> None:
    import scipy.io

    with path.open("wb") as file:
        # `cell` would hide one of MATLAB's own functions once loaded.
        scipy.io.savemat(file, allocation.arrays | {"serving_cell": np.array(allocation.cell, float)})


def _csv(allocation: Allocation, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(allocation.rows())


_WRITERS = {".h5": _hdf5, ".hdf5": _hdf5, ".npz": _npz, ".mat": _mat, ".csv": _csv}


def writer_for(path: Path, values: int = 0) -> Callable[[Allocation, Path], None]:
    """The writer for this name, given how many values the largest array will have."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"cannot write {path}: an allocation's name must end in .h5, .mat, .npz or .csv")
    if path.suffix.lower() == ".mat" and 8 * values >= LARGEST_MAT_BYTES:
        raise InputError(f"cannot write {path}: a .mat variable holds 2 GiB at most; write .h5, which h5read opens")
    return _WRITERS[path.suffix.lower()]
