"""A user who states only the question gets a number that holds on the true channel."""

import dataclasses

import jax
import numpy as np
import optax
import pytest

import mimo_jax as mj
from mimo_jax.problem.objectives import OBJECTIVES
from mimo_jax.solvers.baselines.equal_power import EqualPower
from mimo_jax.solvers.optimal.fixed_point import FixedPoint


def sweep(source=None, **keys):
    return mj.sweep(source, **{"progress": False} | keys)


def count_misses(results):
    """The share of the served users who get less than their design rate."""
    return float((results.true_rate < results.rate * (1 - 1e-6)).sum() / results.rate.count())


def test_the_default_scenario_keeps_its_promises_and_peaks_inside_its_grid():
    results = sweep(antennas=[40, 80, 120, 200], trials=256)
    assert (results.status == mj.Status.SOLVED).mean() > 0.99 and count_misses(results) == 0
    assert float(results.true_rate.min()) >= 100e3
    summary = mj.summarize(results)
    assert 100 < summary.best_antennas < 140 and 2.3 < summary.transmit_power.sel(antennas=120) < 2.7


@pytest.mark.parametrize("keys", [{}, {"bound": "triangle"}], ids=["auto", "triangle"])
def test_real_estimates_miss_their_rates_no_more_often_than_the_outage(keys):
    results = sweep(estimator="mmse", min_rate=1e3, starts=1, trials=256, **keys)
    assert results.rate.count() > 3000 and count_misses(results) < 0.015


def test_a_drawn_problem_delivers_what_the_sweep_of_its_keys_does():
    keys = {"antennas": 100, "bound": "none", "trials": 64}
    direct, given = sweep("robust", starts=1, **keys), sweep(mj.draw("robust", **keys), starts=1)
    np.testing.assert_allclose(given.true_rate, direct.true_rate, rtol=1e-4)
    assert 0.6 < count_misses(given) < 0.9


def draw_estimates(key, point):
    return mj.Channels(jax.random.normal(key, (1, 1, 2, 4), complex))


def test_nothing_is_called_delivered_where_the_truth_is_unknown():
    keys = {"solver": "equal", "trials": 4, "min_rate": 0}
    estimate = np.random.default_rng(0).normal(size=(4, 1, 1, 2, 4))
    problem = mj.Problem.from_channels(estimate, error_bound=0.1, noise=1, max_power=1)
    for results in (sweep(problem, **keys), sweep(channel=draw_estimates, noise=1, uncertainty=0.1, **keys)):
        assert "true_rate" not in results and "delivered" not in mj.as_table(mj.summarize(results)).lower()
    mixed = sweep(channel=draw_estimates, noise=1, uncertainty=[0, 0.1], **keys)
    np.testing.assert_allclose(mixed.true_rate.sel(uncertainty=0), mixed.rate.sel(uncertainty=0))
    assert mixed.true_rate.sel(uncertainty=0.1).isnull().all()


def test_a_transform_reaches_the_truth_of_a_drawn_problem():
    def attenuate(problem, point):
        return dataclasses.replace(problem, gain=problem.gain / 2)

    keys = {"cells": 1, "users": 2, "trials": 4}
    np.testing.assert_allclose(mj.draw(transform=attenuate, **keys).true_gain, mj.draw(**keys).true_gain / 2)


def test_instances_are_swept_like_the_names_that_they_stand_for(tmp_path):
    keys = {"antennas": 100, "uncertainty": 0.01, "trials": 16}
    schemes = {
        "equal": "equal",
        "equal instance": EqualPower(),
        "rate": {"objective": "sum-rate"},
        "rate instances": {"objective": OBJECTIVES["sum-rate"](0), "solver": FixedPoint()},
    }
    results = sweep("paper", schemes=schemes, out=tmp_path / "a.h5", **keys)
    np.testing.assert_allclose(results.sum_rate[::2], results.sum_rate[1::2], rtol=1e-5)
    assert mj.summarize(mj.load(tmp_path / "a.h5")).sum_rate.notnull().all()


def test_an_optax_transformation_is_one_value_of_dual_step():
    problem = mj.Problem(gain=np.array([[[1, 0.1], [0.2, 2]]]), noise=0.01, max_power=1, circuit_power=5)
    results = sweep(problem, solver="subgradient", dual_step=optax.sgd(0.05), starts=1)
    direct = mj.solve(problem, solver="subgradient", dual_step=optax.sgd(0.05), starts=1)
    assert results.status.dims == ("trial",)
    np.testing.assert_array_equal(results.iterations, direct.iterations)
