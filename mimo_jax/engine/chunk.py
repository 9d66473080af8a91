"""One task of a sweep, from its seed to NumPy blocks. It is a pure function of the `Task`, wherever it runs."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from mimo_jax.allocation.custom import GivenPowers, UserFunction
from mimo_jax.allocation.evaluation import compute_rates, compute_worst_rate
from mimo_jax.allocation.given_directions import settle_directions
from mimo_jax.allocation.options import Options, make_options
from mimo_jax.allocation.padding import Grid
from mimo_jax.backend.context import choose_tuning, to_numpy
from mimo_jax.backend.memory import run_within_memory
from mimo_jax.backend.tiers import Tier, order_kernels, run_in_tier
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.core.errors import InputError
from mimo_jax.engine.digests import compute_task_digests
from mimo_jax.engine.jobs import SHORT_JOB_SECONDS, identify_work
from mimo_jax.engine.lacking import refuse_lacking
from mimo_jax.engine.problems import make_problems
from mimo_jax.engine.sizing import count_gains
from mimo_jax.engine.timing import solve_and_time
from mimo_jax.engine.traces import split_trace
from mimo_jax.engine.unanswered import UNANSWERED, find_unanswered
from mimo_jax.functions.answers import find_grid
from mimo_jax.functions.calling import UnlikePoints
from mimo_jax.problem.directions.sleeping import charge_awake
from mimo_jax.problem.types import Solution
from mimo_jax.scenario.custom import is_function
from mimo_jax.scenario.task import Task, enlarge
from mimo_jax.sources.beamformer import DESIGN_POWER
from mimo_jax.store.schema import Block, size_point
from mimo_jax.store.variables import VARIABLES

Result = TypeVar("Result")

_PATIENCE = 20
"""A short job orders tuned code after this many times its estimate, which is twice what it should take without."""


def _choose_extras(task: Task, options: Options) -> set[str]:
    """Return what the problems must keep beside their gains. A user's function may read all that it is given."""
    extras = {"beta", "position"}.intersection(task.names)
    if "worst_rate" in task.names or not options.solver.is_compiled:
        extras.add("balls")
    if options.solver.needs_large_scale or not options.solver.is_compiled:
        extras.add("beta")
    return extras


def _report_awake(task: Task, solution: Solution) -> Any:
    """Return 1 for an access point that is awake, as all are without `sleep`, and NaN where there are no powers."""
    awake = np.ones(size_point(task.point)["bs"]) if solution.awake is None else solution.awake
    has_power = solution.sum_rate[:, None] >= 0
    return has_power.__array_namespace__().where(has_power, awake, np.nan)


def compute_datasets(task: Task) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the task's datasets by rows, and [cell, user]: each user's place among the receivers, or -1."""
    point = task.point
    room = task.room and Grid(point.cells, task.room.users, task.room.access_points if point.is_cell_free else 0)
    options = make_options(point)._replace(trace="efficiency_trace" in task.names, room=room)
    if isinstance(options.solver, UserFunction):
        options = options._replace(solver=dataclasses.replace(options.solver, task=task))
    problem, true, datasets = make_problems(task, _choose_extras(task, options))
    if DESIGN_POWER in datasets:
        if point.solver != "auto":
            raise InputError(
                f"the beamformer {point['beamformer'].name} returns powers, so it cannot go with "
                f"solver = {point.solver}; let it return its beams alone"
            )
        options = options._replace(solver=GivenPowers(power=datasets[DESIGN_POWER]))
    if point.custom_values:
        refuse_lacking(point, options, task.names, problem.beta, np.asarray(problem.circuit_power)[task.wanted])
        if options.solver.is_compiled:  # the task as a whole could not be rehearsed
            kind = options, jax.tree.structure(problem), problem.gain.shape
            order_kernels(lambda: solve_and_time(task, problem, options), kind)
    (solution, trace), seconds = solve_and_time(task, problem, options)

    found = {field.name: getattr(solution, field.name) for field in dataclasses.fields(Solution)}
    found["solve_seconds"] = seconds
    if "awake" in task.names:
        found["awake"] = _report_awake(task, solution)
    if solution.awake is not None:
        problem = charge_awake(problem, solution.awake)
    if problem.directions is not None:
        problem = settle_directions(problem, solution.power, solution.directions)[0]
        true = true and problem.on_true_channels()
        chosen = {"constraint_matrix": problem.constraint_matrix, "beams": solution.beams}
        datasets = datasets | {
            name: values for name, values in chosen.items() if values is not None and name in datasets
        }
    if true is not None:
        found["true_rate"] = compute_rates(true, solution.power, room)
    if "worst_rate" in task.names:
        # Without a ball, as under the hardening bound, the design rate is also the worst.
        already_worst = problem.uncertainty_set is None or problem.uncertainty_set.exact
        found["worst_rate"] = solution.rate if already_worst else compute_worst_rate(problem, found["power"])
    if options.trace:
        found |= split_trace(trace, solution)
    found |= compute_task_digests(task, problem, found)
    found |= {"gain": problem.gain, "self_interference": problem.self_interference, "beta": problem.beta} | datasets
    outputs = to_numpy({name: found.get(name) for name in task.names})
    if is_function(point.solver) or DESIGN_POWER in datasets:
        outputs[UNANSWERED] = find_unanswered(problem, solution, task.wanted)
    return outputs, find_grid(problem, point.cells, point.users)


def _arrange(name: str, values: np.ndarray | None, task: Task, grid: np.ndarray) -> np.ndarray:
    """Return a dataset's rows as [point, trial, ...]. What a point lacks, as a cellular one does clusters, is blank."""
    if name == UNANSWERED:
        return np.asarray(values).reshape(task.shape)
    variable, sizes = VARIABLES[name], size_point(task.point)
    shape = tuple(sizes[dim] for dim in variable.dims)
    if values is None:
        return np.full((*task.shape, *(1 for _ in shape)), variable.blank)
    if variable.dims == ("cell", "user") and (grid.ravel() != np.arange(grid.size)).any():
        values = np.where(grid >= 0, values[:, grid], variable.blank)
    elif values[0].size != np.prod(shape) and values.ndim == 1 + len(shape):
        shape = values.shape[1:]  # with unequal cells there are fewer receivers
    return values.reshape(*task.shape, *shape)


def run_in_parts(work: Callable[[Task], Result], task: Task, device: Any) -> list[Result]:
    """Return what `work` gives for the task on the device, or for its parts if the memory ran out."""

    def run(part: Task) -> Result:
        is_short = part.job_seconds < SHORT_JOB_SECONDS
        tier = Tier(
            Effort.QUICK if is_short else choose_tuning(count_gains(part)),
            patience=max(_PATIENCE * part.job_seconds, 1),
            can_rehearse=not part.point.custom_values and part.point.solver != "random",
            meets_every_stage=not is_short and part.point.bound in ("exact", "quantile"),
        )
        return run_in_tier(lambda: work(part), device, (work, kind, part.shape), tier)

    kind = identify_work(enlarge(task.point, task.room), task.names), task.precision, task.names
    return run_within_memory(run, task, device, kind)


def _compute_blocks(task: Task) -> list[Block]:
    try:
        outputs, grid = compute_datasets(task)
    except UnlikePoints:
        return [block for single in task.by_point() for block in _compute_blocks(single)]
    arrays = {name: _arrange(name, values, task, grid) for name, values in outputs.items()}
    return [
        Block(index, task.trials.start, {name: x[place, : len(task.trials)] for name, x in arrays.items()})
        for place, (index, _) in enumerate(task.points)
    ]


def compute(task: Task, device: Any) -> list[Block]:
    """Return one block for each point of the task, or more if the device's memory ran out and it was halved."""
    return [block for blocks in run_in_parts(_compute_blocks, task, device) for block in blocks]
