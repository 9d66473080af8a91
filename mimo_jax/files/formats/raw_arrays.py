"""Reading parts of an array that lies uncompressed in a file.

A memory map would do the same, but the system kills a process that touches one whose file has been cut short.
"""

import functools
from typing import BinaryIO

import numpy as np

from mimo_jax.files.formats.stored import Stored


def _read_part(file: BinaryIO, offset: int, shape: tuple, dtype: np.dtype, strides: tuple, where: tuple) -> np.ndarray:
    where += (slice(None),) * (len(shape) - len(where))
    parts = [range(size)[part] for size, part in zip(shape, where, strict=True)]
    order = sorted(range(len(parts)), key=lambda axis: -strides[axis])
    values = np.empty([len(parts[axis]) for axis in order], dtype)
    # The innermost axes that are wanted whole, and the next one, lie in the file as one run of bytes.
    outer, run_bytes = list(order), dtype.itemsize
    while outer and (strides[outer[-1]] == run_bytes or len(parts[outer[-1]]) == 1):
        run_bytes *= len(parts[outer.pop()])
    starts = np.array([offset + sum(part.start * stride for part, stride in zip(parts, strides, strict=True))])
    for axis in outer:
        starts = np.add.outer(starts, strides[axis] * np.arange(len(parts[axis]))).ravel()
    runs = values.reshape(-1).view(np.uint8).reshape(len(starts), run_bytes)
    for start, run in zip(starts.tolist(), runs, strict=True):
        file.seek(start)
        if file.readinto(run) < run_bytes:  # type: ignore[attr-defined]
            raise EOFError("an array ends early")
    return values.transpose(np.argsort(order))


def locate_array(file: BinaryIO, offset: int, shape: tuple, dtype: np.dtype, strides: tuple) -> Stored:
    """Return the array that starts at the byte `offset` of an open file. Its `strides` are in bytes, as NumPy's are."""
    return Stored("", shape, dtype.kind == "c", functools.partial(_read_part, file, offset, shape, dtype, strides))
