"""The directions that go with powers which a caller or a baseline gives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.context import eagerly, is_traced, to_numpy, tracing
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.loops import while_in_blocks
from mimo_jax.backend.trees import Batch, map_batch, rows_where
from mimo_jax.core.errors import InputError, refuse_where
from mimo_jax.problem.arrays import PerUser
from mimo_jax.problem.directions.base import Directions, Prices
from mimo_jax.problem.directions.links import split_ap_power, takes_ap_power
from mimo_jax.problem.fields import broadcast, to_real_array
from mimo_jax.problem.types import Problem, Solution, fix_directions, flatten_batch
from mimo_jax.problem.validation import AT_LEAST_ZERO

_STEPS_A_TEST, _MOST_TESTS = 4, 1000


def _follow(directions: Directions, power: PerUser, noise: PerUser) -> Any:
    """Return the receivers' best directions for these powers, as constants: the rates are stationary in them."""
    directions, power, noise = jax.lax.stop_gradient((directions, jnp.nan_to_num(power), noise))
    ones = jnp.ones_like(power)
    prices = Prices(ones, ones, ones, power, noise)

    def refine(last: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state = jax.lax.fori_loop(0, _STEPS_A_TEST, lambda _, state: directions.refine(state, prices), last[0])
        is_short = directions.headroom(state, prices) > 1 + jnp.finfo(power.dtype).eps ** 0.7
        return state, (is_short & (power > 0)).any(), last[2] + 1

    first = directions.start(), jnp.array(True), jnp.int32(0)
    return while_in_blocks(lambda now: now[1] & (now[2] < _MOST_TESTS), refine, first, 2)[0]


@kernel()
def settle_directions(problem: Problem, power: Any, state: Any = None) -> tuple[Problem, Batch[PerUser], Any]:
    """Return the ordinary problem in which to judge a flat batch's powers, the streams' powers, and the directions.

    Powers for each access point and user hold their own directions. Without any, receivers that are free take the
    best for the powers, unless they say otherwise, and senders keep their start.
    """
    directions = problem.directions
    assert directions is not None
    keeps_start = getattr(directions, "keeps_start", False)
    if power.ndim == 3:
        state, power = split_ap_power(power)
    elif state is None and directions.is_free and directions.link == "uplink" and not keeps_start:
        state = map_batch(_follow, directions, power, problem.noise)
    elif state is None:
        state = map_batch(lambda each: each.start(), directions)
    # A problem is marked invalid in its gains, which the directions' own are about to replace.
    power = jnp.where(jnp.isnan(problem.gain).any((1, 2))[:, None], jnp.nan, power)
    return fix_directions(problem, state), power, state


@kernel()
def show_directions(problem: Problem, solution: Solution, state: Any) -> Solution:
    """Return the solution with the directions to which its powers belong. They are NaN where there are no powers.

    A state of None stands for their start.
    """
    assert problem.directions is not None
    state = map_batch(lambda each: each.start(), problem.directions) if state is None else state
    has_power = jnp.isfinite(solution.power).all(1)
    shown = problem.directions.report(state, jnp.where(has_power[:, None], solution.power, 0))
    shown = rows_where(has_power, shown, jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), shown))
    return dataclasses.replace(solution, **shown, directions=state)


def call_on_batch(function: Callable[..., Any], problem: Problem, *others: Any) -> Any:
    """Return a kernel's result for a problem of any batch shape, and for pytrees that begin with that shape."""
    traced, axes = is_traced(problem, others), len(problem.batch_shape)
    with tracing() if traced else eagerly():
        flat, restore = flatten_batch(problem)
        arguments = flat, *jax.tree.map(lambda x: x.reshape(len(flat.gain), *x.shape[axes:]), others)
        found = function(*jax.tree.map(jnp.asarray, arguments))
        return restore(found if traced else to_numpy(found))


def is_ap_power(problem: Problem, power: Any) -> bool:
    """Return whether these powers are [..., ap, user], and not [..., receiver] for each problem of the batch."""
    if not takes_ap_power(problem.directions):
        return False
    shape, batch = to_real_array("power", power, is_traced(power)).shape, problem.batch_shape
    has_links = shape[-2:] == (problem.max_power.shape[-1], problem.noise.shape[-1])
    return has_links and (len(shape) == len(batch) + 2 or shape[-2:-1] != batch[-1:])


def read_ap_power(problem: Problem, ap_power: Any) -> tuple[Problem, Any]:
    """Return the problem and a caller's [..., ap, user] powers, broadcast against each other and checked."""
    if not takes_ap_power(problem.directions):
        raise InputError("ap_power needs a cell-free downlink with processing = distributed, whose gain is its own")
    ap_power = to_real_array("ap_power", ap_power, is_traced(problem, ap_power))
    links = problem.max_power.shape[-1], problem.noise.shape[-1]
    try:
        shape = np.broadcast_shapes(ap_power.shape, problem.batch_shape + links)
    except ValueError:
        shape = ()
    if shape[-2:] != links:
        raise InputError(
            f"ap_power has shape {ap_power.shape}, which does not fit [..., ap, user] = {problem.batch_shape + links}"
        )
    problem = dataclasses.replace(problem, noise=broadcast(problem.noise, shape[:-2] + links[1:]))
    ap_power = broadcast(ap_power, shape)
    if not is_traced(problem, ap_power):
        values, serves = np.asarray(ap_power), np.asarray(problem.directions.serves)  # type: ignore[union-attr]
        is_blank = np.isnan(values).all((-2, -1), keepdims=True)
        refuse_where(~(AT_LEAST_ZERO[0](values) | is_blank), "ap_power", values, AT_LEAST_ZERO[1])
        refuse_where(
            (values > 0) & (serves == 0), "ap_power", values, "0 where the access point does not serve the user"
        )
    return problem, ap_power
