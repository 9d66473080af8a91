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
    first_row: Complex[Array, "*links antenna"], ridge: float, always: Any, antennas: Any = None
) -> Float[Array, "*links antenna antenna"]:
    """Return QᴴRQ for the Hermitian Toeplitz matrices R that have these first rows.

    Args:
        first_row: R[0, n].
        ridge: R can be singular to rounding. This many times M²·eps·R[0, 0] is added to its diagonal. From 4 on, that
            exceeds the rounding error of its eigenvalues, so that it has a Cholesky factor.
        always: A traced flag that is true, for `fusion_barrier`.
        antennas: The true M, if the rows are padded. The matrices then hold 0 beyond it.
    """
    room, is_padded = first_row.shape[-1], antennas is not None
    first, antennas = np.arange(room), antennas if is_padded else room

    def tabulate() -> tuple[Array, Array]:
        row = first_row * (1 + (first == 0) * (ridge * np.finfo(float).eps * antennas * antennas))
        lags = jnp.concatenate([row[..., :0:-1].conj(), row], -1)
        return lags.real, jnp.roll(lags.imag, antennas - room, -1) if is_padded else lags.imag

    def slide(table: Array, starts: np.ndarray) -> Array:
        return jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(table, start, room, -1), out_axes=-2)(starts)

    real, imaginary = fusion_barrier(always, tabulate)
    matrices = slide(real, first[::-1]) + slide(imaginary, first)
    return jnp.where(np.maximum(first[:, None], first) < antennas, matrices, 0) if is_padded else matrices


def to_antennas(columns: _Columns) -> _Columns:
    """Return Qx, which takes vectors from the real basis to the array's antennas."""
    return (columns + 1j * columns[..., ::-1, :]) * 0.5**0.5


def from_antennas(columns: _Columns, antennas: Any = None) -> _Columns:
    """Return Qᴴx, which takes vectors from the array's antennas, or their first `antennas`, to the real basis."""
    mirrored = columns[..., ::-1, :]
    if antennas is not None:
        mirrored = jnp.roll(mirrored, antennas, -2)
    return (columns - 1j * mirrored) * 0.5**0.5
