"""The saddlepoint approximation of an outage probability, and a Newton step towards the SINR that has a given one.

A user with the power p₀ misses the SINR p₀/τ when Y = Σ p·|a|² + noise − τ·|a₀|² is above 0. Let κ be Y's cumulant
function and s the root of κ′. Then P(Y > 0) is close to Φ(−r*), with

    r* = w + ln(u/w)/w,      w² = 2·(s·κ′ − κ),      u² = s²·κ″.

That is Barndorff-Nielsen's form of the approximation of Lugannani and Rice. The unknowns are τ and the tilt ν = s·τ of
the user's own gain, and the equations are κ′ = 0 and r* = Φ⁻¹(1 − outage).
"""

from typing import NamedTuple

import jax.numpy as jnp

from mimo_jax.backend import ops
from mimo_jax.problem.arrays import PerProblem, PerUser, UserMask
from mimo_jax.problem.interference.tilting import Gaussian, PerPlace, tilted, total

_LEAST_ROOT = 0.05
"""Under this w, rounding spoils ln(u/w)/w, which is then left out. A solution has a w of at least 0.19."""
_LEAST_SLOPE = 0.2
"""Of r* in u. It is near 1 at a solution, so this only guards the way there."""
_LARGEST_LOG_STEP, _LEAST_RETREAT = 3, 0.2
_SHARE_TO_POLE = 0.7
"""A step goes at most so much of the way to where κ may end."""


class Step(NamedTuple):
    """The outcome of one Newton step."""

    gain: PerPlace
    """G = ∂r*/∂p over ∂r*/∂noise, before the step: the approximation's mean of |a|² given Y = 0."""
    log_ratio: PerUser
    """The change of ln τ."""
    log_tilt: PerUser
    """The change of ln ν."""
    is_usable: UserMask
    """Whether the tilt was near enough to the root for `gain` to be used."""


def newton_step(law: Gaussian, weight: PerPlace, noise: PerUser, score: PerProblem) -> Step:
    """Return the gains at a tilt, and the step that leads from it to κ′ = 0 and r* = `score`.

    The tilt is an exact saddlepoint for some other noise, on which r* does not depend. From there the step is linear in
    the noise and in r*. With m the tilted gains, ρ = s·κ‴/κ″ and r_w = ∂r*/∂w, differentiating r* gives

        G = m − (m″ − ρ·m′)/(2u²·c),      c = r_w + (2 + ρ)/(2u²).

    Args:
        law: Of the amplitudes.
        weight: s·p for each interfering stream, and −ν for the user's own.
        noise: s times the noise and the self-interference.
        score: Φ⁻¹(1 − outage).
    """
    at, tiny, own_tilt = tilted(law, weight), jnp.finfo(weight.dtype).tiny ** 0.25, -weight[0, :, 0]
    always = own_tilt[0, 0] >= 0

    def cumulants() -> tuple[PerUser, ...]:
        u2, w2 = jnp.maximum(total(weight * at.slope), tiny), jnp.maximum(2 * at.divergence, tiny)
        w2 = jnp.where(u2 < _LEAST_ROOT**2, u2, w2)  # the two agree there, and only u keeps its digits
        return u2, w2, total(weight * at.curvature) / u2, ops.log(u2 / w2) / 2

    u2, w2, skew, log_u_over_w = ops.fusion_barrier(always, cumulants)
    w, is_regular = jnp.sqrt(w2), w2 > _LEAST_ROOT**2
    # ∂r*/∂w, and w·∂r*/∂u².
    in_w = jnp.where(is_regular, 1 - (1 + log_u_over_w) / w2, 1)
    in_u = jnp.where(is_regular, 1 / (2 * u2), 0)
    slope = jnp.maximum(in_w + (2 + skew) * in_u, _LEAST_SLOPE)
    share = (in_u / slope)[:, None]
    gain = ops.fusion_barrier(
        always, lambda: jnp.maximum(at.gain - share * (at.curvature - skew[:, None] * at.slope), 0)
    )

    wanted_w = jnp.maximum(score - jnp.where(is_regular, log_u_over_w / w, 0), score / 4)
    signal = own_tilt * jnp.maximum(gain[0, :, 0], at.gain[0, :, 0] / 16)
    disturbance = total(jnp.where(weight < 0, 0, weight) * gain) + noise  # a maximum would halve the slope at p = 0
    log_tau = ops.log(disturbance / signal) + (wanted_w - w) * w / (slope * jnp.maximum(disturbance, signal))
    log_tau = jnp.clip(log_tau, -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP)
    own_share = own_tilt * ((in_w + 2 * in_u) * at.slope[0, :, 0] + in_u * at.curvature[0, :, 0])
    log_s = (w2 * ops.log(wanted_w / w) + own_share * log_tau) / (u2 * slope)
    log_s = jnp.minimum(log_s, ops.log1p(_SHARE_TO_POLE / jnp.sqrt(jnp.maximum(at.nearest_pole, tiny))))

    # Far above the root, or beyond the pole, τ stays as it is and only the tilt retreats.
    is_usable = at.exists & (w < 2 * score + 1)
    towards_root = jnp.minimum(w2 * ops.log(wanted_w / w) / u2, -_LEAST_RETREAT)
    towards_pole = -ops.log(2 * jnp.maximum((weight * law.variance()).max((0, 2)), 1))
    log_tilt = jnp.where(is_usable, log_s + log_tau, jnp.where(at.exists, towards_root, towards_pole))
    return Step(gain, jnp.where(is_usable, log_tau, 0), log_tilt, is_usable)
