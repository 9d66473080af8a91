"""Checks of the arrays that a user gives with their channels."""

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import is_traced
from mimo_jax.core.errors import InputError, refuse_where


def checked_array(name: str, value: Any, kind: type) -> Any:
    """`value` as complex or as non-negative real numbers. Traced values can only be checked for type."""
    try:
        array = (jnp if is_traced(value) else np).asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in ("biufc" if kind is complex else "biuf"):
        raise InputError(f"{name} must hold {'' if kind is complex else 'real '}numbers, not {array.dtype}")
    if not is_traced(array):
        refuse_where(~np.isfinite(array), name, array, "finite")
        if kind is float:
            refuse_where(array < 0, name, array, "at least 0")
    return array.astype(kind, copy=False)


def broadcastable(name: str, array: Any, shape: tuple[int, ...], axes: str) -> Any:
    """`array` with as many axes as `shape`, to which it must broadcast."""
    with contextlib.suppress(ValueError):
        if np.broadcast_shapes(array.shape, shape) == shape:
            return array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
    raise InputError(f"{name} has shape {array.shape}, which does not fit [..., {axes}] = {shape}")
