"""A file that changes while it is in use stops the work, and no result rests on its new version."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mimo_jax as mj
from mimo_jax.sources.file.trials import FileTrials
from tests.files.files import save

GAIN = np.random.default_rng(0).uniform(0, 0.1, (40, 3, 3)) + np.eye(3)
FLAGS = ["--noise", "1", "--max-power", "1", "--solver", "equal", "-o", "out.h5"]


def write(path, gain):
    if path.endswith(".npy"):
        np.save(path, gain)
    elif path.endswith(".nc"):
        xr.Dataset({"gain": (("trial", "rx", "tx"), gain)}).to_netcdf(path, engine="scipy")
    else:
        save(path, {"gain": gain})


def overwrite(path):
    """Keep the size, the inode and the time of modification."""
    status = os.stat(path)
    write(f"new.{path}", 2 * GAIN)
    shutil.copyfile(f"new.{path}", path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def replace(path):
    write(f"new.{path}", 2 * GAIN)
    os.replace(f"new.{path}", path)


def truncate(path):
    os.truncate(path, 0)


@pytest.fixture
def after_a_read(monkeypatch):
    """Give the function that arranges for something to happen once, right after the first trials have been read."""
    monkeypatch.setattr("mimo_jax.files.formats.numpy_files.WHOLE_BYTES", 0)
    monkeypatch.setattr("mimo_jax.sources.file.trials.CHUNK_BYTES", 1)
    monkeypatch.setattr("mimo_jax.sources.given.GivenSource.preview", lambda *_: None)  # which reads before a run
    read, pending = FileTrials.read, []

    def read_then_change(self, trials):
        found = read(self, trials)
        if pending:
            pending.pop()()
        return found

    monkeypatch.setattr(FileTrials, "read", read_then_change)
    return pending.append


@pytest.mark.parametrize("path", ["g.npy", "g.npz", "g.h5", "g.nc", "v5.mat", "v73.mat"])
@pytest.mark.parametrize("change", [overwrite, replace, truncate, os.remove])
def test_read_stops(after_a_read, path, change):
    write(path, GAIN)
    after_a_read(lambda: change(path))
    with pytest.raises(mj.InputError, match=f"{path} has changed"):
        mj.read(path, noise=1, max_power=1)


@pytest.mark.parametrize("name", ["run", "solve"])
@pytest.mark.parametrize("change", [overwrite, truncate])
def test_the_commands_stop_and_write_nothing(command, after_a_read, name, change):
    write("g.npy", GAIN)
    after_a_read(lambda: change("g.npy"))
    status, _, message = command(name, "g.npy", *FLAGS)
    assert status == 2 and "g.npy has changed" in message and not Path("out.h5").exists()
    write("g.npy", 3 * GAIN)
    assert command(name, "g.npy", *FLAGS, "--force")[0] == 0
    signal = 3 * np.diagonal(GAIN, axis1=1, axis2=2)
    with mj.load("out.h5") as results:
        np.testing.assert_allclose(results.rate[..., 0], np.log2(1 + signal / (3 * GAIN.sum(2) - signal + 1)))


def test_an_edit_through_a_memory_map_is_noticed_although_it_leaves_the_times(command, after_a_read):
    mapped = np.lib.format.open_memmap("g.npy", "w+", float, GAIN.shape)
    mapped[...] = GAIN
    after_a_read(lambda: mapped.fill(1))
    status, _, message = command("run", "g.npy", *FLAGS)
    assert status == 2 and "g.npy has changed" in message and not Path("out.h5").exists()
