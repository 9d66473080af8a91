"""`solve`, and the functions that judge given powers: eager in float64, or traced in the caller's precision."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.allocation.certificate import ROWS_A_CHUNK, Progress
from mimo_jax.allocation.evaluation import compute_worst_rate, evaluate_allocation
from mimo_jax.allocation.given_directions import (
    call_on_batch,
    is_ap_power,
    read_ap_power,
    settle_directions,
    show_directions,
)
from mimo_jax.allocation.one_problem import fits_one_kernel, solve_in_one_kernel
from mimo_jax.allocation.options import COST_OF_SLEEP, Options, estimate_problem_bytes, parse_options
from mimo_jax.allocation.outage import compute_outage_probability
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.allocation.sleep import keep_awake
from mimo_jax.backend.chunks import Job, is_short, run_in_chunks
from mimo_jax.backend.context import eagerly, is_numpy, is_traced, tracing, uses_gpu_backend
from mimo_jax.backend.devices import choose_device
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.ops import computed_once
from mimo_jax.core.choices import DeviceName, DualStepName, InfeasibilityName, ObjectiveName, SolverName
from mimo_jax.core.errors import InputError, refuse_where
from mimo_jax.phy.gaussian_errors import check_covariance, estimate_block_bytes
from mimo_jax.problem.directions.links import takes_ap_power
from mimo_jax.problem.directions.sleeping import set_sleep_power
from mimo_jax.problem.interference.error_search import estimate_search_bytes
from mimo_jax.problem.interference.registry import is_affine
from mimo_jax.problem.objectives import Objective
from mimo_jax.problem.types import (
    Array,
    ArrayLike,
    Problem,
    Solution,
    broadcast,
    flatten_batch,
    recheck_shapes,
    replace_unchecked,
    to_real_array,
)
from mimo_jax.problem.user_utility import UserUtility
from mimo_jax.problem.validation import check_power, check_values
from mimo_jax.solvers.base import Solver


def solve(
    problem: Problem,
    objective: ObjectiveName | Objective | Callable[[Array, Array], ArrayLike] = "efficiency",
    solver: SolverName | Solver | Callable[[Problem], ArrayLike] = "auto",
    starts: int | Literal["auto"] = "auto",
    *,
    when_infeasible: InfeasibilityName = "flag",
    sleep: bool = False,
    sleep_power: ArrayLike | None = None,
    dual_step: DualStepName | tuple[Callable, Callable] = "log",
    fairness: float = 2.0,
    fractional_exponent: float | Literal["auto"] = "auto",
    fractional_share_exponent: float = 0.5,
    tolerance: float | Literal["auto"] | None = None,
    max_iterations: int | Literal["auto"] | None = None,
    certify: float | None = None,
    max_boxes: int = 100_000,
    progress: bool = True,
    device: DeviceName | jax.Device = "auto",
) -> Solution:
    """Return the best powers for each problem of the batch, and a `Status` that says how far to trust them.

    It maximises the objective subject to every user's minimum rate and every power limit. Called directly, it
    computes in float64 and returns NumPy arrays. It also works under `jax.jit`, `jax.vmap` and `jax.grad`, in the
    caller's precision; there, bad values give `Status.INVALID` and not an error.

    Args:
        problem: the batch.
        objective: what to optimise, by name, as an `Objective` of your own, or as a function `f(sinr, power)` in
            `jax.numpy` that gives the number to maximise from one problem's [receiver] arrays, with powers in W.
        solver: `auto` is `fixed-point`, `subgradient` is the paper's Algorithm 1, and `equal`, `equal-scaled` and
            `fractional`, `wmmse`, `random` and `channel-inversion` are baselines.
            It may also be a function from one unbatched `Problem` to its powers in W, or a
            `Solver`.
        starts: how many starting points to try. More never do worse. `auto` searches over which users are served.
            For `subgradient` and for an `IterativeSolver` of your own it is two starts.
        when_infeasible: `flag` such problems, `relax` their minimum rates until they are feasible, or `admit` as many
            of their users as possible.
        sleep: whether to choose which access points are awake too, in a cell-free problem with distributed processing.
            It serves `efficiency`, and `min-power`, which then minimises the consumed power.
        sleep_power: [..., ap], in W: what a sleeping access point takes, in place of the problem's own value.
        dual_step: whether the multipliers of `subgradient` step in their logarithm, or as printed. An optax
            transformation, such as `optax.adam(0.1)`, steps their logarithm.
        fairness: the exponent α of `alpha-fair`.
        fractional_exponent: the exponent υ on the large-scale gains `beta`, for `fractional`. `auto` is −0.5, or on a
            distributed downlink the one that the problem was made with.
        fractional_share_exponent: the exponent κ of `fractional` on a centralized cell-free downlink.
        tolerance: the KKT residual at which to stop. `SOLVED` always means one of at most 1e-6 (1e-3 in float32), so
            a looser tolerance gives `UNCONVERGED` problems, whose powers are still feasible.
        max_iterations: the most iterations for one start, those of the fallback included.
        certify: a relative gap, such as 0.01. Branch and bound then improves the answer until it is proved to be
            that near the global optimum, and fills `upper_bound`. A baseline's powers stay as they are.
        max_boxes: the most boxes that `certify` bounds for one problem. The bound holds even if they run out.
        progress: whether a long `certify` reports on standard error.
        device: `auto` is the GPU on which the problem's arrays lie, or else JAX's default device. Under a
            transformation the caller's program decides, and this is not read.

    Raises:
        InputError: for an unknown choice, or a value that a problem may not hold.

    Examples:
        >>> problem = Problem(gain=[[1, 0.1], [0.1, 1]], noise=0.01, max_power=1, circuit_power=1)
        >>> int(solve(problem).status)
        0
    """
    options = parse_options(
        objective=objective,
        solver=solver,
        starts=starts,
        when_infeasible=when_infeasible,
        sleep=sleep,
        dual_step=dual_step,
        fairness=fairness,
        fractional_exponent=fractional_exponent,
        fractional_share_exponent=fractional_share_exponent,
        tolerance=tolerance,
        max_iterations=max_iterations,
        certify=0.0 if certify is None else certify,
        max_boxes=max_boxes,
    )
    problem = _require_problem(problem)
    if sleep_power is not None:
        if not options.sleep:
            raise InputError("sleep_power needs sleep=True")
        problem = set_sleep_power(problem, sleep_power)
    if not is_traced(problem):
        optimizes = options.solver.optimizes or options.certify is not None
        defined = check_values(problem, optimizes and options.objective.pays_for_power)
        if options.certify and progress:
            options = options._replace(certify=options.certify._replace(progress=Progress(problem.bandwidth.size)))
        options = options._replace(checked=defined and is_affine(problem))
    return _apply(_solve_rows, problem, None, options, device)


def evaluate(
    problem: Problem,
    power: ArrayLike | Solution | None = None,
    *,
    ap_power: ArrayLike | None = None,
    awake: ArrayLike | None = None,
    objective: ObjectiveName | Objective | Callable[[Array, Array], ArrayLike] = "efficiency",
    fairness: float = 2.0,
    device: DeviceName | jax.Device = "auto",
) -> Solution:
    """Return what any powers achieve, with the status `FEASIBLE` or `VIOLATED`.

    Args:
        problem: the batch.
        power: [..., receiver], in W, broadcast against the problem. A row that is all NaN, as `solve` gives where it
            has no answer, is `INVALID`. A `Solution` stands for its powers with its own beams or shares. On a
            distributed downlink, bare powers are sent with the fixed shares of `constraint_matrix`.
        ap_power: [..., ap, user], in W, in place of `power` on a distributed downlink. `power` is read so too, if
            it has that shape after the problem's batch axes.
        awake: [..., ap], true for the access points that are awake. By default all are, or those of a `Solution`.
        objective: what `objective_value` is to hold.
        fairness: the exponent α of `alpha-fair`.
        device: as for `solve`.
    """
    options = parse_options(objective=objective, fairness=fairness, solver="equal")
    if (power is None) == (ap_power is None):
        raise InputError("evaluate needs either power or ap_power")
    awake = getattr(power, "awake", None) if awake is None else awake
    if awake is not None:
        problem, awake = keep_awake(_require_problem(problem), awake)
    problem, held, power, state = _settle(problem, power, ap_power)
    solution = _apply(_evaluate_rows, held, power, options, device)
    if awake is not None:
        solution = dataclasses.replace(solution, awake=broadcast(awake, solution.batch_shape + awake.shape[-1:]))
    return solution if state is None else call_on_batch(show_directions, problem, solution, state)


def worst_rate(problem: Problem, power: ArrayLike | Solution, *, device: DeviceName | jax.Device = "auto") -> Array:
    """Return each user's least rate over all CSI errors in the balls, as [..., receiver] in bit/s.

    Args:
        problem: one that knows its channels, whatever bound it was designed with: from `Problem.from_channels`, or
            from `draw` with instantaneous rates.
        power: [..., receiver], in W, or a `Solution`, as for `evaluate`.
        device: as for `solve`.
    """
    _, problem, power, _ = _settle(problem, power)
    if problem.uncertainty_set is None:
        raise InputError(
            "worst_rate needs a problem that knows its channels and their error balls: "
            "one from Problem.from_channels, or drawn with rate_model = instantaneous, whose gain has not been replaced"
        )
    return _apply(_guarantee_rows, problem, power, parse_options(solver="equal"), device)


def outage_probability(
    problem: Problem, power: ArrayLike | Solution, rate: ArrayLike, *, device: DeviceName | jax.Device = "auto"
) -> Array:
    """Return each user's probability that its rate on the true channel is under `rate`, as [..., receiver].

    The probability is over the estimation errors, given the estimates. It is computed by exact inversion, not sampled.
    Every stream interferes, as for `true_rate`, whichever ones the design counted.

    Args:
        problem: one that knows the law of its errors, whatever bound it was designed with: from `draw` with the
            estimator `mmse` or `ls`, or from `Problem.from_channels` with `error_variance` or `error_covariance`.
        power: [..., receiver], in W. A row that is all NaN, as `solve` gives where it has no answer, gives NaN.
        rate: [..., receiver], in bit/s. NaN gives NaN. It is broadcast against the powers and the problem.
        device: as for `solve`.
    """
    _, problem, power, _ = _settle(problem, power)
    if problem.uncertainty_set is None or problem.uncertainty_set.error_covariance is None:
        raise InputError(
            "outage_probability needs the law of the errors: a problem drawn with estimator = mmse or ls and "
            "rate_model = instantaneous, or from Problem.from_channels with error_variance or error_covariance, "
            "whose gain has not been replaced"
        )
    if not is_traced(problem):
        check_covariance(problem.uncertainty_set.error_covariance)
    problem, rate = _broadcast_with(problem, "rate", rate)
    if not is_traced(rate):
        refuse_where((np.asarray(rate) < 0) | np.isinf(rate), "rate", np.asarray(rate), "finite and at least 0")
    return _apply(
        _compute_outage_rows, problem, (broadcast(power, rate.shape), rate), parse_options(solver="equal"), device
    )


def _compute_outage_rows(problem: Problem, power_and_rate: Any, wanted: Any, options: Options) -> Any:
    return compute_outage_probability(problem, *power_and_rate)


def _solve_rows(problem: Problem, power: None, wanted: Any, options: Options) -> Solution:
    if fits_one_kernel(problem, options):
        return solve_in_one_kernel(problem, wanted, options)
    return solve_rows(problem, wanted, options)[0]


def _evaluate_rows(problem: Problem, power: Any, wanted: Any, options: Options) -> Solution:
    return evaluate_allocation(problem, power, options.objective)


def _guarantee_rows(problem: Problem, power: Any, wanted: Any, options: Options) -> Any:
    return compute_worst_rate(problem, power)


def _require_problem(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a mimo_jax.Problem, not {type(problem).__name__}")
    return recheck_shapes(problem)


def _broadcast_with(problem: Problem, name: str, values: Any) -> tuple[Problem, Any]:
    """The problem and a value for each user, broadcast against each other."""
    values = to_real_array(name, values, is_traced(problem, values))
    try:
        shape = np.broadcast_shapes(values.shape, problem.noise.shape)
    except ValueError:
        shape = ()
    if shape[-1:] != problem.noise.shape[-1:]:
        raise InputError(f"{name} has shape {values.shape}, which does not fit [..., receiver] = {problem.noise.shape}")
    return dataclasses.replace(problem, noise=broadcast(problem.noise, shape)), broadcast(values, shape)


def _check_with_power(problem: Problem, power: Any) -> tuple[Problem, Any]:
    """The problem and the powers, broadcast against each other and checked."""
    problem = _require_problem(problem)
    widened, power = _broadcast_with(problem, "power", power)
    if not is_traced(problem, power):
        check_values(problem, needs_circuit_power=False)
        check_power(power)
    return widened, power


def _settle(problem: Problem, power: Any, ap_power: Any = None) -> tuple[Problem, Problem, Any, Any]:
    """Return the broadcast problem, the ordinary one in which to judge the powers, those, and their directions."""
    problem, state = _require_problem(problem), None
    if isinstance(power, Solution):
        if problem.directions is not None and power.batch_shape != problem.batch_shape:
            raise InputError(f"the solution has the batch shape {power.batch_shape}, the problem {problem.batch_shape}")
        ap_power = power.ap_power if takes_ap_power(problem.directions) else None
        power, state = power.power, power.directions
        if problem.directions is None and state is not None:
            raise InputError("the solution has beams or shares of its own, but this problem has fixed gains")
    elif ap_power is None and is_ap_power(problem, power):
        ap_power = power
    elif getattr(problem.directions, "needs_solution", False):
        raise InputError("the beams of precoder = optimal belong to the powers, so give the Solution in their place")
    if ap_power is None:
        problem, power = _check_with_power(problem, power)
    else:
        problem, power = read_ap_power(_check_with_power(problem, 0)[0], ap_power)
    if problem.directions is None:
        return problem, problem, power, None
    held, power, state = call_on_batch(settle_directions, problem, power, state)
    return problem, held, power, state


def _call_on_all_rows(function: Callable, problem: Problem, power: Any, options: Options) -> Any:
    return function(problem, power, jnp.ones(len(problem.gain), bool), options)


_compiled = kernel("function", "options")(_call_on_all_rows)


def _apply(function: Callable, problem: Problem, power: Any, options: Options, device: Any) -> Any:
    traced, built_in = is_traced(problem, power), options.solver.is_compiled
    device = None if traced else choose_device(device, (problem, power))
    computes = not traced and (isinstance(options.objective, UserUtility) or not is_numpy(problem, power))
    with tracing() if traced else eagerly(device) if computes else contextlib.nullcontext():
        flat, restore = flatten_batch(problem)
        options = options.for_problem(flat)
        power = jax.tree.map(lambda x: x.reshape(flat.noise.shape), power)
        if traced:
            # A user's solver may close over traced values, so it cannot be a static argument.
            call = _compiled if built_in else _call_on_all_rows
            found = call(function, jax.tree.map(jnp.asarray, flat), jax.tree.map(jnp.asarray, power), options)
            return restore(jax.tree.map(lambda x: computed_once(x) if x.dtype.kind == "f" else x, found))
    users, rows = flat.noise.shape[1], 0 if flat.cell else flat.max_power.shape[1]
    uses_balls = function in (_guarantee_rows, _compute_outage_rows) or not is_affine(flat)
    if built_in:
        unread = {} if options.solver.needs_large_scale else {"beta": None, "clusters": None}
        flat = replace_unchecked(
            flat, **unread, truth=None, uncertainty_set=flat.uncertainty_set if uses_balls else None
        )
    if not (uses_balls or is_short(len(flat.noise), users**2)):
        options = options._replace(solver=options.solver.for_long_job())
    kind = (function, users, rows, jax.tree.structure(flat.directions), uses_balls, options if built_in else None)
    size = estimate_problem_bytes(users, options.starts, uses_balls, rows)
    if flat.uncertainty_set is not None and (
        function is _compute_outage_rows or flat.uncertainty_set.bound == "quantile"
    ):
        cells, users_a_cell = flat.uncertainty_set.radius.shape[-2:]
        size += options.starts * estimate_block_bytes(cells, users_a_cell, flat.uncertainty_set.link)
    if uses_balls and flat.uncertainty_set is not None and uses_gpu_backend(device.platform):
        size += options.starts * estimate_search_bytes(*flat.uncertainty_set.radius.shape[-2:])
    # The iteration over directions holds a few copies of what they are made from, and of their last few states.
    entries = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(flat.directions))
    job = Job(kind, size + 96 * entries, users**2 + entries * (function is _solve_rows), thread_safe=built_in)
    if options.sleep:
        job = job._replace(row_gains=COST_OF_SLEEP * job.row_gains)
    if options.certify:  # worth the fastest code, however few the problems
        job = job._replace(row_gains=options.certify.max_boxes * users**2, most_rows=ROWS_A_CHUNK)
    return restore(run_in_chunks(functools.partial(function, options=options), (flat, power), job, device))
