"""The baseline `wmmse`: the weighted minimum mean square error algorithm, for scalar channels.

With the amplitudes v = √p and each user's total received power S = g·p + I, an iteration takes the MMSE receivers
u = √g·v/S, the MSE weights w = S/I, and then the amplitudes that minimise the weighted MSE within the power limits:

    v_k = weight_k·w_k·u_k·√g_k / (Σ_j weight_j·w_j·u_j²·G_jk + (Aᵀμ)_k),     G = F + diag(g).

It raises the weighted sum rate at every iteration. It knows no QoS constraints and no other objective.

Source: Q. Shi, M. Razaviyayn, Z.-Q. Luo and C. He, "An iteratively weighted MMSE approach to distributed sum-utility
maximization for a MIMO interfering broadcast channel", IEEE Trans. Signal Process., 2011.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.loops import while_in_blocks
from mimo_jax.backend.ops import log1p, over_users
from mimo_jax.backend.trees import tree_where
from mimo_jax.problem.arrays import PerConstraint, PerProblem, PerUser, ProblemMask
from mimo_jax.problem.constraints import PowerConstraints
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import Objective
from mimo_jax.solvers.base import Iterate, IterativeSolver, progress_of

_LEAST_RISE = 1e-9
"""The paper's ε, in nats: it stops once an iteration changes Σ weight·ln w by no more than this."""
_MOST_ITERATIONS = 2000
"""At a very high SINR an iteration barely moves, and no limit would be enough."""
_ITERATIONS_A_STEP = 8
_MOST_MULTIPLIER_STEPS = 100
"""Budgets that do not overlap need two or three."""
_LARGEST_AMPLITUDE = 1e6
_TINY = 1e-30


class _Multipliers(NamedTuple):
    value: PerConstraint
    power: PerUser
    """At the multipliers before the last step."""
    is_settled: ProblemMask
    steps: Any


def _least_weighted_mse(
    limits: PowerConstraints, linear: PerUser, quadratic: PerUser, multiplier: PerConstraint
) -> tuple[PerUser, PerConstraint]:
    """Return the p = v² that minimises Σ (quadratic·v² − 2·linear·v) subject to A·p ≤ 1, and its multipliers μ.

    The paper finds μ by bisection. Newton's method on 1/√(A·p) = 1 finds the same μ sooner, and from the last one.
    """
    tolerance = jnp.finfo(linear.dtype).eps ** 0.7

    def newton_step(last: _Multipliers) -> _Multipliers:
        price = jnp.maximum(quadratic + limits.price(last.value), linear / _LARGEST_AMPLITUDE) + _TINY
        power = (linear / price) ** 2
        used = limits.usage(power)
        active = (last.value > 0) | (used > 1)
        step = used * (jnp.sqrt(used) - 1) / (limits.response(power / price, active) + _TINY)
        value = jnp.where(active & (used > 0), jnp.maximum(last.value + step, 0), 0)
        is_settled = ~(active & (jnp.abs(used - 1) > tolerance)).any(0)
        found = jnp.where(is_settled, last.value, value), power
        value, power = tree_where(last.is_settled, last[:2], found)
        return _Multipliers(value, power, last.is_settled | is_settled, last.steps + 1)

    first = _Multipliers(multiplier, linear, jnp.zeros(linear.shape[1], bool), 0)
    last = while_in_blocks(lambda s: ~s.is_settled.all() & (s.steps < _MOST_MULTIPLIER_STEPS), newton_step, first, 4)
    return last.power / jnp.maximum(limits.usage(last.power).max(0), 1), last.value


def _sum_rate(problem: NormalizedProblem, power: PerUser) -> PerProblem:
    return over_users(problem.weight * log1p(problem.model.surrogate.sinr(power)))


def full_power(problem: NormalizedProblem) -> PerUser:
    """Return the equal split, raised until a limit binds."""
    split = problem.equal_split()
    return split / jnp.maximum(problem.constraints.usage(split).max(0), _TINY)


class WeightedMmse(IterativeSolver):
    """The solver `wmmse`. Its `tolerance` is the paper's ε, and its state is the weighted sum rate."""

    optimizes = False
    uses_starts = False
    typical_iterations = 300

    def unsupported(self, objective: Objective) -> None:
        return None

    def init(self, problem: NormalizedProblem, start: Iterate) -> PerProblem:
        return _sum_rate(problem, start.power)

    def step(
        self, problem: NormalizedProblem, iterate: Iterate, state: PerProblem
    ) -> tuple[Iterate, PerProblem, ProblemMask]:
        gains, most = problem.model.surrogate, self.max_iterations or _MOST_ITERATIONS

        def has_finished(iterate: Iterate) -> ProblemMask:
            return iterate.converged | (iterate.iterations >= most)

        def iteration(_: Array, before: tuple[Iterate, PerProblem]) -> tuple[Iterate, PerProblem]:
            iterate, last_rate = before
            interference, signal = gains.interference(iterate.power), gains.direct_gain * iterate.power
            linear = problem.weight * gains.direct_gain * jnp.sqrt(iterate.power) / interference
            received = problem.weight * (signal / interference) / (signal + interference)  # weight·w·u²
            quadratic = gains.interference_price(received) + gains.direct_gain * received
            power, multiplier = _least_weighted_mse(problem.constraints, linear, quadratic, iterate.power_multiplier)
            rate = _sum_rate(problem, power)
            least_rise = jnp.maximum(self.tolerance or _LEAST_RISE, jnp.finfo(rate.dtype).eps * rate)
            iterate = iterate._replace(
                power=power,
                power_multiplier=multiplier,
                iterations=iterate.iterations + 1,
                progress=progress_of(jnp.abs(rate - last_rate) <= least_rise),
            )
            return tree_where(has_finished(before[0]), before, (iterate, rate))

        iterate, state = jax.lax.fori_loop(0, _ITERATIONS_A_STEP, iteration, (iterate, state))
        return iterate, state, has_finished(iterate)
