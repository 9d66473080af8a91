"""A `Solution`, or the HDF5 output of `mimo-jax solve`, in the form of a sweep's results."""

import contextlib
import math
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
import tomli_w

from mimo_jax.core.errors import InputError, warn
from mimo_jax.core.status import Status
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.scenario.study import Study, from_toml
from mimo_jax.store.files import open_hdf5
from mimo_jax.store.migration import migrate_scenario
from mimo_jax.store.schema import Schema
from mimo_jax.store.variables import VARIABLES, size_dimensions

if TYPE_CHECKING:
    import xarray as xr

DIGEST_GROUP = "summary"
"""The group that holds what a summary needs of each trial's problem."""
_ALWAYS = ("power", "rate", "sum_rate", "energy_efficiency", "status", "iterations", "kkt_residual", "floor_scale")
"""Every output of `solve` has these datasets."""
_PER_USER = ("cell", "user")
_FORMS = {name: (variable.dims, variable.units) for name, variable in VARIABLES.items()}
_HELD_BYTES = 2**26
"""A larger dataset is mapped into memory instead of being read."""


def is_allocation(path: Path) -> bool:
    """Return whether `mimo-jax solve` wrote the file."""
    with contextlib.suppress(OSError), open_hdf5(path) as file:
        return "scenario" not in file.attrs and all(name in file for name in (*_ALWAYS, "cell"))
    return False


def place_by_cell(cell: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return each user's place on the axes [cell, user]: cells follow their labels, and users keep their order."""
    _, row, sizes = np.unique(cell, return_inverse=True, return_counts=True)
    column = np.empty(len(cell), int)
    column[np.argsort(row, kind="stable")] = np.concatenate([np.arange(size) for size in sizes])
    return row, column


def _count_grid(cell: Sequence[int]) -> tuple[int, int]:
    """Return the counts of cells and of users a cell. Cells that are unequal or out of order count as one."""
    labels, sizes = np.unique(cell, return_counts=True)
    return (len(labels), int(sizes[0])) if np.array_equal(cell, labels.repeat(sizes[0])) else (1, len(cell))


def _pad_to_grid(values: np.ndarray, scenario: Scenario, grid: tuple[int, int]) -> np.ndarray:
    """Turn [..., user] into [..., cell, user], where each point of a sweep has its own counts of both."""
    padded = np.full((*values.shape[:-1], *grid), np.nan if values.dtype.kind == "f" else 0, values.dtype)
    for index, point in scenario.points():
        cells, users = point.cells, point.users
        padded[index][:, :cells, :users] = values[index][:, : cells * users].reshape(-1, cells, users)
    return padded


def _build_dataset(arrays: Mapping[str, np.ndarray], grid: tuple[int, int], attributes: dict[str, Any]) -> "xr.Dataset":
    """Return the arrays as results. Their first axes are the swept keys, and their other batch axes become `trial`."""
    import xarray as xr  # slow to import

    in_dbm = attributes.pop("in_dbm", "").split()
    settings = from_toml(attributes["scenario"]).scenario.settings
    scenario = Scenario({name: setting._replace(in_dbm=name in in_dbm) for name, setting in settings.items()})
    pooled, sizes = arrays["status"].shape[len(scenario.shape) :], size_dimensions(*grid)
    for name in arrays.keys() & {"ap_power", "awake"}:
        sizes["bs"] = arrays[name].shape[arrays["status"].ndim]
    if sum(size > 1 for size in pooled) > 1:
        warn(
            f"the batch has the shape {pooled}, and its {math.prod(pooled):,} problems all count as independent trials "
            "of one point"
        )
    data = {}
    for name, (dims, units) in _FORMS.items():
        if name in arrays:
            values = arrays[name]
            if dims == _PER_USER and not scenario.axes.keys().isdisjoint(("cells", "users")):
                values = _pad_to_grid(values, scenario, grid)
            values = values.reshape(*scenario.shape, math.prod(pooled), *(sizes[dim] for dim in dims))
            values = values.view(np.uint8) if values.dtype == bool else values
            data[name] = ((*scenario.axes, "trial", *dims), values, {"units": units})
    schema = Schema(Study(scenario), {})
    results = xr.Dataset(data, {dim: (dim, *schema.coordinate(dim)) for dim in scenario.axes}, attributes)
    counted = [dim for dim in results.dims if dim not in scenario.axes]
    return results.assign_coords({dim: (dim, np.arange(results.sizes[dim]), {"units": "1"}) for dim in counted})


def _spell_scenario(name: str, grid: tuple[int, int], keys: Mapping[str, Any]) -> str:
    """Return the scenario of trials that were not drawn here. Nothing is known of the keys that it leaves out."""
    return tomli_w.dumps({"channel": f"given:{name}", "cells": grid[0], "users": grid[1]} | dict(keys))


def convert_solution(results: Any) -> Any:
    """Return a `Solution` as the results of a sweep of one point and one cell, and anything else as it is."""
    if not hasattr(results, "batch_shape") or not all(hasattr(results, name) for name in _ALWAYS):
        return results
    arrays = {name: np.asarray(getattr(results, name)) for name in _FORMS if hasattr(results, name)}
    # A field that its maker left out has no batch axes.
    arrays = {name: x for name, x in arrays.items() if x.ndim == len(results.batch_shape) + len(_FORMS[name][0][:1])}
    if np.isnan(arrays.get("upper_bound", np.nan)).all():
        arrays.pop("upper_bound", None)
    if not (arrays["status"] == Status.PARTIAL).any():
        arrays.pop("admitted", None)
    grid = (1, arrays["power"].shape[-1])
    return _build_dataset(
        arrays, grid, {"scenario": _spell_scenario("solution", grid, {}), "precision": arrays["power"].dtype.name}
    )


def _load_or_map(path: Path, dataset: h5py.Dataset) -> np.ndarray:
    offset = dataset.id.get_offset()
    if offset is None or dataset.nbytes <= _HELD_BYTES:
        return dataset[...]
    return np.memmap(path, dataset.dtype, "r", offset, dataset.shape)


def open_allocation(path: Path) -> "xr.Dataset":
    """Open the output of `mimo-jax solve`. If it solved a sweep's gains again, it has that sweep's points."""
    try:
        with open_hdf5(path) as file:
            groups = (file, file.get(DIGEST_GROUP, {}))
            arrays = {name: _load_or_map(path, group[name]) for group in groups for name in group if name in _FORMS}
            attributes, cell = dict(file.attrs), file["cell"][...]
        if attributes.pop("by_cell", False):
            row, column = place_by_cell(cell)
            arrays |= {name: x[..., row, column] for name, x in arrays.items() if _FORMS[name][0] == _PER_USER}
        if attributes.pop("rates_are_true", False):
            arrays["true_rate"] = arrays["rate"]
        if overridden := attributes.pop("overridden", ""):
            warn(f"{path} was solved with other {overridden} than the sweep's, whose values only name its points")
        grid, keys = _count_grid(cell), tomllib.loads(attributes.pop("settings", ""))
        attributes["scenario"] = attributes.pop("sweep", None) or _spell_scenario(
            attributes.get("source", ""), grid, keys
        )
        if attributes.pop("format_version", 1) == 1:
            attributes["scenario"] = migrate_scenario(attributes["scenario"])
        results = _build_dataset(arrays, grid, attributes)
        return results.assign_coords(serving_cell=(_PER_USER, cell.reshape(grid), {"units": "1"}))
    except (KeyError, TypeError, IndexError, OSError, ValueError) as error:
        raise InputError(f"{path} is not a whole output of `mimo-jax solve`: {error}") from None
