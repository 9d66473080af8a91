"""The covariance of MMSE estimation errors along the beams, in the blocks that `phy.gaussian_errors` describes.

With Ψ = ΣR + νI the covariance of a received pilot, the errors of two users s and t who share it have

    E Δ_s Δ_tᴴ = δ_st·R_s − R_s Ψ⁻¹ R_t.

Source: Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks" (2017). The channel given the pilots has this law
whichever estimator the beams are built from, so it serves `ls` too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Float

from mimo_jax.channel.cellular.config import Model
from mimo_jax.channel.cellular.drop import layout_in
from mimo_jax.phy.gaussian_errors import working_bytes
from mimo_jax.scenario.checks import ESTIMATED


def _copilot_cells(model: Model) -> np.ndarray:
    """[cell, cell]: whether two different cells use the same pilots."""
    group = layout_in(model).group
    return (group[:, None] == group) & ~np.eye(model.cells, dtype=bool)


def white_error_covariance(
    model: Model,
    beta: Float[Array, "bs cell user"],
    pilot_variance: Float[Array, "bs cell user"],
    error_variance: Float[Array, "bs cell user"],
) -> Float[Array, "bs _receiver user _row _column"] | None:
    """Return the blocks under independent fading, or None for an estimator whose error is not Gaussian.

    Args:
        model: Names the estimator and the link.
        beta: The variance of each channel's random part, so that R = βI.
        pilot_variance: Σβ + ν, of each link's pilot.
        error_variance: β − β²/(Σβ + ν), computed without that cancellation.
    """
    if model.estimator not in ESTIMATED:
        return None
    if model.link == "downlink":
        return error_variance[..., None, None].astype(model.precision)
    shared = beta.mT[..., None] * (beta / pilot_variance).mT[..., None, :]
    blocks = error_variance.mT[..., None] * np.eye(model.cells) - shared * _copilot_cells(model)
    return blocks[:, None].astype(model.precision)


def correlated_error_covariance(
    model: Model,
    correlation: Float[Array, "cell user antenna antenna"],
    pilot_factor: Float[Array, "group user antenna antenna"],
    beams: Complex[Array, "antenna beam"],
) -> Complex[Array, "_receiver user _row _column"] | None:
    """Return one station's blocks under correlated fading, or None for an estimator whose error is not Gaussian.

    Args:
        model: Names the estimator and the link.
        correlation: R, in a basis where it is real.
        pilot_factor: The lower Cholesky factor of Ψ.
        beams: W, in the same basis.
    """
    if model.estimator not in ESTIMATED:
        return None
    spread = correlation @ jnp.concatenate([beams.real, beams.imag], -1).astype(correlation.dtype)
    whitened = solve_triangular(pilot_factor[layout_in(model).group], spread, lower=True)
    spread, whitened = (jax.lax.complex(*jnp.split(parts, 2, -1)) for parts in (spread, whitened))
    if model.link == "downlink":
        return (beams.conj().T @ spread - whitened.mT.conj() @ whitened).astype(beams.dtype)
    eye = np.eye(model.cells, dtype=bool)
    prior = jnp.einsum("mj,ckmj->jkc", beams.conj(), spread)[..., None] * eye
    known = jnp.einsum("ckmj,dkmj->jkcd", whitened.conj(), whitened) * (eye | _copilot_cells(model))
    return (prior - known).astype(beams.dtype)


def covariance_bytes(model: Model) -> int:
    """Return the memory of one trial's blocks: under `quantile`, of the few copies that solving it holds."""
    if model.estimator not in ESTIMATED or model.realizations:
        return 0
    working = working_bytes(model.cells, model.users, model.link)
    return working if model.bound == "quantile" else working // 4 * (model.fading == "local-scattering")
