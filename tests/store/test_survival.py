"""Runs that are killed, disks that fail, and sweeps that are split."""

import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.engine.cluster import start_cluster_workers
from mimo_jax.scenario.options import RunOptions
from mimo_jax.store import writer
from mimo_jax.store.journal import Journal
from mimo_jax.store.sinks import FileSink, MemorySink
from tests.comparing import assert_same_results
from tests.store import rigging

KEYS = {"cells": 2, "users": 2, "solver": "equal", "min_rate": 0, "trials": 256, "workers": 1}
SWEEP = ["run", "--antennas=50,100", *(f"--{name}={value}" for name, value in KEYS.items()), "-o", "out.h5"]
AT_THE_END = 0


@pytest.fixture(scope="module")
def unbroken():
    return mj.sweep(antennas=[50, 100], **KEYS, progress=False)


def assert_whole(path, unbroken):
    with mj.load(path) as results:
        assert_same_results(results, unbroken, rtol=1e-9, atol=0)


@pytest.fixture
def start_and_stop(tmp_path, tmp_path_factory):
    """Start the sweep in a process of its own, and return it when it has stopped before saving part `last`."""
    processes = []
    # A program that patches mimo-jax does without the kernel store.
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.getbasetemp() / "rigged")}

    def start(last, *extra):
        words = [sys.executable, rigging.__file__, str(last), *SWEEP, *extra]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        processes.append(subprocess.Popen(words, cwd=tmp_path, env=os.environ | cache, text=True, **pipes))
        assert processes[-1].stdout.readline() == "stopped\n", processes[-1].stderr.read()
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture
def run_and_interrupt(command, monkeypatch, unbroken):
    """Run the sweep in this process until it has saved `last` parts."""

    def run(last, *extra):
        with monkeypatch.context() as patch:
            rigging.rig(patch, last, rigging.interrupt)
            assert command(*SWEEP, *extra)[0] == 130

    return run


@pytest.mark.parametrize(("stop", "saved"), [(signal.SIGINT, 96), (signal.SIGTERM, 96), (signal.SIGKILL, 64)])
def test_a_stopped_run_resumes(start_and_stop, command, unbroken, stop, saved):
    process = start_and_stop(3)
    status, _, message = command(*SWEEP)
    assert status == 2 and "another run" in message
    process.send_signal(stop)
    assert process.wait(30) == (-9 if stop == signal.SIGKILL else 130)
    assert not os.path.exists("out.h5")
    status, _, message = command(*SWEEP)
    assert status == 0 and f"Resumed: {saved} of 512" in message
    assert_whole("out.h5", unbroken)
    assert os.listdir() == ["out.h5"]


def test_force_keeps_the_old_results_until_the_new_are_whole(start_and_stop, command, unbroken):
    Path("out.h5").write_text("old")
    process = start_and_stop(AT_THE_END, "--force")
    process.kill()
    process.wait()
    assert Path("out.h5").read_text() == "old"
    assert "Resumed: 512 of 512" in command(*SWEEP, "--force")[2]
    assert_whole("out.h5", unbroken)


def test_unfinished_work_is_shown_checked_and_never_mixed(run_and_interrupt, command, unbroken):
    run_and_interrupt(6)
    status, table, message = command("summary", "out.h5")
    assert status == 0 and "192 of 512" in message and "100" in table
    assert command("plot", "out.h5")[0] == 0 and os.path.exists("out.png")
    status, _, message = command(*SWEEP, "--seed", "1")
    assert status == 2 and "another scenario" in message

    first, second, *_ = sorted(Path("out.h5.parts").glob("*.part"))
    first.write_bytes(first.read_bytes()[:1000])
    content = bytearray(second.read_bytes())
    content[len(content) // 2] ^= 1
    second.write_bytes(content)
    status, _, message = command(*SWEEP)
    assert status == 0 and "2 damaged" in message and "Resumed: 128" in message
    assert_whole("out.h5", unbroken)


def test_damage_to_the_draft_is_found_and_recomputed(run_and_interrupt, command, unbroken):
    run_and_interrupt(4)
    (draft,) = Path("out.h5.parts").glob("results-*.draft")
    with h5py.File(draft, "r+") as file:
        point, trial = np.argwhere(file["energy_efficiency"][...] > 0)[0]
        file["power"][point, trial, 1, 1] *= 2
    status, _, message = command(*SWEEP)
    assert status == 0 and "1 damaged" in message and "Resumed: 96" in message
    assert_whole("out.h5", unbroken)


def test_work_survives_a_second_stop_and_another_count_of_trials(run_and_interrupt, command, unbroken):
    run_and_interrupt(2)
    run_and_interrupt(1, "--shard", "1/2")
    run_and_interrupt(3)  # it is stopped as it takes over the last of those three parts
    status, _, message = command(*SWEEP)
    assert status == 0 and "Resumed: 96" in message
    assert_whole("out.h5", unbroken)
    assert os.listdir() == ["out.h5"]


def test_discarded_work_leaves_nothing_behind(command, monkeypatch, unbroken):
    def save_and_discard(journal):
        journal.writer.save()
        assert any(journal.folder.glob("*.part"))
        journal.discard()
        raise KeyboardInterrupt

    monkeypatch.setattr(Journal, "finish", save_and_discard)
    assert command(*SWEEP)[0] == 130 and not os.listdir()


def test_a_users_files_in_the_folder_of_parts_are_kept(command, unbroken):
    os.mkdir("out.h5.parts")
    mine = ["chapter.draft", "download.part", "notes.txt"]
    for name in mine:
        Path("out.h5.parts", name).write_text("mine")
    status, _, message = command(*SWEEP, "--force")
    assert status == 0 and "damaged" not in message and sorted(os.listdir("out.h5.parts")) == mine


def test_a_full_disk_loses_nothing(command, monkeypatch, unbroken):
    put, calls, written = FileSink.put, itertools.count(), []

    def nearly_full(sink, block):
        if next(calls):
            raise OSError(28, "No space left on device")
        written.extend(block.trials)
        return put(sink, block)

    with monkeypatch.context() as patch:
        patch.setattr(FileSink, "put", nearly_full)
        status, _, message = command(*SWEEP)
    assert status == 1 and "No space left" in message and not os.path.exists("out.h5")
    assert f"Resumed: {len(written)} of" in command(*SWEEP)[2]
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
    assert "Resumed" in command(*SWEEP)[2]
    assert_whole("out.h5", unbroken)


@pytest.mark.parametrize("limit", [2_000, 40_000])
def test_a_real_write_error_is_one_message(tmp_path, limit):
    limited = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))"
    code = f"{limited}; from mimo_jax.cli.main import program; program()"
    done = subprocess.run([sys.executable, "-c", code, *SWEEP], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "File too large" in done.stderr and "Traceback" not in done.stderr
    assert not os.listdir(tmp_path)


def test_shards_merge_into_the_unsplit_results(command, unbroken):
    for shard in range(3):
        assert command(*SWEEP[:-1], f"{shard}.h5", "--shard", f"{shard}/3")[0] == 0
    command(*SWEEP[:-1], "other.h5", "--shard", "1/3", "--max-power", "2")
    shutil.copy("0.h5", "copy.h5")
    status, _, message = command("merge", "0.h5", "copy.h5", "other.h5", "2.h5", "-o", "out.h5")
    assert status == 2 and not os.path.exists("out.h5")
    for fault in ("other.h5 is from another scenario", "max_power", "shard 0/3 is doubled", "missing shard(s): 1/3"):
        assert fault in message
    status, _, message = command("merge", "2.h5", "0.h5", "1.h5", "-o", "./1.h5", "--force")
    assert status == 2 and "also an input" in message
    assert command("merge", "2.h5", "0.h5", "1.h5", "-o", "out.h5")[0] == 0
    assert_whole("out.h5", unbroken)
    with mj.load("out.h5") as merged:
        assert merged.attrs == unbroken.attrs


def test_a_cluster_that_loses_a_worker_gives_the_same_results(monkeypatch):
    from distributed import Client, LocalCluster

    keys = KEYS | {"antennas": [50, 100], "trials": 2**15, "per_user": False, "progress": False}
    expected, put, blocks = mj.sweep(**keys), MemorySink.put, []
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        (victim,) = client.run(os.getpid).values()

        def put_and_kill(sink, block):
            if not blocks:
                os.kill(victim, signal.SIGKILL)
                time.sleep(0.2)
            blocks.append(block)
            put(sink, block)

        monkeypatch.setattr(MemorySink, "put", put_and_kill)
        assert_same_results(mj.sweep(scheduler=client, **keys), expected, rtol=1e-9, atol=0)
        assert victim not in client.run(os.getpid).values()
    assert len(blocks) > 8


def test_a_local_cluster_from_the_command_line(tmp_path, unbroken):
    words = [sys.executable, "-m", "mimo_jax", *SWEEP, "--scheduler", "local"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "tls://127.0.0.1" in done.stderr and "Traceback" not in done.stderr, done.stderr
    assert_whole(tmp_path / "out.h5", unbroken)


def test_a_local_cluster_takes_no_client_without_its_certificate():
    import ssl

    from distributed import Client

    with start_cluster_workers(RunOptions(scheduler="local", device="cpu"), 1) as workers:
        address = workers.description.split()[-1]
        host, port = address.removeprefix("tls://").split(":")
        assert host == "127.0.0.1"
        with pytest.raises(OSError):
            Client(f"tcp://{host}:{port}", timeout=1, set_as_default=False)
        anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
        refusal = pytest.raises((ssl.SSLError, ConnectionResetError))
        with refusal, socket.create_connection((host, int(port)), 10) as plain, anonymous.wrap_socket(plain) as secure:
            secure.recv(1)  # a client with the certificate would now get Dask's greeting
