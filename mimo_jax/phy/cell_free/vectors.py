"""Batches of channel vectors, held as real numbers because XLA's CPU compiler does not vectorise complex ones."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from mimo_jax.backend.context import on_gpu
from mimo_jax.backend.ops import computed_once

Vectors = Float[Array, "draw ap antenna 2 user"]
"""The axis of size 2 holds the real and the imaginary part."""
Covariances = Complex[Array, "ap user antenna antenna"]

DRAWS_AT_ONCE = 10
"""Fading draws in a batch, which sets the memory. Changing this changes the trials."""


def to_parts(columns: Complex[Array, "*rows user"]) -> Float[Array, "*rows 2 user"]:
    return jnp.stack([columns.real, columns.imag], -2)


def to_complex(parts: Float[Array, "*rows 2 user"]) -> Complex[Array, "*rows user"]:
    return jax.lax.complex(parts[..., 0, :], parts[..., 1, :])


def to_real_form(matrix: Complex[Array, "*batch row column"]) -> Float[Array, "*batch row 2 column 2"]:
    """Return the real matrix that does to the parts of a vector what the complex matrix does to the vector."""
    rows = [jnp.stack([matrix.real, -matrix.imag], -1), jnp.stack([matrix.imag, matrix.real], -1)]
    return jnp.stack(rows, -3)


def combine_users(vectors: Vectors, weights: Complex[Array, "draw user user"]) -> Vectors:
    """Return HXᵀ in each draw: column k is the sum of the users' vectors with the weights in row k of X."""
    draws, users = weights.shape[:2]
    matrix = to_real_form(weights).transpose(0, 4, 3, 2, 1).reshape(draws, 2 * users, 2 * users)
    return (vectors.reshape(draws, -1, 2 * users) @ matrix).reshape(vectors.shape)


def compute_inner_products(left: Vectors, right: Vectors) -> Complex[Array, "draw user user"]:
    """Return VᴴH in each draw, over the antennas of all APs."""
    draws, users = len(left), left.shape[-1]
    left, right = (x.reshape(draws, -1, 2 * users) for x in (left, right))
    # A CPU takes three times as long over a product whose left factor it must transpose on the way.
    parts = ((left.mT if on_gpu() else computed_once(left.mT)) @ right).reshape(draws, 2, users, 2, users)
    return jax.lax.complex(parts[:, 0, :, 0] + parts[:, 1, :, 1], parts[:, 0, :, 1] - parts[:, 1, :, 0])
