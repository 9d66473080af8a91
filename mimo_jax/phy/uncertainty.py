"""Norm-bounded CSI errors, and the bounds that turn them into gains.

The true channel is h = ĥ + Δ, with the error in a ball ‖Δ‖ ≤ r around the estimate (Sadeghi Vilni, arXiv:1804.04267,
eq. 2 and 3). A unit beam w reaches a user with the power gain |wᴴh|². Gains are ratios of powers and have no unit.

Links are indexed [bs, cell, user, beam]: between beam `beam` of station `bs` and user `user` of cell `cell`. Gain
matrices are indexed [receiver, stream], where both count users as cell·K + user. On the downlink a beam is a precoder
that sends a stream. On the uplink it is a combiner, and so a receiver, and the same links give the transposed matrix.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from mimo_jax.core.errors import InputError
from mimo_jax.core.hardware import describe_uncovered
from mimo_jax.phy.gaussian_errors import ErrorCovariance, bound_tail_means, compute_beam_variance, design_outage
from mimo_jax.phy.hardware import Hardware, distort_gains

LinkGains = Float[Array, "*batch bs cell user beam"]
GainMatrix = Float[Array, "*batch receiver stream"]
_Gain = Float[Array, "*links"]
_Radius = Float[Array, "*#links"]


class InterferenceSet(NamedTuple):
    """Which streams the design counts as interference at each receiver."""

    name: str
    """`all`, `other-pilots` or `inter-cell`."""
    pilot_group: tuple[int, ...] = ()
    """Each cell's group; by default there is one. The k-th users of cells in one group share a pilot."""
    link: str = "downlink"
    """`downlink`, where the receivers are the users, or `uplink`, where they are the stations' beams."""

    def every_stream(self) -> "InterferenceSet":
        """Return the set of all other streams on the same link."""
        return self._replace(name="all")

    def same_group(self, cells: int) -> np.ndarray:
        """Return whether two cells use the same pilots, as [cell, cell]."""
        group = np.array(self.pilot_group or (0,) * cells)
        return group[:, None] == group

    def mask(self, cells: int, users: int) -> np.ndarray:
        """Return whether a stream interferes at a receiver, as [receiver, stream]."""
        cell, pilot = np.divmod(np.arange(cells * users), users)
        other_cell = cell[:, None] != cell
        other_pilot = (pilot[:, None] != pilot) | ~self.same_group(cells)[cell[:, None], cell]
        return {
            "all": other_cell | other_pilot,
            "other-pilots": other_pilot,
            "inter-cell": other_cell & other_pilot,
        }[self.name]


class Distortion(NamedTuple):
    """Impaired hardware, and the antenna gains ‖w ⊙ h‖² that a design allows for."""

    hardware: Hardware
    antenna_gain: LinkGains


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UncertaintySet:
    """The error ball of every link, with all that the exact worst case needs to know of estimates and beams."""

    projection: Complex[Array, "*batch bs cell user beam"]
    """wᴴĥ for each of a station's beams."""
    radius: Float[Array, "*batch bs cell user"]
    """r, the largest length of each link's error."""
    beams: Complex[Array, "*batch bs span beam"]
    """Each station's beams, in an orthonormal basis of their span."""
    interference: InterferenceSet = dataclasses.field(metadata={"static": True})
    bound: str = dataclasses.field(metadata={"static": True})
    """The bound by which the problem's `gain` follows from these balls."""
    error_covariance: ErrorCovariance | None = None
    """Of the errors along the beams, where they are known to be Gaussian."""
    outage: Float[Array, "*batch"] | None = None
    """Under `quantile`, the probability with which a user may miss its design rate."""
    place: tuple[int, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    """Each user's place on the grid of [cell, user], counted cell by cell, unless the users fill it in order."""
    distortion: Distortion | None = None
    """None for ideal hardware."""

    @property
    def grid_size(self) -> int:
        """The number of places on the grid, those of absent users included."""
        return self.radius.shape[-2] * self.radius.shape[-1]

    def select_users(self, matrix: Array) -> Array:
        """Return the rows and columns of the real users, from a matrix over the whole grid."""
        return matrix if self.place is None else matrix[..., np.array(self.place)[:, None], np.array(self.place)]

    def refuse_distortion(self, feature: str) -> None:
        """Refuse impaired hardware for a feature that judges powers by the errors alone."""
        if self.distortion is not None:
            raise InputError(describe_uncovered(feature, "judge the powers on the true channels"))

    @property
    def link(self) -> str:
        return self.interference.link

    @property
    def exact(self) -> bool:
        """Whether rates are the exact worst case, rather than those of the problem's `gain`."""
        return self.bound == "exact"

    @property
    def decides_rates(self) -> bool:
        """Whether rates follow from the channels themselves, and the problem's `gain` is only a conservative start."""
        return self.bound in ("exact", "quantile")


def squared(x: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return |x|² without a square root, so that it is differentiable at 0."""
    return x.real**2 + x.imag**2


def _none(gain: _Gain, radius: _Radius) -> tuple[_Gain, _Gain]:
    """Treat the estimate as the true channel: both gains are |wᴴĥ|²."""
    return gain, gain


def _paper(gain: _Gain, radius: _Radius) -> tuple[_Gain, _Gain]:
    """Return (|wᴴĥ|² − r²)⁺ and |wᴴĥ|² + r², the paper's eq. 14.

    They lack the cross term 2r|wᴴĥ|, so errors inside the ball can do worse: this is no bound.
    """
    return jnp.maximum(gain - radius**2, 0), gain + radius**2


def _triangle(gain: _Gain, radius: _Radius) -> tuple[_Gain, _Gain]:
    """Return ((|wᴴĥ| − r)⁺)² and (|wᴴĥ| + r)², the least and the largest |wᴴh|² over the ball.

    They follow from the triangle and Cauchy-Schwarz inequalities. Each is reached, but one error cannot in general
    reach those of all beams at once, so the SINR that they give is a lower bound on the worst case.
    """
    amplitude = root(gain)
    return jnp.maximum(amplitude - radius, 0) ** 2, (amplitude + radius) ** 2


def root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return √x, with the derivative 0 in place of NaN at x = 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


# (|wᴴĥ|², r) → (own gain, interfering gain). `exact` starts from the triangle bound. So does `quantile`, with the radii
# that `compute_bounded_gain` gives it.
BOUNDS: dict[str, Callable[[Array, Array], tuple[Array, Array]]] = {
    "none": _none,
    "paper": _paper,
    "triangle": _triangle,
    "exact": _triangle,
    "quantile": _triangle,
}


def resolve_bound(link: str, bound: str) -> str:
    """Return the bound by which `bound` is computed on this link.

    On the uplink each stream reaches a combiner through a channel of its own, with an error of its own. All gains can
    then be at their worst at once, so the triangle inequality gives the exact worst case.
    """
    return "triangle" if (link, bound) == ("uplink", "exact") else bound


def by_receiver(links: LinkGains, link: str = "downlink") -> GainMatrix:
    """Rearrange per-link values as a matrix.

    On the downlink, receiver = cell·K + user and stream = bs·K + beam. On the uplink the two change places.
    """
    *batch, cells, _, users, _ = links.shape
    ordered = jnp.moveaxis(links, -4, -2) if link == "downlink" else jnp.moveaxis(links, -1, -3)
    return ordered.reshape(*batch, cells * users, cells * users)


def assemble_gain(own: LinkGains, interfering: LinkGains, interference: InterferenceSet) -> GainMatrix:
    """Assemble the gain matrix of a power allocation problem.

    Args:
        own: Each link's gain if it carries the user's own stream, [..., bs, cell, user, beam].
        interfering: Each link's gain if it carries another stream, of the same shape.
        interference: The streams that count.

    Returns:
        [..., receiver, stream], with direct gains on the diagonal and 0 for the streams that do not count.
    """
    cells, users = own.shape[-3:-1]
    cross = jnp.where(interference.mask(cells, users), by_receiver(interfering, interference.link), 0)
    return jnp.where(np.eye(cells * users, dtype=bool), by_receiver(own, interference.link), cross)


def compute_bounded_gains(balls: UncertaintySet) -> tuple[GainMatrix, Float[Array, "*batch receiver"] | float]:
    """Return the gain and the self-interference of the set's bound: `BOUNDS` applied to each link's |wᴴĥ|² and radius.

    A user's own distortion counts at its least direct gain, as its SINR still rises with that gain.
    """
    if balls.bound == "quantile":
        assert balls.error_covariance is not None
        assert balls.outage is not None
        deviation = root(compute_beam_variance(balls.error_covariance, balls.beams, balls.link))
        level = design_outage(balls.outage)[..., None, None, None, None]
        own, interfering = bound_tail_means(root(squared(balls.projection)), deviation, level)
    else:
        own, interfering = BOUNDS[balls.bound](squared(balls.projection), balls.radius[..., None])
    gain = balls.select_users(assemble_gain(own, interfering, balls.interference))
    if balls.distortion is None:
        return gain, 0.0
    hardware, links = balls.distortion
    return distort_gains(hardware, gain, 0.0, balls.select_users(assemble_gain(links, links, balls.interference)))


def compute_bounded_gain(balls: UncertaintySet) -> GainMatrix:
    """Return the gain matrix of `compute_bounded_gains`."""
    return compute_bounded_gains(balls)[0]
