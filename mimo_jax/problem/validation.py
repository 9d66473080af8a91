"""The values a problem may hold. Eager calls raise on others; traced calls mark them INVALID."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mimo_jax.backend.chunks import find_extremes
from mimo_jax.backend.context import eagerly
from mimo_jax.backend.trees import rows_where
from mimo_jax.core.errors import InputError, refuse_where
from mimo_jax.phy.uncertainty import BOUNDS, by_receiver, compute_bounded_gain, squared
from mimo_jax.problem.fields import AXES
from mimo_jax.problem.types import Problem, replace_unchecked

Rule = tuple[Callable[[Any], Any], str]
AT_LEAST_ZERO: Rule = (lambda x: (x >= 0) & (x < np.inf), "finite and at least 0")
_POSITIVE: Rule = (lambda x: (x > 0) & (x < np.inf), "finite and above 0")
_SHARE: Rule = (lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
RULES = dict.fromkeys(AXES, AT_LEAST_ZERO) | {
    "noise": _POSITIVE,
    "bandwidth": _POSITIVE,
    "snr_gap": _POSITIVE,
    "amplifier_efficiency": _SHARE,
    "data_share": _SHARE,
}


def _check_field(name: str, values: Any) -> None:
    holds, rule = RULES[name.removeprefix("true_")]
    # Every rule is an interval, so the extremes decide it without a pass that allocates.
    if values.size and not all(map(holds, find_extremes(values))):
        values = np.asarray(values)
        if not any(values.strides):
            values = np.asarray(values.flat[0])
        refuse_where(~holds(values), name, values, rule)


def check_power(power: Any) -> None:
    """Refuse powers that are negative or not finite. A row that is all NaN stands for no answer, and passes."""
    with eagerly():
        xp = power.__array_namespace__()
        bad = ~(AT_LEAST_ZERO[0](power) | xp.isnan(power).all(-1, keepdims=True))
        if bad.any():
            refuse_where(np.asarray(bad), "power", np.asarray(power), AT_LEAST_ZERO[1])


def _zero_undefined(problem: Problem) -> Problem:
    """Return the problem with 0 in the trials that have NaN for every gain, as when a precoder had no beams."""
    gain, self_interference = np.asarray(problem.gain), np.asarray(problem.self_interference)
    undefined = np.isnan(gain).all((-2, -1)) & (
        np.isnan(self_interference).all(-1) | (problem.uncertainty_set is not None)
    )
    return replace_unchecked(
        problem,
        gain=np.where(undefined[..., None, None], 0, gain),
        self_interference=np.where(undefined[..., None], 0, self_interference),
    )


def check_values(problem: Problem, needs_circuit_power: bool) -> bool:
    """Refuse a bad value. Return whether every trial is defined; the others will be `INVALID`."""
    try:
        _check_field("gain", problem.gain)
        defined = True
    except InputError:
        problem, defined = _zero_undefined(problem), False
    for name in AXES:
        if name != "gain" or not defined:
            _check_field(name, getattr(problem, name))
    for name in ("true_gain", "true_self_interference"):
        if defined and getattr(problem, name) is not None:
            _check_field(name, getattr(problem, name))
    if needs_circuit_power and problem.circuit_power.size and find_extremes(problem.circuit_power)[0] == 0:
        raise InputError(
            "circuit_power must be above 0 for the efficiency objective: without it the best power tends to 0"
        )
    return defined


def _follows_from_balls(problem: Problem) -> Bool[Array, " batch"]:
    """Return whether `gain` is still that of the channels, as a pytree's leaves can be edited one by one."""
    assert problem.uncertainty_set is not None
    gain, balls = jax.lax.stop_gradient((problem.gain, problem.uncertainty_set))
    largest = by_receiver(BOUNDS["triangle"](squared(balls.projection), balls.radius[..., None])[1], balls.link)
    allowance = 1e-5 * jnp.maximum(balls.select_users(largest), gain) + np.finfo(np.float32).tiny
    # A beam of length 0, such as an absent user's, meets no error, so its gains may be 0 whatever the radii are.
    lacks_beam = jnp.broadcast_to((balls.beams == 0).all(-2)[..., None, None, :], balls.projection.shape)
    is_silent = (gain == 0) & balls.select_users(by_receiver(lacks_beam, balls.link))
    return ((jnp.abs(gain - compute_bounded_gain(balls)) <= allowance) | is_silent).all((1, 2))


def sanitize(problem: Problem, needs_circuit_power: bool) -> tuple[Problem, Bool[Array, " batch"]]:
    """Return the problem with its invalid rows made harmless, derivatives included, and the mask of valid rows."""
    rows = len(problem.gain)
    checks = [RULES[name][0](getattr(problem, name)) for name in AXES]
    checks += [jnp.isfinite(leaf) for leaf in jax.tree.leaves((problem.uncertainty_set, problem.directions))]
    checks += [AT_LEAST_ZERO[0](leaf) for leaf in problem.ap_costs or ()]
    if problem.uncertainty_set is not None:
        checks.append(_follows_from_balls(problem))
    if (matrix := problem.constraint_matrix) is not None:
        checks += [AT_LEAST_ZERO[0](matrix), (matrix > 0).any(1)]
    if needs_circuit_power:
        checks.append(problem.circuit_power > 0)
    valid = jnp.stack([check.reshape(rows, -1).all(1) for check in checks]).all(0)
    return mask_invalid(valid, problem), valid


def mask_invalid(valid: Bool[Array, " batch"], problem: Problem) -> Problem:
    """Return the problem with 1 for every number of the rows that are not valid, so that they give no NaN."""
    problem = replace_unchecked(problem, beta=None, clusters=None, truth=None)
    return rows_where(valid, problem, jax.tree.map(jnp.ones_like, problem))
