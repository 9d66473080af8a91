"""The fields of a `Problem`: their axes, and how a caller's arguments become arrays of those shapes."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.chunks import find_extremes
from mimo_jax.backend.context import eagerly, is_traced
from mimo_jax.backend.devices import is_on_card
from mimo_jax.core.errors import InputError, refuse_where

Array: TypeAlias = np.ndarray | jax.Array
"""NumPy's from an eager call, and JAX's under a transformation or on a GPU."""
ArrayLike: TypeAlias = complex | np.number | Sequence | Array

# The axes of each numeric field that follow the batch axes.
AXES = {
    "gain": ("receiver", "stream"),
    "noise": ("receiver",),
    "max_power": ("cell",),
    "min_rate": ("receiver",),
    "weight": ("receiver",),
    "self_interference": ("receiver",),
    "circuit_power": (),
    "bandwidth": (),
    "snr_gap": (),
    "amplifier_efficiency": (),
    "traffic_power": (),
    "data_share": (),
}
OPTIONAL_AXES = {
    "beta": ("bs", "cell", "user"),
    "constraint_matrix": ("constraint", "stream"),
    "true_gain": AXES["gain"],
    "true_self_interference": AXES["self_interference"],
}


def is_unchanged(new: Any, old: Any) -> bool:
    """Return whether `new` is known to be `old`, or copies of it along further batch axes."""
    if new is old or is_traced(new, old):
        return new is old
    try:
        new = np.asarray(to_real_array("gain", new))
        return np.array_equal(new, np.broadcast_to(old, new.shape), equal_nan=True)
    except ValueError:
        return False


def broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast an array to a shape, and leave it on its device and in its precision."""
    if not is_on_card(array):
        return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, shape)
    with eagerly():
        return jnp.broadcast_to(array, shape)


def broadcast_tree(tree: Any, own_axes: int, batch: tuple[int, ...]) -> Any:
    """Broadcast a pytree whose arrays have `own_axes` batch axes to the batch shape."""
    return jax.tree.map(lambda x: broadcast(x, batch + x.shape[own_axes:]), tree)


def to_real_array(name: str, value: Any, traced: bool = False) -> Any:
    """Return `value` as real numbers: JAX's under tracing, as they are on a GPU, and otherwise NumPy's in float64."""
    stays = is_on_card(value) and not traced
    try:
        array = value if stays else (jnp if traced else np).asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a rectangular array of numbers") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex, but must be real; Problem.from_channels takes channel vectors")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a number or an array of numbers in SI units, not {value!r:.60}")
    return array if stays else array.astype(float, copy=False)


def read_labels(cell: Any, users: int) -> tuple[int, ...]:
    """Return each user's cell label. Without labels, each user is a cell of its own."""
    if cell is None:
        return tuple(range(users))
    if is_traced(cell):
        raise InputError("cell fixes array shapes, so it cannot be traced: pass a list or a NumPy array")
    labels = np.asarray(to_real_array("cell", cell))
    if labels.shape != (users,):
        raise InputError(f"cell must list one label for each of the {users} users, not shape {labels.shape}")
    if not np.all(np.isfinite(labels) & (labels == np.round(labels)) & (labels >= 0)):
        raise InputError("cell must hold whole numbers from 0 up")
    return tuple(int(label) for label in labels)


def list_limit_rows(problem: Any) -> Any:
    """Return the matrix A of a `Problem`'s limits A·p ≤ `max_power`, also where its cells state them."""
    if problem.cell is None:
        return problem.constraint_matrix
    rows = (np.unique(problem.cell)[:, None] == np.array(problem.cell)).astype(problem.gain.dtype)
    return np.broadcast_to(rows, problem.batch_shape + rows.shape)


def read_constraint_matrix(given: Any, cell: Any, users: int, traced: bool) -> Any:
    """Return the matrix A of the limits A·p ≤ b as an array, or refuse it."""
    if cell is not None:
        raise InputError(
            "give either cell or constraint_matrix, not both: the matrix states all limits (use cell=None)"
        )
    matrix = to_real_array("constraint_matrix", given, traced)
    if matrix.ndim < 2 or matrix.shape[-1] != users or not matrix.shape[-2]:
        raise InputError(
            f"constraint_matrix must have shape [..., constraint, stream] with {users} streams, not {matrix.shape}"
        )
    if not traced:
        check_constraint_matrix(matrix)
    return matrix


def check_constraint_matrix(matrix: Any) -> None:
    """Refuse a negative entry, and a stream that no row limits."""
    if not matrix.size:
        return
    least, largest = find_extremes(matrix)
    if not (least >= 0 and largest < np.inf):
        matrix = np.asarray(matrix)
        refuse_where(~((matrix >= 0) & (matrix < np.inf)), "constraint_matrix", matrix, "finite and at least 0")
    with eagerly():
        tightest = matrix.max(-2)
    if find_extremes(tightest)[0] == 0:
        *trial, stream = np.argwhere(np.asarray(tightest) == 0)[0].tolist()
        raise InputError(
            f"no row of constraint_matrix{trial or ''} limits stream {stream}: every column needs an entry above 0"
        )


def infer_beta_axes(shape: tuple[int, ...], cells: int, users: int) -> tuple[int, ...]:
    """Return the sizes of [bs, cell, user]. On the uplink and in a cell-free network, the budgets do not tell them."""
    by_budgets = (cells, cells, users // cells) if cells else (1, 1, users)
    if cells in (0, 1, users) and len(shape) >= 3 and shape[-2] * shape[-1] == users and shape[-3:-1] != (1, cells):
        return shape[-3:]
    return by_budgets


def widen_batch(batch: tuple[int, ...], name: str, shape: tuple[int, ...], axes: tuple[str, ...], tail: tuple) -> tuple:
    """Return the batch shape that also holds a field of this shape, whose own axes have the sizes `tail`."""
    try:
        full = np.broadcast_shapes(shape, batch + tail)
        if full[len(full) - len(tail) :] == tail:
            return full[: len(full) - len(tail)]
    except ValueError:
        pass
    raise InputError(f"{name} has shape {shape}, which does not fit [{', '.join(('...', *axes))}] = {batch + tail}")
