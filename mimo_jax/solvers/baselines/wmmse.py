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

from mimo_jax.backend.context import is_traced
from mimo_jax.backend.drivers import Cost, Method, Workload
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.loops import run_batched, while_in_blocks
from mimo_jax.backend.ops import larger, log1p, over_users, smaller
from mimo_jax.backend.trees import map_batch, tree_where
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerConstraint, PerProblem, PerUser, ProblemMask
from mimo_jax.problem.constraints import Partition, PowerConstraints
from mimo_jax.problem.normalized import NormalizedProblem, normalize, power_unit
from mimo_jax.problem.objectives import Objective, SumRate
from mimo_jax.problem.types import Problem, replace_unchecked
from mimo_jax.problem.validation import sanitize
from mimo_jax.solvers.base import Allocation, Iterate, IterativeSolver, ProblemBatch, cold_start, progress_of

_MOST_ITERATIONS = 2000
"""What has not converged by then goes to the fallback."""
_PLAIN_ITERATIONS = 32
"""These decide most of who is served, and are always taken as published."""
_STRIDE_GROWTH = 1.1
"""Each step then stands for a tenth as many iterations as all before it."""
_LONGEST_STRIDE = 1e20
_ITERATIONS_A_STEP = 8
_COUNTED_ITERATIONS_A_STEP = 32
"""Where the caller has only set their number, there is little need to test for convergence."""
_MOST_MULTIPLIER_STEPS = 100
_FEW_MULTIPLIER_STEPS = 3
"""Enough for budgets that do not overlap. The multipliers of others can settle together with the powers."""
_LARGEST_RATIO = 1e12
"""Of an amplitude to the one before it. It keeps a stream that disturbs no one finite."""
_TINY = 1e-30


class _Multipliers(NamedTuple):
    value: PerConstraint
    power: PerUser
    """At the multipliers before the last step."""
    is_settled: ProblemMask
    steps: Any


def _minimize_weighted_mse(
    limits: PowerConstraints, last: Iterate, pull: PerUser, quadratic: PerUser, most_steps: int
) -> tuple[PerUser, PerConstraint]:
    """Return the p = v² that minimises Σ (quadratic·v² − 2·pull·v₀·v) subject to A·p ≤ 1, and its multipliers μ.

    Here v₀² is the `last` power. The paper finds μ by bisection. Newton's method on 1/√(A·p) = 1 finds the same μ
    sooner, and from the last one. If `most_steps` are too few for that, the powers are near the minimum and within the
    limits. No root of a power is taken, as XLA would then leave the whole iteration scalar.
    """
    if isinstance(limits, Partition) and limits.group == tuple(range(len(pull))):  # each link has its own budget
        free = last.power * smaller(pull / (quadratic + _TINY), _LARGEST_RATIO) ** 2
        return smaller(free, 1), jnp.where(free > 1, pull - quadratic, 0)
    tolerance, first_power = jnp.finfo(pull.dtype).eps ** 0.7, last.power
    first = _Multipliers(last.power_multiplier, first_power, jnp.zeros(pull.shape[1], bool), 0)

    def newton_step(last: _Multipliers) -> _Multipliers:
        price = larger(pull / _LARGEST_RATIO, quadratic + limits.price(last.value)) + _TINY
        power = first_power * (pull / price) ** 2
        used = limits.usage(power)
        active = (last.value > 0) | (used > 1)
        step = used * (jnp.sqrt(used) - 1) / (limits.response(power / price, active) + _TINY)
        value = jnp.where(active & (used > 0), jnp.maximum(last.value + step, 0), 0)
        is_settled = ~(active & (jnp.abs(used - 1) > tolerance)).any(0)
        found = jnp.where(is_settled, last.value, value), power
        value, power = tree_where(last.is_settled, last[:2], found)
        return _Multipliers(value, power, last.is_settled | is_settled, last.steps + 1)

    found = while_in_blocks(
        lambda s: ~s.is_settled.all() & (s.steps < most_steps), newton_step, first, min(most_steps, 4)
    )
    return found.power / jnp.maximum(limits.usage(found.power).max(0), 1), found.value


def _sum_rate(problem: NormalizedProblem, power: PerUser) -> PerProblem:
    return over_users(problem.weight * log1p(problem.model.surrogate.sinr(power)))


def _split_full_power(problem: NormalizedProblem) -> PerUser:
    """Return the equal split, raised until a limit binds."""
    split = problem.equal_split()
    return split / jnp.maximum(problem.constraints.usage(split).max(0), _TINY)


def _update_power(
    problem: NormalizedProblem, iterate: Iterate, stride: PerProblem | None
) -> tuple[PerUser, PerConstraint]:
    """Return the powers and the multipliers after one iteration, which without a stride is the published one.

    With a = weight·g/S and the interference price b, that is v ← v·a·(1 + z)/(a·z + b + Aᵀμ). The z in it only damps
    the step and moves no fixed point, so a stride divides it, though not to under 1.
    """
    gains = problem.model.surrogate
    interference, signal = gains.interference(iterate.power), gains.direct_gain * iterate.power
    # It ends with a division, which XLA does not repeat inside the product, where it would be scalar.
    sensitivity = problem.weight * signal / (interference * (signal + interference))
    if stride is None:
        pull, own = problem.weight * gains.direct_gain / interference, gains.direct_gain * sensitivity
    else:
        sinr, marginal_rate = signal / interference, problem.weight * gains.direct_gain / (signal + interference)
        damping = larger(sinr / stride, smaller(sinr, 1))
        pull, own = marginal_rate * (1 + damping), marginal_rate * damping
    quadratic = own + gains.interference_price(sensitivity)
    steps = _MOST_MULTIPLIER_STEPS if stride is None else _FEW_MULTIPLIER_STEPS
    power, multiplier = _minimize_weighted_mse(problem.constraints, iterate, pull, quadratic, steps)
    if stride is None:
        return power, multiplier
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

    @property
    def _reads_rate(self) -> bool:
        return bool(self.tolerance or not self.max_iterations)

    def allocate(self, batch: ProblemBatch) -> Allocation:
        """Maximise the sum rate under fixed gains and no minimum rates, and judge those powers on the real problem."""
        dtype = batch.problem.gain.dtype
        problem = replace_unchecked(batch.problem, uncertainty_set=None)
        needs_pipeline = is_traced(problem) or batch.wants_trace or problem.directions is not None
        if self.is_plain and dtype.itemsize == 8 and not needs_pipeline:
            power, iterations, residual = _iterate_as_published(problem, batch.wanted, self, batch.is_checked)
            return batch.evaluate(power, iterations, kkt_residual=residual)
        problem = replace_unchecked(problem, min_rate=0 * problem.min_rate)
        # A stream can sink to 1e-70 of its budget and later win. In float32 it would reach 0 and stay there.
        problem = jax.tree.map(lambda x: x.astype(float, copy=False) if x.dtype.kind == "f" else x, problem)
        solver = dataclasses.replace(self, fallback=None) if self.is_plain else self
        found, trace = batch.restate(problem, SumRate()).optimize(solver)
        return batch.evaluate(found.power.astype(dtype), found.iterations, trace, found.kkt_residual.astype(dtype))

    def init(self, problem: NormalizedProblem, start: Iterate) -> WmmseState:
        rate = _sum_rate(problem, _split_full_power(problem)) if self._reads_rate else start.residual
        return WmmseState(rate, jnp.ones_like(rate), jnp.zeros(len(rate), bool))

    def step(
        self, problem: NormalizedProblem, iterate: Iterate, state: WmmseState
    ) -> tuple[Iterate, WmmseState, ProblemMask]:
        def has_stopped(iterate: Iterate, state: WmmseState) -> ProblemMask:
            return state.has_stalled | (iterate.iterations >= (self.max_iterations or _MOST_ITERATIONS))

        def iterate_once(_: Array, before: tuple[Iterate, WmmseState]) -> tuple[Iterate, WmmseState]:
            iterate, (last_rate, stride, has_stalled) = before
            power, multiplier = _update_power(problem, iterate, None if self.is_plain else stride)
            rate = _sum_rate(problem, power) if self._reads_rate else last_rate
            rounding = 16 * jnp.finfo(rate.dtype).eps * rate
            if not self.is_plain:
                # Multipliers that have not settled lose up to this share of the rate, which is not the stride's fault.
                unspent = jnp.where(multiplier > 0, 1 - problem.constraints.usage(power), 0).max(0)
                is_kept = (stride == 1) | (rate >= last_rate * (1 - unspent) - rounding)
                power, multiplier, rate = tree_where(
                    is_kept, (power, multiplier, rate), (iterate.power, iterate.power_multiplier, last_rate)
                )
            iterate = iterate._replace(power=power, power_multiplier=multiplier, iterations=iterate.iterations + 1)
            if iterate.trace is not None:
                efficiency = problem.efficiency(power, problem.model.surrogate.sinr(power))
                iterate = iterate._replace(trace=iterate.traced(iterate.iterations - 1, efficiency)).record(problem)
            if self.tolerance:
                has_stalled = rate - last_rate <= jnp.maximum(self.tolerance, rounding)
            if not self.is_plain:
                growth = jnp.where(iterate.iterations < _PLAIN_ITERATIONS, 1, _STRIDE_GROWTH)
                stride = jnp.clip(jnp.where(is_kept, stride * growth, stride / 4), 1, _LONGEST_STRIDE)
            return tree_where(has_stopped(*before), before, (iterate, WmmseState(rate, stride, has_stalled)))

        iterate = iterate._replace(power=jnp.where(iterate.is_cold, _split_full_power(problem), iterate.power))
        count = _ITERATIONS_A_STEP if self._reads_rate else min(self.max_iterations or 0, _COUNTED_ITERATIONS_A_STEP)
        iterate, state = jax.lax.fori_loop(0, count, iterate_once, (iterate, state))
        residual = kkt.residual(problem, problem.model.surrogate, iterate.point).kkt
        converged = residual <= WeightedMmse().stopping_tol(residual)  # the caller's tolerance is not on the residual
        iterate = iterate._replace(residual=residual, progress=progress_of(converged))
        return iterate, state, converged | has_stopped(iterate, state)


@kernel("solver", "is_checked")
def _iterate_as_published(
    problem: Problem, wanted: ProblemMask, solver: WeightedMmse, is_checked: bool
) -> tuple[Array, Array, Array]:
    """Return the powers in W, the iterations and the KKT residual. No derivative and no fallback is needed here."""
    problem, valid = (problem, wanted) if is_checked else sanitize(problem, needs_circuit_power=False)
    normalized = normalize(problem, SumRate())
    normalized = normalized.replace(sinr_target=jnp.zeros_like(normalized.weight))
    start = map_batch(lambda problem: cold_start(problem, jnp.zeros_like(problem.weight)), normalized)
    pending = valid & wanted & (normalized.weight > 0).any(1)
    is_one_step = not solver.tolerance and (solver.max_iterations or 0) <= _COUNTED_ITERATIONS_A_STEP
    workload = Workload(start.power.shape[1], Cost.PRODUCTS_IN_STEP if is_one_step else Cost.PRODUCTS)
    found = run_batched(Method(solver.init, solver.step), normalized, start, pending, workload)
    return found.power * power_unit(problem), found.iterations, jnp.where(pending, found.residual, 0)
