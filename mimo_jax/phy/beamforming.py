"""Precoders: from what a station has estimated to its unit-length beams."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Complex, Float, Inexact

from mimo_jax.backend.ops import qr
from mimo_jax.phy.uncertainty import root, squared

Beams = Complex[Array, "*batch antenna beam"]


class LocalCSI(NamedTuple):
    """What one station builds its beams from. Vectors are columns, in any orthonormal basis."""

    own: Complex[Array, "*batch antenna beam"]
    """The estimates of its own users."""
    regularization: Float[Array, "*#batch 1 1"] | float = 0.0
    """Noise power over pilot power."""
    covariance: Complex[Array, "*batch antenna antenna"] | None = None
    """Σ (ĥĥᴴ + error covariance) over every user of the network; only M-MMSE reads it."""


def adjoint(x: Inexact[Array, "*batch row column"]) -> Inexact[Array, "*batch column row"]:
    return jnp.swapaxes(x, -1, -2).conj()


def unit_columns(x: Beams) -> Beams:
    """Columns of length 1; a zero column stays zero."""
    length = root(squared(x).sum(-2, keepdims=True))
    return x * (1 / jnp.where(length == 0, 1, length))


def _mr(known: LocalCSI) -> Beams:
    return known.own


def _ridge_inverse(
    vectors: Complex[Array, "*batch row column"], ridge: Float[Array, "*#batch 1 1"] | float
) -> Complex[Array, "*batch row column"]:
    """H(HᴴH + ξI)⁻¹ for a tall H, and NaN if ξ is 0 and the non-zero columns of H are linearly dependent.

    With [H; √ξ·I] = QR it is Q₁R⁻ᴴ, where Q₁ is the top of Q. Forming HᴴH would square the condition number, which
    gains that are decades apart then take beyond the precision.
    """
    rows, columns = vectors.shape[-2:]
    eps, square = jnp.finfo(vectors.dtype).eps, squared(vectors).sum(-2, keepdims=True)
    absent, eye = square == 0, jnp.eye(columns, dtype=square.dtype)
    scale = jax.lax.rsqrt(jnp.where(absent, 1, square + ridge))
    # A ridge of one rounding error keeps dependent columns, and their derivatives, finite.
    lift = jnp.where(absent, 1, jnp.maximum(root(jnp.asarray(ridge, square.dtype)) * scale, eps))
    basis, triangle = qr(jnp.concatenate([vectors * scale, (lift * eye).astype(vectors.dtype)], -2))
    inverse = solve_triangular(triangle, jnp.broadcast_to(eye, triangle.shape).astype(triangle.dtype))
    # Row k of R⁻¹ is as long as 1 over the sine of the angle between column k and the span of the others. Under √eps,
    # a beam would have lost half of its digits.
    dependent = (squared(inverse).sum(-1, keepdims=True) > 1 / eps).any(-2, keepdims=True) & (ridge == 0)
    return jnp.where(dependent, jnp.nan, jnp.where(absent, 0, basis[..., :rows, :] @ adjoint(inverse) * scale))


def _zf(known: LocalCSI) -> Beams:
    """Ĥ(ĤᴴĤ)⁻¹. It does not exist, and is NaN, where a station's users are linearly dependent."""
    return _ridge_inverse(known.own, 0.0)


def _rzf(known: LocalCSI) -> Beams:
    """Ĥ(ĤᴴĤ + ξI)⁻¹ = (ĤĤᴴ + ξI)⁻¹Ĥ, by whichever matrix is the smaller and so has full rank."""
    own = known.own
    if own.shape[-2] >= own.shape[-1]:
        return _ridge_inverse(own, known.regularization)
    present = squared(own).sum(-2, keepdims=True) > 0
    return jnp.where(present, adjoint(_ridge_inverse(adjoint(own), known.regularization)), 0)


def _m_mmse(known: LocalCSI) -> Beams:
    """(Σ (ĥĥᴴ + C) + ξI)⁻¹ĥ."""
    assert known.covariance is not None
    # A ridge under the sum's own rounding error would leave the matrix indefinite.
    largest = jnp.diagonal(known.covariance, axis1=-2, axis2=-1).real.sum(-1)[..., None, None]
    ridge = jnp.maximum(known.regularization, 8 * jnp.finfo(largest.dtype).eps * largest)
    lifted = known.covariance + ridge * jnp.eye(known.own.shape[-2], dtype=known.covariance.dtype)
    return cho_solve((jax.lax.linalg.cholesky(lifted), True), known.own)


PRECODERS: dict[str, Callable[[LocalCSI], Beams]] = {"mr": _mr, "zf": _zf, "rzf": _rzf, "m-mmse": _m_mmse}
MULTICELL = {"m-mmse"}


def beams_of(precoder: str, known: LocalCSI) -> Beams:
    """The precoder's beams, scaled to length 1. Those that do not exist are NaN."""
    beams = PRECODERS[precoder](known)
    missing = jnp.isnan(beams)  # kept out of the scaling, whose derivative would spread them
    return jnp.where(missing, jnp.nan, unit_columns(jnp.where(missing, 0, beams)))


def in_own_span(beams: Beams) -> Complex[Array, "*batch span beam"]:
    """The beams in as few coordinates as keep their inner products."""
    return beams if beams.shape[-2] <= beams.shape[-1] else qr(beams)[1]
