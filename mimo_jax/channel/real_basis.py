"""The basis in which a line array's correlation matrices are real.

A Hermitian Toeplitz matrix R turns real in the basis Q = (I + iJ)/√2, J being the exchange matrix:
QᴴRQ = Re R − (Im R)J. Gains do not depend on the basis, so correlated fading is drawn in this one, at a quarter of the
cost of complex matrices.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mimo_jax.backend.ops import fusion_barrier

_Columns = Complex[Array, "*batch antenna column"]


def build_correlation(
    first_row: Complex[Array, "*links antenna"], ridge: float, always: Any
) -> Float[Array, "*links antenna antenna"]:
    """Return QᴴRQ for the Hermitian Toeplitz matrices R that have these first rows.

    Args:
        first_row: R[0, n].
        ridge: R can be singular to rounding. This many times M²·eps·R[0, 0] is added to its diagonal. From 4 on, that
            exceeds the rounding error of its eigenvalues, so that it has a Cholesky factor.
        always: A traced flag that is true, for `fusion_barrier`.
    """
    antennas = first_row.shape[-1]
    first = np.arange(antennas)

    def tabulate() -> tuple[Array, Array]:
        row = first_row * (1 + (first == 0) * (ridge * antennas**2 * np.finfo(float).eps))
        lags = jnp.concatenate([row[..., :0:-1].conj(), row], -1)
        return lags.real, lags.imag

    def slide(table: Array, starts: np.ndarray) -> Array:
        return jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(table, start, antennas, -1), out_axes=-2)(starts)

    real, imaginary = fusion_barrier(always, tabulate)
    return slide(real, first[::-1]) + slide(imaginary, first)


def to_antennas(columns: _Columns) -> _Columns:
    """Return Qx, which takes vectors from the real basis to the array's antennas."""
    return (columns + 1j * columns[..., ::-1, :]) * 0.5**0.5


def from_antennas(columns: _Columns) -> _Columns:
    """Return Qᴴx, which takes vectors from the array's antennas to the real basis."""
    return (columns - 1j * columns[..., ::-1, :]) * 0.5**0.5
