"""Reading results files."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.scenario.options import ON_REQUEST
from mimo_jax.scenario.scenario import Index, Scenario
from mimo_jax.scenario.study import Study, from_toml
from mimo_jax.store.allocations import is_allocation, open_allocation
from mimo_jax.store.digest import LATER_DIGESTS
from mimo_jax.store.files import open_hdf5, open_with_or_without_lock
from mimo_jax.store.provenance import warn_if_outdated
from mimo_jax.store.schema import FORMAT_VERSION, Block, Schema, sizes_at
from mimo_jax.store.variables import PROBLEM_PREFIX, VARIABLES

if TYPE_CHECKING:
    import xarray as xr

PROVENANCE = ("draw_version", "mimo_jax_version", "jax_version", "device")
_OPTIONAL_PROVENANCE = {"model_version": int, "solver_fingerprints": str}
_BLOCK_BYTES = 2**24
"""Trials are read in blocks of this size, so that memory does not grow with the file."""


def parts_folder(path: Path) -> Path:
    """Where the run aimed at `path` keeps its finished work until it is whole."""
    return path.with_name(path.name + ".parts")


def is_results(path: Path) -> bool:
    """Whether the file claims to be a results file."""
    with contextlib.suppress(OSError), open_hdf5(path) as file:
        return "format_version" in file.attrs and "scenario" in file.attrs
    return False


def study_of(attributes: Mapping[str, Any], names: Any, in_dbm: Any = ()) -> Study:
    """The study behind results that hold the datasets `names`."""
    options = {name: attributes.get(name) for name in ("seed", "trials", "precision", "shard")}
    options |= {"save": [name for name in ON_REQUEST if name in names], "per_user": "power" in names}
    scenario, run = from_toml(attributes["scenario"]).overridden(options.items())
    return Study(Scenario({n: s._replace(in_dbm=n in in_dbm) for n, s in scenario.settings.items()}), run)


class ResultsFile:
    """A finished results file, checked and open for reading block by block."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            if parts_folder(path).is_dir():
                raise InputError(f"{path} is unfinished: repeat its run to finish it, or see `mimo-jax summary`")
            raise InputError(f"{path} is a folder, not a results file" if path.is_dir() else f"{path} does not exist")
        try:
            self._file = open_hdf5(path)
        except OSError:
            if not os.access(path, os.R_OK):
                raise InputError(f"cannot read {path}: permission denied") from None
            cause = "it is truncated or damaged" if h5py.is_hdf5(path) else "it is not HDF5"
            raise InputError(f"{path} is not a results file of mimo-jax: {cause}") from None
        try:
            self.schema = self._read_schema()
        except BaseException:
            self.close()
            raise

    def _read_schema(self) -> Schema:
        file, attributes = self._file, dict(self._file.attrs)
        version = attributes.get("format_version")
        if is_allocation(self.path):
            raise InputError(f"{self.path} is the output of `mimo-jax solve`, and only a sweep's results will do here")
        if not isinstance(version, int | np.integer):
            raise InputError(f"{self.path} is not a results file of mimo-jax: it has no format_version")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has the newer format {version}, and this mimo-jax reads up "
                f"to {FORMAT_VERSION}; upgrade it"
            )
        try:
            in_dbm = [name for name in file if file[name].attrs.get("display_units") == "dBm"]
            problem = {n.removeprefix(PROBLEM_PREFIX): file[n][...] for n in file if n.startswith(PROBLEM_PREFIX)}
            provenance = {name: np.asarray(attributes[name]).item() for name in PROVENANCE}
            provenance |= {n: kind(attributes[n]) for n, kind in _OPTIONAL_PROVENANCE.items() if n in attributes}
            return Schema(study_of(attributes, file, in_dbm), provenance, problem, bool(attributes.get("has_truth", 1)))
        except (KeyError, TypeError, OSError, ValueError) as error:
            raise InputError(f"{self.path} is not a whole results file of mimo-jax: {error}") from None

    def require_whole(self) -> None:
        """Refuse a file that was cut down or rearranged after its run, for those who read it by position."""
        for name in self.schema.names:
            if name in LATER_DIGESTS and name not in self._file:
                continue
            if name not in self._file or self._file[name].shape != self.schema.shape(name):
                raise InputError(f"{self.path} is not a whole results file: its {name} does not match its scenario")

    def warn_if_outdated(self) -> None:
        points = (point for _, point in self.schema.study.scenario.points())
        warn_if_outdated(self.schema.provenance, points, self.path)

    def blocks(self, index: Index, names: tuple[str, ...], trials: range) -> Iterator[Block]:
        """Those of `trials` that the file holds of one point, in blocks of bounded size."""
        scenario, options = self.schema.study
        point, held = scenario.point(index), options.trial_range
        sizes = sizes_at(point)
        step = max(_BLOCK_BYTES // self.schema.bytes_a_trial, 1)
        stop = min(trials.stop, held.stop)
        names = tuple(name for name in names if name in self._file or name not in LATER_DIGESTS)
        for first in range(max(trials.start, held.start), stop, step):
            rows = (*index, slice(first - held.start, min(first + step, stop) - held.start))
            inner = {name: tuple(slice(sizes[dim]) for dim in VARIABLES[name].dims) for name in names}
            yield Block(index, first, {name: self._file[name][rows + inner[name]] for name in names})

    def read(self, name: str) -> np.ndarray:
        """A whole dataset."""
        return self._file[name][...]

    def close(self) -> None:
        self._file.close()


def load(path: str | os.PathLike) -> "xr.Dataset":
    """Open a results file that `sweep` or `mimo-jax run` wrote, or the HDF5 output of `mimo-jax solve`.

    Values are read when they are used, so the file may be larger than the memory. It stays open until the dataset is
    closed, as by a `with` statement.

    Args:
        path: The HDF5 file.

    Returns:
        The dataset that `sweep` returned for that run. The output of `solve` comes in the same form.

    Raises:
        InputError: If the file is missing, unfinished, damaged, of a newer format or not a results file.

    Warns:
        ModelWarning: If some of its points were computed with a model that has since been corrected.
    """
    return open_results(Path(path).expanduser(), warn=True)


def open_results(path: Path, warn: bool = False) -> "xr.Dataset":
    """Like `load`, which also warns of outdated points. Summaries and plots warn of those that they show."""
    import xarray as xr  # slow to import, and a run to a file does without it

    if is_allocation(path):
        return open_allocation(path)
    with contextlib.closing(ResultsFile(path)) as file:
        if warn:
            file.warn_if_outdated()
    return open_with_or_without_lock(
        path, lambda source, **how: xr.open_dataset(source, engine="h5netcdf", cache=False, driver_kwds=how or None)
    )
