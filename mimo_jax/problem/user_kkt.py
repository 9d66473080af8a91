"""The KKT conditions of `objective = f`, whose slopes may have either sign and may couple the users.

With multipliers λ for the QoS constraints and μ for the power constraints, the Lagrangian is

    L = f(z, p) + Σ λ·ln(z/t) + Σ μ·(1 − A·p).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.problem.arrays import PerPair, PerProblem, PerUser, UserMask
from mimo_jax.problem.kkt import PrimalDual
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.user_utility import UserUtility


def is_served(problem: NormalizedProblem) -> UserMask:
    """Return who takes part. The function sees the others, who have no gain or were not admitted, with 0 and 0 W."""
    return problem.weight > 0


def _arguments(problem: NormalizedProblem, power: PerUser) -> tuple[PerUser, PerUser]:
    power = jnp.where(is_served(problem), power, 0)
    return problem.model.surrogate.sinr(power), power * problem.power_cost * problem.largest_budget


def utility_at(problem: NormalizedProblem, power: PerUser) -> PerProblem:
    assert isinstance(problem.objective, UserUtility)
    return problem.objective.at(*_arguments(problem, power))


def compute_log_slopes(problem: NormalizedProblem, power: PerUser) -> tuple[PerUser, PerUser]:
    """Return ∂f/∂ln z and ∂f/∂ln p, each with the other argument fixed."""
    assert isinstance(problem.objective, UserUtility)
    arguments = _arguments(problem, power)
    slopes = jax.vmap(jax.grad(problem.objective.of, (0, 1)), 1, 1)(*arguments)
    by_sinr, by_power = (
        jnp.where(is_served(problem), x * slope, 0) for x, slope in zip(arguments, slopes, strict=True)
    )
    return by_sinr, by_power


class Gradient(NamedTuple):
    value: PerUser
    """∂L/∂ln p."""
    size: PerUser
    """The sum of the absolute values of its terms, against which it is small or large."""


def gradient(problem: NormalizedProblem, point: PrimalDual) -> Gradient:
    gains, power = problem.model.surrogate, jnp.where(is_served(problem), point.power, 0)
    (by_sinr, by_power), interference = compute_log_slopes(problem, power), gains.interference(power)
    charge = power * problem.constraints.price(point.power_multiplier)
    marginal, magnitude = by_sinr + point.qos_multiplier, jnp.abs(by_sinr) + point.qos_multiplier
    return Gradient(
        marginal - power * gains.interference_price(marginal / interference) + by_power - charge,
        magnitude + power * gains.interference_price(magnitude / interference) + jnp.abs(by_power) + charge,
    )


def hessian(problem: NormalizedProblem, point: PrimalDual) -> PerPair:
    """Return ∂²L/∂(ln p)²."""

    def moved(step: Array) -> PerUser:
        return gradient(problem, point._replace(power=point.power * (1 + step[:, None]))).value

    second = jax.jacfwd(moved)(jnp.zeros(len(point.power), point.power.dtype)).swapaxes(1, 2)
    return jnp.where(is_served(problem)[:, None] & is_served(problem), second, 0)


class Scales(NamedTuple):
    """What a gradient is measured against. Curvature counts, as at the top of a hill every slope is 0."""

    stream: PerUser
    objective: PerProblem
    """The mean over the streams of the objective's own slopes and curvature, without any multiplier."""


def scales(problem: NormalizedProblem, point: PrimalDual, second: PerPair) -> Scales:
    index, tiny = jnp.arange(len(point.power)), jnp.finfo(point.power.dtype).tiny ** 0.5
    size, curvature = gradient(problem, point).size, jnp.abs(second[index, index])
    own = sum(map(jnp.abs, compute_log_slopes(problem, point.power))) + jnp.maximum(curvature - size, 0)
    return Scales(jnp.maximum(size, curvature) + tiny, jnp.mean(own, axis=0) + tiny)


def residual(problem: NormalizedProblem, point: PrimalDual, scale: Scales) -> PerProblem:
    """Return the largest relative violation of any condition, by the rules of `kkt.residual`."""
    power = jnp.where(is_served(problem), point.power, 0)
    excess = gradient(problem, point).value / scale.stream
    stationary = jnp.where(excess > 0, excess, -excess * jnp.minimum(1, scale.stream / scale.objective))
    slack = 1 - problem.sinr_target / problem.model.surrogate.sinr(power)
    qos = jnp.where(problem.sinr_target > 0, jnp.abs(jnp.minimum(point.qos_multiplier / scale.stream, slack)), 0)
    budgets = jnp.abs(jnp.minimum(point.power_multiplier / scale.objective, 1 - problem.constraints.usage(power)))
    terms = jnp.concatenate([stationary, qos, budgets])
    return jnp.where(jnp.isfinite(terms.sum(0) + utility_at(problem, power)), terms.max(0), jnp.inf)
