"""Opening HDF5 files wherever they lie, and writing files so that they appear whole or not at all."""

import contextlib
import functools
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import h5py

from mimo_jax.core.errors import InputError

Opened = TypeVar("Opened")

LARGEST_MAT_BYTES = 2**31
"""MATLAB's limit for a variable in a file older than version 7.3."""
_OTHER_FORMATS = """
    7z arrow bz2 csv db docx eps feather fig gif gz htm html ipynb jpeg jpg json jsonl m mat md npy npz ods parquet pdf
    pickle pkl png pt pth py rdata rds safetensors sqlite svg tar tex tgz tif tiff toml tsv txt xls xlsx xml xz yaml yml
    zarr zip zst
"""


def check_results_name(path: Path) -> None:
    """Refuse a name for results that promises another format than HDF5."""
    suffix = path.suffix.lower()
    if suffix[1:] in _OTHER_FORMATS.split():
        hints = {
            ".mat": "MATLAB opens it with h5read, and `mimo-jax export` makes a .mat of it",
            ".npz": "`mimo-jax export` makes a .npz of it",
            ".csv": "`mimo-jax summary --csv` makes a table of it, and `mimo-jax export` one of every trial",
            ".json": "`mimo-jax summary --json` makes a table of it",
        }
        raise InputError(
            f"cannot write {path}: results are HDF5, not {suffix}; name the file {path.with_suffix('.h5').name}"
            + (f" ({hints[suffix]})" if suffix in hints else "")
        )


def open_unlocked_if_need_be(opener: Callable[..., Opened]) -> Opened:
    """Open an HDF5 file with `opener`, which passes its keywords to `h5py.File`, even where files cannot be locked.

    HDF5 lets a process open a file twice only with the same locking. So the usual locking comes first, or a user could
    not have one file open both here and in h5py.
    """
    try:
        return opener()
    except OSError:
        return opener(locking=False)


def open_hdf5(path: Path) -> h5py.File:
    """Open an HDF5 file for reading, on any file system."""
    return open_unlocked_if_need_be(functools.partial(h5py.File, path, "r"))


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
def write_atomically(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` if the block ends well and vanishes if not."""
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.draft")
    try:
        yield draft
        publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)
