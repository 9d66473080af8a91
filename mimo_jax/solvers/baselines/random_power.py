"""The baseline `random`. It is called as a user's function is, which gives it each trial's random key."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.trees import map_batch
from mimo_jax.problem.normalized import NormalizedProblem, normalize, power_unit
from mimo_jax.problem.objectives import SumRate
from mimo_jax.problem.types import Problem


@jax.jit
def draw_random_power(problem: Problem, key: Any) -> Array:
    """Return each stream's equal share of the limits times its own uniform number in (0, 1), in W.

    For links with budgets of their own, that is the uniform power that papers on learned power control compare with.
    """
    batch = jax.tree.map(lambda x: jnp.asarray(x)[None], problem)
    split = (map_batch(NormalizedProblem.equal_split, normalize(batch, SumRate())) * power_unit(batch))[0]
    # A key for each user, as the numbers of one key depend on JAX's settings. 23 bits are exact in either precision.
    keys = jax.vmap(jax.random.fold_in, (None, 0))(
        jax.random.wrap_key_data(key, impl="threefry2x32"), jnp.arange(len(split))
    )
    return split * ((jax.random.key_data(keys)[:, 0] >> 9).astype(split.dtype) + 0.5) * 2.0**-23
