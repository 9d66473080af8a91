"""Gaussian CSI errors, as the beams see them.

An MMSE estimate's error Δ is Gaussian and independent of every estimate, and so of the beams. The amplitudes
wᴴh = wᴴĥ + wᴴΔ that one receiver hears are then Gaussian too, and fall into independent blocks:

- On the downlink a block is one station. Its beams W all meet the same error, so their covariance is WᴴCW.
- On the uplink a block is one pilot. The station has observed the sum of its users' channels, so their errors are
  negatively correlated.

An `ErrorCovariance` holds those blocks. The smaller of its shapes are for errors that are white across the antennas.

    downlink:  [bs, cell, user, beam, beam],  or [bs, cell, user, 1, 1] for a multiple of WᴴW
    uplink:    [bs, beam, user, cell, cell],  or [bs, 1, user, cell, cell] if it is the same for every combiner
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from mimo_jax.backend.eigen import find_largest_eigenvalue
from mimo_jax.backend.ops import qr
from mimo_jax.core.errors import InputError

ErrorCovariance = Inexact[Array, "*batch bs _receiver _user _row _column"]
_Beams = Complex[Array, "*batch bs span beam"]

OUTAGE_SHARE = 0.85
"""Rates are designed for this share of `outage`. The rest covers the error of the saddlepoint approximation."""
_LARGEST_DESIGN_OUTAGE = 0.3
"""The saddlepoint formula is singular at the mean, which a Gaussian quadratic form passes 37% to 63% of the time."""
_NEWTON_STEPS = 40


def design_outage(outage: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return the probability whose approximate quantile is the design SINR."""
    return jnp.minimum(OUTAGE_SHARE * outage, _LARGEST_DESIGN_OUTAGE)


def project_independent_errors(
    beams: _Beams, covariance: Inexact[Array, "*#batch #bs #cell #user #span #span"], link: str
) -> ErrorCovariance:
    """Return the blocks for errors that are independent from link to link.

    Args:
        beams: W, of length 1, in the basis of the antennas.
        covariance: Each link's C. One of size 1 × 1 stands for that multiple of the identity.
        link: `downlink` or `uplink`.
    """
    *batch, cells, _, users = beams.shape
    if covariance.shape[-1] == 1:
        blocks = jnp.where(covariance.real < 0, jnp.nan, covariance.real)
    else:
        each = beams[..., None, None, :, :]
        blocks = each.mT.conj() @ (covariance @ each)
    blocks = jnp.broadcast_to(blocks, (*batch, cells, cells, users, *blocks.shape[-2:]))
    if link == "downlink":
        return blocks
    return _diagonal(blocks).swapaxes(-1, -3)[..., None] * np.eye(cells, dtype=bool)


def compute_largest_variance(
    beams: Complex[Array, "*#links span beam"], covariance: Inexact[Array, "*#links #span #span"]
) -> Float[Array, "*#links"]:
    """Return σₑ², the largest variance that an error of this covariance has along any direction in the beams' span."""
    if covariance.shape[-1] == 1:
        return covariance[..., 0, 0].real
    if beams.shape[-2] > beams.shape[-1]:
        basis = qr(beams)[0]
        covariance = basis.mT.conj() @ covariance @ basis
    return jnp.maximum(find_largest_eigenvalue(covariance), 0)


def compute_outage_scale(
    outage: Float[Array, "*batch"], cells: int, users: Any, antennas: Any, link: str, most_users: int
) -> Float[Array, "*batch"]:
    """Return the r/σₑ with which all n errors that a rate depends on are in their balls with chance 1 − `outage`.

    Each may leave its ball with the probability ε = 1 − (1 − outage)^(1/n). If d of its dimensions matter, and it has
    the variance σₑ² in each, ‖Δ‖²/σₑ² there is Gamma(d). So x = r²/σₑ² solves e⁻ˣ·Σ xᵏ/k! = ε, summed over k < d. The
    logarithm of that tail is concave, so Newton's method converges from any start.

    On the downlink a user has n = L independent errors, and the span of a station's beams has d = min(K, M). On the
    uplink a combiner meets n = LK errors, each along itself alone: d = 1. Those on one pilot are correlated, which only
    makes it likelier that all stay in their balls (the Gaussian correlation inequality).

    `users` and `antennas` may be traced. `most_users` is a plain number that is at least `users`.
    """
    log_tail = jnp.log(-jnp.expm1(jnp.log1p(-outage) / (cells * users if link == "uplink" else cells)))
    if link == "uplink":
        return jnp.sqrt(-log_tail)
    order = np.arange(most_users)
    log_factorial, dimensions = np.log(np.maximum(order, 1)).cumsum(), jnp.minimum(users, antennas)

    def newton_step(_: Any, x: Array) -> Array:
        terms = jnp.where(order < dimensions, order * jnp.log(x)[..., None] - log_factorial, -jnp.inf)
        total = jax.nn.logsumexp(terms, -1)
        last = jnp.where(order == dimensions - 1, terms, 0).sum(-1)
        return (x + (total - x - log_tail) * jnp.exp(total - last)).astype(x.dtype)

    return jnp.sqrt(jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, dimensions - log_tail))


def check_covariance(covariance: Any) -> None:
    """Refuse blocks that no random vector has. The allowance is for matrices that were stored in single precision."""
    blocks = np.nan_to_num(np.asarray(covariance))
    allowance = 1e-4 * np.abs(blocks).max((-2, -1), initial=0)
    skew = np.abs(blocks - blocks.swapaxes(-1, -2).conj()).max((-2, -1), initial=0)
    if (skew > allowance).any() or (np.linalg.eigvalsh(blocks)[..., 0] < -allowance).any():
        raise InputError("error_covariance must be Hermitian and positive semidefinite, but along the beams it is not")


def _diagonal(blocks: Inexact[Array, "*blocks row row"]) -> Float[Array, "*blocks row"]:
    return jnp.diagonal(blocks, axis1=-2, axis2=-1).real


def compute_beam_variance(
    covariance: ErrorCovariance, beams: _Beams, link: str
) -> Float[Array, "*batch bs cell user beam"]:
    """Return E|wᴴΔ|² for each link and beam. A beam of length 0 has none, and rounding leaves none under 0."""
    variance = _diagonal(covariance) if link == "downlink" else _diagonal(covariance).swapaxes(-1, -3)
    return jnp.where((beams != 0).any(-2)[..., None, None, :] & ~(variance < 0), variance, 0)


def bound_tail_means(
    amplitude: Float[Array, "*links"], deviation: Float[Array, "*links"], level: Float[Array, "*#links"]
) -> tuple[Float[Array, "*links"], Float[Array, "*links"]]:
    """Bound the mean of a gain |x + e|² over its lowest and over its highest share ε, for e ~ CN(0, σ²).

    The highest share of |e|² has the mean r² = σ²(1 + ln(1/ε)), so the triangle inequality gives (|x| ∓ r)². The
    density of the gain is at most 1/σ², so the lower mean is also at least σ²ε/2. Such means (conditional values at
    risk) are subadditive and lie beyond the quantile. So however the gains depend on each other, the true SINR falls
    under that of these gains with a probability of at most ε.

    Args:
        amplitude: |x|.
        deviation: σ.
        level: ε.
    """
    radius = deviation * jnp.sqrt(1 - jnp.log(level))
    return jnp.maximum(jnp.maximum(amplitude - radius, 0) ** 2, deviation**2 * level / 2), (amplitude + radius) ** 2


def estimate_block_bytes(cells: int, users: int, link: str) -> int:
    """Return roughly what the full blocks of one problem take, with the few copies that a quantile needs."""
    return 64 * (users if link == "downlink" else cells) * (cells * users) ** 2
