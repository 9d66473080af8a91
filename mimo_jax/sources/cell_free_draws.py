"""A task's problems under `layout = cell-free`, and what drawing them costs."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.context import eagerly, on_gpu, to_numpy
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.channel.cell_free.config import Geometry, Model, Radio, Sizes, make_geometry, make_model, make_radio
from mimo_jax.channel.cell_free.drop import Drop, draw_drop
from mimo_jax.channel.cell_free.fading import draw_gains
from mimo_jax.channel.cell_free.power_model import compute_ap_costs, compute_budget
from mimo_jax.channel.random import Stream, derive_key
from mimo_jax.phy.cell_free.clusters import Clusters
from mimo_jax.phy.cell_free.gains import LinkGains, Weighting
from mimo_jax.phy.cell_free.vectors import DRAWS_AT_ONCE
from mimo_jax.phy.gains import Truth
from mimo_jax.problem.access_points import read_access_point_costs
from mimo_jax.problem.directions.links import add_links
from mimo_jax.problem.fields import AXES
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.task import Task


def estimate_bytes(point: Point, gpu: bool = False) -> int:
    """Return roughly the most memory that drawing one trial needs. It does not depend on `realizations`."""
    aps, antennas, users = make_model(point)[:3]
    links = aps * users
    held = 200 * links * antennas * (antennas + DRAWS_AT_ONCE) + 64 * users**2 * (aps + DRAWS_AT_ONCE)
    if point.processing == "distributed" and not make_model(point).is_conjugate:
        # The moments and the held-out ones stay with the problem, in a few copies.
        held += 4 * (112 if point.user_evm else 48) * links * users
    if not gpu:
        return held
    # A GPU treats all users, or all APs, at once.
    return held + 48 * DRAWS_AT_ONCE * users**2 * (aps * (antennas + 1) + users)


def estimate_seconds(point: Point) -> float:
    """Return roughly how long one CPU core takes to draw a trial."""
    aps, antennas, users, pilots = make_model(point)[:4]
    draws = 1 if point.precoder == "mr" else 2 * point.realizations  # half of them are held out
    operations: float = aps * antennas * users * (users + antennas + 100)
    if point.processing == "centralized" and point.precoder != "mr":
        served = users if point.clusters == "all" else min(pilots, users)
        operations += aps * served * antennas * users * (users + antennas) / 2 + users**4 / 4
    return 1e-4 + 5e-10 * operations * draws


@kernel("model", effort=Effort.FAST_CODE)
def _draw(key: Any, trial: Any, geometry: Geometry, radio: Radio, model: Model) -> tuple[Drop, LinkGains, Truth]:
    """Draw one trial, or several at once if `trial` has an axis."""

    def draw_trial(trial: Array) -> tuple[Drop, LinkGains, Truth]:
        stream = Stream(key, trial)
        drop = draw_drop(stream, model, geometry)
        return drop, *draw_gains(stream, model, radio, drop)

    return jax.vmap(draw_trial)(trial) if trial.ndim else draw_trial(trial)


def to_precision(x: Any, precision: str) -> Any:
    return x.astype(np.result_type(precision, np.complex64) if x.dtype.kind == "c" else precision, copy=False)


def _stack(entries: list, size: int) -> Any:
    """Stack the entries along a new first axis, with copies of the first as padding."""
    return jax.tree.map(lambda *values: np.stack(values), *entries, *entries[:1] * (size - len(entries)))


def _cut_padding(drop: Drop, gains: LinkGains, truth: Truth, point: Point) -> tuple[Drop, LinkGains, Truth]:
    """Return NumPy trials that were drawn in a larger room, at the point's own sizes."""
    aps, users = slice(point.access_points), slice(point.users)
    links = {name: getattr(drop, name)[:, aps, users] for name in ("beta", "azimuth", "elevation", "serves")}
    drop = Drop(drop.ap_position[:, aps], drop.position[:, users], pilot=drop.pilot[:, users], **links)
    shares = None if gains.constraint_matrix is None else gains.constraint_matrix[:, aps, users]
    if (weighting := gains.weighting) is not None:
        held_out = weighting.held_out and weighting.held_out.cut(aps, users)
        weighting = Weighting(weighting.moments.cut(aps, users), weighting.weights[:, aps, users], held_out)
    gains = LinkGains(gains.gain[:, users, users], gains.self_interference[:, users], shares, weighting)
    return drop, gains, Truth(truth.gain[:, users, users], truth.self_interference[:, users])


def _draw_trials(task: Task, radio: Radio) -> tuple[Drop, LinkGains, Truth]:
    """Draw the task's trials. A CPU takes them one by one, as each has clusters of its own to loop over."""
    point = task.point
    model, geometry = make_model(point), jax.tree.map(np.float64, make_geometry(point))
    radio = jax.tree.map(np.float64, radio)._replace(realizations=np.int32(radio.realizations))
    if task.room is not None:
        sizes = Sizes(np.int32(point.access_points), np.int32(point.antennas), np.int32(point.users))
        model = model._replace(**task.room._asdict())
        geometry, radio = geometry._replace(sizes=sizes), radio._replace(sizes=sizes)
    trials, key = (task.trials.start + np.arange(task.shape[1])).astype(np.uint32), derive_key(task.seed)
    with eagerly(gains=model.access_points * model.users**2):
        if on_gpu():
            drop, gains, truth = to_numpy(_draw(key, trials, geometry, radio, model))
        else:
            each = [to_numpy(_draw(key, trial, geometry, radio, model)) for trial in trials[: len(task.trials)]]
            drop, gains, truth = _stack(each, len(trials))
    return _cut_padding(drop, gains, truth, point)


def draw_task(task: Task, extras: set[str]) -> tuple[Problem, dict[str, Any]]:
    """Draw the task's problems, point by point in one batch axis and padded, with their drops.

    The problems know their `beta` and their clusters if `extras` has `beta`.
    """
    points, (along, across) = [point for _, point in task.points], task.shape
    drawn = {radio: _draw_trials(task, radio) for radio in dict.fromkeys(map(make_radio, points))}
    drops, gains, truth = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]), _stack([drawn[make_radio(point)] for point in points], along)
    )
    numbers = _stack([(compute_budget(x), compute_ap_costs(x), make_radio(x).exponent) for x in points], along)
    budgets, each_ap, exponent = jax.tree.map(lambda x: np.repeat(x.astype(float), across), numbers)
    network = {name: getattr(drops, name).astype(float) for name in ("position", "ap_position", "serves", "pilot")}
    beta = clusters = None
    if "beta" in extras:
        beta = drops.beta[:, :, None]
        clusters = Clusters(network["serves"], exponent if points[0].shares_streams else None)
    network["constraint_matrix"] = shares = gains.constraint_matrix
    if shares is not None:
        # A drop that could not be computed has NaN gains, which make it INVALID. Its limits need only be well formed.
        gains = gains._replace(constraint_matrix=np.where(shares.max(1, keepdims=True) > 0, shares, 1))
    budgets = {name: values[:, None] if AXES[name] else values for name, values in budgets.items()}
    costs = read_access_point_costs(network["serves"], *(values[:, None] for values in each_ap))
    choices = points[0].link, str(points[0].precoder), gains.weighting and points[0].power_control
    fields = add_links(gains._asdict(), network["serves"], *choices)
    problem = Problem(**fields, **budgets, truth=truth, beta=beta, clusters=clusters, ap_costs=costs)
    return jax.tree.map(lambda x: to_precision(x, task.precision), problem), network
