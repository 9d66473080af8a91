"""Derivatives of the optimal powers, by the implicit function theorem on the optimality conditions.

The search itself is never differentiated. At its answer the constraints that bind are held as equations, and the
others are dropped. That leaves a square system G(x, θ) = 0 in the powers and multipliers x, so
dx = −(∂G/∂x)⁻¹·∂G/∂θ·dθ.

Source: A. Fiacco, "Introduction to Sensitivity and Stability Analysis in Nonlinear Programming", 1983.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation.user_sensitivity import build_user_utility_system
from mimo_jax.backend.context import tracing
from mimo_jax.backend.ops import least
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerProblem, PerUser, ProblemMask
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import MaxMin, MinPower
from mimo_jax.problem.user_utility import UserUtility
from mimo_jax.solvers.base import Iterate
from mimo_jax.solvers.optimal.max_min import sinr_for_common_rate


class _System(NamedTuple):
    equations: Callable[[NormalizedProblem, Array], Array]
    """G, up to a constant, of the problem and the unknowns. These are 0 at the answer, and the first are dp/p."""
    size: int


def _move(problem: NormalizedProblem, answer: Iterate, unknowns: Array) -> tuple[Gains, PerUser]:
    power = answer.power * (1 + unknowns[: len(answer.power)])
    return problem.model.linearize(problem.model.with_jvp(power, answer.model_state)), power


def _ratio_or_pinned(binds: Array, value: Array, target: Array, unknown: Array) -> Array:
    """Return value/target where a constraint binds, and elsewhere the equation that holds an unknown at 0."""
    return jnp.where(binds, value / jnp.where(binds, target, 1), unknown)


def _is_largest(values: Array) -> Array:
    return jnp.arange(len(values))[:, None] == jnp.argmax(values, axis=0)


def _kkt_system(problem: NormalizedProblem, answer: Iterate) -> _System:
    """Stationarity of the streams that are on, and the QoS and power constraints that bind."""
    users, has_target = len(answer.power), problem.sinr_target > 0
    at = kkt.stationarity(problem, problem.model.linearize(answer.model_state), answer.point)
    used, noise_price = problem.constraints.usage(answer.power), at.sensitivity.sum(0)
    # Of each complementary pair, the smaller is taken to be 0.
    wants_less = 1 - at.marginal_utility / at.marginal_cost
    is_on = (answer.power > 0) & (has_target | (wants_less < at.marginal_cost / problem.mean(at.slope)))
    at_target = has_target & (answer.qos_multiplier / at.marginal_utility > 1 - problem.sinr_target / at.sinr)
    at_budget = answer.power_multiplier / noise_price > 1 - used
    if not problem.objective.pays_for_power:
        at_budget |= _is_largest(used)
    leader = _is_largest(jnp.where(is_on, at.marginal_utility, -1))
    # Where no user has weight, the answer is the least powers that meet the targets, and nothing has a price.
    weighted = (problem.weight > 0).any(0)
    is_on, at_target, at_budget, leader = (mask & weighted for mask in (is_on, at_target, at_budget, leader))
    # A binding constraint that others imply would make the system singular. It keeps its multiplier instead.
    held = problem.constraints.independent(at_budget, jnp.where(is_on, answer.power, 0))

    def equations(problem: NormalizedProblem, unknowns: Array) -> Array:
        d_qos, d_budget = unknowns[users : 2 * users], unknowns[2 * users :]
        qos_multiplier = jnp.where(at_target, answer.qos_multiplier + at.marginal_utility * d_qos, 0)
        power_multiplier = jnp.where(at_budget, answer.power_multiplier + noise_price * d_budget, 0)
        gains, power = _move(problem, answer, unknowns)
        new = kkt.stationarity(problem, gains, kkt.PrimalDual(power, qos_multiplier, power_multiplier))
        stationary = _ratio_or_pinned(
            is_on, new.marginal_utility - new.marginal_cost, at.marginal_cost, unknowns[:users]
        )
        # The sum of those equations cancels down to the noise's share. Written out, it keeps its digits.
        total = new.sensitivity.sum(0) - (power * new.power_price).sum(0)
        stationary = jnp.where(leader, total / jnp.where(noise_price > 0, noise_price, 1), stationary)
        stationary = _ratio_or_pinned(~weighted & has_target, new.sinr, problem.sinr_target, stationary)
        qos = _ratio_or_pinned(at_target, new.sinr, problem.sinr_target, d_qos)
        return jnp.concatenate([stationary, qos, jnp.where(held, problem.constraints.usage(power), d_budget)])

    return _System(equations, 2 * users + problem.constraints.count)


def _min_power_system(problem: NormalizedProblem, answer: Iterate) -> _System:
    """Every SINR target holds with equality."""
    has_target = problem.sinr_target > 0

    def equations(problem: NormalizedProblem, unknowns: Array) -> Array:
        gains, power = _move(problem, answer, unknowns)
        return _ratio_or_pinned(has_target, gains.sinr(power), problem.sinr_target, unknowns)

    return _System(equations, len(answer.power))


def common_rate(problem: NormalizedProblem, gains: Gains, power: PerUser) -> PerProblem:
    """Return the least rate for a unit of weight. It is infinite where no user has weight."""
    shares = jnp.log1p(gains.sinr(power)) / jnp.where(problem.weight > 0, problem.weight, 1)
    return least(jnp.where(problem.weight > 0, shares, jnp.inf), 0)


def _max_min_system(problem: NormalizedProblem, answer: Iterate) -> _System:
    """Every user has the common rate or its target, and the fullest budget is spent. The last unknown is that rate."""
    rate = jnp.nan_to_num(common_rate(problem, problem.model.linearize(answer.model_state), answer.power), posinf=1)
    fullest = _is_largest(problem.constraints.usage(answer.power))

    def equations(problem: NormalizedProblem, unknowns: Array) -> Array:
        gains, power = _move(problem, answer, unknowns)
        target = sinr_for_common_rate(problem, rate * (1 + unknowns[-1]))
        rates = _ratio_or_pinned((answer.power > 0) & (target > 0), gains.sinr(power), target, unknowns[:-1])
        return jnp.concatenate([rates, jnp.where(fullest, problem.constraints.usage(power), 0).sum(0, keepdims=True)])

    return _System(equations, len(answer.power) + 1)


_OWN_SYSTEMS: dict[type, Callable[[NormalizedProblem, Iterate], _System]] = {
    MinPower: _min_power_system,
    MaxMin: _max_min_system,
    UserUtility: lambda problem, answer: _System(*build_user_utility_system(problem, answer)),
}


@jax.custom_jvp
def optimal_power(problem: NormalizedProblem, answer: Iterate, is_optimal: ProblemMask) -> PerUser:
    """Return `answer.power` as a function of the problem. Where it is not optimal, it is a constant.

    Where the optimality conditions are singular they determine no derivative, and it is NaN.
    """
    return answer.power


@optimal_power.defjvp
@tracing()
def _power_jvp(primals: tuple, tangents: tuple) -> tuple[PerUser, PerUser]:
    problem, answer, is_optimal = primals
    power = answer.power
    # Problems without an optimum still pass through the arithmetic, which must stay finite for them.
    stand_in = jnp.where(is_optimal, power, 0.5 / len(power))
    equations, size = _OWN_SYSTEMS.get(type(problem.objective), _kkt_system)(problem, answer._replace(power=stand_in))
    zero = jnp.zeros((size, power.shape[1]), power.dtype)
    jacobian = jax.jacfwd(lambda unknowns: equations(problem, zero + unknowns[:, None]))(zero[:, 0])
    inverse = jnp.linalg.inv(jacobian.swapaxes(0, 1))[:, : len(power)]
    singular = ~jnp.isfinite(inverse).all((1, 2), keepdims=True)
    inverse = jnp.where((is_optimal & (power > 0)).T[..., None], jnp.where(singular, jnp.nan, inverse), 0)
    change = jax.jvp(lambda problem: equations(problem, zero), (problem,), (tangents[0],))[1]
    return power, -stand_in * jnp.einsum("lij,jl->il", inverse, change)
