"""The choices that select a solver's kernels, and the memory that they need."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mimo_jax.core.errors import InputError
from mimo_jax.scenario.checks import solver_conflict
from mimo_jax.scenario.keys import KEYS, SOLVER_KEYS, require_function


class Options(NamedTuple):
    objective: str = "efficiency"
    solver: str | Callable = "fixed-point"
    starts: int = 1
    when_infeasible: str = "flag"
    dual_step: str = "log"
    trace: bool = False
    checked: bool = False
    """Whether the values have passed `check_values`, which spares the kernels a pass over the gains."""


def checked_options(**choices: Any) -> Options:
    """Options from a caller's words."""
    values = {name: KEYS[name].parse(value) for name, value in choices.items()}
    require_function(values["solver"])
    if conflict := solver_conflict(values):
        raise InputError(conflict)
    return options_of(values)


def options_of(point: Mapping[str, Any]) -> Options:
    solver = point["solver"]
    chosen = Options(**{name: point[name] for name in SOLVER_KEYS if name in Options._fields})
    return chosen._replace(solver="fixed-point" if solver == "auto" else getattr(solver, "function", solver))


def bytes_a_problem(users: int, starts: int, exact: bool) -> int:
    """What solving one problem holds at its peak."""
    return 8 * starts * ((16 if exact else 5) * users**2 + 60 * users)


def core_seconds_a_problem(users: int, options: Options, exact: bool) -> float:
    """Roughly how long one CPU core takes to solve a problem, by the ratios in docs/performance.md."""
    return 5e-8 * users**2 * options.starts * (15 if options.solver == "subgradient" else 1) * (50 if exact else 1)
