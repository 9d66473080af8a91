"""Channel estimation from uplink pilots, for every fading model and for users' own channels.

On each pilot a station receives y = Σh + CN(0, νI), summed over the users that share it. For channels h ~ CN(0, R),
y has the covariance Ψ = ΣR + νI, and the minimum mean-squared error (MMSE) estimate is ĥ = RΨ⁻¹y. Its error is
independent of y, and the errors of two users s and t on one pilot have

    E Δ_s Δ_tᴴ = δ_st·R_s − R_s Ψ⁻¹ R_t.

Least squares (`ls`) takes y itself for the estimate, with the error covariance Ψ − R. Given y, the channel has the law
above whichever of the two the beams are made from. Source: Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks"
(2017), chapter 3.

The k-th users of the cells in one `group` share a pilot. Vectors are the rows of [..., cell, user, row, antenna]. The
matrices R are real, so the rows may be complex vectors, or their real and imaginary parts.
A user with R = 0 is absent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Complex, Float, Inexact

from mimo_jax.backend.ops import qr
from mimo_jax.phy.beamforming import adjoint, make_tall
from mimo_jax.phy.gaussian_errors import compute_largest_variance

_Matrices = Inexact[Array, "*links antenna antenna"]
_Beams = Complex[Array, "antenna beam"]


def find_copilot_cells(group: np.ndarray) -> np.ndarray:
    """Return whether two different cells use the same pilots, as [cell, cell]."""
    return (group[:, None] == group) & ~np.eye(len(group), dtype=bool)


def sum_on_pilots(group: np.ndarray, per_user: Array) -> Array:
    """Sum [..., cell, user, row, antenna] over the cells of each group, into [..., group, user, row, antenna]."""
    cells = [np.flatnonzero(group == each) for each in range(group.max() + 1)]
    return jnp.stack([sum(per_user[..., cell, :, :, :] for cell in sharers) for sharers in cells], -4)


def factorize(matrices: _Matrices) -> _Matrices:
    """Return the lower Cholesky factors of real symmetric matrices, whose transposes are in LAPACK's order."""
    return jax.lax.linalg.cholesky(matrices.mT, symmetrize_input=False)


def compute_error_covariance(correlation: _Matrices, pilot_factor: _Matrices) -> _Matrices:
    """Return C = R − RΨ⁻¹R, given the lower Cholesky factor of each link's Ψ."""
    whitened = solve_triangular(pilot_factor, correlation, lower=True)
    return correlation - adjoint(whitened) @ whitened


def compute_whitened_filter(correlation: Array, pilot_covariance: Array) -> tuple[Array, Array, Array]:
    """Return L with LLᵀ = Ψ, and for each user on that pilot A = RL⁻ᵀ and C = R − AAᵀ. For y = Lu, ĥ is Au."""
    factor = jax.lax.linalg.cholesky(pilot_covariance, symmetrize_input=False)
    matrix = correlation @ solve_triangular(factor, np.eye(len(factor)), lower=True).T
    return factor, matrix, correlation - matrix @ matrix.mT


def compute_mmse_filter(correlation: _Matrices, disturbance: _Matrices) -> tuple[_Matrices, _Matrices]:
    """Return the matrix RΨ⁻¹ that takes y to ĥ, and C = RΨ⁻¹(Ψ − R), given each link's Ψ − R.

    This form of C subtracts nothing, and so keeps its digits for a strong user.
    """
    matrix = cho_solve((jnp.linalg.cholesky(correlation + disturbance), True), correlation).mT
    error = matrix @ disturbance
    return matrix, (error + error.mT) / 2


class WhiteEstimator(NamedTuple):
    """The estimator for channels that are independent from antenna to antenna, R = βI."""

    group: np.ndarray
    variance: Float[Array, "... cell user"]
    """β. It is in float64, where the square of a faint gain does not underflow."""
    contamination: Float[Array, "... cell user"]
    """Σβ of the other users on the same pilot."""
    pilot_noise: Any
    """ν, or with impaired hardware the variance of the noise and the distortion."""

    @classmethod
    def build(cls, group: np.ndarray, variance: Array, pilot_noise: Any) -> "WhiteEstimator":
        """Return the estimator for channels of these variances, [..., cell, user]."""
        others = find_copilot_cells(group).astype(variance.dtype)
        return cls(group, variance, jnp.einsum("cd,...dk->...ck", others, variance), pilot_noise)

    @property
    def disturbance(self) -> Array:
        """The variance of all else on the user's pilot, which is that of the least-squares error."""
        return self.contamination + self.pilot_noise

    @property
    def pilot_variance(self) -> Array:
        """Σβ + ν, the variance of y."""
        return self.variance + self.contamination + self.pilot_noise

    @property
    def weight(self) -> Array:
        """β/(Σβ + ν), the factor that takes y to ĥ."""
        return self.variance / self.pilot_variance

    @property
    def error_variance(self) -> Array:
        """β − β²/(Σβ + ν), computed without that cancellation."""
        return self.variance * self.disturbance / self.pilot_variance

    def estimate(self, received: Array) -> Array:
        """Return every user's ĥ from the received pilots, [..., group, user, row, antenna]."""
        return self.weight.astype(received.real.dtype)[..., None, None] * received[..., self.group, :, :, :]

    def sum_error_covariances(self, estimator: str) -> Float[Array, "... 1 1"]:
        """Return ΣC over a station's users under `mmse` or `ls`, as the 1 × 1 multiple of the identity."""
        errors = jnp.where(self.variance > 0, self.disturbance, 0) if estimator == "ls" else self.error_variance
        return errors.sum((-2, -1))[..., None, None]

    @property
    def error_covariance(self) -> Array:
        """Each user's C under `mmse`, as the 1 × 1 multiple of the identity."""
        return self.error_variance[..., None, None]

    def compute_largest_variance(self, beams: Array | None = None, users: Any = None) -> Array:
        """Return the MMSE error's variance, which is the same along every direction."""
        return self.error_variance

    def project_errors(self, link: str, beams: Array | None = None) -> Array:
        """Return the covariance of the MMSE errors along any beams, in the blocks of `phy.gaussian_errors`."""
        if link == "downlink":
            return self.error_variance[..., None, None]
        shared = self.variance.mT[..., None] * self.weight.mT[..., None, :] * find_copilot_cells(self.group)
        return (self.error_variance.mT[..., None] * np.eye(len(self.group)) - shared)[..., None, :, :, :]

    def project_pilot_errors(self, basis: Array | None = None) -> Array:
        """Return E Δ_s Δ_tᴴ on each pilot as the 1 × 1 multiple of the identity, [..., user, cell, cell, 1, 1]."""
        return self.project_errors("uplink")[..., 0, :, :, :, None, None]


class CorrelatedEstimator(NamedTuple):
    """One station's estimator for correlated antennas, in a basis where every R is real."""

    group: np.ndarray
    correlation: Float[Array, "cell user antenna antenna"]
    """R."""
    pilot_factor: Float[Array, "group user antenna antenna"]
    """The lower Cholesky factor of Ψ."""

    @classmethod
    def build(cls, group: np.ndarray, correlation: Array, pilot_noise: Any) -> "CorrelatedEstimator":
        """Return the estimator for channels of these correlation matrices. The noise has a variance or a covariance."""
        total = sum_on_pilots(group, correlation)
        noise = pilot_noise if jnp.ndim(pilot_noise) else pilot_noise * np.eye(correlation.shape[-1])
        return cls(group, correlation, factorize(total + noise))

    @property
    def error_covariance(self) -> Float[Array, "cell user antenna antenna"]:
        """Each user's C under `mmse`."""
        return compute_error_covariance(self.correlation, self.pilot_factor[self.group])

    def estimate(self, received: Array) -> Array:
        """Return every user's ĥ from the parts of the received pilots, [group, user, row, antenna]."""
        return self._filter(received)[self.group] @ self.correlation.astype(received.dtype)

    def estimate_cell(self, received: Array, cell: Array) -> Array:
        """Return `estimate` for the users of one cell alone."""
        return self._filter(received)[jnp.asarray(self.group)[cell]] @ self.correlation[cell].astype(received.dtype)

    def _filter(self, received: Array) -> Array:
        """Return Ψ⁻¹y."""
        return cho_solve((self.pilot_factor.astype(received.dtype), True), received.mT).mT

    def sum_error_covariances(self, estimator: str) -> Float[Array, "antenna antenna"]:
        """Return ΣC over the station's users under `mmse` or `ls`."""
        if estimator == "ls":
            errors = (self.pilot_factor @ self.pilot_factor.mT)[self.group] - self.correlation
            return jnp.where(self.correlation[..., :1, :1] > 0, errors, 0).sum((0, 1))

        def add_cell(total: Array, cell: tuple[Array, Array]) -> tuple[Array, None]:
            return total + compute_error_covariance(cell[0], self.pilot_factor[cell[1]]).sum(0), None

        cells = (self.correlation, jnp.asarray(self.group))
        return jax.lax.scan(add_cell, jnp.zeros_like(self.correlation[0, 0]), cells)[0]

    def compute_largest_variance(self, beams: _Beams, users: Any = None) -> Float[Array, "cell user"]:
        """Return the MMSE error's largest variance in the span of the beams, or of the first `users` of them."""
        covariance, beams = self.error_covariance, beams.astype(complex)
        if users is not None:
            basis = qr(make_tall(beams))[0][: len(beams)] * (jnp.arange(beams.shape[1]) < users)
            beams, covariance = jnp.eye(beams.shape[1], dtype=complex), adjoint(basis) @ covariance @ basis
        return compute_largest_variance(beams, covariance)

    def _correlate(self, beams: _Beams) -> tuple[Array, Array]:
        """Return R·W and L⁻¹R·W for each user, where LLᵀ = Ψ."""
        spread = self.correlation @ jnp.concatenate([beams.real, beams.imag], -1).astype(self.correlation.dtype)
        whitened = solve_triangular(self.pilot_factor[self.group], spread, lower=True)
        spread, whitened = (jax.lax.complex(*jnp.split(parts, 2, -1)) for parts in (spread, whitened))
        return spread, whitened

    def project_pilot_errors(self, basis: _Beams) -> Array:
        """Return E Δ_s Δ_tᴴ on each pilot in this basis, as [user, cell, cell, axis, axis]."""
        spread, whitened = (x.swapaxes(0, 1) for x in self._correlate(basis))
        prior = (adjoint(basis) @ spread)[:, :, None] * np.eye(len(self.group))[..., None, None]
        shared = adjoint(whitened)[:, :, None] @ whitened[:, None]
        return prior - shared * (self.group[:, None] == self.group)[..., None, None]

    def project_errors(self, link: str, beams: _Beams) -> Complex[Array, "_receiver user _row _column"]:
        """Return the covariance of the MMSE errors along the beams, in the blocks of `phy.gaussian_errors`."""
        spread, whitened = self._correlate(beams)
        if link == "downlink":
            return adjoint(beams) @ spread - adjoint(whitened) @ whitened
        prior = jnp.einsum("mj,ckmj->jkc", beams.conj(), spread)[..., None] * np.eye(len(self.group))
        return prior - jnp.einsum("ckmj,dkmj->jkcd", whitened.conj(), whitened) * (self.group[:, None] == self.group)
