"""A solver's trace as the two datasets that results hold."""

from typing import Any

import numpy as np

from mimo_jax.backend.context import to_numpy
from mimo_jax.core.status import HISTORY_ITERATIONS, TRACE_LENGTH, TRACE_SLOTS
from mimo_jax.problem.types import Solution


def split_trace(trace: Any, solution: Solution) -> dict[str, np.ndarray]:
    """Return the efficiency by outer and by true iterations. Once a solver has ended, both hold the final value."""
    trace, final, iterations = to_numpy((trace, solution.energy_efficiency, solution.iterations))
    final = final[:, None]
    outer, history = np.split(np.full((len(final), TRACE_SLOTS), np.nan) if trace is None else trace, [TRACE_LENGTH], 1)
    has_ended = np.isnan(outer) | (np.arange(TRACE_LENGTH) == TRACE_LENGTH - 1)
    is_final = iterations[:, None] <= HISTORY_ITERATIONS
    return {
        "efficiency_trace": np.where(has_ended | np.isnan(final), final, outer),
        "efficiency_history": np.where(is_final | np.isnan(final), final, history),
    }
