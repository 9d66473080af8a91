"""Reading results files, each of which is checked and migrated as it is opened."""

import contextlib
import dataclasses
import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.scenario.options import ON_REQUEST
from mimo_jax.scenario.scenario import Index
from mimo_jax.scenario.study import Study, from_toml
from mimo_jax.store.allocations import is_allocation, open_allocation
from mimo_jax.store.digest import ALL_DIGESTS
from mimo_jax.store.files import open_hdf5, open_unlocked_if_need_be
from mimo_jax.store.migration import (
    FORMAT_VERSION,
    charges_each_link,
    may_lack_digests,
    migrate_attributes,
    warn_if_outdated,
)
from mimo_jax.store.provenance import format_fingerprints, read_fingerprints
from mimo_jax.store.schema import BLOCK_BYTES, Block, Schema, size_point
from mimo_jax.store.variables import PROBLEM_PREFIX, VARIABLES, select_variables

if TYPE_CHECKING:
    import xarray as xr

_PROVENANCE = ("draw_version", "mimo_jax_version", "jax_version", "model_version", "device")


def locate_parts(path: Path) -> Path:
    """Return where the run aimed at `path` keeps its finished work until it is whole."""
    return path.with_name(path.name + ".parts")


def is_results(path: Path) -> bool:
    """Whether the file claims to be a results file."""
    with contextlib.suppress(OSError), open_hdf5(path) as file:
        return "format_version" in file.attrs and "scenario" in file.attrs
    return False


def rebuild_schema(attributes: Mapping[str, Any], names: Collection[str], in_dbm: Collection[str]) -> Schema:
    """Return the schema of results that have these attributes and datasets, and show the keys `in_dbm` in dBm."""
    study = from_toml(attributes["scenario"])
    held = tuple(name for name in VARIABLES if name in names and name not in study.scenario.axes)
    options = {name: attributes.get(name) for name in ("seed", "trials", "precision", "shard")}
    options |= {"save": [name for name in ON_REQUEST if name in held], "per_user": "power" in held}
    scenario, run = study.overridden(options.items())
    settings = {name: setting._replace(in_dbm=name in in_dbm) for name, setting in scenario.settings.items()}
    provenance = {name: np.asarray(attributes[name]).item() for name in _PROVENANCE}
    provenance |= format_fingerprints(read_fingerprints(attributes))
    study = Study(dataclasses.replace(scenario, settings=settings), run)
    return Schema(study, provenance, has_truth=bool(attributes.get("has_truth", 1)), held=held)


class ResultsFile:
    """A finished results file, checked and open for reading block by block."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            if locate_parts(path).is_dir():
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
            return dataclasses.replace(rebuild_schema(migrate_attributes(attributes), file, in_dbm), problem=problem)
        except (KeyError, TypeError, OSError, ValueError) as error:
            raise InputError(f"{self.path} is not a whole results file of mimo-jax: {error}") from None

    def require_whole(self) -> None:
        """Refuse a file that was cut down or rearranged after its run, for those who read it by position."""
        schema = self.schema
        needed = set(select_variables(schema.study, schema.has_truth))
        needed -= {"solve_seconds", "efficiency_history"}  # format 1 lacks these
        if may_lack_digests(schema.provenance):
            needed -= set(ALL_DIGESTS)
        if not charges_each_link(schema.provenance):  # an uplink's gains then came without its clusters
            needed.discard("serves")
        for name in sorted(needed | set(schema.names)):
            if name not in self._file or self._file[name].shape != schema.shape(name):
                raise InputError(f"{self.path} is not a whole results file: its {name} does not match its scenario")

    def blocks(self, index: Index, names: tuple[str, ...], trials: range) -> Iterator[Block]:
        """Yield those of `trials` that the file holds of one point, in blocks of bounded size."""
        scenario, options = self.schema.study
        point, held = scenario.point(index), options.trial_range
        sizes = size_point(point)
        step = max(BLOCK_BYTES // self.schema.bytes_a_trial, 1)
        stop = min(trials.stop, held.stop)
        for first in range(max(trials.start, held.start), stop, step):
            rows = (*index, slice(first - held.start, min(first + step, stop) - held.start))
            inner = {name: tuple(slice(sizes[dim]) for dim in VARIABLES[name].dims) for name in names}
            yield Block(index, first, {name: self._file[name][rows + inner[name]] for name in names})

    def read(self, name: str) -> np.ndarray:
        """Return a whole dataset."""
        return self._file[name][...]

    def close(self) -> None:
        self._file.close()


def load(path: str | os.PathLike) -> "xr.Dataset":
    """Open a results file that `sweep` or `mimo-jax run` wrote, or the HDF5 output of `mimo-jax solve`.

    A file of an earlier format is migrated as it is opened, and is not changed.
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
    return open_results(Path(path).expanduser(), warn_of_model=True)


def open_results(path: Path, warn_of_model: bool = False) -> "xr.Dataset":
    """Open results as `load` does. Summaries and plots leave out its warning, and warn of the points that they show."""
    import xarray as xr  # slow to import, and a run to a file does without it

    if is_allocation(path):
        return open_allocation(path)
    with contextlib.closing(ResultsFile(path)) as file:
        if warn_of_model:
            warn_if_outdated(file.schema.provenance, (point for _, point in file.schema.study.scenario.points()), path)
    results = open_unlocked_if_need_be(
        lambda **locking: xr.open_dataset(path, engine="h5netcdf", cache=False, driver_kwds=locking or None)
    )
    results.attrs = migrate_attributes(results.attrs)
    return results
