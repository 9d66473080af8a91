"""The trials for which a user's solver or beamformer gave no usable powers: finding them, and telling the user once."""

import numpy as np

from mimo_jax.allocation.options import parse_options
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.core.errors import warn
from mimo_jax.core.status import Status
from mimo_jax.functions.calling import describe_place
from mimo_jax.problem.types import Problem, Solution
from mimo_jax.scenario.custom import is_function
from mimo_jax.scenario.scenario import Index, Scenario
from mimo_jax.store.schema import Block

UNANSWERED = "unanswered"
"""The entry of a computed block that marks those trials. No file stores it."""


def find_unanswered(problem: Problem, solution: Solution, wanted: np.ndarray) -> np.ndarray:
    """Return the rows without usable powers. Infeasible problems do not count, as NaN is their answer."""
    unusable = (np.asarray(solution.status) == Status.INVALID) & wanted
    if not unusable.any():
        return unusable
    status = np.asarray(solve_rows(problem, unusable, parse_options(objective="min-power"))[0].status)
    return unusable & (status != Status.INVALID) & (status != Status.INFEASIBLE)


class Unanswered:
    """Counts a run's unanswered trials, so that each solver gets one warning."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._found: dict[str, tuple[int, tuple[Index, int]]] = {}

    def observe(self, block: Block) -> None:
        if UNANSWERED in block.data and (rows := np.flatnonzero(block.data[UNANSWERED])).size:
            point = self._scenario.point(block.point)
            role = "solver" if is_function(point.solver) else "beamformer"
            solver = f"the {role} {point[role].name}"
            first = block.point, block.trials[rows[0]]
            count, earlier = self._found.get(solver, (0, first))
            self._found[solver] = count + len(rows), min(earlier, first)

    def report(self) -> None:
        for solver, (count, (index, trial)) in self._found.items():
            place = describe_place(tuple(self._scenario.axes), self._scenario.point(index), trial)
            warn(
                f"{solver} returned NaN, infinite or negative powers, so {count:,} trial(s) are INVALID, first {place}"
            )
