"""Error balls around channel estimates, and the bounds that turn them into gains."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

LinkGains = Float[Array, "*batch bs cell user beam"]
GainMatrix = Float[Array, "*batch receiver stream"]
_Gain = Float[Array, "*links"]
_Radius = Float[Array, "*#links"]


class InterferenceSet(NamedTuple):
    """Which streams disturb a user in the design."""

    name: str
    """`all`, `other-pilots` or `inter-cell`."""
    pilot_group: tuple[int, ...] = ()
    """Of each cell; by default all have the same. The k-th users of cells in one group share a pilot."""

    def same_group(self, cells: int) -> np.ndarray:
        """[cell, cell]: whether the two use the same pilots."""
        group = np.array(self.pilot_group or (0,) * cells)
        return group[:, None] == group

    def mask(self, cells: int, users: int) -> np.ndarray:
        """[receiver, stream]: whether the stream disturbs the receiver."""
        cell, seat = np.divmod(np.arange(cells * users), users)
        other_cell = cell[:, None] != cell
        other_pilot = (seat[:, None] != seat) | ~self.same_group(cells)[cell[:, None], cell]
        return {
            "all": other_cell | other_pilot,
            "other-pilots": other_pilot,
            "inter-cell": other_cell & other_pilot,
        }[self.name]


EVERY_STREAM = InterferenceSet("all")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UncertaintySet:
    """All that the exact worst case needs to know of the channels."""

    projection: Complex[Array, "*batch bs cell user beam"]
    """wᴴĥ for each of a station's beams."""
    radius: Float[Array, "*batch bs cell user"]
    beams: Complex[Array, "*batch bs span beam"]
    """Each station's beams, in an orthonormal basis of their span."""
    interference: InterferenceSet = dataclasses.field(metadata={"static": True})
    bound: str = dataclasses.field(metadata={"static": True})
    """The bound by which the problem's `gain` follows from these balls."""

    @property
    def exact(self) -> bool:
        """Whether rates are the exact worst case, rather than those of the problem's `gain`."""
        return self.bound == "exact"


def squared(x: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    return x.real**2 + x.imag**2


def _none(gain: _Gain, radius: _Radius) -> tuple[_Gain, _Gain]:
    return gain, gain


def _paper(gain: _Gain, radius: _Radius) -> tuple[_Gain, _Gain]:
    """The paper's eq. 14. It lacks the cross term, so it is no bound."""
    return jnp.maximum(gain - radius**2, 0), gain + radius**2


def _triangle(gain: _Gain, radius: _Radius) -> tuple[_Gain, _Gain]:
    size = root(gain)
    return jnp.maximum(size - radius, 0) ** 2, (size + radius) ** 2


def root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose derivative at 0 is 0, not NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


# (|wᴴĥ|², r) → (own gain, interfering gain). `exact` starts from the triangle bound.
BOUNDS: dict[str, Callable[[Array, Array], tuple[Array, Array]]] = {
    "none": _none,
    "paper": _paper,
    "triangle": _triangle,
    "exact": _triangle,
}


def by_receiver(links: LinkGains) -> GainMatrix:
    *batch, cells, _, users, _ = links.shape
    return jnp.moveaxis(links, -4, -2).reshape(*batch, cells * users, cells * users)


def gain_matrix(own: LinkGains, interfering: LinkGains, interference: InterferenceSet) -> GainMatrix:
    """Own gains on the diagonal, and the gains of the streams that interfere off it."""
    cells, users = own.shape[-3:-1]
    cross = jnp.where(interference.mask(cells, users), by_receiver(interfering), 0)
    return jnp.where(np.eye(cells * users, dtype=bool), by_receiver(own), cross)


def bounded_gain(balls: UncertaintySet) -> GainMatrix:
    own, interfering = BOUNDS[balls.bound](squared(balls.projection), balls.radius[..., None])
    return gain_matrix(own, interfering, balls.interference)


def hardened_gain(
    mean: Complex[Array, "*batch bs cell user beam"], mean_square: LinkGains, interference: InterferenceSet
) -> tuple[GainMatrix, Float[Array, "*batch receiver"]]:
    """The gains and self-interference of the hardening bound, from E wᴴh and E|wᴴh|²."""
    own = squared(mean)
    spread = jnp.diagonal(by_receiver(mean_square - own), axis1=-2, axis2=-1)
    return gain_matrix(own, mean_square, interference), jnp.maximum(spread, 0)
