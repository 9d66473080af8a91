"""Impaired hardware under distributed processing, as moments from which the gains follow for any weights on the APs.

An AP's distortion is its own, so it only adds to that AP's variances. A user's distortion reaches all APs alike. In the
data it adds a rank one along the user's own means. In the pilots it puts e_ki·h_i into every AP's estimate for user k,
with one random e_ki. The part of w_klᴴh_il that follows it is a *leak*, and adds another rank. For maximum ratio that
is all that the APs have in common. A beam that suppresses user i also follows e_ik, which is a second leak. What the
two leave is of the second order, and counts as each AP's own.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from mimo_jax.phy.cell_free.clusters import PerLink
from mimo_jax.phy.cell_free.moments import DistortedMoments, LocalMoments
from mimo_jax.phy.cell_free.statistics import replace_zeros
from mimo_jax.phy.cell_free.vectors import Covariances
from mimo_jax.phy.hardware import Hardware, compute_pilot_noise, compute_pilot_shares
from mimo_jax.phy.uncertainty import root, squared

_Leaks = Inexact[Array, "ap leak user user"]


def distort_moments(
    hardware: Hardware, moments: LocalMoments, antenna_gain: Float[Array, "ap user user"], leaks: _Leaks | None
) -> DistortedMoments:
    """Return the moments that give the gains of `distort_gains`, whatever the weights.

    Args:
        hardware: Of both ends.
        moments: Of wᴴh. The variance lacks that of the leaks.
        antenna_gain: E‖w ⊙ h‖².
        leaks: Their standard deviations with their phases, or None if the APs are independent.
    """
    station, user = hardware.cast_like(antenna_gain, 0)
    means = moments.mean[:, None] * jnp.where(np.eye(antenna_gain.shape[-1], dtype=bool), root(user), 1)
    return DistortedMoments(
        own_mean=jnp.sqrt((1 - station) * (1 - user)) * moments.own_mean,
        coherent=jnp.sqrt(1 - station) * (means if leaks is None else jnp.concatenate([means, leaks], 1)),
        variance=(1 - station) * moments.variance + station * antenna_gain,
    )


def distort_mr_moments(
    hardware: Hardware,
    pilots: Any,
    moments: LocalMoments,
    matrix: Covariances,
    correlation: Covariances,
    covariance: Covariances,
    holds: Bool[Array, "user user"],
    scale: PerLink,
) -> DistortedMoments:
    """Return the exact moments of maximum ratio, whose beam is the estimate Ay of a distorted pilot y.

    With the shares s and e of `compute_pilot_shares`, the fourth moments of a Gaussian h ~ CN(0, R) give

        leak = √e·tr AR,      variance = tr BR + s·Σ|(AᴴR)_mm|²
        E‖Ay ⊙ h‖² = Σ B_mm·R_mm + (holds + e)·Σ|(AR)_mm|² + s·Σ|A_mn|²|R_nm|²

    Args:
        hardware: Of both ends.
        pilots: τ, or infinity where the channels are known without pilots.
        moments: The means, and the variances tr BR, of the scaled beams.
        matrix: A. This and the next two are over the APs' own antennas.
        correlation: R.
        covariance: B, of the estimates.
        holds: Whether user k's estimate holds user i's channel, at [k, i].
        scale: The factor on each beam's power: 1/tr B for the links that are served, and else 0.
    """
    (at_antennas, leaked), scale = compute_pilot_shares(hardware, pilots), scale[..., None]
    forward, backward = (jnp.einsum("lkmn,linm->lkim", x, correlation) for x in (matrix, matrix.mT.conj()))
    antenna_gain = (
        jnp.einsum("lkmm,limm->lki", covariance, correlation).real
        + (holds + leaked) * squared(forward).sum(-1)
        + at_antennas * jnp.einsum("lkmn,linm->lki", squared(matrix), squared(correlation))
    )
    moments = moments._replace(variance=moments.variance + at_antennas * squared(backward).sum(-1) * scale)
    leak = forward.sum(-1).real * jnp.sqrt(leaked * scale)
    return distort_moments(hardware, moments, antenna_gain * scale, leak[:, None])


def distort_conjugate_moments(
    hardware: Hardware, pilots: Array, beta: PerLink, pilot: Array | None, antennas: Array, pilot_noise: Array
) -> DistortedMoments:
    """Return `distort_mr_moments` for antennas that fade independently, from the arguments of the ideal closed form."""
    holds = jnp.eye(beta.shape[1]) if pilot is None else (pilot[:, None] == pilot).astype(beta.dtype)
    received = beta @ holds + compute_pilot_noise(hardware, pilot_noise, pilots, beta.sum(1, keepdims=True))
    (at_antennas, leaked), each = compute_pilot_shares(hardware, pilots), beta[:, None]
    known = each * (each / received[..., None])
    amplitude = root(antennas * known)
    moments = LocalMoments(holds * amplitude, each + at_antennas * known)
    antenna_gain = each + (holds + leaked + at_antennas) * known
    return distort_moments(hardware, moments, antenna_gain, root(leaked) * amplitude[:, None])


def list_causes(on_pilots: Complex[Array, "draw user user"]) -> Complex[Array, "draw 2 user user"]:
    """Return the two random numbers x whose products with w_kᴴh_i have the leaks as their means: e_ki and e_ik*."""
    return jnp.stack([on_pilots, on_pilots.mT.conj()], 1)


def regress_leaks(
    mean: Complex[Array, "ap user user"],
    product: _Leaks,
    cause: Complex[Array, "leak user user"],
    cause_square: Float[Array, "leak user user"],
) -> _Leaks:
    """Return the leaks from the sample means of wᴴh, of wᴴh·x, of x and of |x|²."""
    return (product - mean[:, None] * cause) / jnp.sqrt(replace_zeros(cause_square - squared(cause)))
