"""Which interference model a problem has."""

import functools
from collections.abc import Callable

from mimo_jax.backend.trees import Batch
from mimo_jax.problem.arrays import UserMask
from mimo_jax.problem.interference.base import Affine, Gains, InterferenceModel
from mimo_jax.problem.interference.quantile import build_quantile
from mimo_jax.problem.interference.unequal_cells import build_on_grid
from mimo_jax.problem.interference.user_distortion import build_with_distortion
from mimo_jax.problem.interference.worst_case import build_worst_case
from mimo_jax.problem.types import Problem

INTERFERENCE_MODELS: dict[str, Callable[[Problem, Gains, UserMask], InterferenceModel]] = {
    "exact": build_worst_case,
    "quantile": build_quantile,
}
"""For each bound whose gains depend on the powers, its model. Under any other the interference is `Affine`."""


def is_affine(problem: Problem) -> bool:
    """Return whether the problem's rates follow from its `gain` alone."""
    return problem.uncertainty_set is None or problem.uncertainty_set.bound not in INTERFERENCE_MODELS


def build_interference_model(
    problem: Problem, gains: Batch[Gains], has_direct_gain: Batch[UserMask]
) -> Batch[InterferenceModel]:
    """Return the problem's model. `gains` are its own `gain`, normalised."""
    if problem.uncertainty_set is None or is_affine(problem):
        return Affine(gains)
    build = INTERFERENCE_MODELS[problem.uncertainty_set.bound]
    if problem.uncertainty_set.distortion is not None:
        build = functools.partial(build_with_distortion, build)
    if problem.uncertainty_set.place is not None:
        return build_on_grid(build, problem, gains, has_direct_gain)
    return build(problem, gains, has_direct_gain)
