"""A chunk's digests, computed on its device, so that the many values of its users need not be copied."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import map_batch
from mimo_jax.engine.task import Task
from mimo_jax.problem.constraints import constraints_of
from mimo_jax.problem.types import Problem
from mimo_jax.results.digest import ALL_DIGESTS, AT_BUDGET, digest


@kernel()
def _digest(problem: Problem, per_user: dict, per_trial: dict, rate_margin: Any) -> dict[str, Array]:
    power, sum_rate = per_user["power"], per_trial["sum_rate"]
    consumed = power.sum(1) / problem.amplifier_efficiency + problem.circuit_power + problem.traffic_power * sum_rate
    data = {name: values[:, None] for name, values in per_user.items()} | per_trial | {"consumed_power": consumed}
    asked = {
        "min_rate": (problem.min_rate / (1 + rate_margin[:, None]))[:, None],
        "weight": problem.weight[:, None],
        "traffic_power": problem.traffic_power,
    }
    reached = map_batch(constraints_of(problem).usage, power) >= AT_BUDGET * problem.max_power
    at_budget = jnp.where(jnp.isnan(sum_rate), jnp.nan, reached.mean(1, dtype=float))
    return digest(data, asked, sum_rate.dtype.name) | {"consumed_power": consumed, "at_budget_share": at_budget}


def digests_of(task: Task, problem: Problem, found: Mapping[str, Any]) -> dict[str, Array]:
    """The digests of a task that stores any, from its padded problems and what was `found` for them."""
    if not set(task.names) & set(ALL_DIGESTS):
        return {}
    along, across = task.shape
    per_user = {name: found[name] for name in ("power", "rate", "true_rate", "worst_rate") if name in found}
    per_trial = {"sum_rate": found["sum_rate"]}
    if "rate_sample" in task.names:
        per_trial["trial"] = np.tile(task.trials.start + np.arange(across), along)
    margins = np.resize([point.get("rate_margin", 0) for _, point in task.points], along)
    return _digest(problem, per_user, per_trial, np.repeat(margins, across).astype(task.precision))
