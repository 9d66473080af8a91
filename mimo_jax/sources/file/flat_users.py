"""Channels with one user axis for the whole network, in cells of any sizes and in any order.

Precoders and error balls need equal cells, so the smaller ones are filled up with absent users whose channels are 0.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.allocation.api import evaluate, solve
from mimo_jax.core.errors import InputError
from mimo_jax.problem.interference.registry import is_affine
from mimo_jax.problem.types import AXES, Problem, Solution
from mimo_jax.store.allocations import places_by_cell

_ON_REAL_GAINS = ("equal", "wmmse", "random", "channel-inversion", "fractional")
"""Baselines that need no more than the gains, and that must not see absent users."""


def stations_of(cell: list[int], count: int, first: int | None) -> np.ndarray:
    """Each user's place on a bs axis of length `count`. `first` is the label of the first station, if known."""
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
        self.place = np.ravel_multi_index(places_by_cell(station.tolist()), self.grid)
        """Of each user, on the grid taken cell by cell."""
        self.fills_grid = np.array_equal(self.place, np.arange(self.grid[0] * self.grid[1]))

    def padded(self, values: np.ndarray, axis: int = -1, absent: float = 0) -> np.ndarray:
        """The user axis, counted from the end, with the absent users in it."""
        values = np.moveaxis(values, axis, -1)
        full = np.full((*values.shape[:-1], self.grid[0] * self.grid[1]), absent, values.dtype)
        full[..., self.place] = values
        return np.moveaxis(full, -1, axis)

    def on_grid(self, values: np.ndarray, after: int) -> np.ndarray:
        """[..., user, …] → [..., cell, user, …], where `after` axes follow the user's."""
        axis = values.ndim - after - 1
        return self.padded(values, -after - 1).reshape(*values.shape[:axis], *self.grid, *values.shape[axis + 1 :])

    def of_active(self, values: np.ndarray, axis: int) -> np.ndarray:
        return values if values.shape[axis] == 1 else values.take(self.active, axis)

    def links(self, values: np.ndarray, after: int) -> np.ndarray:
        """[..., bs, user, …] → [..., bs, cell, user, …]."""
        return self.on_grid(self.of_active(values, -after - 2), after)

    def fields(self, fields: dict[str, Any], uplink: bool) -> dict[str, Any]:
        """The arguments of `Problem.from_channels` and `from_realizations` on the grid."""
        after = {"error_bound": 0, "error_variance": 0, "beta": 0, "channel": 1, "error_covariance": 2}
        per_user = [name for name, axes in AXES.items() if axes == ("receiver",)]
        per_user += ["max_power"] * (uplink and "constraint_matrix" not in fields)
        moved = dict(fields)
        for name, values in fields.items():
            if name in after:
                moved[name] = self.links(np.atleast_2d(values), after[name])
            elif name == "beams":
                moved[name] = self.on_grid(values, 1)
            elif name == "constraint_matrix":
                moved[name] = self.padded(values, absent=1)
            elif name in per_user:
                moved[name] = self.padded(np.atleast_1d(values))
        # An absent user has its cell's mean noise, as the uplink's combiners are made for that mean.
        noise = moved["noise"].reshape(*moved["noise"].shape[:-1], *self.grid)
        mean = noise.sum(-1, keepdims=True) / self.sizes[:, None]
        return moved | {"noise": np.where(noise > 0, noise, mean).reshape(moved["noise"].shape)}

    def gain(self, padded: np.ndarray) -> np.ndarray:
        return padded[..., self.place[:, None], self.place]

    def problem(self, padded: Problem, uplink: bool) -> Problem:
        """The problem of the real users, in the file's order. It keeps its error balls only if they fill the grid."""
        matrix = padded.constraint_matrix
        cell = None if uplink or matrix is not None else self.cell
        if self.fills_grid:
            return dataclasses.replace(padded, cell=tuple(cell)) if cell else padded
        fields = {name: getattr(padded, name) for name in AXES}
        fields |= {name: fields[name][..., self.place] for name, axes in AXES.items() if axes == ("receiver",)}
        fields["gain"] = self.gain(np.asarray(padded.gain))
        if matrix is not None:
            fields["constraint_matrix"] = matrix[..., self.place]
        elif uplink:
            fields["max_power"] = fields["max_power"][..., self.place]
        # NaN in both is how a problem without balls marks a trial that has no beams.
        fields["self_interference"] = np.where(np.isnan(fields["gain"]).all(-1), np.nan, fields["self_interference"])
        return Problem(cell=cell, **fields)


class Padded(NamedTuple):
    """A problem on the grid, for a bound whose rates do not follow from the gains alone."""

    problem: Problem
    users: FlatUsers
    uplink: bool

    @classmethod
    def if_needed(cls, problem: Problem, users: FlatUsers, uplink: bool) -> "Padded | None":
        return None if is_affine(problem) or users.fills_grid else cls(problem, users, uplink)

    def solve(self, real: Problem, choices: dict[str, Any]) -> Solution:
        """The solution for the users of `real`, in their order."""
        solver, users = choices.get("solver", "auto"), self.users
        if solver == "equal-scaled":
            power = solve(self._with_shares_of_real_users(), **choices).power[..., users.place]
        elif solver in _ON_REAL_GAINS or hasattr(solver, "function"):
            power = solve(real, **choices).power
        else:
            return self._of_real_users(solve(self.problem, **choices))
        # Powers that are NaN must stay so for the whole trial, and others that are bad make it INVALID.
        usable = (np.isfinite(power) & (power >= 0)).all(-1, keepdims=True)
        power = np.where(usable, users.padded(np.asarray(power)), np.nan)
        return self._of_real_users(
            evaluate(self.problem, power, **{key: choices[key] for key in ("objective", "fairness") if key in choices})
        )

    def _with_shares_of_real_users(self) -> Problem:
        """The problem whose equal split over the grid gives each real user its share of its cell's budget.

        Absent users disturb no one, but their shares count as spent. Raising the circuit power in the same
        proportion leaves the most efficient level where it is.
        """
        if self.problem.constraint_matrix is not None:
            raise InputError("under this bound, equal-scaled with a constraint_matrix needs equal cells in order")
        if self.uplink:  # each user has a budget of its own, and an absent one has none
            return self.problem
        budget = self.problem.max_power
        raised = budget * self.users.grid[1] / self.users.sizes
        total = budget.sum(-1)
        factor = np.where(total > 0, raised.sum(-1) / np.where(total > 0, total, 1), 1)
        return dataclasses.replace(self.problem, max_power=raised, circuit_power=self.problem.circuit_power * factor)

    def _of_real_users(self, solution: Solution) -> Solution:
        names = ("power", "rate", "sinr", "admitted")
        return dataclasses.replace(solution, **{name: getattr(solution, name)[..., self.users.place] for name in names})
