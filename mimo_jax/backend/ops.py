"""Array operations that have a special form on a CPU. A GPU gets the plain `jax.numpy` one.

The special forms exist because XLA's CPU compiler vectorises only some loops. They change no result beyond rounding.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, UInt32

from mimo_jax.backend import elementary
from mimo_jax.backend.context import current_effort, on_gpu
from mimo_jax.backend.xla_cpu import Effort

_SHORT_SUM = 16
"""XLA's CPU compiler vectorises across the lanes only if it unrolls the sum, which it does up to this length."""
_MOST_SHORT_SUMS = 16


def contract(matrix: Array, vector: Any, axis: int, start: Any = 0) -> Array:
    """start + Σ matrix·vector over `axis`."""
    size = matrix.shape[axis]
    runs = -(-size // _SHORT_SUM)
    if runs > _MOST_SHORT_SUMS and matrix.shape[2:] == (1,) and vector.size == size and not on_gpu():
        # So large a matrix has one lane to itself, and a matrix-vector product is vectorised along its rows instead.
        return start + jnp.tensordot(matrix[..., 0], vector.ravel(), (axis, 0))[:, None]
    bounds = np.linspace(0, size, 2 if on_gpu() or runs > _MOST_SHORT_SUMS else runs + 1).astype(int).tolist()
    products = [
        (jax.lax.slice_in_dim(matrix, *run, axis=axis) * jax.lax.slice_in_dim(vector, *run, axis=axis)).sum(axis)
        for run in itertools.pairwise(bounds)
    ]
    return sum(products, start)


def contract_in_loop(
    matrix: Array, vector: Array, axis: int, start: Any = 0, shortest: int = 2 * _SHORT_SUM + 1
) -> Array:
    """`contract`, as a loop of its own from the length `shortest` up.

    A CPU would otherwise fuse the short sums with the code around them, and then vectorise none.
    """
    size = matrix.shape[axis]
    if size < max(shortest, 2) or on_gpu() or (size > _SHORT_SUM * _MOST_SHORT_SUMS and matrix.shape[2:] == (1,)):
        return contract(matrix, vector, axis, start)
    runs = max(-(-size // (_SHORT_SUM - 2)), 2)
    length = size // runs

    def short_sum(first: Any, count: int) -> Array:
        a, b = (
            jax.lax.dynamic_slice_in_dim(x, first, count, axis, allow_negative_indices=False) for x in (matrix, vector)
        )
        return (a * b).sum(axis)

    rest = start + short_sum(runs * length, size - runs * length)
    return jax.lax.fori_loop(0, runs, lambda run, total: total + short_sum(run * length, length), rest)


def multiply(matrix: Array, vector: Array, axis: int, start: Any = 0) -> Array:
    """start + a [row, column, lane] matrix times an [entry, lane] vector along `axis`, always as a loop of its own."""
    return contract_in_loop(matrix, jnp.expand_dims(vector, 1 - axis), axis, start, shortest=2)


def multiply_rows(matrix: Float[Array, "row n n"], vector: Float[Array, "row n"]) -> Float[Array, "row n"]:
    """Each row's matrix times its vector. A CPU would write out all the products of a long sum before it adds them."""
    if on_gpu() or vector.shape[1] <= 2 * _SHORT_SUM:
        return (matrix * vector[:, None]).sum(2)
    return jnp.einsum("rij,rj->ri", matrix, vector)


def over_users(terms: Float[Array, "user lane"]) -> Float[Array, " lane"]:
    """The sum of costly terms. A CPU would compute them one by one inside a reduction, but not for a matrix product."""
    return terms.sum(0) if on_gpu() else (jnp.ones((2, len(terms)), terms.dtype) @ terms)[0]


def larger(a: Any, b: Any) -> Array:
    """`jnp.maximum` for an `a` that is not NaN, in one CPU instruction instead of four."""
    return jnp.maximum(a, b) if on_gpu() else jnp.where(a > b, a, b)


def smaller(a: Any, b: Any) -> Array:
    """`jnp.minimum` for an `a` that is not NaN."""
    return jnp.minimum(a, b) if on_gpu() else jnp.where(a < b, a, b)


def _vectorizes() -> bool:
    """Whether our series repay their longer tracing: only a CPU's optimised code computes them in vectors."""
    return not on_gpu() and current_effort() is not Effort.QUICK


def _needs_series(x: Array) -> bool:
    return x.dtype == jnp.float64 and _vectorizes()


def log(x: Array) -> Array:
    """ln x, for x from 1e-307 to 1e307."""
    return elementary.log_of_sum(x, 0) if _needs_series(x) else jnp.log(x)


def log1p(x: Array) -> Array:
    """ln(1 + x), for x from 0 to 1e307."""
    return elementary.log_of_sum(x, 1) if _needs_series(x) else jnp.log1p(x)


def circle(turns: Array) -> tuple[Array, Array]:
    """cos and sin of 2π·turns, for turns in [0, 1]."""
    return elementary.circle(turns) if _vectorizes() else (jnp.cos(2 * np.pi * turns), jnp.sin(2 * np.pi * turns))


def fusion_barrier(always: Any, compute: Callable[[], Any]) -> Any:
    """`compute()`, on a CPU behind a branch on a flag that is always true, though the compiler cannot tell.

    That keeps it a fast loop of its own. Left to itself, XLA repeats it inside each loop that uses its numbers.
    """
    if on_gpu():
        return compute()
    compute = jax.jit(compute)  # traced once, for its shapes and its body
    unreached = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(compute))
    return jax.lax.cond(always, compute, lambda: unreached)


@jax.custom_jvp
def computed_once(values: Array) -> Array:
    """`values`, which XLA may not compute again inside the code that uses them.

    Two copies can round differently. JAX differentiates a minimum by comparing each entry with it, so where entries
    tie, as max-min rates do, it would count the ties in one copy and pick them from the other.
    """

    def behind_a_branch(values: Array) -> Array:  # a CPU's compiler drops the barrier itself before it fuses
        return jax.lax.cond(jax.lax.optimization_barrier(jnp.array(True)), lambda x: x, jnp.zeros_like, values)

    return jax.lax.platform_dependent(values, cpu=behind_a_branch, default=jax.lax.optimization_barrier)


computed_once.defjvp(lambda primals, tangents: (computed_once(primals[0]), tangents[0]))


def least(values: Array, axis: int) -> Array:
    """The minimum, found by its place, so that its derivative is that of one entry even where several tie."""
    return jnp.take_along_axis(values, jnp.argmin(values, axis, keepdims=True), axis).squeeze(axis)


def word_pair(always: Any, compute: Callable[[], tuple[Array, Array]]) -> tuple[UInt32[Array, "..."], ...]:
    """`fusion_barrier` for two arrays of 32-bit words. A CPU would run `compute` once for each, so it packs them."""
    if on_gpu():
        return compute()

    # A complex number only carries the bits. A 64-bit integer would halve the width of the vectors that compute them.
    cast = jax.lax.bitcast_convert_type
    bits = fusion_barrier(always, lambda: jax.lax.complex(*(cast(half, jnp.float32) for half in compute())))
    return cast(bits.real, jnp.uint32), cast(bits.imag, jnp.uint32)


def eliminate(matrix: Float[Array, "n n lane"], right: Float[Array, "n column lane"]) -> Float[Array, "n column lane"]:
    """Solve matrix·x = right without pivoting, which M-matrices and positive definite ones do not need."""
    size = len(matrix)

    def clear(k: Array, table: Array) -> Array:
        column = (table[:, k] - (jnp.arange(size) == k)[:, None]) / table[k, k]
        return table - column[:, None] * table[k]

    return jax.lax.fori_loop(0, size, clear, jnp.concatenate([matrix, right], 1), unroll=4 if on_gpu() else 3)[:, size:]


def qr(vectors: Inexact[Array, "*batch row column"]) -> tuple[Array, Array]:
    """The reduced QR factorisation of a tall matrix, up to the phase of each column of Q.

    cuSOLVER forms Q one matrix at a time, so a GPU gets Gram-Schmidt instead, applied twice to stay orthogonal.
    """
    if not on_gpu():
        return jnp.linalg.qr(vectors)
    columns = vectors.shape[-1]

    def add_column(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, lengths = found
        column, length = jax.lax.dynamic_slice_in_dim(vectors, k, 1, -1), jnp.ones_like(lengths[..., :1])
        for _ in range(2):
            column -= (basis * (basis.conj() * column).sum(-2, keepdims=True)).sum(-1, keepdims=True)
            square = (column.real**2 + column.imag**2).sum(-2, keepdims=True)
            shrink = jax.lax.rsqrt(jnp.where(square == 0, 1, square))
            column, length = column * shrink, length * square * shrink
        return jax.lax.dynamic_update_slice_in_dim(basis, column, k, -1), jnp.where(
            jnp.arange(columns) == k, length, lengths
        )

    basis, lengths = jax.lax.fori_loop(
        0, columns, add_column, (jnp.zeros_like(vectors), jnp.zeros_like(vectors.real[..., :1, :]))
    )
    return basis, jnp.triu(basis.mT.conj() @ vectors, 1) + lengths * jnp.eye(columns, dtype=lengths.dtype)
