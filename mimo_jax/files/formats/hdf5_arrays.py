"""One HDF5 dataset as a stored array."""

import math

import h5py
import numpy as np

from mimo_jax.files.formats.stored import NOT_NUMBERS, Stored

_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))


def describe_dataset(dataset: h5py.Dataset, matlab: bool) -> Stored | str:
    """Return a dataset as an array, or say that it is none. MATLAB and Octave store the axes in reverse."""
    fields = {name.lower(): name for name in dataset.dtype.names or ()}
    parts = next(([fields[part] for part in pair] for pair in _PARTS if set(pair) == set(fields)), None)
    if dataset.shape is None or not (parts or dataset.dtype.kind in "biufc"):
        return NOT_NUMBERS
    # An open dataset takes tens of kilobytes, and a cell array may have very many.
    file, reference = dataset.file, dataset.ref

    def read(where: tuple) -> np.ndarray:
        values = np.asarray(file[reference][where[::-1] if matlab else where])
        if parts:
            values = np.asarray(values[parts[0]] + 1j * values[parts[1]])
        return values.T if matlab else values

    return Stored(
        "",
        dataset.shape[::-1] if matlab else dataset.shape,
        bool(parts) or dataset.dtype.kind == "c",
        read,
        matlab,
        held=math.prod(dataset.chunks or (0,)) * dataset.dtype.itemsize,
        origin=hash(dataset.id),
    )
