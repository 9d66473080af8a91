"""The Karush-Kuhn-Tucker (KKT) conditions of a smooth objective: the one test that every solver must pass.

With multipliers λ for the QoS constraints and μ for the power constraints, and Dinkelbach's parameter η, the
Lagrangian is

    L = Σ weight·U(z) − η·Σ power_cost·p + Σ λ·ln(z/t) + Σ μ·(1 − A·p).

Its derivative in ln p is 0 where each stream's marginal utility equals its marginal cost:

    α + λ = p·(Fᵀ((α + λ)/I) + η·power_cost + Aᵀμ),     with α = weight·dU/d ln z.

Source: S. Boyd and L. Vandenberghe, "Convex Optimization", 2004, section 5.5.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.ops import over_users
from mimo_jax.core.status import TOLERANCE
from mimo_jax.problem.arrays import PerConstraint, PerProblem, PerUser
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.normalized import NormalizedProblem


class PrimalDual(NamedTuple):
    """Powers and the multipliers that go with them."""

    power: PerUser
    qos_multiplier: PerUser
    """λ."""
    power_multiplier: PerConstraint
    """μ."""


class Stationarity(NamedTuple):
    """The terms of the stationarity condition."""

    sinr: PerUser
    slope: PerUser
    """α."""
    marginal_utility: PerUser
    """α + λ."""
    marginal_cost: PerUser
    sensitivity: PerUser
    """(α + λ)/I: what a user loses for a unit of interference or noise."""
    power_price: PerUser
    """η·power_cost + Aᵀμ."""


class Residual(NamedTuple):
    """How far a point is from optimal."""

    kkt: PerProblem
    """The largest relative violation of any condition. It is infinite for a point that holds NaN."""
    complementarity_gap: PerProblem
    """|Σ λ·(1 − t/z)|/Σ α: the share of the objective that is gained by missing the SINR targets.

    Near the edge of feasibility λ is huge, and a miss well inside the tolerance still buys a visible gain.
    """


def acceptance_tol(like: Array) -> float:
    """Return what `SOLVED` promises in the precision of `like`."""
    return TOLERANCE[like.dtype.name]


def stationarity(
    problem: NormalizedProblem, gains: Gains, point: PrimalDual, eta: PerProblem | None = None
) -> Stationarity:
    """Return both sides of the stationarity condition. By default η is that of the point itself."""
    power, interference = point.power, gains.interference(point.power)
    sinr = gains.direct_gain * power / interference
    slope = problem.slopes(sinr)
    marginal_utility = slope + point.qos_multiplier
    sensitivity = marginal_utility / interference
    eta = problem.dinkelbach_parameter(power, sinr) if eta is None else eta
    power_price = eta * problem.power_cost + problem.constraints.price(point.power_multiplier)
    marginal_cost = power * (gains.interference_price(sensitivity) + power_price)
    return Stationarity(sinr, slope, marginal_utility, marginal_cost, sensitivity, power_price)


def residual(problem: NormalizedProblem, gains: Gains, point: PrimalDual, eta: PerProblem | None = None) -> Residual:
    """Return the KKT residual: the largest of these terms, in which m is the mean of α.

    - Stationarity: (utility − cost)/max(utility, cost). A negative one is scaled by min(1, cost/m), because a stream
      that wants less power and has next to none is at its bound p = 0.
    - Each QoS constraint: |min(λ/(α + λ), 1 − t/z)|, which is 0 just when it holds and is complementary to λ.
    - Each power constraint: |min(μ/m, 1 − A·p)|.
    """
    terms, target = stationarity(problem, gains, point, eta), problem.sinr_target
    utility, cost, mean_slope = terms.marginal_utility, terms.marginal_cost, problem.mean(terms.slope)
    excess = (utility - cost) / jnp.maximum(jnp.maximum(utility, cost), jnp.finfo(cost.dtype).tiny)
    stationary = jnp.where(excess > 0, excess, -excess * jnp.minimum(1, cost / mean_slope))
    slack = 1 - target / terms.sinr
    qos = jnp.where(target > 0, jnp.abs(jnp.fmin(point.qos_multiplier / utility, slack)), 0)
    budgets = jnp.abs(jnp.minimum(point.power_multiplier / mean_slope, 1 - problem.constraints.usage(point.power)))
    users = jnp.maximum(stationary, qos)
    gap = jnp.abs(over_users(jnp.where(target > 0, point.qos_multiplier * slack, 0))) / terms.slope.sum(0)
    # The sum is NaN if any term is; XLA's vectorised maximum may drop one.
    has_nan = jnp.isnan(over_users(users) + budgets.sum(0))
    return Residual(jnp.where(has_nan, jnp.inf, jnp.maximum(users.max(0), budgets.max(0))), gap)


def primal_infeasibility(problem: NormalizedProblem, gains: Gains, power: PerUser) -> PerProblem:
    """Return the largest relative violation of an SINR target or a power constraint. For NaN powers it is infinite."""
    missed = jnp.where(problem.sinr_target > 0, 1 - gains.sinr(power) / problem.sinr_target, 0)
    worst = jnp.maximum(missed.max(0), problem.constraints.usage(power).max(0) - 1)
    return jnp.where(jnp.isfinite(power.sum(0)), worst, jnp.inf)
