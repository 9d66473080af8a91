"""A task's problems. Whatever its points have in common is drawn once: the drops, then estimates and beams."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.context import on_gpu, to_numpy
from mimo_jax.backend.devices import power_of_two_below
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.loops import map_grouped, map_large, take_row
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.channel.cellular.config import (
    Geometry,
    Model,
    Radio,
    is_float32_enough,
    make_geometry,
    make_model,
    make_radio,
)
from mimo_jax.channel.cellular.cost import estimate_bytes
from mimo_jax.channel.cellular.limits import build_limits
from mimo_jax.channel.cellular.observation import to_precision
from mimo_jax.channel.cellular.power_model import compute_budget
from mimo_jax.channel.cellular.trial import compute_gains, compute_radius_scale, draw_csi, draw_shared
from mimo_jax.channel.random import Stream, derive_key
from mimo_jax.phy.gains import Truth
from mimo_jax.problem.fields import AXES
from mimo_jax.problem.types import Problem, assemble_unchecked, label_equal_cells
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.task import Task
from mimo_jax.sources.optimal_beams import free_beams

_PIECE_BYTES = 2**22
"""A CPU draws about this much at once. From half of it to twice as much, the time is the same."""


class Drawn(NamedTuple):
    """A chunk's trials, point by point in one batch axis."""

    problem: Problem
    position: Array | None


class _Numbers(NamedTuple):
    """What tells a task's points apart. Consecutive points with the same `Radio` form a run."""

    radios: Radio
    """One for each run."""
    bounds: Array | np.ndarray
    """Where each run starts, and where the last ends."""
    uncertainties: Array
    antennas: Array
    outages: Array
    budgets: dict[str, Array]
    antenna_limits: Array | None
    trials: Array | np.int32
    """How many are not padding."""


def _draw_trials(
    key: Any, trials: Any, geometry: Geometry, numbers: _Numbers, model: Model, extras: tuple[str, ...], precision: str
) -> Drawn:
    """Draw the problems of these trials, as [point, trial, ...]."""
    shared = drops, _ = jax.vmap(lambda trial: draw_shared(Stream(key, trial), model, geometry))(trials)
    # Jitted, so that each is traced once for its shapes and its body.
    draw_trial_csi = jax.jit(lambda radio, trial: draw_csi(model, radio, *trial))

    @jax.jit
    def draw_run_csi(run: Any) -> Any:
        draw_one = functools.partial(draw_trial_csi, take_row(numbers.radios, run))
        # Correlation matrices are large.
        return map_large(draw_one, shared, numbers.trials) if model.antennas else jax.vmap(draw_one)(shared)

    @jax.jit
    def make_problems(csi: Any, point: Any) -> Drawn:
        uncertainty, outage, antennas = take_row((numbers.uncertainties, numbers.outages, numbers.antennas), point)
        radius_scale = compute_radius_scale(model, uncertainty, outage, model.count_users(geometry), antennas)

        def one_trial(csi: Any, drop: Any) -> Drawn:
            gains = compute_gains(model, csi, radius_scale, outage, scales_error=not model.sends_pilots)
            budget, antenna_limit = take_row((numbers.budgets, numbers.antenna_limits), point)
            problem = Problem(
                gain=gains.gain,
                truth=gains.truth,
                self_interference=gains.self_interference,
                beta=drop.beta if "beta" in extras else None,
                uncertainty_set=gains.uncertainty_set if "balls" in extras else None,
                **budget | build_limits(model, csi.antenna_share, budget["max_power"], antenna_limit),
            )
            error_scale = 1 if model.sends_pilots else radius_scale.astype(model.precision)
            problem = free_beams(problem, csi, gains, model, error_scale, knows_antennas=False)
            return Drawn(problem, drop.position if "position" in extras else None)

        return jax.tree.map(lambda x: to_precision(x, precision), jax.vmap(one_trial)(csi, drops))

    return map_grouped(draw_run_csi, make_problems, numbers.bounds, len(numbers.outages))


def count_trials_at_once(model: Model, shape: tuple[int, int]) -> int:
    """Return how many trials to draw at once. A CPU draws a lone point in pieces that stay in its cache."""
    points, trials = shape
    if on_gpu() or points > 1 or model.antennas:
        return trials
    return math.gcd(trials, power_of_two_below(_PIECE_BYTES / estimate_bytes(model)))


@kernel(
    "model",
    "extras",
    "precision",
    "is_shared",
    effort=lambda is_shared, **_: Effort.FAST_COMPILE if is_shared else Effort.FAST_CODE,
)
def _draw(
    key: Any,
    trials: Any,
    geometry: Geometry,
    numbers: _Numbers,
    model: Model,
    extras: tuple[str, ...],
    precision: str,
    is_shared: bool,
) -> Drawn:
    """Draw a task. If `is_shared`, several points share the random numbers, and faster code is not worth compiling."""

    def piece(trials: Array) -> Drawn:
        return _draw_trials(key, trials, geometry, numbers, model, extras, precision)

    at_once = count_trials_at_once(model, (len(numbers.outages), len(trials)))
    if at_once < len(trials):
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[3:]), jax.lax.map(piece, trials.reshape(-1, at_once)))
    outputs = piece(trials)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), outputs)


def _collect_numbers(task: Task) -> _Numbers:
    def stack(entries: list, size: int) -> Any:
        return jax.tree.map(lambda *values: np.array(values, float), *entries, *entries[:1] * (size - len(entries)))

    points, along = [point for _, point in task.points], task.shape[0]
    radios, lengths = zip(
        *((radio, len(list(run))) for radio, run in itertools.groupby(points, make_radio)), strict=True
    )
    # A GPU computes its padding, so it gets room for no more runs than a full task of this kind has.
    room = max(len(radios), -(-along // max(lengths))) if on_gpu() else along
    limited = points[0].limits_antennas
    return _Numbers(
        radios=stack(list(radios), room),
        bounds=np.cumsum([0, *lengths, *[0] * (room - len(radios))], dtype=np.int32),
        uncertainties=stack([point.uncertainty for point in points], along),
        antennas=stack([point.antennas for point in points], along),
        outages=stack([point.outage for point in points], along),
        budgets=stack([compute_budget(point) for point in points], along),
        antenna_limits=stack([point.max_antenna_power for point in points], along) if limited else None,
        trials=np.int32(len(task.trials)),
    )


def _cut_padding(drawn: Drawn, point: Point) -> Drawn:
    """Return NumPy trials that were drawn in a larger room, at the point's own sizes."""
    (problem, position), cells, users = drawn, point.cells, point.users
    room = problem.gain.shape[-1] // cells

    def cut(values: Any, axes: int) -> Any:
        """Keep the true users along the last `axes` axes, each of which counts all users cell by cell."""
        if values is None or not axes:
            return values
        on_grid = values.reshape(len(values), *(cells, room) * axes)
        return on_grid[(..., *(slice(None), slice(users)) * axes)].reshape(len(values), *(cells * users,) * axes)

    fields = {name: cut(getattr(problem, name), len(axes)) for name, axes in AXES.items() if name != "max_power"}
    fields["truth"] = Truth(cut(problem.true_gain, 2), cut(problem.true_self_interference, 1))
    if point.link == "uplink":
        fields |= {"max_power": cut(problem.max_power, 1), "cell": tuple(range(cells * users))}
    else:
        fields |= {"max_power": problem.max_power, "cell": label_equal_cells(cells, users)}
    if problem.beta is not None:
        fields["beta"] = problem.beta[..., :users]
    if (balls := problem.uncertainty_set) is not None:
        span, blocks = users if point.fading == "iid" else min(users, point.antennas), balls.error_covariance
        if blocks is not None:
            blocks = blocks[:, :, :users, :users] if point.link == "uplink" else blocks[..., :users, :users, :users]
        fields["uncertainty_set"] = dataclasses.replace(
            balls,
            projection=balls.projection[..., :users, :users],
            radius=balls.radius[..., :users],
            beams=balls.beams[..., :span, :users],
            error_covariance=blocks,
        )
    return Drawn(assemble_unchecked(**fields), None if position is None else position[:, :, :users])


def draw_task(task: Task, extras: set[str]) -> Drawn:
    """Draw the task's problems, padded to its shape. `extras` may ask for `beta`, `balls` and `position`.

    With a `room` the kernel is that of the room's sizes, and the problems are still those of the true ones.
    """
    point = task.point
    trials = (task.trials.start + np.arange(task.shape[1])).astype(np.uint32)
    model, geometry = make_model(point), jax.tree.map(np.float64, make_geometry(point))
    # A CPU is no faster in float32.
    may_round = on_gpu() and all(is_float32_enough(each) for _, each in task.points)
    model = model._replace(precision=task.precision if may_round else "float64", stations_at_once=task.stations)
    extras = extras | ({"balls"} if model.bound in ("exact", "quantile") else set())
    is_shared = task.shape[0] > 1 and model.fading == "iid" and not model.realizations
    if task.room is not None:
        antennas = task.room.antennas if model.antennas else 0
        model = model._replace(users=task.room.users, antennas=antennas, is_padded=True)
    drawn = _draw(
        derive_key(task.seed),
        trials,
        geometry,
        _collect_numbers(task),
        model,
        tuple(sorted(extras)),
        task.precision,
        is_shared,
    )
    return _cut_padding(to_numpy(drawn), point) if model.is_padded else drawn
