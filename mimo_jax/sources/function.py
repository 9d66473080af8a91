"""A user's `channel` function as a source of trials."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import eagerly
from mimo_jax.core.errors import InputError, warn
from mimo_jax.functions.answers import PointView, arrange_by_cell
from mimo_jax.functions.calling import POINTS_AT_ONCE, Call, Draws, call_once, fix_generator
from mimo_jax.functions.tracing import trace_if_pure
from mimo_jax.phy.channels import Channels
from mimo_jax.problem.directions.sleeping import count_access_points
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.custom import ChannelTraits, Custom
from mimo_jax.scenario.given import GivenProblems
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.study import Study
from mimo_jax.scenario.task import Task
from mimo_jax.sources.base import Findings
from mimo_jax.sources.by_point import count_vector_bytes, stores_vectors
from mimo_jax.sources.channels import find_value_faults, fit_trial
from mimo_jax.sources.own import Fetch, OwnSource
from mimo_jax.sources.traits import list_keys, read_traits

PEAK_ARRAY_COPIES = 4 + POINTS_AT_ONCE
"""A draw holds about this many copies of its largest array at once."""


def _infer_sizes(found: Any) -> dict[str, int]:
    """Return the sizes of one draw, or none if it is no draw. The sweep then says what is wrong with it."""
    if isinstance(found, Problem) and not found.batch_shape:
        grid = arrange_by_cell(found)
        return {"cells": len(grid), "users": grid.shape[1], "total_users": int((grid >= 0).sum())}
    if not isinstance(found, Channels):
        return {}
    shape: tuple[int, ...] = np.shape(found.vectors)
    is_plausible = len(shape) in (4, 5) and shape[-4] == shape[-3] and 0 not in shape
    return dict(zip(("cells", "users", "antennas"), shape[-3:], strict=True)) if is_plausible else {}


def _trace_draw(function: Any, view: PointView) -> tuple[Any, int] | None:
    """Return a draw's shapes and the bytes of its largest array, if JAX can trace it, which costs no compilation."""

    def draw(key: Any) -> Any:
        found = function(key, view)
        if isinstance(found, Problem):
            return found
        return Channels(**{name: jnp.asarray(x) for name, x in vars(found).items() if x is not None})

    with contextlib.suppress(Exception, SystemExit), fix_generator():
        if found := trace_if_pure(draw, np.zeros(2, np.uint32)):
            jaxpr, shapes = found
            made = [x.aval for equation in jaxpr.jaxpr.eqns for x in equation.outvars] + jax.tree.leaves(shapes)
            return shapes, max(16 * math.prod(getattr(x, "shape", ())) for x in made)
    return None


def _draw_plainly(channel: Custom, study: Study, point: Point, view: PointView) -> tuple[Any, int]:
    """Return a plain draw and the bytes of its largest array. A second one tells if it depends on its key alone."""
    scenario, options = study
    task = Task((((), point),), options.trial_range[:1], (1, 1), options.seed, "", (), axes=tuple(scenario.axes))
    call = Call("channel", lambda _, key, point: channel.value(key, point), dict)
    draws = [call_once(call, task, 0, None, view) for _ in range(2)]
    try:
        first, second = ([np.asarray(x) for x in jax.tree.leaves(draw)] for draw in draws)
    except (TypeError, ValueError):  # the sweep says what is wrong with it
        return None, 0
    if _infer_sizes(draws[0]) and any(a.tobytes() != b.tobytes() for a, b in zip(first, second, strict=False)):
        warn(
            f"{call.describe(point)} gives other numbers for the same key, so its trials are neither paired "
            "across points nor repeatable; draw from the key, as with np.random.default_rng(key)"
        )
    return draws[0], max((x.nbytes for x in first), default=0)


class FunctionSource(OwnSource):
    def open(self, task: Task) -> Fetch:
        channel = task.point["channel"]

        def invoke(_: None, key: Any, point: PointView) -> Channels | Problem:
            return fit_trial(channel.value(key, point), point.unread)

        draws = Draws(
            Call("channel", invoke, find_value_faults, fixed=("cells", "users", "antennas", "rate_model")), task
        )

        def fetch(part: Task) -> tuple[Channels | GivenProblems, set[str]]:
            found, read = draws.draw(part)
            if isinstance(found, Channels):
                return found, read
            if stores_vectors(task.names):
                raise InputError(f"save = channel or beams needs Channels, but {channel} gives a Problem")
            return GivenProblems(found), read

        return fetch

    def count_bytes(self, point: Point) -> int:
        return math.ceil(point.traits.bytes_a_link * count_vector_bytes(point) / 16) + 1

    def inspect(self, study: Study, point: Point) -> Findings:
        channel, view = point["channel"], PointView(point)
        with eagerly():
            found, largest = _trace_draw(channel.value, view) or _draw_plainly(channel, study, point, view)
        sizes = _infer_sizes(found)
        traits = read_traits(found) if sizes else ChannelTraits(has_vectors=True)
        is_told = {"cells", "users"} <= {*view.read, *study.scenario.stated}
        if is_told and sizes.get("total_users") == point.cells * point.users:
            sizes = {}  # the problem's budgets need not be those of its cells
        if isinstance(found, Problem) and (aps := count_access_points(found, any(study.scenario.values("sleep")))):
            sizes["total_access_points"] = aps
        links = count_vector_bytes(point.replace(**sizes)) / 16
        channel.traits = traits._replace(reads=tuple(view.read), bytes_a_link=PEAK_ARRAY_COPIES * largest / links)
        return Findings(sizes, frozenset({*view.read, "cells", "users", *list_keys(traits)}))
