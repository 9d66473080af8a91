"""One drop's power control problem, for either link and either kind of processing."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.phy.cell_free.centralized import sample_centralized_gains
from mimo_jax.phy.cell_free.clusters import PerLink, Serves
from mimo_jax.phy.cell_free.distributed import BeamMoments, choose_weights, sample_local_moments
from mimo_jax.phy.cell_free.moments import Moments, Weights, combine_beams, scale_to_unit
from mimo_jax.phy.cell_free.statistics import BeamGains, Fading, Network, Scheme


class Weighting(NamedTuple):
    """What distributed processing keeps of a drop, so that its APs can be weighted in other ways."""

    moments: Moments
    weights: Any
    """[..., ap, user], of length 1 for each user."""
    held_out: Moments | None = None
    """The moments by which the weights are judged."""


class LinkGains(NamedTuple):
    """The fields of a `Problem` that the channels decide."""

    gain: Float[Array, "*batch user user"]
    self_interference: Float[Array, "*batch user"]
    constraint_matrix: Float[Array, "*batch ap user"] | None
    """On the downlink, the share of each stream's power that each AP sends. None on the uplink."""
    weighting: Weighting | None = None


def orient(beam_gains: BeamGains, link: str) -> LinkGains:
    """Return the use-and-then-forget gains. Beams have E‖w‖² = 1, so the noise is the same on both links.

    A combiner belongs to a receiver, which is a row of `gain`, and a precoder to a stream, which is a column.
    """
    signal, spread, share = beam_gains
    gain = jnp.where(jnp.eye(len(signal), dtype=bool), signal, spread)
    if link == "uplink":
        return LinkGains(gain, jnp.diagonal(spread), None)
    return LinkGains(gain.T, jnp.diagonal(spread), share)


def weigh_links(moments: Moments, weights: Weights, serves: Serves, link: str) -> LinkGains:
    """Return the gains of the APs' beams under these weights, which may have any length."""
    weights = scale_to_unit(weights)
    return orient(combine_beams(moments, weights, serves), link)._replace(weighting=Weighting(moments, weights))


def compute_link_gains(scheme: Scheme, network: Network, fading: Fading) -> LinkGains:
    """Return the gains with their means taken over the fading draws."""
    if scheme.processing == "centralized":
        return orient(sample_centralized_gains(scheme, network, fading), scheme.link)
    moments = sample_local_moments(scheme, network, fading)
    return weigh_links(moments, choose_weights(scheme, network, moments), network.serves, scheme.link)


def compute_held_out_gains(scheme: Scheme, network: Network, fading: Fading) -> tuple[LinkGains, LinkGains]:
    """Return `compute_link_gains`, and the gains of the same design on as many batches again after the last."""
    sample = sample_centralized_gains if scheme.processing == "centralized" else sample_local_moments

    def sample_from(first: Array) -> BeamGains | BeamMoments:
        return sample(scheme, network, fading._replace(batch=lambda number: fading.batch(first + number)))

    both = jax.lax.map(sample_from, jnp.arange(2) * fading.batches)
    design, true = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))
    if scheme.processing == "centralized":
        return orient(design, scheme.link), orient(true, scheme.link)
    weigh = functools.partial(
        weigh_links, weights=choose_weights(scheme, network, design), serves=network.serves, link=scheme.link
    )
    return weigh(design), weigh(true)


def compute_mr_gains(scheme: Scheme, network: Network, moments: BeamMoments, power: PerLink) -> LinkGains:
    """Return maximum ratio's gains from its local moments and E‖ĥ‖², by which a centralized beam weighs its APs."""
    if scheme.processing == "centralized":
        return weigh_links(moments, jnp.sqrt(power), network.serves, scheme.link)._replace(weighting=None)
    return weigh_links(moments, choose_weights(scheme, network, moments), network.serves, scheme.link)
