"""Any interference model for cells that are unequal or out of order.

The models work on a grid of [cell, user]. There the smaller cells are filled up with absent users, who have no channel
and no power, and so change nobody's SINR. This wrapper moves powers onto that grid, and gains back from it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.trees import Batch
from mimo_jax.problem.arrays import PerUser, UserMask
from mimo_jax.problem.constraints import constraint_kind
from mimo_jax.problem.interference.base import Gains, InterferenceModel
from mimo_jax.problem.types import Problem, replace_unchecked


def pad_users(values: Any, place: tuple[int, ...], size: int, absent: float, axis: int = 1) -> Array:
    """Return `values` with its users at their `place` on an axis of length `size`, and `absent` between them."""
    source = np.zeros(size, int)
    source[list(place)] = range(len(place))
    is_present = np.isin(range(size), place).reshape(size, *(1,) * (values.ndim - axis - 1))
    return jnp.where(is_present, jnp.take(values, source, axis), jnp.asarray(absent, values.dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UnequalCells:
    """An `InterferenceModel` of the real users, whose state is that of the model on the grid."""

    is_affine: ClassVar[bool] = False

    surrogate: Gains
    on_grid: Any
    place: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})
    """The number of places on the grid."""

    def _pad(self, power: PerUser) -> Array:
        """Return the powers on the grid. An absent user's unit of power is 0 W, so any value above 0 will do."""
        return pad_users(power, self.place, self.size, 1, axis=0)

    def initial_state(self) -> Any:
        return self.on_grid.initial_state()

    def linearize(self, state: Any) -> Gains:
        gains, place = self.on_grid.linearize(state), np.array(self.place)
        return Gains(gains.direct_gain[place], gains.interference_gain[place[:, None], place])

    def refine(self, power: PerUser, state: Any) -> Any:
        return self.on_grid.refine(self._pad(power), state)

    def resolve(self, power: PerUser, near: Any = None) -> Any:
        return self.on_grid.resolve(self._pad(power), near)

    def with_jvp(self, power: PerUser, state: Any) -> Any:
        return self.on_grid.with_jvp(self._pad(power), state)

    def smoothed(self, state: Any) -> tuple["UnequalCells", Any]:
        model, state = self.on_grid.smoothed(state)
        return dataclasses.replace(self, on_grid=model), state


def fill_grid(problem: Problem) -> Any:
    """Return a problem with one batch axis on its grid, where each user's budget is its unit of power.

    It has the same SINRs, but not the same limits, so it is not fit to be solved.
    """
    channels = problem.uncertainty_set
    assert channels is not None and channels.place is not None
    place, size = channels.place, channels.grid_size

    def pad(values: Array) -> Array:
        for axis in range(1, values.ndim):
            values = pad_users(values, place, size, 0, axis)
        return values

    unread = dict.fromkeys(("constraint_matrix", "truth", "beta", "clusters", "uncertainty_set"))
    unit = constraint_kind(problem).power_unit(problem)
    return replace_unchecked(
        jax.tree.map(pad, replace_unchecked(problem, max_power=unit, **unread)),
        noise=pad_users(problem.noise, place, size, 1),
        cell=tuple(range(size)),
        uncertainty_set=dataclasses.replace(channels, place=None),
    )


def build_on_grid(
    build: Callable[[Problem, Gains, UserMask], InterferenceModel],
    problem: Problem,
    gains: Batch[Gains],
    has_direct_gain: Batch[UserMask],
) -> Batch[UnequalCells]:
    """Return the model that `build` makes on the problem's grid, as one of the real users."""
    channels = problem.uncertainty_set
    assert channels is not None and channels.place is not None
    place, size = channels.place, channels.grid_size
    cross = pad_users(pad_users(gains.interference_gain, place, size, 0), place, size, 0, axis=2)
    padded = Gains(pad_users(gains.direct_gain, place, size, 1), cross)
    model = build(fill_grid(problem), padded, pad_users(has_direct_gain, place, size, False))
    return UnequalCells(gains, model, place, size)
