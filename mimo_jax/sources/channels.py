"""The checks on what a user's `channel` function returns."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from mimo_jax.core.errors import InputError
from mimo_jax.functions.answers import Fault, arrange_by_cell, describe_value, to_numbers
from mimo_jax.phy.channels import KINDS, Channels, read_channels
from mimo_jax.problem.fields import AXES
from mimo_jax.problem.types import Problem
from mimo_jax.problem.validation import AT_LEAST_ZERO, RULES


def fit_channels(found: Channels, point: Mapping[str, Any], batch: tuple[int, ...] = ()) -> Channels:
    """Return the channels as arrays of their full shapes, if they fit the point. A variance is a 1 × 1 covariance."""
    links, has_draws = (point["cells"], point["cells"], point["users"]), point["rate_model"] == "hardening"
    shape, vectors = (*links, point["antennas"]), to_numbers(found.vectors, "biufc")
    axes = ["trial" for _ in batch] + (["draw"] if has_draws else []) + ["bs", "cell", "user", "antenna"]
    if vectors is None or vectors.shape[-4:] != shape or vectors.ndim != len(axes):
        name = "a channel" if found.estimate is None else "an estimate"
        has_extra_axis = vectors is not None and vectors.ndim == len(axes) + 1 and not has_draws
        hint = " (an axis of draws needs rate_model = hardening)" if has_extra_axis else ""
        raise Fault(
            f"must give {name} of shape [{', '.join(axes)}] that ends in {shape}, as cells, users and antennas say, "
            f"not {describe_value(found.vectors)}{hint}"
        )
    covariance = to_numbers(found.error_covariance, "biuf")
    if covariance is not None and covariance.ndim < 5 and found.error_variance is None:
        found = dataclasses.replace(found, error_covariance=None, error_variance=covariance)
    try:
        found = read_channels(found, has_draws, check_values=False)
    except InputError as error:
        raise Fault(f"must give channels that fit together, but {error}") from None

    def spread(x: Any) -> Any:
        return None if x is None else x.__array_namespace__().broadcast_to(x, batch + links + x.shape[len(batch) + 3 :])

    per_link = {name: spread(getattr(found, name)) for name in ("error_bound", "beta", "error_covariance")}
    return dataclasses.replace(found, **per_link)


def require_single_problem(found: Any) -> Problem:
    """Return what a user's function returned, if it is one trial's problem."""
    if not isinstance(found, Problem):
        raise Fault(f"must return a mimo_jax.Problem, not {describe_value(found)}")
    if found.batch_shape:
        raise Fault(f"must return one trial's Problem, not a batch of shape {found.batch_shape}")
    return found


def fit_trial(found: Any, point: Mapping[str, Any]) -> Channels | Problem:
    """Return what a `channel` function returned, if it fits the point."""
    if isinstance(found, Channels):
        return fit_channels(found, point)
    if not isinstance(found, Problem):
        raise Fault(f"must return mimo_jax.Channels or a mimo_jax.Problem, not {describe_value(found)}")
    cells, users = point["cells"], point["users"]
    if arrange_by_cell(require_single_problem(found)).shape != (cells, users) and found.gain.shape[-1] != cells * users:
        sizes = f"cells = {cells} and users = {users}"
        raise Fault(
            f"must return a Problem that fits {sizes}, not one of [cell, user] = {arrange_by_cell(found).shape}"
        )
    return found


def find_value_faults(found: Channels | Problem) -> dict[str, Any]:
    """Return whether one trial breaks each rule on its values, by the text of the fault. It may be traced."""
    if isinstance(found, Problem):
        rules = {name: RULES[name] for name in AXES}
    else:
        finite = (lambda x: x.__array_namespace__().isfinite(x), "finite")
        rules = {name: finite if kind is complex else AT_LEAST_ZERO for name, kind in KINDS.items()}
        if found.error_covariance is not None and found.error_covariance.dtype.kind != "c":
            rules["error_covariance"] = AT_LEAST_ZERO
    return {
        f"gave NaN or another bad value for {name}, which must be {text}": ~holds(getattr(found, name)).all()
        for name, (holds, text) in rules.items()
        if getattr(found, name) is not None
    }
