"""From the words of a caller or a scenario to an objective and a solver, and what solving with them costs."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from mimo_jax.allocation.certificate import Certification, check_certifiable, require_fixed_gains
from mimo_jax.allocation.custom import UserFunction
from mimo_jax.allocation.padding import Grid
from mimo_jax.allocation.registry import SOLVERS
from mimo_jax.allocation.sleep import check_can_sleep
from mimo_jax.allocation.user_classes import compare_by_content, is_built_in
from mimo_jax.core.choices import InfeasibilityName
from mimo_jax.core.errors import InputError
from mimo_jax.problem.objectives import OBJECTIVES, Objective, Utility
from mimo_jax.problem.types import Problem
from mimo_jax.problem.user_utility import UserUtility
from mimo_jax.scenario.custom import Custom, require_value
from mimo_jax.scenario.keys import KEYS, SOLVER_KEYS
from mimo_jax.scenario.sleep import check_sleep_solver
from mimo_jax.solvers.base import Solver

AUTO_STARTS = 16
"""What `starts = auto` means for an objective that has local optima, but is not built on the sum rate."""
_UNAIDED_STARTS = 2
"""What it means on the sum rate for a solver that the search does not aid: the even start, and the best user's."""
_COST_OF_SEARCH, _COST_OF_ERRORS = 2.5, 50
"""The time of the local search, and of a start under gains that depend on the powers, over that of a plain start."""
COST_OF_SLEEP = 20
"""The time with `sleep` over that without."""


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
    sleep: bool = False
    """Whether to choose the access points that are awake too."""
    room: Grid | None = None
    """The sizes to pad to. Without them, only a small job is padded, to a size that `padding` chooses."""

    @property
    def allows_padding(self) -> bool:
        """Whether the objective is known to leave absent users out, as a user's own may not."""
        return is_built_in(self.objective) and not isinstance(self.objective, UserUtility)

    def for_problem(self, problem: Problem) -> "Options":
        """Return the options with a user's objective traced, or refuse a problem that they cannot take."""
        is_function, name = isinstance(self.objective, UserUtility), type(self.solver).__name__
        if self.certify:
            check_certifiable(problem, self.objective)
        if self.sleep:
            check_can_sleep(problem)
        if self.solver.needs_partition and problem.cell is None:
            raise InputError(
                f"{name} is distributed over cells, so it cannot take a constraint_matrix; use solver auto"
            )
        if self.solver.needs_fixed_gains:
            require_fixed_gains(problem, f"objective {_name_objective(self.objective)}" if is_function else name)
        if isinstance(self.objective, UserUtility):
            return self._replace(objective=self.objective.traced(problem.gain.shape[-1], jnp.result_type(float)))
        return self


def _name_objective(objective: Objective) -> str:
    return objective.name if isinstance(objective, UserUtility) else type(objective).__name__


def _unwrap(point: Mapping[str, Any], key: str) -> Any:
    """Return a key's word or number, or the user's function or instance that it holds."""
    value = point[key]
    require_value(value, key)
    return value.value if isinstance(value, Custom) else value


def _make_objective(point: Mapping[str, Any]) -> Objective:
    """Return the objective for a name, an instance or a user's function."""
    value = _unwrap(point, "objective")
    if isinstance(value, str):
        return OBJECTIVES[point["objective"]](point["fairness"])
    return compare_by_content(value) if isinstance(value, Objective) else UserUtility(value, point["objective"].name)


def _make_solver(objective: Objective, point: Mapping[str, Any]) -> Solver:
    """Return the solver for a name, an instance or a user's function, with the point's limits."""
    keys = {name: None if point[name] == "auto" else _unwrap(point, name) for name in SOLVER_KEYS}
    solver = _unwrap(point, "solver")
    if isinstance(solver, str):
        solver = SOLVERS[point["solver"]](objective, keys)
    elif not isinstance(solver, Solver):
        solver = UserFunction(function=solver)
    if reason := solver.unsupported(objective):
        raise InputError(f"{type(solver).__name__} cannot optimise {_name_objective(objective)}: {reason}")
    return compare_by_content(solver.with_limits(keys["tolerance"], keys["max_iterations"]))


def _resolve_starts(starts: int | str, objective: Objective, solver: Solver) -> tuple[int, bool]:
    """Return how many starts to run, and whether the local search aids them."""
    if not solver.uses_starts:
        return 1, False
    if starts != "auto":
        return int(starts), False
    if isinstance(objective, Utility) and objective.is_rate:
        return (1, True) if solver.uses_search else (_UNAIDED_STARTS, False)
    return AUTO_STARTS if objective.has_local_optima else 1, False


def make_options(point: Mapping[str, Any]) -> Options:
    """Return the options for the allocation keys of a point."""
    if conflict := next(check_sleep_solver(point), None):
        raise InputError(conflict)
    objective = _make_objective(point)
    solver = _make_solver(objective, point)
    starts, local_search = _resolve_starts(point["starts"], objective, solver)
    certify = Certification(point["certify"], point["max_boxes"]) if point["certify"] else None
    return Options(
        objective,
        solver,
        starts,
        point["when_infeasible"],
        local_search=local_search,
        certify=certify,
        sleep=point["sleep"],
    )


def parse_options(**choices: Any) -> Options:
    """Return the options for a caller's arguments. Those that are left out or None take their keys' defaults."""
    is_plain = all(type(value) in (str, int, float, bool, type(None)) for value in choices.values())
    return (_parse_choices if is_plain else _parse_choices.__wrapped__)(**choices)


@functools.lru_cache(64, typed=True)
def _parse_choices(**choices: Any) -> Options:
    point = {name: KEYS[name].default for name in SOLVER_KEYS}
    for name, value in choices.items():
        if value is not None or point[name] != "auto":
            point[name] = KEYS[name].parse(value)
    return make_options(point)


def estimate_problem_bytes(users: int, starts: int | str, exact: bool, matrix_rows: int = 0) -> int:
    """Return roughly what one problem holds at its peak: a few copies of its gains, its limits and its vectors."""
    copies = _UNAIDED_STARTS if isinstance(starts, str) else starts
    return 8 * copies * ((24 if exact else 5) * users**2 + 60 * users + matrix_rows * (5 * users + 20))


def estimate_problem_seconds(users: int, options: Options, exact: bool) -> float:
    """Return roughly how long one CPU core takes to solve a problem, by the ratios in docs/performance.md."""
    boxes = options.certify.max_boxes if options.certify else 0
    runs = options.starts * (_COST_OF_ERRORS if exact else 1) + (_COST_OF_SEARCH if options.local_search else 0)
    runs *= COST_OF_SLEEP if options.sleep else 1
    return 1e-9 * (options.solver.typical_iterations * runs + 30 * boxes) * users**2
