"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is unpickled."""

import contextlib
import functools
import math
import struct
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.files.formats.raw_arrays import locate_array
from mimo_jax.files.formats.stored import NOT_NUMBERS, Contents, Stored, load_lazily, report_damage

WHOLE_BYTES = 2**26
"""An array under this size is read in one piece, which is faster, and checks the checksum of a .npz."""


def _describe_array(raw: BinaryIO, opener: Callable[[], IO[bytes]], size: int, offset: int | None) -> Stored | str:
    """Return the array in NumPy's format that `opener` gives as `size` bytes, or else say what those hold.

    The same bytes start at `offset` in the file `raw`. That is None if they are compressed there.
    """
    with opener() as file:
        first_version = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = header(file)
        start = file.tell()
    if dtype.hasobject:
        return "made of pickled objects, which are never loaded; save a plain numeric array"
    if dtype.kind not in "biufc":
        return NOT_NUMBERS
    needed = math.prod(shape) * dtype.itemsize
    if start + needed > size:
        raise EOFError(f"an array of shape {shape} needs {needed:,} bytes, but has {size - start:,}")
    if offset is not None and needed >= WHOLE_BYTES:
        faster_axes = [shape[:axis] if fortran else shape[axis + 1 :] for axis in range(len(shape))]
        strides = tuple(dtype.itemsize * math.prod(sizes) for sizes in faster_axes)
        return locate_array(raw, offset + start, shape, dtype, strides)

    def load() -> np.ndarray:
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return load_lazily(shape, dtype.kind == "c", load)._replace(held=needed)


def read_npy(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    raw = stack.enter_context(path.open("rb"))
    contents.add("array", _describe_array(raw, lambda: path.open("rb"), path.stat().st_size, 0))


def _join_sparse(contents: Contents, path: Path) -> None:
    """Put the matrix that `scipy.sparse.save_npz` wrote in the place of its parts."""
    import scipy.sparse

    parts = dict(contents.arrays)
    shape = tuple(parts["shape"].read((slice(None),)).tolist())
    matrix = load_lazily(shape, parts["data"].is_complex, lambda: scipy.sparse.load_npz(path))
    contents.arrays.clear()
    contents.unusable.clear()
    contents.add("array", matrix._replace(held=matrix.held + sum(part.held for part in parts.values())))


def read_npz(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    archive = stack.enter_context(zipfile.ZipFile(path))
    if not any(name.endswith(".npy") for name in archive.namelist()):
        raise InputError(f"{path} is a zip archive without NumPy arrays; save a spreadsheet as CSV")
    raw = stack.enter_context(path.open("rb"))
    for member in archive.infolist():
        name = member.filename.removesuffix(".npy")
        if name == member.filename:
            contents.add(name, NOT_NUMBERS)
            continue
        offset = None
        if member.compress_type == zipfile.ZIP_STORED:
            # A member's header has 30 bytes, and ends in the lengths of the two fields that follow it.
            raw.seek(member.header_offset + 26)
            offset = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
        with report_damage(f"{name} in {path}"):
            contents.add(name, _describe_array(raw, functools.partial(archive.open, member), member.file_size, offset))
    arrays = contents.arrays
    if "format" in contents.unusable and "data" in arrays and "shape" in arrays and arrays["shape"].shape == (2,):
        _join_sparse(contents, path)
