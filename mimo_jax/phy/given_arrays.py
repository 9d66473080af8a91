"""Checks of the arrays that a user gives with their channels."""

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import is_traced
from mimo_jax.core.errors import InputError, refuse_where
from mimo_jax.core.outage import LEAST_DRAWS


def convert_array(name: str, value: Any, kind: type) -> Any:
    """Return `value` as an array of this kind, `complex` or `float`, without looking at its values."""
    try:
        array = (jnp if is_traced(value) else np).asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in ("biufc" if kind is complex else "biuf"):
        raise InputError(f"{name} must hold {'' if kind is complex else 'real '}numbers, not {array.dtype}")
    return array.astype(kind, copy=False)


def read_array(name: str, value: Any, kind: type) -> Any:
    """Return `value` as finite complex numbers, or as finite real ones of at least 0. Traced values cannot be seen."""
    array = convert_array(name, value, kind)
    if not is_traced(array):
        refuse_where(~np.isfinite(array), name, array, "finite")
        if kind is float:
            refuse_where(array < 0, name, array, "at least 0")
    return array


def align_axes(name: str, array: Any, shape: tuple[int, ...], axes: str) -> Any:
    """Return `array` with as many axes as `shape`, to which it must broadcast. `axes` names them in the refusal."""
    with contextlib.suppress(ValueError):
        if np.broadcast_shapes(array.shape, shape) == shape:
            return array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
    raise InputError(f"{name} has shape {array.shape}, which does not fit [..., {axes}] = {shape}")


def check_draw_count(draws: int) -> None:
    """Refuse to take the hardening bound's means over too few fading draws."""
    if draws < LEAST_DRAWS:
        raise InputError(
            f"the hardening bound needs at least {LEAST_DRAWS} fading draws, but these channels have {draws}: so few "
            "understate the variance of the gains, and give rates that are too high"
        )
