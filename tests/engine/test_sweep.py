import collections
import itertools
import os
import re
import subprocess
import sys

import h5py
import jax
import numpy as np
import pytest
import xarray as xr

import mimo_jax as mj
from mimo_jax.backend import devices
from mimo_jax.engine import api, chunk
from tests import oracle
from tests.comparing import assert_same_results, without_times
from tests.marks import slow_cases


def sweep(source="paper", **keys):
    return mj.sweep(source, progress=False, **{"antennas": [20, 100], "uncertainty": [0.01], "trials": 100} | keys)


def same_trials(a, b):
    np.testing.assert_array_equal(a.status, b.status)
    np.testing.assert_allclose(a.energy_efficiency, b.energy_efficiency, rtol=1e-5)


def in_fresh_process(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_a_trial_is_the_same_however_it_is_reached(monkeypatch):
    base = sweep(save="gain")
    alone = sweep(antennas=100, uncertainty=0.01, trials=30, workers=1, save="gain")
    part = base.sel(antennas=100, uncertainty=0.01, trial=slice(29))
    same_trials(alone, part)
    np.testing.assert_allclose(alone.gain, part.gain, rtol=1e-9)
    np.testing.assert_allclose(mj.draw("paper", antennas=100, trials=30).gain, alone.gain, rtol=1e-9)
    monkeypatch.setattr(devices, "LARGEST_CPU_BATCH", 64)
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        same_trials(sweep(workers=3), base)
    assert not np.allclose(sweep(seed=2**32).energy_efficiency, base.energy_efficiency, rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "swept"),
    [
        ({"precoder": "rzf"}, {"uncertainty": [0.01, 0.2], "antennas": [30, 10], "pilot_power": [0.1, 0.001]}),
        *slow_cases(
            ({"uncertainty_scale": "outage", "estimator": "mmse"}, {"outage": [0.1, 0.001], "antennas": [30, 10, 20]}),
            (
                {"fading": "local-scattering", "estimator": "mmse", "antennas": 6},
                {"uncertainty": [0.01, 0.2], "angular_spread_deg": [20, 5]},
            ),
            ({"rate_model": "hardening", "realizations": 20}, {"max_power": [1, 2], "antennas": [30, 10]}),
        ),
    ],
)
def test_points_that_share_their_beams_are_as_if_alone(model, swept):
    keys = model | {"users": 2, "solver": "equal", "save": "gain", "trials": 5, "progress": False}
    together = mj.sweep(**keys, **swept)
    for values in itertools.product(*swept.values()):
        point = dict(zip(swept, values, strict=True))
        assert_same_results(together.sel(point, drop=True), mj.sweep(**keys, **point), rtol=1e-9, atol=0)


def test_results_too_large_to_hold_are_read_from_their_file(tmp_path, monkeypatch):
    held = sweep(out=tmp_path / "small.h5")
    monkeypatch.setattr(api, "_HELD_BYTES", held.nbytes // 2)
    with sweep(out=tmp_path / "large.h5") as lazy:
        assert "source" in lazy.power.encoding and "source" not in held.power.encoding
        xr.testing.assert_identical(without_times(lazy), without_times(held))


@pytest.mark.slow
def test_the_paper_sweep_compiles_each_kernel_once():
    log = in_fresh_process(
        "import mimo_jax; mimo_jax.sweep('paper')", JAX_LOG_COMPILES="1", MIMO_JAX_CACHE="off"
    ).stderr
    counts = collections.Counter(re.findall(r"Compiling jit\((\w+)\)", log))
    assert {"_draw", "solve_from"} <= counts.keys() and set(counts.values()) == {1}


@pytest.mark.slow
def test_several_devices_are_all_used():
    code = """
import mimo_jax as mj
from mimo_jax.engine import chunk
used, draw = set(), chunk.make_problems
def spy(*arguments):
    drawn = draw(*arguments)
    used.update(getattr(drawn.design.gain, "devices", set)())  # a rehearsal's arrays are on none
    return drawn
chunk.make_problems = spy
results = mj.sweep(solver="equal", site_distance="1000:100:1500", trials=16)
print(len(used))
"""
    assert in_fresh_process(code, XLA_FLAGS="--xla_force_host_platform_device_count=3").stdout.strip() == "3"


@pytest.mark.slow
def test_float32_and_algorithm_1_give_the_same_curves():
    keys = {"antennas": "20:60:200", "uncertainty": "0:0.01:0.03", "trials": 256}
    exact = sweep(**keys)
    for change, tolerance in (({"precision": "float32"}, 1e-3), ({"solver": "subgradient"}, 1e-2)):
        other = sweep(**keys, **change)
        np.testing.assert_array_equal(other.status == 1, exact.status == 1)
        assert (other.status == 0).sum() >= 0.99 * (exact.status == 0).sum()
        np.testing.assert_allclose(
            other.energy_efficiency.mean("trial"), exact.energy_efficiency.mean("trial"), rtol=tolerance
        )


def test_the_file_follows_format_2(tmp_path):
    path = tmp_path / "résultats 1.h5"
    keys = {
        "users": [1, 2],
        "bound": ["none", "triangle"],
        "wrap_around": [False],
        "max_power": "20:10:30dBm",
        "trials": 20,
        "antennas": 100,
        "uncertainty": 0.01,
        "interference": "all",
    }
    keys |= {
        "save": ["gain", "beta", "position", "efficiency_trace", "worst_rate"],
        "when_infeasible": "relax",
        "progress": False,
    }
    results = mj.sweep("paper", out=path, **keys)
    with mj.load(path) as stored:
        xr.testing.assert_identical(stored, results)
        xr.testing.assert_identical(without_times(stored), without_times(mj.sweep("paper", **keys)))
    swept = ("users", "bound", "wrap_around", "max_power")
    with xr.open_dataset(path) as plain:
        assert plain.power.dims == (*swept, "trial", "cell", "user") and plain.floor_scale.dims == (*swept, "trial")
        assert plain.position.dims[-3:] == ("cell", "user", "xy") and plain.beta.dims[-3:] == ("bs", "cell", "user")
    with h5py.File(path) as file:
        assert all("units" in dataset.attrs for dataset in file.values())
        assert file["wrap_around"].dtype == np.int8 and list(file["bound"].asstr()) == ["none", "triangle"]
        assert file.attrs["format_version"] == 2 and "preset" not in file.attrs["scenario"]
        assert file["power"].dims[0][0].name == "/users"
    assert os.listdir(tmp_path) == [path.name]

    assert results.power.sel(users=1, user=1).isnull().all() and results.power.sel(users=2).notnull().all()
    # The tenth entry is still an iterate's own efficiency in some trials, where the last is a copy of the answer.
    gap = abs(results.efficiency_trace / results.energy_efficiency - 1)
    assert gap.sel(iteration=1).max() > 0.05 and 0 < gap.sel(iteration=10).max() < 0.01
    robust = results.sel(users=2, bound="triangle", wrap_around=0, max_power=1)
    assert (robust.rate <= robust.worst_rate).all() and (robust.worst_rate <= robust.true_rate).all()
    fields = {
        name.removeprefix("problem_"): robust[name].item() for name in robust.data_vars if name.startswith("problem_")
    }
    rebuilt = mj.Problem(gain=robust.gain.values, cell=[0, 0, 1, 1, 2, 2], **fields)
    np.testing.assert_allclose(
        oracle.efficiency(rebuilt, robust.power.values.reshape(20, 6)), robust.energy_efficiency, rtol=1e-9
    )
    breakable = mj.summarize(results).breakable_share
    assert (breakable.sel(bound="triangle") == 0).all() and (breakable.sel(bound="none") > 0.9).all()


def test_points_without_meaning_are_stored_as_invalid():
    with pytest.warns(mj.ModelWarning, match="antennas = 4"):
        results = mj.sweep(precoder="zf", antennas=[4, 8], trials=8, solver="equal", progress=False)
    assert (results.status.sel(antennas=4) == mj.Status.INVALID).all() and results.power.sel(antennas=4).isnull().all()
    assert results.power.sel(antennas=8).notnull().all()


def test_a_users_solver_runs_on_the_same_trials_and_reads_beta():
    def inverse(problem):
        power = 1 / np.einsum("bbk->bk", problem.beta)
        return (power / power.sum(1, keepdims=True)).ravel()

    results = sweep(solver=["equal", inverse, lambda p: np.full(15, 0.2), lambda p: np.full(15, 9.0)], trials=10)
    assert list(results.solver.values) == ["equal", "custom:inverse", "custom:lambda", "custom:lambda-2"]
    same_trials(results.sel(solver="custom:lambda"), results.sel(solver="equal"))
    np.testing.assert_allclose(results.power.sel(solver="custom:inverse").sum("user"), 1)
    assert (results.status.sel(solver="custom:lambda-2") == mj.Status.VIOLATED).all()


def test_extending_results_computes_only_what_they_lack(tmp_path, monkeypatch):
    sweep(out=tmp_path / "first.h5", antennas=[100, 20], trials=40)
    computed, draw = [], chunk.make_problems
    monkeypatch.setattr(chunk, "make_problems", lambda task, extras: computed.append(task.size) or draw(task, extras))
    more = sweep(tmp_path / "first.h5", antennas=[20, 50, 100], trials=64)
    assert sum(computed) == 3 * 64 - 2 * 40
    same_trials(more, sweep(antennas=[20, 50, 100], trials=64))
    expected = mj.summarize(sweep(trials=40))
    computed.clear()
    lean = sweep(tmp_path / "first.h5", trials=40, per_user=False)
    assert not computed and "power" not in lean
    assert_same_results(mj.summarize(lean), expected, rtol=1e-4)
    sweep(tmp_path / "first.h5", trials=40, min_rate=0)
    assert sum(computed) == 80
