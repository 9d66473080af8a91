"""What the solvers share that find the global optimum under fixed gains outright.

Under another interference model, each step solves for the gains at the present state, and then resolves the state for
that answer: Howard's policy iteration. Those gains are never worse than the model's, so a step that is infeasible
proves the whole problem infeasible, and each step's optimum bounds the true one.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from mimo_jax.backend.drivers import Cost
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerUser, ProblemMask
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.base import Iterate, IterativeSolver, Progress, progress_of

_MOST_STEPS = 50
"""Policy iteration is a Newton method, so this is only a guard."""
_TIGHTENING = 1e-3
"""The last digits cost one more step, and near the edge of feasibility the powers depend on them."""


class Optimum(NamedTuple):
    """The answer under fixed gains."""

    power: PerUser
    sinr: PerUser
    """What each user must have for `power` to be optimal."""
    feasible: ProblemMask


class PolicyIteration(IterativeSolver):
    """Its private state is its count of steps."""

    uses_starts = False
    ignores_padding = True

    @abc.abstractmethod
    def optimum(self, problem: NormalizedProblem, gains: Gains) -> Optimum:
        """Return the global optimum under these gains."""

    def cost(self, is_affine: bool) -> Cost:
        return Cost.ELIMINATION if is_affine else Cost.NEWTON

    def init(self, problem: NormalizedProblem, start: Iterate) -> Int[Array, " batch"]:
        return jnp.zeros_like(start.iterations)

    def step(self, problem: NormalizedProblem, iterate: Iterate, state: Array) -> tuple[Iterate, Array, ProblemMask]:
        model = problem.model
        power, sinr, feasible = self.optimum(problem, model.linearize(iterate.model_state))
        finite_power = jnp.where(feasible, power, iterate.power)
        model_state = model.resolve(finite_power, iterate.model_state)
        missed = kkt.primal_infeasibility(problem.replace(sinr_target=sinr), model.linearize(model_state), finite_power)
        tolerance = min(self.stopping_tol(power) * _TIGHTENING, kkt.acceptance_tol(power) / 2)
        converged = missed <= max(tolerance, 100 * jnp.finfo(power.dtype).eps)
        iterate = iterate._replace(
            power=jnp.where(feasible, power, jnp.nan),
            residual=jnp.maximum(missed, 0),
            iterations=iterate.iterations + 1,
            progress=jnp.where(feasible, progress_of(converged), jnp.int32(Progress.INFEASIBLE)),
            model_state=model_state,
        )
        return iterate, state + 1, converged | ~feasible | (state + 1 >= (self.max_iterations or _MOST_STEPS))
