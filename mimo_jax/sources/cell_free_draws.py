"""A task's problems under `layout = cell-free`, and what drawing them costs."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation.options import bytes_a_problem
from mimo_jax.backend.context import eagerly, on_gpu, to_numpy
from mimo_jax.backend.devices import Hardware, batch_capacity, padded_size, rows_in_memory
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.channel.cell_free.config import Geometry, Model, Point, Radio, geometry_of, model_of, radio_of
from mimo_jax.channel.cell_free.drop import Drop, draw_drop
from mimo_jax.channel.cell_free.fading import draw_gains
from mimo_jax.channel.cell_free.power_model import budget_of
from mimo_jax.channel.random import Stream, key_of
from mimo_jax.phy.cell_free.clusters import Clusters
from mimo_jax.phy.cell_free.gains import LinkGains
from mimo_jax.phy.cell_free.vectors import DRAWS_AT_ONCE
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.cell_free import shares_streams
from mimo_jax.scenario.task import Task

_CPU_SECONDS = 3
"""The most work in a CPU's task."""
_CORE_SECONDS_ON_A_GPU = 100


def draw_bytes(point: Point, gpu: bool = False) -> int:
    """Roughly, the most memory that drawing one trial needs. It does not depend on `realizations`."""
    aps, antennas, users = model_of(point)[:3]
    links = aps * users
    held = 200 * links * antennas * (antennas + DRAWS_AT_ONCE) + 64 * users**2 * (aps + DRAWS_AT_ONCE)
    # A GPU treats all users, or all APs, at once.
    return held + gpu * 48 * DRAWS_AT_ONCE * users**2 * (aps * (antennas + 1) + users)


def core_seconds(point: Point) -> float:
    """Roughly, how long one CPU core takes to draw a trial."""
    aps, antennas, users, pilots = model_of(point)[:4]
    operations: float = aps * antennas * users * (users + antennas + 100)
    if point["processing"] == "centralized" and point["precoder"] != "mr":
        operations += aps * min(pilots, users) * antennas * users * (users + antennas) / 2 + users**4 / 4
    return 1e-4 + 5e-10 * operations * point["realizations"]


def task_size(points: Sequence[Point], trials: int, hardware: Hardware) -> tuple[int, int]:
    """The counts of points and trials to compile for. Points that differ only in their budgets share their draws."""
    point, radios = points[0], len(set(map(radio_of, points)))
    solving = bytes_a_problem(point["users"], point["starts"], False, point["access_points"])
    rows = batch_capacity(hardware, solving)
    along = padded_size(len(points) // radios, min(rows, 16), smallest=1)
    seconds = max(map(core_seconds, points))
    most = min(rows // along, (_CORE_SECONDS_ON_A_GPU if hardware.gpu else _CPU_SECONDS) / seconds)
    if hardware.gpu:
        return along, max(int(min(most, trials, rows_in_memory(hardware, draw_bytes(point, gpu=True)))), 1)
    largest = 4 ** max((int(most).bit_length() - 1) // 2, 0)
    return along, padded_size(trials, min(largest, 256), smallest=min(largest, 16))


@kernel("model", effort=Effort.FAST_CODE)
def _draw(key: Any, trial: Any, geometry: Geometry, radio: Radio, model: Model) -> tuple[Drop, LinkGains]:
    """One trial, or several at once if `trial` has an axis."""

    def one(trial: Array) -> tuple[Drop, LinkGains]:
        stream = Stream(key, trial)
        drop = draw_drop(stream, model, geometry)
        return drop, draw_gains(stream, model, radio, drop)

    return jax.vmap(one)(trial) if trial.ndim else one(trial)


def _stacked(entries: list, size: int) -> Any:
    """The entries along a new first axis, with copies of the first as padding."""
    return jax.tree.map(lambda *values: np.stack(values), *entries, *entries[:1] * (size - len(entries)))


def _draw_trials(task: Task, radio: Radio) -> tuple[Drop, LinkGains]:
    """A CPU takes the trials one by one, as each has clusters of its own to loop over."""
    point = task.points[0][1]
    model, geometry = model_of(point), jax.tree.map(np.float64, geometry_of(point))
    radio = jax.tree.map(np.float64, radio)._replace(realizations=np.int32(radio.realizations))
    trials, key = (task.trials.start + np.arange(task.shape[1])).astype(np.uint32), key_of(task.seed)
    with eagerly(gains=model.access_points * model.users**2):
        if on_gpu():
            return to_numpy(_draw(key, trials, geometry, radio, model))
        each = [to_numpy(_draw(key, trial, geometry, radio, model)) for trial in trials[: len(task.trials)]]
    return _stacked(each, len(trials))


@kernel("precision")
def _problems(
    gains: LinkGains, budgets: dict[str, Any], beta: Any, clusters: Clusters | None, precision: str
) -> Problem:
    def one(gains: LinkGains, budgets: dict[str, Any], beta: Array | None, clusters: Clusters | None) -> Problem:
        # A drop that could not be computed has NaN gains, which make it INVALID. Its limits need only be well formed.
        gains = gains._replace(
            constraint_matrix=jax.tree.map(lambda x: jnp.nan_to_num(x, nan=1), gains.constraint_matrix)
        )
        return Problem(**gains._asdict(), **budgets, beta=beta, clusters=clusters)

    return jax.tree.map(lambda x: x.astype(precision), jax.vmap(one)(gains, budgets, beta, clusters))


def draw_task(task: Task, extras: set[str]) -> tuple[Problem, Array, dict[str, Any]]:
    """The task's problems, point by point in one batch axis and padded to its shape, with their true gains and drops.

    The true gains are those of the design. The problems know their `beta` and their clusters if `extras` has `beta`.
    """
    points, (along, across) = [point for _, point in task.points], task.shape
    drawn = {radio: _draw_trials(task, radio) for radio in dict.fromkeys(map(radio_of, points))}
    drops, gains = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]), _stacked([drawn[radio_of(point)] for point in points], along)
    )
    numbers = _stacked([(budget_of(point), radio_of(point).exponent) for point in points], along)
    budgets, exponent = jax.tree.map(lambda x: np.repeat(x.astype(float), across), numbers)
    network = {name: getattr(drops, name).astype(float) for name in ("position", "ap_position", "serves", "pilot")}
    beta = clusters = None
    if "beta" in extras:
        beta = drops.beta[:, :, None]
        clusters = Clusters(network["serves"], exponent if shares_streams(points[0]) else None)
    problem = _problems(gains, budgets, beta, clusters, task.precision)
    return problem, jnp.asarray(problem.gain), network | {"constraint_matrix": gains.constraint_matrix}
