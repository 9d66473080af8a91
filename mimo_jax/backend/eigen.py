"""Eigendecompositions of large batches of Hermitian matrices.

cuSOLVER takes a batch of small matrices in one call, with about 17 kB of workspace for each, and fails once that size
overflows an `int`. So a GPU gets the batch in pieces.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from mimo_jax.backend.context import on_gpu

MOST_MATRICES = 32_768

_Matrices = Inexact[Array, "*batch n n"]


@jax.custom_batching.custom_vmap
def _eigh_in_pieces(matrices: Array) -> tuple[Array, Array]:
    *batch, _, size = matrices.shape
    flat = matrices.reshape(-1, size, size)
    pieces = max(-(-len(flat) // MOST_MATRICES), 1)
    padded = jnp.pad(flat, ((0, -len(flat) % pieces), (0, 0), (0, 0))).reshape(pieces, -1, size, size)
    values, vectors = jax.lax.map(lambda piece: tuple(jnp.linalg.eigh(piece, symmetrize_input=False)), padded)
    values, vectors = (x.reshape(-1, *x.shape[2:])[: len(flat)] for x in (values, vectors))
    return values.reshape(*batch, size), vectors.reshape(matrices.shape)


# Under `vmap`, each piece would otherwise grow by the whole new axis.
_eigh_in_pieces.def_vmap(lambda _, is_batched, matrices: (_eigh_in_pieces(matrices), (is_batched[0],) * 2))


def eigh(matrices: _Matrices) -> tuple[Float[Array, "*batch n"], _Matrices]:
    """Return the rising eigenvalues and the eigenvectors, from the lower triangles. No derivative passes through."""
    matrices = jax.lax.stop_gradient(matrices)
    return _eigh_in_pieces(matrices) if on_gpu() else tuple(jnp.linalg.eigh(matrices, symmetrize_input=False))


def find_largest_eigenvalue(matrices: _Matrices) -> Float[Array, "*batch"]:
    """Return it with its derivative. On a GPU that comes from Rayleigh's quotient, at the eigenvector held fixed."""
    if not on_gpu():
        return jnp.linalg.eigvalsh(matrices)[..., -1]
    vector = eigh(matrices)[1][..., -1]
    return (vector.conj()[..., :, None] * matrices * vector[..., None, :]).real.sum((-2, -1))
