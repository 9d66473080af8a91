"""A task's problems. Whatever its points have in common is drawn once: the drops, then estimates and beams."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation.problem import Problem, cell_by_cell
from mimo_jax.channel.budget import budget_of
from mimo_jax.channel.model import Geometry, Model, Radio, geometry_of, inflation_of, model_of, radio_of
from mimo_jax.channel.random import Stream, key_of
from mimo_jax.channel.trial import draw_shared, gains_of, sight_of
from mimo_jax.engine.task import Task
from mimo_jax.runtime import kernel


class Drawn(NamedTuple):
    """A chunk's trials, point by point in one batch axis."""

    problem: Problem
    true_gain: Array
    position: Array | None


class _Numbers(NamedTuple):
    """What tells a task's points apart. Consecutive points with the same `Radio` form a run."""

    radios: Radio
    """One for each run."""
    bounds: Array | np.ndarray
    """Where each run starts, and where the last ends."""
    runs: Array | np.int32
    inflations: Array
    budgets: dict[str, Array]
    trials: Array | np.int32
    """How many are not padding."""


def _at(tree: Any, place: Any) -> Any:
    return jax.tree.map(lambda x: x[place], tree)


def _filled(outputs: Any, function: Callable[[Any], Any], start: Any, stop: Any) -> Any:
    """`outputs` with `function(place)` at each place from `start` to `stop`. The rest is padding, and costs nothing."""

    def fill(place: Any, outputs: Any) -> Any:
        return jax.tree.map(lambda x, v: jax.lax.dynamic_update_index_in_dim(x, v, place, 0), outputs, function(place))

    return jax.lax.fori_loop(start, stop, fill, outputs)


def _room_for(size: int, function: Callable[[], Any]) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), jax.eval_shape(function))


@kernel("model", "extras", "precision", hot=True)
def _draw(
    key: Any, trials: Any, geometry: Geometry, numbers: _Numbers, model: Model, extras: tuple[str, ...], precision: str
) -> Drawn:
    shared = drops, _ = jax.vmap(lambda trial: draw_shared(Stream(key, trial), model, geometry))(trials)
    # Jitted, so that each is traced once for its shapes and its body.
    sight = jax.jit(lambda radio, trial: sight_of(model, radio, *trial))

    @jax.jit
    def sights(run: Any) -> Any:
        radio = _at(numbers.radios, run)
        if not model.antennas:
            return jax.vmap(sight, (None, 0))(radio, shared)
        # Correlation matrices are large: hold those of one trial at a time.
        room = _room_for(len(trials), lambda: sight(radio, _at(shared, 0)))
        return _filled(room, lambda trial: sight(radio, _at(shared, trial)), 0, numbers.trials)

    @jax.jit
    def problems(seen: Any, point: Any) -> Drawn:
        def one_trial(seen: Any, drop: Any) -> Drawn:
            gains = gains_of(model, seen, numbers.inflations[point])
            problem = Problem(
                gain=gains.gain,
                self_interference=gains.self_interference,
                cell=cell_by_cell(model.cells, model.users),
                beta=drop.beta if "beta" in extras else None,
                _balls=gains.balls if "balls" in extras else None,
                **_at(numbers.budgets, point),
            )
            return Drawn(problem, gains.true_gain, drop.position if "position" in extras else None)

        def rounded(x: Array) -> Array:
            return x.astype(jnp.result_type(precision, 1j) if jnp.iscomplexobj(x) else precision)

        return jax.tree.map(rounded, jax.vmap(one_trial)(seen, drops))

    def one_run(run: Any, outputs: Drawn) -> Drawn:
        seen = sights(run)
        return _filled(outputs, lambda point: problems(seen, point), numbers.bounds[run], numbers.bounds[run + 1])

    first, points = np.int32(0), len(numbers.inflations)
    if points == 1:
        return problems(sights(first), first)
    outputs = jax.lax.fori_loop(first, numbers.runs, one_run, _room_for(points, lambda: problems(sights(first), first)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), outputs)


def _numbers(task: Task) -> _Numbers:
    def stacked(entries: list) -> Any:
        padded = entries + entries[:1] * (task.shape[0] - len(entries))
        return jax.tree.map(lambda *values: np.array(values, float), *padded)

    points = [point for _, point in task.points]
    runs = [(radio, len(list(run))) for radio, run in itertools.groupby(points, radio_of)]
    lengths = [length for _, length in runs] + [0] * (task.shape[0] - len(runs))
    return _Numbers(
        radios=stacked([radio for radio, _ in runs]),
        bounds=np.cumsum([0, *lengths], dtype=np.int32),
        runs=np.int32(len(runs)),
        inflations=stacked([inflation_of(point) for point in points]),
        budgets=stacked([budget_of(point) for point in points]),
        trials=np.int32(len(task.trials)),
    )


def draw_task(task: Task, extras: set[str]) -> Drawn:
    """The task's problems, padded to its shape. `extras` may ask for `beta`, `balls` and `position`."""
    point = task.points[0][1]
    trials = (task.trials.start + np.arange(task.shape[1])).astype(np.uint32)
    model, geometry = model_of(point), jax.tree.map(np.float64, geometry_of(point))
    extras = extras | ({"balls"} if model.bound == "exact" else set())
    return _draw(key_of(task.seed), trials, geometry, _numbers(task), model, tuple(sorted(extras)), task.precision)
