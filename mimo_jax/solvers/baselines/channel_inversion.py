"""The baseline `channel-inversion`."""

import jax.numpy as jnp

from mimo_jax.backend.ops import least
from mimo_jax.problem.arrays import PerUser
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.base import Heuristic


class ChannelInversion(Heuristic):
    """p ∝ noise/gain, so that every user has the same SNR, at the highest level that all power limits allow.

    A user with no direct gain gets no power.
    """

    optimizes = False

    def power(self, problem: NormalizedProblem) -> PerUser:
        wish = jnp.where(problem.has_direct_gain, 1 / problem.model.surrogate.direct_gain, 0)
        fullest = -least(-problem.constraints.usage(wish), 0)
        return wish / jnp.where(fullest > 0, fullest, 1)
