"""The channel vectors that a user's function draws, and the checks on what such a function returns."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mimo_jax.functions.answers import Fault, as_numbers, grid_of, shown
from mimo_jax.problem.types import AXES, Problem
from mimo_jax.problem.validation import AT_LEAST_ZERO, RULES

CHANNEL_KEYS = frozenset(
    """antennas link precoder regularization pilot_power pilot_reuse interference rate_model bound outage error_bound
    uncertainty uncertainty_scale noise_density_dbm noise_figure_db bit_error_rate coherence_block user_max_power
    error_variance max_antenna_power fixed_power antenna_power user_power flops_per_watt""".split()  # noqa: SIM905
)
"""The keys that turn `Channels` into a problem, beside those that are its fields."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Channels:
    """One trial's channel vectors, as the function that is given to `sweep` as `channel` returns them.

    A user receives wᴴh from a beam w of length 1. The point's precoder makes the beams from the estimates, and its
    bound makes the gains. With the trial as a further first axis of `estimate`, it may be given to `sweep` itself.

    Examples:
        >>> Channels(estimate=np.ones((3, 3, 5, 100)), error_bound=0.01).estimate.shape
        (3, 3, 5, 100)
    """

    estimate: Any
    """ĥ, complex, [bs, cell, user, antenna]. Under `rate_model = hardening`, the fading draw comes first."""
    channel: Any = None
    """The true channels h, in the same shape, which give `true_rate`. By default they are the estimates."""
    error_bound: Any = None
    """r² of each link's error ball, broadcast to [bs, cell, user]. Without it, `uncertainty` counts if it is set."""
    beta: Any = None
    """The large-scale gains, broadcast to [bs, cell, user], for `uncertainty` and for solvers that read them."""
    error_covariance: Any = None
    """Of independent Gaussian errors, for `bound = quantile` and `m-mmse`.

    It is [bs, cell, user, antenna, antenna], or the variance at each antenna, broadcast to [bs, cell, user].
    """


def _per_link(name: str, value: Any, links: tuple[int, ...]) -> Any:
    array = as_numbers(value, "biuf")
    try:
        return array.__array_namespace__().broadcast_to(array.astype(float), links)
    except (AttributeError, ValueError):
        raise Fault(f"must give a real {name} that fits [bs, cell, user] = {links}, not {shown(value, True)}") from None


def _covariance(value: Any, links: tuple[int, ...], antennas: int) -> Any:
    matrices = as_numbers(value, "biufc")
    if matrices is None or matrices.ndim < 5:
        return _per_link("error_covariance", value, links)[..., None, None]
    if matrices.shape != (shape := (*links, antennas, antennas)):
        raise Fault(f"must give an error_covariance of shape {shape}, or a variance for each link, not {shown(value)}")
    return matrices.astype(complex)


def checked_channels(found: Channels, point: Mapping[str, Any], batch: tuple[int, ...] = ()) -> Channels:
    """The channels as arrays of their full shapes, if they fit the point."""
    links, draws = (point["cells"], point["cells"], point["users"]), point["rate_model"] == "hardening"
    shape, estimate = (*links, point["antennas"]), as_numbers(found.estimate, "biufc")
    if estimate is None or estimate.shape[-4:] != shape or estimate.ndim != len(batch) + draws + 4 or not estimate.size:
        axes = f"[{'trial, ' * len(batch)}{'draw, ' * draws}bs, cell, user, antenna]"
        has_draws = estimate is not None and estimate.ndim == len(batch) + 5 and not draws
        raise Fault(
            f"must give an estimate of shape {axes} that ends in {shape}, as cells, users and antennas say, "
            f"not {shown(found.estimate)}" + " (an axis of draws needs rate_model = hardening)" * has_draws
        )
    channel = None if found.channel is None else as_numbers(found.channel, "biufc")
    if found.channel is not None and (channel is None or channel.shape != estimate.shape):
        raise Fault(f"must give a channel of its estimate's shape {estimate.shape}, not {shown(found.channel)}")
    return Channels(
        estimate.astype(complex),
        None if channel is None else channel.astype(complex),
        None if found.error_bound is None else _per_link("error_bound", found.error_bound, batch + links),
        None if found.beta is None else _per_link("beta", found.beta, batch + links),
        None if found.error_covariance is None else _covariance(found.error_covariance, batch + links, shape[-1]),
    )


def layout_of(problem: Problem, cells: int, users: int) -> np.ndarray | None:
    """Return [cell, user] as `grid_of` does: by the problem's cells, or else row by row. None if neither fits."""
    if (grid := grid_of(problem)).shape == (cells, users):
        return grid
    return np.arange(cells * users).reshape(cells, users) if problem.gain.shape[-1] == cells * users else None


def single_problem(found: Any) -> Problem:
    if not isinstance(found, Problem):
        raise Fault(f"must return a mimo_jax.Problem, not {shown(found)}")
    if found.batch_shape:
        raise Fault(f"must return one trial's Problem, not a batch of shape {found.batch_shape}")
    return found


def checked_trial(found: Any, point: Mapping[str, Any]) -> Channels | Problem:
    """What a `channel` function returned, if it fits the point."""
    if isinstance(found, Channels):
        return checked_channels(found, point)
    if not isinstance(found, Problem):
        raise Fault(f"must return mimo_jax.Channels or a mimo_jax.Problem, not {shown(found)}")
    if layout_of(single_problem(found), point["cells"], point["users"]) is None:
        sizes = f"cells = {point['cells']} and users = {point['users']}"
        raise Fault(f"must return a Problem that fits {sizes}, not one of [cell, user] = {grid_of(found).shape}")
    return found


def value_faults(found: Channels | Problem) -> dict[str, Any]:
    """For one trial, in NumPy or JAX: whether each rule on its values is broken."""
    if isinstance(found, Problem):
        rules = {name: RULES[name] for name in AXES}
    else:
        finite = (lambda x: x.__array_namespace__().isfinite(x), "finite")
        rules = dict.fromkeys(("estimate", "channel", "error_covariance"), finite)
        rules |= dict.fromkeys(("error_bound", "beta"), AT_LEAST_ZERO)
    return {
        f"gave NaN or another bad value for {name}, which must be {text}": ~holds(getattr(found, name)).all()
        for name, (holds, text) in rules.items()
        if getattr(found, name) is not None
    }
