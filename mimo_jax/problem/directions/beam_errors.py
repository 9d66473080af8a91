"""How CSI errors enter the choice of beams, for one network.

At fixed errors each gain is a quadratic form wᴴZw in the beam w. The worst errors are the dual variables of the robust
problem, so they are a state that climbs while the beams descend. That passes the kinks of a worst case, such as an
exact null, at a linear rate.

Arrays are indexed by the station, the `link` to each of the network's users, the station's `beam`, and the `axis` of
its span. Beams have length 1, and a real amplitude wᴴĥ towards their own user.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mimo_jax.numerics.low_rank import factorize
from mimo_jax.phy.uncertainty import root, squared
from mimo_jax.problem.directions.base import divide

Beams = Complex[Array, "bs beam axis"]
PerBeam = Float[Array, "bs beam"]
PerLinkAndBeam = Float[Array, "bs link beam"]

_LEAST_MARGIN = 1e-6
"""Of the most amplitude that a beam can keep under every error. With less, the user would seem to be absent."""
_ERROR_RANK = 3
"""A worst case that is not unique is a mixture of errors. One more than the mean and one spread seldom matters."""


def dot(a: Array, b: Array) -> Array:
    """Return aᴴb along the last axis."""
    return (a.conj() * b).sum(-1)


def normalize(vectors: Array) -> Array:
    """Scale the last axis to length 1. A zero vector stays zero."""
    return divide(vectors, root(squared(vectors).sum(-1, keepdims=True)))


def select_own(values: Array) -> Array:
    """Return each station's values for its own users, from [bs, link, ...]."""
    cells = len(values)
    return values.reshape(cells, cells, -1, *values.shape[2:])[np.arange(cells), np.arange(cells)]


class Slopes(NamedTuple):
    """The derivatives of a beam's gains in the conjugate of the beam: Z·w for each quadratic form."""

    signal: Beams
    interference: Beams
    """Summed over the links, each with its weight."""
    signal_curvature: PerBeam
    """The signal falls by this much for a squared step that leaves wᴴĥ as it is."""
    interference_curvature: PerBeam
    """The weighted interference rises by this much for such a step, apart from what covariance matrices add."""


class SeparateErrors(NamedTuple):
    """Each gain at an error of its own: (|wᴴĥ| + r)² + wᴴCw towards others, and (|wᴴĥ| − r)² − v for the own user.

    The state is the u with |u| ≤ 1 that writes the kink |x| as the largest Re u*x. It is None without radii.
    """

    estimate: Complex[Array, "bs link axis"]
    own_radius: PerBeam
    own_variance: PerBeam
    """v."""
    radius: Float[Array, "bs link"] | None = None
    covariance: Array | None = None
    """C, [bs, link, axis, axis], or of size 1 × 1 for that multiple of the identity."""

    def project(self, beams: Beams) -> Complex[Array, "bs link beam"]:
        """Return x = wᴴĥ."""
        return self.estimate @ beams.mT.conj()

    def _find_least_margin(self) -> tuple[PerBeam, PerBeam]:
        """Return the amplitude that the errors take from a beam, and the least that must remain beyond it."""
        taken = self.own_radius + root(self.own_variance)
        return taken, _LEAST_MARGIN * jnp.maximum(root(squared(select_own(self.estimate)).sum(-1)) - taken, 0)

    def rescue(self, beams: Beams) -> Beams:
        """Return the beams with their phases aligned. One whose signal an error can cancel becomes maximum ratio."""
        own, (taken, least) = select_own(self.estimate), self._find_least_margin()
        amplitude = dot(beams, own)
        size = root(squared(amplitude))
        is_lost = size <= taken + least
        return normalize(jnp.where(is_lost[..., None], own, beams * divide(amplitude, size)[..., None]))

    def compute_signal(self, beams: Beams) -> PerBeam:
        """Return each beam's own gain. It is above 0 if any beam's can be."""
        amplitude, (taken, least) = root(squared(dot(beams, select_own(self.estimate)))), self._find_least_margin()
        signal = (jnp.maximum(amplitude, taken + least) - self.own_radius) ** 2 - self.own_variance
        return jnp.where(least > 0, jnp.maximum(signal, least**2), 0)

    def start(self, beams: Beams) -> Array | None:
        if self.radius is None:
            return None
        amplitude = self.project(beams)
        return divide(amplitude, root(squared(amplitude)))

    def compute_gains(self, beams: Beams, errors: Array | None) -> tuple[PerBeam, PerLinkAndBeam]:
        """Return each beam's own gain, and its gain on every link as interference."""
        gain = squared(self.project(beams))
        if self.radius is not None:
            gain = (root(gain) + self.radius[..., None]) ** 2
        if self.covariance is not None and self.covariance.shape[-1] == 1:
            gain += self.covariance[..., 0].real
        elif self.covariance is not None:
            gain += jnp.einsum("bjm,bimn,bjn->bij", beams.conj(), self.covariance, beams).real
        return self.compute_signal(beams), gain

    def ascend(self, beams: Beams, errors: Array | None, weight: PerLinkAndBeam, cost: PerBeam) -> Array | None:
        """Return u after a projected gradient step, at the price `weight` of each gain and `cost` of a watt.

        A beam answers a change δ of an error by moving x by −δ if the link is dear, and by less if it is cheap. The
        step is the longest that stays stable even if all links are parallel.
        """
        if self.radius is None or errors is None:
            return None
        radius = self.radius[..., None]
        strength = weight * weight.shape[1] * squared(self.estimate).sum(-1, keepdims=True)
        inertia = jax.lax.stop_gradient(divide(strength, strength + (cost + (weight * radius**2).sum(1))[:, None]))
        moved = inertia * errors + divide(self.project(beams), radius)
        return divide(moved, jnp.maximum(inertia, root(squared(moved))))

    def compute_slopes(self, beams: Beams, errors: Array | None, weight: PerLinkAndBeam) -> Slopes:
        """Return the slopes at these errors, with the price `weight` on each interfering gain."""
        amplitude, own = self.project(beams), select_own(self.estimate)
        margin, curvature = dot(beams, own).real - self.own_radius, jnp.zeros_like(self.own_radius)
        if self.radius is not None and errors is not None:
            radius = self.radius[..., None]
            curvature += (weight * radius * (radius + (errors.conj() * amplitude).real)).sum(1)
            amplitude += radius * errors
        interference = (weight * amplitude.conj()).mT @ self.estimate
        if self.covariance is not None and self.covariance.shape[-1] == 1:
            curvature += (weight * self.covariance[..., 0].real).sum(1)
        elif self.covariance is not None:
            interference += jnp.einsum("bij,bimn,bjn->bjm", weight, self.covariance, beams)
        loss = margin * self.own_radius + self.own_variance
        signal = margin[..., None] * own - loss[..., None] * beams
        return Slopes(signal, interference + curvature[..., None] * beams, loss, curvature)

    def bound_gain_for_price(self, beams: Beams, errors: Array, weight: PerLinkAndBeam, cost: Array) -> PerBeam:
        """Return a bound on the signal over the price of any beam under the triangle inequality, tight at the best.

        With δ = r·u·w, an interfering gain is at least the form of Z = (ĥ + δ)(ĥ + δ)ᴴ + r²I − δδᴴ, and the signal is
        at most that of b = ĥ − r·w. Their best ratio is bᴴA⁻¹b, with A = diag(cost) + Σ weight·Z.
        """
        assert self.radius is not None
        shift = (self.radius[..., None] * errors / jnp.maximum(1, jnp.abs(errors))).mT
        links = self.estimate[:, None] + shift[..., None] * beams[:, :, None]
        matrix = factorize(cost + (weight.mT @ self.radius[..., None] ** 2), links, weight.mT)
        both = jnp.stack([select_own(self.estimate) - self.own_radius[..., None] * beams, beams], -1)
        forms, surplus = both.mT.conj() @ matrix.solve(both), (weight.mT * squared(shift)).sum(-1)
        # The terms −δδᴴ sum to one of rank one (Sherman and Morrison).
        rest = jnp.maximum(1 - surplus * forms[..., 1, 1].real, jnp.finfo(surplus.dtype).eps)
        return forms[..., 0, 0].real + surplus * squared(forms[..., 0, 1]) / rest


class CommonErrors(NamedTuple):
    """The exact worst case on the downlink, where all of a station's beams meet the same error on a link.

    The dual of the semidefinite relaxation has a matrix Z = E[(ĥ + Δ)(ĥ + Δ)ᴴ] for each link, over a mixture of errors
    with E‖Δ‖² ≤ r². The state is its factor over r, [bs, link, rank, axis]: the mean error, and then the spread.
    """

    separate: SeparateErrors
    """The triangle inequality for the same balls."""

    def _realize(self, errors: Array) -> Array:
        """Return the channels whose outer products sum to Z."""
        assert self.separate.radius is not None
        inside = errors / jnp.maximum(1, root(squared(errors).sum((-2, -1), keepdims=True)))
        return (self.separate.radius[..., None, None] * inside).at[:, :, 0].add(self.separate.estimate)

    def start(self, beams: Beams) -> Array:
        """Return errors with no mean, whose spread has a part along every beam."""
        (cells, users, axes), rank = beams.shape, np.arange(_ERROR_RANK)[:, None]
        mixing = (rank > 0) * np.exp(2j * np.pi * rank * np.arange(users) / max(users, _ERROR_RANK))
        errors = normalize((mixing.astype(beams.dtype) @ beams).reshape(cells, 1, -1))
        return errors.repeat(cells * users, 1).reshape(cells, -1, _ERROR_RANK, axes)

    def _project(self, beams: Beams, errors: Array) -> Complex[Array, "bs link _rank beam"]:
        return jnp.einsum("birm,bjm->birj", self._realize(errors), beams.conj())

    def compute_gains(self, beams: Beams, errors: Array) -> tuple[PerBeam, PerLinkAndBeam]:
        """Return each beam's own gain, and its gain on every link as interference."""
        gain, least = squared(self._project(beams, errors)).sum(2), self.separate.compute_signal(beams)
        return jnp.where(least > 0, jnp.maximum(jnp.diagonal(select_own(gain), axis1=1, axis2=2), least), 0), gain

    def ascend(self, beams: Beams, errors: Array, power: PerLinkAndBeam) -> Array:
        """Return the errors after a projected gradient step on Σ power·gain, in which the own power is negative."""
        assert self.separate.radius is not None
        share = divide(power, jnp.abs(power).max(-1, keepdims=True))[:, :, None]
        step = jnp.einsum("birj,bjm->birm", share * self._project(beams, errors), beams)
        moved = errors + divide(step, self.separate.radius[..., None, None])
        return normalize(moved.reshape(*moved.shape[:2], -1)).reshape(moved.shape)

    def compute_slopes(self, beams: Beams, errors: Array, weight: PerLinkAndBeam) -> Slopes:
        """Return the slopes at these errors. The curvatures allow for errors that turn with the beams."""
        channels, amplitude, radius = self._realize(errors), self._project(beams, errors).conj(), self.separate.radius
        assert radius is not None
        signal = jnp.einsum("bkrk,bkrm->bkm", select_own(amplitude), select_own(channels))
        interference = jnp.einsum("birj,birm->bjm", weight[:, :, None] * amplitude, channels)
        loss = root(self.separate.compute_signal(beams)) * self.separate.own_radius
        return Slopes(signal, interference, loss, (weight * radius[..., None] ** 2).sum(1))
