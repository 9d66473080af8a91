"""`precoder = optimal`: each station's beams, as the directions that are optimised together with the powers.

A beam w is best when it has the most signal for its price, Σ_i y_i·gain_i(w) + wᴴDw. On the downlink y is each user's
sensitivity to interference, and D holds the prices of power. On the uplink y is each user's power, and D the noise.
Without errors the best beam is (D + Σ_i y_i ĥ_i ĥ_iᴴ)⁻¹ĥ: the MMSE combiner, and on the downlink that of the virtual
uplink (E. Björnson, M. Bengtsson and B. Ottersten, "Optimal multiuser transmit beamforming", IEEE Signal Process. Mag.,
2014). With errors, that matrix scales a step along the gradient, and `beam_errors` gives the gains.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from mimo_jax.backend.drivers import Cost
from mimo_jax.numerics.low_rank import Factorization, factorize
from mimo_jax.phy.antenna_limits import compute_antenna_loads
from mimo_jax.phy.beam_span import Span
from mimo_jax.phy.gains import apply_bound, observe
from mimo_jax.phy.gaussian_errors import design_outage
from mimo_jax.phy.uncertainty import InterferenceSet, UncertaintySet, by_receiver, root, squared
from mimo_jax.problem.directions.base import Response, divide, for_each_lane
from mimo_jax.problem.directions.beam_errors import (
    Beams,
    CommonErrors,
    PerBeam,
    PerLinkAndBeam,
    SeparateErrors,
    dot,
    normalize,
    select_own,
)
from mimo_jax.problem.fields import broadcast_tree, list_limit_rows

_LARGEST_FADE = 0.8
"""Of an estimate's length. Under `quantile` some signal is left however large the errors are."""

_Prices = Any
"""The `Prices` of one network, which have no batch axis."""


class BeamState(NamedTuple):
    beams: Any
    """[bs, user, axis], in the coordinates of the span."""
    errors: Any
    """The state of the worst errors, or None."""


class _Costs(NamedTuple):
    """The prices, as the beams of one network meet them."""

    link: Float[Array, " link"]
    """y."""
    weight: PerLinkAndBeam
    """y where a beam's gain on the link counts as interference, and else 0."""
    watt: Float[Array, "bs beam _axis"]
    """The diagonal of D. Its last axis has size 1 unless the antennas have limits."""


def _static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class BeamSpace:
    """The `Directions` of a cellular network with instantaneous rates. Its state is a `BeamState`."""

    needs_solution: ClassVar[bool] = True
    """Powers alone do not tell the beams, so only a `Solution` can be judged."""
    has_local_optima: ClassVar[bool] = True
    """Under the sum rate, other beams may favour other users, which repays further starts."""
    cost: ClassVar[Cost] = Cost.NEWTON

    span: Any
    """A `Span`."""
    radius: Any
    """[bs, cell, user]: of the error balls."""
    outage: Any
    self_interference: Any
    """[receiver]: the part that no beam changes."""
    load: Any
    """[limit, stream]: the rows of the power limits that no beam changes. Those of the antennas follow them."""
    streams: InterferenceSet = _static()
    bound: str = _static()
    has_errors: bool = _static(True)
    """False if the radii are known to be 0, so that the beams of a station can share one factorisation."""
    limits_antennas: bool = _static(False)
    knows_antennas: bool = _static(True)
    """False if only inner products were drawn, so that the beams cannot be shown."""
    is_free: bool = _static(True)
    place: tuple[int, ...] | None = _static(None)
    """As for `UncertaintySet`."""

    @classmethod
    def build(cls, problem: Any, span: Span, balls: UncertaintySet, **choices: Any) -> "BeamSpace":
        """Return the space for a `Problem` of the span's starting beams, whose batch axes may be more than the span's.

        Args:
            problem: Gives the limits and the self-interference.
            span: The channels.
            balls: Their error balls, and the bound.
            **choices: `has_errors`, `limits_antennas` and `knows_antennas`.
        """
        batch, (cells, _, _, antennas) = problem.batch_shape, span.estimate.shape[-4:]
        load = list_limit_rows(problem)[..., : -cells * antennas if choices.get("limits_antennas") else None, :]
        if span.error is None and problem.true_gain is not None:  # estimates without an error are true
            span = span._replace(error=0 * span.estimate)
        span, radius, outage = broadcast_tree((span, balls.radius, balls.outage), balls.radius.ndim - 3, batch)
        fields = {"span": span, "radius": radius, "outage": outage, "self_interference": problem.self_interference}
        return cls(**fields, load=load, streams=balls.interference, bound=balls.bound, **choices)

    def select_users(self, problem: Any) -> "BeamSpace":
        """Return the space for a `Problem` that has left out the absent users, and has no antenna limits."""
        fields = {"load": list_limit_rows(problem), "self_interference": problem.self_interference}
        return dataclasses.replace(self, **fields, place=problem.uncertainty_set.place)

    def on_true_channels(self) -> "BeamSpace | None":
        """Return the space in which given beams are judged on the true channels. No design may read those."""
        if self.span.error is None:
            return None
        span = Span(self.span.estimate + self.span.error, None, self.span.beams, basis=self.span.basis)
        choices: dict[str, Any] = {"streams": self.streams.every_stream(), "bound": "none", "is_free": False}
        return dataclasses.replace(self, span=span, radius=0 * self.radius, outage=None, **choices)

    def pose(self) -> dict[str, Any]:
        """Return the fields of the `Problem` that has these directions, for any batch axes.

        A starting beam whose signal an error can cancel gives way to maximum ratio, or its user would count as absent.
        """
        own, beams = jnp.einsum("...bbkm->...bkm", self.span.estimate), self.span.beams.mT
        taken = jnp.einsum("...bbk->...bk", self.radius) * (self.bound not in ("none", "quantile"))
        is_lost = (squared(dot(beams, own)) <= taken**2) & (squared(own).sum(-1) > taken**2)
        beams = jnp.where(is_lost[..., None], normalize(own), beams)
        space = dataclasses.replace(self, span=self.span._replace(beams=beams.mT))
        return space.freeze(BeamState(beams, None)) | {"directions": space}

    @property
    def link(self) -> str:
        return self.streams.link

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.radius.shape[:-3]

    def _to_grid(self, values: Array) -> PerBeam:
        """Return [bs, beam] from a value for each real user."""
        if self.place is not None:
            values = jnp.zeros(self.radius[0].size, values.dtype).at[np.array(self.place)].set(values)
        return values.reshape(self.radius.shape[1:])

    def _from_grid(self, values: Array, axis: int = -1) -> Array:
        return values if self.place is None else values.take(np.array(self.place), axis)

    def _model_errors(self) -> SeparateErrors:
        """Return the gains by which beams are chosen. Under `exact` they are the triangle inequality's.

        Under `quantile` they are a stand-in: the signal at its own quantile, and the errors' interference at its mean
        plus as many standard deviations, were it spread evenly over a station's beams.
        """
        cells, _, users, axes = self.span.estimate.shape
        estimate, radius = self.span.estimate.reshape(cells, -1, axes), self.radius.reshape(cells, -1)
        zero = jnp.zeros_like(select_own(radius))
        if self.bound == "none" or not self.has_errors:
            return SeparateErrors(estimate, zero, zero)
        if self.bound == "paper":
            return SeparateErrors(estimate, zero, select_own(radius) ** 2, covariance=radius[..., None, None] ** 2)
        if self.bound != "quantile":
            return SeparateErrors(estimate, select_own(radius), zero, radius)
        covariance = self.span.covariance.reshape(cells, cells * users, *self.span.covariance.shape[-2:])
        own, beams, score = select_own(covariance), self.span.beams.mT, -ndtri(design_outage(self.outage))
        variance = own[..., 0, 0].real if own.shape[-1] == 1 else dot(beams, (own @ beams[..., None])[..., 0]).real
        length = root(squared(select_own(estimate)).sum(-1))
        fade = jnp.minimum(score * root(jnp.maximum(variance, 0) / 2), _LARGEST_FADE * length)
        return SeparateErrors(estimate, fade, zero, covariance=covariance * (1 + score / users**0.5))

    def _model_gains(self) -> Any:
        separate = self._model_errors()
        return CommonErrors(separate) if self.bound == "exact" and self.has_errors else separate

    def _counts(self) -> np.ndarray:
        """Return whether a beam's gain on a link counts as interference, as [bs, link, beam]."""
        cells, users = self.radius.shape[1:]
        return self.streams.mask(cells, users).reshape(-1, cells, users).swapaxes(0, 1)

    def _arrange_prices(self, prices: _Prices) -> _Costs:
        if self.link == "uplink":
            link, watt = prices.power, prices.noise + self.self_interference * prices.power
        else:
            link, fixed = prices.sensitivity, prices.limit[: len(self.load)] @ self.load
            watt = prices.radiation + fixed + self.self_interference * prices.sensitivity
        link, watt = self._to_grid(jnp.maximum(link, 0)).ravel(), self._to_grid(watt)[..., None]
        if self.limits_antennas:
            watt = watt + prices.limit[len(self.load) :].reshape(len(watt), 1, -1)
        return _Costs(link, jnp.where(self._counts(), link[:, None], 0), watt)

    def _factorize(self, costs: _Costs, diagonal: Array) -> Factorization:
        """Factorise diag + Σ y·(ĥĥᴴ + C) for each beam, or for each station if `diagonal` has one row for it.

        A beam's own link changes no best direction, so where all others interfere, one sum serves all beams.
        """
        separate = self._model_errors()
        weight = costs.link[None, None] if self.streams.name == "all" else costs.weight.mT
        dense = None
        if separate.covariance is not None and separate.covariance.shape[-1] > 1:
            dense = (weight[..., None, None] * separate.covariance[:, None]).sum(2)
        return factorize(diagonal, separate.estimate[:, None], weight, dense)

    def _rate_beams(self, beams: Beams, errors: Any, costs: _Costs) -> tuple[PerBeam, PerBeam]:
        """Return each beam's signal and its price."""
        signal, gain = self._model_gains().compute_gains(beams, errors)
        return signal, (costs.weight * gain).sum(1) + (costs.watt * squared(beams)).sum(-1)

    def _climb(self, state: BeamState, costs: _Costs, prices: _Prices) -> BeamState:
        """Return the state with beams that keep some signal, and with errors that are a step worse for them."""
        model, beams = self._model_gains(), self._model_errors().rescue(state.beams)
        if isinstance(model, SeparateErrors):
            return BeamState(beams, model.ascend(beams, state.errors, costs.weight, costs.watt.mean(-1)))
        signal, gain = model.compute_gains(beams, state.errors)
        power = self._counts() * self._to_grid(prices.power)[:, None]
        heard = self._to_grid(prices.noise + self.self_interference * prices.power).ravel() + (power * gain).sum((0, 2))
        # Dinkelbach's ratio weighs the signal against the interference.
        ratio = jnp.diag(divide(heard, signal.ravel())).reshape(-1, *signal.shape).swapaxes(0, 1)
        return BeamState(beams, model.ascend(beams, state.errors, power - ratio))

    def _descend(self, state: BeamState, costs: _Costs) -> Beams:
        """Return the beams after a Newton step on price − κ·signal, with κ the present price of a unit of signal."""
        (beams, errors), separate = state, self._model_errors()
        slopes = self._model_gains().compute_slopes(beams, errors, costs.weight)
        dearer = slopes.interference + costs.watt * beams
        is_served = separate.compute_signal(beams) > 0
        ratio = divide(dot(beams, dearer).real, jnp.where(is_served, dot(beams, slopes.signal).real, 0))
        gradient = jnp.where(is_served[..., None], dearer - ratio[..., None] * slopes.signal, 0)
        curvature = jnp.maximum(slopes.interference_curvature, 0) + ratio * slopes.signal_curvature
        diagonal = costs.watt + curvature[..., None]
        if self.link == "downlink" and self.streams.name == "all" and (self.bound == "none" or not self.has_errors):
            step = self._factorize(costs, diagonal.max(1, keepdims=True)).solve(gradient.mT[:, None])[:, 0].mT
        else:
            step = self._factorize(costs, diagonal).solve(gradient[..., None])[..., 0]
        return separate.rescue(normalize(beams - step))

    @for_each_lane
    def within(self, is_open: Array) -> "BeamSpace":
        if not self.limits_antennas:
            return self
        span, on = self.span, is_open[len(self.load) :].reshape(len(self.radius), 1, 1, -1)
        if span.covariance is not None and span.covariance.shape[-1] > 1:
            span = span._replace(covariance=span.covariance * (on[..., None] & on[..., None, :]))
        span = span._replace(estimate=span.estimate * on, beams=normalize(span.beams.mT * on[:, 0]).mT)
        return dataclasses.replace(self, span=span)

    @for_each_lane
    def start(self) -> BeamState:
        beams = self.span.beams.mT
        return BeamState(beams, self._model_gains().start(beams))

    @for_each_lane
    def respond(self, state: BeamState) -> Any:
        beams, (cells, users) = normalize(state.beams), self.radius.shape[1:]
        signal, gain = self._model_gains().compute_gains(beams, state.errors)
        cross = by_receiver(jnp.where(self._counts(), gain, 0).reshape(cells, cells, users, users), self.link)
        cross = self._from_grid(self._from_grid(cross), -2) + jnp.diag(self.self_interference)
        return Response(self._from_grid(signal.ravel()), cross, self._compute_load(beams))

    def _compute_load(self, beams: Array) -> Array:
        if not self.limits_antennas:
            return self.load
        return jnp.concatenate([self.load, self._from_grid(compute_antenna_loads(squared(beams).mT))], -2)

    @for_each_lane
    def refine(self, state: BeamState, prices: _Prices) -> BeamState:
        costs = self._arrange_prices(prices)
        state = self._climb(state, costs, prices)
        return state._replace(beams=self._descend(state, costs))

    @for_each_lane
    def headroom(self, state: BeamState, prices: _Prices) -> Array:
        """Under `triangle` it is a dual bound. Without errors one step reaches the best beam, so that step tells.

        Under the other bounds the step only estimates it, and no status rests on that.
        """
        costs, separate = self._arrange_prices(prices), self._model_errors()
        signal, price = self._rate_beams(normalize(state.beams), state.errors, costs)
        climbed = self._climb(state, costs, prices)
        if self.bound == "triangle" and self.has_errors:
            best = separate.bound_gain_for_price(*climbed, costs.weight, costs.watt)
        else:
            best = divide(*self._rate_beams(self._descend(climbed, costs), state.errors, costs))
        return self._from_grid(jnp.maximum(divide(best * price, signal), 1).ravel())

    @for_each_lane
    def stiffness(self, state: BeamState, prices: _Prices, price: Array) -> Array:
        """An antenna's amplitude falls as 1/(1 + Δμ·[A⁻¹]ₘₘ), by the formula of Sherman and Morrison."""
        if not self.limits_antennas:
            return price[None]
        costs = self._arrange_prices(prices)
        slopes = self._model_gains().compute_slopes(normalize(state.beams), state.errors, costs.weight)
        diagonal = (costs.watt + jnp.maximum(slopes.interference_curvature, 0)[..., None]).mean(1, keepdims=True)
        by_antenna = 1 / self._factorize(costs, diagonal).invert_diagonal().max(1).reshape(-1, 1)
        return jnp.concatenate([jnp.broadcast_to(price, self.load.shape), jnp.minimum(by_antenna, price)])

    def freeze(self, state: BeamState) -> dict[str, Any]:
        span: Span = self.span
        beams = normalize(state.beams)
        csi = observe(beams.mT, span.estimate, span.error, self.radius)
        csi = csi._replace(error_covariance=span.project_errors(beams.mT, self.link))
        gains = apply_bound(csi, self.streams, self.bound, 1, self.outage)

        def select(matrix: Array | None) -> Array | None:
            return None if matrix is None else self._from_grid(self._from_grid(matrix), -2)

        assert gains.uncertainty_set is not None
        fields = {
            "gain": select(gains.gain),
            "truth": gains.truth._replace(gain=select(gains.truth.gain)),
            "uncertainty_set": dataclasses.replace(gains.uncertainty_set, place=self.place),
        }
        return fields | ({"constraint_matrix": self._compute_load(beams)} if self.limits_antennas else {})

    def report(self, state: BeamState, power: Any) -> dict[str, Any]:
        if not self.knows_antennas:
            return {}
        beams = normalize(state.beams)
        return {"beams": beams if self.span.basis is None else beams @ self.span.basis.mT}
