"""Calling a user's `beamformer`, which designs the beams of all stations together, and perhaps their powers."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import is_traced
from mimo_jax.channel.cellular.config import compute_noise_power
from mimo_jax.functions.answers import Fault, PointView, describe_value, list_keywords, to_numbers
from mimo_jax.functions.calling import Call, call_on_trials
from mimo_jax.phy.channels import Channels
from mimo_jax.scenario.task import Task

DESIGN_POWER = "design_power"
"""The entry of a draw's datasets that holds a beamformer's powers, [trial, cell, user]. No file stores it."""


class Design(NamedTuple):
    """What a user's function has chosen."""

    beams: Any
    """[..., bs, user, antenna]."""
    power: Any = None
    """[..., bs, user], in W. It is None if the solver is to choose them."""


class _PointWithNoise(Mapping):
    """A point whose `noise`, if it is not set, follows from the keys of the receivers."""

    def __init__(self, view: PointView) -> None:
        self._view = view

    def __getitem__(self, name: str) -> Any:
        is_derived = name == "noise" and name not in self._view.unread
        return compute_noise_power(self) if is_derived else self._view[name]  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._view.unread:
            raise AttributeError(name)
        return self._view[name]

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._view, "noise"]))

    def __len__(self) -> int:
        return len({*self._view, "noise"})


def _read_design(found: Any, estimate: Any) -> Design:
    """Return the beams, or the pair of beams and powers, that a beamformer has returned for one draw's estimates."""
    shape = estimate.shape[-3:]
    is_pair = isinstance(found, tuple | list) and len(found) == 2 and _count_axes(found[0]) == len(shape)
    given_beams, given_power = found if is_pair else (found, None)
    if (beams := to_numbers(given_beams, "biufc")) is None or beams.shape != shape:
        raise Fault(
            f"must return beams of shape [bs, user, antenna] = {shape}, alone or in a pair with their powers, "
            f"not {describe_value(given_beams)}"
        )
    if given_power is None:
        return Design(beams.astype(complex))
    if (power := to_numbers(given_power, "biuf")) is None or power.shape not in (shape[:2], (shape[0] * shape[1],)):
        raise Fault(
            f"must return real powers of shape [bs, user] = {shape[:2]}, not {describe_value(given_power, True)}"
        )
    xp = jnp if is_traced(beams, power, estimate) else np
    # A design that has no answer need not make up beams for it.
    beams = xp.where(xp.isnan(power).all(), estimate[np.arange(shape[0]), np.arange(shape[0])], beams)
    return Design(beams.astype(complex), power.reshape(shape[:2]).astype(float))


def _count_axes(value: Any) -> int | None:
    array = to_numbers(value, "biufc")
    return None if array is None else array.ndim


def _find_faults(design: Design) -> dict[str, Any]:
    xp = design.beams.__array_namespace__()
    faults = {"returned NaN or an infinity in its beams": ~xp.isfinite(design.beams).all()}
    if design.power is not None:
        is_usable = ((design.power >= 0) & (design.power < np.inf)).all() | xp.isnan(design.power).all()
        faults["returned a power that is negative, infinite or NaN; only all of them may be NaN"] = ~is_usable
    return faults


def call_beamformer(task: Task, known: Channels, knows_noise: bool = True) -> tuple[Design, set[str]]:
    """Return the design of the user's beamformer at the task's only point, and the names that it read of the point.

    Args:
        task: Names the point, the seed and the trials.
        known: What the stations know, with the trial as its first axis. A variance may be a 1 × 1 covariance.
        knows_noise: Whether the point's keys give the noise power, which a file may hold instead.
    """
    function = task.point["beamformer"].value
    takes_key = bool(list_keywords(function, ("key",), positional=2))
    if known.error_covariance is not None and known.error_covariance.shape[-1] == 1:
        known = dataclasses.replace(known, error_covariance=None, error_variance=known.error_covariance[..., 0, 0].real)

    def invoke(channels: Channels, key: Any, view: PointView) -> Design:
        point = _PointWithNoise(view) if knows_noise else view

        def design_for_draw(estimate: Any, key: Any) -> Design:
            given = dataclasses.replace(channels, estimate=estimate)
            return _read_design(function(given, point, **({"key": key} if takes_key else {})), estimate)

        if channels.estimate.ndim == 4:
            return design_for_draw(channels.estimate, key)
        keys = jax.random.split(key, len(channels.estimate)) if takes_key else np.zeros(len(channels.estimate))
        if is_traced(channels):
            design = jax.vmap(design_for_draw)(channels.estimate, keys)
        else:
            each = list(map(design_for_draw, channels.estimate, np.asarray(keys)))
            design = Design(
                np.stack([x.beams for x in each]), next((x.power for x in each if x.power is not None), None)
            )
        if design.power is not None:
            raise Fault("must return beams alone under rate_model = hardening, where powers hold for all fading draws")
        return design

    def make_blank(channels: Channels) -> Design:
        return Design(channels.estimate[..., 0, :, :])

    return call_on_trials(
        Call("beamformer", invoke, _find_faults, make_blank, ("cells", "users", "antennas")), task, known
    )
