"""File systems without locks, misleading file names and narrow encodings."""

import errno
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

import mimo_jax as mj

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1.h5"
RUN = ["run", "-L", "2", "-K", "2", "--trials", "8", "--solver", "equal"]


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524])
def test_a_run_goes_on_without_a_lock_even_after_a_killed_one(command, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    os.mkdir("results.h5.parts")
    Path("results.h5.parts/lock").write_text("1\nanother-node\n")
    status, _, message = command(*RUN)
    assert status == 0 and message.count("gives no lock") == 1 and os.listdir() == ["results.h5"]


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="replaces flock through LD_PRELOAD")
@pytest.mark.parametrize("code", [errno.ENOLCK, 524])
def test_hdf5_needs_no_lock_either(command, code):
    Path("flock.c").write_text(f"#include <errno.h>\nint flock(int f, int o) {{ errno = {code}; return -1; }}\n")
    subprocess.run(["cc", "-shared", "-fPIC", "flock.c", "-o", "flock.so"], check=True)
    assert command(*RUN, "--shard", "0/1")[0] == 0
    script = (
        "import mimo_jax as mj; from mimo_jax.cli.main import main\n"
        "assert main(['merge', 'results.h5', '-o', 'all.h5']) == 0 == main(['summary', 'all.h5'])\n"
        "with mj.load('all.h5') as a, mj.load('all.h5') as b: print(float(a.power.max() + b.power.max()))"
    )
    changes = {"LD_PRELOAD": os.path.abspath("flock.so")}
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | changes, capture_output=True, text=True)
    assert done.stdout.endswith("\n1.0\n"), done.stderr


def test_a_file_can_be_open_here_and_in_h5py_at_once():
    with h5py.File(FIXTURE) as first, mj.load(FIXTURE) as results, h5py.File(FIXTURE) as second:
        assert first["status"].size == results.status.size == second["status"].size == 24


@pytest.mark.parametrize("name", ["x.mat", "x.MAT", "x.npz", "x.csv", "x.json", "x.png", "x.h5.gz"])
def test_results_are_not_written_under_the_name_of_another_format(command, name):
    for words in (RUN, [*RUN, "--dry-run"], ["merge", FIXTURE]):
        status, _, message = command(*words, "-o", name)
        assert status == 2 and "results are HDF5" in message and "Computing" not in message
    with pytest.raises(ValueError, match="results are HDF5"):
        mj.sweep(out=name)
    assert not os.listdir()


@pytest.mark.parametrize("encoding", ["cp932", "ascii", "cp1251"])
def test_every_output_survives_a_narrow_encoding(command, monkeypatch, encoding):
    def solver(problem):
        return problem.max_power.repeat(2) * 1e-5

    def printed(*words):
        stream = io.TextIOWrapper(io.BytesIO(), encoding)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            status = command(*words)[0]
        return status, stream.buffer.getvalue().decode(encoding)

    solver.__name__ = "é"
    mj.sweep(cells=2, users=2, trials=8, min_rate=0, solver=[solver], out="é.h5")
    status, table = printed("summary", "é.h5")
    assert status == 0 and r"custom:\xe9" in table
    assert r"custom:\xe9" in printed("summary", "é.h5", "--csv")[1]
    assert printed("run", "paper", "--dry-run")[0] == printed("run", "--help")[0] == printed("plot", "é.h5")[0] == 0
    status, message = printed("run", "--precoder", "zf", "-M", "2")
    assert status == 2 and "antennas " in message and "Traceback" not in message
