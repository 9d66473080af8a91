"""Precoders: from what a station has estimated to its unit-length beams."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Complex, Float

from mimo_jax.links.balls import root, squared


class Knowledge(NamedTuple):
    """What one station builds its beams from. Vectors are columns, in any orthonormal basis."""

    own: Complex[Array, "*batch antenna beam"]
    """The estimates of its own users."""
    regularization: Float[Array, ""] | float = 0.0
    """Noise power over pilot power."""
    covariance: Complex[Array, "*batch antenna antenna"] | None = None
    """Σ (ĥĥᴴ + error covariance) over every user of the network; only M-MMSE reads it."""


def adjoint(x: Array) -> Array:
    return jnp.swapaxes(x, -1, -2).conj()


def unit_columns(x: Array) -> Array:
    """Columns of length 1; a zero column stays zero."""
    length = root(squared(x).sum(-2, keepdims=True))
    return x * (1 / jnp.where(length == 0, 1, length))


def _solve(matrix: Array, ridge: Array | float, right: Array) -> Array:
    lifted = matrix + ridge * jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    return jax.scipy.linalg.cho_solve((jax.lax.linalg.cholesky(lifted), True), right)


def _mr(known: Knowledge) -> Array:
    return known.own


def _zf(known: Knowledge) -> Array:
    """Ĥ(ĤᴴĤ)⁻¹. The columns' lengths do not change its directions, and equal ones condition it best."""
    own = unit_columns(known.own)
    absent = squared(own).sum(-2, keepdims=True) == 0
    return adjoint(_solve(adjoint(own) @ own, absent, adjoint(own)))


def _rzf(known: Knowledge) -> Array:
    """Ĥ(ĤᴴĤ + ξI)⁻¹ = (ĤĤᴴ + ξI)⁻¹Ĥ, by whichever matrix is the smaller and so has full rank."""
    own = known.own
    if own.shape[-2] <= own.shape[-1]:
        return _solve(own @ adjoint(own), known.regularization, own)
    return adjoint(_solve(adjoint(own) @ own, known.regularization, adjoint(own)))


def _m_mmse(known: Knowledge) -> Array:
    """(Σ (ĥĥᴴ + C) + ξI)⁻¹ĥ."""
    assert known.covariance is not None
    # A ridge under the sum's own rounding error would leave the matrix indefinite.
    largest = jnp.diagonal(known.covariance, axis1=-2, axis2=-1).real.sum(-1)[..., None, None]
    ridge = jnp.maximum(known.regularization, 8 * jnp.finfo(largest.dtype).eps * largest)
    return _solve(known.covariance, ridge, known.own)


PRECODERS: dict[str, Callable[[Knowledge], Array]] = {"mr": _mr, "zf": _zf, "rzf": _rzf, "m-mmse": _m_mmse}
MULTICELL = {"m-mmse"}


def beams_of(precoder: str, known: Knowledge) -> Complex[Array, "*batch antenna beam"]:
    return unit_columns(PRECODERS[precoder](known))


def in_own_span(beams: Complex[Array, "*batch antenna beam"]) -> Complex[Array, "*batch span beam"]:
    """The beams in as few coordinates as keep their inner products."""
    return beams if beams.shape[-2] <= beams.shape[-1] else jnp.linalg.qr(beams, mode="r")
