"""What goes into, and what comes out of, both kinds of processing."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Complex, Float

from mimo_jax.phy.cell_free.clusters import PerLink, Serves
from mimo_jax.phy.cell_free.vectors import Covariances
from mimo_jax.phy.hardware import Hardware

Sums = TypeVar("Sums")


class Scheme(NamedTuple):
    """The choices, which are compiled in."""

    link: str
    processing: str
    precoder: str
    skips_unserved: bool
    """Whether to loop over the links in the clusters alone. That suits a CPU, but has no reverse derivative."""


class Network(NamedTuple):
    """What holds for every fading draw of one drop."""

    serves: Serves
    snr: Float[Array, " user"]
    """p/σ²: the uplink power for which combiners are made, over the noise power."""
    error_covariance: Covariances
    """C, of each estimate's error."""
    link_power: PerLink | None = None
    """On a distributed downlink, powers in the proportions in which each stream's APs are to send it."""
    hardware: Hardware | None = None
    """If it is impaired, the vectors and the covariances must be over the APs' own antennas."""


class Fading(NamedTuple):
    """The fading draws of one drop, given in batches so that memory does not grow with their number."""

    batch: Callable[[Any], tuple[Array, ...]]
    """From a batch's number to its estimates and its true channels. Draws that only fill a batch have estimates 0.

    For distributed processing a third array may follow, [draw, k, i]: user i's distortion on k's pilot, in any unit.
    """
    batches: Any
    draws: Any

    def mean(self, sum_batch: Callable[..., Sums]) -> Sums:
        """Return the mean over all draws, given the function from a batch to its sums."""
        sum_numbered = jax.jit(
            lambda number: sum_batch(*self.batch(number))
        )  # traced once, for its shapes and its body

        def add(number: Array, sums: Sums) -> Sums:
            return jax.tree.map(jnp.add, sums, sum_numbered(jnp.asarray(number, jnp.int32)))

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(sum_numbered, jnp.zeros((), jnp.int32)))
        return jax.tree.map(lambda total: total / self.draws, jax.lax.fori_loop(0, self.batches, add, zero))


class BeamGains(NamedTuple):
    """The use-and-then-forget gains of beams w with E‖w‖² = 1. They are combiners or precoders, by the link."""

    signal: Float[Array, " user"]
    """|E w_kᴴh_k|²."""
    spread: Float[Array, "user user"]
    """E|w_kᴴh_i|² in row k and column i. On the diagonal it lacks the signal, which leaves the variance."""
    share: PerLink
    """E‖w_kl‖², the part of beam k at AP l."""


def replace_zeros(x: Array) -> Array:
    """Return `x` with 1 for 0, as the divisor of something that is 0 there too."""
    return jnp.where(x == 0, 1, x)


def solve_hermitian(
    matrix: Complex[Array, "*batch row row"], right: Complex[Array, "*batch row column"]
) -> Complex[Array, "*batch row column"]:
    """Solve with a positive definite matrix. Its conjugate transpose is itself, and is already in LAPACK's order."""
    return cho_solve((jax.lax.linalg.cholesky(matrix.mT.conj(), symmetrize_input=False), True), right)
