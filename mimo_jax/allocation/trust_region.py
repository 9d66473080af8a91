"""The largest value of a quadratic on a sphere."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.backend.loops import while_in_blocks

_MOST_STEPS = 60


def maximiser(
    eigenvalues: Float[Array, "*batch span"], linear: Float[Array, "*batch span"]
) -> Float[Array, "*batch span"]:
    """The unit vector d that maximises Σ eigenvalues·d² + 2 linear·d. Eigenvalues ascend.

    It is d = linear / (μ − eigenvalues) for the μ ≥ the top eigenvalue that makes ‖d‖ = 1. Newton's
    method on 1/‖d‖ climbs to that μ from below without overshooting.
    """
    eps = jnp.finfo(linear.dtype).eps
    scale = jnp.maximum(jnp.abs(eigenvalues).max(-1), jnp.abs(linear).max(-1))[..., None]
    scale = jnp.where(scale > 0, scale, 1)
    gaps, linear = (eigenvalues[..., -1:] - eigenvalues) / scale, linear / scale
    # In the hard case nothing pulls along the top eigenvector. A pull below rounding removes the case.
    top = linear[..., -1]
    linear = linear.at[..., -1].set(jnp.where(jnp.abs(top) > eps, top, eps))

    def newton(state: tuple) -> tuple:
        shift, _, count = state
        inverse = 1 / (gaps + shift)
        squares = (linear * inverse) ** 2
        length2 = squares.sum(-1, keepdims=True)
        excess = jnp.sqrt(length2) - 1
        step = excess * length2 / (squares * inverse).sum(-1, keepdims=True)
        return shift + jnp.maximum(step, 0), (excess > 64 * eps).any(), count + 1

    lowest = (jnp.abs(linear) - gaps).max(-1, keepdims=True)
    shift, _, _ = while_in_blocks(lambda s: s[1] & (s[2] < _MOST_STEPS), newton, (lowest, True, 0), block=10)
    direction = linear / (gaps + shift)
    return direction / jnp.linalg.norm(direction, axis=-1, keepdims=True)
