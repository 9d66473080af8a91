"""Structs, cell arrays and struct arrays as plain arrays: each index becomes a leading axis."""

from typing import NamedTuple, TypeAlias

import numpy as np

from mimo_jax.files.formats.stored import Contents, Stored


class Elements(NamedTuple):
    """A cell array or a struct array."""

    shape: tuple[int, ...]
    items: "list[Node]"
    """Column by column, as MATLAB stores them."""
    brackets: str = "{}"


Node: TypeAlias = "Stored | str | Elements | dict[str, Node]"
"""An array, what a variable is instead, a cell or struct array, or the fields of a struct."""


def build_struct_array(shape: tuple[int, ...], fields: dict[str, list[Node]]) -> Node:
    """Return the struct array whose elements have these values in each field."""
    items: list[Node] = [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
    return items[0] if len(items) == 1 else Elements(shape, items, "()")


def _describe_difference(arrays: list[Stored]) -> str:
    """Return how the arrays differ in shape, or nothing if they do not."""
    odd = next((place for place, array in enumerate(arrays) if array.shape != arrays[0].shape), 0)
    if not odd:
        return next((array.unequal for array in arrays if array.unequal), "")
    return f"of shape {arrays[0].shape} in element 1 but {arrays[odd].shape} in element {odd + 1}"


def stack_arrays(outer: tuple[int, ...], arrays: list[Stored], indexing: str) -> Stored:
    """Return arrays, listed column by column, as one whose first axes have the shape `outer`.

    Zeros fill up those that are smaller than others, and an array with fewer axes lacks the last ones.
    """
    is_complex, rank = any(array.is_complex for array in arrays), max(len(array.shape) for array in arrays)
    shapes = np.array([array.shape + (1,) * (rank - len(array.shape)) for array in arrays], int)
    inner = () if (shapes == 1).all() and not arrays[0].outer else tuple(shapes.max(0).tolist())
    padded = set(np.flatnonzero(np.ptp(shapes, axis=0)).tolist()).union(*(array.padded for array in arrays))
    places = np.arange(len(arrays)).reshape(outer, order="F")

    def read(where: tuple) -> np.ndarray:
        chosen, inside = places[where[: len(outer)]], where[len(outer) :] or (slice(None),) * rank
        shape = np.broadcast_to(0, shapes.max(0))[inside].shape
        values = np.zeros(chosen.shape + shape, complex if is_complex else float)
        for index, place in np.ndenumerate(chosen):
            part = arrays[place].read(inside[: len(arrays[place].shape)])
            part = part.reshape(part.shape + (1,) * (rank - part.ndim))
            values[*index, *map(slice, part.shape)] = part
        return values if inner else values.reshape(chosen.shape)

    return Stored(
        "",
        outer + inner,
        is_complex,
        read,
        matlab=arrays[0].matlab,
        held=sum(array.held for array in arrays),
        indexing=indexing,
        padded=frozenset(len(outer) + axis for axis in padded),
        unequal=_describe_difference(arrays),
    )


def _join_elements(node: Elements) -> dict[str, Stored | str]:
    """Return one array for each field that all the elements have, and say why the others give none."""
    members = [_list_members(item) for item in node.items]
    outer = tuple(size for size in node.shape if size != 1) or (1,)
    index = node.brackets[0] + ", ".join("#" * len(outer)) + node.brackets[1]
    joined: dict[str, Stored | str] = {}
    for path in dict.fromkeys(path for member in members for path in member):
        found = [member.get(path, "missing") for member in members]
        arrays = [item for item in found if isinstance(item, Stored)]
        if len(arrays) < len(found):
            place, what = next((place, item) for place, item in enumerate(found, 1) if isinstance(item, str))
            joined[path] = f"unusable in element {place}, which is {what}" if arrays else what
        else:
            array = stack_arrays(outer, arrays, index + (arrays[0].indexing or path))
            joined[path] = array._replace(is_row=node.shape == (1, len(arrays)))
    return joined


def _list_members(node: Node) -> dict[str, Stored | str]:
    """Return the arrays under `node`, by the fields that lead to them, as in `.user.channel`."""
    if isinstance(node, Elements):
        return _join_elements(node) or {"": "empty"}
    if not isinstance(node, dict):
        return {"": node}
    members = {
        f".{field}{path}": _prefix_indexing(f".{field}", item)
        for field, value in node.items()
        for path, item in _list_members(value).items()
    }
    return members or {"": "empty"}


def _prefix_indexing(name: str, item: Stored | str) -> Stored | str:
    return item._replace(indexing=name + item.indexing) if isinstance(item, Stored) and item.indexing else item


def add_variable(contents: Contents, name: str, node: Node, loaded: int = 0) -> None:
    """Enter every array in a MATLAB variable. `loaded` is its size, if it can only be read whole."""
    for path, member in _list_members(node).items():
        item = _prefix_indexing(name, member)
        if isinstance(item, Stored):
            # Naming the indices lines up the fields of one struct array with each other.
            dims = [item.indexing[: place + 1] for place, mark in enumerate(item.indexing) if mark == "#"]
            if dims:
                dims += [""] * (len(item.shape) - len(dims))
            item = item._replace(dims=tuple(dims), loaded=loaded)
        contents.add(name + path, item)
