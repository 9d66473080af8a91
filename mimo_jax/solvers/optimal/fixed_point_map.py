"""The iteration whose fixed points are the KKT points.

Each stream has a power p and a price b = Fᵀ((α + λ)/I) + η·power_cost + Aᵀμ, and stationarity is p = (α + λ)/b. For a
fixed α that update is a standard interference function (R. Yates, "A framework for uplink power control in cellular
radio systems", IEEE JSAC, 1995), and renewing α at each step is successive convex approximation (J. Papandriopoulos and
J. Evans, "SCALE", IEEE Trans. Inf. Theory, 2009).

The QoS constraints need no multiplier steps. A stream that would fall under its target is held at p = t·I/g, and then
α + λ = p·b follows.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.loops import needs_work, repeat
from mimo_jax.backend.ops import contract, larger, smaller
from mimo_jax.problem.arrays import PerConstraint, PerProblem, PerUser, ProblemMask
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import Utility

_LEAST_PRICE = 1e-30
"""Keeps a stream that disturbs no one from dividing by 0. It is still a normal number in float32."""
_NEAR_BUDGET = 0.5
"""Under this share of every budget, one block cannot carry the powers far past one, so μ stays 0."""
_LARGEST_POWER = 2
"""In budgets. Powers may overshoot, so that the step on μ sees an excess, but not run away."""
_DEEPEST_WATER = 0.25
"""In budgets. Water-filling moves a power by I/g times the price's relative error, so beyond 1 it would upset μ."""
_GENTLE_SLOPE = 0.35
"""Just above the steepness s of proportional fairness, which converges fastest undamped."""


class Point(NamedTuple):
    """The variables of the iteration."""

    power: PerUser
    price: PerUser
    """b."""
    power_multiplier: PerConstraint
    model_state: Any


class Controls(NamedTuple):
    """What the solver sets for a block of iterations."""

    power_lower_bound: PerUser
    is_frozen: ProblemMask
    """Whether α stays at `frozen_slopes`."""
    frozen_slopes: PerUser
    max_step_ratio: PerProblem
    """The largest factor by which water-filling may change α. With 1 there is none."""


class _Step(NamedTuple):
    point: Point
    sensitivity: PerUser
    """(α + λ)/I."""


@functools.cache
def _damping(utility: Utility) -> float:
    """Return the share θ of each update to take, in ln p, so that the iteration does not oscillate.

    If α falls as z^(−s), an update overshoots by up to 4s times the error, where two users disturb each other strongly.
    Anderson acceleration absorbs that for small s. Beyond, θ = 1/(1 + 2s) keeps the overshoot under the error.
    """
    with jax.core.eval_context():
        sinr = jnp.asarray(np.logspace(-1, 3, 9, dtype=np.float32))
        steepness = float((-utility.hess_log(sinr) / utility.grad_log(sinr)).max())
    return 1 if steepness < _GENTLE_SLOPE else 1 / (1 + 2 * steepness)


def _power_multiplier_step(
    problem: NormalizedProblem, step: _Step, slope: PerUser, is_due: ProblemMask
) -> tuple[PerUser, PerConstraint]:
    """Return the prices and μ after a Newton step on each constraint's A·p = 1, in which dp/db = −p²/(α + λ).

    Constraints that overlap would each correct the same excess, so the step assumes that all active ones move together.
    Stationarity along the common scale of all powers bounds Σμ by Σ(α + λ)/I, so the step is capped at twice that.
    """
    constraints, (power, price, previous, _) = problem.constraints, step.point
    used = constraints.usage(power)
    compliance = jnp.where(problem.has_direct_gain, power**2 / larger(slope, power * price), 0)
    response = constraints.response(compliance, (previous > 0) | (used > 1))
    multiplier = larger(0, previous + smaller(_LARGEST_POWER, used) * (used - 1) / (response + _LEAST_PRICE))
    multiplier *= jnp.where(is_due, smaller(1, 2 * step.sensitivity.sum(0) / (multiplier.sum(0) + _LEAST_PRICE)), 0)
    return larger(price / 10, price + constraints.price(multiplier - previous)), multiplier


def block(problem: NormalizedProblem, point: Point, controls: Controls, iterations: int) -> Point:
    """Return the point after a few iterations at one η, and a step along the common scale of all powers.

    Where interference drowns the noise that direction is nearly flat, and the iterations barely move along it.
    """
    model, constraints, utility = problem.model, problem.constraints, problem.utility
    state = model.refine(point.power, point.model_state)
    gains = model.linearize(state)
    eta = problem.dinkelbach_parameter(point.power, gains.sinr(point.power))
    power_penalty = eta * problem.power_cost + _LEAST_PRICE
    near_budget = ((constraints.usage(point.power) > _NEAR_BUDGET) | (point.power_multiplier > 0)).any(0)
    near_budget |= not utility.pays_for_power
    weight = jnp.where(controls.is_frozen, controls.frozen_slopes, problem.weight)

    def iterate(gains: Gains, point: Point, count: int) -> _Step:
        need = problem.sinr_target / gains.direct_gain
        per_gain = jnp.where(controls.is_frozen, 0, 1 / gains.direct_gain)
        least_ratio = 1 / controls.max_step_ratio

        def update(point: Point, with_multipliers: bool) -> _Step:
            interference = gains.interference(point.power)
            lowest = jnp.maximum(controls.power_lower_bound, need * interference)
            power = larger(lowest, point.power)
            if utility.is_rate:  # weight·z/(1 + z), with one division
                inverse = 1 / (power + interference * per_gain)
                slope = weight * power * inverse
            else:
                slope = jnp.where(controls.is_frozen, weight, problem.slopes(gains.direct_gain * power / interference))
            sensitivity = larger(slope, need * point.price * interference) / interference
            price = gains.interference_price(sensitivity) + power_penalty + constraints.price(point.power_multiplier)
            # Water-filling, p·b = α + (I/g)·(α/p − b), takes the price to be blind to the stream's own power.
            if utility.is_rate and model.is_affine:
                depth = smaller(_DEEPEST_WATER, interference * per_gain)
                filled = slope + depth * (weight * inverse - price)
                slope = smaller(slope * controls.max_step_ratio, larger(slope * least_ratio, filled))
            elif not utility.is_rate and (damping := _damping(utility)) < 1:
                slope = jnp.where(controls.is_frozen, slope, slope**damping * (power * price) ** (1 - damping))

            def at_price(price: PerUser, multiplier: PerConstraint) -> _Step:
                power = jnp.maximum(jnp.minimum(slope / price, _LARGEST_POWER), lowest)
                return _Step(Point(power, price, multiplier, point.model_state), sensitivity)

            step = at_price(price, point.power_multiplier)
            return at_price(*_power_multiplier_step(problem, step, slope, near_budget)) if with_multipliers else step

        def updates(times: Any, with_multipliers: bool, step: _Step) -> _Step:
            return repeat(times, lambda step: update(step.point, with_multipliers), step)

        if not model.is_affine:
            return updates(count, True, _Step(point, jnp.zeros_like(point.power)))
        first = update(point, False)  # outside the loop, it shares its interference with η
        if not utility.pays_for_power:
            return updates(count - 1, True, first)
        # Efficient powers are mostly far under the budgets, whose step would then be a third of the work.
        with_multipliers = (count - 1) * needs_work(near_budget)
        return updates(count - 1 - with_multipliers, False, updates(with_multipliers, True, first))

    if model.is_affine:
        point, sensitivity = iterate(gains, point, iterations)
    else:
        point = iterate(gains, point, iterations // 2).point
        state = model.refine(point.power, state)
        point, sensitivity = iterate(model.linearize(state), point._replace(model_state=state), -(-iterations // 2))
    # Summing the stationarity conditions gives Σ(α + λ)/I = Σ p·(η·power_cost + Aᵀμ). Its two sides go as 1/s and s.
    wanted = jnp.sqrt(sensitivity.sum(0) / contract(power_penalty, point.power, 0))
    scale = jnp.minimum(wanted, 1 / constraints.usage(point.power).max(0))
    return point._replace(power=point.power * scale, price=point.price / scale)
