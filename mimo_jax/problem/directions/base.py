"""The interface of directions that are optimised together with the powers.

Stream k is sent as the vector c_k = √p_k·u_k, whose direction u_k has length 1. Its SINR and the limits are

    z_k = |b_kᴴc_k|²/I_k,     I_k = Σ_j c_jᴴF_kj c_j + noise_k,     Σ_k c_kᴴQ_m c_k ≤ max_power_m.

Fixed directions give an ordinary problem. At the prices y, η and μ of its KKT conditions, a watt along u costs
uᴴA_k u, where A_k = Σ_i y_i F_ik + η·I + Σ_m μ_m Q_m. The best direction has the most gain for that price, and is
A_k⁻¹b_k. On the uplink a direction is the receiver's, and the best has the most gain for the present interference.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.problem.arrays import ConstraintMask, PerConstraint, PerPair, PerUser

PerLoad = Float[Array, "constraint user batch"]
"""One number for each power constraint and each stream."""


def divide(numerator: Any, denominator: Array) -> Array:
    """Return the quotient, or 0 where the denominator is not above 0."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def for_each_lane(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make a method that is written for one problem take many, with the batch last."""
    return functools.wraps(method)(lambda *arguments: jax.vmap(method, -1, -1)(*arguments))


class Response(NamedTuple):
    """What a watt of each stream does along fixed directions, in the problem's own units."""

    signal: PerUser
    """|b_kᴴu_k|², without the SNR gap."""
    interference: PerPair
    """u_jᴴF_kj u_j, from each stream (column) to each user (row). Its diagonal is the self-interference."""
    load: PerLoad
    """u_kᴴQ_m u_k, on each entry of `Problem.max_power`."""


class Prices(NamedTuple):
    """What the best directions depend on, in the problem's own units. The first three share an arbitrary scale."""

    sensitivity: PerUser
    """y: the price of a watt of interference at each user."""
    radiation: PerUser
    """η: the price of a watt of each stream, wherever it is sent. It is above 0, but may be tiny."""
    limit: PerConstraint
    """μ: the price of a watt of load on each limit."""
    power: PerUser
    """In W."""
    noise: PerUser
    """In W."""


class Directions(Protocol):
    """The directions among which a problem may choose. It is a pytree, which `Problem.directions` holds.

    A *state* is one choice: a pytree of real or complex arrays whose entries are at most about 1 in size. The methods
    up to `stiffness` have the batch last. The others have one batch axis, which comes first.
    """

    @property
    def link(self) -> str:
        """`downlink` if the directions are the senders', and `uplink` if they are the receivers'."""

    @property
    def is_free(self) -> bool:
        """Whether the solver may move them. If not, they stay at `start`."""

    def within(self, is_open: ConstraintMask) -> Self:
        """Return the directions that avoid the limits of 0. A stream that cannot avoid them will get no power."""

    def start(self) -> Any:
        """Return the state of the problem's own `gain`. No answer is worse than the best powers for it."""

    def respond(self, state: Any) -> Response:
        """Return the gains and loads of a state."""

    def refine(self, state: Any, prices: Prices) -> Any:
        """Return the best state at these prices, or one that is a step nearer to it.

        The given state may be an extrapolation, with lengths that are not quite 1. Derivatives pass through this step.
        """

    def headroom(self, state: Any, prices: Prices) -> PerUser:
        """Return a bound on the factor by which any other direction could raise each stream's gain over its price.

        On the uplink it is the gain over the interference and noise. The bound must tend to 1 at the best direction,
        as it is both the directions' part of the KKT residual and the proof behind `INFEASIBLE`.
        """

    def stiffness(self, state: Any, prices: Prices, price: PerUser) -> Any:
        """Return D, broadcast to [constraint, user, batch]: a stream's load on limit m falls as 1/(D + Δμ_m)².

        It sizes the steps of μ. Where directions cannot shift load between limits, it is `price`, which is uᴴA_k u.
        """

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The sizes of the batch axes, with which all its arrays begin while a `Problem` holds it."""

    def on_true_channels(self) -> Self | None:
        """Return the directions that judge a state on the true channels, if those are known. Any batch axes do."""

    def freeze(self, state: Any) -> dict[str, Any]:
        """Return the fields of `Problem` that a state changes, in their full shapes, such as `gain` and `truth`."""

    def report(self, state: Any, power: Any) -> dict[str, Any]:
        """Return the fields of `Solution` that show a state to the user, given the [problem, user] powers in W."""
