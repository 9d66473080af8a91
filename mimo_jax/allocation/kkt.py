"""How far a point is from optimal: the one test that every solver of a smooth objective must pass."""

import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation.network import Network, PerCell, PerLane, PerUser
from mimo_jax.allocation.objectives import power_price, slopes
from mimo_jax.backend.ops import over_users
from mimo_jax.core.status import TOLERANCE


def tolerance(like: Array) -> float:
    """What `SOLVED` promises in the precision of `like`."""
    return TOLERANCE[like.dtype.name]


def goal(like: Array) -> float:
    """Where solvers stop: inside the tolerance, so that rounding cannot carry an answer out of it."""
    return {"float64": 9e-7, "float32": 1e-4}[like.dtype.name]


def residual(
    network: Network, power: PerUser, floor_price: PerUser, budget_price: PerCell, eta: PerLane | None = None
) -> tuple[PerLane, PerLane]:
    """The KKT residual, and the share of the objective that missing the floors could be worth.

    Near the edge of feasibility the multipliers λ are huge, and a miss well inside the tolerance still
    buys a visible gain. The second value lets a solver go on until it does not.
    """
    interference = network.interference(power)
    sinr = network.own * power / interference
    alpha = slopes(network, sinr)
    typical = alpha.mean(0)
    worth = alpha + floor_price
    eta = power_price(network, power, sinr) if eta is None else eta
    paid = power * (network.harm(worth / interference) + eta * network.cost + network.cells.spread(budget_price))
    excess = (worth - paid) / jnp.maximum(jnp.maximum(worth, paid), jnp.finfo(power.dtype).tiny)
    # A user who wants less power and has next to none is at its bound, p = 0.
    stationarity = jnp.where(excess > 0, excess, -excess * jnp.minimum(1, paid / typical))
    slack = 1 - network.target / sinr
    floors = jnp.where(network.target > 0, jnp.abs(jnp.fmin(floor_price / worth, slack)), 0)
    budgets = jnp.abs(jnp.minimum(budget_price / typical, 1 - network.cells.total(power)))
    users = jnp.maximum(stationarity, floors)
    worst = jnp.maximum(users.max(0), budgets.max(0))
    windfall = jnp.abs(over_users(jnp.where(network.target > 0, floor_price * slack, 0))) / alpha.sum(0)
    # The sum is NaN if any term is; XLA's vectorised maximum may drop one.
    broken = jnp.isnan(over_users(users) + budgets.sum(0))
    return jnp.where(broken, jnp.inf, worst), windfall


def shortfall(network: Network, power: PerUser) -> PerLane:
    """The largest relative miss of a floor or a budget; NaN powers miss infinitely."""
    missed = jnp.where(network.target > 0, 1 - network.sinr(power) / network.target, 0)
    worst = jnp.maximum(missed.max(0), network.cells.total(power).max(0) - 1)
    return jnp.where(jnp.isfinite(power.sum(0)), worst, jnp.inf)
