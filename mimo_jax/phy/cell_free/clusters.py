"""Which APs serve which users."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

PerLink = Float[Array, "ap user"]
Serves = Bool[Array, "ap user"]
"""Column k marks M_k, the cluster of APs that serve user k. Row l marks D_l, the users that AP l serves."""


class Clusters(NamedTuple):
    """What a cell-free `Problem` keeps of its network, for `solver = fractional` and for users' own solvers."""

    serves: Float[Array, "... ap user"]
    """1 where the AP serves the user, and 0 elsewhere."""
    exponent: Float[Array, "..."] | None = None
    """On a distributed downlink, the υ by which each stream was shared among its APs."""


def find_neighbours(serves: Serves) -> Bool[Array, "user user"]:
    """Return S_k in row k: the users that share an AP with user k, itself included (eq. 5.15)."""
    return serves.T.astype("float32") @ serves.astype("float32") > 0
