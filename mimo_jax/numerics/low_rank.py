"""Hermitian positive definite matrices A = diag(d) + Σ weight·vvᴴ + C, factorised in the cheaper of two ways.

With few vectors v and no dense term C, the matrix inversion lemma gives

    A⁻¹ = D^(−½)·(I − B(I + BᴴB)⁻¹Bᴴ)·D^(−½),     where B has the columns √weight·D^(−½)·v,

whose cost grows only linearly with the length of the vectors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array

_LEAST_DIAGONAL = 64
"""In rounding errors of the largest eigenvalue. Under it the computed matrix could be indefinite."""


def _sum_squares(x: Array, axis: int) -> Array:
    return (x.real**2 + x.imag**2).sum(axis)


class Factorization(NamedTuple):
    """A batch of such matrices. No derivative passes through them, as they only scale steps and bound errors."""

    factor: Array
    """The lower Cholesky factor of A, or under the lemma of I + BᴴB."""
    columns: Array | None = None
    """B, under the lemma."""
    scale: Array | None = None
    """D^(−½) as a column, under the lemma."""

    def solve(self, right: Array) -> Array:
        """Return A⁻¹·right, for columns of the shape [..., entry, column]."""
        if self.columns is None or self.scale is None:
            return cho_solve((self.factor, True), right)
        right = self.scale * right
        return self.scale * (right - self.columns @ cho_solve((self.factor, True), self.columns.mT.conj() @ right))

    def invert_diagonal(self) -> Array:
        """Return the diagonal of A⁻¹."""
        if self.columns is None or self.scale is None:
            identity = jnp.broadcast_to(jnp.eye(self.factor.shape[-1], dtype=self.factor.dtype), self.factor.shape)
            return _sum_squares(solve_triangular(self.factor, identity, lower=True), -2)
        leverage = _sum_squares(solve_triangular(self.factor, self.columns.mT.conj(), lower=True), -2)
        return self.scale[..., 0] ** 2 * jnp.maximum(1 - leverage, jnp.finfo(leverage.dtype).eps)


def factorize(diagonal: Array, vectors: Array, weight: Array, dense: Array | None = None) -> Factorization:
    """Factorise A. The batch axes of the arguments are broadcast against each other.

    Args:
        diagonal: d ≥ 0, [..., entry or 1].
        vectors: v, [..., vector, entry].
        weight: At least 0, [..., vector].
        dense: C, positive semidefinite, [..., entry, entry].
    """
    diagonal, vectors, weight, dense = jax.lax.stop_gradient((diagonal, vectors, weight, dense))
    columns, (count, size) = (jnp.sqrt(weight)[..., None] * vectors).mT, vectors.shape[-2:]
    trace = _sum_squares(columns, -2).sum(-1) + (0 if dense is None else jnp.trace(dense, axis1=-2, axis2=-1).real)
    limits = jnp.finfo(trace.dtype)
    diagonal = jnp.maximum(diagonal, _LEAST_DIAGONAL * limits.eps * trace[..., None] + limits.tiny**0.5)[..., None]
    if dense is not None or size <= 2 * count:
        matrix = columns @ columns.mT.conj() + (0 if dense is None else dense) + diagonal * jnp.eye(size, dtype=bool)
        return Factorization(jax.lax.linalg.cholesky(matrix, symmetrize_input=False))
    scale = jax.lax.rsqrt(diagonal)
    columns = scale * columns
    gram = columns.mT.conj() @ columns + jnp.eye(count, dtype=bool)
    return Factorization(jax.lax.linalg.cholesky(gram, symmetrize_input=False), columns, scale)
