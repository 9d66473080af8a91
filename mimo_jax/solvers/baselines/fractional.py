"""The baseline `fractional`: which of the fractional rules a problem's network calls for."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.kernel import kernel
from mimo_jax.core.errors import InputError
from mimo_jax.phy.cell_free import fractional
from mimo_jax.problem.constraints import Partition
from mimo_jax.problem.types import Problem, label_equal_cells
from mimo_jax.solvers.base import Allocation, ProblemBatch, Solver


def _check_large_scale(problem: Problem) -> None:
    """Refuse a problem whose `beta` does not say which stations serve which users."""
    if problem.beta is None:
        raise InputError("solver = fractional sets powers from the large-scale gains, so the problem needs beta")
    stations, cells, users = problem.beta.shape[1:]
    if problem.serves is not None:
        if stations != problem.serves.shape[1]:
            raise InputError(f"beta has {stations} access points, but the clusters have {problem.serves.shape[1]}")
    elif stations != cells:
        raise InputError(
            f"solver = fractional cannot tell which of beta's {stations} stations serve its {cells} cell(s); "
            "Problem.from_cell_free takes the clusters"
        )
    elif problem.cell:
        partition = Partition.from_labels(problem.cell)
        if partition.count < cells * users and partition.group != label_equal_cells(cells, users):
            raise InputError("solver = fractional needs the users cell by cell, in the order that beta has them")


def _apply_rule(problem: Problem, exponent: Array | None, share_exponent: Array) -> Array:
    """Return one problem's powers in W, by the rule that suits its link and its limits."""
    assert problem.beta is not None
    clusters, matrix, limit = problem.clusters, problem.constraint_matrix, jnp.asarray(problem.max_power)
    stations, cells, users = problem.beta.shape
    beta = jnp.asarray(problem.beta).reshape(stations, -1)
    serves = jnp.repeat(jnp.eye(cells, dtype=bool), users, 1) if clusters is None else clusters.serves > 0
    usual = fractional.EXPONENT if clusters is None or clusters.exponent is None else clusters.exponent
    chosen = usual if exponent is None else exponent
    if matrix is None:
        partition = Partition.of(problem)
        if partition.count == cells * users:
            return limit[np.array(partition.group)] * fractional.uplink_shares(beta, serves, chosen)
        matrix = partition.matrix()[..., 0].astype(beta.dtype)
    elif clusters is not None and matrix.shape == beta.shape:
        if clusters.exponent is None:
            return fractional.centralized_powers(beta, serves, jnp.asarray(matrix), limit, chosen, share_exponent)
        # With the exponent that shared the streams, each AP spends exactly its budget. Another one may need less power.
        power = fractional.distributed_powers(beta, serves, limit, chosen).sum(0)
        room = fractional.headroom(power, jnp.asarray(matrix), limit)
        return power * jnp.where(room < 1 - 100 * jnp.finfo(room.dtype).eps, room, 1)
    return fractional.proportional_powers(beta, serves, jnp.asarray(matrix), limit, chosen)


@kernel()
def _apply_rule_to_batch(problem: Problem, exponent: Any, share_exponent: Any) -> Array:
    """Return the powers in W, with NaN for a problem whose `beta` is negative or not finite."""
    power = jax.vmap(_apply_rule, (0, None, None))(problem, exponent, share_exponent)
    usable = (jnp.isfinite(jnp.asarray(problem.beta)) & (jnp.asarray(problem.beta) >= 0)).all((1, 2, 3))
    return jnp.where(usable[:, None], power, jnp.nan).astype(problem.gain.dtype)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FractionalPower(Solver):
    """Powers from the large-scale gains alone, by the rules in `phy.cell_free.fractional`.

    A problem in which each stream has a limit of its own is an uplink. Any other is a downlink.
    """

    optimizes = False
    needs_large_scale = True

    exponent: float | None = None
    """υ, or None for the usual one."""
    share_exponent: float = 0.5
    """κ, of the centralized cell-free downlink."""

    def allocate(self, batch: ProblemBatch) -> Allocation:
        _check_large_scale(batch.problem)
        return batch.evaluate(_apply_rule_to_batch(batch.problem, self.exponent, self.share_exponent))
