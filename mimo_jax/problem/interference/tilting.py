"""Exponential tilting of Gaussian amplitudes: the cumulants of Σ θ·|a|² that a saddlepoint needs, with no eigenvalues.

Weighting the law a ~ CN(x, Σ) by exp(Σ θ·|a|²) gives another Gaussian law, with Θ = diag(θ):

    Σ̃ = (1 − ΣΘ)⁻¹Σ,      x̃ = (1 − ΣΘ)⁻¹x.

Taking one θ at a time makes that a series of updates of rank one (Sherman and Morrison), which allow a singular Σ.

All is in real arithmetic. A Hermitian matrix is held as the sum of its real and imaginary parts, which are that sum's
symmetric and antisymmetric parts. This halves both memory and work.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.backend import ops
from mimo_jax.problem.arrays import PerUser, UserMask

PerPlace = Float[Array, "place user block batch"]
"""One number for each stream at each receiver, in the order of an `Arrangement`."""
Hermitian = Float[Array, "place place user block batch"]


class Gaussian(NamedTuple):
    """A complex Gaussian law for each block of each receiver."""

    real: PerPlace
    imaginary: PerPlace
    """With `real`, the mean."""
    covariance: Hermitian

    def variance(self) -> PerPlace:
        return jnp.stack([self.covariance[place, place] for place in range(len(self.real))])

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


def _times(matrix: Hermitian, real: PerPlace, imaginary: PerPlace) -> tuple[PerPlace, PerPlace]:
    """Return the real and imaginary parts of a matrix times a vector."""
    plus, minus = (real + imaginary) / 2, (real - imaginary) / 2
    places = range(len(real))
    return (
        sum(matrix[:, k] * minus[k] + matrix[k] * plus[k] for k in places),
        sum(matrix[:, k] * plus[k] - matrix[k] * minus[k] for k in places),
    )


class _Updated(NamedTuple):
    real_shift: PerPlace
    imaginary_shift: PerPlace
    """x̃ − x. It is kept apart from x, beside which it can be too small to survive rounding."""
    covariance: Hermitian
    pivots: PerPlace
    """Their product is det(1 − ΣΘ)."""


def _updated(law: Gaussian, weight: PerPlace) -> _Updated:
    """Apply the weights one place after the other. A negative one must come first, or a pivot could fail in vain."""
    places = jnp.arange(len(weight))[:, None, None, None]

    def update(place: Array, last: _Updated) -> _Updated:
        column, row = last.covariance[:, place], last.covariance[place]
        pivot = 1 - weight[place] * row[place]
        inverse = 1 / jnp.where(pivot > 0, pivot, jnp.inf)
        real, imaginary = ((column + sign * row) * (weight[place] * inverse / 2) for sign in (1, -1))
        x, y = law.real[place] + last.real_shift[place], law.imaginary[place] + last.imaginary_shift[place]
        covariance = last.covariance + column[:, None] * real - row[:, None] * imaginary
        # In the place's own row and column that sum would cancel, and is known without it.
        covariance = jnp.where((places == place) | (places == place)[:, None], last.covariance * inverse, covariance)
        return _Updated(
            last.real_shift + real * x - imaginary * y,
            last.imaginary_shift + real * y + imaginary * x,
            covariance,
            last.pivots.at[place].set(pivot),
        )

    zero = jnp.zeros_like(weight)
    return jax.lax.fori_loop(0, len(weight), update, _Updated(zero, zero, law.covariance, zero))


def tilted(law: Gaussian, weight: PerPlace) -> Tilted:
    """Return the moments of the law that is tilted by θ = `weight`.

    With y = Σ̃Θx̃, v = Σ̃Θy and P = Σ̃ΘΣ̃, entry by entry and on the matrices' diagonals,

        m = |x̃|² + Σ̃,      m′ = 2·Re x̃*y + P,      m″ = 4·Re x̃*v + 2|y|² + 2·PΘΣ̃.
    """
    real_shift, imaginary_shift, matrix, pivots = _updated(law, weight)
    moved, places = Gaussian(law.real + real_shift, law.imaginary + imaginary_shift, matrix), range(len(weight))
    always = weight[0, 0, 0, 0] <= 0
    y = ops.fusion_barrier(always, lambda: _times(matrix, weight * moved.real, weight * moved.imaginary))

    def add_column(k: Array, product: Hermitian) -> Hermitian:
        column, row = matrix[:, k], matrix[k]
        real, imaginary = ((column + sign * row) * (weight[k] / 2) for sign in (1, -1))
        return product + column[:, None] * real - row[:, None] * imaginary

    product = jax.lax.fori_loop(0, len(weight), add_column, jnp.zeros_like(matrix))
    square = moved._replace(covariance=product).variance()

    def derivatives() -> tuple[PerPlace, PerPlace, PerPlace]:
        v = _times(matrix, weight * y[0], weight * y[1])
        cube = sum(weight[k] * (product[:, k] * matrix[:, k] + product[k] * matrix[k]) for k in places)
        slope = 2 * (moved.real * y[0] + moved.imaginary * y[1]) + square
        curvature = 4 * (moved.real * v[0] + moved.imaginary * v[1]) + 2 * (y[0] ** 2 + y[1] ** 2) + cube
        return moved.mean_square(), slope, curvature

    exists = (pivots > 0).all(0).all(1)
    determinant = jnp.maximum(jnp.where(exists, pivots.prod(0).prod(1), 1), jnp.finfo(weight.dtype).tiny ** 0.5)
    shifted = weight * (moved.variance() + moved.real * real_shift + moved.imaginary * imaginary_shift)
    divergence = total(shifted) + ops.log(determinant)
    return Tilted(*ops.fusion_barrier(always, derivatives), divergence, total(weight * square), exists)
