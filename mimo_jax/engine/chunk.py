"""One chunk of a sweep, from its seed to NumPy blocks. A pure function of its `Task`, wherever it runs."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation.options import options_of
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.allocation.problem import Problem, Solution, changed
from mimo_jax.allocation.rates import guaranteed_rate, rate_of
from mimo_jax.engine.drawing import draw_task
from mimo_jax.engine.task import Task
from mimo_jax.results.digest import digest
from mimo_jax.results.schema import VARIABLES, Block, sizes_of
from mimo_jax.runtime import eagerly, kernel, to_numpy
from mimo_jax.scenario.status import TRACE_LENGTH


@kernel()
def _true_rate(problem: Problem, true_gain: Array, power: Array) -> Array:
    return rate_of(changed(problem, gain=true_gain, _balls=None), power)


def _outputs(task: Task, on_cpu: bool) -> dict[str, np.ndarray]:
    point, names = task.points[0][1], set(task.names)
    options = options_of(point)._replace(trace="efficiency_trace" in names, on_cpu=on_cpu)
    extras = names & {"beta", "position"} | ({"balls"} if "worst_rate" in names else set())
    problem, true_gain, position = draw_task(task, extras | ({"beta", "balls"} if callable(options.solver) else set()))
    wanted = np.outer(np.arange(task.shape[0]) < len(task.points), np.arange(task.shape[1]) < len(task.trials))
    solution, trace = solve_rows(problem, wanted.ravel(), options)

    found = {field.name: getattr(solution, field.name) for field in dataclasses.fields(Solution)}
    found["true_rate"] = _true_rate(problem, true_gain, solution.power)
    if "worst_rate" in names:
        # Without a ball, as under the hardening bound, the promised rate is also the worst.
        settled = problem._balls is None or problem._balls.exact
        lanes = options.error_lanes(len(problem.cell))
        found["worst_rate"] = solution.rate if settled else guaranteed_rate(problem, solution.power, lanes)
    if options.trace:
        once = np.asarray(solution.energy_efficiency)[:, None].repeat(TRACE_LENGTH, 1)
        found["efficiency_trace"] = once if trace is None else trace
    drawn = {
        "gain": problem.gain,
        "self_interference": problem.self_interference,
        "beta": problem.beta,
        "position": position,
    }
    return to_numpy(found | {name: values for name, values in drawn.items() if name in names})


def _halves(task: Task) -> list[Task]:
    points, trials = task.shape
    if points > 1:
        parts = [
            task._replace(points=task.points[i : i + points // 2], shape=(points // 2, trials))
            for i in (0, points // 2)
        ]
    else:
        parts = [
            task._replace(trials=task.trials[i : i + trials // 2], shape=(1, trials // 2)) for i in (0, trials // 2)
        ]
    return [part for part in parts if part.size]


def compute(task: Task, device: Any) -> list[Block]:
    """One block for each point of the task, or more if the device's memory ran out and it was halved."""
    try:
        with eagerly(device, task.gains):
            outputs = _outputs(task, device.platform == "cpu")
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
            raise
        if task.shape == (1, 1):
            raise MemoryError(f"a single trial does not fit in the memory of {device}") from error
        outputs = None
    if outputs is None:
        return [block for half in _halves(task) for block in compute(half, device)]

    blocks = []
    for place, (index, point) in enumerate(task.points):
        sizes, first = sizes_of(point["cells"], point["users"]), place * task.shape[1]
        data = {
            name: values[first : first + len(task.trials)].reshape(-1, *(sizes[dim] for dim in VARIABLES[name].dims))
            for name, values in outputs.items()
        }
        if "power" not in task.names:
            data |= digest(data, point, task.precision)
        blocks.append(Block(index, task.trials.start, {name: data[name] for name in task.names}))
    return blocks
