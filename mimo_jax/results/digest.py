"""The few numbers a trial that summaries need of its per-user datasets."""

from collections.abc import Mapping
from typing import Any

from mimo_jax.core.status import TOLERANCE


def digest(data: Mapping[str, Any], point: Mapping[str, Any], precision: str) -> dict[str, Any]:
    """Totals and shares, one a trial, from whichever per-user datasets `data` holds.

    The arrays may be NumPy's or, on a device, JAX's. A miss inside the solver's own tolerance is no miss.
    """
    short = 1 - 2 * TOLERANCE[precision]
    found = {}
    if "power" in data:
        by_cell = data["power"].sum(2)
        found["transmit_power"] = by_cell.sum(1)
        found["at_budget_share"] = (by_cell >= 0.999 * point["max_power"]).mean(1, dtype=float)
    if "true_rate" in data:
        found["below_floor_share"] = (data["true_rate"] < short * point["min_rate"]).mean((1, 2), dtype=float)
    if "rate" in data:
        found["min_user_rate"] = data["rate"].min((1, 2))
    for share, name in (("below_promise_share", "true_rate"), ("breakable_share", "worst_rate")):
        if name in data and "rate" in data:
            found[share] = (data[name] < short * data["rate"]).mean((1, 2), dtype=float)
    xp = data["sum_rate"].__array_namespace__()
    return {name: xp.where(xp.isnan(data["sum_rate"]), xp.nan, values) for name, values in found.items()}
