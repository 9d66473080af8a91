"""The solver of directions and powers together: the iteration of `steering_map` with Anderson acceleration."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mimo_jax.backend.drivers import Cost, Method, Workload
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.loops import run_batched
from mimo_jax.backend.trees import Batch, map_batch, tree_where
from mimo_jax.core.status import HISTORY_ITERATIONS, TRACE_LENGTH
from mimo_jax.numerics import anderson
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerConstraint, PerProblem, PerUser, ProblemMask
from mimo_jax.problem.directions.base import divide
from mimo_jax.problem.directions.posed import Steering
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import MaxMin
from mimo_jax.solvers.base import Progress, progress_of
from mimo_jax.solvers.optimal.steering_map import (
    Point,
    compute_least_price,
    judge,
    list_served,
    make_first_point,
    turn,
)

_TURNS_A_STEP = 4
"""Between two KKT tests. It is also the memory of the acceleration, so that the oldest turn is the one forgotten."""
_RIDGE, _LARGEST_COEFFICIENTS = 1e-8, 1000
"""A multiplier whose limit is nearly full drifts for hundreds of turns, so the acceleration may reach that far."""
_MOST_ITERATIONS = 2000
_PATIENCE = 8
"""After so many steps without progress, the iteration goes on with the next of the `_CAUTIONS`."""
_CAUTIONS = (1, 0.4, 0.15, 2)
"""Factors on the step of μ. Water-filling and the acceleration are on and off by turns with them."""
_STOPPING_SHARE = 0.8
"""Of what `SOLVED` promises, so that rounding cannot carry an answer out of it."""


class Course(NamedTuple):
    """How far the iteration has come with each problem."""

    point: Point
    qos_multiplier: PerUser
    residual: PerProblem
    iterations: Int[Array, " batch"]
    progress: Int[Array, " batch"]
    """A `Progress`."""
    trace: Float[Array, "slot batch"]
    """The normalised efficiency after each step."""


class _Memory(NamedTuple):
    next_point: Point
    """The last turn's output, extrapolated."""
    history: anderson.History
    turns: Int[Array, " batch"]
    least_residual: PerProblem
    idle_steps: Int[Array, " batch"]
    """Since the residual last fell."""
    phase: Int[Array, " batch"]


def _subtract(new: Point, old: Point) -> Point:
    """Return the change. That of the powers and prices, which span decades, is a relative one within ±2."""
    relative = (divide(2 * (a - b), a + b) for a, b in zip(new[:4], old[:4], strict=True))
    return Point(*relative, *jax.tree.map(jnp.subtract, new[4:], old[4:]))


def _move(point: Point, change: Point) -> Point:
    """Return the point after a change, which may at most halve or double a power or a price."""
    scaled = (x * jnp.clip(1 + step, 0.5, 2) for x, step in zip(point[:4], change[:4], strict=True))
    multiplier, state = jax.tree.map(jnp.add, point[4:], change[4:])
    return Point._make((*scaled, jnp.maximum(multiplier, point.power_multiplier / 4), state))


def _remember(steering: Steering, point: Point) -> Point:
    """Return what the acceleration moves: not the directions, if they follow from the prices alone."""
    return point._replace(state=None) if getattr(steering.directions, "refines_exactly", False) else point


def _measure(change: Point, is_on: Array, stiffness: PerConstraint) -> Array:
    """Return the entries of a change by which the acceleration judges it."""
    parts = is_on * change.power, is_on * change.sensitivity, divide(change.power_multiplier, stiffness)
    return jnp.concatenate(parts)


@dataclasses.dataclass(frozen=True)
class _Iteration:
    """The `Method` for a driver."""

    tolerance: float | None
    max_iterations: int | None
    decides: bool = False
    """Whether the problem is that of `pose_edge`, and it stops as soon as its goal is met or proved out of reach."""

    def init(self, posed: tuple[Steering, PerUser], start: Course) -> _Memory:
        point, zero = start.point, jnp.zeros_like(start.iterations)
        entries = _measure(point, point.power > 0, point.power_multiplier)
        history = anderson.empty_history(_TURNS_A_STEP, entries, (entries, _remember(posed[0], point)))
        return _Memory(point, history, zero, jnp.full_like(start.residual, jnp.inf), zero, zero)

    def step(self, posed: tuple[Steering, PerUser], course: Course, memory: _Memory) -> tuple[Course, _Memory, Array]:
        steering, goal = posed
        caution = jnp.asarray(_CAUTIONS, goal.dtype)[memory.phase % len(_CAUTIONS)]

        def accelerate(count: Array, before: tuple) -> tuple[Point, NormalizedProblem, _Memory]:
            last, _, memory = before
            point, problem, stiffness = turn(steering, memory.next_point, caution, memory.phase % 2 == 0)
            is_on = list_served(problem) & (point.power > 1e3 * problem.power_lower_bound())
            output, given, last = (_remember(steering, each) for each in (point, memory.next_point, last))
            residual, change = _measure(_subtract(output, given), is_on, stiffness), _subtract(output, last)
            remembers = (memory.turns > 0) & (memory.phase % 3 != 2)
            moved = _measure(change, is_on, stiffness), change
            history = anderson.update_history(memory.history, count, residual, moved, remembers)
            ridge = max(_RIDGE, 100 * jnp.finfo(goal.dtype).eps)
            following = _move(output, anderson.extrapolate(history, ridge, _LARGEST_COEFFICIENTS)[1])
            following = following._replace(state=point.state) if following.state is None else following
            return point, problem, memory._replace(next_point=following, history=history, turns=memory.turns + 1)

        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(steering.at, course.point.state))
        point, problem, memory = jax.lax.fori_loop(0, _TURNS_A_STEP, accelerate, (course.point, blank, memory))
        found, residual, reach = judge(steering, problem, point)
        sinr = problem.model.surrogate.sinr(found.power)
        converged = residual <= _STOPPING_SHARE * (self.tolerance or kkt.acceptance_tol(residual))
        progress = progress_of(converged)
        if self.decides:
            margin = 2 * compute_least_price(point.sensitivity) * divide(steering.budget, steering.unit).sum(0)
            is_beyond = converged | ((reach * (1 + margin) < goal) | (goal == 0)).all(0)
            progress = jnp.where(is_beyond, jnp.int32(Progress.INFEASIBLE), progress)
            progress = jnp.where((sinr >= goal).all(0), jnp.int32(Progress.CONVERGED), progress)
        slot = jnp.arange(TRACE_LENGTH)[:, None] == memory.turns // _TURNS_A_STEP - 1
        trace = jnp.where(slot, problem.efficiency(found.power, sinr), course.trace)
        iterations = course.iterations + _TURNS_A_STEP
        reached = Course(point._replace(power=found.power), found.qos_multiplier, residual, iterations, progress, trace)

        has_improved = residual < 0.9 * memory.least_residual
        idle_steps = jnp.where(has_improved, 0, memory.idle_steps + 1)
        is_stuck = idle_steps >= _PATIENCE
        memory = memory._replace(
            least_residual=jnp.where(has_improved | is_stuck, residual, memory.least_residual),
            idle_steps=jnp.where(is_stuck, 0, idle_steps),
            phase=memory.phase + is_stuck,
        )
        has_failed = jnp.isinf(residual)
        goes_on = (progress == Progress.RUNNING.value) & ~has_failed
        goes_on &= (
            iterations + _TURNS_A_STEP <= self.max_iterations
            if self.max_iterations
            else memory.turns < _MOST_ITERATIONS
        )
        return tree_where(has_failed, course._replace(iterations=iterations), reached), memory, ~goes_on

    def run(self, steering: Batch[Steering], goal: Batch[PerUser], start: Batch[Course], pending: ProblemMask) -> Any:
        if self.max_iterations:
            pending &= start.iterations + _TURNS_A_STEP <= self.max_iterations
        workload = Workload(goal.shape[1], getattr(steering.directions, "cost", Cost.NEWTON_WITH_ERRORS))
        return run_batched(Method(self.init, self.step), (steering, goal), start, pending, workload)


def _start_course(steering: Steering, state: Any, power: PerUser) -> Course:
    point, count = make_first_point(steering, state, power / steering.unit), jnp.zeros(power.shape[1], jnp.int32)
    trace = jnp.full((TRACE_LENGTH, len(count)), jnp.nan, power.dtype)
    return Course(
        point, jnp.zeros_like(power), jnp.full_like(trace[0], jnp.inf), count, count + Progress.COLD.value, trace
    )


def begin(steering: Batch[Steering], state: Any, power: Batch[PerUser]) -> Batch[Course]:
    """Return the start at these directions and these powers in W."""
    return map_batch(_start_course, steering, state, power)


def has_aim(steering: Batch[Steering]) -> ProblemMask:
    """Return where the objective depends on the directions at all."""
    problem = steering.fixed
    return ((problem.sinr_target if problem.objective.wants_least_power else problem.weight) > 0).any(1)


@kernel("tolerance", "max_iterations")
def steer(
    steering: Batch[Steering],
    start: Batch[Course],
    pending: ProblemMask,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Batch[Course]:
    """Optimise the directions and the powers of the pending problems, which must be feasible."""
    goal = steering.fixed.sinr_target
    return _Iteration(tolerance, max_iterations).run(steering, goal, start, pending & has_aim(steering))


def pose_edge(steering: Batch[Steering], rate: Batch[PerUser] | None = None) -> Batch[Steering]:
    """Return the max-min problem that raises the users' rates in the proportions of `rate`, or of their targets."""
    problem = steering.fixed
    rate = jnp.where(problem.has_direct_gain, jnp.log1p(problem.sinr_target) if rate is None else rate, 0)
    weight = divide(rate, jax.lax.stop_gradient(rate.max(1, keepdims=True)))
    return steering.replace(objective=MaxMin(), weight=weight, sinr_target=jnp.zeros_like(rate))


def share_equally(steering: Batch[Steering], state: Any) -> Batch[PerUser]:
    """Return the powers, in W, that share the limits out equally at these directions."""
    return map_batch(lambda each, state: each.at(state).equal_split() * each.unit, steering, state)


def begin_at_equal_power(steering: Batch[Steering], state: Any) -> Batch[Course]:
    return begin(steering, state, share_equally(steering, state))


@kernel()
def reach_targets(
    steering: Batch[Steering], start: Batch[Course], pending: ProblemMask
) -> tuple[Batch[Course], ProblemMask, ProblemMask]:
    """Seek directions that meet the SINR targets, from those of `start`.

    Returns:
        The course, with its prices for `pose_edge`; where it meets the targets; and where no directions can. The
        proof is a set of prices, with Σy = Σμ, at which even the best direction of every stream is worth less than its
        target (weak duality), or else the converged edge itself. On the uplink the powers take the place of the prices.
    """
    problem, edge = steering.fixed, pose_edge(steering)
    is_hopeless = ((problem.sinr_target > 0) & ~problem.has_direct_gain).any(1)
    start = begin_at_equal_power(edge, start.point.state)._replace(iterations=start.iterations)
    found = _Iteration(None, None, decides=True).run(
        edge, problem.sinr_target, start, pending & ~is_hopeless & has_aim(edge)
    )
    feasible = ~is_hopeless & ((found.progress == Progress.CONVERGED.value) | ~has_aim(edge))
    return found, pending & feasible, pending & (is_hopeless | (found.progress == Progress.INFEASIBLE.value))


def extend_trace(course: Course, iterations_before: Array) -> Array:
    """Return the course's trace with the history that follows from it. It began after so many iterations."""
    slot = (HISTORY_ITERATIONS[:, None] - iterations_before) // _TURNS_A_STEP - 1
    last = jnp.isfinite(course.trace).sum(0) - 1
    history = jnp.take_along_axis(course.trace, jnp.clip(slot, 0, jnp.maximum(last, 0)), 0)
    return jnp.concatenate([course.trace, jnp.where(slot < 0, jnp.nan, history)])
