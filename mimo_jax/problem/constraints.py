"""Linear limits on the powers."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mimo_jax.backend.ops import contract_in_loop
from mimo_jax.backend.trees import Batch, map_batch
from mimo_jax.problem.arrays import ConstraintMask, PerConstraint, PerUser
from mimo_jax.problem.types import Problem, is_exact, list_stations


class PowerConstraints(Protocol):
    """The limits A·p ≤ 1 on the normalised powers p. A is not negative, and limits every stream. It is a pytree."""

    @classmethod
    def of(cls, problem: Problem) -> "PowerConstraints":
        """Return the normalised limits of a problem with one batch axis, stored with the batch first."""

    @staticmethod
    def power_unit(problem: Problem) -> Batch[PerUser]:
        """Return the watts in one unit of each stream's power: at least the most that it could have alone."""

    @staticmethod
    def load(problem: Problem, power: Batch[PerUser]) -> Batch[PerConstraint]:
        """Return what powers in W put on each of the problem's limits, in the units of `max_power`."""

    @property
    def count(self) -> int:
        """The number of constraints: the rows of A."""

    def usage(self, power: PerUser) -> PerConstraint:
        """Return A·p, the share of each budget that is used."""

    def price(self, multiplier: PerConstraint) -> PerUser:
        """Return Aᵀ·μ, what the constraints' multipliers μ charge for a unit of each stream's power."""

    def matrix(self) -> Any:
        """Return A, as [constraint, user, batch or 1], for Newton steps."""

    def response(self, compliance: PerUser, active: ConstraintMask) -> PerConstraint:
        """Return A·diag(compliance)·Aᵀ·active: how fast an active constraint's usage falls as all their μ rise."""

    def equal_split(self, power_cost: PerUser) -> PerUser:
        """Return each stream's power if every limit is shared out in equal watts, and it takes its least share."""

    def independent(self, binding: ConstraintMask, power: PerUser) -> ConstraintMask:
        """Return a largest subset of the binding constraints that is linearly independent on the streams with power."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Partition:
    """One budget for each group of streams, such as a cell's, with every stream in exactly one group."""

    group: tuple[int, ...]
    """Each stream's group, counted from 0. It is the same for the whole batch, and is compiled into the kernels."""

    @classmethod
    def from_labels(cls, labels: Sequence[int]) -> "Partition":
        return cls(tuple(np.unique(labels, return_inverse=True)[1].tolist()))

    @classmethod
    def of(cls, problem: Problem) -> "Partition":
        assert problem.cell is not None
        return cls.from_labels(problem.cell)

    @staticmethod
    def power_unit(problem: Problem) -> Batch[PerUser]:
        return jnp.asarray(problem.max_power)[:, np.array(Partition.of(problem).group)]

    @staticmethod
    def load(problem: Problem, power: Batch[PerUser]) -> Batch[PerConstraint]:
        return map_batch(Partition.of(problem).usage, power)

    @property
    def count(self) -> int:
        return max(self.group) + 1

    @property
    def _is_regular(self) -> bool:
        """Whether the groups are equally large and consecutive, so that a reshape separates them."""
        users = len(self.group)
        return self.group == tuple(user * self.count // users for user in range(users)) and users % self.count == 0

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

    def response(self, compliance: PerUser, active: ConstraintMask) -> PerConstraint:
        return self.usage(compliance)

    def equal_split(self, power_cost: PerUser) -> PerUser:
        return 1 / self.price(self.usage(jnp.ones_like(power_cost)))

    def independent(self, binding: ConstraintMask, power: PerUser) -> ConstraintMask:
        return binding


def _ratio(numerator: Array, denominator: Array, otherwise: Any) -> Array:
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), otherwise)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """Any linear limits. Rows may overlap, repeat and differ from problem to problem."""

    rows: Float[Array, "constraint user batch"]
    """A, with each row divided by its limit and each column multiplied by its stream's unit of power."""

    @classmethod
    def of(cls, problem: Problem) -> "Dense":
        matrix, limit = jnp.asarray(problem.constraint_matrix), jnp.asarray(problem.max_power)[..., None]
        # Under a limit of 0 a stream's unit is 0 W, so any bound on its normalised power will do.
        return cls(_ratio(matrix * cls.power_unit(problem)[:, None], limit, matrix > 0))

    @staticmethod
    def power_unit(problem: Problem) -> Batch[PerUser]:
        """The least of limit/A over the rows. No answer depends on a unit, so no derivative passes through."""
        limit, matrix = jnp.asarray(problem.max_power)[..., None], jnp.asarray(problem.constraint_matrix)
        unit = jax.lax.stop_gradient(_ratio(limit, matrix, jnp.inf).min(1))
        if is_exact(problem):  # the worst error of a link is found for one unit of all its station's streams
            stations = Partition(list_stations(problem))
            largest = jnp.where(stations.matrix()[..., 0], unit[:, None], 0).max(2)[:, np.array(stations.group)]
            unit = jnp.where(unit > 0, largest, 0)
        return unit

    @staticmethod
    def load(problem: Problem, power: Batch[PerUser]) -> Batch[PerConstraint]:
        return (jnp.asarray(problem.constraint_matrix) * power[:, None]).sum(2)

    @property
    def count(self) -> int:
        return len(self.rows)

    def usage(self, power: PerUser) -> PerConstraint:
        return contract_in_loop(self.rows, power[None], 1)

    def price(self, multiplier: PerConstraint) -> PerUser:
        return contract_in_loop(self.rows, multiplier[:, None], 0)

    def matrix(self) -> Float[Array, "constraint user batch"]:
        return self.rows

    def response(self, compliance: PerUser, active: ConstraintMask) -> PerConstraint:
        return self.usage(compliance * self.price(active.astype(compliance.dtype)))

    def equal_split(self, power_cost: PerUser) -> PerUser:
        per_watt = _ratio(jnp.ones_like(power_cost), power_cost, 0)
        fullest = jnp.where(self.rows > 0, self.usage(per_watt)[:, None], 0).max(0)
        return _ratio(per_watt, fullest, 0)

    def independent(self, binding: ConstraintMask, power: PerUser) -> ConstraintMask:
        """Gram-Schmidt: a row is kept if a part of it lies outside the span of those kept before."""

        def take(projector: Array, candidate: tuple[Array, Array]) -> tuple[Array, Array]:
            row, binds = candidate
            outside = (projector * row).sum(1)
            square = (outside**2).sum(0)
            kept = binds & (square > jnp.finfo(row.dtype).eps ** 0.5 * (row**2).sum(0))
            return projector - jnp.where(kept, _ratio(outside[:, None] * outside, square, 0), 0), kept

        identity = jnp.eye(len(power), dtype=power.dtype)[..., None] * jnp.ones_like(power)
        return jax.lax.scan(take, identity, (self.rows * power, binding))[1]


CONSTRAINTS: dict[str, type[PowerConstraints]] = {"cell": Partition, "constraint_matrix": Dense}
"""For each field of `Problem` that can state its limits, the constraints that it stands for."""


def constraint_kind(problem: Problem) -> type[PowerConstraints]:
    return next(kind for field, kind in CONSTRAINTS.items() if getattr(problem, field) is not None)
