"""The numeric arrays in a file, whatever its format."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import h5py

from mimo_jax.core.errors import InputError
from mimo_jax.files.formats.hdf5_files import read_hdf5
from mimo_jax.files.formats.netcdf import read_classic
from mimo_jax.files.formats.numpy_files import read_npy, read_npz
from mimo_jax.files.formats.stored import Contents, reading
from mimo_jax.files.formats.text_files import read_text
from mimo_jax.scenario.parsing.text import decoded

_STARTS = {
    b"PK": "npz",
    b"\x93NUMPY": "npy",
    b"MATLAB 7.3": "hdf5",
    b"MATLAB 5": "mat",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
}


def _format(path: Path) -> str:
    """By what the file holds, and only failing that by its name."""
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not start:
        raise InputError(f"{path} is empty")
    if start.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError(f"{path} is in Octave's own format; save it with the option -v7")
    if start.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is compressed with gzip; unpack it first")
    if h5py.is_hdf5(path):
        return "hdf5"
    for magic, name in _STARTS.items():
        if start.startswith(magic):
            return name
    if path.suffix.lower() in (".npz", ".npy", ".h5", ".hdf5", ".nc"):
        raise InputError(f"{path} is not a {path.suffix} file, or it is truncated or damaged; pickles are never loaded")
    return "mat" if path.suffix.lower() == ".mat" and decoded(start) is None else "text"


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Contents]:
    kind = _format(path)
    contents = Contents({}, {}, {}, [], is_text=kind == "text")
    with contextlib.ExitStack() as stack:
        with reading(path):
            if kind == "mat":
                from mimo_jax.files.formats.mat_files import read_mat  # only this format needs SciPy to be opened

                read_mat(contents, path)
            elif kind in ("npy", "text"):
                {"npy": read_npy, "text": read_text}[kind](contents, path)
            else:
                {"npz": read_npz, "hdf5": read_hdf5, "netcdf": read_classic}[kind](contents, path, stack)
        yield contents
