"""The probability that a quadratic form in complex Gaussian variables is above 0, by exact inversion.

For Y = Σ d·|a|² + c with a ~ CN(x, Σ) and D = diag(d), the moment generating function is

    M(s) = exp(s·c + s·xᴴD(1 − sΣD)⁻¹x) / det(1 − sΣD),      and      P(Y > 0) = 1/(2πi) ∫ M(s)/s ds

up any vertical line with Re s > 0 on which M exists. That is the formula of Gil-Pelaez, moved off the imaginary axis.
On the line through the integrand's saddlepoint nothing cancels, so a small probability keeps its relative accuracy.

With Σ = FFᴴ, A = FᴴDF and b = FᴴDx, M(s) is exp(s·(c + xᴴDx) + s²·bᴴ(1 − sA)⁻¹b) / det(1 − sA). In a basis that begins
along b and makes A tridiagonal, both parts follow from one continued fraction, so no eigenvalues are needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from mimo_jax.backend import ops
from mimo_jax.backend.context import tracing
from mimo_jax.backend.drivers import Workload
from mimo_jax.backend.loops import masked_map, while_in_blocks
from mimo_jax.backend.trees import Batch, lanes_last
from mimo_jax.numerics.tridiagonal import factorize, tridiagonalize

_Each = Float[Array, " batch"]
_PerPlace = Float[Array, "place block batch"]
_SPACING, _NODES = 0.075, 200
"""Of the midpoint rule in u, where Im s is sinh(u) widths of the saddle. The integrand can fall as slowly as 1/s²."""
_NODES_AT_ONCE = 10
_NEGLIGIBLE = 1e-9
"""|M| only falls along the line. Once it is this share of the sum so far, the other nodes add under five times that."""
_LARGEST_TURN = 2.5
"""In radians. Where the integrand turns by more from node to node it is faded out, as its true integral there is 0."""
_BISECTIONS = 20
"""Any line gives the same integral, so the saddlepoint needs only a few digits."""


class QuadraticForm(NamedTuple):
    """Y = Σ weight·|a|² + constant, where the blocks of a are independent."""

    mean: Complex[Array, "block place batch"]
    covariance: Complex[Array, "block place place batch"]
    weight: Float[Array, "block place batch"]
    constant: _Each


class _Value(NamedTuple):
    """M at some points s, as exp(exponent)/Π pivot."""

    exponent: Inexact[Array, "*node batch"]
    slope: Inexact[Array, "*node batch"]
    """d ln M/ds."""
    inverse_pivot: Inexact[Array, "place *node block batch"]
    """For a real s, M exists just if all of these are positive."""


def _invert(z: Array) -> Array:
    """Return 1/z. A complex division would spend most of its time on guarding against overflow."""
    return z.conj() * (1 / (z.real**2 + z.imag**2)) if jnp.iscomplexobj(z) else 1 / z


class _Tridiagonal(NamedTuple):
    """The form in the basis where each block of A is tridiagonal."""

    offset: _Each
    """c + xᴴDx."""
    diagonal: _PerPlace
    coupling: _PerPlace
    """|b|², and then the squared magnitudes beside the diagonal."""

    def scaled(self, factor: _Each) -> "_Tridiagonal":
        return _Tridiagonal(self.offset * factor, self.diagonal * factor, self.coupling * factor * factor)

    def evaluate(self, s: Inexact[Array, "*node batch"]) -> _Value:
        """Eliminate 1 − sA from its last row up. A row's pivot is 1 − s·h, with h = diagonal + coupling·s/pivot′.

        The prime marks the row below. Above the first row, the same step gives the exponent s·h.
        """
        each = s[..., None, :]

        def eliminate(below: tuple, row: tuple[Array, Array]) -> tuple[tuple, Array]:
            (pull, pull_slope, determinant_slope), (diagonal, coupling) = below, row
            inverse = _invert(1 - each * (diagonal + pull))
            ratio = each * inverse
            determinant_slope += inverse * (diagonal + pull) + ratio * pull_slope
            return (coupling * ratio, coupling * (inverse**2 + ratio**2 * pull_slope), determinant_slope), inverse

        zero = jnp.zeros((*s.shape[:-1], *self.diagonal.shape[1:]), s.dtype)
        sums, inverses = jax.lax.scan(eliminate, (zero, zero, zero), (self.diagonal, self.coupling), reverse=True)
        pull, pull_slope, determinant_slope = (x.sum(-2) for x in sums)
        return _Value(s * (self.offset + pull), self.offset + pull + s * pull_slope + determinant_slope, inverses)


def _reduce(form: QuadraticForm) -> _Tridiagonal:
    mean, weight = form.mean.swapaxes(0, 1), form.weight.swapaxes(0, 1)
    size, sign = jnp.sqrt(jnp.abs(weight)), jnp.sign(weight)
    factor = factorize(jnp.moveaxis(form.covariance, 0, 2) * (size[:, None] * size))
    signed = factor.conj() * sign
    offset = form.constant + (weight * (mean.real**2 + mean.imag**2)).sum((0, 1))
    return _Tridiagonal(offset, *tridiagonalize((signed[:, None] * factor).sum(2), (signed * (size * mean)).sum(1)))


def _find_saddlepoint(form: _Tridiagonal) -> _Each:
    """Return the s > 0 at which M(s)/s is least, for a form with a mean of at most 0 and a variance of at most 1."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        s = jnp.sqrt(low * high)
        value = form.evaluate(s)
        falls = (value.inverse_pivot > 0).all((0, 1)) & (s * value.slope <= 1)
        return jnp.where(falls, s, low), jnp.where(falls, high, s)

    bracket = (jnp.full_like(form.offset, s) for s in (0.01, 0.01 / jnp.finfo(form.offset.dtype).eps))
    return jax.lax.fori_loop(0, _BISECTIONS, halve, tuple(bracket))[0]


class _Nodes(NamedTuple):
    """Some points of the path of integration."""

    s: Complex[Array, "*node batch"]
    term: Complex[Array, "*node batch"]
    """What each adds to the probability, as its real part, over M at the saddlepoint."""
    fall: Float[Array, "*node batch"]
    """|M(s)| over M at the saddlepoint."""


class _Line(NamedTuple):
    """The path of integration, for the less likely side of 0."""

    factor: _Each
    """Y times this has a mean of at most 0 and a variance of at most 1."""
    form: _Tridiagonal
    """Of that multiple of Y."""
    saddle: _Each
    at_saddle: _Value
    width: _Each
    height: _Each
    """M at the saddlepoint."""
    is_random: Bool[Array, " batch"]

    def nodes(self, index: Float[Array, "*node"]) -> _Nodes:
        u = (index[..., None] + 0.5) * _SPACING
        s, length = self.saddle + 1j * self.width * jnp.sinh(u), self.width * jnp.cosh(u) * _SPACING
        value, inverse = self.form.evaluate(s), _invert(s)
        pivots = jnp.expand_dims(1 / self.at_saddle.inverse_pivot, tuple(range(1, 1 + index.ndim)))
        determinants = (value.inverse_pivot * pivots).prod(0).prod(-2)
        size = jnp.exp(jnp.minimum(value.exponent.real - self.at_saddle.exponent, 0))
        turns = value.exponent.imag / (2 * np.pi)
        phase = jax.lax.complex(*ops.circle(turns - jnp.floor(turns)))
        fade = jnp.exp(-(((value.slope - inverse).real * length / _LARGEST_TURN) ** 6))
        term = determinants * phase * inverse * (size * fade * length / np.pi)
        return _Nodes(s, term, size * (abs(determinants.real) + abs(determinants.imag)))


def _choose_line(form: QuadraticForm) -> _Line:
    reduced = _reduce(form)
    mean = reduced.offset + reduced.diagonal.sum((0, 1))
    variance = (reduced.diagonal**2 + 2 * reduced.coupling).sum((0, 1))
    deviation = jnp.maximum(jnp.sqrt(variance), jnp.finfo(mean.dtype).eps * jnp.abs(mean))
    factor = jnp.where(mean > 0, -1, 1) / jnp.where(deviation > 0, deviation, 1)
    standard = reduced.scaled(factor)
    saddle = _find_saddlepoint(standard)
    value, change = jax.jvp(standard.evaluate, (saddle,), (jnp.ones_like(saddle),))
    width = jax.lax.rsqrt(jnp.maximum(change.slope, 0) + saddle**-2)
    log_height = value.exponent + ops.log(value.inverse_pivot).sum((0, 1))
    height = jnp.exp(jnp.minimum(log_height, 1))  # as it is but for rounding, since ln M ≤ s·M′/M = 1 there
    return _Line(factor, standard, saddle, value, width, height, (variance > 0) & (height > 0))


def _integrate(form: QuadraticForm) -> _Each:
    """Return P(Y > 0), with nodes added until those of every lane have become negligible."""
    line = _choose_line(form)

    def add(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, total, _ = now
        nodes = line.nodes(first + jnp.arange(_NODES_AT_ONCE, dtype=total.dtype))
        total += nodes.term.real.sum(0)
        return first + _NODES_AT_ONCE, total, (line.is_random & (nodes.fall[-1] > _NEGLIGIBLE * total)).any()

    start = jnp.zeros((), line.saddle.dtype), jnp.zeros_like(line.saddle), jnp.array(True)
    total = while_in_blocks(lambda now: now[2] & (now[0] < _NODES), add, start, _NODES // _NODES_AT_ONCE // 2)[1]
    less_likely = jnp.where(line.is_random, line.height * total, 0)
    return jnp.clip(jnp.where(line.factor < 0, 1 - less_likely, less_likely), 0, 1)


@jax.custom_jvp
def probability_above_zero(form: Batch[QuadraticForm]) -> _Each:
    """Return P(Y > 0). The smaller of it and its complement is right to about six digits in float64."""
    workload = Workload(users=form.weight.shape[1] * form.weight.shape[2])
    return masked_map(_integrate, (form,), form.constant, jnp.ones(len(form.constant), bool), workload)


@probability_above_zero.defjvp
@tracing()
def _probability_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate under the integral, as dM = M·d ln M. The basis has no derivative where a coupling is 0."""
    line = _choose_line(lanes_last(jax.lax.stop_gradient(primals[0])))

    def weigh_logarithm(form: Batch[QuadraticForm]) -> _Each:
        """Return the integral of ln M with M's own weight held fixed, whose derivative is the probability's."""

        def add(total: Array, index: Array) -> tuple[Array, None]:
            node = line.nodes(index)
            s, term = (jnp.where(line.is_random, x, 0) for x in (line.factor * node.s, node.term))
            weight = s[:, None, None] * form.weight
            matrix = jnp.eye(weight.shape[-1], dtype=s.dtype) - form.covariance * weight[..., None, :]
            solved = jnp.linalg.solve(matrix, form.mean[..., None])[..., 0]
            exponent = s * form.constant + (form.mean.conj() * weight * solved).sum((1, 2))
            # d ln det = tr(matrix⁻¹·d matrix)
            log_determinant = (jnp.linalg.inv(jax.lax.stop_gradient(matrix)).mT * matrix).sum((1, 2, 3))
            return total + (term * (exponent - log_determinant)).real, None

        total = jax.lax.scan(add, jnp.zeros_like(line.saddle), jnp.arange(_NODES, dtype=line.saddle.dtype))[0]
        return jnp.sign(line.factor) * line.height * total

    change = jax.jvp(weigh_logarithm, primals, tangents)[1]
    return probability_above_zero(*primals), change
