"""One chunk of a sweep, from its seed to NumPy blocks. A pure function of its `Task`, wherever it runs."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation.options import options_of
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.allocation.problem import Problem, Solution, cell_by_cell, changed
from mimo_jax.allocation.rates import guaranteed_rate, rate_of
from mimo_jax.channel.budget import budget_of
from mimo_jax.channel.model import Geometry, Model, Radio, geometry_of, model_of, radio_of
from mimo_jax.channel.random import Stream, key_of
from mimo_jax.channel.trial import draw_shared, gains_of
from mimo_jax.results.digest import digest
from mimo_jax.results.schema import VARIABLES, Block, sizes_of
from mimo_jax.runtime import eagerly, kernel, to_numpy
from mimo_jax.scenario.scenario import Index
from mimo_jax.scenario.status import TRACE_LENGTH


class Task(NamedTuple):
    """Some trials of some points that share their choices and their drops."""

    points: tuple[tuple[Index, dict[str, Any]], ...]
    trials: range
    shape: tuple[int, int]
    """The compiled counts of points and trials, to which the task is padded."""
    seed: int
    precision: str
    names: tuple[str, ...]
    """The datasets to deliver."""

    @property
    def size(self) -> int:
        return len(self.points) * len(self.trials)

    @property
    def gains(self) -> int:
        """How many gains the compiled shape draws, counting each fading draw, and each antenna that is drawn."""
        model = model_of(self.points[0][1])
        repeats = max(model.realizations, 1) * max(model.antennas, 1)
        return math.prod(self.shape) * (model.cells * model.users) ** 2 * repeats


class Drawn(NamedTuple):
    """A chunk's trials, point by point in one batch axis."""

    problem: Problem
    true_gain: Array
    position: Array | None


def _map_first(function: Callable, inputs: Any, count: Array) -> Any:
    """`lax.map` over the first `count` entries, with zeros for the rest: padding costs nothing."""
    function, size = jax.jit(function), len(jax.tree.leaves(inputs)[0])  # traced once, for its shapes and its body
    if size == 1:
        return jax.lax.map(function, inputs)

    def fill(place: Any, outputs: Any) -> Any:
        values = function(jax.tree.map(lambda x: x[place], inputs))
        return jax.tree.map(lambda x, v: jax.lax.dynamic_update_index_in_dim(x, v, place, 0), outputs, values)

    shapes = jax.eval_shape(function, jax.tree.map(lambda x: x[0], inputs))
    return jax.lax.fori_loop(0, count, fill, jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes))


@kernel("model", "extras", "precision", hot=True)
def _draw(
    key: Any,
    trials: Any,
    geometry: Geometry,
    numbers: tuple[Radio, dict[str, Array]],
    counts: tuple[Any, Any],
    model: Model,
    extras: frozenset[str],
    precision: str,
) -> Drawn:
    shared = jax.vmap(lambda trial: draw_shared(Stream(key, trial), model, geometry))(trials)

    def one_trial(radio: Radio, budget: dict[str, Array], drop: Any, fading: Any) -> Drawn:
        gains = gains_of(model, radio, drop, fading)
        problem = Problem(
            gain=gains.gain,
            self_interference=gains.self_interference,
            cell=cell_by_cell(model.cells, model.users),
            beta=drop.beta if "beta" in extras else None,
            _balls=gains.balls if "balls" in extras else None,
            **budget,
        )
        return Drawn(problem, gains.true_gain, drop.position if "position" in extras else None)

    def one_point(point: tuple[Radio, dict[str, Array]]) -> Drawn:
        if model.antennas:
            # Correlation matrices are large: hold those of one trial at a time.
            return _map_first(lambda trial: one_trial(*point, *trial), shared, counts[1])
        return jax.vmap(lambda trial: one_trial(*point, *trial))(shared)

    def as_rows(x: Array) -> Array:
        dtype = jnp.result_type(precision, 1j) if jnp.iscomplexobj(x) else precision
        return x.reshape(-1, *x.shape[2:]).astype(dtype)

    return jax.tree.map(as_rows, _map_first(one_point, numbers, counts[0]))


def draw_task(task: Task, extras: set[str]) -> Drawn:
    """The task's problems, padded to its shape. `extras` may ask for `beta`, `balls` and `position`."""
    points = [point for _, point in task.points]
    numbers = [(radio_of(point), budget_of(point)) for point in points]
    numbers += numbers[:1] * (task.shape[0] - len(points))
    trials = (task.trials.start + np.arange(task.shape[1])).astype(np.uint32)
    geometry = jax.tree.map(np.float64, geometry_of(points[0]))
    stacked = jax.tree.map(lambda *values: np.array(values, float), *numbers)
    model, counts = model_of(points[0]), (np.int32(len(points)), np.int32(len(task.trials)))
    extras = extras | ({"balls"} if model.bound == "exact" else set())
    return _draw(key_of(task.seed), trials, geometry, stacked, counts, model, frozenset(extras), task.precision)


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
