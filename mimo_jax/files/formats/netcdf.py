"""What netCDF's attributes say of a variable, in any file that has them, and the classic netCDF format."""

import contextlib
import functools
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mimo_jax.files.formats.raw_arrays import locate_array
from mimo_jax.files.formats.stored import NOT_NUMBERS, Contents, Stored, wrap_if_numeric

_PACKING = ("scale_factor", "add_offset")
_MISSING = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
_AXIS_NAMES = ("dims", "dimensions", "axes", "_ARRAY_DIMENSIONS")
_UNITS = ("units", "unit", "Units", "Unit")
_DEFAULT_FILLS = {
    "i1": -(2**7) + 1,
    "u1": 2**8 - 1,
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    **dict.fromkeys(("f4", "f8", "c8", "c16"), 15 * 2.0**119),
}
"""What netCDF leaves, for each type, in the entries that were never written, unless `_FillValue` names another."""


def list_strings(value: Any) -> list[str]:
    """Return the strings in an attribute, which may be one or several, as bytes or as text."""
    items = np.ravel(value).tolist()
    return [x.decode(errors="replace") if isinstance(x, bytes) else x for x in items if isinstance(x, bytes | str)]


def _parse_numbers(attributes: Mapping[str, Any], name: str) -> np.ndarray:
    values = np.ravel(attributes.get(name, []))
    if values.dtype.kind in "biuf":
        return values
    # A missing value such as "N/A" matches no number.
    return np.array([word for word in list_strings(values) if name in _PACKING or re.match(r"[-+.]?\d", word)], float)


def apply_attributes(array: Stored, attributes: Mapping[str, Any], is_netcdf: bool) -> Stored:
    """Return the array with its units and the names of its axes, unpacked, and with NaN for its missing values.

    In a type of one or two bytes the default fill value could also be data, so there it counts as missing only where
    netCDF says so: in a netCDF file, for a variable without a `_FillValue`.
    """
    fills = np.concatenate([_parse_numbers(attributes, name) for name in _MISSING[:2]])
    fills = fills[~np.isnan(fills)]
    valid = _parse_numbers(attributes, "valid_range")
    low, high = (
        [*valid[:1], *_parse_numbers(attributes, "valid_min")],
        [*valid[1:], *_parse_numbers(attributes, "valid_max")],
    )
    scale, offset = (_parse_numbers(attributes, name) for name in _PACKING)
    unsigned = list_strings(attributes.get("_Unsigned", "")) == ["true"]
    has_default_fill = is_netcdf and "_FillValue" not in attributes

    def read(where: tuple) -> np.ndarray:
        values = array.read(where)
        missing = np.isin(values, fills.astype(values.dtype) if values.dtype.kind == "f" else fills)
        default_fill = _DEFAULT_FILLS.get(values.dtype.str[1:])
        if default_fill is not None and (has_default_fill or values.dtype.itemsize > 2):
            missing |= values.real == default_fill
        if unsigned and values.dtype.kind == "i":
            values = values.astype(f"u{values.dtype.itemsize}")
        if low or high:
            missing |= (values.real < max(low, default=-np.inf)) | (values.real > min(high, default=np.inf))
        if scale.size or offset.size:
            values = values * np.float64(scale.item() if scale.size else 1) + (offset.item() if offset.size else 0)
        return np.where(missing, np.nan, values) if missing.any() else np.asarray(values)

    dims = array.dims
    for name in _AXIS_NAMES:
        named = re.findall(r"\w+", " ".join(list_strings(attributes.get(name, ""))))
        if not any(dims) and len(named) == len(array.shape):
            dims = tuple(named)
    units = "".join(word for name in _UNITS for word in list_strings(attributes.get(name, ""))[:1] if word).strip()
    marks_missing = is_netcdf or bool(fills.size or low or high)
    return array._replace(read=read, dims=dims if any(dims) else (), units=units, marks_missing=marks_missing)


def add_attributes(contents: Contents, owner: str, attributes: Mapping[str, Any]) -> None:
    """Enter the file's own attributes as variables, and those of a group or a variable if they are numbers."""
    for name in attributes:
        if name.startswith(("_", "MATLAB_", "DIMENSION_", "REFERENCE_LIST")) or name in (*_PACKING, *_MISSING):
            continue
        try:
            item = wrap_if_numeric(attributes[name])
        except (OSError, TypeError):  # a type that NumPy lacks
            item = NOT_NUMBERS
        path = f"{owner}/{name}".lstrip("/")
        if isinstance(item, Stored):
            contents.add(path, item._replace(owner=owner))
        elif not owner:
            contents.add(path, item)


def read_classic(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    """Enter the variables of a classic netCDF file. SciPy's memory map only tells where their values lie."""
    import scipy.io

    raw = stack.enter_context(path.open("rb"))
    # SciPy warns, as it closes the file, of arrays that still refer to the map.
    with warnings.catch_warnings(action="ignore"), scipy.io.netcdf_file(path, mmap=True) as file:
        add_attributes(contents, "", file._attributes)
        for name, variable in file.variables.items():
            data, dims = variable.data, variable.dimensions
            offset = data.ctypes.data - file._mm_buf.ctypes.data
            array = locate_array(raw, offset, data.shape, data.dtype, data.strides)._replace(dims=dims)
            is_numeric = data.dtype.kind in "biuf"
            if is_numeric:
                contents.add(name, apply_attributes(array, variable._attributes, is_netcdf=True))
                add_attributes(contents, name, variable._attributes)
            else:
                contents.add(name, NOT_NUMBERS)
            if dims == (name,) or (dims[:1] == (name,) and not is_numeric):  # text has an axis for its letters
                contents.labels[name] = functools.partial(_list_values, array)


def _list_values(array: Stored) -> list:
    return array.read(()).tolist()
