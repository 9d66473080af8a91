"""The fields that `Problem.from_channels` changes for antenna limits, and for beams that are still to be chosen."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import eagerly, is_traced, to_numpy, tracing
from mimo_jax.backend.kernel import kernel
from mimo_jax.core.errors import InputError
from mimo_jax.phy.from_arrays import BeamChoice
from mimo_jax.phy.given_arrays import read_array
from mimo_jax.problem.directions.beams import BeamSpace
from mimo_jax.problem.fields import list_limit_rows, widen_batch


def limit_antennas(problem: Any, choice: BeamChoice, max_antenna_power: Any) -> dict[str, Any]:
    """Return a `Problem`'s limits, followed by one for each antenna of each station."""
    if problem.uncertainty_set.link == "uplink":
        raise InputError("max_antenna_power limits a station's antennas, which do not transmit with link = uplink")
    limit, cells = read_array("max_antenna_power", max_antenna_power, float), problem.uncertainty_set.radius.shape[-2]
    sizes = (cells, choice.antenna_loads.shape[-2] // cells)
    batch = widen_batch(problem.batch_shape, "max_antenna_power", limit.shape, ("bs", "antenna"), sizes)
    xp = jnp if is_traced(problem, limit) else np
    rows = [xp.broadcast_to(x, batch + x.shape[-2:]) for x in (list_limit_rows(problem), choice.antenna_loads)]
    budgets = xp.broadcast_to(problem.max_power, rows[0].shape[:-1])
    limits = xp.broadcast_to(limit, batch + sizes).reshape(rows[1].shape[:-1])
    return {
        "cell": None,
        "constraint_matrix": xp.concat(rows, axis=-2),
        "max_power": xp.concat([budgets, limits], axis=-1),
    }


@kernel()
def _pose(space: BeamSpace) -> dict[str, Any]:
    return space.pose()


def free_beams(problem: Any, choice: BeamChoice) -> dict[str, Any]:
    """Return the fields that let the solver choose the beams of a `Problem`, which holds those to start from."""
    assert choice.span is not None
    choices = {"has_errors": bool(choice.has_errors), "limits_antennas": choice.antenna_loads is not None}
    space = BeamSpace.build(problem, choice.span, problem.uncertainty_set, **choices)
    if is_traced(space):
        with tracing():
            return _pose(space)
    with eagerly():
        return to_numpy(_pose(space))
