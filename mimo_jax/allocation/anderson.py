"""Anderson acceleration: from the last few steps of a fixed-point iteration, a guess at where they lead."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.allocation.lanes import contract, eliminate
from mimo_jax.allocation.network import PerUser

DEPTH = 3
_RIDGE = 1e-4
_LONGEST_REACH = 10


class History(NamedTuple):
    residual: PerUser
    """How far the last step was from a fixed point."""
    bends: Float[Array, "depth user lane"]
    """How much each remembered step lowered the residual."""
    moves: Any
    """How each moved the iteration's output: a pytree with the depth first."""


def no_history(residual: PerUser, move: Any) -> History:
    """For residuals and moves shaped like these."""
    bends, moves = jax.tree.map(lambda x: jnp.zeros((DEPTH, *x.shape), x.dtype), (residual, move))
    return History(jnp.zeros_like(residual), bends, moves)


def remembered(history: History, step: Array, residual: PerUser, move: Any, counts: Array) -> History:
    """The history with its oldest step replaced, by a blank in the lanes where this one does not count."""

    def replaced(old: Array, new: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(old, jnp.where(counts, new, 0), jax.lax.rem(step, DEPTH), 0)

    return History(residual, *jax.tree.map(replaced, history[1:], (history.residual - residual, move)))


def leap(history: History) -> Any:
    """The further move that would cancel most of the residual if the iteration were linear."""
    bends = history.bends
    gram = contract(bends[:, None], bends[None], 2)
    eye = jnp.eye(DEPTH, dtype=gram.dtype)[..., None]
    ridged = gram + eye * (_RIDGE * gram + jnp.finfo(gram.dtype).tiny ** 0.5)
    reach = eliminate(ridged, contract(bends, history.residual[None], 1)[:, None])[:, 0]
    # A leap backwards leads to a saddle point, which the plain iteration is leaving.
    reach = jnp.where(reach.sum(0) > -0.5, reach, 0) / jnp.maximum(jnp.abs(reach).sum(0) / _LONGEST_REACH, 1)
    return jax.tree.map(lambda x: (x * reach.reshape(DEPTH, *[1] * (x.ndim - 2), -1)).sum(0), history.moves)
