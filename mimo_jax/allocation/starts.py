"""Starting points. The problem is not convex, so different ones end at different local optima."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation.network import Network, PerUser

START_LEVEL = 1e-3
"""A start's powers, as a share of the budget, for a user that it favours fully."""
_NEGLECTED = 1e-6


def starting_power(network: Network, start: Array, starts: int, prefer_solo: bool) -> PerUser:
    """Start 0 favours everyone, start n only the n-th strongest user, and later ones scattered subsets.

    A single start is the solo one where no user has a floor. The starts for any count are among those
    for a larger count, so more starts never do worse.
    """
    users = len(network.own)
    index = np.arange(users)[:, None]
    strength = network.weight * network.own
    even = jnp.asarray(1 - 0.01 * index / users, strength.dtype)  # the tilt breaks ties between equal users
    if starts == 1:
        solo = jnp.where(index == jnp.argmax(strength, axis=0), 1, _NEGLECTED).astype(strength.dtype)
        return START_LEVEL * jnp.where((network.target > 0).any(0) | (not prefer_solo), even, solo)
    rank = jnp.argsort(jnp.argsort(-strength, axis=0), axis=0)
    solo = jnp.where(rank == start - 1, 1, _NEGLECTED).astype(strength.dtype)
    # Multiples of irrational numbers scatter evenly and need no random generator.
    spread = np.modf(np.sqrt(2.5 + index) * np.pi * np.arange(starts) * (1 + index))[0]
    scattered = jnp.asarray(_NEGLECTED ** (spread**2), strength.dtype)[:, start]
    return START_LEVEL * jnp.where(start == 0, even, jnp.where(start <= users, solo, scattered))
