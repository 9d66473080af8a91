"""The interference model of `bound = quantile`: the SINR that each user reaches with probability 1 − `outage`.

That SINR is p₀/τ, where τ is a quantile of (Σ p·|a|² + noise)/|a₀|². Scaling the powers and the noise scales τ alike,
so by Euler's theorem τ is the sum of its gradient's terms. That gradient, as gains, is right in value and in slope.

A quantile is not convex in the powers for certain, so the gains of other powers can be slightly worse than the model's.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array

from mimo_jax.backend.context import tracing
from mimo_jax.backend.loops import repeat, while_in_blocks
from mimo_jax.backend.ops import log
from mimo_jax.backend.trees import Batch, map_batch
from mimo_jax.phy.gaussian_errors import design_outage
from mimo_jax.phy.uncertainty import assemble_gain, root, squared
from mimo_jax.problem.arrays import PerPair, PerProblem, PerUser, UserMask
from mimo_jax.problem.constraints import constraint_kind
from mimo_jax.problem.interference.amplitudes import Arrangement, compute_amplitudes
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.interference.saddlepoint import newton_step
from mimo_jax.problem.interference.tilting import Gaussian, PerPlace, total
from mimo_jax.problem.types import Problem

_MOST_STEPS = 100
"""Newton's method takes about ten, but where a station's beams are nearly parallel its steps are cut short."""
_LONGEST_NEAR_STEP = 0.1
"""If the first step from a state that was thought near is longer, the search starts afresh."""


class Tilt(NamedTuple):
    """The model's state."""

    gains: Gains
    """At any powers they give τ, to first order."""
    log_tilt: PerUser
    """ln ν. Unlike s, it hardly moves with the powers."""


class _Search(NamedTuple):
    state: Tilt
    change: PerUser
    steps: Array | int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quantile:
    """An `InterferenceModel` whose state is a saddlepoint for each user."""

    is_affine: ClassVar[bool] = False

    surrogate: Gains
    """Those of `bound_tail_means`, which takes each gain in its own tail."""
    mean: Gains
    """The gains' means. A user falls under their SINR far more often than `outage`."""
    law: Gaussian
    """Of the amplitudes, scaled so that the noise, the SNR gap and each stream's unit of power are 1."""
    self_interference: PerUser
    score: PerProblem
    """Φ⁻¹(1 − the outage that is designed for)."""
    arrangement: Arrangement = dataclasses.field(metadata={"static": True})
    distortion: PerPair | None = None
    """The fixed gains of the other streams' distortion at the stations. None for ideal hardware."""

    def _signed(self, power: PerUser, ratio: PerUser) -> PerPlace:
        """Return the coefficients of Y: each interfering power, and −τ for the user's own stream."""
        return jnp.where(self.arrangement.is_own()[..., None], -ratio[:, None], power[self.arrangement.streams()])

    def _start(self, power: PerUser) -> Tilt:
        """Return the mean gains, and the tilt that a normal Y would need, but short of κ's nearest pole."""
        ratio, variance = _ratio(self.mean, power), self.law.variance()
        share = self._signed(power, ratio) / ratio[:, None]
        spread = jnp.sqrt(total(share * variance * (share * (2 * self.law.mean_square() - variance))))
        pole = (jnp.maximum(share, 0) * variance).sum(0).max(1)
        return Tilt(self.mean, -log(jnp.maximum(spread / self.score, 1.5 * pole)))

    def _step(self, power: PerUser, state: Tilt, inertia: PerProblem | int = 0) -> tuple[Tilt, PerUser]:
        """Return the state after a Newton step, and that step's length. The old gains keep the share `inertia`."""
        cross = jnp.maximum(state.gains.interference_gain, 0)  # a solver's extrapolation can overshoot
        least, most = _ratio(self.mean, power) / 2, _ratio(self.surrogate, power) * 2
        ratio = jnp.clip(_ratio(Gains(jnp.abs(state.gains.direct_gain), cross), power), least, most)
        s = jnp.exp(state.log_tilt) / ratio
        noise = s * (1 + self.self_interference * power)
        if self.distortion is not None:
            noise += s * (self.distortion * power[None]).sum(1)
        step = newton_step(self.law, self._signed(power, ratio) * s[:, None], noise, self.score)
        found = _add_fixed_gains(self.arrangement.as_matrix(step.gain), self.self_interference, self.distortion)
        gains = Gains(
            jnp.ones_like(ratio), jnp.where(step.is_usable[:, None], found + inertia * (cross - found), cross)
        )
        gains = gains._replace(direct_gain=gains.interference(power) / (ratio * jnp.exp(step.log_ratio)))
        return Tilt(gains, state.log_tilt + step.log_tilt), jnp.abs(step.log_ratio) + jnp.abs(step.log_tilt)

    def initial_state(self) -> Tilt:
        return self._start(jnp.ones_like(self.self_interference))

    def linearize(self, state: Tilt) -> Gains:
        return state.gains

    def refine(self, power: PerUser, state: Tilt) -> Tilt:
        """The deeper the tail, the faster it passes from one interferer to another. Undamped, powers would cycle."""
        return self._step(power, state, self.score / (self.score + 2))[0]

    def _search(self, power: PerUser, near: Tilt | None) -> _Search:
        eps, fresh = jnp.finfo(power.dtype).eps, self._start(power)

        def goes_on(search: _Search) -> Array:
            return (search.change > eps**0.55).any() & (search.steps < _MOST_STEPS)

        def advance(search: _Search) -> _Search:
            state, change = self._step(power, search.state)
            if near is not None:
                is_kept = (search.steps > 0) | (change < _LONGEST_NEAR_STEP)
                state, change = _choose_by_user(is_kept, state, fresh), jnp.where(is_kept, change, 1)
            return _Search(state, change, search.steps + 1)

        return while_in_blocks(goes_on, advance, _Search(near or fresh, jnp.ones_like(power), 0), 4)

    def resolve(self, power: PerUser, near: Tilt | None = None) -> Tilt:
        """A user whose search fails keeps the surrogate's gains, under which its guarantee still holds."""
        state, change, _ = self._search(power, near)
        found = change <= jnp.finfo(power.dtype).eps ** 0.3
        return _choose_by_user(found, state, Tilt(self.surrogate, self._start(power).log_tilt))

    def with_jvp(self, power: PerUser, state: Tilt) -> Tilt:
        return _with_implicit_jvp(self, power, state)

    def smoothed(self, state: Tilt) -> tuple["Quantile", Tilt]:
        """The quantile has no kinks."""
        return self, state


def _add_fixed_gains(random: PerPair, self_interference: PerUser, distortion: PerPair | None) -> PerPair:
    """Return the interfering gains, from the part of them that the errors move."""
    diagonal = np.eye(len(random), dtype=bool)[..., None]
    return jnp.where(diagonal, self_interference, random if distortion is None else random + distortion)


def _choose_by_user(mask: UserMask, chosen: Tilt, otherwise: Tilt) -> Tilt:
    return jax.tree.map(lambda a, b: jnp.where(mask[:, None] if a.ndim == 3 else mask, a, b), chosen, otherwise)


def _ratio(gains: Gains, power: PerUser) -> PerUser:
    """Return τ = I/g, the power that a unit of SINR takes."""
    return gains.interference(power) / gains.direct_gain


def build_quantile(problem: Problem, tail_means: Batch[Gains], has_direct_gain: Batch[UserMask]) -> Batch[Quantile]:
    """Return the model of a problem that knows the law of its errors, in real arithmetic and normalised units."""
    channels = problem.uncertainty_set
    assert channels is not None
    assert channels.outage is not None
    arrangement, diagonal = Arrangement.of(channels), np.eye(has_direct_gain.shape[1], dtype=bool)
    scale = root(constraint_kind(problem).power_unit(problem))[:, None] * jax.lax.rsqrt(problem.noise)[..., None]
    distortion = None
    if channels.distortion is not None:
        (station, user), links = channels.distortion.hardware.cast_like(scale, 2), channels.distortion.antenna_gain
        distortion = station * scale**2 * assemble_gain(jnp.zeros_like(links), links, channels.interference)
        scale *= jnp.sqrt((1 - station) * jnp.where(diagonal, 1 - user, 1))
    scale *= jnp.where(diagonal, jnp.sqrt(problem.snr_gap)[:, None, None] * has_direct_gain[..., None], 1)
    mean, covariance = compute_amplitudes(channels, scale)
    is_own = arrangement.is_own()
    mean = jnp.where(is_own & ~has_direct_gain[:, None, :, None], 1, mean)
    # With no error at all there is no saddlepoint. This much moves a rate by far less than the solvers' tolerance.
    least_variance = jnp.finfo(scale.dtype).eps ** (4 / 3) * squared(mean) * is_own
    places = np.eye(len(is_own), dtype=bool)[..., None, None]
    packed = covariance.real + covariance.imag
    packed = jnp.where(places, jnp.maximum(covariance.real, least_variance[:, None]), packed)
    law = Gaussian(mean.real, mean.imag, packed)
    self_interference = jnp.diagonal(tail_means.interference_gain, axis1=1, axis2=2)

    def mean_gains(law: Gaussian, self_interference: PerUser, distortion: PerPair | None) -> Gains:
        gain = law.mean_square()
        return Gains(gain[0, :, 0], _add_fixed_gains(arrangement.as_matrix(gain), self_interference, distortion))

    score = -ndtri(design_outage(channels.outage))
    means = map_batch(mean_gains, law, self_interference, distortion)
    return Quantile(tail_means, means, law, self_interference, score, arrangement, distortion)


@jax.custom_jvp
def _with_implicit_jvp(model: Quantile, power: PerUser, state: Tilt) -> Tilt:
    return state


@_with_implicit_jvp.defjvp
@tracing()
def _state_jvp(primals: tuple, tangents: tuple) -> tuple[Tilt, Tilt]:
    """At its root a Newton step forgets where it began. So one gives the root's derivative, and a second the gains'."""
    *inputs, state = primals

    def take_step(model: Quantile, power: PerUser) -> Tilt:
        return repeat(2, lambda state: model._step(power, state)[0], state)

    return state, jax.jvp(take_step, tuple(inputs), tangents[:2])[1]
