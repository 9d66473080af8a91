"""Work that is refused, repeated or cut off gets one message, and nothing is lost."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import scipy.io
import xarray as xr

import mimo_jax as mj
from mimo_jax.engine import cluster, run
from mimo_jax.store.mat_file import write_mat

KEYS = {"cells": 2, "users": 2, "solver": "equal", "min_rate": 0, "trials": 256, "workers": 1}
SWEEP = ["run", "--antennas=50,100", *(f"--{name}={value}" for name, value in KEYS.items())]


def test_the_same_command_on_finished_work_does_nothing(command):
    shards = [[*SWEEP, "--shard", f"{i}/2", "-o", f"{i}.h5"] for i in range(2)]
    for words in (*shards, ["merge", "0.h5", "1.h5", "-o", "all.h5"], [*SWEEP, "--until", "50%", "-o", "until.h5"]):
        assert command(*words)[0] == 0
        before = os.stat(words[-1])
        status, _, message = command(*words)
        assert (status, message) == (0, f"Nothing to do: {words[-1]} already holds these results.\n")
        assert (os.stat(words[-1]).st_ino, os.stat(words[-1]).st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
    with mj.sweep(antennas=[50, 100], **KEYS, out="all.h5") as again, mj.load("all.h5") as merged:
        xr.testing.assert_identical(again, merged)
    for other in (
        [*SWEEP, "--shard", "1/2", "-o", "0.h5"],
        [*SWEEP, "-o", "0.h5"],
        [*SWEEP, "--seed", "1", "-o", "all.h5"],
        [*SWEEP, "--max-power", "2", "-o", "all.h5"],
        [*SWEEP, "--save", "beta", "-o", "all.h5"],
        [*SWEEP, "--until", "0.01%", "-o", "until.h5"],
        ["merge", "0.h5", "1.h5", "-o", "until.h5"],
    ):
        status, _, message = command(*other)
        assert status == 2 and "already exists" in message, other


def test_the_finished_work_of_another_version_of_a_function_is_not_taken_for_its_own(tmp_path):
    def make_solver(watts):
        return lambda problem: 0 * problem.noise + watts

    keys = KEYS | {"out": tmp_path / "out.h5", "progress": False}
    mj.sweep(**keys | {"solver": make_solver(0.1)})
    mj.sweep(**keys | {"solver": make_solver(0.1)}).close()
    with pytest.raises(mj.InputError, match="already exists"):
        mj.sweep(**keys | {"solver": make_solver(0.2)})


@pytest.mark.parametrize(
    "name", ["feasible_share", "sum_rate_low", "jain_index_difference_percent", "feasible_trials", "best_antennas"]
)
def test_a_parameter_named_like_a_variable_of_the_summary_is_refused_at_once(command, name):
    for extra in ([], ["--dry-run"]):
        status, output, message = command(*SWEEP, "--parameter", f"{name}=1,2", *extra)
        assert status == 2 and not output and f"the parameter {name} has the name of" in message
    assert not os.listdir()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the limits of a Linux process")
@pytest.mark.parametrize("limit", ["-v", "-d"])
def test_a_run_beyond_the_ulimit_is_refused_at_once(tmp_path, limit):
    words = f"ulimit {limit} 7340032; {sys.executable} -m mimo_jax run --fading rician -M 1e7 --device cpu --dry-run"
    done = subprocess.run(words, shell=True, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and "GiB of memory, but there is" in done.stderr


def test_an_unknown_flag_gets_one_short_line(command):
    assert command("run", "--colour")[::2] == (2, "error: unknown flag '--colour' (see mimo-jax run --help)\n")


@pytest.mark.parametrize("name", ["𝛼-fair", "𝛼", "α=1", "基站 📡", "", "a"])
def test_scipy_reads_any_name_from_a_mat(tmp_path, name):
    write_mat(tmp_path / "x.mat", [("names", [name, "next"]), ("settings", {"name": name, "after": 1.0})])
    found = scipy.io.loadmat(tmp_path / "x.mat")
    assert ["".join(cell) for cell in found["names"][0]] == [name, "next"]
    assert "".join(found["settings"]["name"].item()) == name


FORKING = """
import multiprocessing, mimo_jax as mj
def solve(_):
    return int(mj.solve(mj.Problem(gain=[[1.0]], noise=1, max_power=1, circuit_power=1), solver="equal").status)
def solve_in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(solve, [0]).get(100)
print(solve_in_a_fork(), solve(0), flush=True)
solve_in_a_fork()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_worker_that_is_forked_after_a_solve_is_told_to_spawn():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True)
    assert done.stdout.split() == [str(int(mj.Status.FEASIBLE))] * 2
    assert done.stderr.splitlines()[-1].startswith("RuntimeError") and "spawn" in done.stderr.splitlines()[-1]


@contextlib.contextmanager
def start_dask(*words):
    process = subprocess.Popen(
        [sys.executable, "-m", "dask", *words, "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"],
        stderr=subprocess.DEVNULL,
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@pytest.mark.slow
@pytest.mark.parametrize(("victim", "words"), [(0, "scheduler at tcp://127.0.0.1"), (1, "lost its last worker")])
def test_a_lost_cluster_gets_one_line_and_keeps_the_work(command, monkeypatch, caplog, victim, words):
    sweep = [*SWEEP[:-2], "--trials=32768", "--no-per-user"]
    add = run._Collector.add
    with (
        start_dask("scheduler", "--port=0", "--scheduler-file=s.json") as scheduler,
        start_dask("worker", "--scheduler-file=s.json", "--nthreads=1", "--no-nanny") as worker,
    ):
        while not Path("s.json").exists() or not Path("s.json").read_text().endswith("}"):
            time.sleep(0.1)
        address = json.loads(Path("s.json").read_text())["address"]

        def add_and_kill(collector, blocks):
            if blocks:
                (scheduler, worker)[victim].kill()
                patch.setattr(cluster, "_PATIENCE_SECONDS", 3)
            return add(collector, blocks)

        with monkeypatch.context() as patch:
            patch.setattr(run._Collector, "add", add_and_kill)
            status, _, message = command(*sweep, "--scheduler", address)
    last = message.splitlines()[-1]
    assert status == 1 and words in last and "Finished work is kept" in last, message
    assert "Traceback" not in message + caplog.text
    status, _, message = command(*sweep)
    assert status == 0 and "Resumed" in message
