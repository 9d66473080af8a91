"""What became of a trial."""

from enum import IntEnum

import numpy as np


class Status(IntEnum):
    """The outcome of one allocation problem."""

    SOLVED = 0
    """Floors, budgets and the KKT conditions hold to 1e-6 (1e-3 in float32)."""
    INFEASIBLE = 1
    """Proved: no powers meet the floors within the budgets. The values are NaN."""
    UNCONVERGED = 2
    """The best feasible point found, or NaN without one."""
    VIOLATED = 3
    """A baseline's or a caller's powers break a floor or a budget."""
    RELAXED = 4
    """Solved under floors lowered by `floor_scale`."""
    INVALID = 5
    """Bad values under tracing, or a point of a sweep that has no meaning. The values are NaN."""
    FEASIBLE = 6
    """A baseline's or a caller's powers meet the constraints."""


TOLERANCE = {"float64": 1e-6, "float32": 1e-3}
TRACE_LENGTH = 32


def tally(counts: np.ndarray) -> str:
    """How many trials have each status, from counts indexed by its code."""
    return ", ".join(f"{count:,} {Status(code).name.lower()}" for code, count in enumerate(counts) if count)


def has_powers(status: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Whether each trial holds powers, be they feasible or not."""
    return counts_as_feasible(status, value) | (status == Status.VIOLATED) | (status == Status.RELAXED)


def counts_as_feasible(status: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Whether each trial holds powers that meet the original constraints."""
    unconverged = (status == Status.UNCONVERGED) & ~np.isnan(value)
    return (status == Status.SOLVED) | (status == Status.FEASIBLE) | unconverged
