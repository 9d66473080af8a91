"""One chunk of a sweep, from its seed to NumPy blocks. A pure function of its `Task`, wherever it runs."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation.custom import UserFunction
from mimo_jax.allocation.evaluation import guaranteed_rate, rate_at, sinr_of
from mimo_jax.allocation.options import Options, options_of
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.backend.context import eagerly, to_numpy
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.memory import within_memory
from mimo_jax.core.errors import InputError
from mimo_jax.core.status import TRACE_LENGTH
from mimo_jax.engine.changes import transformed, with_each, with_margin
from mimo_jax.engine.digests import digests_of
from mimo_jax.engine.own_solver import UNANSWERED, solve_with_own
from mimo_jax.engine.own_trials import drawn_vectors, own_trials
from mimo_jax.functions.calling import UnlikePoints, described
from mimo_jax.problem.types import Problem, Solution, replace_unchecked
from mimo_jax.scenario.cell_free import is_cell_free
from mimo_jax.scenario.functions import is_own
from mimo_jax.scenario.own_keys import has_own_channel
from mimo_jax.scenario.task import Task
from mimo_jax.sources import cell_free_draws as cell_free
from mimo_jax.sources.cellular_draws import draw_task
from mimo_jax.sources.channels import layout_of
from mimo_jax.sources.origins import VECTORS, plain
from mimo_jax.store.schema import Block, sizes_at
from mimo_jax.store.variables import VARIABLES


class Problems(NamedTuple):
    """A task's problems, point by point in one batch axis and padded to its shape."""

    design: Problem
    true: Problem
    """With the gains of the true channels."""
    grid: np.ndarray
    """[cell, user]: each user's place among the receivers, or -1 past the last user of a small cell."""
    datasets: dict[str, Any]
    """What else may be stored of the draw."""


def _built_in(task: Task, extras: set[str]) -> tuple[Problem, Array, dict[str, Any]]:
    in_numbers = task._replace(points=tuple((index, plain(point)) for index, point in task.points))
    if is_cell_free(task.points[0][1]):
        return cell_free.draw_task(in_numbers, extras)
    problem, true_gain, position = draw_task(in_numbers, extras)
    return problem, true_gain, {"position": position} | (drawn_vectors(task) if {*VECTORS} & {*task.names} else {})


def problems_of(task: Task, extras: set[str]) -> Problems:
    """Draw or take the task's trials, and apply its keys and transform. `extras` is as for `draw_task`."""
    point = task.points[0][1]
    # The margin comes last, as it is also on the minimum rates that a user's function sets.
    bare = task._replace(points=tuple((index, each | {"rate_margin": 0.0}) for index, each in task.points))
    extras = extras | ({"beta"} if is_own(point["transform"]) else set())
    is_made_apart = has_own_channel(point) or is_own(point["precoder"])
    problem, true_gain, datasets = (own_trials if is_made_apart else _built_in)(bare, extras)
    grid = layout_of(problem, point["cells"], point["users"])
    assert grid is not None
    if not is_made_apart:
        problem = with_each(task, problem, grid)
    true = replace_unchecked(problem, gain=true_gain, uncertainty_set=None)
    if is_own(point["transform"]):
        before, problem, true = problem, transformed(task, problem), transformed(task, true)
        if "worst_rate" in task.names and problem.uncertainty_set is None and before.uncertainty_set is not None:
            raise InputError(
                f"save = worst_rate needs the channels' own gains, but {described('transform', point)} replaces them"
            )
    return Problems(with_margin(task, problem), true, grid, datasets)


@kernel()
def _true_rate(problem: Problem, power: Array) -> Array:
    return rate_at(problem, sinr_of(problem, power))


def _check_own_problems(task: Task, problem: Problem, options: Options) -> None:
    point = task.points[0][1]
    if problem.beta is None and ("beta" in task.names or options.solver.needs_large_scale):
        raise InputError("save = beta and solver = fractional need large-scale gains, but these trials have no beta")
    needs_circuits = options.solver.optimizes and options.objective.pays_for_power
    if needs_circuits and (np.asarray(problem.circuit_power)[task.wanted] == 0).any():
        raise InputError(
            f"circuit_power must be above 0 for objective = {point['objective']}: without it the best power tends to 0"
        )


def _outputs(task: Task) -> tuple[dict[str, np.ndarray], np.ndarray]:
    point, names = task.points[0][1], set(task.names)
    options = options_of(point)._replace(trace="efficiency_trace" in names)
    has_own_solver = isinstance(options.solver, UserFunction)
    extras = names & {"beta", "position"} | ({"balls"} if "worst_rate" in names or has_own_solver else set())
    problem, true, grid, datasets = problems_of(
        task, extras | ({"beta"} if has_own_solver or options.solver.needs_large_scale else set())
    )
    if has_own_channel(point) or is_own(point["transform"]):
        _check_own_problems(task, problem, options)
    notes = {}
    if has_own_solver:
        solution, trace, notes[UNANSWERED] = solve_with_own(task, problem, options, grid)
    else:
        solution, trace = solve_rows(problem, task.wanted, options)

    found = {field.name: getattr(solution, field.name) for field in dataclasses.fields(Solution)}
    found["true_rate"] = _true_rate(true, found["power"])
    if "worst_rate" in names:
        # Without a ball, as under the hardening bound, the design rate is also the worst.
        already_worst = problem.uncertainty_set is None or problem.uncertainty_set.exact
        found["worst_rate"] = solution.rate if already_worst else guaranteed_rate(problem, found["power"])
    if options.trace:
        once = solution.energy_efficiency[:, None]
        found["efficiency_trace"] = jnp.repeat(once, TRACE_LENGTH, 1) if trace is None else trace
    found |= digests_of(task, problem, found)
    found |= {"gain": problem.gain, "self_interference": problem.self_interference, "beta": problem.beta} | datasets
    return to_numpy({name: found.get(name) for name in task.names}) | notes, grid


def _in_dimensions(name: str, values: np.ndarray | None, task: Task, grid: np.ndarray) -> np.ndarray:
    """A dataset's rows as [point, trial, ...]. What a point lacks, as a cellular one does clusters, is blank."""
    if name == UNANSWERED:
        return np.asarray(values).reshape(task.shape)
    variable, sizes = VARIABLES[name], sizes_at(task.points[0][1])
    shape = tuple(sizes[dim] for dim in variable.dims)
    if values is None:
        return np.full((*task.shape, *(1 for _ in shape)), variable.blank)
    if variable.dims == ("cell", "user") and (grid.ravel() != np.arange(grid.size)).any():
        values = np.where(grid >= 0, values[:, grid], variable.blank)
    elif values[0].size != np.prod(shape) and values.ndim == 1 + len(shape):
        shape = values.shape[1:]  # with unequal cells there are fewer receivers
    return values.reshape(*task.shape, *shape)


def compute(task: Task, device: Any) -> list[Block]:
    """One block for each point of the task, or more if the device's memory ran out and it was halved."""

    def blocks_of(part: Task) -> list[Block]:
        try:
            with eagerly(device, part.gains):
                outputs, grid = _outputs(part)
        except UnlikePoints:
            return [block for single in part.by_point() for block in blocks_of(single)]
        grids = {name: _in_dimensions(name, values, part, grid) for name, values in outputs.items()}
        return [
            Block(index, part.trials.start, {name: x[place, : len(part.trials)] for name, x in grids.items()})
            for place, (index, _) in enumerate(part.points)
        ]

    return [block for blocks in within_memory(blocks_of, task, device, task.kind) for block in blocks]
