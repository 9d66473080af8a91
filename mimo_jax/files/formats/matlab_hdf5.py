"""The variables that MATLAB (-v7.3) and Octave (-hdf5) lay out in HDF5."""

import math
import re
from typing import Any

import h5py
import numpy as np

from mimo_jax.files.formats.containers import Elements, Node, build_struct_array
from mimo_jax.files.formats.hdf5_arrays import describe_dataset
from mimo_jax.files.formats.netcdf import list_strings
from mimo_jax.files.formats.stored import NOT_NUMBERS, Stored, load_lazily

_MOST_ELEMENTS = 10**6
_NUMERIC_CLASS = re.compile(r"|double|single|logical|u?int\d+")
_NUMERIC_TYPE = re.compile(r"bool|(?:(?:bool|float|complex|u?int\d+) )*(?:scalar|matrix)")


def _describe_sparse(shape: tuple[int, int], group: h5py.Group, rows: str, starts: str) -> Stored | str:
    """Return a matrix that is stored in compressed columns. One that is all zeros may have neither values nor rows."""
    values = describe_dataset(group["data"], matlab=False) if "data" in group else None
    if isinstance(values, str):
        return values

    def load() -> Any:
        import scipy.sparse

        if values is None:
            return np.zeros(shape)
        pointers = np.ravel(group[starts]).astype(np.int64)
        used = (slice(int(pointers[-1])),)
        indices = np.ravel(group[rows][used]).astype(np.int64)
        return scipy.sparse.csc_array((np.ravel(values.read(used)), indices, pointers), shape)

    return load_lazily(shape, bool(values and values.is_complex), load, matlab=True)


def _is_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _follow_references(dataset: h5py.Dataset, above: frozenset) -> list[Node]:
    file = dataset.file
    return [describe_matlab(file[place], above) if place else "empty" for place in np.ravel(dataset[()])]


def describe_matlab(item: Any, above: frozenset = frozenset()) -> Node:
    """Return the structure of a MATLAB variable. `above` holds the groups and cell arrays that lead to it."""
    if item is None or item.id in above:
        return "a link that leads to no array"
    attributes, above = item.attrs, above | {item.id}
    kind = "".join(list_strings(attributes.get("MATLAB_class", "")))
    if "MATLAB_empty" in attributes:
        return "empty"
    if _is_references(item):
        if item.size > _MOST_ELEMENTS:
            return f"a cell array of more than {_MOST_ELEMENTS:,} elements; join them into one array"
        return Elements(item.shape[::-1], _follow_references(item, above))
    if isinstance(item, h5py.Dataset):
        return describe_dataset(item, matlab=True) if _NUMERIC_CLASS.fullmatch(kind) else NOT_NUMBERS
    if "MATLAB_sparse" in attributes:
        return _describe_sparse((int(attributes["MATLAB_sparse"]), item["jc"].size - 1), item, "ir", "jc")
    if kind not in ("", "struct") or not isinstance(item, h5py.Group):
        return NOT_NUMBERS
    members = {name: item.get(name) for name in item}
    fields = {name: describe_matlab(member, above) for name, member in members.items()}
    # The fields of a struct array are references like a cell array's, but have no class.
    by_element = [_is_references(member) and "MATLAB_class" not in member.attrs for member in members.values()]
    return _join_fields(fields) if by_element and all(by_element) else fields


def _join_fields(fields: dict[str, Node]) -> Node:
    """Return the struct array that is stored as one cell array for each field."""
    columns = {name: node for name, node in fields.items() if isinstance(node, Elements)}
    if not columns or len(columns) < len(fields):
        return fields
    return build_struct_array(next(iter(columns.values())).shape, {name: node.items for name, node in columns.items()})


def is_octave(item: Any) -> bool:
    return isinstance(item, h5py.Group) and "OCTAVE_NEW_FORMAT" in item.attrs


def describe_octave(group: h5py.Group) -> Node:
    """Return the structure of an Octave variable, which is a group with its `type` and its `value`."""
    kind, value = "".join(list_strings(group["type"][()])), group.get("value")
    if value is None or "OCTAVE_EMPTY_MATRIX" in (*group.attrs, *value.attrs):
        return "empty"
    if _NUMERIC_TYPE.fullmatch(kind):
        array = describe_dataset(value, matlab=True)
        if isinstance(array, Stored) and not array.shape:
            return load_lazily((1, 1), array.is_complex, lambda: array.read(()), matlab=True)
        return array
    if kind.endswith("range"):
        base, limit, step = (float(value[()][name]) for name in ("base", "limit", "increment"))
        count = int(value.attrs.get("OCTAVE_RANGE_NELEM") or math.floor((limit - base) / step * (1 + 1e-15)) + 1)
        return load_lazily((1, max(count, 0)), False, lambda: base + step * np.arange(count), matlab=True)
    if kind.startswith("sparse"):
        return _describe_sparse((int(value["nr"][()]), int(value["nc"][()])), value, "ridx", "cidx")
    if kind == "cell":
        names = sorted((name for name in value if name != "dims"), key=lambda name: int(name[1:]))
        return Elements(tuple(value["dims"][()].tolist()[::-1]), [describe_octave(value[name]) for name in names])
    if kind.endswith("struct"):
        fields = {name: describe_octave(member) for name, member in value.items()}
        return _join_fields(fields) if kind == "struct" else fields
    return NOT_NUMBERS
