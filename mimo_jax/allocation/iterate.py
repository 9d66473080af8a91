"""What every solver reports of each problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation.network import PerCell, PerLane, PerUser


class Iterate(NamedTuple):
    """A solver's latest point. Between solvers it is stored rows first."""

    power: PerUser
    floor_price: PerUser
    """λ."""
    budget_price: PerCell
    """μ."""
    residual: PerLane
    iterations: Array
    converged: Array
    errors: Array | None
    """The worst channel errors for `power`, under the exact bound."""
    trace: Array | None
    """The efficiency after each outer iteration, if asked for; NaN where none has been recorded."""


def recorded(trace: Array | None, slot: Array, value: PerLane) -> Array | None:
    if trace is None:
        return None
    return jnp.where(jnp.arange(len(trace))[:, None] == slot, value, trace)
