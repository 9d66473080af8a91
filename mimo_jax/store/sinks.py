"""Where finished blocks go: a results file, or a dataset in memory."""

import contextlib
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import h5py
import numpy as np

from mimo_jax.store.schema import PENDING, Block, Schema
from mimo_jax.store.variables import PROBLEM_PREFIX, PROBLEM_UNITS, VARIABLES

if TYPE_CHECKING:
    import xarray as xr

_PIECE = 2**20
"""Trial numbers and statuses are written this many at a time, so that memory does not grow with the run."""


class Placement(NamedTuple):
    """Where and how a file holds a dataset."""

    offset: int
    dtype: str
    shape: tuple[int, ...]
    """The shape of one trial's values."""

    def locate_row(self, row: int) -> int:
        """Return the offset in bytes of a trial, whose `row` counts through all points."""
        return self.offset + row * math.prod(self.shape) * np.dtype(self.dtype).itemsize


class FileSink:
    """Fills a results file block by block.

    HDF5 only lays the file out, with every dataset contiguous. The values then go straight to their
    offsets, so a full disk is an ordinary error and never leaves the library in a broken state.
    """

    def __init__(self, path: Path, schema: Schema) -> None:
        self.schema = schema
        offsets = _lay_out(path, schema)
        outer = len(schema.dims("status"))
        self.placements = {
            name: Placement(offsets[name], VARIABLES[name].dtype, schema.shape(name)[outer:]) for name in schema.names
        }
        self._file, self._seeking = path.open("rb+", buffering=0), threading.Lock()
        trials = schema.study.options.trial_range
        for first in range(0, len(trials), _PIECE):
            piece = trials[first : first + _PIECE]
            self._write(offsets["trial"] + 8 * first, np.arange(piece.start, piece.stop, dtype="<i8"))

    def _write(self, offset: int, values: np.ndarray) -> None:
        view = values.reshape(-1).view(np.uint8).data
        with self._seeking:
            self._file.seek(offset)
            while view:
                view = view[self._file.write(view) :]

    def mark_all_pending(self) -> None:
        """Give every trial the status `PENDING`, which it keeps until its block is put."""
        count = math.prod(self.schema.shape("status"))
        for first in range(0, count, _PIECE):
            pending = np.full(min(_PIECE, count - first), PENDING, np.int8)
            self._write(self.placements["status"].locate_row(first), pending)

    def pad(self, block: Block) -> Block:
        """Return the block in the file's sizes, types and order of datasets."""
        return block._replace(data={name: self.schema.pad(name, block.data[name]) for name in self.placements})

    def put(self, block: Block) -> int:
        """Write the block, from any thread. Return the row of its first trial."""
        scenario, options = self.schema.study
        place = (*block.point, block.first - options.trial_range.start)
        row = int(np.ravel_multi_index(place, (*scenario.shape, len(options.trial_range))))
        for name, values in self.pad(block).data.items():
            self._write(self.placements[name].locate_row(row), values)
        return row

    def sync(self) -> None:
        """Wait until all that has been written is on the disk."""
        if not self._file.closed:
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


class _ErrorDeferringFile:
    """A file whose write errors wait until HDF5 has closed it: one that reaches HDF5 can crash the process."""

    def __init__(self, file: object) -> None:
        self._file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> object:
        method = getattr(self._file, name)
        if name not in ("write", "truncate"):
            return method

        def guarded(argument: memoryview | int) -> int:
            try:
                done = method(argument)
                if name == "write" and done < len(argument):  # type: ignore[arg-type]
                    guarded(memoryview(argument)[done:])  # type: ignore[arg-type]
            except OSError as error:
                self.error = self.error or error
            return argument if isinstance(argument, int) else len(argument)

        return guarded


@contextlib.contextmanager
def create_hdf5(path: Path) -> Iterator[h5py.File]:
    """Create an HDF5 file. A write that fails raises a plain `OSError` once the file is closed."""
    with (
        path.open("w+b", buffering=0) as opened,
        h5py.File(raw := _ErrorDeferringFile(opened), "w", track_order=True) as file,
    ):
        yield file
    if raw.error:
        raise raw.error


def _lay_out(path: Path, schema: Schema) -> dict[str, int]:
    """Write everything but the trials. Return where each dataset's values start."""
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with create_hdf5(path) as file:

        def create(name: str, dims: tuple[str, ...], units: str, dtype: str, data: np.ndarray | None = None) -> None:
            shape = tuple(schema.sizes[dim] for dim in dims)
            dataset = file.create_dataset(
                name, shape, dtype, data, dcpl=early.copy(), fill_time="never", track_order=True
            )
            dataset.attrs["units"] = units
            for axis, dim in enumerate(dims if dims != (name,) else ()):
                dataset.dims[axis].attach_scale(file[dim])

        file.attrs.update(schema.attributes)
        for dim in schema.sizes:
            if dim == "trial":
                create(dim, (dim,), "1", "<i8")
            else:
                values, attributes = schema.coordinate(dim)
                dtype = h5py.string_dtype() if values.dtype == object else values.dtype
                file.create_dataset(dim, data=values, dtype=dtype, track_order=True).attrs.update(attributes)
            file[dim].make_scale(dim)
        for name in schema.names:
            create(name, schema.dims(name), VARIABLES[name].units, VARIABLES[name].dtype)
        for name, values in schema.problem.items():
            create(PROBLEM_PREFIX + name, tuple(schema.study.scenario.axes), PROBLEM_UNITS[name], "<f8", values)
        offsets = {name: file[name].id.get_offset() for name in ("trial", *schema.names)}
    return offsets


class MemorySink:
    """Fills a dataset in memory block by block."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self._arrays = {name: np.empty(schema.shape(name), VARIABLES[name].dtype) for name in schema.names}

    def put(self, block: Block) -> None:
        first = block.first - self.schema.study.options.trial_range.start
        for name, array in self._arrays.items():
            array[block.point][first : first + len(block.trials)] = self.schema.pad(name, block.data[name])

    def blocks(self) -> list[Block]:
        """Return all the trials, once every one has been put."""
        scenario, options = self.schema.study
        return [
            Block(index, options.trial_range.start, {name: array[index] for name, array in self._arrays.items()})
            for index in np.ndindex(scenario.shape)
        ]

    def dataset(self) -> "xr.Dataset":
        """Return the same dataset that `load` would give for the file."""
        import pandas as pd
        import xarray as xr  # slow to import, and a run to a file does without it

        def wrap(dims: tuple[str, ...], values: Any, attributes: dict[str, str]) -> xr.Variable:
            # Off its fast path, xarray imports Dask to look for its arrays, which takes longer than a small sweep.
            return xr.Variable(dims, values, attributes, fastpath=values.ndim > 0)

        schema, swept = self.schema, tuple(self.schema.study.scenario.axes)
        data = {name: wrap(schema.dims(name), x, {"units": VARIABLES[name].units}) for name, x in self._arrays.items()}
        data |= {
            PROBLEM_PREFIX + name: wrap(swept, x, {"units": PROBLEM_UNITS[name]}) for name, x in schema.problem.items()
        }
        axes = {dim: schema.coordinate(dim) for dim in schema.sizes}
        coordinates = {dim: wrap((dim,), pd.Index(x, x.dtype), attributes) for dim, (x, attributes) in axes.items()}
        return xr.Dataset(data, coordinates, schema.attributes)
