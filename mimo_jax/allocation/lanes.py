"""Arithmetic on problems that lie side by side on the last axis, the *lanes*, in forms that XLA vectorises."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_SHORT_SUM = 16
_MOST_SHORT_SUMS = 16


def lanes_last(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tree)


def rows_first(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)


def contract(matrix: Array, vector: Any, axis: int, start: Any = 0) -> Array:
    """start + Σ matrix·vector over `axis`, in short runs: XLA vectorises a sum only if it unrolls it."""
    size = matrix.shape[axis]
    runs = -(-size // _SHORT_SUM)
    bounds = np.linspace(0, size, 2 if runs > _MOST_SHORT_SUMS else runs + 1).astype(int).tolist()
    products = [
        (jax.lax.slice_in_dim(matrix, *run, axis=axis) * jax.lax.slice_in_dim(vector, *run, axis=axis)).sum(axis)
        for run in itertools.pairwise(bounds)
    ]
    return sum(products, start)


def over_users(terms: Float[Array, "user lane"]) -> Float[Array, " lane"]:
    """The sum of costly terms. XLA would compute them one by one inside a reduction, but not for a matrix product."""
    return (jnp.ones((2, len(terms)), terms.dtype) @ terms)[0]


def larger(a: Any, b: Any) -> Array:
    """`jnp.maximum` in one CPU instruction instead of four. Only a NaN in `b` is passed on."""
    return jnp.where(a > b, a, b)


def smaller(a: Any, b: Any) -> Array:
    return jnp.where(a < b, a, b)


def eliminate(matrix: Float[Array, "n n lane"], right: Float[Array, "n column lane"]) -> Float[Array, "n column lane"]:
    """Solve matrix·x = right without pivoting, which M-matrices and positive definite ones do not need."""
    size = len(matrix)

    def clear(k: Array, table: Array) -> Array:
        column = (table[:, k] - (jnp.arange(size) == k)[:, None]) / table[k, k]
        return table - column[:, None] * table[k]

    return jax.lax.fori_loop(0, size, clear, jnp.concatenate([matrix, right], 1), unroll=3)[:, size:]
