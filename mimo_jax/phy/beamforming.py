"""Linear precoders: from a base station's channel state information (CSI) to its unit-length beams.

Ĥ is the M × K matrix of a station's estimates of its own users' channels, and ξ is the noise power over the pilot
power. The equation numbers are those of Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks" (2017), which states
these vectors as uplink combiners and uses them, normalised, as downlink precoders. On the uplink, ξ is the
noise power over the users' largest data power.
"""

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
    """The CSI from which one station builds its beams. Vectors are columns, in any orthonormal basis."""

    own: Complex[Array, "*batch antenna beam"]
    """Ĥ, the estimates of its own users' channels."""
    regularization: Float[Array, "*#batch 1 1"] | float = 0.0
    """ξ, the noise power over the pilot power."""
    covariance: Complex[Array, "*batch antenna antenna"] | None = None
    """Σ (ĥĥᴴ + error covariance) over every user of the network; only M-MMSE reads it."""


def adjoint(x: Inexact[Array, "*batch row column"]) -> Inexact[Array, "*batch column row"]:
    """Return the conjugate transpose xᴴ of each matrix."""
    return jnp.swapaxes(x, -1, -2).conj()


def normalize_columns(x: Beams) -> Beams:
    """Scale each column to length 1. A zero column stays zero."""
    length = root(squared(x).sum(-2, keepdims=True))
    return x * (1 / jnp.where(length == 0, 1, length))


def _mr(csi: LocalCSI) -> Beams:
    """Maximum ratio: W = Ĥ (eq. 4.11)."""
    return csi.own


def _invert_regularized(
    vectors: Complex[Array, "*batch row column"], ridge: Float[Array, "*#batch 1 1"] | float
) -> Complex[Array, "*batch row column"]:
    """Return H(HᴴH + ξI)⁻¹ for a tall matrix H.

    With [H; √ξ·I] = QR it is Q₁R⁻ᴴ, where Q₁ is the top of Q. Forming HᴴH would square the condition number, which
    gains that are decades apart then take beyond the precision.

    Args:
        vectors: H, with at least as many rows as columns. A zero column gives a zero column.
        ridge: ξ ≥ 0, in the unit of the squared entries of H.

    Returns:
        A matrix of H's shape. It is NaN if ξ is 0 and the non-zero columns of H are linearly dependent.
    """
    rows, columns = vectors.shape[-2:]
    eps, square = jnp.finfo(vectors.dtype).eps, squared(vectors).sum(-2, keepdims=True)
    absent, eye = square == 0, jnp.eye(columns, dtype=square.dtype)
    scale = jax.lax.rsqrt(jnp.where(absent, 1, square + ridge))
    # A ridge of one rounding error keeps dependent columns, and their derivatives, finite.
    ridge_root = jnp.where(absent, 1, jnp.maximum(root(jnp.asarray(ridge, square.dtype)) * scale, eps))
    basis, triangle = qr(jnp.concatenate([vectors * scale, (ridge_root * eye).astype(vectors.dtype)], -2))
    inverse = solve_triangular(triangle, jnp.broadcast_to(eye, triangle.shape).astype(triangle.dtype))
    # Row k of R⁻¹ is as long as 1 over the sine of the angle between column k and the span of the others. Under √eps,
    # a beam would have lost half of its digits.
    dependent = (squared(inverse).sum(-1, keepdims=True) > 1 / eps).any(-2, keepdims=True) & (ridge == 0)
    return jnp.where(dependent, jnp.nan, jnp.where(absent, 0, basis[..., :rows, :] @ adjoint(inverse) * scale))


def _zf(csi: LocalCSI) -> Beams:
    """Zero-forcing: W = Ĥ(ĤᴴĤ)⁻¹ (eq. 4.10). It is NaN where a station's estimates are linearly dependent."""
    return _invert_regularized(csi.own, 0.0)


def _rzf(csi: LocalCSI) -> Beams:
    """Regularised zero-forcing: W = Ĥ(ĤᴴĤ + ξI)⁻¹ (eq. 4.9).

    With more users than antennas the equal form (ĤĤᴴ + ξI)⁻¹Ĥ is used, as its matrix is the one of full rank.
    """
    own = csi.own
    if own.shape[-2] >= own.shape[-1]:
        return _invert_regularized(own, csi.regularization)
    present = squared(own).sum(-2, keepdims=True) > 0
    return jnp.where(present, adjoint(_invert_regularized(adjoint(own), csi.regularization)), 0)


def _m_mmse(csi: LocalCSI) -> Beams:
    """Multicell minimum mean-squared error (M-MMSE): W = (Σ (ĥĥᴴ + C) + ξI)⁻¹Ĥ (eq. 4.7).

    The sum is over all users of the network, and C is the covariance of a user's estimation error.
    """
    assert csi.covariance is not None
    # A ridge under the sum's own rounding error would leave the matrix indefinite. The trace bounds the largest
    # eigenvalue, and the factor 8 leaves a margin for the factorisation's rounding.
    trace = jnp.diagonal(csi.covariance, axis1=-2, axis2=-1).real.sum(-1)[..., None, None]
    ridge = jnp.maximum(csi.regularization, 8 * jnp.finfo(trace.dtype).eps * trace)
    regularized = csi.covariance + ridge * jnp.eye(csi.own.shape[-2], dtype=csi.covariance.dtype)
    return cho_solve((jax.lax.linalg.cholesky(regularized), True), csi.own)


PRECODERS: dict[str, Callable[[LocalCSI], Beams]] = {"mr": _mr, "zf": _zf, "rzf": _rzf, "m-mmse": _m_mmse}
MULTICELL = {"m-mmse"}
"""The precoders that also need the station's CSI of other cells' users."""


def make_unit_beams(precoder: str, csi: LocalCSI) -> Beams:
    """Compute a precoder's beams and scale each to length 1, so that a stream's power is its transmit power.

    Args:
        precoder: A key of `PRECODERS`.
        csi: What the station knows of the channels.

    Returns:
        One column for each of the station's users, [..., antenna, beam]. Beams that do not exist are NaN.
    """
    beams = PRECODERS[precoder](csi)
    if precoder == "mr":  # these always exist
        return normalize_columns(beams)
    missing = jnp.isnan(beams)  # kept out of the scaling, whose derivative would spread them
    return jnp.where(missing, jnp.nan, normalize_columns(jnp.where(missing, 0, beams)))


def _whitened_m_mmse(
    estimate: Complex[Array, "*batch bs cell user antenna"], ridge: Array | float, errors: Array | None
) -> Complex[Array, "*batch bs antenna user"]:
    """Return M-MMSE without forming Σĥĥᴴ, whose rounding error exceeds the noise at a high SNR.

    With LLᴴ = ΣC + ξI, the beams are L⁻ᴴ times those of regularised zero-forcing for all the users' L⁻¹ĥ.
    """
    *batch, cells, users, antennas = estimate.shape
    every, limits = estimate.reshape(*batch, cells * users, antennas).mT, jnp.finfo(estimate.dtype)

    def zero_force(vectors: Array, ridge: Array | float) -> Array:
        beams = _rzf(LocalCSI(vectors, ridge)).reshape(*batch, antennas, cells, users)
        return jnp.einsum("...bmbk->...bmk", beams)

    if errors is None or errors.shape[-1] == 1:
        return zero_force(every, jnp.maximum(ridge + (0 if errors is None else errors.real), limits.tiny))
    trace = jnp.diagonal(errors, axis1=-2, axis2=-1).real.sum(-1)[..., None, None]
    ridge = jnp.maximum(ridge, jnp.maximum(8 * limits.eps * trace, limits.tiny))
    factor = jnp.broadcast_to(jnp.linalg.cholesky(errors / ridge + jnp.eye(antennas)), (*batch, antennas, antennas))
    beams = zero_force(solve_triangular(factor, every, lower=True), ridge)
    return solve_triangular(factor, beams, lower=True, trans="C")


def make_network_beams(
    precoder: str,
    estimate: Complex[Array, "*batch bs cell user antenna"],
    regularization: Array | float,
    error_covariance: Array | None,
) -> Complex[Array, "*batch bs antenna user"]:
    """Return every station's unit-length beams. Those that do not exist are NaN.

    Args:
        precoder: A key of `PRECODERS`.
        estimate: ĥ of every link.
        regularization: ξ, broadcast to [..., bs, 1, 1].
        error_covariance: Each link's C, [..., bs, cell, user, antenna, antenna], or None. Only M-MMSE reads it. A
            matrix of size 1 × 1 stands for that multiple of the identity.
    """
    if precoder not in MULTICELL:
        return make_unit_beams(precoder, LocalCSI(jnp.einsum("...bbkm->...bmk", estimate), regularization))
    if error_covariance is not None:
        links = error_covariance.shape[:-4] + estimate.shape[-3:-1] + error_covariance.shape[-2:]
        error_covariance = jnp.broadcast_to(error_covariance, links).sum((-4, -3))
    return normalize_columns(_whitened_m_mmse(estimate, regularization, error_covariance))


def project(
    beams: Complex[Array, "*batch antenna beam"], vectors: Complex[Array, "*batch cell user antenna"]
) -> Complex[Array, "*batch cell user beam"]:
    """Return wᴴh for every beam w of a station and every vector h of that station."""
    *batch, cells, users, antennas = vectors.shape
    return (vectors.reshape(*batch, cells * users, antennas) @ beams.conj()).reshape(*batch, cells, users, -1)


def make_tall(beams: Complex[Array, "antenna beam"]) -> Complex[Array, "_row beam"]:
    """Return the beams with rows of zeros added, if need be, so that there are more rows than columns."""
    return jnp.pad(beams, ((0, max(beams.shape[1] + 1 - len(beams), 0)), (0, 0)))


def express_in_span(beams: Beams) -> Complex[Array, "*batch span beam"]:
    """Express the beams W in an orthonormal basis of their span: R of W = QR.

    RᴴR = WᴴW, which is all that the worst case over an error ball depends on, so min(M, K) rows can stand for M.
    """
    return beams if beams.shape[-2] <= beams.shape[-1] else qr(beams)[1]
