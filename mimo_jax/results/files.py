"""Opening HDF5 files wherever they lie, and writing files so that they appear whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import h5py


def open_hdf5(path: Path) -> h5py.File:
    """For reading. HDF5 lets a process open a file twice only with the same locking, so try the usual first."""
    try:
        return h5py.File(path, "r")
    except OSError:
        return h5py.File(path, "r", locking=False)  # many cluster file systems have no locks


def publish(draft: Path, path: Path) -> None:
    """Put `draft` in the place of `path`, in a way that survives a power cut."""
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    draft.replace(path)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A path to write to, which becomes `path` if the block ends well and vanishes if not."""
    draft = path.with_name(f".{path.name[:100]}.{os.getpid()}.draft")
    try:
        yield draft
        publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)
