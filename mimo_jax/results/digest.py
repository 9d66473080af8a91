"""The few numbers a trial that summaries need of its per-user datasets."""

from collections.abc import Mapping
from typing import Any

from mimo_jax.core.status import TOLERANCE


def digest(data: Mapping[str, Any], point: Mapping[str, Any], precision: str) -> dict[str, Any]:
    """Reduce per-user datasets to the totals and shares that summaries need.

    A rate counts as too low only if it misses by more than twice the solver's tolerance, so that a QoS constraint that
    is merely active is not counted. A cell is at its budget from 99.9% of it on, as solvers approach a limit from
    inside.

    Args:
        data: `sum_rate` [trial] and any of `power`, `rate`, `true_rate` and `worst_rate` [trial, cell, user], as NumPy
            or JAX arrays.
        point: `min_rate` in bit/s and `max_power` in W. The share that needs a missing one is left out.
        precision: That of the solver, which sets the tolerance.

    Returns:
        One value a trial for each quantity that can be computed, NaN where the trial has no powers.
    """
    threshold = 1 - 2 * TOLERANCE[precision]
    found = {}
    if "power" in data:
        by_cell = data["power"].sum(2)
        found["transmit_power"] = by_cell.sum(1)
        if "max_power" in point:
            found["at_budget_share"] = (by_cell >= 0.999 * point["max_power"]).mean(1, dtype=float)
    if "true_rate" in data and "min_rate" in point:
        found["below_floor_share"] = (data["true_rate"] < threshold * point["min_rate"]).mean((1, 2), dtype=float)
    if "rate" in data:
        found["min_user_rate"] = data["rate"].min((1, 2))
    for share, name in (("below_promise_share", "true_rate"), ("breakable_share", "worst_rate")):
        if name in data and "rate" in data:
            found[share] = (data[name] < threshold * data["rate"]).mean((1, 2), dtype=float)
    xp = data["sum_rate"].__array_namespace__()
    return {name: xp.where(xp.isnan(data["sum_rate"]), xp.nan, values) for name, values in found.items()}
