"""A power limit for each antenna, as rows of a constraint matrix."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def compute_antenna_loads(share: Float[Array, "*batch bs element beam"]) -> Float[Array, "*batch _limit _stream"]:
    """Return the rows by which antenna m of station l, at row l·M + m, sends Σₖ |wₖ[m]|²·pₖ. `share` is |w[m]|²."""
    *batch, cells, antennas, users = share.shape
    own_cell = jnp.eye(cells, dtype=bool)[:, None, :, None]
    return jnp.where(own_cell, share[..., None, :], 0).reshape(*batch, cells * antennas, cells * users)
