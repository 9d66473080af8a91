"""A task's digests. A GPU computes them itself, so that the many values of its users need not be copied."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from mimo_jax.backend.context import on_gpu, to_numpy
from mimo_jax.backend.kernel import kernel
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.task import Task
from mimo_jax.store.digest import ALL_DIGESTS, AT_BUDGET, compute_digests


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
    if problem.ap_costs is not None:
        asked["energy_per_bit"] = problem.ap_costs.energy_per_bit[:, None]
    xp, matrix = power.__array_namespace__(), problem.constraint_matrix
    load = (
        power @ np.equal.outer(problem.cell, np.unique(problem.cell))
        if problem.cell
        else xp.vecdot(matrix, power[:, None])
    )
    reached = (load >= AT_BUDGET * problem.max_power)[:, :budgets]
    at_budget = xp.where(xp.isnan(sum_rate), xp.nan, reached.mean(1, dtype=float))
    return compute_digests(data, asked, sum_rate.dtype.name) | {"at_budget_share": at_budget}


_digest_on_device = kernel("budgets")(_digest_batch)


def compute_task_digests(task: Task, problem: Problem, found: Mapping[str, Any]) -> dict[str, Array]:
    """Return the digests of a task that stores any, from its padded problems and what was `found` for them."""
    if not set(task.names) & set(ALL_DIGESTS) - {"consumed_power"}:  # a solution holds that one
        return {}
    points, trials = task.shape
    per_user = {name: found[name] for name in ("power", "rate", "true_rate", "worst_rate") if name in found}
    per_trial = {name: found[name] for name in ("sum_rate", "consumed_power")}
    if "rate_sample" in task.names:
        per_trial["trial"] = np.tile(task.trials.start + np.arange(trials), points)
    margins = np.resize([point.rate_margin for _, point in task.points], points)
    point = task.point
    # The antennas' limits follow the cells' budgets, and do not count among them.
    budgets = point.cells if point.limits_antennas else None
    margin = np.repeat(margins, trials).astype(task.precision)
    if on_gpu():
        return _digest_on_device(problem, per_user, per_trial, margin, budgets)
    problem, per_user, per_trial = to_numpy((problem, per_user, per_trial))
    with np.errstate(all="ignore"):  # in NumPy, which need not compile for each size
        return _digest_batch(problem, per_user, per_trial, margin, budgets)
