"""The fast solver: the iteration of `fixed_point_map` with Anderson acceleration."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from mimo_jax.backend.ops import larger, smaller
from mimo_jax.backend.trees import tree_where
from mimo_jax.numerics import anderson
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerUser, ProblemMask
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.base import Iterate, IterativeSolver, progress_of
from mimo_jax.solvers.initialization import START_LEVEL
from mimo_jax.solvers.optimal.fixed_point_map import Controls, Point, block

_ITERATIONS_A_BLOCK = 4
"""An Anderson step costs about as much as an iteration, so it is taken only this often."""
_ANDERSON_MEMORY = 3
_BLOCKS_A_STEP = 6
"""Between two KKT tests: a multiple of the memory, so that the oldest block is the one forgotten."""
_MOST_ITERATIONS = 1536
"""Under fixed gains. They take about as long as the fallback does, which has to be compiled first."""
_MOST_COSTLY_ITERATIONS = 576
"""Under other models, where slow progress mostly means a kink that more iterations do not pass."""
_FROZEN_BLOCKS = 2
"""For this long α stays at the start's, which is what steers different starts to different optima."""
_WATERFILLING_TOGGLE_PERIOD = 5
"""Water-filling speeds most problems up and makes a few cycle, so it is on and off by turns, for this many steps."""
_MAX_STEP_RATIO = 3
"""Without a limit, water-filling would switch users off before the prices have settled."""
_UNSETTLED_MODEL_MARGIN = 0.2
"""A model's state that is still settling hides part of the residual, so the solver then stops this much later."""


class FixedPointState(NamedTuple):
    next_point: Point
    """The next block's input: the last block's output, extrapolated."""
    last_price: PerUser
    """The price that goes with the reported power."""
    history: anderson.History
    frozen_slopes: PerUser
    blocks_since_warmup: Int[Array, " batch"]
    """Negative while α is frozen."""
    steps: Int[Array, " batch"]


class _BlockState(NamedTuple):
    output: Point
    solver: FixedPointState
    trace: Array | None


def _log_ratio(new: PerUser, old: PerUser) -> PerUser:
    """Return nearly ln(new/old), but without a logarithm and never beyond ±2."""
    return 2 * (new - old) / (new + old)


def _difference(new: Point, old: Point) -> Point:
    """Powers and their prices span decades, so their differences are relative ones."""
    return Point(*map(_log_ratio, new[:2], old[:2]), *jax.tree.map(jnp.subtract, new[2:], old[2:]))


def _move(point: Point, move: Point) -> Point:
    """Return the point after a `_difference`, which may at most halve or double a power or a price."""
    power, price = (x * larger(0.5, smaller(2, 1 + change)) for x, change in zip(point[:2], move[:2], strict=True))
    multiplier, model_state = jax.tree.map(jnp.add, point[2:], move[2:])
    return Point(power, price, larger(0, multiplier), model_state)


class FixedPoint(IterativeSolver):
    """The solver `fixed-point`. A step is a few accelerated blocks of iterations, and then the KKT test."""

    starts_from_one_user = True
    uses_search = True
    ignores_padding = True

    def for_long_job(self) -> Self:
        is_under_study = self.tolerance or self.max_iterations or type(self) is not FixedPoint
        return self if is_under_study else dataclasses.replace(self, begins_in_float32=True)

    def init(self, problem: NormalizedProblem, start: Iterate) -> FixedPointState:
        if problem.model.is_affine:  # the first iteration reads only the prices of the users at their targets
            held = problem.slopes(problem.sinr_target) + start.qos_multiplier
            price = jnp.where(start.qos_multiplier > 0, held / start.power, 0)
        else:
            sinr = problem.model.linearize(start.model_state).sinr(start.power)
            price = jnp.where(start.is_cold, 0, (problem.slopes(sinr) + start.qos_multiplier) / start.power)
        point = Point(start.power, price, start.power_multiplier, start.model_state)
        history = anderson.empty_history(_ANDERSON_MEMORY, price, point)
        blocks = jnp.where(start.is_cold, -_FROZEN_BLOCKS, 0).astype(jnp.int32)
        slopes = problem.weight * start.power / START_LEVEL
        return FixedPointState(point, price, history, slopes, blocks, jnp.zeros_like(blocks))

    def step(
        self, problem: NormalizedProblem, iterate: Iterate, state: FixedPointState
    ) -> tuple[Iterate, FixedPointState, ProblemMask]:
        lower_bound, blocks = problem.power_lower_bound(), _BLOCKS_A_STEP
        length = min(_ITERATIONS_A_BLOCK, self.max_iterations or _ITERATIONS_A_BLOCK)
        waterfilling = state.steps // _WATERFILLING_TOGGLE_PERIOD % 2 == 0
        step_ratio = jnp.where(waterfilling, _MAX_STEP_RATIO, 1).astype(lower_bound.dtype)

        def accelerate_block(count: Array, before: _BlockState) -> _BlockState:
            last, state, trace = before
            controls = Controls(lower_bound, state.blocks_since_warmup < 0, state.frozen_slopes, step_ratio)
            output = block(problem, state.next_point, controls, length)
            is_on = (output.power > 10 * lower_bound) & problem.has_direct_gain
            residual = jnp.where(is_on, _log_ratio(output.power, state.next_point.power), 0)
            change, is_warm = _difference(output, last), state.blocks_since_warmup > 0
            history = anderson.update_history(state.history, count, residual, change, is_warm)
            following = _move(output, anderson.extrapolate(history))
            state = state._replace(
                next_point=following, history=history, blocks_since_warmup=state.blocks_since_warmup + 1
            )
            if trace is not None:
                reached = iterate._replace(power=output.power, model_state=output.model_state, trace=trace)
                trace = reached._replace(iterations=iterate.iterations + (count + 1) * length).record(problem).trace
            if self.max_iterations is None:
                return _BlockState(output, state, trace)
            return tree_where(
                self.may_iterate(iterate.iterations, (count + 1) * length), _BlockState(output, state, trace), before
            )

        last = Point(iterate.power, state.last_price, iterate.power_multiplier, iterate.model_state)
        point, after, trace = jax.lax.fori_loop(0, blocks, accelerate_block, _BlockState(last, state, iterate.trace))
        iterations = iterate.iterations + length * (after.blocks_since_warmup - state.blocks_since_warmup)

        gains = problem.model.linearize(point.model_state)
        interference = gains.interference(point.power)
        sinr = gains.direct_gain * point.power / interference
        cost_at_target = problem.sinr_target / gains.direct_gain * interference * point.price
        found = kkt.PrimalDual(
            point.power, jnp.maximum(0, cost_at_target - problem.slopes(sinr)), point.power_multiplier
        )
        residual, gap = kkt.residual(problem, gains, found)
        tolerance = self.stopping_tol(residual)
        converged = (residual <= tolerance * (1 if problem.model.is_affine else _UNSETTLED_MODEL_MARGIN)) & (
            gap <= tolerance
        )
        trace = iterate._replace(trace=trace).traced(state.steps, problem.efficiency(point.power, sinr))
        iterate = Iterate(*found, residual, iterations, progress_of(converged), point.model_state, trace)
        state = after._replace(last_price=point.price, steps=state.steps + 1)
        most = _MOST_ITERATIONS if problem.model.is_affine else _MOST_COSTLY_ITERATIONS
        most = most if self.fallback else self.max_iterations or most
        goes_on = (state.steps * blocks * length < most) & self.may_iterate(iterations, length)
        return iterate, state, converged | ~goes_on | jnp.isinf(residual)
