"""What a solver is. A solver is a frozen value: its fields are its settings, and it is compiled into the kernels."""

import abc
import copy
import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mimo_jax.backend.drivers import Cost
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import Batch, map_batch
from mimo_jax.core.status import HISTORY_ITERATIONS, TRACE_LENGTH, TRACE_SLOTS
from mimo_jax.problem.arrays import PerConstraint, PerProblem, PerUser, ProblemMask
from mimo_jax.problem.kkt import PrimalDual
from mimo_jax.problem.normalized import NormalizedProblem, normalize, power_unit
from mimo_jax.problem.objectives import Objective, Utility
from mimo_jax.problem.types import Problem, Solution
from mimo_jax.problem.validation import sanitize

_STOPPING_TOL = {"float64": 9e-7, "float32": 1e-4}
"""Inside what `SOLVED` promises, so that rounding cannot carry an answer out of it."""
_STOPPING_SHARE = 0.9
"""The same margin, for a tolerance that the caller gives."""


class Progress(enum.IntEnum):
    """How far a solver has come with a problem."""

    COLD = 0
    """The powers are only a starting point, and the multipliers mean nothing yet."""
    RUNNING = 1
    """It has iterated, but has not met its stopping test."""
    CONVERGED = 2
    INFEASIBLE = 3
    """It has proved that no powers meet the constraints."""


class Iterate(NamedTuple):
    """What every iterative solver reports of each problem."""

    power: PerUser
    """NaN if the solver has none to report."""
    qos_multiplier: PerUser
    power_multiplier: PerConstraint
    residual: PerProblem
    """The KKT residual, or for an objective that is not smooth the largest violation of a constraint."""
    iterations: Int[Array, " batch"]
    """Of all the solvers that have worked on this start."""
    progress: Int[Array, " batch"]
    """A `Progress`."""
    model_state: Any
    """The interference model's state at these powers."""
    trace: Float[Array, "slot batch"] | None
    """If asked for, the efficiency in each of `TRACE_SLOTS`, and NaN in those that are not yet filled."""

    @property
    def point(self) -> PrimalDual:
        return PrimalDual(self.power, self.qos_multiplier, self.power_multiplier)

    @property
    def is_cold(self) -> ProblemMask:
        return self.progress == Progress.COLD.value

    @property
    def converged(self) -> ProblemMask:
        return self.progress == Progress.CONVERGED.value

    def traced(self, slot: Array, efficiency: PerProblem) -> Array | None:
        """Return the trace with `efficiency` as that of the outer iteration `slot`, if there is room for that one."""
        if self.trace is None:
            return None
        return jnp.where((jnp.arange(TRACE_SLOTS)[:, None] == slot) & (slot < TRACE_LENGTH), efficiency, self.trace)

    def record(self, problem: NormalizedProblem) -> "Iterate":
        """Return the iterate with its efficiency in its trace's history, from its count of iterations on."""
        if self.trace is None:
            return self
        efficiency = problem.efficiency(self.power, problem.model.linearize(self.model_state).sinr(self.power))
        is_ahead = np.pad(HISTORY_ITERATIONS, (TRACE_LENGTH, 0), constant_values=-1)[:, None] >= self.iterations
        return self._replace(trace=jnp.where(is_ahead, efficiency, self.trace))


def progress_of(converged: ProblemMask) -> Int[Array, " batch"]:
    """Return the `Progress` of problems that have been iterated on."""
    return jnp.where(converged, jnp.int32(Progress.CONVERGED), jnp.int32(Progress.RUNNING))


def cold_start(problem: NormalizedProblem, power: PerUser, trace: bool = False) -> Iterate:
    """Return the iterate that starts a solver at these powers."""
    batch = power.shape[1]
    return Iterate(
        power=power,
        qos_multiplier=jnp.zeros_like(power),
        power_multiplier=jnp.zeros((problem.constraints.count, batch), power.dtype),
        residual=jnp.full(batch, jnp.inf, power.dtype),
        iterations=jnp.zeros(batch, jnp.int32),
        progress=jnp.full(batch, Progress.COLD.value, jnp.int32),
        model_state=problem.model.initial_state(),
        trace=jnp.full((TRACE_SLOTS, batch), jnp.nan, power.dtype) if trace else None,
    )


class Allocation(NamedTuple):
    """What `Solver.allocate` returns for a batch."""

    solution: Solution
    trace: Any = None
    """[problem, slot]: the efficiency in bit/J in each of `TRACE_SLOTS`, if it was asked for and is known."""


class ProblemBatch(Protocol):
    """The problems that a solver is handed, and the two ways in which it can answer. Both check the powers."""

    @property
    def problem(self) -> Problem:
        """The problems in the caller's units, with one batch axis."""

    @property
    def wanted(self) -> Any:
        """[problem]: false for the rows that are only padding."""

    @property
    def wants_trace(self) -> bool:
        """Whether the efficiency is to be recorded as the solver works."""

    @property
    def is_checked(self) -> bool:
        """Whether the wanted problems are known to hold no bad value."""

    @property
    def objective(self) -> Objective:
        """What the caller has asked to optimise."""

    def evaluate(self, power: Any, iterations: Any = None, trace: Any = None, kkt_residual: Any = None) -> Allocation:
        """Return what these powers achieve, with the status `FEASIBLE`, `VIOLATED` or `INVALID`.

        Args:
            power: [problem, receiver], in W, with NaN where there is no answer.
            iterations: [problem].
            trace: [problem, `TRACE_SLOTS`]: the efficiency in bit/J, with NaN where it is not known.
            kkt_residual: [problem], of a method that seeks some optimum. Feasible powers are `UNCONVERGED` where it
                is above the tolerance.
        """

    def optimize(self, solver: "IterativeSolver") -> Allocation:
        """Decide feasibility, run the solver's steps from its starts, and return the best that it reaches."""

    def restate(self, problem: Problem, objective: Objective) -> "ProblemBatch":
        """Return a batch in which these rows pose another problem, to be solved from one start."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """Anything that chooses powers. Whatever it answers is checked again, in the caller's units."""

    optimizes: ClassVar[bool] = True
    """Whether its powers depend on the objective."""
    is_compiled: ClassVar[bool] = True
    """If not, it runs a user's Python on the whole `Problem`, and cannot be part of a kernel."""
    needs_partition: ClassVar[bool] = False
    """Whether every stream must be under exactly one power constraint, the same for the whole batch."""
    needs_large_scale: ClassVar[bool] = False
    """Whether it reads the large-scale gains and the clusters, which are otherwise not sent to the device."""
    needs_fixed_gains: ClassVar[bool] = False
    """Whether it refuses the bounds whose gains depend on the powers."""
    uses_starts: ClassVar[bool] = False
    """Whether its answer can depend on where it starts."""
    ignores_padding: ClassVar[bool] = False
    """Whether absent users change no answer, so that problems may be padded with them to share kernels."""
    uses_search: ClassVar[bool] = False
    """Whether `starts = auto` aids it with the local search. A method that is itself under study gets no such aid."""
    typical_iterations: ClassVar[int] = 1
    """Tasks are sized by this, and it decides whether faster code repays a slower compilation."""

    @abc.abstractmethod
    def allocate(self, batch: ProblemBatch) -> Allocation:
        """Choose the powers of the batch's problems."""

    def unsupported(self, objective: Objective) -> str | None:
        """Return why it cannot take this objective, which becomes an `InputError`, or None."""
        return None

    def for_long_job(self) -> Self:
        """Return this solver in the form that is fastest on many problems, though it may take longer to compile."""
        return self

    def with_limits(self, tolerance: float | None, max_iterations: int | None) -> Self:
        """Return this solver with those of the limits that are given, if it has any use for them."""
        return self


class Heuristic(Solver):
    """A rule that gives powers outright. Its status is `FEASIBLE` or `VIOLATED`, and JAX differentiates it."""

    def allocate(self, batch: ProblemBatch) -> Allocation:
        return batch.evaluate(_apply_heuristic(batch.problem, batch.objective, self))

    @abc.abstractmethod
    def power(self, problem: NormalizedProblem) -> PerUser:
        """Return each stream's power, as a share of its budget."""


@kernel("objective", "heuristic")
def _apply_heuristic(problem: Problem, objective: Objective, heuristic: Heuristic) -> Batch[PerUser]:
    """Return the heuristic's powers in W, with NaN for the problems that hold bad values."""
    clean, valid = sanitize(problem, heuristic.optimizes and objective.pays_for_power)
    power = map_batch(heuristic.power, normalize(clean, objective)) * power_unit(clean)
    return jnp.where(valid[:, None], power, jnp.nan)


@dataclasses.dataclass(frozen=True, kw_only=True)
class IterativeSolver(Solver):
    """A method that seeks the optimum of feasible problems, in steps that a driver runs over the batch.

    Every array of its private state must have the batch as its last axis, as a driver moves problems between steps.
    """

    uses_starts = True
    typical_iterations = 60
    starts_from_one_user: ClassVar[bool] = False
    """Whether it does better, when users may be switched off, from a start that favours the best user."""
    needs_interior_start: ClassVar[bool] = False
    """Whether its start must first be moved strictly inside the feasible set."""

    tolerance: float | None = None
    """The KKT residual at which to stop. By default it is just under what `SOLVED` promises."""
    max_iterations: int | None = None
    """The most that `Iterate.iterations` may reach. By default the solver has a limit of its own."""
    fallback: "IterativeSolver | None" = None
    """Takes over the problems on which this one has not converged."""
    begins_in_float32: bool = False
    """Whether a CPU first tries each problem with fixed gains in float32. The stopping test stays that of float64."""

    def allocate(self, batch: ProblemBatch) -> Allocation:
        return batch.optimize(self)

    def with_limits(self, tolerance: float | None, max_iterations: int | None) -> Self:
        limited = copy.copy(self)  # a user's subclass may have an __init__ that `dataclasses.replace` cannot call
        vars(limited).update(
            tolerance=tolerance or self.tolerance,
            max_iterations=max_iterations or self.max_iterations,
            fallback=self.fallback and self.fallback.with_limits(tolerance, max_iterations),
        )
        return limited

    def stopping_tol(self, like: Array) -> float:
        """Return the residual at which to stop, in the precision of `like`."""
        return _STOPPING_SHARE * self.tolerance if self.tolerance else _STOPPING_TOL[like.dtype.name]

    def may_iterate(self, iterations: Array, more: Any = 1) -> Any:
        """Return whether `max_iterations` leaves room for `more` after so many."""
        return True if self.max_iterations is None else iterations + more <= self.max_iterations

    def unsupported(self, objective: Objective) -> str | None:
        return None if isinstance(objective, Utility) else "it needs a smooth objective"

    def cost(self, is_affine: bool) -> Cost:
        """Return what a step does, under an interference model that is affine or not."""
        return Cost.PRODUCTS if is_affine else Cost.PRODUCTS_WITH_ERRORS

    @abc.abstractmethod
    def init(self, problem: NormalizedProblem, start: Iterate) -> Any:
        """Return the solver's private state. A start that is not cold comes from another solver, or another model."""

    @abc.abstractmethod
    def step(self, problem: NormalizedProblem, iterate: Iterate, state: Any) -> tuple[Iterate, Any, ProblemMask]:
        """Do a fixed amount of work. Return the new iterate and state, and who has converged or given up."""
