"""Distributed processing: each AP makes its beams from its own estimates, and only statistics are shared.

On the antennas of AP l, for each user k that it serves,

    v_kl ∝ (Σ over S of p_i (ĥ_il ĥ_ilᴴ + C_il) + I)⁻¹ĥ_kl

`m-mmse` takes all users for S (L-MMSE, eq. 5.29), `p-mmse` those that the AP serves (LP-MMSE, 5.39), and `p-rzf` those
without the C_il. `mr` is v_kl = ĥ_kl (5.32). A user's beam is these vectors, each with a weight that is fixed
for the drop.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from mimo_jax.backend.context import on_gpu
from mimo_jax.phy.beamforming import adjoint
from mimo_jax.phy.cell_free.clusters import find_neighbours
from mimo_jax.phy.cell_free.distortion import distort_moments, list_causes, regress_leaks
from mimo_jax.phy.cell_free.moments import DistortedMoments, LocalMoments, Weights
from mimo_jax.phy.cell_free.statistics import Fading, Network, Scheme, replace_zeros, solve_hermitian
from mimo_jax.phy.cell_free.vectors import Vectors, to_complex
from mimo_jax.phy.uncertainty import root, squared

BeamMoments = LocalMoments | DistortedMoments


def sample_local_moments(scheme: Scheme, network: Network, fading: Fading) -> BeamMoments:
    """Return the sample moments of every AP's own beams."""
    precoder, serves, antennas = scheme.precoder, network.serves, network.error_covariance.shape[-1]
    suppressed = (serves | (precoder == "m-mmse")) * network.snr
    errors = jnp.einsum("li,limn->lmn", suppressed * (precoder != "p-rzf"), network.error_covariance)

    def sum_batch(estimate: Vectors, channel: Vectors, on_pilots: Array | None = None) -> tuple:
        causes = None if on_pilots is None else list_causes(on_pilots)

        def sum_at_ap(ap: Array) -> tuple:
            local = to_complex(estimate[:, ap])
            beams = local * (serves[ap] * jnp.sqrt(network.snr))
            if precoder != "mr":
                covariance = (local * suppressed[ap]) @ adjoint(local) + errors[ap] + jnp.eye(antennas)
                beams = solve_hermitian(covariance, beams)
            received = adjoint(beams) @ to_complex(channel[:, ap])
            antenna_gain = product = None
            if network.hardware is not None:
                antenna_gain = jnp.einsum("dmk,dmi->ki", squared(beams), (channel[:, ap] ** 2).sum(2))
                product = None if causes is None else (received[:, None] * causes).sum(0)
            return received.sum(0), squared(received).sum(0), squared(beams).sum((0, 1)), antenna_gain, product

        every_ap = jnp.arange(len(serves))
        sums = jax.vmap(sum_at_ap)(every_ap) if on_gpu() else jax.lax.map(sum_at_ap, every_ap)
        return *sums, None if causes is None else (causes.sum(0), squared(causes).sum(0))

    mean, mean_square, power, antenna_gain, product, causes = fading.mean(sum_batch)
    power, leaks = replace_zeros(power)[..., None], None
    if causes is not None:
        leaks = regress_leaks(mean, product, *causes)
        mean_square, leaks = mean_square - squared(leaks).sum(1), leaks / jnp.sqrt(power)[:, None]
    if scheme.link == "downlink":
        # A user's own mean gain is real. As in Corollary 6.3's code, the sample's imaginary part counts as variance.
        mean = jnp.where(jnp.eye(len(network.snr), dtype=bool), mean.real, mean)
    moments = LocalMoments(mean / jnp.sqrt(power), jnp.maximum(mean_square - squared(mean), 0) / power)
    if network.hardware is None:
        return moments
    return distort_moments(network.hardware, moments, antenna_gain / power, leaks)


def compute_decoding_weights(precoder: str, network: Network, moments: BeamMoments) -> Complex[Array, "ap user"]:
    """Return the weights of large-scale fading decoding (LSFD), with which the APs' outputs are added on the uplink.

    With m_ki the means over the APs, a_k ∝ (Σ over S of p_i m_ki m_kiᴴ + D)⁻¹m_kk, where the diagonal D is I plus the
    variances at the powers p. S is all users for `m-mmse` (optimal LSFD, eq. 5.30), and otherwise those that share an
    AP with k (n-opt LSFD, 5.41). The matrix inversion lemma makes this a solve in the users.
    """
    users = len(network.snr)
    suppressed = (find_neighbours(network.serves) | (precoder == "m-mmse")) * network.snr

    def weigh_for_user(user: Array) -> Complex[Array, " ap"]:
        means = moments.mean[:, user] * root(suppressed[user])
        filtered = means / (1 + moments.variance[:, user] @ suppressed[user])[:, None]
        own = (jnp.arange(users) == user).astype(means.dtype)[:, None]
        return (filtered @ solve_hermitian(jnp.eye(users) + adjoint(means) @ filtered, own))[:, 0]

    everyone = jnp.arange(users)
    return (jax.vmap(weigh_for_user)(everyone) if on_gpu() else jax.lax.map(weigh_for_user, everyone)).T


def choose_weights(scheme: Scheme, network: Network, moments: BeamMoments) -> Weights:
    """Return the weights of the APs' beams: those of LSFD on the uplink, and √`link_power` on the downlink."""
    if scheme.link == "uplink":
        return compute_decoding_weights(scheme.precoder, network, moments)
    assert network.link_power is not None
    return root(network.link_power)
