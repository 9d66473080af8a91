"""Writing variables as each program lays them out, and reading files as the command does, without solving.

A dict is a struct, an object array a cell array, and an array with fields a struct array.
"""

import itertools
from typing import NamedTuple

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from mimo_jax.cli import solve
from mimo_jax.cli.arguments import Parser
from mimo_jax.cli.file_flags import parse_file_flags
from mimo_jax.core.errors import InputError
from mimo_jax.sources.file.api import open_problems

MATLAB_FORMATS = ["v5.mat", "packed.v5.mat", "v73.mat", "octave.h5"]
_NUMBERS = itertools.count()


def cell(items, shape=None):
    array = np.empty(len(items), object)
    for place, item in enumerate(items):
        array[place] = item
    return array.reshape(shape or (1, -1), order="F")


def structs(**fields):
    array = np.empty((1, len(next(iter(fields.values())))), [(name, object) for name in fields])
    for name, items in fields.items():
        array[name] = cell(items)
    return array


def _reversed(value):
    value = np.asarray(value).T
    return np.rec.fromarrays([value.real, value.imag], names="real,imag") if np.iscomplexobj(value) else value


def _references(group, name, items):
    store = group.file.require_group("#refs#")
    references = [_matlab(store, str(next(_NUMBERS)), item).ref for item in items.T.flat]
    return group.create_dataset(name, data=np.reshape(references, items.T.shape), dtype=h5py.ref_dtype)


def _matlab(group, name, value):
    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for field, member in value.items():
            _matlab(item, field, member)
    elif scipy.sparse.issparse(value):
        item, kind = group.create_group(name), "double"
        item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        item.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
    elif isinstance(value, str):
        item, kind = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
    elif np.asarray(value).dtype.names:
        item, kind = group.create_group(name), "struct"
        for field in value.dtype.names:
            _references(item, field, value[field])
    elif np.asarray(value).dtype == object:
        item, kind = _references(group, name, value), "cell"
    else:
        item, kind = group.create_dataset(name, data=_reversed(np.atleast_2d(value))), "double"
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def _octave(group, name, value):
    item = group.create_group(name)
    item.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    if isinstance(value, dict):
        kind, inner = "scalar struct", item.create_group("value")
        for field, member in value.items():
            _octave(inner, field, member)
    elif scipy.sparse.issparse(value):
        kind, columns = "sparse matrix", {"data": value.data, "ridx": value.indices, "cidx": value.indptr}
        item.create_group("value").update({name: x[:, None] for name, x in columns.items()})
        item["value"].update(nr=value.shape[0], nc=value.shape[1], nz=value.nnz)
    elif isinstance(value, range):
        kind = "double_range"
        item["value"] = np.array((value[0], value[-1], value.step), [(x, "f8") for x in ("base", "limit", "increment")])
        item["value"].attrs["OCTAVE_RANGE_NELEM"] = len(value)
    elif isinstance(value, str):
        kind, item["value"] = "sq_string", np.int8([[ord(c)] for c in value])
    elif np.asarray(value).dtype.names:
        kind, inner = "struct", item.create_group("value")
        for field in value.dtype.names:
            _octave(inner, field, value[field])
    elif np.asarray(value).dtype == object:
        kind, inner = "cell", item.create_group("value")
        inner["dims"] = value.shape[::-1]
        for place, member in enumerate(value.T.flat):
            _octave(inner, f"_{place:0{len(str(value.size))}}", member)
    else:
        kind = ("complex " if np.iscomplexobj(value) else "") + ("matrix" if np.ndim(value) else "scalar")
        item["value"] = _reversed(np.atleast_2d(value) if np.ndim(value) else value)
    item["type"] = np.bytes_(kind)


def save(path, variables):
    """Write the variables in the format that the end of the name tells."""
    if path.endswith(".npz"):
        np.savez_compressed(path, **variables)
    elif path.endswith(("v4.mat", "v5.mat")):
        scipy.io.savemat(path, variables, format=path[-5], do_compression="packed" in path)
    else:
        matlab = path.endswith(".mat")
        write = _matlab if matlab else _octave if "octave" in path else h5py.Group.__setitem__
        with h5py.File(path, "w", userblock_size=512 if matlab else 0) as file:
            for name, value in variables.items():
                write(file, name, value)
        if matlab:
            with open(path, "r+b") as raw:
                raw.write(b"MATLAB 7.3 MAT-file")


class Read(NamedTuple):
    problem: object
    notes: str


def read(path, flags="--noise 1 --max-power 1"):
    """Return the file's problems, and what the command says of it."""
    parser = Parser("solve", None)
    solve.configure(parser)
    arguments = parser.parse([path, *flags.split()])
    with open_problems(arguments.file, parse_file_flags(arguments, dict(arguments.given))) as source:
        return Read(source.load_problems(), "\n".join(source.notes))


def refusal(*words):
    with pytest.raises(InputError) as caught:
        read(*words)
    return str(caught.value)
