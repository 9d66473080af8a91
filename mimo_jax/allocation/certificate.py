"""`certify`: branch and bound after the solver, which improves its answer and bounds the global optimum."""

import dataclasses
import math
import sys
import threading
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.allocation.restart import make_warm_iterate, restart_solver
from mimo_jax.allocation.strategies import Search
from mimo_jax.backend.context import is_traced, to_numpy
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import Batch, map_batch
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.core.errors import InputError
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerProblem, PerUser, ProblemMask
from mimo_jax.problem.interference.registry import is_affine
from mimo_jax.problem.normalized import NormalizedProblem, efficiency_unit
from mimo_jax.problem.objectives import EnergyEfficiency, Objective, SumRate
from mimo_jax.problem.types import Problem, Solution
from mimo_jax.solvers.base import Iterate, IterativeSolver
from mimo_jax.solvers.search.branch_and_bound import search
from mimo_jax.solvers.search.branch_and_bound.boxes import build_networks, fix_scale

ROWS_A_CHUNK = 64
"""A problem may take a second, so a batch is cut into small chunks."""
_STEPS_A_CALL = 2048
"""A second or two of work, after which the host can report progress and be interrupted."""
_SECONDS_A_LINE = 10


class Progress:
    """Tells on standard error how far a long call has come. The threads of one call share it."""

    def __init__(self, problems: int) -> None:
        self.problems, self.done, self.boxes = problems, 0, 0
        self._due, self._lock = time.monotonic() + _SECONDS_A_LINE, threading.Lock()

    def advance(self, problems: int, boxes: int, open_gap: float | None) -> None:
        with self._lock:
            self.done, self.boxes = self.done + problems, self.boxes + boxes
            if open_gap is not None and time.monotonic() >= self._due:
                self._due = time.monotonic() + _SECONDS_A_LINE
                done = f"{self.done:,} of {self.problems:,} problems done, {self.boxes:,} boxes"
                print(f"certify: {done}; the gap of the one in hand is {open_gap:.2%}", file=sys.stderr, flush=True)


class Certification(NamedTuple):
    """What `certify` asks for."""

    gap: Any
    """Relative: one number, or one for each problem."""
    max_boxes: int
    progress: Progress | None = None


def require_fixed_gains(problem: Problem, asker: str) -> None:
    if problem.uncertainty_set is not None and not is_affine(problem):
        bound = problem.uncertainty_set.bound
        raise InputError(
            f"{asker} needs fixed gains, but under bound = {bound} they depend on the powers; use bound = triangle"
        )


def check_certifiable(problem: Problem, objective: Objective) -> None:
    """Refuse an objective or a model for which the bounds do not hold."""
    if type(objective) not in (SumRate, EnergyEfficiency):
        name = getattr(objective, "name", type(objective).__name__)
        raise InputError(f"certify serves efficiency and sum-rate, not the objective {name}")
    require_fixed_gains(problem, "certify")
    if problem.directions is not None and problem.directions.is_free:
        raise InputError(
            "certify bounds the powers for fixed beams and shares, so it needs power_control = per-stream with "
            "distributed processing, and another precoder than optimal"
        )


def _choose_sizes(problem: Batch[NormalizedProblem]) -> search.Sizes:
    rows, users = problem.weight.shape
    matrix = problem.constraints.matrix()
    return search.choose_sizes(rows, users, matrix.shape[0 if isinstance(matrix, np.ndarray) else 1])


@kernel("layout")
def _begin(
    problem: Batch[NormalizedProblem], power: Batch[PerUser], gap: Any, max_boxes: Any, layout: search.Sizes
) -> tuple[Any, Any]:
    networks, every = map_batch(build_networks, problem), jnp.ones_like(power[:, 0])
    gap = jnp.asarray(gap, power.dtype) * every
    # The answer may lose twice the solver's tolerance when it is made to converge, and must still be within the gap.
    gap -= jnp.minimum(gap / 4, 3 * kkt.acceptance_tol(power))
    networks = jax.vmap(fix_scale)(networks, power[..., None], gap)
    goals = search.Goal(networks, gap, jnp.full(len(gap), max_boxes, jnp.int32))
    return goals, search.begin(goals, power, layout)


@kernel("steps", "layout", effort=Effort.FAST_CODE)
def _advance(goals: Any, pending: ProblemMask, state: Any, steps: int | None, layout: search.Sizes) -> Any:
    return search.advance(goals, pending, state, steps, layout)


def branch_and_bound(
    problem: Batch[NormalizedProblem], power: Batch[PerUser], pending: ProblemMask, asked: Certification
) -> Any:
    """Return a `search.Result` for each problem, in normalised units, given good powers to begin with."""
    layout = _choose_sizes(problem)
    goals, state = _begin(problem, power, np.asarray(asked.gap), np.int32(asked.max_boxes), layout)
    if is_traced(goals, pending):
        return _advance(goals, pending, state, None, layout).results
    rows, done, boxes = np.flatnonzero(to_numpy(pending)), 0, 0
    while done < len(rows):
        state = _advance(goals, pending, state, _STEPS_A_CALL, layout)
        turn, results = to_numpy((state.turn, state.results))
        in_hand = rows[turn[turn < len(rows)]]
        before, (done, boxes) = (done, boxes), (min(turn.max() + 1, len(rows)) - len(in_hand), results.boxes.sum())
        if asked.progress:
            begun = in_hand[(results.boxes[in_hand] > 0) & (results.value[in_hand] > 0)]
            gap = (results.upper_bound[begun] / results.value[begun] - 1).max() if len(begun) else None
            asked.progress.advance(int(done - before[0]), int(boxes - before[1]), gap)
    return state.results


@kernel()
def _make_restart(
    problem: Batch[NormalizedProblem], answer: Batch[Iterate], power: Batch[PerUser], feasible: ProblemMask
) -> Batch[Search]:
    """Return the start at these powers, as unfinished where they are worth another run of the solver."""

    def make_start(problem: NormalizedProblem, power: PerUser, answer: Iterate) -> Iterate:
        """A full limit gets the multiplier that holds its streams where they are, or they would leap past it."""
        limits, power = problem.constraints, jnp.maximum(power, problem.power_lower_bound())
        point = kkt.PrimalDual(power, jnp.zeros_like(power), jnp.zeros_like(answer.power_multiplier))
        terms, is_full = kkt.stationarity(problem, problem.model.surrogate, point), limits.usage(power) > 0.99
        excess = (terms.marginal_utility - terms.marginal_cost) / jnp.maximum(
            limits.price(is_full.astype(power.dtype)), 1
        )
        multiplier = jnp.where(is_full, jnp.maximum(limits.usage(excess), 0), 0)
        return make_warm_iterate(problem, point._replace(power_multiplier=multiplier), answer)

    def has_gained(problem: NormalizedProblem, new: PerUser, answer: Iterate) -> ProblemMask:
        gains, tolerance = problem.model.surrogate, kkt.acceptance_tol(new)
        usable = kkt.primal_infeasibility(problem, gains, answer.power) <= tolerance
        before, after = (problem.merit(power, gains.sinr(power)) for power in (answer.power, new))
        return ~usable | (after > before + tolerance / 10)

    pending = feasible & (problem.weight > 0).any(1) & map_batch(has_gained, problem, power, answer)
    return Search(map_batch(make_start, problem, power, answer), pending)


def certify_answer(
    problem: Batch[NormalizedProblem],
    answer: Any,
    feasible: ProblemMask,
    solver: IterativeSolver,
    asked: Certification,
) -> tuple[Any, PerProblem]:
    """Return each feasible problem's best `Iterate`, given the solver's, and a bound on its objective."""
    found = branch_and_bound(problem, answer.power, feasible, asked)
    power = found.power[..., 0]
    answer = restart_solver(problem, answer, _make_restart(problem, answer, power, feasible), solver)
    return answer, jnp.where(feasible, found.upper_bound, jnp.nan)


@kernel("objective")
def attach_upper_bound(problem: Problem, solution: Solution, bound: PerProblem, objective: Objective) -> Solution:
    """Return the solution with a normalised bound in the objective's own units. It carries no derivative."""
    if objective.pays_for_power:
        bound *= efficiency_unit(problem)
        bound /= 1 + problem.traffic_power * bound
    else:
        bound *= problem.bandwidth / math.log(2) * problem.weight.max(1)
    # An answer may miss a target within the tolerance, and gain a little by it.
    bound = jnp.where(solution.objective_value > bound, solution.objective_value, bound)
    return dataclasses.replace(solution, upper_bound=jax.lax.stop_gradient(bound))
