"""What netCDF's attributes say of a variable, in any file that has them, and the classic netCDF format."""

import contextlib
import functools
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mimo_jax.files.formats.stored import NOT_NUMBERS, Contents, Stored, if_numeric

_PACKING = ("scale_factor", "add_offset")
_MISSING = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
_AXIS_NAMES = ("dims", "dimensions", "axes", "_ARRAY_DIMENSIONS")
_UNITS = ("units", "unit", "Units", "Unit")
_UNWRITTEN = 9.969209968386869e36
"""What netCDF leaves in a floating-point variable that was never written."""


def words(value: Any) -> list[str]:
    """The strings in an attribute, which may be one or several, as bytes or as text."""
    items = np.ravel(value).tolist()
    return [x.decode(errors="replace") if isinstance(x, bytes) else x for x in items if isinstance(x, bytes | str)]


def _numbers(attributes: Mapping[str, Any], name: str) -> np.ndarray:
    values = np.ravel(attributes.get(name, []))
    if values.dtype.kind in "biuf":
        return values
    # A missing value such as "N/A" matches no number.
    return np.array([word for word in words(values) if name in _PACKING or re.match(r"[-+.]?\d", word)], float)


def described(array: Stored, attributes: Mapping[str, Any]) -> Stored:
    """The array with its units and axis names, unpacked, and with NaN for the values marked as missing."""
    fills = np.concatenate([_numbers(attributes, name) for name in _MISSING[:2]])
    fills = fills[~np.isnan(fills)]
    valid = _numbers(attributes, "valid_range")
    low, high = [*valid[:1], *_numbers(attributes, "valid_min")], [*valid[1:], *_numbers(attributes, "valid_max")]
    scale, offset = (_numbers(attributes, name) for name in _PACKING)
    unsigned = words(attributes.get("_Unsigned", "")) == ["true"]

    def read(where: tuple) -> np.ndarray:
        values = array.read(where)
        missing = np.isin(values, fills.astype(values.dtype) if values.dtype.kind == "f" else fills)
        if unsigned and values.dtype.kind == "i":
            values = values.astype(f"u{values.dtype.itemsize}")
        if values.dtype.kind == "f" and values.dtype.itemsize >= 4:
            missing |= values == _UNWRITTEN
        if low or high:
            missing |= (values.real < max(low, default=-np.inf)) | (values.real > min(high, default=np.inf))
        if scale.size or offset.size:
            values = values * np.float64(scale.item() if scale.size else 1) + (offset.item() if offset.size else 0)
        return np.where(missing, np.nan, values) if missing.any() else np.asarray(values)

    dims = array.dims
    for name in _AXIS_NAMES:
        named = re.findall(r"\w+", " ".join(words(attributes.get(name, ""))))
        dims = tuple(named) if not any(dims) and len(named) == len(array.shape) else dims
    units = "".join(word for name in _UNITS for word in words(attributes.get(name, ""))[:1] if word).strip()
    return array._replace(
        read=read, dims=dims if any(dims) else (), units=units, marks_missing=bool(fills.size or low or high)
    )


def add_attributes(contents: Contents, owner: str, attributes: Mapping[str, Any]) -> None:
    """Enter the file's own attributes as variables, and those of a group or a variable if they are numbers."""
    for name in attributes:
        if name.startswith(("_", "MATLAB_", "DIMENSION_", "REFERENCE_LIST")) or name in (*_PACKING, *_MISSING):
            continue
        try:
            item = if_numeric(attributes[name])
        except (OSError, TypeError):  # a type that NumPy lacks
            item = NOT_NUMBERS
        path = f"{owner}/{name}".lstrip("/")
        if isinstance(item, Stored):
            contents.add(path, item._replace(owner=owner))
        elif not owner:
            contents.add(path, item)


def _classic_part(variable: Any, where: tuple) -> np.ndarray:
    return np.array(variable.data[where])


def read_classic(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    import scipy.io

    file = scipy.io.netcdf_file(path, mmap=True)

    @stack.callback
    def close() -> None:
        with warnings.catch_warnings(action="ignore"):  # of arrays that still refer to the mapped file
            file.close()

    add_attributes(contents, "", file._attributes)
    for name, variable in file.variables.items():
        if variable.data.dtype.kind not in "biuf":
            contents.add(name, NOT_NUMBERS)
            if variable.dimensions[:1] == (name,):
                contents.labels[name] = variable.data.tolist
            continue
        array = Stored(
            name, variable.shape, False, functools.partial(_classic_part, variable), dims=variable.dimensions
        )
        contents.add(name, described(array, variable._attributes))
        add_attributes(contents, name, variable._attributes)
        if variable.dimensions == (name,):
            contents.labels[name] = variable.data.tolist
