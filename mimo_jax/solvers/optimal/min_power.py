"""The solver of `objective = min-power`."""

from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import MinPower, Objective
from mimo_jax.solvers.feasibility import least_power
from mimo_jax.solvers.optimal.policy_iteration import Optimum, PolicyIteration


class LeastPower(PolicyIteration):
    """The powers that meet every SINR target with equality are the least in every entry: one linear system."""

    def unsupported(self, objective: Objective) -> str | None:
        return None if isinstance(objective, MinPower) else "it only minimises the power"

    def optimum(self, problem: NormalizedProblem, gains: Gains) -> Optimum:
        power, feasible = least_power(problem, gains)
        return Optimum(power, problem.sinr_target, feasible)
