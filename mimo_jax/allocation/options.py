"""From the words of a caller or a scenario to an objective and a solver, and what solving with them costs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from mimo_jax.allocation.certificate import Certification, check_certifiable, require_fixed_gains
from mimo_jax.allocation.custom import UserFunction
from mimo_jax.allocation.fractional import FractionalPower
from mimo_jax.allocation.registry import SOLVERS
from mimo_jax.core.choices import InfeasibilityName
from mimo_jax.core.errors import InputError
from mimo_jax.problem.objectives import OBJECTIVES, Objective, Utility
from mimo_jax.problem.types import Problem
from mimo_jax.problem.user_utility import UserUtility
from mimo_jax.scenario.checks import solver_conflict
from mimo_jax.scenario.functions import CUSTOM, CustomFunction, require_function
from mimo_jax.scenario.keys import KEYS, SOLVER_KEYS
from mimo_jax.solvers.base import IterativeSolver, Solver
from mimo_jax.solvers.optimal.barrier_newton import BarrierNewton

AUTO_STARTS = 16
"""What `starts = auto` means for an objective that has local optima, but is not built on the sum rate."""


class Options(NamedTuple):
    """How to solve a batch."""

    objective: Objective
    solver: Solver
    starts: int = 1
    when_infeasible: InfeasibilityName = "flag"
    trace: bool = False
    """Whether to record the efficiency after each outer iteration."""
    checked: bool = False
    """Whether the values have passed `check_values`, which spares the kernels a pass over the gains."""
    local_search: bool = False
    """Whether to go on from the answer by switching users on and off."""
    certify: Certification | None = None

    def for_problem(self, problem: Problem) -> "Options":
        """Return the options with a user's objective traced, or refuse a model that they cannot take."""
        if self.certify:
            check_certifiable(problem, self.objective)
        if not isinstance(self.objective, UserUtility):
            return self
        if isinstance(self.solver, BarrierNewton):
            require_fixed_gains(problem, f"objective {self.objective.name}")
        return self._replace(objective=self.objective.traced(problem.gain.shape[-1], jnp.result_type(float)))


def options_of(point: Mapping[str, Any]) -> Options:
    """Return the options for the solver keys of a point. Its objective and solver may be names, or the values."""
    objective, solver = point["objective"], point["solver"]
    if isinstance(objective, str) and (function := getattr(objective, "function", None)):
        objective = UserUtility(function, objective.removeprefix(CUSTOM))
    elif isinstance(objective, str):
        objective = OBJECTIVES[point["objective"]](point["fairness"])
    if isinstance(solver, CustomFunction):
        solver = UserFunction(function=solver.function)
    elif isinstance(solver, str):
        solver = SOLVERS[point["solver"]](objective, point["dual_step"])
        if isinstance(solver, FractionalPower):
            exponent = None if point["fractional_exponent"] == "auto" else point["fractional_exponent"]
            solver = FractionalPower(exponent=exponent, share_exponent=point["fractional_share_exponent"])
    certify = Certification(point["certify"], point["max_boxes"]) if point["certify"] else None
    if not isinstance(solver, IterativeSolver):
        return Options(objective, solver, certify=certify)
    solver = solver.with_limits(
        *(None if point[key] == "auto" else point[key] for key in ("tolerance", "max_iterations"))
    )
    starts, local_search = point["starts"] if solver.uses_starts else 1, False
    if starts == "auto":
        local_search = isinstance(objective, Utility) and objective.is_rate
        starts = AUTO_STARTS if objective.has_local_optima and not local_search else 1
    return Options(objective, solver, starts, point["when_infeasible"], local_search=local_search, certify=certify)


def checked_options(**choices: Any) -> Options:
    """Return the options for a caller's arguments. Those that are left out or None take their keys' defaults."""
    point = {name: KEYS[name].default for name in SOLVER_KEYS}
    for name, value in choices.items():
        if value is not None or point[name] != "auto":
            point[name] = value if isinstance(value, Objective | Solver) else KEYS[name].parse(value)
    if isinstance(point["solver"], str):
        require_function(point["solver"])
    if isinstance(point["objective"], str) and (conflict := solver_conflict(point)):
        raise InputError(conflict)
    options = options_of(point)
    if reason := options.solver.unsupported(options.objective):
        raise InputError(
            f"{type(options.solver).__name__} cannot optimise {type(options.objective).__name__}: {reason}"
        )
    return options


def bytes_a_problem(users: int, starts: int | str, exact: bool, matrix_rows: int = 0) -> int:
    """Return roughly what one problem holds at its peak: a few copies of its gains, its limits and its vectors."""
    copies = AUTO_STARTS if isinstance(starts, str) else starts
    return 8 * copies * ((24 if exact else 5) * users**2 + 60 * users + matrix_rows * (5 * users + 20))


def core_seconds_a_problem(users: int, options: Options, exact: bool) -> float:
    """Return roughly how long one CPU core takes to solve a problem, by the ratios in docs/performance.md."""
    iterations = options.solver.typical_iterations if isinstance(options.solver, IterativeSolver) else 1
    boxes = options.certify.max_boxes if options.certify else 0
    work = iterations * (options.starts + 10 * options.local_search) * (50 if exact else 1) + 30 * boxes
    return 1e-9 * work * users**2
