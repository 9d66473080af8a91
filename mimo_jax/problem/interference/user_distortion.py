"""Any interference model for users whose own hardware distorts.

That distortion grows with the user's direct gain, so it turns an SINR z into 1/(1/z + c) for a constant c. This rises
with z, so it commutes with a quantile. The wrapper adds c times the direct gain to the self-interference of a model
that lacks it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.trees import Batch
from mimo_jax.problem.arrays import PerUser, UserMask
from mimo_jax.problem.interference.base import Gains, InterferenceModel
from mimo_jax.problem.types import Problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserDistortion:
    """An `InterferenceModel` whose state is that of the model within."""

    is_affine: ClassVar[bool] = False

    surrogate: Gains
    within: Any
    share: PerUser
    """c = (1 − κᵤ)/(κᵤ·snr_gap), or 0 for a user who has no direct gain."""

    def initial_state(self) -> Any:
        return self.within.initial_state()

    def linearize(self, state: Any) -> Gains:
        direct, cross = self.within.linearize(state)
        return Gains(direct, jnp.where(np.eye(len(direct), dtype=bool)[..., None], cross + self.share * direct, cross))

    def refine(self, power: PerUser, state: Any) -> Any:
        return self.within.refine(power, state)

    def resolve(self, power: PerUser, near: Any = None) -> Any:
        return self.within.resolve(power, near)

    def with_jvp(self, power: PerUser, state: Any) -> Any:
        return self.within.with_jvp(power, state)

    def smoothed(self, state: Any) -> tuple["UserDistortion", Any]:
        model, state = self.within.smoothed(state)
        return dataclasses.replace(self, within=model), state


def build_with_distortion(
    build: Callable[[Problem, Gains, UserMask], InterferenceModel],
    problem: Problem,
    gains: Batch[Gains],
    has_direct_gain: Batch[UserMask],
) -> Batch[UserDistortion]:
    """Return the model that `build` makes without the users' own distortion, with that added back."""
    assert problem.uncertainty_set is not None and problem.uncertainty_set.distortion is not None
    user, (direct, cross) = problem.uncertainty_set.distortion.hardware.user, gains
    share = jnp.where(has_direct_gain, (user / (1 - user) / problem.snr_gap)[:, None], 0).astype(direct.dtype)
    own = np.eye(direct.shape[1], dtype=bool)
    bare = Gains(direct, jnp.where(own, jnp.maximum(cross - (share * direct)[:, None], 0), cross))
    return UserDistortion(gains, build(problem, bare, has_direct_gain), share)
