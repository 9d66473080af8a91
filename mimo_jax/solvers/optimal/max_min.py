"""The solver of `objective = max-min`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from mimo_jax.backend.loops import while_in_blocks
from mimo_jax.backend.trees import tree_where
from mimo_jax.problem.arrays import PerProblem, PerUser, ProblemMask
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import MaxMin, Objective
from mimo_jax.solvers.feasibility import least_power
from mimo_jax.solvers.optimal.policy_iteration import Optimum, PolicyIteration

_RATE_RANGE = 1e-24
"""The common rate is sought down to this share of what the weakest user could get alone."""
_RANGE_STEPS = 6
"""Bisecting the logarithm narrows that range to a factor of e in so many steps. Each further one gives a bit."""
_SECANT_STEPS = 40
"""About a dozen mostly reach the last digits. Whatever is left after these is bisected."""
_STEPS_A_WAIT = 8


def sinr_for_common_rate(problem: NormalizedProblem, rate: PerProblem) -> PerUser:
    """Return max(t, exp(weight·rate) − 1): the SINR that gives each user its target, and its share of `rate`."""
    return jnp.maximum(problem.sinr_target, jnp.expm1(rate * problem.weight))


class _Sample(NamedTuple):
    """A rate that was tried."""

    rate: PerProblem
    slack: PerProblem


def _slack(problem: NormalizedProblem, power: PerUser) -> PerProblem:
    """Return 1/u − 1, where the least powers fill the share u of the fullest limit. It is 0 at the optimum.

    Just past the rate that needs infinite power, the powers are negative, and it goes on smoothly below −1.
    """
    return jnp.where((power < 0).any(0), -1, 1) / problem.constraints.usage(abs(power)).max(0) - 1


class _Search(NamedTuple):
    low: PerProblem
    high: PerProblem
    best: Optimum
    """At the highest rate that was feasible."""
    nearest: _Sample
    """The one with the least |slack|."""
    runner_up: _Sample
    tries_secant: ProblemMask
    """While the steps leave both samples as they are, every other one bisects."""
    steps: Int[Array, ""]

    def is_open(self) -> ProblemMask:
        """Whether there is more to find. There is not if the targets alone are infeasible."""
        is_wide = self.high > self.low * (1 + 2 * jnp.finfo(self.low.dtype).eps)
        return (self.steps == 0) | (self.best.feasible & is_wide)

    def next_rate(self, weight: PerProblem) -> PerProblem:
        """Return the secant's root if it lies in the bracket, or else the bracket's geometric middle.

        The slack is nearly linear in 1/SINR, so the secant is drawn there.
        """
        low, high, _, nearest, runner_up, tries_secant, steps = self
        x, other = (1 / jnp.expm1(sample.rate * weight) for sample in (nearest, runner_up))
        rise = runner_up.slack - nearest.slack
        root = jnp.log1p(1 / (x - jnp.where(rise == 0, 0, nearest.slack * (other - x) / rise))) / weight
        # A secant may near the root from one side. A growing distance from the bracket's ends finds the other.
        margin = 1 + jnp.finfo(low.dtype).eps * (2 << jnp.minimum(steps, _SECANT_STEPS) // 3)
        fits = jnp.isfinite(rise) & (low < root * margin**2) & (root < high * margin**2) & (low * margin**2 < high)
        fits &= tries_secant & (steps < _SECANT_STEPS)
        return jnp.where(fits, jnp.clip(root, low * margin, high / margin), low * jnp.sqrt(high / low))


class Bisection(PolicyIteration):
    """Brackets the common rate, with the exact feasibility test at each step. Secant steps speed up the bisection.

    Source: E. Björnson, J. Hoydis and L. Sanguinetti, "Massive MIMO Networks", 2017, chapter 7.
    """

    def unsupported(self, objective: Objective) -> str | None:
        return None if isinstance(objective, MaxMin) else "it only maximises the least rate"

    def optimum(self, problem: NormalizedProblem, gains: Gains) -> Optimum:
        alone = jnp.where(problem.weight > 0, jnp.log1p(gains.direct_gain) / problem.weight, jnp.inf).min(0)
        high = jnp.where(jnp.isfinite(alone), alone, 1)

        def narrow(search: _Search) -> _Search:
            low, high, best, nearest, runner_up, _, steps = search
            rate = jnp.where(steps == 0, 0, search.next_rate(problem.weight.max(0)))  # first, the targets alone
            sinr = sinr_for_common_rate(problem, rate)
            power, feasible = least_power(problem.replace(sinr_target=sinr), gains)
            feasible, infeasible = feasible & search.is_open(), ~feasible & search.is_open()
            new = _Sample(rate, jnp.where(steps > 0, _slack(problem, power), jnp.inf))
            is_news = abs(new.slack) < abs(runner_up.slack)
            runner_up = tree_where(is_news, new, runner_up)
            nearest, runner_up = tree_where(abs(new.slack) < abs(nearest.slack), (new, nearest), (nearest, runner_up))
            low, high = jnp.where(feasible, jnp.maximum(rate, low), low), jnp.where(infeasible, rate, high)
            best = tree_where(feasible, Optimum(power, sinr, feasible), best)
            return _Search(low, high, best, nearest, runner_up, is_news | (steps % 2 == 0), steps + 1)

        nothing = Optimum(jnp.ones_like(problem.weight), problem.sinr_target, jnp.zeros(len(high), bool))
        no_sample = _Sample(high, jnp.full_like(high, jnp.inf))
        search = _Search(high * _RATE_RANGE, high, nothing, no_sample, no_sample, nothing.feasible, jnp.int32(0))
        most = _SECANT_STEPS + _RANGE_STEPS + jnp.finfo(high.dtype).nmant
        search = while_in_blocks(lambda now: now.is_open().any() & (now.steps < most), narrow, search, _STEPS_A_WAIT)
        best = search.best
        # Without noise to speak of, the last bit of the rate is worth decades of power. More never hurts.
        fullest = problem.constraints.usage(best.power).max(0)
        return best._replace(power=best.power / jnp.where(fullest > 0, fullest, 1))
