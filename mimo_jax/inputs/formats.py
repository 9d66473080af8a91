"""The numeric arrays in a file, whatever its format. Nothing is unpickled."""

import contextlib
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from mimo_jax.inputs.text_table import read_matrix
from mimo_jax.results.files import open_hdf5
from mimo_jax.scenario.errors import InputError
from mimo_jax.scenario.text import decoded

_DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    IndexError,
    KeyError,
    TypeError,
    NotImplementedError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
)
_NOT_NUMBERS = (b"char", b"cell", b"string")


class Stored(NamedTuple):
    """An array as its author sees it, read a part at a time."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[tuple], np.ndarray]
    """Takes one slice for each axis."""
    matlab: bool = False


class Contents(NamedTuple):
    arrays: dict[str, Stored]
    unusable: dict[str, str]
    """The other variables, each with what it is."""
    is_text: bool = False


def from_array(name: str, array: np.ndarray, matlab: bool = False) -> Stored:
    return Stored(name, array.shape, array.dtype.kind == "c", lambda where: np.asarray(array[where]), matlab)


def _add(contents: Contents, name: str, array: np.ndarray, matlab: bool = False) -> None:
    if array.dtype.kind in "biufc":
        contents.arrays[name] = from_array(name, array, matlab)
    else:
        contents.unusable[name] = "not an array of numbers"


@contextlib.contextmanager
def _reading(what: object) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{what} is truncated or damaged: {error}") from None


def _npy_member(contents: Contents, name: str, path: Path, file: Any, offset: int | None) -> None:
    """An array in NumPy's format, mapped from `offset` of `path` unless it is compressed."""
    header = (
        np.lib.format.read_array_header_1_0
        if np.lib.format.read_magic(file) == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, fortran, dtype = header(file)
    if dtype.hasobject:
        contents.unusable[name] = "made of pickled objects, which are never loaded; save a plain numeric array"
    elif offset is None or np.prod(shape) * dtype.itemsize < 2**26:
        file.seek(0)
        _add(contents, name, np.lib.format.read_array(file, allow_pickle=False))
    else:
        _add(contents, name, np.memmap(path, dtype, "r", offset + file.tell(), shape, "F" if fortran else "C"))


def _npz(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    with zipfile.ZipFile(path) as archive, path.open("rb") as raw:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(f"{path} is a zip archive without NumPy arrays; save a spreadsheet as CSV")
        for member in members:
            raw.seek(member.header_offset + 26)
            offset = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
            name = member.filename.removesuffix(".npy")
            with _reading(f"{name} in {path}"), archive.open(member) as file:
                _npy_member(contents, name, path, file, offset if member.compress_type == zipfile.ZIP_STORED else None)


def _npy(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    with path.open("rb") as file:
        _npy_member(contents, "array", path, file, 0)


def _mat(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    import scipy.io
    import scipy.sparse

    def add(name: str, value: Any) -> None:
        value = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
        if value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                add(f"{name}.{field}", value[field].item())
        else:
            _add(contents, name, value, matlab=True)

    try:
        with warnings.catch_warnings(action="ignore"):
            variables = scipy.io.loadmat(str(path), appendmat=False)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None
    for name, value in variables.items():
        if not name.startswith("__"):
            add(name, value)


def _dataset(name: str, dataset: h5py.Dataset, matlab: bool) -> Stored:
    parts = dataset.dtype.names

    def read(where: tuple) -> np.ndarray:
        with _reading(name):
            values = np.asarray(dataset[where[::-1] if matlab else where])
        values = values[parts[0]] + 1j * values[parts[1]] if parts else values
        return values.T if matlab else values

    return Stored(
        name,
        dataset.shape[::-1] if matlab else dataset.shape,
        bool(parts) or dataset.dtype.kind == "c",
        read,
        matlab,
    )


def _hdf5(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    file = stack.enter_context(open_hdf5(path))

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or not isinstance(item, h5py.Dataset):
            return
        kind = np.bytes_(item.attrs.get("MATLAB_class", b""))
        numeric = item.dtype.kind in "biufc" or item.dtype.names in (
            ("real", "imag"),
            ("re", "im"),
            ("r", "i"),
        )
        if "MATLAB_sparse" in item.parent.attrs:
            contents.unusable[item.parent.name.strip("/")] = "sparse; save full() of it"
        elif not numeric or kind in _NOT_NUMBERS or "MATLAB_empty" in item.attrs or item.shape is None:
            contents.unusable[name] = "not an array of numbers"
        else:
            matlab = from_matlab or bool(kind)
            name = name.replace("/", ".") if matlab else name
            contents.arrays[name] = _dataset(name, item, matlab)

    for name, value in file.attrs.items():
        _add(contents, name, np.asarray(value))
    file.visititems(visit)


def _text(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    text = decoded(path.read_bytes())
    if text is None:
        raise InputError(f"{path} is not a .npz, .npy, .mat, HDF5 or text file")
    try:
        contents.arrays["gain"] = from_array("gain", read_matrix(text, "gain"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _reader(path: Path) -> Callable[[Contents, Path, contextlib.ExitStack], None]:
    """By what the file holds, and only failing that by its name."""
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not start:
        raise InputError(f"{path} is empty")
    if start.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's own text format; save it with the option -v7")
    if h5py.is_hdf5(path):
        return _hdf5
    for magic, reader in ((b"PK", _npz), (b"\x93NUMPY", _npy), (b"MATLAB 7.3", _hdf5), (b"MATLAB 5", _mat)):
        if start.startswith(magic):
            return reader
    if path.suffix.lower() in (".npz", ".npy", ".h5", ".hdf5"):
        raise InputError(f"{path} is not a {path.suffix} file, or it is truncated or damaged; pickles are never loaded")
    return _mat if path.suffix.lower() == ".mat" and decoded(start) is None else _text


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Contents]:
    reader = _reader(path)
    contents = Contents({}, {}, is_text=reader is _text)
    with contextlib.ExitStack() as stack:
        with _reading(path):
            reader(contents, path, stack)
        yield contents
