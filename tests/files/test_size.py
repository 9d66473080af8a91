"""Files that declare more than they hold are refused before any of it is allocated."""

import contextlib
import tracemalloc
import zipfile
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import psutil
import pytest
import scipy.sparse

from tests.files.files import MATLAB_FORMATS, cell, read, refusal, save

FLAGS = ["--noise", "1", "--max-power", "1", "--circuit-power", "1"]
OVER = "5,001 users, over the limit of 5,000"
ZEROS = np.broadcast_to(np.uint8(0), (5001, 5001))


@contextlib.contextmanager
def little_memory(mebibytes=20):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < mebibytes * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("shape", "flags", "message"),
    [
        ((20_000, 20_000), "", "20,000 users, over the limit of 5,000"),
        ((10**9, 10**9), "", "over the limit of 5,000"),
        ((2**32, 2, 2), "", "over the limit of 4,294,967,295 trials"),
        ((4 * 10**9, 400, 400), "", "of disk"),
        ((2, 10**9, 30, 30), "", "of memory"),
        ((2, 10**8), "--axes user,antenna", "over the limit of 10,000,000 antennas"),
        ((80, 80, 80, 2), "--axes bs,cell,user,antenna", "6,400 users"),
        ((2, 10**7), "--axes user,antenna --precoder m-mmse --regularization 1", "of memory"),
        ((600, 600), "--starts 4096", "of memory"),
    ],
)
def test_an_hdf5_file_that_declares_too_much(command, shape, flags, message):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("X", shape, float, chunks=tuple(min(size, 20) for size in shape))
    with little_memory(100):
        status, _, errors = command("solve", "a.h5", *FLAGS, *flags.split())
    assert status == 2 and message in errors


@pytest.mark.parametrize(
    ("path", "value"),
    [("a.npz", ZEROS), ("packed.v5.mat", ZEROS), ("packed.v5.mat", {"G": ZEROS}), ("packed.v5.mat", cell([ZEROS]))],
)
def test_compressed_files_are_not_unpacked(path, value):
    save(path, {"X": value})
    with little_memory():
        assert OVER in refusal(path)
    save(path, {"gain": np.eye(2), "X": value})
    with little_memory():
        assert "Not used: X" in read(path).notes


@pytest.mark.parametrize("path", [*MATLAB_FORMATS, "v4.mat"])
def test_sparse_variables_stay_sparse(path):
    save(path, {"gain": np.eye(2), "S": scipy.sparse.eye_array(5001, format="csc")})
    with little_memory():
        assert "Not used: S" in read(path).notes
        assert OVER in refusal(path, "--variable S")


def test_a_file_that_is_read_whole_must_fit(monkeypatch):
    with zipfile.ZipFile("a.npz", "w", zipfile.ZIP_DEFLATED) as archive, archive.open("gain.npy", "w") as file:
        np.save(file, np.zeros((2_000_000, 2, 2)))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=650 * 2**20))
    with little_memory():
        assert "of memory" in refusal("a.npz")


def test_wide_text_is_refused_by_its_first_lines():
    Path("g.csv").write_text(("0," * 5999 + "0\n") * 6000)
    with little_memory():
        assert "over the limit of 5,000 users" in refusal("g.csv")
