"""`solve`, `evaluate` and `worst_rate`: eager on NumPy in float64, or traced in the caller's precision."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.allocation.options import Options, batch_capacity, bytes_a_problem, checked_options, padded_size
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.allocation.problem import Problem, Solution, changed, flattened, real_array
from mimo_jax.allocation.rates import guaranteed_rate, judge
from mimo_jax.allocation.validity import AT_LEAST_ZERO, check_values
from mimo_jax.compiler import core_count
from mimo_jax.runtime import default_device, eagerly, is_traced, to_numpy, tracing
from mimo_jax.scenario.errors import InputError, refuse_where


def solve(
    problem: Problem,
    objective: str = "efficiency",
    solver: str | Callable[[Problem], Any] = "auto",
    starts: int = 1,
    *,
    when_infeasible: str = "flag",
    dual_step: str = "log",
) -> Solution:
    """The best powers for each problem of the batch, and a `Status` that says how far to trust them.

    Args:
        objective: `efficiency`, `sum-rate`, `max-min`, `proportional-fair` or `min-power`.
        solver: `auto`, `fixed-point`, `subgradient` (the paper's Algorithm 1), `equal`, `equal-scaled`, or
            a function from one unbatched `Problem` to its powers.
        starts: how many starting points to try. More never do worse.
        when_infeasible: `flag` such problems, or `relax` their floors.
        dual_step: `log` or `additive`, for `subgradient`.

    Works under `jax.jit`, `jax.vmap` and `jax.grad`; there, bad values give `Status.INVALID`, not an error.

    >>> problem = Problem(gain=[[1, 0.1], [0.1, 1]], noise=0.01, max_power=1, circuit_power=1)
    >>> int(solve(problem).status)
    0
    """
    options = checked_options(
        objective=objective,
        solver=solver,
        starts=starts,
        when_infeasible=when_infeasible,
        dual_step=dual_step,
    )
    problem = _rebuilt(problem)
    if not is_traced(problem):
        optimises = options.solver != "equal" and not callable(options.solver)
        check_values(problem, options.objective if optimises else None)
        options = options._replace(checked=True)
    return _apply(_solved, problem, None, options)


def evaluate(problem: Problem, power: Any) -> Solution:
    """What `power[..., receiver]` achieves. The status is `FEASIBLE` or `VIOLATED`.

    A row that is all NaN, as `solve` gives where it has no answer, is `INVALID`.
    """
    return _apply(_judged, *_with_power(problem, power), Options())


def worst_rate(problem: Problem, power: Any) -> Any:
    """Each user's least rate, in bit/s, over all the channel errors in the balls: `[..., receiver]`."""
    problem, power = _with_power(problem, power)
    if problem._balls is None:
        raise InputError(
            "worst_rate needs a problem that knows its channels and their error balls: "
            "one from Problem.from_channels, or drawn with rate_model = instantaneous"
        )
    return _apply(_guaranteed, problem, power, Options())


def _solved(problem: Problem, power: None, wanted: Any, options: Options) -> Solution:
    return solve_rows(problem, wanted, options)[0]


def _judged(problem: Problem, power: Any, wanted: Any, options: Options) -> Solution:
    return judge(problem, power, options.error_lanes(len(problem.cell)))


def _guaranteed(problem: Problem, power: Any, wanted: Any, options: Options) -> Any:
    return guaranteed_rate(problem, power, options.error_lanes(len(problem.cell)))


def _rebuilt(problem: Problem) -> Problem:
    """The problem with its shapes checked again: JAX and `tree_map` rebuild one without any check."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a mimo_jax.Problem, not {type(problem).__name__}")
    return dataclasses.replace(problem)


def _with_power(problem: Problem, power: Any) -> tuple[Problem, Any]:
    """The problem and the powers, broadcast against each other."""
    problem = _rebuilt(problem)
    xp: Any = jnp if is_traced(problem, power) else np
    power = real_array("power", power, xp)
    try:
        shape = np.broadcast_shapes(power.shape, problem.noise.shape)
    except ValueError:
        shape = ()
    if shape[-1:] != problem.noise.shape[-1:]:
        raise InputError(f"power has shape {power.shape}, which does not fit [..., receiver] = {problem.noise.shape}")
    power = xp.broadcast_to(power, shape)
    if xp is np:
        check_values(problem, None)
        absent = np.isnan(power).all(-1, keepdims=True)
        refuse_where(~(AT_LEAST_ZERO[0](power) | absent), "power", power, AT_LEAST_ZERO[1])
    return dataclasses.replace(problem, noise=xp.broadcast_to(problem.noise, shape)), power


def _all_rows(function: Callable, problem: Problem, power: Any, options: Options) -> Any:
    return function(problem, power, jnp.ones(len(problem.gain), bool), options)


_compiled = jax.jit(_all_rows, static_argnames=("function", "options"))


def _apply(function: Callable, problem: Problem, power: Any, options: Options) -> Any:
    flat, restore = flattened(problem)
    power = None if power is None else power.reshape(flat.noise.shape)
    device = default_device()
    options = options._replace(on_cpu=device.platform == "cpu")
    if is_traced(flat, power):
        with tracing():
            # A user's solver may close over traced values, so it cannot be a static argument.
            call = _all_rows if callable(options.solver) else _compiled
            return restore(call(function, jax.tree.map(jnp.asarray, flat), jax.tree.map(jnp.asarray, power), options))
    return restore(_in_chunks(function, (flat, power), options, device))


def _in_chunks(function: Callable, arrays: tuple, options: Options, device: Any) -> Any:
    """Pad to one of a few sizes, so that a new batch size rarely compiles, and use every core."""
    rows, users = arrays[0].noise.shape
    uses_balls = arrays[0]._balls is not None and (arrays[0]._balls.exact or function is _guaranteed)
    if not callable(options.solver):
        arrays = changed(arrays[0], beta=None, _balls=arrays[0]._balls if uses_balls else None), arrays[1]
    size = padded_size(rows, batch_capacity(device, bytes_a_problem(users, options.starts, uses_balls)))

    def chunk(first: int) -> Any:
        count = min(size, rows - first)

        def padded(x: np.ndarray) -> np.ndarray:
            part = x[first : first + count]
            return part if count == size else np.concatenate([part, np.zeros((size - count, *x.shape[1:]), x.dtype)])

        with eagerly(device, rows * users**2):
            result = to_numpy(function(*jax.tree.map(padded, arrays), np.arange(size) < count, options))
        return jax.tree.map(lambda x: x[:count], result)

    firsts = range(0, max(rows, 1), size)
    if len(firsts) == 1 or callable(options.solver) or not options.on_cpu:
        parts = [chunk(first) for first in firsts]
    else:
        with ThreadPoolExecutor(core_count()) as pool:
            parts = list(pool.map(chunk, firsts))
    return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)
