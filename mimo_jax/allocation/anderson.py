"""Anderson acceleration: from the last few steps of a fixed-point iteration, a guess at where they lead."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.allocation.network import PerUser
from mimo_jax.backend.ops import contract, eliminate

_RIDGE = 1e-4
_LONGEST_REACH = 10
_SETBACK = 0.5
"""How many steps a leap may go back: enough to reach the middle of an oscillation."""


class History(NamedTuple):
    residual: PerUser
    """How far the last step was from a fixed point."""
    bends: Float[Array, "depth user lane"]
    """How much each remembered step lowered the residual."""
    moves: Any
    """How each moved the iteration's output: a pytree with the depth first, whose first leaf is like `bends`."""


def no_history(depth: int, residual: PerUser, move: Any) -> History:
    """Room for `depth` steps, with residuals and moves shaped like these."""
    bends, moves = jax.tree.map(lambda x: jnp.zeros((depth, *x.shape), x.dtype), (residual, move))
    return History(jnp.zeros_like(residual), bends, moves)


def remembered(history: History, step: Array, residual: PerUser, move: Any, counts: Array) -> History:
    """The history with its oldest step replaced, by a blank in the lanes where this one does not count."""

    def replaced(old: Array, new: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(old, jnp.where(counts, new, 0), jax.lax.rem(step, len(old)), 0)

    return History(residual, *jax.tree.map(replaced, history[1:], (history.residual - residual, move)))


def leap(history: History) -> Any:
    """The further move that would cancel most of the residual if the iteration were linear."""
    residual, bends, _ = history
    gram = contract(bends[:, None], bends[None], 2)
    eye = jnp.eye(len(bends), dtype=gram.dtype)[..., None]
    ridged = gram + eye * (_RIDGE * gram + jnp.finfo(gram.dtype).tiny ** 0.5)
    reach = eliminate(ridged, contract(bends, residual[None], 1)[:, None])[:, 0]
    # A long leap back over the last steps, or against the residual, leads to a saddle point that is being left.
    along = contract(jax.tree.leaves(history.moves)[0], residual[None], 1)
    onward = (reach.sum(0) > -_SETBACK) & ((reach * along).sum(0) >= -_SETBACK * contract(residual, residual, 0))
    reach = jnp.where(onward, reach, 0) / jnp.maximum(jnp.abs(reach).sum(0) / _LONGEST_REACH, 1)
    return jax.tree.map(lambda x: (x * reach.reshape(len(x), *[1] * (x.ndim - 2), -1)).sum(0), history.moves)
