"""Padding a batch with absent users, so that problems of many sizes share their kernels.

An absent user has no gain, no weight and no minimum rate. The solvers count only the users who have a direct gain, so
the answer for the others is the same to within the tolerance.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from mimo_jax.backend.context import current_effort, is_traced
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.phy.uncertainty import UncertaintySet
from mimo_jax.problem.constraints import Partition
from mimo_jax.problem.fields import AXES
from mimo_jax.problem.interference.registry import is_affine
from mimo_jax.problem.solution import Solution
from mimo_jax.problem.types import Problem, label_equal_cells, replace_unchecked

_SIZES: tuple[int, ...] = (16, 32, 64, 128)
"""The counts of users to which a small job is padded. Beyond these, solving soon takes longer than compiling."""
_FEW_GAINS = 2**20
"""A batch that holds no more than this at the largest size skips those between, and so shares more kernels."""


class Grid(NamedTuple):
    """The sizes to pad to."""

    cells: int
    users: int
    """In each cell."""
    limits: int = 0
    """The rows of a constraint matrix, if it has fewer."""


class Padding(NamedTuple):
    """A padded problem, and where the real users are in it."""

    problem: Any
    """A `Problem`."""
    place: np.ndarray | None = None
    """Each real user's place. It is None if nothing was added."""

    def spread(self, values: Any) -> Any:
        """Return [problem, real user] with 0 for the absent users."""
        return values if self.place is None else _spread(values, self.place, self.problem.noise.shape[1], 0)

    def cut(self, values: Any) -> Any:
        """Return the real users' part of [problem, user]."""
        return values if self.place is None else np.asarray(values)[:, self.place]

    def cut_solution(self, solution: Solution) -> Any:
        if self.place is None:
            return solution
        per_user = {name: self.cut(x) for name, x in vars(solution).items() if getattr(x, "ndim", 0) == 2}
        return dataclasses.replace(solution, **per_user)


def _spread(values: Any, place: np.ndarray, size: int, absent: Any, axis: int = 1) -> np.ndarray:
    values = np.asarray(values)
    spread = np.full((*values.shape[:axis], size, *values.shape[axis + 1 :]), absent, values.dtype)
    spread[(slice(None),) * axis + (place,)] = values
    return spread


def _extend(values: Any, size: int, *axes: int) -> Any:
    """Return `values` with zeros at the end of these axes, up to this size."""
    return np.pad(np.asarray(values), [(0, size - n if axis in axes else 0) for axis, n in enumerate(values.shape)])


def _pad_channels(channels: UncertaintySet, users: int) -> Any:
    """Return the channels with so many users in each cell. An absent one has no channel, no error and no beam."""
    covariance = channels.error_covariance
    if covariance is not None:
        beam_axes = (4, 5) if channels.link == "downlink" else (2,)
        covariance = _extend(covariance, users, 3, *(axis for axis in beam_axes if covariance.shape[axis] > 1))
    distortion = channels.distortion
    return dataclasses.replace(
        channels,
        distortion=distortion and distortion._replace(antenna_gain=_extend(distortion.antenna_gain, users, 3, 4)),
        projection=_extend(channels.projection, users, 3, 4),
        radius=_extend(channels.radius, users, 3),
        beams=_extend(channels.beams, users, 2, 3),
        error_covariance=covariance,
    )


def _choose_grid(problem: Problem, station: np.ndarray) -> Grid | None:
    """Return the grid for a job that is over before good code would be ready, or None for any other."""
    counts, sizes = np.bincount(station), _SIZES
    if len(problem.gain) * sizes[-1] ** 2 <= _FEW_GAINS and is_affine(problem):
        sizes = sizes[0], sizes[-1]
    size = next((size for size in sizes if size >= len(counts) * counts.max()), None)
    if size is None or current_effort() is not Effort.QUICK:
        return None
    limits = problem.max_power.shape[1]
    return Grid(len(counts), size // len(counts), max(1 << (limits - 1).bit_length(), sizes[0]))


def pad(problem: Problem, grid: Grid | None) -> Padding:
    """Pad a flat batch to the grid, or without one to a size that suits the job. Only what rates depend on is kept.

    A problem stays as it is under a transformation, if it does not fit, or if its users are not listed cell by cell.
    """
    channels = None if is_affine(problem) else problem.uncertainty_set
    costs = problem.ap_costs and problem.ap_costs.merge()
    problem = replace_unchecked(problem, beta=None, clusters=None, truth=None, uncertainty_set=channels, ap_costs=costs)
    if problem.directions is not None:
        return Padding(problem)
    users = problem.noise.shape[1]
    group = np.array(Partition.of(problem).group if problem.cell else ())
    has_own_budgets = len(set(group)) == users and not (grid and grid.cells == users)
    has_cells = bool(problem.cell) and not has_own_budgets
    station = group if has_cells else np.zeros(users, int)
    if channels is not None:
        station = np.array(label_equal_cells(*channels.radius.shape[-2:]))
    if is_traced(problem) or (np.diff(group) < 0).any() or (channels and channels.place is not None):
        return Padding(problem)
    grid, cells = grid or _choose_grid(problem, station), station.max() + 1
    if grid is None or (has_cells and not np.array_equal(station, group)):
        return Padding(problem)
    seats, rows = grid.cells * grid.users // cells, max(grid.limits, problem.max_power.shape[1])
    size, fits = cells * seats, seats >= np.bincount(station).max()
    if not fits or (size == users and (problem.cell or rows == problem.max_power.shape[1])):
        return Padding(problem)

    place = station * seats + np.arange(users) - np.searchsorted(station, station)
    fields: dict[str, Any] = {
        name: _spread(getattr(problem, name), place, size, absent)
        for name, absent in {"noise": 1, "min_rate": 0, "weight": 0, "self_interference": 0}.items()
    }
    fields["gain"] = _spread(_spread(problem.gain, place, size, 0), place, size, 0, axis=2)
    fields["uncertainty_set"] = channels and _pad_channels(channels, seats)
    fields["ap_costs"] = costs and costs._replace(traffic_power=_spread(costs.traffic_power, place, size, 0, axis=2))
    # An absent user is limited as the real one before it is, and so adds no unit of power that was not there.
    model = np.searchsorted(place, np.arange(size), "right") - 1
    if has_cells:
        fields["cell"] = label_equal_cells(int(cells), int(seats))
    elif has_own_budgets:
        fields |= {"cell": tuple(range(size)), "max_power": np.asarray(problem.max_power)[:, model]}
    else:
        fields["constraint_matrix"] = _extend(np.asarray(problem.constraint_matrix)[..., model], rows, 1)
        fields["max_power"] = _spread(problem.max_power, np.arange(problem.max_power.shape[1]), rows, 1)
    blank = jax.tree.map(lambda _: None, problem)  # no field may keep its old size
    return Padding(replace_unchecked(blank, **{name: getattr(problem, name) for name in AXES} | fields), place)
