"""Structs, cell arrays and struct arrays as plain arrays: each index becomes a leading axis."""

import math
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


def _stack(outer: tuple[int, ...], arrays: list[Stored], indexing: str) -> Stored:
    """Return equally shaped arrays, listed column by column, as one whose first axes have the shape `outer`."""
    first, is_complex = arrays[0], any(array.is_complex for array in arrays)
    inner = () if math.prod(first.shape) == 1 and not first.outer else first.shape
    places = np.arange(len(arrays)).reshape(outer, order="F")

    def read(where: tuple) -> np.ndarray:
        chosen, inside = places[where[: len(outer)]], where[len(outer) :]
        values = np.empty(chosen.shape + np.broadcast_to(0, inner)[inside].shape, complex if is_complex else float)
        for index, place in np.ndenumerate(chosen):
            part = arrays[place].read(inside or (slice(None),) * len(first.shape))
            values[index] = part.reshape(values.shape[len(outer) :])
        return values

    held = sum(array.held for array in arrays)
    return Stored("", outer + inner, is_complex, read, matlab=True, held=held, indexing=indexing)


def _join_elements(node: Elements) -> dict[str, Stored | str]:
    """Return one array for each field that all the elements have in one shape, and say why the others give none."""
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
        elif odd := next((place for place, array in enumerate(arrays) if array.shape != arrays[0].shape), 0):
            joined[path] = (
                f"of shape {arrays[0].shape} in element 1 but {arrays[odd].shape} in element {odd + 1}; "
                "for cells of unequal size, join their users along one axis and give --cell"
            )
        else:
            joined[path] = _stack(outer, arrays, index + (arrays[0].indexing or path))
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
