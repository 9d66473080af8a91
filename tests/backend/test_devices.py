"""Choosing devices, and living within their memory and the machine's."""

import gc
import os
import subprocess
import sys
import types

import jax
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.allocation import api
from mimo_jax.backend import cache, kernel, memory, tiers
from mimo_jax.backend.context import eagerly
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.bench.targets import is_card_visible
from mimo_jax.core import limits
from mimo_jax.engine import api as engine_api
from mimo_jax.engine import chunk, cluster, needs
from tests.cases import uneven

TINY = ["run", "--users", "1", "--cells", "1", "--solver", "equal", "--trials", "2", "--force"]
BROKEN_PLUGIN = """
import pathlib
from jax._src import hardware_utils, xla_bridge
def start():
    pathlib.Path("started").touch()
    raise RuntimeError("the driver is too old")
def initialize():
    hardware_utils.has_visible_nvidia_gpu = lambda: True
    xla_bridge.register_backend_factory("cuda", start, priority=500, fail_quietly=False)
"""


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a real GPU would take the broken one's place")
@pytest.mark.parametrize(
    ("words", "status", "tries"),
    [
        ([*TINY, "--device", "cpu"], 0, False),
        ([*TINY, "on_cpu.toml"], 0, False),
        (TINY, 0, True),
        ([*TINY, "--device", "gpu"], 2, True),
        (["solve", "g.csv", "--noise", "1", "--max-power", "1", "--solver", "equal", "--device", "cpu"], 0, False),
        (["solve", "g.csv", "--noise", "1", "--max-power", "1", "--solver", "equal", "--device", "gpu"], 2, True),
    ],
)
def test_a_gpu_that_fails_to_start_is_reported_and_never_tried_for_the_cpu(tmp_path, words, status, tries):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "broken.py").write_text(BROKEN_PLUGIN)
    (tmp_path / "on_cpu.toml").write_text('device = "cpu"')
    (tmp_path / "g.csv").write_text("4,0.1\n0.3,5\n")
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    done = subprocess.run(
        [sys.executable, "-m", "mimo_jax", *words], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    assert (tmp_path / "started").exists() == tries == (done.stderr.count("JAX says:") == 1)


@pytest.mark.skipif(is_card_visible(), reason="needs a machine without a card")
def test_asking_jax_for_a_card_that_is_not_there_gets_a_message(tmp_path):
    environment = os.environ | {"JAX_PLATFORMS": "cuda"}
    done = subprocess.run([sys.executable, "-m", "mimo_jax", *TINY], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 2 and b"JAX_PLATFORMS=cuda" in done.stderr and b"Traceback" not in done.stderr


def test_solve_computes_where_its_arrays_lie_or_where_it_is_told():
    code = """
import jax, numpy as np, mimo_jax as mj
from mimo_jax.allocation import api
judge = api.evaluate_allocation
api.evaluate_allocation = lambda problem, *rest: print(*(d.id for d in problem.gain.devices())) or judge(problem, *rest)
first, second, third = jax.devices("cpu")
problem = mj.Problem(gain=jax.device_put(np.eye(2), second), noise=1, max_power=1)
for device in ("auto", "cpu", third):
    assert mj.evaluate(problem, [1, 1], device=device).sum_rate == 2
"""
    settings = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "MIMO_JAX_BACKEND": "gpu"}
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | settings, capture_output=True, text=True)
    assert done.stdout.split() == ["1", "1", "2"], done.stderr


def test_local_dask_workers_get_a_card_each(monkeypatch):
    cards = [types.SimpleNamespace(platform="gpu", local_hardware_id=n, memory_stats=dict) for n in range(3)]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,GPU-a1,2")
    workers = cluster.configure_workers(cards, 3)
    assert [worker["env"]["CUDA_VISIBLE_DEVICES"] for worker in workers] == ["5", "GPU-a1", "2"]
    assert all(worker["env"]["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false" for worker in workers)


def test_a_dask_worker_with_other_code_is_refused(monkeypatch):
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        versions = iter(["0.1.0 (the client's source)"])
        monkeypatch.setattr(cluster, "code_version", lambda: next(versions, "0.1.0 (the worker's source)"))
        with pytest.raises(ValueError, match=r"worker has mimo-jax 0.1.0 \(the worker's source\)"):
            mj.sweep(trials=1, scheduler=client, progress=False)


@pytest.fixture(params=[jax.errors.JaxRuntimeError, ValueError])
def cramped(request, monkeypatch):
    """Makes a function run out of memory above a size. Gives the list of the sizes that it is called with."""
    monkeypatch.setattr(memory, "_too_large", {})

    def patch(owner, name, size_of, most):
        sizes, function = [], getattr(owner, name)

        def limited(*arguments):
            sizes.append(size_of(*arguments))
            if sizes[-1] > most:
                raise request.param("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 5 bytes")
            return function(*arguments)

        monkeypatch.setattr(owner, name, limited)
        return sizes

    return patch


def test_a_sweep_halves_its_tasks_and_remembers(cramped, backend):
    keys = {"antennas": [20, 50, 100], "users": 2, "solver": "equal", "trials": 13, "workers": 1, "progress": False}
    expected = mj.sweep(**keys).true_rate
    sizes = cramped(chunk, "compute_datasets", lambda task: task.footprint, 8)
    for first in (True, False):
        np.testing.assert_allclose(mj.sweep(**keys).true_rate, expected, rtol=1e-12)
        assert (max(sizes) > 8) == first
        sizes.clear()


def test_solve_halves_its_chunks_and_remembers(cramped):
    problem = uneven(200)
    expected = mj.solve(problem, starts=1).power
    tiers._recall.cache_clear()  # an earlier test may have rehearsed chunks of 64
    sizes = cramped(api, "solve_rows", lambda problem, *_: len(problem.gain), 64)
    for _ in range(2):
        np.testing.assert_allclose(mj.solve(problem, starts=1).power, expected, rtol=1e-9)
    assert sizes == [256, 128] + [64] * 9  # the first of these is the rehearsal


def test_draw_halves_down_to_a_few_stations_and_then_says_so(cramped, gpu_backend):
    keys = {"cells": 4, "users": 2, "antennas": 4, "trials": 2, "realizations": 20}
    expected = mj.draw("textbook", **keys).gain
    sizes = cramped(engine_api, "make_problems", lambda task, _: task.footprint, 2)
    np.testing.assert_allclose(mj.draw("textbook", **keys).gain, expected, rtol=1e-6)
    assert sizes == [8, 4, 2, 2]
    cramped(engine_api, "make_problems", lambda task, _: task.footprint, 0)
    with pytest.raises(MemoryError, match="a single trial"):
        mj.draw("textbook", **keys)


def test_kernels_in_memory_are_bounded(monkeypatch):
    monkeypatch.setenv("MIMO_JAX_CACHE", "off")
    monkeypatch.setattr(kernel, "MOST_KERNELS", 3)
    traced = []
    double = kernel.kernel()(lambda x: traced.append(len(x)) or 2 * x)
    with eagerly():
        client = jax.devices()[0].client
        before = len(client.live_executables())
        for size in (1, 2, 3, 1, 4, 1, 2, *range(5, 20)):
            np.testing.assert_array_equal(double(np.ones(size)), np.full(size, 2))
    assert traced[:5] == [1, 2, 3, 4, 2]
    gc.collect()
    assert len(client.live_executables()) <= before + 5


def test_the_memory_of_past_jobs_keeps_no_kernel_alive(monkeypatch):
    monkeypatch.setenv("MIMO_JAX_CACHE", "off")
    monkeypatch.setattr(kernel, "MOST_KERNELS", 3)
    double, device = kernel.kernel()(lambda x: 2 * x), jax.devices("cpu")[0]
    before = len(device.client.live_executables())
    for size in range(1, 20):
        tiers.run_in_tier(lambda size=size: double(np.ones(size)), device, ("double", size), tiers.Tier(Effort.QUICK))
    gc.collect()
    assert len(device.client.live_executables()) <= before + 5


def test_the_cache_on_disk_is_bounded_and_keeps_what_was_used_last(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 350_000)
    store = cache.open_store(tmp_path)
    for age, call in enumerate("abc"):
        store.put(call, bytes(90_000))
        os.utime(max(tmp_path.iterdir(), key=os.path.getmtime), (age, age))
    assert store.get("a")
    store.put("d", bytes(90_000))
    assert [call for call in "abcd" if store.get(call)] == ["a", "c", "d"]


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/memory.max": "1000000", "slurm/job_7/step_0/memory.max": "max"},
        ),
        ("0::/outside/the/container", {"memory.max": "1000000"}),
        (
            "5:memory:/job\n4:cpu,cpuacct:/job\n1:name=systemd:/",
            {
                "memory/job/memory.limit_in_bytes": "1000000",
            },
        ),
    ],
)
def test_limits_come_from_the_processs_own_cgroup(tmp_path, groups, files):
    assert limits.memory_limit(tmp_path) > 10**9
    for name, text in ({"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{n}": x for n, x in files.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert limits.memory_limit(tmp_path) == 10**6


def test_little_memory_means_fewer_workers(command, monkeypatch):
    for module in (needs, limits):
        monkeypatch.setattr(module, "memory_limit", lambda: 700 * 2**20)
    status, _, errors = command("run", "paper", "--trials", "300", "--workers", "64", "--solver", "equal")
    assert status == 0 and "1 of the 64 workers" in errors and "1 worker(s)" in errors
