"""Linear limits on the powers."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from mimo_jax.backend.trees import Batch
from mimo_jax.problem.arrays import PerConstraint, PerUser
from mimo_jax.problem.types import Problem


class PowerConstraints(Protocol):
    """The limits A·p ≤ 1 on the normalised powers p. A is not negative, and limits every stream. It is a pytree."""

    @property
    def count(self) -> int:
        """The number of constraints: the rows of A."""

    def power_unit(self, max_power: Batch[PerConstraint]) -> Batch[PerUser]:
        """Return the watts in one unit of each stream's power: the most that it could have alone."""

    def usage(self, power: PerUser) -> PerConstraint:
        """Return A·p, the share of each budget that is used."""

    def price(self, multiplier: PerConstraint) -> PerUser:
        """Return Aᵀ·μ, what the constraints' multipliers μ charge for a unit of each stream's power."""

    def matrix(self) -> Any:
        """Return A, as [constraint, user, batch or 1], for Newton steps."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Partition:
    """One budget for each group of streams, such as a cell's, with every stream in exactly one group."""

    group: tuple[int, ...]
    """Each stream's group, counted from 0. It is the same for the whole batch, and is compiled into the kernels."""

    @classmethod
    def from_labels(cls, labels: Sequence[int]) -> "Partition":
        return cls(tuple(np.unique(labels, return_inverse=True)[1].tolist()))

    @property
    def count(self) -> int:
        return max(self.group) + 1

    @property
    def _is_regular(self) -> bool:
        """Whether the groups are equally large and consecutive, so that a reshape separates them."""
        users = len(self.group)
        return self.group == tuple(user * self.count // users for user in range(users)) and users % self.count == 0

    def power_unit(self, max_power: Batch[PerConstraint]) -> Batch[PerUser]:
        return max_power[:, np.array(self.group)]

    def usage(self, power: PerUser) -> PerConstraint:
        if self._is_regular:
            return power.reshape(self.count, -1, power.shape[-1]).sum(1)
        return jnp.where(self.matrix(), power, 0).sum(1)

    def price(self, multiplier: PerConstraint) -> PerUser:
        if self._is_regular:
            return jnp.repeat(multiplier, len(self.group) // self.count, axis=0)
        return multiplier[np.array(self.group)]

    def matrix(self) -> Float[np.ndarray, "constraint user 1"]:
        return (np.arange(self.count)[:, None] == np.array(self.group))[..., None]


CONSTRAINTS: dict[str, Callable[[Problem], PowerConstraints]] = {
    "cell": lambda problem: Partition.from_labels(problem.cell),
}
"""For each field of `Problem` that can state its limits, the constraints that it stands for."""


def constraints_of(problem: Problem) -> PowerConstraints:
    return next(build(problem) for field, build in CONSTRAINTS.items() if getattr(problem, field) is not None)
