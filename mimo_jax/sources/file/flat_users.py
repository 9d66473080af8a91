"""Channels with one user axis for the whole network, in cells of any sizes and in any order.

Precoders and error balls need equal cells, so the smaller ones are filled up with absent users whose channels are 0.
"""

import copy
import dataclasses
from typing import Any

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.phy.gains import Truth
from mimo_jax.problem.directions.beams import BeamSpace
from mimo_jax.problem.types import AXES, UNKNOWN_TRUTH, Problem, replace_unchecked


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
        """`station` is [user], or [drop, user] where users change their stations. `cell` is then all 0."""
        self.cell, self.station = cell, np.atleast_2d(station)
        self.varies = len(self.station) > 1
        self.active = np.unique(station)
        row, count = np.searchsorted(self.active, self.station), np.arange(len(cell))
        order = np.argsort(row, kind="stable")
        is_first = np.diff(np.take_along_axis(row, order, -1), prepend=-1) > 0
        column = np.empty_like(row)
        np.put_along_axis(column, order, count - np.maximum.accumulate(is_first * count, -1), -1)
        self.grid = (len(self.active), int(column.max()) + 1)
        self.place = row * self.grid[1] + column
        """[drop, user]: each user's place on the grid, counted cell by cell."""
        self.fills_grid = np.array_equal(self.place, [np.arange(self.grid[0] * self.grid[1])])

    def take(self, drops: np.ndarray) -> "FlatUsers":
        """Return the users of the trials that lie in these drops, on the same grid."""
        taken = copy.copy(self)
        taken.station, taken.place = self.station[drops], self.place[drops]
        return taken

    def _pad(self, values: np.ndarray, axis: int = -1, absent: float = 0) -> np.ndarray:
        """Return [trial, ...] with the absent users on its user axis, which is counted from the end."""
        values, count = np.moveaxis(values, axis, 1), max(len(values), len(self.place))
        full = np.full((count, self.grid[0] * self.grid[1], *values.shape[2:]), absent, values.dtype)
        full[np.arange(count)[:, None], self.place] = values
        return np.moveaxis(full, 1, axis)

    def pad_to_grid(self, values: np.ndarray, after: int) -> np.ndarray:
        """Turn [..., user, …] into [..., cell, user, …], where `after` axes follow the user's."""
        axis, full = values.ndim - after - 1, self._pad(values, -after - 1)
        return full.reshape(*full.shape[:axis], *self.grid, *full.shape[axis + 1 :])

    def keep_active(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Return the values of the stations that serve a user."""
        return values if values.shape[axis] == 1 else values.take(self.active, axis)

    def pad_links(self, values: np.ndarray, after: int) -> np.ndarray:
        """Turn [..., bs, user, …] into [..., bs, cell, user, …], where `after` axes follow the user's."""
        return self.pad_to_grid(self.keep_active(values, -after - 2), after)

    def pad_fields(self, fields: dict[str, Any], uplink: bool) -> dict[str, Any]:
        """Return the arguments of `Problem.from_channels` and `from_realizations` on the grid."""
        after = {"error_bound": 0, "error_variance": 0, "beta": 0, "channel": 1, "error_covariance": 2}
        per_user = [name for name, axes in AXES.items() if axes == ("receiver",)]
        if uplink and "constraint_matrix" not in fields:
            per_user.append("max_power")
        moved = dict(fields)
        for name, values in fields.items():
            if name in after:
                moved[name] = self.pad_links(np.array(values, copy=None, ndmin=3), after[name])
            elif name == "beams":
                moved[name] = self.pad_to_grid(values, 1)
            elif name == "constraint_matrix":
                moved[name] = self._pad(values, absent=1)
            elif name in per_user:
                moved[name] = self._pad(np.atleast_2d(values))
        # An absent user has its cell's mean noise, as the uplink's combiners are made for that mean.
        noise = moved["noise"].reshape(*moved["noise"].shape[:-1], *self.grid)
        present = np.count_nonzero(noise, axis=-1, keepdims=True)
        mean = np.where(present, noise.sum(-1, keepdims=True) / np.maximum(present, 1), 1)
        return moved | {"noise": np.where(noise > 0, noise, mean).reshape(moved["noise"].shape)}

    def drop_absent_users(self, padded: Problem, uplink: bool) -> Problem:
        """Return the problem of the real users, in the file's order. Their channels stay on the grid."""
        matrix, balls = padded.constraint_matrix, padded.uncertainty_set
        cell = None if uplink or matrix is not None or self.varies else tuple(self.cell)
        if self.fills_grid:
            return replace_unchecked(padded, cell=cell) if cell else padded
        if padded.directions is not None and self.varies:
            raise InputError("precoder optimal needs each user in the same cell in every trial; use m-mmse")

        trial, place = np.arange(len(padded.gain))[:, None], self.place

        def select(name: str, values: Any) -> Any:
            if values is None or "receiver" not in AXES[name]:
                return values
            return (
                values[trial[..., None], place[..., None], place[:, None]] if name == "gain" else values[trial, place]
            )

        fields = {name: select(name, getattr(padded, name)) for name in AXES}
        if matrix is not None:
            fields["constraint_matrix"] = np.take_along_axis(matrix, place[:, None], -1)
        elif uplink:
            fields["max_power"] = fields["max_power"][trial, place]
        elif self.varies:
            fields["constraint_matrix"] = (self.station[:, None] == self.active[:, None]).astype(float)
        if padded.truth is not None:
            fields["truth"] = Truth(*map(select, Truth._fields, padded.truth))
        if balls is not None and self.varies:  # balls have one place for each user, so only their gains remain
            fields.setdefault("truth", UNKNOWN_TRUTH)
            fields["self_interference"] = fields["self_interference"] + 0 * fields["gain"][..., 0]  # NaN without beams
        elif balls is not None:
            fields["uncertainty_set"] = dataclasses.replace(balls, place=tuple(place[0].tolist()))
        problem = Problem(cell=cell, **fields)
        if isinstance(padded.directions, BeamSpace):
            return replace_unchecked(problem, directions=padded.directions.select_users(problem))
        return problem
