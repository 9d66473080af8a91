"""The power limits of a cellular trial, as the fields of its `Problem`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mimo_jax.channel.cellular.config import Model
from mimo_jax.problem.types import label_equal_cells


def build_limits(
    model: Model,
    antenna_share: Float[Array, "bs element beam"] | None,
    max_power: Float[Array, ""],
    max_antenna_power: Float[Array, ""] | None,
) -> dict[str, Any]:
    """Return `max_power`, with the `cell` or the `constraint_matrix` that says what it limits.

    On the uplink each user has a budget, and on the downlink each cell. With antenna limits, A·p ≤ b has the L cells'
    budgets first. Row L + l·M + m then says that antenna m of station l sends Σₖ |wₖ[m]|²·pₖ ≤ `max_antenna_power`.

    Args:
        model: The link and the sizes.
        antenna_share: |w[m]|², or None if antennas have no limits.
        max_power: Each transmitter's budget, in W.
        max_antenna_power: In W, if there are shares.
    """
    cells, users = model.cells, model.users
    if model.link == "uplink":
        return {"cell": None, "max_power": max_power}
    if antenna_share is None or max_antenna_power is None:
        return {"cell": label_equal_cells(cells, users), "max_power": max_power}
    own_cell = np.eye(cells)
    by_antenna = (antenna_share[:, :, None] * own_cell[:, None, :, None]).reshape(-1, cells * users)
    return {
        "constraint_matrix": jnp.concatenate([own_cell.repeat(users, 1), by_antenna]),
        "max_power": jnp.where(np.arange(cells + len(by_antenna)) < cells, max_power, max_antenna_power),
    }
