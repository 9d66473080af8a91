"""Traces against true iterations, and the count of iterations over all starts."""

import numpy as np
import pytest

import mimo_jax as mj
from tests.analysis.made_up import FIXTURE
from tests.cases import uneven

GAIN = np.random.default_rng(0).exponential(size=(8, 4, 4)) + 2 * np.eye(4)
PROBLEM = mj.Problem(gain=GAIN, noise=0.1, max_power=1, circuit_power=2)


def run_wmmse(problem):
    """Take a hundred iterations as published, and report the efficiency after each."""
    gain, amplitude, trace = np.asarray(problem.gain), np.ones(4), []
    direct = np.sqrt(np.diag(gain))
    for _ in range(100):
        receiver = direct * amplitude / (gain @ amplitude**2 + 0.1)
        weight = 1 / (1 - receiver * direct * amplitude)
        amplitude = np.minimum(weight * receiver * direct / (gain.T @ (weight * receiver**2)), 1)
        received, signal = gain @ amplitude**2 + 0.1, (direct * amplitude) ** 2
        trace.append(np.log2(received / (received - signal)).sum() / (2 + (amplitude**2).sum()))
    return amplitude**2, {"trace": trace}


@pytest.fixture(scope="module")
def race():
    schemes = {
        "ours": {"starts": 1},
        "wmmse": {"solver": "wmmse", "max_iterations": 100},
        "mine": run_wmmse,
        "equal": "equal",
    }
    return mj.sweep(PROBLEM, schemes=schemes, save="efficiency_trace", progress=False)


def test_wmmse_and_a_function_have_a_value_after_each_iteration(race):
    expected = np.array([run_wmmse(PROBLEM[i])[1]["trace"] for i in range(8)])
    counts = np.array([1, 2, 3, 9, 33, 50, 100])
    history = race.efficiency_history.sel(iterations_done=counts)
    np.testing.assert_allclose(history.sel(scheme="mine"), expected[:, counts - 1])
    # Ours stops once it has converged.
    np.testing.assert_allclose(history.sel(scheme="wmmse"), expected[:, counts - 1], rtol=1e-5)
    np.testing.assert_allclose(race.efficiency_trace.sel(scheme="wmmse")[:, :5], expected[:, :5])


def test_the_plot_draws_true_iterations_and_seconds(race):
    ours, wmmse, mine, equal = mj.plot(race, kind="convergence").axes[0].lines
    expected = np.mean([run_wmmse(PROBLEM[i])[1]["trace"] for i in range(8)], 0)
    assert mine.get_xdata()[[0, -1]].tolist() == [1, 100] and wmmse.get_xdata()[0] == 1
    np.testing.assert_allclose(mine.get_ydata(), expected[mine.get_xdata().astype(int) - 1])
    assert ours.get_xdata()[:3].tolist() == [4, 8, 12] and ours.get_ydata()[0] < ours.get_ydata()[-1]
    summary = mj.summarize(race)
    assert ours.get_ydata()[-1] == pytest.approx(float(summary.energy_efficiency[0]), rel=1e-4)
    np.testing.assert_allclose(equal.get_xydata().T, [[1, 100], [summary.energy_efficiency[3]] * 2])
    *_, mine, equal = mj.plot(race, kind="convergence", x="seconds", xlabel="Time (s)").axes[0].lines
    np.testing.assert_allclose([mine.get_xdata()[-1], *equal.get_xdata()], summary.solve_seconds[2:])


def test_an_old_file_has_only_outer_iterations():
    with mj.load(FIXTURE) as results:
        assert mj.plot(results, kind="convergence").axes[0].get_xlabel() == "Outer iteration"
        with pytest.raises(mj.InputError, match="only outer iterations"):
            mj.plot(results, kind="convergence", x="seconds")


@pytest.mark.slow
def test_iterations_count_every_start_and_every_restart():
    problem = uneven(16)
    once = mj.solve(problem, starts=1)
    assert (mj.solve(problem, starts=3, max_iterations=8).iterations[once.status == 0] == 3 * 8).all()
    crowded = mj.Problem(gain=np.random.default_rng(0).exponential(size=(16, 6, 6)), noise=0.01, max_power=1)
    once, searched = (mj.solve(crowded, "sum-rate", starts=starts) for starts in (1, "auto"))
    has_moved = searched.sum_rate > 1.001 * once.sum_rate
    assert has_moved.any() and ((searched.iterations > once.iterations) >= has_moved).all()


@pytest.mark.slow
def test_the_history_of_optimal_beams_has_no_gap():
    keys = {"cells": 2, "users": 2, "antennas": 4, "trials": 4, "min_rate": 0, "progress": False}
    results = mj.sweep(precoder="optimal", bound="none", save="efficiency_trace", **keys)
    history = results.efficiency_history.sel(iterations_done=slice(4, None))
    assert history.notnull().all() and (history.sel(iterations_done=24) < results.energy_efficiency).all()
