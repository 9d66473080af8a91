"""Real processes that are killed, and sweeps that are split."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import mimo_jax as mj
from mimo_jax.store import writer
from mimo_jax.store.sinks import FileSink

SWEEP = ["run", "paper", "--antennas", "50,100", "--uncertainty", "0.01", "--trials", "1024", "-o", "out.h5"]

# The command with small chunks. It saves each, but stops dead before it saves the n-th, or before it publishes.
RIGGED = """
import itertools, sys, time
from mimo_jax.backend import devices
from mimo_jax.cli.main import program
from mimo_jax.store import journal
from mimo_jax.store import writer
devices.LARGEST_CPU_BATCH, writer.SECONDS_A_PART = 64, 1000
where, last, chunks, add = sys.argv.pop(1), int(sys.argv.pop(1)), itertools.count(1), writer.Writer.add
def stop(*_):
    print("stopped", flush=True)
    time.sleep(120)
def add_and_save(self, blocks):
    add(self, blocks)
    if blocks and where == "part" and next(chunks) == last:
        stop()
    self.save()
writer.Writer.add, journal.publish = add_and_save, stop
program()
"""


@pytest.fixture(scope="module")
def unbroken():
    return mj.sweep("paper", antennas=[50, 100], uncertainty=0.01, trials=1024, progress=False)


def assert_whole(path, unbroken):
    with mj.load(path) as results:
        np.testing.assert_array_equal(results.status, unbroken.status)
        np.testing.assert_allclose(results.energy_efficiency, unbroken.energy_efficiency, rtol=1e-5)
        np.testing.assert_allclose(results.power.sum(["cell", "user"]), unbroken.power.sum(["cell", "user"]), rtol=1e-2)


@pytest.fixture
def stopped(tmp_path):
    processes = []

    def start(where, count, *extra):
        words = [sys.executable, "-c", RIGGED, where, str(count), *SWEEP, *extra]
        processes.append(
            subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        )
        assert processes[-1].stdout.readline() == "stopped\n", processes[-1].stderr.read()
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.mark.parametrize(
    ("where", "count", "stop"),
    [
        ("part", 3, signal.SIGINT),
        ("part", 9, signal.SIGTERM),
        ("part", 5, signal.SIGKILL),
        ("final", 1, signal.SIGKILL),
    ],
)
def test_a_stopped_run_resumes(stopped, command, tmp_path, unbroken, where, count, stop):
    process = stopped(where, count)
    status, _, message = command(*SWEEP)
    assert status == 2 and "another run" in message
    process.send_signal(stop)
    assert process.wait(30) == (-9 if stop == signal.SIGKILL else 130)
    assert not (tmp_path / "out.h5").exists()
    status, _, message = command(*SWEEP)
    done = 2048 if where == "final" else 32 * (count - (stop == signal.SIGKILL))
    assert status == 0 and f"Resumed: {done:,} of 2,048" in message
    assert_whole("out.h5", unbroken)
    assert os.listdir(tmp_path) == ["out.h5"]


def test_unfinished_work_is_shown_checked_and_never_mixed(stopped, command, tmp_path, unbroken):
    process = stopped("part", 7)
    process.kill()
    process.wait()
    status, table, message = command("summary", "out.h5")
    assert status == 0 and "192 of 2,048" in message and "100" in table
    assert command("plot", "out.h5")[0] == 0 and (tmp_path / "out.png").exists()
    status, _, message = command(*SWEEP, "--seed", "1")
    assert status == 2 and "another scenario" in message

    first, second, *_ = sorted((tmp_path / "out.h5.parts").glob("*.part"))
    first.write_bytes(first.read_bytes()[:1000])
    content = bytearray(second.read_bytes())
    content[len(content) // 2] ^= 1
    second.write_bytes(content)
    status, _, message = command(*SWEEP)
    assert status == 0 and "2 damaged" in message and "Resumed: 128" in message
    assert_whole("out.h5", unbroken)


def test_force_keeps_the_old_results_until_the_new_are_whole(stopped, tmp_path):
    (tmp_path / "out.h5").write_text("old")
    stopped("final", 1, "--force").kill()
    assert (tmp_path / "out.h5").read_text() == "old"


@pytest.mark.slow
def test_damage_to_the_draft_is_found_and_recomputed(stopped, command, tmp_path, unbroken):
    process = stopped("part", 5)
    process.kill()
    process.wait()
    (draft,) = (tmp_path / "out.h5.parts").glob("results-*.draft")
    with h5py.File(draft, "r+") as file:
        point, trial = np.argwhere(file["energy_efficiency"][...] > 0)[0]
        file["power"][point, trial, 1, 2] *= 2
    status, _, message = command(*SWEEP)
    assert status == 0 and "1 damaged" in message and "Resumed: 112" in message
    assert_whole("out.h5", unbroken)


@pytest.mark.slow
def test_work_survives_a_second_stop_and_another_count_of_trials(stopped, command, tmp_path, unbroken):
    for count, extra in ((9, ()), (1, ("--shard", "1/2")), (20, ())):
        process = stopped("part", count, *extra)
        process.send_signal(signal.SIGINT)
        process.wait()
    # The last attempt took over the 18 blocks of the first and the 2 of the second before it was stopped.
    status, _, message = command(*SWEEP)
    assert status == 0 and "Resumed: 320" in message
    assert_whole("out.h5", unbroken)
    assert os.listdir(tmp_path) == ["out.h5"]


def test_unfinished_work_of_the_first_release_resumes(command):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "unfinished-1.h5.parts", "out.h5.parts")
    status, _, message = command("run", "--users", "2", "--antennas", "20,40", "--trials", "8", "-o", "out.h5")
    assert status == 0 and "Resumed: 8 of 16" in message
    assert_whole("out.h5", mj.sweep(users=2, antennas=[20, 40], trials=8, progress=False))


def test_a_full_disk_loses_nothing(command, monkeypatch, unbroken):
    put, calls = FileSink.put, itertools.count()

    def nearly_full(sink, block):
        if next(calls):
            raise OSError(28, "No space left on device")
        return put(sink, block)

    with monkeypatch.context() as patch:
        patch.setattr(FileSink, "put", nearly_full)
        status, _, message = command(*SWEEP)
    assert status == 1 and "No space left" in message and not os.path.exists("out.h5")
    assert "Resumed: 1,024" in command(*SWEEP)[2]
    assert_whole("out.h5", unbroken)


def test_a_write_error_that_only_an_early_sync_sees_stops_the_run(command, monkeypatch, unbroken):
    def failing(_):
        raise OSError(5, "Input/output error")

    def add_and_wait(self, blocks):
        add(self, blocks)
        self.drain()
        add(self, [])

    with monkeypatch.context() as patch:
        add = writer.Writer.add
        patch.setattr(writer, "SECONDS_A_PART", 0)
        patch.setattr(writer.Writer, "add", add_and_wait)
        patch.setattr(FileSink, "sync", failing)
        status, _, message = command(*SWEEP)
    assert status == 1 and "Input/output error" in message and not os.path.exists("out.h5")
    assert "Resumed: 2,048" in command(*SWEEP)[2]
    assert_whole("out.h5", unbroken)


@pytest.mark.parametrize("limit", [2_000, 300_000])
def test_a_real_write_error_is_one_message(tmp_path, limit):
    limited = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))"
    code = f"{limited}; from mimo_jax.cli.main import program; program()"
    done = subprocess.run([sys.executable, "-c", code, *SWEEP], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "File too large" in done.stderr and "Traceback" not in done.stderr
    assert not os.listdir(tmp_path)


def test_shards_merge_into_the_unsplit_results(command, unbroken):
    for shard in range(3):
        assert command(*SWEEP[:-1], f"{shard}.h5", "--shard", f"{shard}/3")[0] == 0
    command(*SWEEP[:-1], "other.h5", "--shard", "1/3", "--min-rate", "0")
    shutil.copy("0.h5", "copy.h5")
    status, _, message = command("merge", "0.h5", "copy.h5", "other.h5", "2.h5", "-o", "out.h5")
    assert status == 2 and not os.path.exists("out.h5")
    for fault in ("other.h5 is from another scenario", "min_rate", "shard 0/3 is doubled", "missing shard(s): 1/3"):
        assert fault in message
    assert command("merge", "2.h5", "0.h5", "1.h5", "-o", "out.h5")[0] == 0
    assert_whole("out.h5", unbroken)
    assert mj.load("out.h5").attrs == unbroken.attrs


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_results(monkeypatch):
    from distributed import Client, LocalCluster

    from mimo_jax.backend import devices
    from mimo_jax.store.sinks import MemorySink

    monkeypatch.setattr(devices, "LARGEST_CPU_BATCH", 64)
    keys = {"antennas": [50, 100], "uncertainty": 0.01, "trials": 1024, "progress": False}
    expected, put, blocks = mj.sweep("paper", **keys), MemorySink.put, []
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def put_and_kill(sink, block):
            blocks.append(block)
            if len(blocks) == 5:
                os.kill(victim, signal.SIGKILL)
                time.sleep(0.2)
            put(sink, block)

        monkeypatch.setattr(MemorySink, "put", put_and_kill)
        xr.testing.assert_allclose(mj.sweep("paper", scheduler=client, **keys), expected, rtol=1e-9)
    assert len(blocks) > 5


@pytest.mark.slow
def test_a_local_cluster_from_the_command_line(tmp_path, unbroken):
    done = subprocess.run(
        [sys.executable, "-m", "mimo_jax", *SWEEP, "--scheduler", "local"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "tcp://127.0.0.1" in done.stderr and "Traceback" not in done.stderr, done.stderr
    assert_whole(tmp_path / "out.h5", unbroken)
