"""One drop's power control problem, for either link and either kind of processing."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.phy.cell_free.centralized import centralized_gains
from mimo_jax.phy.cell_free.distributed import distributed_gains
from mimo_jax.phy.cell_free.statistics import Fading, Network, Scheme

PROCESSING = {"centralized": centralized_gains, "distributed": distributed_gains}


class LinkGains(NamedTuple):
    """The fields of a `Problem` that the channels decide."""

    gain: Float[Array, "*batch user user"]
    self_interference: Float[Array, "*batch user"]
    constraint_matrix: Float[Array, "*batch ap user"] | None
    """On the downlink, the share of each stream's power that each AP sends. None on the uplink."""


def link_gains(scheme: Scheme, network: Network, fading: Fading) -> LinkGains:
    """Return the use-and-then-forget gains. Beams have E‖w‖² = 1, so the noise is the same on both links.

    A combiner belongs to a receiver, which is a row of `gain`, and a precoder to a stream, which is a column.
    """
    signal, spread, share = PROCESSING[scheme.processing](scheme, network, fading)
    gain = jnp.where(jnp.eye(len(signal), dtype=bool), signal, spread)
    if scheme.link == "uplink":
        return LinkGains(gain, jnp.diagonal(spread), None)
    return LinkGains(gain.T, jnp.diagonal(spread), share)
