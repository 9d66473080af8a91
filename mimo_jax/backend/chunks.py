"""Eager calls on a batch of any size, as chunks of a few compiled sizes."""

import math
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import FEW_GAINS, eagerly, on_gpu, to_numpy
from mimo_jax.backend.devices import batch_capacity, describe_hardware, is_on_card, pad_batch_size
from mimo_jax.backend.memory import run_within_memory
from mimo_jax.backend.tiers import Tier, run_in_tier
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.core.limits import core_count

THREADS_A_CARD = 2
"""While one thread copies a chunk to or from the host, the other keeps the card computing."""
_FEW_ROWS, _FEW_LARGE_GAINS = 64, 2**20
"""A handful of large problems is a short job too. It is seldom repeated, and often followed by another size."""
_ALIGNMENT, _SMALL_BYTES = 64, 2**14


def find_extremes(x: Any) -> tuple[Any, Any]:
    """The least and the largest entry, or NaN if there is one. Of an array on a card, only these reach the host."""
    if isinstance(x, np.ndarray):
        x = x[tuple(slice(None if stride else 1) for stride in x.strides)]  # what is broadcast is read once
        return (x.item(), x.item()) if x.size == 1 else (x.min(), x.max())
    if not is_on_card(x):
        return x.min(), x.max()
    with eagerly():
        return tuple(np.asarray(jnp.where(jnp.isnan(x).any(), jnp.nan, jnp.stack([x.min(), x.max()]))))


class _Chunk(NamedTuple):
    rows: range
    footprint: int
    """The compiled count of rows, to which the chunk is padded."""

    def halves(self) -> list["_Chunk"]:
        half = -(-self.footprint // 2)
        return [_Chunk(rows, half) for rows in (self.rows[:half], self.rows[half:]) if rows]


def _allocate_aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that a CPU's kernels read in place. Each of them would copy one that NumPy has placed."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def _pad_rows(x: Any, chunk: _Chunk, device: Any) -> Any:
    """The chunk's rows of `x`, in double precision. An array on a card goes to `device` directly."""
    part, missing = x[chunk.rows.start : chunk.rows.stop], chunk.footprint - len(chunk.rows)
    if is_on_card(x):
        part = jax.device_put(part, device).astype(x.dtype if x.dtype == bool else jnp.promote_types(x.dtype, float))
        return jnp.pad(part, [(0, missing)] + [(0, 0)] * (x.ndim - 1))
    if on_gpu() and len(part) and not part.strides[0]:  # one value for the whole batch is sent once
        return jnp.broadcast_to(part[:1], (chunk.footprint, *x.shape[1:]))
    if not missing and part.nbytes < _SMALL_BYTES and not on_gpu():
        return np.ascontiguousarray(part)
    padded = _allocate_aligned((chunk.footprint, *x.shape[1:]), x.dtype)
    padded[: len(part)], padded[len(part) :] = part, 0
    return jnp.asarray(padded) if on_gpu() else padded  # or each kernel that reads it would send it again


class Job(NamedTuple):
    """What `run_in_chunks` needs to know of a function."""

    kind: Hashable
    """Equal for calls that need the same memory for a row."""
    row_bytes: int
    row_gains: int
    thread_safe: bool
    most_rows: int | None = None
    """For work that is slow for its size, so that it still spreads over the cores and can be interrupted."""


def is_short(rows: int, row_gains: int) -> bool:
    """Whether a job is over before good code for it would be ready."""
    return rows * row_gains <= (_FEW_LARGE_GAINS if rows <= _FEW_ROWS else FEW_GAINS)


def run_in_chunks(function: Callable[..., Any], arrays: tuple, job: Job, device: Any) -> Any:
    """`function(*arrays, wanted)` on the device, as NumPy arrays. `wanted` is false for the rows of padding."""
    rows, hardware = len(jax.tree.leaves(arrays)[0]), describe_hardware([device])
    capacity = batch_capacity(hardware, job.row_bytes)
    # A lone problem is often one of many in a loop, and would wait for all the rows of padding.
    size = 1 if rows == 1 and not hardware.gpu else pad_batch_size(rows, min(capacity, job.most_rows or capacity))

    tier = Tier(Effort.QUICK if is_short(rows, job.row_gains) else Effort.FAST_CODE, can_rehearse=job.thread_safe)

    def compute(chunk: _Chunk) -> Any:
        def work() -> Any:
            padded = jax.tree.map(lambda x: _pad_rows(x, chunk, device), arrays)
            return to_numpy(function(*padded, np.arange(chunk.footprint) < len(chunk.rows)))

        result = run_in_tier(work, device, (job.kind, chunk.footprint), tier)
        return result if len(chunk.rows) == chunk.footprint else jax.tree.map(lambda x: x[: len(chunk.rows)], result)

    def from_row(first: int) -> list[Any]:
        return run_within_memory(compute, _Chunk(range(rows)[first : first + size], size), device, job.kind)

    firsts = range(0, max(rows, 1), size)
    if len(firsts) == 1 or not job.thread_safe:
        parts = list(map(from_row, firsts))
    else:
        with ThreadPoolExecutor(THREADS_A_CARD if hardware.gpu else core_count()) as pool:
            parts = list(pool.map(from_row, firsts))
    return jax.tree.map(lambda *xs: np.concatenate(xs), *(result for part in parts for result in part))
