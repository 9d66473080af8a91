"""`solve`, `evaluate` and `worst_rate`: eager on NumPy in float64, or traced in the caller's precision."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.allocation.options import Options, bytes_a_problem, checked_options
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.allocation.rates import guaranteed_rate, judge
from mimo_jax.backend.chunks import Job, in_chunks
from mimo_jax.backend.context import eagerly, is_traced, tracing
from mimo_jax.backend.devices import device_for
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.ops import computed_once
from mimo_jax.core.errors import InputError
from mimo_jax.problem.types import Problem, Solution, broadcast, changed, flattened, is_exact, real_array
from mimo_jax.problem.validation import check_power, check_values
from mimo_jax.scenario.keys import KEYS


def solve(
    problem: Problem,
    objective: str = "efficiency",
    solver: str | Callable[[Problem], Any] = "auto",
    starts: int = 1,
    *,
    when_infeasible: str = "flag",
    dual_step: str = "log",
    device: str | jax.Device = "auto",
) -> Solution:
    """The best powers for each problem of the batch, and a `Status` that says how far to trust them.

    Args:
        objective: `efficiency`, `sum-rate`, `max-min`, `proportional-fair` or `min-power`.
        solver: `auto`, `fixed-point`, `subgradient` (the paper's Algorithm 1), `equal`, `equal-scaled`, or
            a function from one unbatched `Problem` to its powers.
        starts: how many starting points to try. More never do worse.
        when_infeasible: `flag` such problems, or `relax` their floors.
        dual_step: `log` or `additive`, for `subgradient`.
        device: `cpu`, `gpu` or a `jax.Device`. `auto` is the GPU on which the problem's arrays lie, else JAX's
            default device. Under a transformation the caller's program decides, and this is not read.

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
        defined = check_values(problem, options.objective if optimises else None)
        options = options._replace(checked=defined and not is_exact(problem))
    return _apply(_solved, problem, None, options, device)


def evaluate(
    problem: Problem, power: Any, *, objective: str = "efficiency", device: str | jax.Device = "auto"
) -> Solution:
    """What `power[..., receiver]` achieves. The status is `FEASIBLE` or `VIOLATED`.

    `objective` chooses what `objective_value` is.
    A row that is all NaN, as `solve` gives where it has no answer, is `INVALID`.
    """
    return _apply(_judged, *_with_power(problem, power), Options(KEYS["objective"].parse(objective)), device)


def worst_rate(problem: Problem, power: Any, *, device: str | jax.Device = "auto") -> Any:
    """Each user's least rate, in bit/s, over all the channel errors in the balls: `[..., receiver]`."""
    problem, power = _with_power(problem, power)
    if problem._uncertainty is None:
        raise InputError(
            "worst_rate needs a problem that knows its channels and their error balls: "
            "one from Problem.from_channels, or drawn with rate_model = instantaneous, whose gain has not been replaced"
        )
    return _apply(_guaranteed, problem, power, Options(), device)


def _solved(problem: Problem, power: None, wanted: Any, options: Options) -> Solution:
    return solve_rows(problem, wanted, options)[0]


def _judged(problem: Problem, power: Any, wanted: Any, options: Options) -> Solution:
    return judge(problem, power, options.objective)


def _guaranteed(problem: Problem, power: Any, wanted: Any, options: Options) -> Any:
    return guaranteed_rate(problem, power)


def _rebuilt(problem: Problem) -> Problem:
    """The problem with its shapes checked again: JAX and `tree_map` rebuild one without any check."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a mimo_jax.Problem, not {type(problem).__name__}")
    return dataclasses.replace(problem)


def _with_power(problem: Problem, power: Any) -> tuple[Problem, Any]:
    """The problem and the powers, broadcast against each other."""
    problem = _rebuilt(problem)
    traced = is_traced(problem, power)
    power = real_array("power", power, traced)
    try:
        shape = np.broadcast_shapes(power.shape, problem.noise.shape)
    except ValueError:
        shape = ()
    if shape[-1:] != problem.noise.shape[-1:]:
        raise InputError(f"power has shape {power.shape}, which does not fit [..., receiver] = {problem.noise.shape}")
    power = broadcast(power, shape)
    if not traced:
        check_values(problem, None)
        check_power(power)
    return dataclasses.replace(problem, noise=broadcast(problem.noise, shape)), power


def _all_rows(function: Callable, problem: Problem, power: Any, options: Options) -> Any:
    return function(problem, power, jnp.ones(len(problem.gain), bool), options)


_compiled = kernel("function", "options")(_all_rows)


def _apply(function: Callable, problem: Problem, power: Any, options: Options, device: Any) -> Any:
    traced = is_traced(problem, power)
    with tracing() if traced else eagerly(device := device_for(device, (problem, power))):
        flat, restore = flattened(problem)
        power = None if power is None else power.reshape(flat.noise.shape)
        if traced:
            # A user's solver may close over traced values, so it cannot be a static argument.
            call = _all_rows if callable(options.solver) else _compiled
            found = call(function, jax.tree.map(jnp.asarray, flat), jax.tree.map(jnp.asarray, power), options)
            return restore(jax.tree.map(lambda x: computed_once(x) if x.dtype.kind == "f" else x, found))
    users, built_in = len(flat.cell), not callable(options.solver)
    uses_balls = flat._uncertainty is not None and (flat._uncertainty.exact or function is _guaranteed)
    if built_in:
        flat = changed(flat, beta=None, _uncertainty=flat._uncertainty if uses_balls else None)
    kind = (function, users, uses_balls, options if built_in else None)
    job = Job(kind, bytes_a_problem(users, options.starts, uses_balls), users**2, thread_safe=built_in)
    return restore(in_chunks(functools.partial(function, options=options), (flat, power), job, device))
