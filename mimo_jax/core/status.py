"""What became of a trial."""

from enum import IntEnum

import numpy as np


class Status(IntEnum):
    """The outcome of one power allocation problem.

    `Solution.status` and the dataset `status` of a sweep hold these codes as integers, so compare them with the
    members: `solution.status == Status.SOLVED` is a mask of the solved problems.

    Examples:
        >>> Status(1).name
        'INFEASIBLE'
    """

    SOLVED = 0
    """The QoS constraints, the power budgets and the KKT conditions hold to 1e-6 (1e-3 in float32)."""
    INFEASIBLE = 1
    """It is proved that no powers meet the minimum rates within the budgets. The values are NaN."""
    UNCONVERGED = 2
    """The solver stopped short. The values are those of the best feasible point found, or NaN without one."""
    VIOLATED = 3
    """A baseline's or a caller's powers break a QoS constraint or a power budget."""
    RELAXED = 4
    """The problem was infeasible, and was solved with its minimum rates lowered by `floor_scale`."""
    INVALID = 5
    """The input has no meaning, where no error can be raised: under `jax.jit`, or at one point of a sweep.

    The values are NaN.
    """
    FEASIBLE = 6
    """A baseline's or a caller's powers meet the constraints. They need not be optimal."""
    PARTIAL = 7
    """The problem was infeasible, and was solved for the users who are `admitted`. The others have no power."""


TOLERANCE = {"float64": 1e-6, "float32": 1e-3}
"""The relative error that `SOLVED` allows: well above each precision's rounding, so that a solver can reach it."""
TRACE_LENGTH = 32
"""The outer iterations that `efficiency_trace` holds. It is a dimension of results files, so it must not change."""
HISTORY_ITERATIONS = np.r_[1:40, 40:100:5, 100:400:20, 400:1000:50, 1000:4000:200, 4000:10_000:500, 10_000:50_001:5000]
"""The counts of iterations after which `efficiency_history` holds the efficiency."""
TRACE_SLOTS = TRACE_LENGTH + len(HISTORY_ITERATIONS)
"""A solver's trace holds both: first the outer iterations, and then the history."""


def tally(counts: np.ndarray) -> str:
    """Return in words how many trials have each status, from counts that are indexed by its code."""
    return ", ".join(f"{count:,} {Status(code).name.lower()}" for code, count in enumerate(counts) if count)


def has_powers(status: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Whether each trial holds powers, be they feasible or not."""
    return counts_as_feasible(status, value) | np.isin(status, (Status.VIOLATED, Status.RELAXED, Status.PARTIAL))


def counts_as_feasible(status: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Whether each trial holds powers that meet the original constraints."""
    unconverged = (status == Status.UNCONVERGED) & ~np.isnan(value)
    return (status == Status.SOLVED) | (status == Status.FEASIBLE) | unconverged
