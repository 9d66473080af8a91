"""The solver of `objective = max-min`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.trees import tree_where
from mimo_jax.problem.arrays import PerProblem, PerUser
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import MaxMin, Objective
from mimo_jax.solvers.feasibility import least_power
from mimo_jax.solvers.policy_iteration import Optimum, PolicyIteration

_RATE_RANGE = 1e-24
"""The common rate is sought down to this share of what the weakest user could get alone."""
_RANGE_STEPS = 6
"""Bisecting the logarithm narrows that range to a factor of e in so many steps. Each further one gives a bit."""


def sinr_for_common_rate(problem: NormalizedProblem, rate: PerProblem) -> PerUser:
    """Return max(t, exp(weight·rate) − 1): the SINR that gives each user its target, and its share of `rate`."""
    return jnp.maximum(problem.sinr_target, jnp.expm1(rate * problem.weight))


class _Bracket(NamedTuple):
    low: PerProblem
    high: PerProblem
    best: Optimum
    """At the highest rate that was feasible."""


class Bisection(PolicyIteration):
    """Bisects on the common rate, with the exact feasibility test at each step.

    Source: E. Björnson, J. Hoydis and L. Sanguinetti, "Massive MIMO Networks", 2017, chapter 7.
    """

    def unsupported(self, objective: Objective) -> str | None:
        return None if isinstance(objective, MaxMin) else "it only maximises the least rate"

    def optimum(self, problem: NormalizedProblem, gains: Gains) -> Optimum:
        alone = jnp.where(problem.weight > 0, jnp.log1p(gains.direct_gain) / problem.weight, jnp.inf).min(0)
        high = jnp.where(jnp.isfinite(alone), alone, 1)

        def bisect(step: Array, bracket: _Bracket) -> _Bracket:
            low, high, best = bracket
            rate = jnp.where(step == 0, 0, low * jnp.sqrt(high / low))  # the first step tries the targets alone
            sinr = sinr_for_common_rate(problem, rate)
            power, feasible = least_power(problem.replace(sinr_target=sinr), gains)
            middle = jnp.maximum(rate, low)
            return tree_where(
                feasible, _Bracket(middle, high, Optimum(power, sinr, feasible)), _Bracket(low, middle, best)
            )

        nothing = Optimum(jnp.ones_like(problem.weight), problem.sinr_target, jnp.zeros(len(high), bool))
        steps = jnp.finfo(high.dtype).nmant + _RANGE_STEPS
        best = jax.lax.fori_loop(0, steps, bisect, _Bracket(high * _RATE_RANGE, high, nothing)).best
        # Without noise to speak of, the last bit of the rate is worth decades of power. More never hurts.
        fullest = problem.constraints.usage(best.power).max(0)
        return best._replace(power=best.power / jnp.where(fullest > 0, fullest, 1))
