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

_PER_USER = ("power", "rate", "true_rate")
_UNITS = {
    "power": "W",
    "rate": "bit/s",
    "true_rate": "bit/s",
    "sum_rate": "bit/s",
    "energy_efficiency": "bit/J",
}
IN_MEMORY_BYTES = 2**27
"""A larger array of results is kept in a temporary file, so that memory does not grow with the batch."""
_LARGEST_MAT_BYTES = 2**31
"""MATLAB's limit for a variable in a file older than version 7.3."""


class Allocation:
    def __init__(self, batch: tuple[int, ...], batch_names: tuple[str, ...], cell: list[int]) -> None:
        self.batch, self.batch_names, self.cell = batch, batch_names, cell
        self.arrays: dict[str, np.ndarray] = {}

    def put(self, where: tuple, values: dict[str, np.ndarray]) -> None:
        for name, part in values.items():
            if name not in self.arrays:
                self.arrays[name] = self._blank(name, part.dtype)
            users = (slice(part.shape[-1]),) if name in _PER_USER else ()
            self.arrays[name][(*where, ..., *users)] = part

    def _blank(self, name: str, dtype: np.dtype) -> np.ndarray:
        shape = self.batch + ((len(self.cell),) if name in _PER_USER else ())
        if math.prod(shape) * dtype.itemsize <= IN_MEMORY_BYTES:
            array = np.empty(shape, dtype)
        else:
            with tempfile.TemporaryFile() as scratch:
                array = np.memmap(scratch, dtype, "w+", shape=shape)
        array[...] = {"status": Status.INVALID, "iterations": 0}.get(name, math.nan)
        return array

    def rows(self) -> Iterator[list[Any]]:
        """A header, then one row for each user of each problem."""
        yield [*(self.batch_names or ("trial",)), "user", "cell", *self.arrays]
        for index in np.ndindex(self.batch):
            columns = [np.broadcast_to(array[index], len(self.cell)).tolist() for array in self.arrays.values()]
            for user, values in enumerate(zip(self.cell, *columns, strict=True)):
                yield [*(index or (0,)), user, *values]

    def table(self) -> Iterator[str]:
        rows = self.rows()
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
        for name, array in (allocation.arrays | {"cell": np.array(allocation.cell)}).items():
            file.create_dataset(name, data=array).attrs["units"] = _UNITS.get(name, "1")


def _npz(allocation: Allocation, path: Path) -> None:
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, cell=np.array(allocation.cell), **allocation.arrays)


def _mat(allocation: Allocation, path: Path) -> None:
    import scipy.io

    with path.open("wb") as file:
        # `cell` would hide one of MATLAB's own functions once loaded.
        scipy.io.savemat(file, allocation.arrays)


def _csv(allocation: Allocation, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(allocation.rows())


_WRITERS = {".h5": _hdf5, ".hdf5": _hdf5, ".npz": _npz, ".mat": _mat, ".csv": _csv}


def writer_for(path: Path, values: int = 0) -> Callable[[Allocation, Path], None]:
    """The writer for this name, given how many powers there will be."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"cannot write {path}: an allocation's name must end in .h5, .mat, .npz or .csv")
    if path.suffix.lower() == ".mat" and 8 * values >= _LARGEST_MAT_BYTES:
        raise InputError(f"cannot write {path}: a .mat variable holds 2 GiB at most; write .h5, which h5read opens")
    return _WRITERS[path.suffix.lower()]
