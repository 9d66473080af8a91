"""The probability that a quadratic form in complex Gaussian variables is above 0, by exact inversion.

For Y = Σ d·|a|² + c with a ~ CN(x, Σ) and D = diag(d), the moment generating function is

    M(s) = exp(s·c + s·xᴴD(1 − sΣD)⁻¹x) / det(1 − sΣD),      and      P(Y > 0) = 1/(2πi) ∫ M(s)/s ds

up any vertical line with Re s > 0 on which M exists. That is the formula of Gil-Pelaez, moved off the imaginary axis.
On the line through the integrand's saddlepoint nothing cancels, so a small probability keeps its relative accuracy.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

_Each = Float[Array, "*batch"]
_SPACING, _NODES = 0.075, 200
"""Of the midpoint rule in u, where Im s is sinh(u) widths of the saddle. The integrand can fall as slowly as 1/s²."""
_LARGEST_TURN = 2.5
"""In radians. Where the integrand turns by more from node to node it is faded out, as its true integral there is 0."""
_BISECTIONS = 32


class QuadraticForm(NamedTuple):
    """Y = Σ weight·|a|² + constant, where the blocks of a are independent."""

    mean: Complex[Array, "*batch block place"]
    covariance: Complex[Array, "*batch block place place"]
    weight: Float[Array, "*batch block place"]
    constant: _Each


class _Diagonal(NamedTuple):
    """ln M(s) = s·offset + Σ s²·linear/(1 − s·eigenvalue) − ln(1 − s·eigenvalue)."""

    offset: _Each
    eigenvalue: Float[Array, "*batch term"]
    linear: Float[Array, "*batch term"]

    def scaled(self, factor: _Each) -> "_Diagonal":
        each = factor[..., None]
        return _Diagonal(self.offset * factor, self.eigenvalue * each, self.linear * each * each)

    def slope(self, s: Array) -> Array:
        """Return d ln M/ds."""
        inverse = 1 / (1 - s[..., None] * self.eigenvalue)
        return self.offset + (inverse * (self.linear * s[..., None] * (1 + inverse) + self.eigenvalue)).sum(-1)

    def variance(self) -> _Each:
        return (self.eigenvalue**2 + 2 * self.linear).sum(-1)

    def generating(self, s: Array) -> Array:
        """Return M(s), for an imaginary s."""
        inverse = 1 / (1 - s[..., None] * self.eigenvalue)
        return jnp.exp(s * (self.offset + (s[..., None] * self.linear * inverse).sum(-1))) * inverse.prod(-1)

    def tilted(self, s: _Each) -> tuple["_Diagonal", _Each]:
        """Return the form whose generating function is M(s + ·)/M(s), and ln M(s)."""
        pivot = 1 - s[..., None] * self.eigenvalue
        shift = s[..., None] * self.linear / pivot
        moved = _Diagonal(
            self.offset + (shift + shift / pivot).sum(-1), self.eigenvalue / pivot, self.linear / pivot**3
        )
        return moved, s * (self.offset + shift.sum(-1)) - jnp.log(pivot).sum(-1)


def _diagonalize(form: QuadraticForm) -> _Diagonal:
    """With Σ = FFᴴ, the eigenvalues are those of FᴴDF, and `linear` holds the squares of FᴴDx in its eigenvectors."""
    size, sign = jnp.sqrt(jnp.abs(form.weight)), jnp.sign(form.weight)
    variances, axes = jnp.linalg.eigh(form.covariance * size[..., None] * size[..., None, :])
    factor = axes * jnp.sqrt(jnp.maximum(variances, 0))[..., None, :]
    signed = factor.mT.conj() * sign[..., None, :]
    eigenvalue, vectors = jnp.linalg.eigh(signed @ factor)
    linear = jnp.abs(vectors.mT.conj() @ (signed @ (size * form.mean)[..., None])) ** 2
    offset = form.constant + (form.weight * jnp.abs(form.mean) ** 2).sum((-2, -1))
    return _Diagonal(offset, eigenvalue.reshape(*offset.shape, -1), linear.reshape(*offset.shape, -1))


def _saddlepoint(form: _Diagonal) -> _Each:
    """Return the s > 0 at which M(s)/s is least, for a form with a mean of at most 0 and a variance of at most 1."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        s = jnp.sqrt(low * high)
        rises = (s * form.eigenvalue.max(-1) >= 1) | (s * form.slope(s) > 1)
        return jnp.where(rises, low, s), jnp.where(rises, s, high)

    bracket = (jnp.full_like(form.offset, s) for s in (0.01, 0.01 / jnp.finfo(form.offset.dtype).eps))
    return jax.lax.fori_loop(0, _BISECTIONS, halve, tuple(bracket))[0]


class _Line(NamedTuple):
    """The path of integration, for the less likely side of 0."""

    factor: _Each
    """Y times this has a mean of at most 0 and a variance of at most 1."""
    saddle: _Each
    form: _Diagonal
    """Of that multiple of Y, tilted to the saddlepoint."""
    log_height: _Each
    """ln M there."""

    def node(self, index: Array) -> tuple[Array, Array]:
        """Return s − saddle at a node, and the factor on M(s) whose real part that node adds to the probability."""
        u, width = (index + 0.5) * _SPACING, jax.lax.rsqrt(self.form.variance() + self.saddle**-2)
        rise, length = 1j * width * jnp.sinh(u), width * jnp.cosh(u) * _SPACING
        turn = (self.form.slope(rise) - 1 / (self.saddle + rise)).real * length
        return rise, jnp.exp(-((turn / _LARGEST_TURN) ** 6)) * length / (np.pi * (self.saddle + rise))


def _choose_line(form: QuadraticForm) -> _Line:
    diagonal = _diagonalize(form)
    mean = diagonal.offset + diagonal.eigenvalue.sum(-1)
    deviation = jnp.maximum(jnp.sqrt(diagonal.variance()), jnp.finfo(mean.dtype).eps * jnp.abs(mean))
    factor = jnp.where(mean > 0, -1, 1) / jnp.where(deviation > 0, deviation, 1)
    standard = diagonal.scaled(factor)
    saddle = _saddlepoint(standard)
    return _Line(factor, saddle, *standard.tilted(saddle))


def _integral(line: _Line, generating: Callable[[Array], Array]) -> _Each:
    """Return P(Y > 0), given M(saddle + ·)/M(saddle)."""

    def add(total: Array, index: Array) -> tuple[Array, None]:
        rise, factor = line.node(index)
        return total + (factor * generating(rise)).real, None

    total = jax.lax.scan(add, jnp.zeros_like(line.saddle), jnp.arange(_NODES, dtype=line.saddle.dtype))[0]
    height = jnp.exp(jnp.minimum(line.log_height, 1))  # as it is but for rounding, since ln M ≤ s·M′/M = 1 there
    return jnp.where(line.factor < 0, 1 - height * total, height * total)


@jax.custom_jvp
def probability_above_zero(form: QuadraticForm) -> _Each:
    """Return P(Y > 0). The smaller of it and its complement is right to about six digits in float64."""
    line = _choose_line(form)
    return jnp.clip(_integral(line, line.form.generating), 0, 1)


@probability_above_zero.defjvp
def _probability_jvp(primals: tuple, tangents: tuple) -> tuple[_Each, _Each]:
    """Differentiate under the integral, as dM = M·d ln M. Eigenvectors have no derivative where eigenvalues tie."""
    line = _choose_line(jax.lax.stop_gradient(primals[0]))
    is_random = (line.form.variance() > 0) & (jnp.exp(line.log_height) > 0)

    def changed(form: QuadraticForm, rise: Array) -> Array:
        s = jnp.where(is_random, line.factor * (line.saddle + rise), 0)
        weight = s[..., None, None] * form.weight
        matrix = jnp.eye(weight.shape[-1], dtype=s.dtype) - form.covariance * weight[..., None, :]
        exponent = (form.mean.conj() * weight * jnp.linalg.solve(matrix, form.mean[..., None])[..., 0]).sum((-2, -1))
        # d ln det = tr(matrix⁻¹·d matrix)
        log_determinant = (jnp.linalg.inv(jax.lax.stop_gradient(matrix)).mT * matrix).sum((-3, -2, -1))
        return line.form.generating(rise) * (s * form.constant + exponent - log_determinant)

    change = jax.jvp(lambda form: _integral(line, functools.partial(changed, form)), primals, tangents)[1]
    return probability_above_zero(*primals), change
