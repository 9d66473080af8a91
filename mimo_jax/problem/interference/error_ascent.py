"""Norm-bounded CSI errors in real arithmetic, and a cheap step towards the worst of them.

An error Δ is held as y = WᴴΔ, its effect on the beams W of one station. With u = Wᴴĥ + y, the worst error towards
another station maximises Σ q·|u|² over the interfering powers q. The worst towards the user's own station maximises
Σ q·|u|² − τ·|u_own|², where τ = I/|u_own|² is Dinkelbach's ratio. So both maximise a sum of |u|² with signed weights
over a ball: a trust-region subproblem.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mimo_jax.backend.ops import contract
from mimo_jax.phy.uncertainty import InterferenceSet
from mimo_jax.problem.arrays import PerProblem, PerUser, UserMask
from mimo_jax.problem.interference.base import Gains

Errors = Float[Array, "user bs part batch"]
"""y for each user and station. `part` runs over the real parts of the station's beams, then the imaginary ones."""
PerLink = Float[Array, "user bs batch"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RealUncertaintySet:
    """The error balls of every link, scaled so that the noise and each station's budget are 1."""

    centre: Errors
    """Wᴴĥ."""
    radius: PerLink
    beams: Float[Array, "bs span _part batch"]
    """W, in an orthonormal basis of its span."""
    gram: Float[Array, "bs part part batch"]
    """WᴴW."""
    snr_gap: PerProblem
    self_interference: PerUser
    has_direct_gain: UserMask
    """Whether the user keeps some signal under every error."""
    interference: InterferenceSet = dataclasses.field(metadata={"static": True})

    def masks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, as [user, bs, beam, 1], which beams interfere with each user and which is its own."""
        users, stations = self.radius.shape[:2]
        interferes = self.interference.mask(stations, users // stations)
        return interferes.reshape(users, stations, -1, 1), np.eye(users, dtype=bool).reshape(users, stations, -1, 1)

    def gains(self, errors: Errors) -> Gains:
        """Return the gains |Wᴴĥ + y|² that these errors give."""
        interferes, own = self.masks()
        squares = split_parts(self.centre + errors, errors.shape[2] // own.shape[2]) ** 2
        gain = squares.sum(2).reshape(len(own), len(own), -1)
        interferes, own = (mask.reshape(*gain.shape[:2], 1).astype(gain.dtype) for mask in (interferes, own))
        direct = jnp.where(self.has_direct_gain, contract(gain, own, 1) * self.snr_gap, 1)
        return Gains(direct, gain * interferes + self.self_interference * own)


class Subproblems(NamedTuple):
    """The search for the worst error of some links of every user: all that is fixed while those errors move."""

    centre: Errors
    radius: PerLink
    gram: Float[Array, "#user bs part part batch"]
    interfering_power: Errors
    """q: the power of each beam that interferes with the user, and 0 for the others."""
    own_beam: Float[Array, "user bs part #batch"]
    """1 on the user's own beam."""
    outside_interference: PerUser
    """Noise, self-interference and what the other stations add."""


def split_parts(x: Array, groups: int) -> Array:
    """Return `x` with its part axis split in two. Unlike slicing and joining, this keeps loops vectorised."""
    return x.reshape(*x.shape[:2], groups, -1, x.shape[-1])


def for_all_parts(x: Array, parts: int) -> Array:
    """Return a value for each part, from one for each beam."""
    copies = parts // x.shape[2]
    return jnp.broadcast_to(x[:, :, None], (*x.shape[:2], copies, *x.shape[2:])).reshape(*x.shape[:2], -1, x.shape[-1])


def _dot(a: Array, b: Array) -> Array:
    return contract(a, b, 2)


def inverse_root(square: Array) -> Array:
    """Return 1/√square, or 0 for 0."""
    positive = square > jnp.finfo(square.dtype).tiny
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, square, 1)) / jnp.where(positive, square, 1), 0)


def subproblems(balls: RealUncertaintySet, power: PerUser, errors: Errors) -> Subproblems:
    """Return every link's subproblem at these powers, with the errors towards other stations held at `errors`."""
    (interferes, own), parts = balls.masks(), errors.shape[2]
    load = for_all_parts(interferes.astype(power.dtype) * power.reshape(*own.shape[1:3], -1), parts)
    foreign = contract(_dot(load, (balls.centre + errors) ** 2), (~own.any(2)).astype(power.dtype), 1)
    # A user whose signal can be cancelled has no ratio to minimise.
    own_beam = for_all_parts(own & balls.has_direct_gain[:, None, None], parts).astype(power.dtype)
    outside = 1 + balls.self_interference * power + foreign
    return Subproblems(balls.centre, balls.radius, balls.gram[None], load, own_beam, outside)


def signed_weights(links: Subproblems, errors: Errors) -> tuple[Errors, PerLink]:
    """Return the weights on |u|², which are q and −τ, and τ itself, which is 0 towards other stations."""
    squares = (links.centre + errors) ** 2
    signal = _dot(links.own_beam, squares)
    interference = links.outside_interference[:, None] + _dot(links.interfering_power, squares)
    ratio = jnp.where(signal > 0, interference / jnp.where(signal > 0, signal, 1), 0)
    return links.interfering_power - ratio[:, :, None] * links.own_beam, ratio


def ascend(links: Subproblems, errors: Errors) -> Errors:
    """Return the errors after one step of power iteration, Δ ← r·∇/‖∇‖ for the gradient ∇ of the weighted sum.

    For a convex function that step never lowers the value, and it never leaves the ball.
    """
    weights, ratio = signed_weights(links, errors)
    gradient = weights * (links.centre + errors)
    moved = contract(links.gram, gradient[:, :, None], 3)
    # Adding τ‖Δ‖², which is constant on the sphere, makes the own link's function convex.
    squared_length = _dot(gradient, moved + 2 * ratio[:, :, None] * errors) + (ratio * links.radius) ** 2
    moved += ratio[:, :, None] * errors
    # The error's phase is the slowest thing to converge, and its best value is known: that which aligns it.
    times_i = (split_parts(moved, 2)[:, :, ::-1] * jnp.array([-1, 1], moved.dtype)[:, None, None]).reshape(moved.shape)
    linear = weights * links.centre
    cosine, sine = _dot(linear, moved), _dot(linear, times_i)
    size = jnp.abs(cosine) + jnp.abs(sine)
    cosine, sine = jnp.where(size > 0, cosine, 1) / jnp.where(size > 0, size, 1), sine / jnp.where(size > 0, size, 1)
    scale = links.radius * inverse_root(squared_length * (cosine**2 + sine**2))
    return (cosine * scale)[:, :, None] * moved + (sine * scale)[:, :, None] * times_i
