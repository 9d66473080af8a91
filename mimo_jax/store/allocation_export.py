"""What `mimo-jax solve` prints or writes: the results of its runs, with the input file's trial axes and users."""

import csv
import dataclasses
import math
import tomllib
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from mimo_jax.core.csv_cells import escape_cell
from mimo_jax.core.errors import InputError
from mimo_jax.core.status import Status
from mimo_jax.store.allocations import DIGEST_GROUP, place_by_cell
from mimo_jax.store.files import LARGEST_MAT_BYTES, open_hdf5
from mimo_jax.store.migration import FORMAT_VERSION
from mimo_jax.store.sinks import create_hdf5
from mimo_jax.store.variables import VARIABLES

FIELDS = (
    "power",
    "ap_power",
    "rate",
    "sum_rate",
    "energy_efficiency",
    "status",
    "iterations",
    "kkt_residual",
    "floor_scale",
    "true_rate",
    "objective_value",
    "sinr",
    "consumed_power",
    "admitted",
    "awake",
    "upper_bound",
    "gain",
    "self_interference",
)
"""An output holds those of these that its runs have stored."""
_ORIGINS = {"station": ("cell", "user"), "pool_user": ("cell", "user"), "pool_trial": ()}
_OUTPUTS = VARIABLES | {name: VARIABLES["iterations"]._replace(dims=dims) for name, dims in _ORIGINS.items()}
_PER_AP = ("ap_power", "awake")
"""The fields whose first axis runs over the access points."""
_VALUES_AT_ONCE = 2**20


class Run(NamedTuple):
    """The results of one point."""

    path: Path
    cell: list[int]
    """Each user's row in that file's [cell, user] grid, in which the users of a row keep their order."""


@dataclasses.dataclass
class Allocations:
    """Datasets whose first axes are `batch`, and whose last run over the users in the input file's order."""

    runs: list[Run | None]
    """One for each point, with equally many trials. A point without a meaning has none, and is `INVALID`."""
    batch: tuple[int, ...]
    batch_names: tuple[str, ...]
    cell: list[int]
    """Each user's label."""
    by_cell: bool = False
    """Whether the users' values have the axes [cell, user], with smaller cells padded."""
    fields: list[str] = dataclasses.field(init=False)
    _access_points: int = dataclasses.field(init=False, default=0)
    digests: list[str] = dataclasses.field(init=False)
    """What a summary needs to know of each trial's problem. Only an HDF5 output holds these, and `attributes`."""
    attributes: dict[str, Any] = dataclasses.field(default_factory=dict)
    find_origins: Callable[[range], dict[str, np.ndarray]] = lambda trials: {}
    """Gives each user's `station` where that changes, and the `pool_user` and `pool_trial` of drawn groups."""

    def __post_init__(self) -> None:
        stored: set[str] = set()
        for run in filter(None, self.runs):
            with open_hdf5(run.path) as file:
                stored |= set(file)
                self._access_points = max((file[name].shape[1] for name in _PER_AP if name in file), default=0)
        self.fields = [name for name in FIELDS if name in stored]
        self.fields += self.find_origins(range(1))
        self.digests = [name for name in VARIABLES if name in stored - set(FIELDS) and not VARIABLES[name].dims]

    def describe_file(self, name: str, constants: dict[str, float], has_channel: bool) -> None:
        """Record the keys of the one run that solved the file `name`, with the fields that never vary in it."""
        assert self.runs[0] is not None
        with open_hdf5(self.runs[0].path) as file:
            keys = tomllib.loads(file.attrs["scenario"])
        settings = {
            key: value for key, value in keys.items() if key not in ("channel", "cells", "users", "total_users")
        }
        unstated = [key for key in keys["unstated"] if key in settings and key not in constants]
        self.attributes["settings"] = tomli_w.dumps(settings | constants | {"unstated": unstated})
        self.attributes["source"] = name.encode(errors="backslashreplace").decode()
        # Without true channels, the true rates are known only where they equal the design's.
        if "true_rate" in self.fields and not has_channel and settings.get("interference", "all") == "all":
            self.fields.remove("true_rate")
            self.attributes["rates_are_true"] = 1

    def get_shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of one trial's values."""
        dims = _OUTPUTS[name].dims
        if name in _PER_AP:
            return (self._access_points, len(self.cell))[: len(dims)]
        if dims != ("cell", "user"):
            return (len(self.cell),) * len(dims)
        return tuple(int(x.max()) + 1 for x in place_by_cell(self.cell)) if self.by_cell else (len(self.cell),)

    def _arrange(self, name: str, stored: np.ndarray, run: Run) -> np.ndarray:
        """Return some trials of a run's dataset in the output's shape."""
        variable, users = _OUTPUTS[name], len(run.cell)
        values = np.full((len(stored), *self.get_shape(name)), variable.blank, variable.dtype)
        if variable.dims == ("cell", "user"):
            target = place_by_cell(self.cell) if self.by_cell else (slice(users),)
            values[:, *target] = stored[:, *place_by_cell(run.cell)]
        elif name in _PER_AP:
            values[...] = stored
        else:
            present = (slice(users),) * len(variable.dims)
            values[:, *present] = stored[:, *present]
        return values

    def _place(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return origins in the output's shape. Their cells are equal and in order, or there is only one."""
        return values.reshape(-1, *self.get_shape(name)).astype(_OUTPUTS[name].dtype)

    def read(self, name: str) -> Iterator[np.ndarray]:
        """Yield a dataset in pieces of bounded size, with one trial axis. Only `gain` is cut unlike the others."""
        variable, count = _OUTPUTS[name], math.prod(self.batch) // len(self.runs)
        width = len(self.cell) if name == "gain" else self._access_points or 1
        step = max(_VALUES_AT_ONCE // (len(self.cell) * width), 1)
        for run in self.runs:
            for first in range(0, count, step):
                if run and name in _ORIGINS:
                    yield self._place(name, self.find_origins(range(first, min(first + step, count)))[name])
                    continue
                if run:
                    with open_hdf5(run.path) as file:
                        stored = file[name][first : first + step] if name in file else None
                if run and stored is not None:
                    yield self._arrange(name, stored, run)
                else:
                    yield np.full((min(step, count - first), *self.get_shape(name)), variable.blank, variable.dtype)

    def list_rows(self, fields: list[str]) -> Iterator[list[Any]]:
        """Yield a header, and then one row for each user of each trial. Each access point's value has a column."""
        by_ap = {name: [f"{name}_{ap}" for ap in range(self._access_points)] for name in _PER_AP}
        titles = [title for name in fields for title in by_ap.get(name, [name])]
        yield [*(self.batch_names or ("trial",)), "user", "cell", *titles]
        places = np.ndindex(self.batch or (1,))
        for pieces in zip(*map(self.read, fields), strict=True):
            for trial in zip(*pieces, strict=True):
                rows = [row for name, x in zip(fields, trial, strict=True) for row in (x if name in by_ap else [x])]
                place, columns = next(places), [np.broadcast_to(row, len(self.cell)).tolist() for row in rows]
                for user, values in enumerate(zip(self.cell, *columns, strict=True)):
                    yield [*place, user, *values]

    def format_table(self) -> Iterator[str]:
        """Yield the lines of a table for the terminal."""
        rows = self.list_rows([name for name in self.fields if name not in ("sinr", "consumed_power", *_PER_AP)])
        header = next(rows)
        widths = [max(len(name), 11 if name in self.fields else 4) for name in header]
        yield "  ".join(map(str.rjust, header, widths))
        for row in rows:
            yield "  ".join(map(str.rjust, map(_format_cell, header, row), widths))


def _format_cell(name: str, value: float) -> str:
    if name == "status":
        return Status(int(value)).name
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _write_hdf5(allocations: Allocations, path: Path) -> None:
    places = {name: name for name in allocations.fields} | {x: f"{DIGEST_GROUP}/{x}" for x in allocations.digests}
    with create_hdf5(path) as file:
        file.attrs.update(
            allocations.attributes | {"format_version": FORMAT_VERSION, "by_cell": int(allocations.by_cell)}
        )
        file.create_dataset("cell", data=allocations.cell).attrs["units"] = "1"
        offsets = {}
        for name, place in places.items():
            shape = allocations.batch + allocations.get_shape(name)
            dataset = file.create_dataset(place, shape, _OUTPUTS[name].dtype, fill_time="never")
            dataset[(0,) * len(shape)] = 0  # which gives it its place in the file
            dataset.attrs["units"], offsets[name] = _OUTPUTS[name].units, dataset.id.get_offset()
    # A piece need not be a block of several trial axes, so it goes straight to its place among the dataset's bytes.
    with path.open("rb+") as raw:
        for name, offset in offsets.items():
            raw.seek(offset)
            raw.writelines(piece.tobytes() for piece in allocations.read(name))


def _write_npz(allocations: Allocations, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("cell.npy", "w") as member:
            np.save(member, allocations.cell)
        for name in allocations.fields:
            shape = allocations.batch + allocations.get_shape(name)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": _OUTPUTS[name].dtype, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                member.writelines(piece.tobytes() for piece in allocations.read(name))


def _write_mat(allocations: Allocations, path: Path) -> None:
    import scipy.io

    with path.open("wb") as file:
        # `cell` would hide one of MATLAB's own functions once loaded.
        scipy.io.savemat(file, {"serving_cell": np.array(allocations.cell, float)})
        for name in allocations.fields:
            values = np.concatenate(list(allocations.read(name)))
            scipy.io.savemat(file, {name: values.reshape(allocations.batch + values.shape[1:])})


def _write_csv(allocations: Allocations, path: Path) -> None:
    rows = allocations.list_rows(allocations.fields)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(escape_cell, next(rows)))
        writer.writerows(rows)


_WRITERS = {".h5": _write_hdf5, ".hdf5": _write_hdf5, ".npz": _write_npz, ".mat": _write_mat, ".csv": _write_csv}


def choose_writer(path: Path, values: int) -> Callable[[Allocations, Path], None]:
    """Return the writer for an output of this name, whose largest array will hold this many values."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"cannot write {path}: an allocation's name must end in .h5, .mat, .npz or .csv")
    if path.suffix.lower() == ".mat" and 8 * values >= LARGEST_MAT_BYTES:
        raise InputError(f"cannot write {path}: a .mat variable holds 2 GiB at most; write .h5, which h5read opens")
    return _WRITERS[path.suffix.lower()]
