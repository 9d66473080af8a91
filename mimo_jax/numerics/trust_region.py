"""The trust-region subproblem: the largest value of a quadratic on a sphere."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.backend.loops import while_in_blocks

_MOST_STEPS = 60
"""Newton's method needs under ten, except near the hard case, where each step at least halves the error."""


class _NewtonState(NamedTuple):
    shift: Array
    """μ less the largest eigenvalue."""
    unconverged: Any
    steps: Any


def solve_trust_region_subproblem(
    eigenvalues: Float[Array, "*#batch span"], linear: Float[Array, "*batch span"]
) -> Float[Array, "*batch span"]:
    """Return the unit vector d that maximises Σ eigenvalues·d² + 2·linear·d.

    It is d = linear/(μ − eigenvalues), for the μ at or above the largest eigenvalue that makes ‖d‖ = 1. Newton's method
    on this secular equation, in the form 1/‖d‖ = 1, climbs to μ from below without overshooting.

    Source: J. Moré and D. Sorensen, "Computing a trust region step", SIAM J. Sci. Stat. Comput., 1983.

    Args:
        eigenvalues: of the quadratic term, with the largest last.
        linear: the linear term, in the basis of the eigenvectors.
    """
    eps = jnp.finfo(linear.dtype).eps
    scale = jnp.maximum(jnp.abs(eigenvalues).max(-1), jnp.abs(linear).max(-1))[..., None]
    scale = jnp.where(scale > 0, scale, 1)
    gaps, linear = (eigenvalues[..., -1:] - eigenvalues) / scale, linear / scale
    # In the "hard case" the linear term is 0 along the top eigenvector. A term below rounding removes the case.
    top = linear[..., -1]
    linear = linear.at[..., -1].set(jnp.where(jnp.abs(top) > eps, top, eps))

    def newton(state: _NewtonState) -> _NewtonState:
        inverse = 1 / (gaps + state.shift)
        squares = (linear * inverse) ** 2
        squared_length = squares.sum(-1, keepdims=True)
        excess = jnp.sqrt(squared_length) - 1
        step = excess * squared_length / (squares * inverse).sum(-1, keepdims=True)
        return _NewtonState(state.shift + jnp.maximum(step, 0), (excess > 64 * eps).any(), state.steps + 1)

    first = _NewtonState((jnp.abs(linear) - gaps).max(-1, keepdims=True), True, 0)
    last = while_in_blocks(lambda state: state.unconverged & (state.steps < _MOST_STEPS), newton, first, block=10)
    direction = linear / (gaps + last.shift)
    return direction / jnp.linalg.norm(direction, axis=-1, keepdims=True)
