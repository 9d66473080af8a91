"""Impaired hardware under distributed processing, as moments from which the gains follow for any weights on the APs.

An AP's distortion is its own, so it only adds to that AP's variances. A user's distortion reaches all APs alike. In the
data it adds a rank one along the user's own means. In the pilots it puts e·h_i into every AP's estimate for user k,
with one random e, and so adds a second rank one for each pair of users: the *leak*, the part of w_klᴴh_il that is
proportional to e. For maximum ratio that is all that the APs have in common. For other beams it is the first order.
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

_Pairs = Inexact[Array, "ap user user"]


def distort_moments(
    hardware: Hardware, moments: LocalMoments, antenna_gain: Float[Array, "ap user user"], leak: _Pairs | None
) -> DistortedMoments:
    """Return the moments that give the gains of `distort_gains`, whatever the weights.

    Args:
        hardware: Of both ends.
        moments: Of wᴴh. The variance lacks that of the leak.
        antenna_gain: E‖w ⊙ h‖².
        leak: Its standard deviation with its phase, or None if the APs are independent.
    """
    station, user = hardware.cast_like(antenna_gain, 0)
    ranks = [moments.mean * jnp.where(np.eye(antenna_gain.shape[-1], dtype=bool), root(user), 1)]
    return DistortedMoments(
        own_mean=jnp.sqrt((1 - station) * (1 - user)) * moments.own_mean,
        coherent=jnp.sqrt(1 - station) * jnp.stack(ranks if leak is None else [*ranks, leak], 1),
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
    return distort_moments(hardware, moments, antenna_gain * scale, forward.sum(-1).real * jnp.sqrt(leaked * scale))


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
    return distort_moments(hardware, moments, each + (holds + leaked + at_antennas) * known, root(leaked) * amplitude)


def regress_leak(
    mean: _Pairs, product: _Pairs, leaked: Complex[Array, "user user"], leaked_square: Float[Array, "user user"]
) -> _Pairs:
    """Return the leak from the sample means of wᴴh, of wᴴh·e, of e and of |e|². It is 0 where e does not vary."""
    return (product - mean * leaked) / jnp.sqrt(replace_zeros(leaked_square - squared(leaked)))
