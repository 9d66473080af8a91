"""The baselines `equal` and `equal-scaled`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.ops import least
from mimo_jax.backend.trees import tree_where
from mimo_jax.problem.arrays import PerProblem, PerUser
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import Objective
from mimo_jax.problem.user_utility import UserUtility
from mimo_jax.solvers.base import Heuristic

_LOWEST_SCALE = 1e-30
"""Still a normal number in float32."""
_BISECTIONS = 50
"""They narrow ln s from that range to 1e-13."""
_MODEL_UPDATES = 5
"""The model's state depends on the scale only through the noise's share of the interference, so a few suffice."""


class _Bracket(NamedTuple):
    low: PerProblem
    high: PerProblem


class _ScaleState(NamedTuple):
    scale: PerProblem
    model_state: Any


def _most_efficient_scale(problem: NormalizedProblem, gains: Gains, split: PerUser) -> PerProblem:
    """Return the s ≤ 1 at which s·split is most efficient.

    The efficiency is a concave function of s over a linear one, so its slope changes sign once, and bisection finds it.
    """

    def slope(problem: NormalizedProblem, gains: Gains, log_scale: PerProblem) -> PerProblem:
        power = split * jnp.exp(log_scale)
        sinr = gains.sinr(power)
        gained = (problem.slopes(sinr) / gains.interference(power)).sum(0)
        return gained - problem.dinkelbach_parameter(power, sinr) * (problem.power_cost * power).sum(0)

    fixed = jax.lax.stop_gradient((problem, gains))

    def bisect(_: Array, bracket: _Bracket) -> _Bracket:
        middle = (bracket.low + bracket.high) / 2
        return tree_where(slope(*fixed, middle) >= 0, bracket._replace(low=middle), bracket._replace(high=middle))

    full = jnp.zeros_like(problem.circuit_power)
    best = jax.lax.fori_loop(0, _BISECTIONS, bisect, _Bracket(full + math.log(_LOWEST_SCALE), full)).high
    # A Newton step of length 0 carries the derivative of the best scale.
    curvature = jax.jvp(lambda log_scale: slope(*fixed, log_scale), (best,), (jnp.ones_like(best),))[1]
    remainder, interior = slope(problem, gains, best), (best < 0) & (curvature < 0)
    step = jnp.where(interior, remainder - jax.lax.stop_gradient(remainder), 0) / jnp.where(interior, curvature, 1)
    return jnp.exp(best - step)


def _best_scale(problem: NormalizedProblem, gains: Gains, split: PerUser) -> PerProblem:
    """Return the best common scale that meets the SINR targets, or simply the best if none does.

    A user meets its target from s = t/(g·split − t·F·split) on, if that is positive.
    """
    target = problem.sinr_target
    margin = gains.direct_gain * split - target * (gains.interference(split) - 1)
    reachable = problem.has_direct_gain & (margin > 0)
    needed = -least(-jnp.where(target > 0, jnp.where(reachable, target / jnp.where(reachable, margin, 1), 2), 0), 0)
    if problem.objective.wants_least_power:
        return jnp.minimum(needed, 1)
    best = _most_efficient_scale(problem, gains, split) if problem.objective.pays_for_power else jnp.ones_like(needed)
    return jnp.where(needed <= 1, jnp.maximum(best, needed), best)


class EqualPower(Heuristic):
    """Every budget is split evenly. A stream under several limits takes the least of its shares."""

    optimizes = False

    def power(self, problem: NormalizedProblem) -> PerUser:
        return problem.equal_split()


class ScaledEqualPower(Heuristic):
    """The even split, times the one factor that is best for the objective."""

    def unsupported(self, objective: Objective) -> str | None:
        if isinstance(objective, UserUtility):
            return "equal-scaled knows the best scale of built-in objectives only"
        return None

    def power(self, problem: NormalizedProblem) -> PerUser:
        split, model, state = problem.equal_split(), problem.model, None
        if not model.is_affine:
            fixed = jax.lax.stop_gradient(problem)

            def alternate(_: Array, last: _ScaleState) -> _ScaleState:
                state = fixed.model.resolve(split * last.scale)
                return _ScaleState(_best_scale(fixed, fixed.model.linearize(state), split), state)

            first = _ScaleState(jnp.ones_like(problem.circuit_power), model.initial_state())
            scale, state = jax.lax.fori_loop(0, _MODEL_UPDATES, alternate, first)
            state = model.with_jvp(split * scale, state)
        return split * _best_scale(problem, model.linearize(state), split)
