"""Anderson acceleration of a fixed-point iteration x ← g(x).

With residuals f = g(x) − x, it finds the coefficients c that minimise ‖f − ΔF·c‖ over the last few changes ΔF of the
residual, and continues from g(x) + ΔG·c. For a linear g that is the best point in the span of those steps.

Source: H. Walker and P. Ni, "Anderson acceleration for fixed-point iterations", SIAM J. Numer. Anal., 2011.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mimo_jax.backend.ops import contract, eliminate

Vector = Float[Array, "entry batch"]

_RIDGE = 1e-4
"""Relative to the diagonal. Successive steps become parallel as the iteration converges, and this keeps c finite."""
_LARGEST_COEFFICIENTS = 10
"""On Σ|c|. The iteration is seldom linear over more steps than this."""
_LARGEST_BACKWARD_STEP = 0.5
"""In steps of the iteration: enough to reach the middle of an oscillation."""


class History(NamedTuple):
    """The last few steps of each iteration of a batch."""

    residual: Vector
    """f at the last step."""
    residual_diffs: Float[Array, "memory entry batch"]
    """ΔF: how much each remembered step lowered the residual."""
    iterate_diffs: Any
    """ΔG: how each moved g(x). A pytree with the memory first, whose first leaf is shaped like `residual_diffs`."""


def empty_history(memory: int, residual: Vector, iterate: Any) -> History:
    """Return room for `memory` steps, with residuals and iterates shaped like these."""
    diffs = jax.tree.map(lambda x: jnp.zeros((memory, *x.shape), x.dtype), (residual, iterate))
    return History(jnp.zeros_like(residual), *diffs)


def update_history(history: History, step: Any, residual: Vector, change: Any, valid: Bool[Array, " batch"]) -> History:
    """Return the history with its oldest step replaced.

    Args:
        history: the steps so far.
        step: the number of this step, which chooses its place.
        residual: f at this step.
        change: how g(x) differs from that of the step before.
        valid: false where g itself has changed since the step before. A blank is stored there.
    """

    def replace_oldest(old: Array, new: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(old, jnp.where(valid, new, 0), jax.lax.rem(step, len(old)), 0)

    return History(residual, *jax.tree.map(replace_oldest, history[1:], (history.residual - residual, change)))


def extrapolate(history: History, ridge: float = _RIDGE, reach: float = _LARGEST_COEFFICIENTS) -> Any:
    """Return ΔG·c, the move from g(x) that would cancel most of the residual if g were linear.

    The method finds any fixed point, including a saddle point that the plain iteration is leaving. As a safeguard, the
    move is 0 if it goes far back over the last steps, or against the residual.
    """
    residual, diffs, _ = history
    gram = contract(diffs[:, None], diffs[None], 2)
    eye = jnp.eye(len(diffs), dtype=gram.dtype)[..., None]
    ridged = gram + eye * (ridge * gram + jnp.finfo(gram.dtype).tiny ** 0.5)
    mixing = eliminate(ridged, contract(diffs, residual[None], 1)[:, None])[:, 0]
    along_residual = (mixing * contract(jax.tree.leaves(history.iterate_diffs)[0], residual[None], 1)).sum(0)
    forward = mixing.sum(0) > -_LARGEST_BACKWARD_STEP
    forward &= along_residual >= -_LARGEST_BACKWARD_STEP * contract(residual, residual, 0)
    mixing = jnp.where(forward, mixing, 0) / jnp.maximum(jnp.abs(mixing).sum(0) / reach, 1)
    return jax.tree.map(lambda x: (x * mixing.reshape(len(x), *[1] * (x.ndim - 2), -1)).sum(0), history.iterate_diffs)
