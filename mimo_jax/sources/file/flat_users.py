"""Channels with one user axis for the whole network, in cells of any sizes and in any order.

Precoders and error balls need equal cells, so the smaller ones are filled up with absent users whose channels are 0.
"""

import dataclasses
from typing import Any

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.phy.gains import Truth
from mimo_jax.problem.types import AXES, Problem
from mimo_jax.store.allocations import place_by_cell


def find_stations(cell: list[int], count: int, first: int | None) -> np.ndarray:
    """Return each user's place on a bs axis of length `count`. `first` is the first station's label, if known."""
    labels = np.array(cell)
    if first is None and len(set(cell)) == count:
        return np.unique(labels, return_inverse=True)[1]
    fitting = [
        start for start in ((0, 1) if first is None else (first,)) if start <= min(cell) <= max(cell) < start + count
    ]
    if not fitting:
        raise InputError(f"cell runs from {min(cell)} to {max(cell)}, which does not fit the bs axis of length {count}")
    if len(fitting) > 1:
        raise InputError(
            f"cell names only {len(set(cell))} of the {count} stations, so they may be counted from 0 or from 1; "
            "give --first-cell 0 or --first-cell 1"
        )
    return labels - fitting[0]


class FlatUsers:
    """Moves arrays between the file's user axis and the grid of [cell, user]. Stations without users stay silent."""

    def __init__(self, cell: list[int], station: np.ndarray) -> None:
        self.cell, self.station = cell, station
        self.active, self.sizes = np.unique(station, return_counts=True)
        self.grid = (len(self.active), int(self.sizes.max()))
        self.place = np.ravel_multi_index(place_by_cell(station.tolist()), self.grid)
        """Each user's place on the grid, counted cell by cell."""
        self.fills_grid = np.array_equal(self.place, np.arange(self.grid[0] * self.grid[1]))

    def _pad(self, values: np.ndarray, axis: int = -1, absent: float = 0) -> np.ndarray:
        """Return the values with the absent users on their user axis, which is counted from the end."""
        values = np.moveaxis(values, axis, -1)
        full = np.full((*values.shape[:-1], self.grid[0] * self.grid[1]), absent, values.dtype)
        full[..., self.place] = values
        return np.moveaxis(full, -1, axis)

    def _pad_to_grid(self, values: np.ndarray, after: int) -> np.ndarray:
        """Turn [..., user, …] into [..., cell, user, …], where `after` axes follow the user's."""
        axis = values.ndim - after - 1
        return self._pad(values, -after - 1).reshape(*values.shape[:axis], *self.grid, *values.shape[axis + 1 :])

    def keep_active(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Return the values of the stations that serve a user."""
        return values if values.shape[axis] == 1 else values.take(self.active, axis)

    def pad_links(self, values: np.ndarray, after: int) -> np.ndarray:
        """Turn [..., bs, user, …] into [..., bs, cell, user, …], where `after` axes follow the user's."""
        return self._pad_to_grid(self.keep_active(values, -after - 2), after)

    def pad_fields(self, fields: dict[str, Any], uplink: bool) -> dict[str, Any]:
        """Return the arguments of `Problem.from_channels` and `from_realizations` on the grid."""
        after = {"error_bound": 0, "error_variance": 0, "beta": 0, "channel": 1, "error_covariance": 2}
        per_user = [name for name, axes in AXES.items() if axes == ("receiver",)]
        if uplink and "constraint_matrix" not in fields:
            per_user.append("max_power")
        moved = dict(fields)
        for name, values in fields.items():
            if name in after:
                moved[name] = self.pad_links(np.atleast_2d(values), after[name])
            elif name == "beams":
                moved[name] = self._pad_to_grid(values, 1)
            elif name == "constraint_matrix":
                moved[name] = self._pad(values, absent=1)
            elif name in per_user:
                moved[name] = self._pad(np.atleast_1d(values))
        # An absent user has its cell's mean noise, as the uplink's combiners are made for that mean.
        noise = moved["noise"].reshape(*moved["noise"].shape[:-1], *self.grid)
        mean = noise.sum(-1, keepdims=True) / self.sizes[:, None]
        return moved | {"noise": np.where(noise > 0, noise, mean).reshape(moved["noise"].shape)}

    def drop_absent_users(self, padded: Problem, uplink: bool) -> Problem:
        """Return the problem of the real users, in the file's order. Their channels stay on the grid."""
        matrix = padded.constraint_matrix
        cell = None if uplink or matrix is not None else tuple(self.cell)
        if self.fills_grid:
            return dataclasses.replace(padded, cell=cell) if cell else padded

        def select(name: str, values: Any) -> Any:
            if values is None or "receiver" not in AXES[name]:
                return values
            return values[..., self.place[:, None], self.place] if name == "gain" else values[..., self.place]

        fields = {name: select(name, getattr(padded, name)) for name in AXES}
        if matrix is not None:
            fields["constraint_matrix"] = matrix[..., self.place]
        elif uplink:
            fields["max_power"] = fields["max_power"][..., self.place]
        if padded.truth is not None:
            fields["truth"] = Truth(*map(select, Truth._fields, padded.truth))
        if padded.uncertainty_set is not None:
            fields["uncertainty_set"] = dataclasses.replace(padded.uncertainty_set, place=tuple(self.place.tolist()))
        return Problem(cell=cell, **fields)
