"""Arrays that a program holds: NumPy's, JAX's and PyTorch's, lists of them, and mappings from names to them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mimo_jax.files.formats.containers import Elements, Node, add_variable, build_struct_array
from mimo_jax.files.formats.stored import NOT_NUMBERS, Contents, from_array


def to_array(value: Any) -> np.ndarray:
    """Return the value as a NumPy array. A PyTorch tensor may be on a GPU, have a gradient, or be a conjugate view."""
    return np.asarray(value.numpy(force=True) if hasattr(value, "detach") else value)


def holds_arrays(value: Any) -> bool:
    """Return whether this is a list whose elements are arrays or mappings, and not plain numbers."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return isinstance(value[0], Mapping) or bool(getattr(value[0], "ndim", 0)) or holds_arrays(value[0])


def describe_value(value: Any) -> Node:
    """Return the structure of a value. Cell and struct arrays are as `scipy.io.loadmat` gives them."""
    if isinstance(value, Mapping):
        return {str(name): describe_value(item) for name, item in value.items()}
    if holds_arrays(value):
        return Elements((len(value),), list(map(describe_value, value)), "[]")
    try:
        array = to_array(value)
    except (TypeError, ValueError):
        return "not a rectangular array of numbers"
    if array.dtype.names:
        fields = {name: list(map(describe_value, array[name].T.flat)) for name in array.dtype.names}
        return build_struct_array(array.shape, fields)
    if array.dtype == object and array.ndim:
        return Elements(array.shape, list(map(describe_value, array.T.flat)))
    if array.dtype.kind not in "biufc":
        return NOT_NUMBERS
    return from_array("", array)._replace(dims=tuple(map(str, getattr(value, "dims", ()))))


def hold_arrays(value: Any) -> Contents:
    """Return the value as the contents of a file. A mapping holds variables, and anything else is the only one."""
    contents = Contents({}, {}, {}, [])
    for name, item in value.items() if isinstance(value, Mapping) else [("array", value)]:
        if not str(name).startswith("__"):  # what `loadmat` adds
            add_variable(contents, str(name), describe_value(item))
    return contents
