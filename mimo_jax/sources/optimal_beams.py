"""`precoder = optimal` in sweeps: from a trial's M-MMSE problem to the one whose beams the solver chooses."""

from typing import Any

from jaxtyping import Array

from mimo_jax.channel.cellular.config import Model
from mimo_jax.phy.gains import ChannelGains, HardeningMoments, Observation
from mimo_jax.problem.directions.beams import BeamSpace
from mimo_jax.problem.types import Problem, replace_unchecked


def free_beams(
    problem: Problem,
    csi: Observation | HardeningMoments,
    gains: ChannelGains,
    model: Model,
    error_scale: Any,
    **choices: bool,
) -> Problem:
    """Return one trial's problem with its beams free, if the model asks for that.

    Args:
        problem: With the gains of the starting beams.
        csi: What those beams see.
        gains: Their gains, with the error balls whether or not the problem keeps them.
        model: The static choices.
        error_scale: The factor by which the errors of `csi` have grown with their balls.
        **choices: As for `BeamSpace.build`.
    """
    if not isinstance(csi, Observation) or csi.span is None or gains.uncertainty_set is None:
        return problem
    error: Array | None = None if csi.span.error is None else error_scale * csi.span.error
    span, limits_antennas = csi.span._replace(error=error), bool(model.limited_antennas)
    fields = BeamSpace.build(problem, span, gains.uncertainty_set, limits_antennas=limits_antennas, **choices).pose()
    return replace_unchecked(problem, **fields | ({"uncertainty_set": None} if problem.uncertainty_set is None else {}))
