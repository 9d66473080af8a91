"""MATLAB's files before v7.3.

SciPy reads the values, but only a whole variable at a time, and tells nothing of what a struct or a cell array holds
before that. A file that is too large must be refused unread, so the shapes come from the headers, as laid out in
MathWorks' "MAT-File Format".
"""

import functools
import math
import struct
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import scipy.io
import scipy.sparse

from mimo_jax.core.errors import InputError
from mimo_jax.core.limits import check_memory
from mimo_jax.files.formats.containers import Elements, Node, add_variable, build_struct_array
from mimo_jax.files.formats.stored import NOT_NUMBERS, Contents, load_lazily, wrap_if_numeric

_HEADER_BYTES, _BLOCK_BYTES = 128, 2**20
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _SPARSE, _OPAQUE = 1, 2, 5, 17
_NUMERIC = range(_SPARSE, 16)
_COMPLEX_FLAG = 0x800


class _Stream:
    """One variable's bytes, inflated a block at a time if they are compressed."""

    def __init__(self, file: IO[bytes], order: str, compressed: bool) -> None:
        self._file, self.order, self._inflater = file, order, zlib.decompressobj() if compressed else None
        self._block, self._start, self.position = b"", 0, 0

    def read(self, count: int) -> bytes:
        while self._start + len(self._block) < self.position + count:
            passed = min(self.position - self._start, len(self._block))
            self._block, self._start = self._block[passed:] + self._read_block(), self._start + passed
        self.position += count
        return self._block[self.position - count - self._start : self.position - self._start]

    def _read_block(self) -> bytes:
        data = (self._inflater and self._inflater.unconsumed_tail) or self._file.read(2**16)
        block = self._inflater.decompress(data, _BLOCK_BYTES) if self._inflater else data
        if not block and (not data or (self._inflater and self._inflater.eof)):
            raise EOFError("a variable ends early")
        return block

    def read_tag(self) -> tuple[int, int]:
        return struct.unpack(self.order + "II", self.read(8))

    def read_element(self) -> bytes:
        """Return the next part of a header. One of up to four bytes lies inside its tag."""
        tag = self.read(8)
        kind, size = struct.unpack(self.order + "II", tag)
        if kind >> 16:
            return tag[4 : 4 + (kind >> 16)]
        if size > _BLOCK_BYTES:
            raise ValueError("a variable's header is too long")
        return self.read(size + -size % 8)[:size]

    def read_integers(self) -> tuple[int, ...]:
        data = self.read_element()
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)


def _narrow_loader(load: Callable[[], Any], place: int, field: str | None) -> Callable[[], Any]:
    """Return the function that loads one element of the cell array, or of the struct array's field, of `load`."""

    def load_element() -> Any:
        container = load() if field is None else load()[field]
        return container.T.flat[place]

    return load_element


def _parse_variable(stream: _Stream, size: int, load: Callable[[], Any]) -> tuple[str, Node]:
    """Return the name and the structure of the variable in the next `size` bytes. `load` gives its values."""
    if not size:
        return "", "empty"
    flags = stream.read_integers()[0]
    kind, shape = flags & 0xFF, () if flags & 0xFF == _OPAQUE else stream.read_integers()
    name = stream.read_element().decode("latin1")

    def read_child(place: int, field: str | None = None) -> Node:
        size = stream.read_tag()[1]
        end = stream.position + size
        node = _parse_variable(stream, size, _narrow_loader(load, place, field))[1]
        stream.position = end
        return node

    if kind in _NUMERIC:
        array = load_lazily(shape, bool(flags & _COMPLEX_FLAG), load, matlab=True)
        return name, array if kind == _SPARSE or array.is_complex else array._replace(held=0)
    if kind == _CELL:
        return name, Elements(shape, [read_child(place) for place in range(math.prod(shape))])
    if kind != _STRUCT:
        return name, NOT_NUMBERS
    width, text = stream.read_integers()[0], stream.read_element()
    names = [text[at : at + width].split(b"\0")[0].decode("latin1") for at in range(0, len(text), width or 1)]
    if len(set(names)) < len(names):
        return name, "a struct with several fields of one name"
    fields: dict[str, list[Node]] = {field: [] for field in names}
    for place in range(math.prod(shape) if names else 0):
        for field in names:
            fields[field].append(read_child(place, field))
    return name, build_struct_array(shape, fields)


def _load_variables(path: Path, names: list[str] | None = None) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore"):
            return scipy.io.loadmat(str(path), appendmat=False, variable_names=names)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None


def _add_next(contents: Contents, path: Path, file: IO[bytes], order: str) -> None:
    """Enter the variable at the file's position, and move to the next."""
    kind, size = struct.unpack(order + "II", file.read(8))
    end, stream = file.tell() + size, _Stream(file, order, kind == _COMPRESSED)
    if end > path.stat().st_size:
        raise EOFError("a variable ends early")
    if kind == _COMPRESSED:
        kind, size = stream.read_tag()
    if kind != _MATRIX:
        raise ValueError(f"it has data of type {kind} where a variable should start")

    @functools.cache
    def load() -> Any:
        return _load_variables(path, [name])[name]

    name, node = _parse_variable(stream, size, load)
    if name:
        add_variable(contents, name, node, loaded=size)
    file.seek(end)


def _read_version_4(contents: Contents, path: Path) -> None:
    """Enter the variables of a file of version 4, which has neither compression nor structs."""
    check_memory(4 * path.stat().st_size, "save the file with the option -v7.3")
    for name, value in _load_variables(path).items():
        if scipy.sparse.issparse(value):
            contents.add(name, load_lazily(value.shape, value.dtype.kind == "c", value.tocoo, matlab=True))
        else:
            contents.add(name, wrap_if_numeric(value, matlab=True))


def read_mat(contents: Contents, path: Path) -> None:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if 0 in header[:4]:
            return _read_version_4(contents, path)
        if header[126:] not in (b"IM", b"MI"):
            raise InputError(f"{path} is truncated, or not in MATLAB's binary format; save it with the option -v7")
        while file.tell() < path.stat().st_size:
            _add_next(contents, path, file, "<" if header[126:] == b"IM" else ">")
