"""The variables that MATLAB (-v7.3) and Octave (-hdf5) lay out in HDF5."""

import math
import re
from typing import Any

import h5py
import numpy as np

from mimo_jax.files.formats.containers import Elements, Node, struct_array
from mimo_jax.files.formats.hdf5_arrays import dataset_array
from mimo_jax.files.formats.netcdf import words
from mimo_jax.files.formats.stored import NOT_NUMBERS, Stored, read_whole

_MOST_ELEMENTS = 10**6
_NUMERIC_CLASS = re.compile(r"|double|single|logical|u?int\d+")
_NUMERIC_TYPE = re.compile(r"bool|(?:(?:bool|float|complex|u?int\d+) )*(?:scalar|matrix)")


def _sparse(shape: tuple[int, int], group: h5py.Group, rows: str, starts: str) -> Stored | str:
    """A matrix in compressed columns. One that is all zeros may have neither values nor rows."""
    values = dataset_array(group["data"], matlab=False) if "data" in group else None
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

    return read_whole(shape, bool(values and values.is_complex), load, matlab=True)


def _is_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _referred(dataset: h5py.Dataset, above: frozenset) -> list[Node]:
    file = dataset.file
    return [matlab_node(file[place], above) if place else "empty" for place in np.ravel(dataset[()])]


def matlab_node(item: Any, above: frozenset = frozenset()) -> Node:
    """`above` holds the groups and cell arrays that lead to `item`."""
    if item is None or item.id in above:
        return "a link that leads to no array"
    attributes, above = item.attrs, above | {item.id}
    kind = "".join(words(attributes.get("MATLAB_class", "")))
    if "MATLAB_empty" in attributes:
        return "empty"
    if _is_references(item):
        if item.size > _MOST_ELEMENTS:
            return f"a cell array of more than {_MOST_ELEMENTS:,} elements; join them into one array"
        return Elements(item.shape[::-1], _referred(item, above))
    if isinstance(item, h5py.Dataset):
        return dataset_array(item, matlab=True) if _NUMERIC_CLASS.fullmatch(kind) else NOT_NUMBERS
    if "MATLAB_sparse" in attributes:
        return _sparse((int(attributes["MATLAB_sparse"]), item["jc"].size - 1), item, "ir", "jc")
    if kind not in ("", "struct") or not isinstance(item, h5py.Group):
        return NOT_NUMBERS
    members = {name: item.get(name) for name in item}
    fields = {name: matlab_node(member, above) for name, member in members.items()}
    # The fields of a struct array are references like a cell array's, but have no class.
    by_element = [_is_references(member) and "MATLAB_class" not in member.attrs for member in members.values()]
    return _from_columns(fields) if by_element and all(by_element) else fields


def _from_columns(fields: dict[str, Node]) -> Node:
    """A struct array that is stored as one cell array for each field."""
    columns = {name: node for name, node in fields.items() if isinstance(node, Elements)}
    if not columns or len(columns) < len(fields):
        return fields
    return struct_array(next(iter(columns.values())).shape, {name: node.items for name, node in columns.items()})


def is_octave(item: Any) -> bool:
    return isinstance(item, h5py.Group) and "OCTAVE_NEW_FORMAT" in item.attrs


def octave_node(group: h5py.Group) -> Node:
    """A variable is a group with its `type` and its `value`."""
    kind, value = "".join(words(group["type"][()])), group.get("value")
    if value is None or "OCTAVE_EMPTY_MATRIX" in (*group.attrs, *value.attrs):
        return "empty"
    if _NUMERIC_TYPE.fullmatch(kind):
        array = dataset_array(value, matlab=True)
        if isinstance(array, Stored) and not array.shape:
            return read_whole((1, 1), array.is_complex, lambda: array.read(()), matlab=True)
        return array
    if kind.endswith("range"):
        base, limit, step = (float(value[()][name]) for name in ("base", "limit", "increment"))
        count = int(value.attrs.get("OCTAVE_RANGE_NELEM") or math.floor((limit - base) / step * (1 + 1e-15)) + 1)
        return read_whole((1, max(count, 0)), False, lambda: base + step * np.arange(count), matlab=True)
    if kind.startswith("sparse"):
        return _sparse((int(value["nr"][()]), int(value["nc"][()])), value, "ridx", "cidx")
    if kind == "cell":
        names = sorted((name for name in value if name != "dims"), key=lambda name: int(name[1:]))
        return Elements(tuple(value["dims"][()].tolist()[::-1]), [octave_node(value[name]) for name in names])
    if kind.endswith("struct"):
        fields = {name: octave_node(member) for name, member in value.items()}
        return _from_columns(fields) if kind == "struct" else fields
    return NOT_NUMBERS
