"""Schemes as one dimension, and what a user's solver may take and report."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import mimo_jax as mj
from mimo_jax.store.points import Points
from tests.comparing import assert_same_results

SMALL = {"cells": 2, "users": 2, "antennas": 4, "trials": 6, "progress": False}


def sweep(source=None, **keys):
    return mj.sweep(source, **SMALL | keys)


def half(problem):
    return np.full((2, 2), 0.25)


def test_each_scheme_is_the_run_of_its_keys(tmp_path, command):
    schemes = {"Mine, $1": half, "Equal": "equal", "Non-robust": {"solver": "equal", "bound": "none", "users": 1}}
    results = sweep(schemes=schemes, max_power=[1, 2], out="schemes.h5")
    assert results.power.dims[:2] == ("scheme", "max_power") and list(results.scheme.values) == list(schemes)
    alone = sweep(max_power=[1, 2], solver="equal", bound="none", users=1)
    np.testing.assert_allclose(results.rate.sel(scheme="Non-robust", user=[0]), alone.rate)
    assert (results.power.sel(scheme="Mine, $1") == 0.25).all()
    with mj.load("schemes.h5") as stored:
        xr.testing.assert_identical(stored, results)
    points = Points(results.transpose("max_power", ...))
    assert [points.point((1, place))["bound"] for place in range(3)] == ["triangle", "triangle", "none"]
    assert Points(results.sel(scheme="Non-robust")).point((0,))["users"] == 1
    assert "users" not in Points(results.sel(scheme="Non-robust", drop=True)).point((0,))
    gain = mj.summarize(results, against={"scheme": "Mine, $1"}).sum_rate_all_difference
    assert (gain.sel(scheme="Mine, $1") == 0).all() and (gain.sel(scheme="Non-robust") != 0).all()
    status, table, _ = command("summary", "schemes.h5", "--at", "scheme=Mine, $1,Equal")
    assert status == 0 and "Mine, $1" in table and "Non-robust" not in table


def test_a_file_names_functions_and_only_a_flag_imports_them(command, monkeypatch):
    monkeypatch.syspath_prepend(".")
    Path("own_scheme.py").write_text(
        "import numpy as np\n"
        "def level(problem, point):\n"
        "    assert point['share'] < 1, 'too much'\n"
        "    return np.full(4, point['share'])\n"
    )
    Path("study.toml").write_text(
        "cells = 2\nusers = 2\nantennas = 4\ntrials = 6\nmax_power = {each = [1, 2]}\n"
        "[parameters]\nshare = [0.1, 0.2]\n"
        '[schemes.Level]\nsolver = "custom:level"\n[schemes."Equal split"]\nsolver = "equal"\n'
    )
    status, _, message = command("run", "study.toml")
    assert status == 2 and "--function module:function" in message
    assert command("run", "study.toml", "--function", "own_scheme:level")[0] == 0
    with mj.load("results.h5") as results:
        np.testing.assert_allclose(results.power.mean(["trial", "cell", "user"]), [[0.1, 0.75], [0.2, 0.75]])
    words = ("run", "study.toml", "--function", "own_scheme:level", "--parameter", "share=0.5,1", "-o", "more.h5")
    status, _, message = command(*words, "--workers", "1")
    assert status == 1 and "too much" in message and "line 3, in level" in message
    assert "error: the solver level failed at share = 1.0, scheme = Level, trial 0" in message


@pytest.mark.parametrize("backend", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)], indirect=True)
def test_a_solver_gets_the_point_and_a_key_that_is_its_trials(backend):
    def in_jax(problem, *, point, key):
        return point["level"] * jax.random.uniform(key, (4,))

    def in_numpy(problem, key, point):
        return np.asarray(in_jax(problem, point=point, key=key))

    def with_its_own(problem, key=0.125):
        return np.full(4, key)

    solvers = [in_jax, in_numpy, with_its_own, functools.partial(in_jax, point={"level": 0})]
    power = sweep(solver=solvers, parameters={"level": [0.1, 0.2]}).power
    np.testing.assert_allclose(power[0], power[1])
    np.testing.assert_allclose(2 * power[0, 0], power[0, 1])
    assert len(np.unique(power[0, 0])) == 24 and (power[2] == 0.125).all() and (power[3] == 0).all()
    np.testing.assert_allclose(sweep(solver=in_jax, parameters={"level": 0.1}, shard=(1, 2)).power, power[0, 0, 3:])


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_solver_reports_its_iterations_and_its_trace(xp):
    def reporting(problem):
        return xp.full(4, 0.5), {"iterations": 7, "trace": xp.array([1.0, 2.0, 3.0])}

    results = sweep(solver=reporting, save="efficiency_trace")
    assert (results.iterations == 7).all() and (results.efficiency_trace[:, :3] == [1, 2, 3]).all()
    assert (results.efficiency_trace[:, 3:] == results.energy_efficiency).all()
    problem = mj.Problem(gain=np.eye(4), noise=1, max_power=1)
    assert mj.solve(problem, solver=reporting).iterations == 7


def test_nan_draws_one_warning_unless_no_powers_are_feasible():
    def declining(problem, point):
        return np.full(4, np.nan if point["max_power"] == 2 else 0.1)

    assert (sweep(solver=declining, max_power=2, min_rate=1e9).status == mj.Status.INVALID).all()
    message = r"solver declining returned NaN.* 6 trial\(s\) are INVALID, first at max_power = 2.0, trial 0"
    with pytest.warns(mj.ModelWarning, match=message) as caught:
        results = sweep(solver=declining, max_power=[1, 2], min_rate=0)
    assert len(caught) == 1 and list(results.status.max("trial")) == [mj.Status.FEASIBLE, mj.Status.INVALID]


@pytest.mark.slow
def test_a_dask_cluster_runs_own_functions_and_given_trials():
    pytest.importorskip("distributed")

    def channel(key, point):
        return mj.Channels(point["level"] * jax.random.normal(key, (2, 2, 2, 4), complex))

    given = mj.Problem(
        gain=np.random.default_rng(0).exponential(size=(6, 4, 4)), noise=1, max_power=1, cell=[0, 0, 1, 1]
    )
    schemes = {"Drawn": {"channel": channel, "precoder": lambda h: h}, "Given": {"channel": given}}
    keys = {"schemes": schemes, "parameters": {"level": [1, 2]}, "solver": half, "weight": mj.each([1, 2, 3, 4])}
    assert_same_results(sweep(**keys, scheduler="local", workers=1), sweep(**keys))
