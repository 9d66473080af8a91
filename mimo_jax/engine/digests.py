"""A chunk's digests, computed on its device, so that the many values of its users need not be copied."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.kernel import kernel
from mimo_jax.problem.constraints import constraint_kind
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.task import Task
from mimo_jax.store.digest import ALL_DIGESTS, AT_BUDGET, digest


@kernel("budgets")
def _digest_batch(
    problem: Problem, per_user: dict, per_trial: dict, rate_margin: Any, budgets: int | None
) -> dict[str, Array]:
    """Return the digests of a batch.

    Rates are judged against the minimum rates without their margin. The first `budgets` power limits count, or all.
    """
    power, sum_rate = per_user["power"], per_trial["sum_rate"]
    data = {name: values[:, None] for name, values in per_user.items()} | per_trial
    asked = {
        "min_rate": (problem.min_rate / (1 + rate_margin[:, None]))[:, None],
        "weight": problem.weight[:, None],
        "traffic_power": problem.traffic_power,
    }
    reached = (constraint_kind(problem).load(problem, power) >= AT_BUDGET * problem.max_power)[:, :budgets]
    at_budget = jnp.where(jnp.isnan(sum_rate), jnp.nan, reached.mean(1, dtype=float))
    return digest(data, asked, sum_rate.dtype.name) | {"at_budget_share": at_budget}


def digests_of(task: Task, problem: Problem, found: Mapping[str, Any]) -> dict[str, Array]:
    """Return the digests of a task that stores any, from its padded problems and what was `found` for them."""
    if not set(task.names) & set(ALL_DIGESTS) - {"consumed_power"}:  # a solution holds that one
        return {}
    along, across = task.shape
    per_user = {name: found[name] for name in ("power", "rate", "true_rate", "worst_rate") if name in found}
    per_trial = {name: found[name] for name in ("sum_rate", "consumed_power")}
    if "rate_sample" in task.names:
        per_trial["trial"] = np.tile(task.trials.start + np.arange(across), along)
    margins = np.resize([point.rate_margin for _, point in task.points], along)
    point = task.point
    # The antennas' limits follow the cells' budgets, and do not count among them.
    budgets = point.cells if point.limits_antennas else None
    return _digest_batch(problem, per_user, per_trial, np.repeat(margins, across).astype(task.precision), budgets)
