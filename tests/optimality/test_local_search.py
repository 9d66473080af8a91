"""`starts = auto`."""

import dataclasses

import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.allocation.options import checked_options
from tests import pinned
from tests.optimality.problems import best_on_and_off, grid_best, values, varied

slow = pytest.mark.slow


def test_it_never_loses_to_one_start_and_finds_what_that_misses():
    short = {1: 0, "auto": 0}
    for seed in range(4):
        problem = varied(seed=seed)
        found = {starts: mj.solve(problem, "sum-rate", starts=starts) for starts in short}
        np.testing.assert_array_equal(found["auto"].status, found[1].status)
        assert not (found["auto"].sum_rate < found[1].sum_rate * (1 - 1e-6)).any()
        best = np.array([grid_best(problem[index], "sum-rate") for index in range(16)])
        for starts in short:
            short[starts] += (found[starts].sum_rate < 0.99 * best).sum()
    assert short["auto"] <= 1 < short[1]


def test_other_objectives_get_as_many_starts_as_they_need():
    chosen = [checked_options(objective="alpha-fair", fairness=alpha, starts="auto") for alpha in (0, 0.5, 1, 2)]
    assert [(x.starts, x.local_search) for x in chosen] == [(1, True), (16, False), (1, False), (1, False)]


@slow
def test_the_benchmark_of_learned_power_control():
    gain = np.random.default_rng(7).exponential(size=(1000, 10, 10))
    found = mj.solve(mj.Problem(gain=gain, noise=1, max_power=1), "sum-rate", starts="auto")
    assert (found.status == mj.Status.SOLVED).all()
    assert (found.sum_rate < 0.99 * best_on_and_off(gain)).mean() <= 0.003
    assert list(np.flatnonzero(found.power[607] > 0.5)) == [0, 3, 4]


@slow
def test_it_matches_64_starts_where_every_stream_interferes():
    means = mj.sweep(min_rate=0, starts=[64, "auto"], trials=256, progress=False).energy_efficiency.mean("trial")
    assert means.values[1] >= means.values[0]


@pytest.mark.parametrize("objective", ["sum-rate", "efficiency"])
def test_one_start_favours_the_user_who_earns_most_alone(objective):
    """Interference is so strong here that the optimum serves one user."""
    problem = varied(targets=False)
    problem = dataclasses.replace(problem, gain=problem.gain + 1e6 * (1 - np.eye(3)))
    found = mj.solve(problem, objective, starts=1)
    for index in range(16):
        one = problem[index]
        most = 1 / (one.constraint_matrix / one.max_power[:, None]).max(0)
        alone = np.logspace(-5, -1e-9, 2000)[:, None, None] * np.diag(most)
        assert found.objective_value[index] >= 0.9999 * values(one, objective, alone).max()


@pytest.mark.parametrize(("solver", "starts"), [("auto", 1), ("auto", "auto"), ("subgradient", "auto")])
def test_a_light_strong_user_does_not_displace_a_heavy_weak_one(solver, starts):
    problem = mj.Problem(gain=[[10, 1], [1, 1]], weight=[0.15, 1], noise=0.05, max_power=2)
    assert mj.solve(problem, "sum-rate", solver, starts).sum_rate == pytest.approx(np.log2(41), rel=1e-5)


@slow
@pytest.mark.parametrize(("bound", "solver"), [("exact", "auto"), ("triangle", "subgradient")])
def test_it_serves_other_models_and_solvers(bound, solver, gpu_backend):
    problem = pinned.problem_under(bound)
    one, auto = (mj.solve(problem, solver=solver, starts=starts) for starts in (1, "auto"))
    np.testing.assert_array_equal(auto.status, one.status)
    assert np.nanmean(auto.energy_efficiency) >= np.nanmean(one.energy_efficiency) * (1 - 1e-6)
