"""Centralized processing: each user's beam is made from the estimates of all the APs in its cluster.

On the antennas of M_k, with Ĥ the estimates of the users in a set S, P their powers over the noise and C their errors,

    v_k ∝ (ĤPĤᴴ + Z)⁻¹ĥ_k ∝ Z⁻¹Ĥ(P⁻¹ + ĤᴴZ⁻¹Ĥ)⁻¹e_k,    Z = I + Σ over S of p_i C_i

The second form follows from the matrix inversion lemma. Z has one small block for each AP, so its only large solve has
the size of the users, however many antennas the cluster has. `m-mmse` takes all users for S (eq. 5.11), `p-mmse` those
that share an AP with k (5.16), and `p-rzf` those with Z = I (5.18). `mr` is v_k = ĥ_k (5.14).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from mimo_jax.backend.context import on_gpu
from mimo_jax.backend.ops import contract
from mimo_jax.phy.cell_free.clusters import find_neighbours
from mimo_jax.phy.cell_free.statistics import BeamGains, Fading, Network, Scheme, replace_zeros, solve_hermitian
from mimo_jax.phy.cell_free.vectors import Vectors, combine_users, compute_inner_products, to_real_form
from mimo_jax.phy.hardware import distort_gains
from mimo_jax.phy.uncertainty import squared

_Blocks = Float[Array, "ap row row"]
"""A matrix for each AP, in the real form that acts on its antennas' real and imaginary parts."""
_Gram = Complex[Array, "draw user user"]


def _invert_blocks(
    precoder: str, network: Network, suppressed: Bool[Array, "user user"]
) -> Complex[Array, "user ap antenna antenna"]:
    """Return the blocks of each user's Z⁻¹, with zeros at the APs outside its cluster."""
    inverse = eye = jnp.eye(network.error_covariance.shape[-1], dtype=network.error_covariance.dtype)
    if precoder != "p-rzf":
        blocks = eye + jnp.einsum("ki,limn->klmn", suppressed * network.snr, network.error_covariance)
        inverse = solve_hermitian(blocks, jnp.broadcast_to(eye, blocks.shape))
    return jnp.where(network.serves.T[..., None, None], inverse, 0)


def _compute_gram(estimate: Vectors, blocks: _Blocks, cluster: Bool[Array, " ap"], skips_unserved: bool) -> _Gram:
    """Return ĤᴴZ⁻¹Ĥ for one user, given the real form of (1 − i)Z⁻¹.

    Re((1 − i)G) = Re G + Im G is one real product, at half the cost of a complex one. For a Hermitian G it holds all of
    G, as the first term is symmetric and the second antisymmetric.
    """
    draws, aps, *_, users = estimate.shape
    rows = estimate.reshape(draws, aps, -1, users)
    if skips_unserved:
        serving = jnp.flatnonzero(cluster, size=aps)

        def add(place: Array, total: Array) -> Array:
            local, block = rows[:, serving[place]], blocks[serving[place]]
            filtered = contract(block[None, :, :, None], local[:, None], 2)
            return contract(local[..., None], filtered[:, :, None], 1, total)

        both = jax.lax.fori_loop(0, cluster.sum(), add, jnp.zeros((draws, users, users), rows.dtype))
    else:
        both = jnp.einsum("dlai,dlaj->dij", rows, blocks @ rows)
    return jax.lax.complex(both + both.mT, both - both.mT) / 2


def sample_centralized_gains(scheme: Scheme, network: Network, fading: Fading) -> BeamGains:
    """Return the gains of the beams w_k = v_k/√(E‖v_k‖²), whose length varies with the draw (Theorems 5.2 and 6.1)."""
    serves = network.serves
    aps, users = serves.shape
    suppressed = find_neighbours(serves) | (scheme.precoder == "m-mmse")
    inverse = _invert_blocks(scheme.precoder, network, suppressed)
    rows = 2 * inverse.shape[-1]
    blocks, turned = (to_real_form(x).reshape(users, aps, rows, rows) for x in (inverse, (1 - 1j) * inverse))
    blocks = jnp.moveaxis(blocks, 0, -1)

    def make_beams(estimate: Vectors) -> Vectors:
        def solve_for_user(user: Array) -> Complex[Array, "draw user"]:
            """(P⁻¹ + G)⁻¹e_k up to a factor, as √P(I + √P·G·√P)⁻¹e_k, in which users outside S have no power."""
            amplitude = suppressed[user] * jnp.sqrt(network.snr)
            gram = _compute_gram(estimate, turned[user], serves[:, user], scheme.skips_unserved)
            own = jnp.broadcast_to(jnp.arange(users) == user, gram.shape[:2]).astype(gram.dtype)
            matrix = jnp.eye(users) + amplitude[:, None] * amplitude * gram
            return amplitude * solve_hermitian(matrix, own[..., None])[..., 0]

        if scheme.precoder == "mr":
            return estimate * (serves * jnp.sqrt(network.snr))[:, None, None]
        everyone = jnp.arange(users)
        weights = jax.vmap(solve_for_user)(everyone) if on_gpu() else jax.lax.map(solve_for_user, everyone)
        combined = combine_users(estimate, weights.swapaxes(0, 1)).reshape(-1, aps, 1, rows, users)
        return contract(blocks[None], combined, 3).reshape(estimate.shape)

    def sum_batch(estimate: Vectors, channel: Vectors) -> tuple[Array, ...]:
        beams = make_beams(estimate)
        received = compute_inner_products(beams, channel)
        squares = beams.reshape(len(beams), aps, rows, users)
        sums = jnp.diagonal(received.sum(0)), squared(received).sum(0), contract(squares, squares, 2).sum(0)
        if network.hardware is None:
            return sums
        return *sums, (beams**2).sum(3).reshape(-1, users).T @ (channel**2).sum(3).reshape(-1, users)

    own, mean_square, power, *antenna_gain = fading.mean(sum_batch)
    total = power.sum(0)
    spread = jnp.maximum(mean_square - jnp.diag(squared(own)), 0)
    share = jnp.where(total == 0, serves / serves.sum(0), power / replace_zeros(total))
    signal = squared(own)
    if network.hardware is not None:
        is_own = jnp.eye(users, dtype=bool)
        gain, variance = distort_gains(
            network.hardware, jnp.where(is_own, signal, spread), spread.diagonal(), *antenna_gain
        )
        signal, spread = gain.diagonal(), jnp.where(is_own, variance, gain)
    return BeamGains(signal / replace_zeros(total), spread / replace_zeros(total)[:, None], share)
