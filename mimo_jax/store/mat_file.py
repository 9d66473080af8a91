"""Writing MATLAB's version 5 files, as laid out in MathWorks' "MAT-File Format".

`scipy.io.savemat` stores text as UTF-8, which Octave 7 cuts short if it is not ASCII: the schemes "α=1" and "α=2" both
load as "α=". MATLAB and Octave read UTF-16 whole. SciPy cannot read its surrogate pairs, so text that would need one is
stored as UTF-32.
"""

import itertools
import re
import struct
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

_HEADER = b"MATLAB 5.0 MAT-file, written by mimo-jax".ljust(116) + bytes(8) + b"\x00\x01IM"
_INT8, _INT32, _UINT32, _DOUBLE, _INT64, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 9, 12, 14, 17, 18
_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS, _DOUBLE_CLASS, _INT64_CLASS = 1, 2, 4, 6, 14
_COMPLEX_FLAG = 0x800
_LONGEST_NAME = 63
_KEYWORDS = """
    break case catch classdef continue else elseif end for function global if otherwise parfor persistent return spmd
    switch try while
"""


def make_identifiers(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """Return for each name a distinct one that MATLAB allows for a variable or a field."""
    used, found = {*taken, *_KEYWORDS.split()}, {}
    for name in names:
        plain = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))
        candidates = itertools.chain([plain[:_LONGEST_NAME]], (f"{plain[:56]}_{n}" for n in itertools.count(2)))
        found[name] = next(candidate for candidate in candidates if candidate not in used)
        used.add(found[name])
    return found


def _pack_element(kind: int, *parts: bytes) -> list[bytes]:
    size = sum(map(len, parts))
    if 0 < size <= 4:  # such an element lies inside its tag
        return [struct.pack("<HH", kind, size), *parts, bytes(4 - size)]
    return [struct.pack("<II", kind, size), *parts, bytes(-size % 8)]


def _pack_contents(value: Any) -> tuple[int, tuple[int, ...], list[bytes]]:
    """Return the class, the shape and the elements that hold the values."""
    if isinstance(value, Mapping):
        names = (field.encode().ljust(_LONGEST_NAME + 1, b"\0") for field in make_identifiers(value).values())
        fields = _pack_element(_INT32, struct.pack("<i", _LONGEST_NAME + 1)) + _pack_element(_INT8, *names)
        return _STRUCT_CLASS, (1, 1), fields + [part for item in value.values() for part in _pack_matrix("", item)]
    if isinstance(value, str):
        kind, encoding = (_UTF32, "utf-32-le") if max(value, default="") > "\uffff" else (_UTF16, "utf-16-le")
        return _CHAR_CLASS, (1 if value else 0, len(value)), _pack_element(kind, value.encode(encoding, "replace"))
    if isinstance(value, int) and 2**53 < abs(value) < 2**63:  # a seed that no double holds
        return _INT64_CLASS, (1, 1), _pack_element(_INT64, struct.pack("<q", value))
    items = value.tolist() if isinstance(value, np.ndarray) and value.dtype.kind == "U" else value
    if isinstance(items, list) and not (items and all(isinstance(item, int | float) for item in items)):
        return _CELL_CLASS, (1, len(items)), [part for item in items for part in _pack_matrix("", item)]
    array = np.asarray(value)
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    elements = [part for x in parts for part in _pack_element(_DOUBLE, x.astype("<f8", copy=False).tobytes("F"))]
    kind = _DOUBLE_CLASS | _COMPLEX_FLAG if array.dtype.kind == "c" else _DOUBLE_CLASS
    return kind, (*array.shape, 1, 1)[: max(array.ndim, 2)], elements


def _pack_matrix(name: str, value: Any) -> list[bytes]:
    kind, shape, elements = _pack_contents(value)
    flags, sizes = (
        _pack_element(_UINT32, struct.pack("<II", kind, 0)),
        _pack_element(_INT32, np.array(shape, "<i4").tobytes()),
    )
    return _pack_element(_MATRIX, *flags, *sizes, *_pack_element(_INT8, name.encode()), *elements)


def write_mat(path: Path, variables: Iterable[tuple[str, Any]]) -> None:
    """Write the variables one at a time.

    A mapping becomes a struct, a list of words a row of cells, and a vector a column. Whole numbers become doubles, as
    MATLAB would round all arithmetic on its integers.
    """
    with path.open("wb") as file:
        file.write(_HEADER)
        for name, value in variables:
            file.writelines(_pack_matrix(name, value))
