"""Factorisations of many small Hermitian matrices side by side, with the batch last.

A library takes such matrices one at a time, and spends longer on each call than on its arithmetic.

Source: G. Golub and C. Van Loan, "Matrix Computations", on pivoted Cholesky and Householder tridiagonalisation.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

Matrices = Complex[Array, "n n *batch"]
Vectors = Complex[Array, "n *batch"]
Reals = Float[Array, "n *batch"]


def _squared(x: Array) -> Array:
    return x.real**2 + x.imag**2


def _inverse_root(x: Array) -> Array:
    return jnp.where(x > 0, jax.lax.rsqrt(x), 0)


def factorize(matrix: Matrices) -> Matrices:
    """Return vectors f, along the first axis, with Σ f·fᴴ equal to a positive semidefinite matrix of any rank."""
    places = jnp.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))

    def take_largest(rest: Matrices, _: None) -> tuple[Matrices, Vectors]:
        diagonal = jnp.where(places[:, None] == places, rest.real, 0).sum(0)
        pivot = diagonal.max(0)
        is_chosen = places == jnp.where(diagonal == pivot, places, len(matrix)).min(0)
        column = jnp.where(is_chosen[:, None], rest, 0).sum(0).conj()
        # The largest entry is the pivot, unless all that is left is rounding, which then must not be magnified.
        largest = jnp.maximum(abs(column.real), abs(column.imag)).max(0)
        vector = column * _inverse_root(jnp.where(pivot > 0, largest, 0))
        return rest - vector[:, None] * vector.conj(), vector

    return jax.lax.scan(take_largest, matrix, length=len(matrix))[1]


def tridiagonalize(matrix: Matrices, first: Vectors) -> tuple[Reals, Reals]:
    """Return the matrix in an orthonormal basis that begins along `first`, and in which it is tridiagonal.

    Returns:
        The diagonal, and |first|² followed by the squared magnitudes beside the diagonal.
    """
    is_top = (jnp.arange(len(first)) == 0).reshape(-1, *[1] * (first.ndim - 1))

    def reflect(now: tuple[Matrices, Vectors], _: None) -> tuple[tuple[Matrices, Vectors], tuple[Array, Array]]:
        """Turn the vector onto the first axis. Then drop that axis, and fill up with zeros."""
        rest, vector = now
        square, top = _squared(vector).sum(0), _squared(vector[0])
        unit, phase = _inverse_root(square), jnp.where(top > 0, vector[0] * _inverse_root(top), 1)
        normal = (vector * unit + jnp.where(is_top, phase, 0)) * jax.lax.rsqrt(1 + jnp.sqrt(top) * unit)
        normal = jnp.where(square > 0, normal, 0)  # of length √2, so that the reflection is 1 − normal·normalᴴ
        image = (rest * normal).sum(1)
        image -= normal * ((normal.conj() * image).real.sum(0) / 2)
        rest -= normal[:, None] * image.conj() + image[:, None] * normal.conj()
        below = jnp.concatenate([rest[1:], jnp.zeros_like(rest[:1])])
        following = jnp.concatenate([below[:, 1:], jnp.zeros_like(below[:, :1])], 1)
        return (following, below[:, 0]), (rest[0, 0].real, square)

    return jax.lax.scan(reflect, (matrix, first), length=len(first))[1]
