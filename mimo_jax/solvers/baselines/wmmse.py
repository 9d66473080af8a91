"""The baseline `wmmse`: the weighted minimum mean square error algorithm, for scalar channels.

With the amplitudes v = √p and each user's total received power S = g·p + I, an iteration takes the MMSE receivers
u = √g·v/S, the MSE weights w = S/I, and then the amplitudes that minimise the weighted MSE within the power limits:

    v_k = weight_k·w_k·u_k·√g_k / (Σ_j weight_j·w_j·u_j²·G_jk + (Aᵀμ)_k),     G = F + diag(g).

It raises the weighted sum rate at every iteration. It knows no QoS constraints and no other objective.

At the SINR z an iteration moves a stream about 1/(1 + z) of the way to its best power, so strong users would need
millions. Unless the caller sets a limit, their steps are therefore lengthened to a *stride* of many iterations. The
stride grows slowly, so that the powers keep near the published path, and a step that lowers the sum rate is undone.

Source: Q. Shi, M. Razaviyayn, Z.-Q. Luo and C. He, "An iteratively weighted MMSE approach to distributed sum-utility
maximization for a MIMO interfering broadcast channel", IEEE Trans. Signal Process., 2011.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.loops import while_in_blocks
from mimo_jax.backend.ops import log1p, over_users
from mimo_jax.backend.trees import tree_where
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerConstraint, PerProblem, PerUser, ProblemMask
from mimo_jax.problem.constraints import PowerConstraints
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import Objective, SumRate
from mimo_jax.problem.types import replace_unchecked
from mimo_jax.solvers.base import Allocation, Iterate, IterativeSolver, ProblemBatch, progress_of

_MOST_ITERATIONS = 2000
"""What has not converged by then goes to the fallback."""
_PLAIN_ITERATIONS = 32
"""These decide most of who is served, and are always taken as published."""
_STRIDE_GROWTH = 1.1
"""Each step then stands for a tenth as many iterations as all before it."""
_LONGEST_STRIDE = 1e20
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


def _minimize_weighted_mse(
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


def _split_full_power(problem: NormalizedProblem) -> PerUser:
    """Return the equal split, raised until a limit binds."""
    split = problem.equal_split()
    return split / jnp.maximum(problem.constraints.usage(split).max(0), _TINY)


def _update_power(problem: NormalizedProblem, iterate: Iterate, stride: PerProblem) -> tuple[PerUser, PerConstraint]:
    """Return the powers and the multipliers after one iteration, which for a stride of 1 is the published one.

    With a = weight·g/S and the interference price b, that is v ← v·a·(1 + z)/(a·z + b + Aᵀμ). The z in it only damps
    the step and moves no fixed point, so a stride divides it, though not to under 1.
    """
    gains = problem.model.surrogate
    interference, signal = gains.interference(iterate.power), gains.direct_gain * iterate.power
    sinr, share = signal / interference, problem.weight / (signal + interference)
    damping, marginal_rate = jnp.maximum(sinr / stride, jnp.minimum(sinr, 1)), share * gains.direct_gain
    linear = jnp.sqrt(iterate.power) * marginal_rate * (1 + damping)
    quadratic = marginal_rate * damping + gains.interference_price(share * sinr)
    power, multiplier = _minimize_weighted_mse(problem.constraints, linear, quadratic, iterate.power_multiplier)
    # Raising all powers until a limit binds never lowers a rate, and the iteration barely moves that way.
    raised = power / jnp.maximum(problem.constraints.usage(power).max(0), _TINY)
    return jnp.where(stride > 1, jnp.maximum(raised, problem.power_lower_bound()), power), multiplier


class WmmseState(NamedTuple):
    sum_rate: PerProblem
    stride: PerProblem
    has_stalled: ProblemMask
    """Whether the sum rate has changed by no more than the caller's tolerance."""


class WeightedMmse(IterativeSolver):
    """The solver `wmmse`. With a `tolerance`, which is the paper's ε, or `max_iterations`, it runs as published."""

    optimizes = False
    uses_starts = False
    typical_iterations = 300

    def unsupported(self, objective: Objective) -> None:
        return None

    @property
    def is_plain(self) -> bool:
        """Whether it takes the published steps alone, with no stride and no fallback."""
        return bool(self.tolerance or self.max_iterations)

    def allocate(self, batch: ProblemBatch) -> Allocation:
        """Maximise the sum rate under fixed gains and no minimum rates, and judge those powers on the real problem."""
        dtype = batch.problem.gain.dtype
        problem = replace_unchecked(batch.problem, uncertainty_set=None, min_rate=0 * batch.problem.min_rate)
        # A stream can sink to 1e-70 of its budget and later win. In float32 it would reach 0 and stay there.
        problem = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, problem)
        solver = dataclasses.replace(self, fallback=None) if self.is_plain else self
        found = batch.restate(problem, SumRate()).optimize(solver).solution
        return batch.evaluate(
            found.power.astype(dtype), found.iterations, kkt_residual=found.kkt_residual.astype(dtype)
        )

    def init(self, problem: NormalizedProblem, start: Iterate) -> WmmseState:
        rate = _sum_rate(problem, _split_full_power(problem))
        return WmmseState(rate, jnp.ones_like(rate), jnp.zeros(len(rate), bool))

    def step(
        self, problem: NormalizedProblem, iterate: Iterate, state: WmmseState
    ) -> tuple[Iterate, WmmseState, ProblemMask]:
        def has_stopped(iterate: Iterate, state: WmmseState) -> ProblemMask:
            return state.has_stalled | (iterate.iterations >= (self.max_iterations or _MOST_ITERATIONS))

        def iterate_once(_: Array, before: tuple[Iterate, WmmseState]) -> tuple[Iterate, WmmseState]:
            iterate, (last_rate, stride, has_stalled) = before
            power, multiplier = _update_power(problem, iterate, stride)
            rate = _sum_rate(problem, power)
            rounding = 16 * jnp.finfo(rate.dtype).eps * rate
            is_kept = (stride == 1) | (rate >= last_rate - rounding)
            moved = iterate._replace(power=power, power_multiplier=multiplier)
            iterate, rate = tree_where(is_kept, (moved, rate), (iterate, last_rate))
            iterate = iterate._replace(iterations=iterate.iterations + 1)
            if self.tolerance:
                has_stalled = rate - last_rate <= jnp.maximum(self.tolerance, rounding)
            if not self.is_plain:
                growth = jnp.where(iterate.iterations < _PLAIN_ITERATIONS, 1, _STRIDE_GROWTH)
                stride = jnp.clip(jnp.where(is_kept, stride * growth, stride / 4), 1, _LONGEST_STRIDE)
            return tree_where(has_stopped(*before), before, (iterate, WmmseState(rate, stride, has_stalled)))

        iterate = iterate._replace(power=jnp.where(iterate.is_cold, _split_full_power(problem), iterate.power))
        iterate, state = jax.lax.fori_loop(0, _ITERATIONS_A_STEP, iterate_once, (iterate, state))
        residual = kkt.residual(problem, problem.model.surrogate, iterate.point).kkt
        converged = residual <= WeightedMmse().stopping_tol(residual)  # the caller's tolerance is not on the residual
        iterate = iterate._replace(residual=residual, progress=progress_of(converged))
        return iterate, state, converged | has_stopped(iterate, state)
