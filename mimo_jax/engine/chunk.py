"""One chunk of a sweep, from its seed to NumPy blocks. A pure function of its `Task`, wherever it runs."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation.custom import UserFunction
from mimo_jax.allocation.evaluation import guaranteed_rate, rate_at, sinr_of
from mimo_jax.allocation.options import options_of
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.backend.context import eagerly, to_numpy
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.memory import within_memory
from mimo_jax.core.status import TRACE_LENGTH
from mimo_jax.engine.digests import digests_of
from mimo_jax.engine.drawing import draw_task
from mimo_jax.engine.task import Task
from mimo_jax.problem.types import Problem, Solution, replace_unchecked
from mimo_jax.results.schema import Block
from mimo_jax.results.variables import VARIABLES, sizes_of


@kernel()
def _true_rate(problem: Problem, true_gain: Array, power: Array) -> Array:
    return rate_at(problem, sinr_of(replace_unchecked(problem, gain=true_gain, _uncertainty=None), power))


def _outputs(task: Task) -> dict[str, np.ndarray]:
    point, names = task.points[0][1], set(task.names)
    options = options_of(point)._replace(trace="efficiency_trace" in names)
    extras = names & {"beta", "position"} | ({"balls"} if "worst_rate" in names else set())
    problem, true_gain, position = draw_task(
        task, extras | ({"beta", "balls"} if isinstance(options.solver, UserFunction) else set())
    )
    wanted = np.outer(np.arange(task.shape[0]) < len(task.points), np.arange(task.shape[1]) < len(task.trials))
    solution, trace = solve_rows(problem, wanted.ravel(), options)

    found = {field.name: getattr(solution, field.name) for field in dataclasses.fields(Solution)}
    found["true_rate"] = _true_rate(problem, true_gain, found["power"])
    if "worst_rate" in names:
        # Without a ball, as under the hardening bound, the design rate is also the worst.
        already_worst = problem._uncertainty is None or problem._uncertainty.exact
        found["worst_rate"] = solution.rate if already_worst else guaranteed_rate(problem, found["power"])
    if options.trace:
        once = solution.energy_efficiency[:, None]
        found["efficiency_trace"] = jnp.repeat(once, TRACE_LENGTH, 1) if trace is None else trace
    found |= digests_of(task, problem, found)
    found |= {
        "gain": problem.gain,
        "self_interference": problem.self_interference,
        "beta": problem.beta,
        "position": position,
    }
    return to_numpy({name: found[name] for name in task.names})


def compute(task: Task, device: Any) -> list[Block]:
    """One block for each point of the task, or more if the device's memory ran out and it was halved."""

    def blocks_of(part: Task) -> list[Block]:
        with eagerly(device, part.gains):
            outputs = _outputs(part)
        sizes = sizes_of(part.points[0][1]["cells"], part.points[0][1]["users"])
        grids = {
            name: x.reshape(*part.shape, *(sizes[dim] for dim in VARIABLES[name].dims)) for name, x in outputs.items()
        }
        return [
            Block(index, part.trials.start, {name: grids[name][place, : len(part.trials)] for name in part.names})
            for place, (index, _) in enumerate(part.points)
        ]

    return [block for blocks in within_memory(blocks_of, task, device, task.kind) for block in blocks]
