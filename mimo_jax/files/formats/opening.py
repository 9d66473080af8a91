"""The numeric arrays in a file, whose suffix names its format."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py

from mimo_jax.core.errors import InputError
from mimo_jax.files.formats.hdf5_files import read_hdf5
from mimo_jax.files.formats.netcdf import read_classic
from mimo_jax.files.formats.numpy_files import read_npy, read_npz
from mimo_jax.files.formats.stored import Contents, report_damage
from mimo_jax.files.formats.text_files import read_text
from mimo_jax.files.watch import FileWatch


def _read_matlab(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    """Read a .mat file, which is HDF5 from version 7.3 on."""
    if h5py.is_hdf5(path):
        read_hdf5(contents, path, stack)
    else:
        from mimo_jax.files.formats.mat_files import read_mat  # SciPy is slow to import

        read_mat(contents, path)


def _read_netcdf(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    """Read a .nc file, which is HDF5 from version 4 on."""
    if h5py.is_hdf5(path):
        read_hdf5(contents, path, stack)
    else:
        read_classic(contents, path, stack)


TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
READERS: dict[str, Callable[[Contents, Path, contextlib.ExitStack], None]] = {
    ".mat": _read_matlab,
    ".npz": read_npz,
    ".npy": read_npy,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
    ".nc": _read_netcdf,
    **dict.fromkeys(TEXT_SUFFIXES, read_text),
}
"""Each reader enters a file's variables in the contents, and leaves on the stack whatever must stay open."""


@contextlib.contextmanager
def open_arrays(watch: FileWatch, is_square: bool = True) -> Iterator[Contents]:
    """Open the watched file. Each of its arrays refuses to be read once the file has changed."""
    path, suffix = watch.path, watch.path.suffix.lower()
    if suffix not in READERS:
        raise InputError(f"cannot read {path}: its name must tell its format, and end in one of {', '.join(READERS)}")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty")
    contents = Contents({}, {}, {}, [], is_text=suffix in TEXT_SUFFIXES, is_square=is_square)
    with contextlib.ExitStack() as stack:
        with report_damage(path):
            watch.guard(READERS[suffix], contents, path, stack)
        for name, array in contents.arrays.items():
            contents.arrays[name] = array._replace(read=functools.partial(watch.guard, array.read))
        for name, read in contents.labels.items():
            contents.labels[name] = functools.partial(watch.guard, read)
        yield contents
