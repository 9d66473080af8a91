"""The exact feasibility test: floors are linear in the powers, so one linear system decides it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.allocation.network import Network, PerUser
from mimo_jax.backend.drivers import Cost, Workload
from mimo_jax.backend.loops import masked_map
from mimo_jax.backend.ops import contract, eliminate

# Above this many users, LAPACK on one matrix at a time beats elimination across the lanes.
_LARGEST_ELIMINATION = 32
_SERIES_TERMS = 8


def solve_floors(network: Network, right: Float[Array, "user column lane"]) -> Array:
    """The solution y of (1 − F D) y = right, with D = diag(t/g)."""
    users = len(network.own)
    matrix = jnp.eye(users, dtype=right.dtype)[..., None] - network.cross * (network.target / network.own)
    if users > _LARGEST_ELIMINATION:
        return jnp.moveaxis(jnp.linalg.solve(jnp.moveaxis(matrix, -1, 0), jnp.moveaxis(right, -1, 0)), 0, -1)
    return eliminate(matrix, right)  # a feasible system is an M-matrix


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


def _bracket(network: Network) -> tuple[PerUser, Array, Array]:
    """Powers that meet the floors, whether they prove feasibility, and whether infeasibility is proved.

    The least powers are the series d + DFd + (DF)²d + …, with d = t/g. Its terms are not negative, so the
    least and the largest ratio of two in a row bound all that follow by geometric series.
    """
    need, margin = network.target / network.own, jnp.finfo(network.own.dtype).eps ** 0.25

    def add_term(_: Array, state: tuple) -> tuple:
        total, _, term = state
        return total + term, term, need * contract(network.cross, term[None], 1)

    total, last, term = jax.lax.fori_loop(0, _SERIES_TERMS, add_term, (jnp.zeros_like(need), need, need))
    ended = (last == 0) & (term == 0)
    largest = jnp.where(ended, 0, term / last).max(0) + margin
    least = jnp.where(ended, largest, term / last).min(0) - margin
    above, below = total + term / (1 - largest), total + term / (1 - least)
    sound = jnp.isfinite((total + term).sum(0)) & (network.heard | (network.target == 0)).all(0)
    feasible = (largest < 1) & (network.cells.total(above) < 1 - margin).all(0)
    infeasible = (least >= 1) | (network.cells.total(below) > 1 + margin).any(0)
    return above, sound & feasible, sound & infeasible


def decide(network: Network, pending: Array) -> tuple[Array, Array]:
    """For the pending rows, powers that meet the floors and whether there are any. All are stored rows first.

    They are the least such powers wherever the objective does not depend on them.
    """
    found = (jnp.zeros_like(network.own), jnp.zeros_like(pending))
    workload = Workload(network.own.shape[1], Cost.ELIMINATION)
    if workload.users > _LARGEST_ELIMINATION:
        # A few matrix-vector products settle nearly all large problems, at a fraction of a factorisation's cost.
        tried = pending & (network.weight > 0).any(1)
        power, feasible, infeasible = masked_map(_bracket, (network,), (*found, found[1]), tried, workload)
        found, pending = (power, feasible), pending & ~feasible & ~infeasible
        workload = workload._replace(cost=Cost.LINEAR_SOLVE)

    def exactly(part: Network) -> tuple[PerUser, Array]:
        return least_power(part.replace(cross=part.fusion_barrier(part.cross)))

    return masked_map(exactly, (network,), found, pending, workload)
