"""A network's channel vectors in the few coordinates that optimal beams need.

Under one budget for each station, the part of a beam that is orthogonal to all of the station's LK estimates costs
power and reaches no one. So LK coordinates can stand for any number of antennas (E. Björnson and E. Jorswieck, "Optimal
Resource Allocation in Coordinated Multi-Cell Systems", 2013).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from mimo_jax.backend.ops import qr
from mimo_jax.phy.beamforming import adjoint, project
from mimo_jax.phy.gaussian_errors import ErrorCovariance, compute_largest_variance, project_independent_errors


class Span(NamedTuple):
    """Each station's vectors, in an orthonormal basis of the space in which its beams are sought."""

    estimate: Complex[Array, "... bs cell _user _axis"]
    """ĥ."""
    error: Complex[Array, "... bs cell _user _axis"] | None
    """Δ, or None if the true channels are not given. Beams are never chosen by it."""
    beams: Complex[Array, "... bs _axis _user"]
    """Those to start from."""
    covariance: Inexact[Array, "... bs cell _user _row _column"] | None = None
    """E ΔΔᴴ of Gaussian errors. A matrix of size 1 × 1 stands for that multiple of the identity."""
    pilot_covariance: Inexact[Array, "... bs _user cell cell _row _column"] | None = None
    """On the uplink, E Δ_s Δ_tᴴ of the users s and t on each pilot. Without it the errors are independent."""
    basis: Complex[Array, "... bs _antenna _axis"] | None = None
    """The axes as vectors over the antennas. It is None if they are the antennas, or if those were never drawn."""

    def project_errors(self, beams: Array, link: str) -> ErrorCovariance | None:
        """Return the covariance of the errors along the beams, in the blocks of `phy.gaussian_errors`."""
        if self.pilot_covariance is None:
            return None if self.covariance is None else project_independent_errors(beams, self.covariance, link)
        if self.pilot_covariance.shape[-1] == 1:
            return self.pilot_covariance[..., None, :, :, :, 0, 0]
        return jnp.einsum("...mj,...kcdmn,...nj->...jkcd", beams.conj(), self.pilot_covariance, beams)

    def compute_largest_variance(self) -> Float[Array, "... bs cell _user"]:
        """Return each error's largest variance in the whole span, which holds whichever beams are chosen."""
        assert self.covariance is not None
        return compute_largest_variance(jnp.eye(self.covariance.shape[-1], dtype=self.beams.dtype), self.covariance)


@jax.custom_jvp
def _find_basis(vectors: Complex[Array, "*batch antenna _vector"]) -> Complex[Array, "*batch antenna _vector"]:
    """Return orthonormal columns whose span holds the vectors, which may be linearly dependent."""
    return qr(vectors)[0]


@_find_basis.defjvp
def _turn_basis(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Only the span matters, so dQ = (I − QQᴴ)·dV·R⁺ for V = QR. Unlike QR's own derivative, it is always finite."""
    (vectors,), (change,) = primals, tangents
    basis, length = _find_basis(vectors), jnp.linalg.norm(vectors, axis=-2, keepdims=True)
    scale = 1 / jnp.where(length > 0, length, 1)
    inverse = jnp.linalg.pinv(adjoint(basis) @ (vectors * scale), rtol=jnp.finfo(length.dtype).eps ** 0.5)
    return basis, (change - basis @ (adjoint(basis) @ change)) * scale @ inverse


def find_basis(
    estimate: Complex[Array, "*batch bs cell user antenna"], beams: Array, spans_beams: bool, limits_antennas: bool
) -> Complex[Array, "*batch bs antenna _axis"] | None:
    """Return the basis in which beams are sought, or None if the antennas themselves are as few or have limits.

    Starting beams that avoid correlated errors leave the span of the estimates. Without `spans_beams`, the basis
    holds those beams too.
    """
    vectors = estimate.reshape(*estimate.shape[:-3], -1, estimate.shape[-1]).mT
    vectors = vectors if spans_beams else jnp.concatenate([vectors, beams], -1)
    return None if limits_antennas or vectors.shape[-2] <= vectors.shape[-1] else _find_basis(vectors)


def reduce_to_span(
    estimate: Complex[Array, "*batch bs cell user antenna"],
    error: Complex[Array, "*batch bs cell user antenna"] | None,
    beams: Complex[Array, "*batch bs antenna user"],
    covariance: Array | None,
    basis: Complex[Array, "*batch bs antenna _axis"] | None,
) -> Span:
    """Return whole vectors, and the covariances of their independent errors, in the basis that `find_basis` gave."""
    if basis is not None:
        estimate, beams = project(basis, estimate), adjoint(basis) @ beams
        error = None if error is None else project(basis, error)
        if covariance is not None and covariance.shape[-1] > 1:
            covariance = adjoint(basis)[..., None, None, :, :] @ covariance @ basis[..., None, None, :, :]
    if covariance is not None:
        covariance = jnp.broadcast_to(covariance, estimate.shape[:-1] + covariance.shape[-2:])
    return Span(estimate, error, beams, covariance, basis=basis)
