"""What a user's `Channels` or problems hold, and so which keys and defaults apply to them."""

from mimo_jax.phy.channels import Channels
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.custom import ChannelTraits
from mimo_jax.scenario.key import Stage
from mimo_jax.scenario.keys import ALL_KEYS

_VECTOR_KEYS = frozenset(name for name, key in ALL_KEYS.items() if key.stage == Stage.VECTORS)


def read_traits(found: Channels | Problem) -> ChannelTraits:
    """Return the traits of one draw, or of a batch. Only shapes are read."""
    if isinstance(found, Problem):
        bound = "none" if found.uncertainty_set is None else found.uncertainty_set.bound
        return ChannelTraits(bound=bound, has_truth=found.on_true_channels() is not None)
    return ChannelTraits(
        has_vectors=True,
        has_estimate=found.estimate is not None,
        has_error_law=found.error_covariance is not None or found.error_variance is not None,
        has_truth=found.channel is not None,
        has_error_bound=found.error_bound is not None,
        has_beams=found.beams is not None,
    )


def list_keys(traits: ChannelTraits) -> frozenset[str]:
    """Return the keys that make problems of channels with these traits, beside those that are the problems' fields."""
    if not traits.has_vectors:
        return frozenset()
    unread = {"uncertainty", "uncertainty_scale", "error_bound"} if traits.has_error_bound else set()
    if traits.has_beams:
        unread |= {"precoder", "regularization"}
    return _VECTOR_KEYS - unread - ({"estimator"} if traits.has_estimate else set())
