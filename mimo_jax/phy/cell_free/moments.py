"""The moments of each AP's own beams, from which the gains follow for any weights on the APs.

APs fade independently, so over the APs the second moment of w_kᴴh_i is a rank one, of its means, plus a diagonal, of
its variances. Arrays of pairs have the beam k first and the user i second.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from mimo_jax.phy.cell_free.clusters import PerLink, Serves
from mimo_jax.phy.cell_free.statistics import BeamGains, replace_zeros
from mimo_jax.phy.uncertainty import root, squared

Weights = Inexact[Array, "ap user"]
"""With which each AP's beam for each user enters that user's whole beam."""


class LocalMoments(NamedTuple):
    """The moments of w_klᴴh_il at [l, k, i], for w_kl = v_kl/√(E‖v_kl‖²). They are 0 unless AP l serves user k."""

    mean: Inexact[Array, "... _ap _beam _user"]
    variance: Float[Array, "... _ap _beam _user"]

    @property
    def own_mean(self) -> Weights:
        return jnp.diagonal(self.mean, axis1=1, axis2=2)

    def add_means(self, weights: Weights) -> Inexact[Array, "user user"]:
        """Return the mean of each whole beam at each other user, and 0 at its own."""
        return jnp.where(jnp.eye(weights.shape[1], dtype=bool), 0, (weights.conj()[..., None] * self.mean).sum(0))

    def add_variances(self, share: PerLink) -> Float[Array, "user user"]:
        return (share[..., None] * self.variance).sum(0)

    def price_means(self, price: Inexact[Array, "user user"]) -> Weights:
        """Return Σ_i price_ki·mean_lki."""
        return (price * self.mean).sum(2)

    def price_variances(self, price: Float[Array, " user"]) -> Float[Array, "ap _user"]:
        """Return Σ_i price_i·variance_lki."""
        return self.variance @ price

    def drop_phases(self) -> "LocalMoments":
        return self._replace(mean=root(squared(self.mean)))

    def cut(self, aps: slice, users: slice) -> "LocalMoments":
        """Return a batch's moments for these APs and users."""
        return LocalMoments(*(x[:, aps, users, users] for x in self))


class ConjugateMoments(NamedTuple):
    """`LocalMoments` in closed form, for conjugate beams and antennas that fade independently.

    Whichever user it is for, a beam of AP l has the variance β_li at user i. Its mean there is √(N·γ_li) if the two
    users share a pilot, and otherwise 0, where γ is the variance of the MMSE estimate at one of the N antennas.

    Source: H. Q. Ngo, A. Ashikhmin, H. Yang, E. G. Larsson and T. L. Marzetta, "Cell-free massive MIMO versus small
    cells", IEEE Trans. Wireless Commun., 2017.
    """

    own_mean: Float[Array, "... _ap _user"]
    beta: Float[Array, "... _ap _user"]
    shares_pilot: Float[Array, "... _beam _user"] | None
    """1 for two different users on one pilot. It is None if there are known to be none."""

    def add_means(self, weights: Weights) -> Inexact[Array, "user user"]:
        if self.shares_pilot is None:
            return jnp.zeros((weights.shape[1],) * 2, weights.dtype)
        return self.shares_pilot * (weights.conj().T @ self.own_mean)

    def add_variances(self, share: PerLink) -> Float[Array, "user user"]:
        return share.T @ self.beta

    def price_means(self, price: Inexact[Array, "user user"]) -> Weights:
        if self.shares_pilot is None:
            return jnp.zeros_like(self.own_mean)
        return self.own_mean @ (self.shares_pilot * price).T

    def price_variances(self, price: Float[Array, " user"]) -> Float[Array, "ap _user"]:
        return (self.beta @ price)[:, None]

    def drop_phases(self) -> "ConjugateMoments":
        return self

    def cut(self, aps: slice, users: slice) -> "ConjugateMoments":
        shares_pilot = None if self.shares_pilot is None else self.shares_pilot[:, users, users]
        return ConjugateMoments(self.own_mean[:, aps, users], self.beta[:, aps, users], shares_pilot)


class DistortedMoments(NamedTuple):
    """`LocalMoments` of impaired hardware, where the users' distortion adds ranks. `distortion.py` derives them."""

    own_mean: Inexact[Array, "... _ap _user"]
    coherent: Inexact[Array, "... _ap _rank _beam _user"]
    """What disturbs and adds up over the APs as amplitudes. Off the diagonal, the first rank holds the means."""
    variance: Float[Array, "... _ap _beam _user"]

    @property
    def mean(self) -> Inexact[Array, "ap user user"]:
        return jnp.where(jnp.eye(self.own_mean.shape[1], dtype=bool), self.own_mean[..., None], self.coherent[:, 0])

    def add_means(self, weights: Weights) -> Inexact[Array, "_rank user user"]:
        return (weights.conj()[:, None, :, None] * self.coherent).sum(0)

    def add_variances(self, share: PerLink) -> Float[Array, "user user"]:
        return (share[..., None] * self.variance).sum(0)

    def price_means(self, price: Inexact[Array, "... user user"]) -> Weights:
        return (price * self.coherent).sum((1, 3))

    def price_variances(self, price: Float[Array, " user"]) -> Float[Array, "ap _user"]:
        return self.variance @ price

    def drop_phases(self) -> "DistortedMoments":
        return self._replace(coherent=root(squared(self.coherent)))

    def cut(self, aps: slice, users: slice) -> "DistortedMoments":
        pairs = (x[:, aps, ..., users, users] for x in self[1:])
        return DistortedMoments(self.own_mean[:, aps, users], *pairs)


Moments: TypeAlias = LocalMoments | ConjugateMoments | DistortedMoments


def compute_conjugate_moments(
    beta: PerLink, pilot: Array | None, antennas: Array, pilot_noise: Array
) -> ConjugateMoments:
    """Return the closed form, in which γ_lk = β_lk²/(Σ β_li + ν) with the sum over the users on k's pilot.

    Args:
        beta: the large-scale gains.
        pilot: [user], or None if each user has its own.
        antennas: of each AP.
        pilot_noise: ν = σ²/(pilot power · pilots), the noise variance on a despread pilot.
    """
    others = (
        None if pilot is None else ((pilot[:, None] == pilot) & ~jnp.eye(len(pilot), dtype=bool)).astype(beta.dtype)
    )
    received = beta + pilot_noise + (0 if others is None else beta @ others)
    return ConjugateMoments(beta * jnp.sqrt(antennas / replace_zeros(received)), beta, others)


def scale_to_unit(weights: Inexact[Array, "*links"]) -> Inexact[Array, "*links"]:
    """Return the weights with length 1 for each user, unless they are all 0."""
    return weights * (1 / jnp.sqrt(replace_zeros(squared(weights).sum(0))))


def combine_beams(moments: Moments, weights: Weights, serves: Serves) -> BeamGains:
    """Return the gains for weights of length 1, in which the APs' means add as amplitudes (Theorem 5.4)."""
    share, weights = squared(weights), weights * serves
    signal = squared((weights.conj() * moments.own_mean).sum(0))
    coherent = squared(moments.add_means(weights))
    spread = (coherent.sum(0) if coherent.ndim > 2 else coherent) + moments.add_variances(squared(weights))
    # A beam of no length still needs a limit on its power.
    return BeamGains(signal, spread, jnp.where(share.sum(0) == 0, 1 / len(share), share))
