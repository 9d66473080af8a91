"""Exponential tilting of Gaussian amplitudes: the cumulants of Σ θ·|a|² that a saddlepoint needs, with no eigenvalues.

Weighting the law a ~ CN(x, Σ) by exp(Σ θ·|a|²) gives another Gaussian law, with Θ = diag(θ):

    Σ̃ = (1 − ΣΘ)⁻¹Σ,      x̃ = (1 − ΣΘ)⁻¹x.

Taking one θ at a time makes that a series of updates of rank one (Sherman and Morrison), which allow a singular Σ.

All is in real arithmetic. A Hermitian matrix is held as the sum of its real and imaginary parts, which are that sum's
symmetric and antisymmetric parts. This halves both memory and work.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.backend import ops
from mimo_jax.problem.arrays import PerUser, UserMask

PerPlace = Float[Array, "place user block batch"]
"""One number for each stream at each receiver, in the order of an `Arrangement`."""
Hermitian = Float[Array, "place place user block batch"]


def _diagonal(matrix: Hermitian) -> PerPlace:
    return jax.lax.slice_in_dim(matrix.reshape(-1, *matrix.shape[2:]), 0, None, len(matrix) + 1)


class _Vector(NamedTuple):
    real: PerPlace
    imaginary: PerPlace

    def dot(self, other: "_Vector") -> PerPlace:
        """Return Re x*·y, entry by entry."""
        return self.real * other.real + self.imaginary * other.imaginary


class Gaussian(NamedTuple):
    """A complex Gaussian law for each block of each receiver."""

    real: PerPlace
    imaginary: PerPlace
    """With `real`, the mean."""
    covariance: Hermitian

    def variance(self) -> PerPlace:
        return _diagonal(self.covariance)

    def mean_square(self) -> PerPlace:
        """Return E|a|²."""
        return self.real**2 + self.imaginary**2 + self.variance()


class Tilted(NamedTuple):
    """What the tilted law says of the gains |a|². Derivatives are in a factor s on all of θ, at s = 1."""

    gain: PerPlace
    """m = E|a|². Σ θ·m is the first cumulant of Σ θ·|a|²."""
    slope: PerPlace
    """m′, which gives the second cumulant in the same way."""
    curvature: PerPlace
    """m″, which gives the third."""
    divergence: PerUser
    """Kullback and Leibler's, of the tilted law from the plain one."""
    nearest_pole: PerUser
    """tr (ΘΣ̃)². The law exists at least up to s = 1 + 1/√(this)."""
    exists: UserMask
    """Whether exp(Σ θ·|a|²) has a finite mean. If not, the rest is finite but has no meaning."""


def total(values: PerPlace) -> PerUser:
    """Sum over a receiver's streams."""
    return values.sum(0).sum(1)


def _times(matrix: Hermitian, vector: _Vector) -> _Vector:
    """Return the product of a matrix and a vector."""
    plus, minus = (vector.real + vector.imaginary) / 2, (vector.real - vector.imaginary) / 2
    transposed = matrix.swapaxes(0, 1)
    return _Vector(
        ops.contract(matrix, minus[None], 1, start=ops.contract(transposed, plus[None], 1)),
        ops.contract(matrix, plus[None], 1) - ops.contract(transposed, minus[None], 1),
    )


def _weighted_square(matrix: Hermitian, weight: PerPlace) -> Hermitian:
    """Return ΣΘΣ."""
    transposed = matrix.swapaxes(0, 1)
    real, imaginary = ((matrix + sign * transposed) * (weight / 2) for sign in (1, -1))
    return (matrix[:, None] * real - transposed[:, None] * imaginary).sum(2)


def _tilted_covariance(covariance: Hermitian, weight: PerPlace) -> tuple[Hermitian, Float[Array, "user block batch"]]:
    """Return Σ̃ and 1/det(1 − ΣΘ), which is 0 where the tilted law does not exist.

    The negative weight must come first, or a pivot could fail although the law exists.
    """
    places = jnp.arange(len(weight))[:, None, None, None]

    def update(place: Array, last: tuple[Hermitian, Array]) -> tuple[Hermitian, Array]:
        matrix, inverse_determinant = last
        at = functools.partial(jax.lax.dynamic_index_in_dim, index=place, keepdims=False)
        column, row = at(matrix, axis=1), at(matrix)
        pivot = 1 - at(weight) * at(row)
        inverse = 1 / jnp.where(pivot > 0, pivot, jnp.inf)
        real, imaginary = ((column + sign * row) * (at(weight) * inverse / 2) for sign in (1, -1))
        updated = matrix + column[:, None] * real - row[:, None] * imaginary
        # In the place's own row and column that sum would cancel, and is known without it.
        in_place = (places == place) | (places == place)[:, None]
        return jnp.where(in_place, matrix * inverse, updated), inverse_determinant * inverse

    return jax.lax.fori_loop(0, len(weight), update, (covariance, jnp.ones_like(weight[0])))


def tilted(law: Gaussian, weight: PerPlace) -> Tilted:
    """Return the moments of the law that is tilted by θ = `weight`, whose first place may be negative.

    With y = Σ̃Θx̃, v = Σ̃Θy and P = Σ̃ΘΣ̃, entry by entry and on the matrices' diagonals,

        m = |x̃|² + Σ̃,      m′ = 2·Re x̃*y + P,      m″ = 4·Re x̃*v + 2|y|² + 2·PΘΣ̃.
    """
    matrix, inverse_determinant = _tilted_covariance(law.covariance, weight)
    written_out = functools.partial(ops.fusion_barrier, weight[0, 0, 0, 0] <= 0)

    def applied(vector: _Vector) -> _Vector:
        """Return Σ̃Θ times the vector."""
        return written_out(lambda: _times(matrix, _Vector(weight * vector.real, weight * vector.imaginary)))

    # x̃ − x is kept apart from x, beside which it can be too small to survive rounding.
    shift = applied(_Vector(law.real, law.imaginary))
    x = _Vector(law.real + shift.real, law.imaginary + shift.imaginary)
    y, product = applied(x), written_out(lambda: _weighted_square(matrix, weight))
    v = applied(y)

    def moments() -> tuple[PerPlace, ...]:
        both = product * matrix
        cube = ops.contract(both + both.swapaxes(0, 1), weight[None], 1)
        variance, square = _diagonal(matrix), _diagonal(product)
        derivatives = 2 * x.dot(y) + square, 4 * x.dot(v) + 2 * y.dot(y) + cube
        return x.dot(x) + variance, *derivatives, total(weight * (variance + x.dot(shift))), total(weight * square)

    gain, slope, curvature, trace, nearest_pole = written_out(moments)
    exists = (inverse_determinant > 0).all(1)
    bounded = jnp.minimum(jnp.where(exists, inverse_determinant.prod(1), 1), jnp.finfo(weight.dtype).max ** 0.5)
    return Tilted(gain, slope, curvature, trace - ops.log(bounded), nearest_pole, exists)
