"""The directions of distributed processing: the weights with which a user's access points (APs) work together.

On the downlink they are the amplitudes u_lk = √(p_lk/p_k) ≥ 0, so that there is a power for each AP and user. On the
uplink they are the weights of large-scale fading decoding. Either way the best maximise |bᴴu|²/uᴴA_k u, where b holds
the means of the user's own links, and A_k is a diagonal D plus one rank for each other user. On the uplink the powers
take the place of the sensitivities, and the noise that of η + μ.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.core.choices import PowerControlName
from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.phy.cell_free.gains import orient
from mimo_jax.phy.cell_free.moments import ConjugateMoments, Moments, combine_beams, scale_to_unit
from mimo_jax.phy.cell_free.statistics import replace_zeros
from mimo_jax.phy.gains import Truth
from mimo_jax.phy.uncertainty import root, squared
from mimo_jax.problem.directions.base import Response, for_each_lane

_REVIVAL = 0.1
"""How much the step's curvature looks to the links that are off, which lets them come back on."""
_LanePrices = Any
"""`Prices` without their batch axis."""


class Slope(NamedTuple):
    """The quadratic 2·Re bᴴc − cᴴA c, whose maximum is the best direction, around c = u with b scaled to suit."""

    weights: Array
    """u."""
    wanted: Array
    """b, scaled so that u is the best point on its ray."""
    gradient: Array
    """b − A·u."""
    diagonal: Array
    """D."""
    price: Float[Array, " user"]
    """uᴴA u."""
    sensitivity: Float[Array, " user"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Links:
    """The `Directions` of a cell-free network with distributed processing. A state is the [ap, user] weights."""

    moments: Moments
    serves: Any
    """[..., ap, user]: 1 for the links that may be used."""
    fixed_weights: Any
    """[..., ap, user]: those of `power_control = per-stream`."""
    held_out: Moments | None
    """The moments by which the answer is judged, if they are known."""
    link: str = dataclasses.field(metadata={"static": True})
    is_free: bool = dataclasses.field(metadata={"static": True})
    keeps_start: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether powers that come without weights get the fixed ones. Scalable decoding is judged so in the literature."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.serves.shape[:-2]

    @property
    def _sends(self) -> bool:
        return self.link == "downlink"

    @property
    def refines_exactly(self) -> bool:
        """Whether no user shares a pilot, so that A_k is diagonal."""
        return isinstance(self.moments, ConjugateMoments) and self.moments.shares_pilot is None

    def without(self, is_off: Array) -> Self:
        """Return the network without the APs of this [ap, batch] mask. The others take over their shares."""
        is_on = ~is_off[:, None]
        return dataclasses.replace(
            self, serves=self.serves * is_on, fixed_weights=scale_to_unit(self.fixed_weights * is_on)
        )

    def within(self, is_open: Array) -> Self:
        return self.without(~is_open) if self._sends and self.is_free else self

    def start(self) -> Array:
        return self.fixed_weights

    @for_each_lane
    def respond(self, state: Array) -> Any:
        signal, spread, share = combine_beams(self.moments, state, self.serves > 0)
        if self._sends:
            return Response(signal, spread.T, share)
        return Response(signal, spread, jnp.eye(len(signal), dtype=signal.dtype))

    def find_slope(self, state: Array, prices: _LanePrices) -> Slope:
        """Return the quadratic of one problem at these prices."""
        moments, own = self.moments, self.moments.own_mean
        if self._sends:
            sensitivity, floor = prices.sensitivity, prices.radiation + prices.limit[:, None]
            state, own = jnp.where(state > 0, state, 0), own.real
        else:
            sensitivity, floor = prices.power, prices.noise
        weights, diagonal = state * self.serves, moments.price_variances(sensitivity) + floor
        coupled = moments.price_means(moments.add_means(weights).conj() * sensitivity)
        product = diagonal * weights + (coupled.real if self._sends else coupled)
        price = (weights.conj() * product).real.sum(0)
        wanted = own * self.serves * (price / replace_zeros((weights.conj() * own).sum(0)))
        return Slope(weights, wanted, (wanted - product) * self.serves, diagonal, price, sensitivity)

    @for_each_lane
    def refine(self, state: Array, prices: _LanePrices) -> Array:
        """Take a projected gradient step, with a diagonal curvature that is at least A's, so it never does worse.

        For any w > 0, the diagonal (|A|·w)/w is such a curvature. With w = u the step is the multiplicative one of
        D. Lee and H. Seung, u·b/(A·u).
        """
        weights, wanted, gradient, diagonal, _, sensitivity = self.find_slope(state, prices)
        if self.refines_exactly:
            least = self.moments.price_variances(sensitivity).min() + prices.radiation.min()
            return scale_to_unit(self.moments.own_mean * self.serves * (least / diagonal))
        sizes = self.moments.drop_phases()
        around = root(squared(weights)) + _REVIVAL * scale_to_unit(root(squared(wanted / diagonal)))
        curvature = diagonal + sizes.price_means(sizes.add_means(around) * sensitivity) / replace_zeros(around)
        stepped = weights + gradient / curvature
        if self._sends:
            return scale_to_unit(jnp.where(stepped > 0, stepped, 0))
        signal = (stepped.conj() * self.moments.own_mean).sum(0)  # made real, as a phase common to all is free
        return scale_to_unit(stepped * (signal / replace_zeros(root(squared(signal)))))

    @for_each_lane
    def headroom(self, state: Array, prices: _LanePrices) -> Array:
        """A is at least D, so the quadratic can rise no more than it would under that curvature."""
        weights, _, gradient, diagonal, price, _ = self.find_slope(state, prices)
        step = jnp.maximum(gradient / diagonal, -weights) if self._sends else gradient / diagonal
        return 1 + (2 * (gradient.conj() * step).real - diagonal * squared(step)).sum(0) / replace_zeros(price)

    @for_each_lane
    def stiffness(self, state: Array, prices: _LanePrices, price: Array) -> Array:
        if self._sends:
            return self.moments.price_variances(prices.sensitivity) + prices.radiation.max() + prices.limit[:, None]
        return 2 * price[None]  # a user's power falls as 1/price, and not as its square

    def freeze(self, state: Array) -> dict[str, Any]:
        def compute_gains(moments: Moments) -> Any:
            return jax.vmap(lambda *each: orient(combine_beams(*each), self.link))(moments, state, self.serves > 0)

        gain, self_interference, shares, _ = compute_gains(self.moments)
        fields = {"gain": gain, "self_interference": self_interference}
        if self.held_out is not None:
            fields["truth"] = Truth(*compute_gains(self.held_out)[:2])
        return fields | ({"constraint_matrix": shares} if self._sends else {})

    def report(self, state: Array, power: Array) -> dict[str, Any]:
        return {"ap_power": state**2 * power[:, None]} if self._sends else {}

    def on_true_channels(self) -> Self | None:
        """Return the directions on the held-out moments. Decoding weights may not be fitted to those."""
        knows = self._sends and self.held_out is not None
        return dataclasses.replace(self, moments=self.held_out, held_out=None) if knows else None  # type: ignore[arg-type]


def add_links(
    fields: Mapping[str, Any], serves: Any, link: str, precoder: str, power_control: str | None
) -> dict[str, Any]:
    """Return the arguments of a cell-free `Problem`, with directions in the place of their `weighting`."""
    if power_control not in (None, *(names := get_args(PowerControlName))):
        raise make_unknown_error("power_control", power_control, names)
    arguments = dict(fields)
    if (weighting := arguments.pop("weighting")) is not None:
        moments, weights, held_out = weighting
        choices = power_control != "per-stream", precoder != "m-mmse"
        arguments["directions"] = Links(moments, serves, weights, held_out, link, *choices)
    elif power_control == "per-link":
        raise InputError("power_control = per-link needs processing = distributed, where each AP has its own beams")
    return arguments


def takes_ap_power(directions: Any) -> bool:
    """Return whether a problem with these directions can be given a power for each AP and user."""
    return isinstance(directions, Links) and directions.link == "downlink"


def split_ap_power(ap_power: Float[Array, "batch ap user"]) -> tuple[Array, Array]:
    """Return the state and the streams' powers that these are. A bad entry makes its stream's power NaN."""
    is_good = (ap_power >= 0) & (ap_power < jnp.inf)
    ap_power = jnp.where(is_good, ap_power, 0)
    power = ap_power.sum(1)
    return root(ap_power / replace_zeros(power)[:, None]), jnp.where(is_good.all(1), power, jnp.nan)
