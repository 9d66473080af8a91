"""Before a sweep starts: learning the sizes of the user's own channels, and refusing what cannot go with them."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import eagerly
from mimo_jax.core.errors import InputError, warn
from mimo_jax.functions.answers import PointView, grid_of
from mimo_jax.functions.calling import POINTS_AT_ONCE, Call, call_once, described, fixed_generator
from mimo_jax.functions.tracing import pure_trace
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.cell_free import is_cell_free
from mimo_jax.scenario.functions import FUNCTION_KEYS, GIVEN, is_own, require_function
from mimo_jax.scenario.keys import KEYS, SOLVER_KEYS
from mimo_jax.scenario.own_keys import EXTRA_KEYS, FIELD_KEYS, TOTAL_USERS, key_of
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.scenario.settings import Setting
from mimo_jax.scenario.study import Study
from mimo_jax.scenario.task import Task
from mimo_jax.sources.channels import CHANNEL_KEYS, Channels
from mimo_jax.sources.origins import VECTORS
from mimo_jax.store.variables import VARIABLES, sizes_of

Point = dict[str, Any]

_SIZES = ("cells", "users", "antennas")
_BALL_SIZES = {"uncertainty", "uncertainty_scale", "error_bound"}
_ALWAYS_READ = {*SOLVER_KEYS, *FIELD_KEYS, "objective", "channel", "transform", "rate_margin", TOTAL_USERS}
_COPIES = 4 + POINTS_AT_ONCE
"""Of a draw's largest array that are held at once, roughly."""


def _sizes_of(found: Any) -> dict[str, int]:
    if isinstance(found, Problem) and not found.batch_shape:
        grid = grid_of(found)
        return {"cells": len(grid), "users": grid.shape[1], TOTAL_USERS: int((grid >= 0).sum())}
    shape: tuple[int, ...] = np.shape(found.estimate) if isinstance(found, Channels) else ()
    is_plausible = len(shape) in (4, 5) and shape[-4] == shape[-3] and 0 not in shape
    return dict(zip(_SIZES, shape[-3:], strict=True)) if is_plausible else {}


def _traced_once(function: Any, view: PointView) -> tuple[Any, int] | None:
    """The shapes of a draw and the bytes of its largest array, if JAX can trace it, which costs no compilation."""

    def draw(key: Any) -> Any:
        found = function(key, view)
        if isinstance(found, Problem):
            return found
        return Channels(**{name: jnp.asarray(x) for name, x in vars(found).items() if x is not None})

    with contextlib.suppress(Exception, SystemExit), fixed_generator():
        if found := pure_trace(draw, np.zeros(2, np.uint32)):
            jaxpr, shapes = found
            made = [x.aval for equation in jaxpr.jaxpr.eqns for x in equation.outvars] + jax.tree.leaves(shapes)
            return shapes, max(16 * math.prod(getattr(x, "shape", ())) for x in made)
    return None


def _drawn_once(scenario: Scenario, point: Point, view: PointView, study: Study) -> tuple[Any, int]:
    """A plain draw and the bytes of its largest array. A second draw tells whether it depends on its key alone."""
    function, options = point["channel"].function, study.options
    task = Task((((), point),), options.trial_range[:1], (1, 1), options.seed, "", (), axes=tuple(scenario.axes))
    call = Call("channel", lambda _, key, point: function(key, point), dict)
    draws = [call_once(call, task, 0, None, view) for _ in range(2)]
    try:
        first, second = ([np.asarray(x) for x in jax.tree.leaves(draw)] for draw in draws)
    except (TypeError, ValueError):  # the sweep says what is wrong with it
        return None, 0
    if _sizes_of(draws[0]) and any(a.tobytes() != b.tobytes() for a, b in zip(first, second, strict=False)):
        warn(
            f"{described('channel', point)} gives other numbers for the same key, so its trials are neither paired "
            "across points nor repeatable; draw from the key, as with np.random.default_rng(key)"
        )
    return draws[0], max((x.nbytes for x in first), default=0)


def _probe_function(study: Study, point: Point) -> tuple[dict[str, int], set[str]]:
    """The sizes that a `channel` function draws, and the keys that have an effect with it."""
    value, view = point["channel"], PointView(point)
    with eagerly():
        found, largest = _traced_once(value.function, view) or _drawn_once(study.scenario, point, view, study)
    sizes = _sizes_of(found)
    is_told = {"cells", "users"} <= {*view.read, *study.scenario.settings}
    if is_told and sizes.get(TOTAL_USERS) == point["cells"] * point["users"]:
        sizes = {}  # the problem's budgets need not be those of its cells
    at_size = point | sizes
    value.reads = tuple(view.read)
    value.bytes_a_link = _COPIES * largest / (at_size["cells"] ** 2 * at_size["users"] * at_size["antennas"])
    used = {*view.read, "cells", "users", *(CHANNEL_KEYS if not isinstance(found, Problem) else ())}
    if isinstance(found, Channels) and found.error_bound is not None:
        used -= _BALL_SIZES - set(view.read)
    return sizes, used


def _probe_given(study: Study, point: Point) -> tuple[dict[str, Any], set[str]]:
    value, options = point["channel"], study.options
    trials = value.function
    if options.trials > trials.count:
        raise InputError(f"trials = {options.trials:,}, but {trials.name} holds only {trials.count:,}")
    sizes = {name: size for name in (*_SIZES, "rate_model") if (size := getattr(trials, name, None)) is not None}
    for name, size in sizes.items():
        if name in study.scenario.settings and point[name] != size:
            raise InputError(f"{name} = {point[name]}, but the trials of {trials.name} have {name} = {size}")
    if trials.total_users:
        sizes[TOTAL_USERS] = trials.total_users
    value.reads = tuple(sorted(trials.keys))
    return sizes, {*trials.keys, *sizes}


def _review_unused(scenario: Scenario, used: set[str]) -> None:
    """A key that would change built-in channels must not seem to have changed the user's."""
    channels = scenario.values("channel")
    if not all(map(is_own, channels)):
        return
    has_readers = any(is_own(x) for name in ("transform", "precoder") for x in scenario.values(name))
    names = {name for name, setting in scenario.settings.items() if setting.by_user or setting.swept}
    for name in sorted((names | set(scenario.varying)) & {*KEYS, *EXTRA_KEYS} - used - _ALWAYS_READ):
        if name in KEYS and scenario.values(name) == (KEYS[name].default,):
            continue
        if name in ("precoder", "bound", "link") or not has_readers:
            if all(channel.startswith(GIVEN) for channel in channels):
                keys = ", ".join(sorted(set(FIELD_KEYS) | used & {*KEYS, *EXTRA_KEYS} - set(_SIZES)))
                source = channels[0].removeprefix(GIVEN)
                raise InputError(
                    f"{name} cannot change the trials of {source}, which take the solver's keys and {keys}"
                )
            warn(f"{name} has no effect here: the channel {channels[0]} does not read it")


def _check_names(study: Study) -> None:
    scenario, options = study
    for name in FUNCTION_KEYS:
        for value in scenario.values(name):
            require_function(value, name)
    taken = {*VARIABLES, *sizes_of(1, 1), "trial"} - {"channel"}
    if clashes := sorted(taken & set(scenario.parameters)):
        raise InputError(f"the parameter {clashes[0]} has the name of a dataset or a dimension of results; rename it")
    if "channel" in scenario.axes and "channel" in options.save:
        raise InputError("save = channel cannot go with a swept channel, as both have one name; make them schemes")
    if scenario.parameters and not any(is_own(x) for name in FUNCTION_KEYS for x in scenario.values(name)):
        warn(f"the parameter {scenario.parameters[0]} has no effect here: only your own functions read parameters")


def _check_saved(study: Study) -> None:
    scenario, options = study
    points = [point for index, point in scenario.points() if index not in scenario.meaningless]
    if "position" in options.save and scenario.has_own_channel:
        raise InputError("save = position needs a built-in channel, which places its users")
    has_draws = any(is_cell_free(point) or point["rate_model"] == "hardening" for point in points)
    if has_draws and set(VECTORS) & set(options.save):
        raise InputError(
            "save = channel and beams store one fading draw a trial, so they cannot go with "
            "rate_model = hardening or layout = cell-free"
        )


def prepared(study: Study) -> Study:
    """The study, reviewed, and with the sizes of the user's own channels wherever the user has not set them."""
    _check_names(study)
    scenario = study.scenario
    used: set[str] = set()
    firsts = {point["channel"]: point for _, point in list(scenario.points())[::-1]} if scenario.has_own_channel else {}
    learnt: dict[str, Any] = {}
    gives_vectors = True
    for channel in filter(is_own, scenario.values("channel")):
        sizes, reads = (_probe_given if channel.startswith(GIVEN) else _probe_function)(study, firsts[channel])
        if sizes.get(TOTAL_USERS) == sizes.get("cells", 0) * sizes.get("users", 0) or {*_SIZES[:2]} & {
            *scenario.varying
        }:
            sizes.pop(TOTAL_USERS, None)
        if channel.startswith(GIVEN) and (odd := [x for x in sizes if learnt.get(x, sizes[x]) != sizes[x]]):
            raise InputError(f"the channels of this sweep differ in {odd[0]}; make them schemes that set it")
        learnt, used = sizes | learnt, used | reads
        gives_vectors &= reads >= CHANNEL_KEYS - _BALL_SIZES
    if scenario.has_own_channel and gives_vectors:
        # The keys then decide these, and summaries and plots may rely on them.
        learnt |= {name: KEYS[name].default for name in ("bandwidth", "min_rate")}
    unset = {name: size for name, size in learnt.items() if name not in (*scenario.settings, *scenario.varying)}
    if unset:
        settings = {name: Setting((key_of(name).parse(x),), False, by_user=False) for name, x in unset.items()}
        study = study._replace(scenario=scenario.overridden(settings))
    study.scenario.review()
    if scenario.has_own_channel:
        _review_unused(study.scenario, used)
    _check_saved(study)
    return study
