"""The exact feasibility test: floors are linear in the powers, so one linear system decides it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.allocation.network import Network, PerUser

# Above this many users, LAPACK on one matrix at a time beats elimination across the lanes.
_LARGEST_ELIMINATION = 32


def solve_floors(network: Network, right: Float[Array, "user column lane"]) -> Array:
    """The solution y of (1 − F D) y = right, with D = diag(t/g)."""
    users = len(network.own)
    matrix = jnp.eye(users, dtype=right.dtype)[..., None] - network.cross * (network.target / network.own)
    if users > _LARGEST_ELIMINATION:
        return jnp.moveaxis(jnp.linalg.solve(jnp.moveaxis(matrix, -1, 0), jnp.moveaxis(right, -1, 0)), 0, -1)

    # A feasible system is an M-matrix, for which elimination needs no pivoting.
    def eliminate(k: Array, table: Array) -> Array:
        column = (table[:, k] - (jnp.arange(users) == k)[:, None]) / table[k, k]
        return table - column[:, None] * table[k]

    return jax.lax.fori_loop(0, users, eliminate, jnp.concatenate([matrix, right], 1), unroll=3)[:, users:]


def least_power(network: Network) -> tuple[PerUser, Array]:
    """The smallest powers that meet every floor, and whether they exist within the budgets.

    They are D·I, where the interference I solves (1 − F D) I = 1. A negative I proves that no powers can.
    """
    interference = solve_floors(network, jnp.ones_like(network.own)[:, None])[:, 0]
    floored = network.target > 0
    power = jnp.where(floored, network.target / network.own * interference, 0)
    reachable = (~floored | (network.heard & (interference > 0))).all(0)
    # The allowance keeps a floor that is met exactly at full power from being lost to rounding.
    affordable = (network.cells.total(power) <= 1 + 16 * jnp.finfo(power.dtype).eps).all(0)
    return power, reachable & affordable
