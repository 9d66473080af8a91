"""Mixtures of two CSI errors, which give a subgradient where the worst case has a kink.

Where two errors are equally bad, the worst SINR is not differentiable in the powers, and optima are drawn to such
points. There the KKT conditions hold only for a mixture: a mean error, plus a second of random phase whose gains just
add. That is the semidefinite relaxation of the trust-region subproblem, which is tight, restricted to rank two. The
parts of an error then run over [real or imaginary, mean or second, beam].
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.ops import fusion_barrier
from mimo_jax.problem.interference.error_ascent import Errors, RealUncertaintySet, inverse_root, split_parts

_SECOND_SHARE = 0.1
"""Of the radius. The ascent could never grow a second error from exactly 0."""


def lift_to_rank_two(balls: RealUncertaintySet, errors: Errors) -> tuple[Any, Array]:
    """Return the balls with twice the parts, and `errors` with a small second error in a fixed direction."""

    def joined(mean: Array, second: Array) -> Array:
        return jnp.stack([split_parts(mean, 2), split_parts(second, 2)], 3).reshape(*mean.shape[:2], -1, mean.shape[-1])

    stations, parts, _, batch = balls.gram.shape
    blocks = balls.gram.reshape(stations, 2, 1, parts // 2, 2, 1, parts // 2, batch)
    gram = (blocks * np.eye(2, dtype=blocks.dtype).reshape(2, 1, 1, 2, 1, 1)).reshape(stations, 2 * parts, -1, batch)
    second = (balls.gram * np.cos(np.arange(parts), dtype=errors.dtype)[:, None]).sum(2) * balls.radius[:, :, None]
    lifted = dataclasses.replace(balls, centre=joined(balls.centre, 0 * errors), gram=gram)
    return lifted, joined((1 - _SECOND_SHARE) * errors, second * (_SECOND_SHARE / parts))


def rotate_factors(balls: RealUncertaintySet, linear: Errors, errors: Errors) -> Errors:
    """Return the unitary mix of the two errors that best aligns the mean one with the subproblem's `linear` term.

    The quadratic term is the same for every such mix, so this is the worst. It drains a needless second error.
    """
    linear, pair = (jax.lax.complex(*jnp.moveaxis(split_parts(x, 2), 2, 0)) for x in (linear, errors))
    mean, second = jnp.split(pair, 2, axis=2)
    a, b = ((jnp.split(linear, 2, axis=2)[0].conj() * x).sum(2, keepdims=True) for x in (mean, second))
    unit = inverse_root(a.real**2 + a.imag**2 + b.real**2 + b.imag**2)
    rotation = jnp.stack([jnp.where(unit > 0, a * unit, 1), b * unit])
    a, b = fusion_barrier(balls.snr_gap[0] > 0, lambda: rotation)
    mixed = jnp.concatenate([a.conj() * mean + b.conj() * second, a * second - b * mean], 2)
    return jnp.concatenate([mixed.real, mixed.imag], 2)
