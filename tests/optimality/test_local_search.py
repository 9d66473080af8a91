"""`starts = auto`, and the choice of a single start."""

import dataclasses

import jax
import numpy as np
import pytest

import mimo_jax as mj
from benchmarks.search import read_families
from mimo_jax.allocation.options import parse_options
from mimo_jax.backend.context import eagerly
from mimo_jax.problem.kkt import PrimalDual
from mimo_jax.problem.objectives import EnergyEfficiency
from mimo_jax.solvers.search.surplus import Point, eliminate_targets, restore_targets
from tests import pinned
from tests.cases import normalized
from tests.optimality.problems import best_on_and_off, grid_best, sinr, values, varied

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
            short[starts] += (found[starts].sum_rate < 0.999 * best).sum()
    assert short["auto"] == 0 < short[1]


def test_every_surplus_meets_the_targets_and_has_the_value_of_its_powers():
    problem = varied(traffic_power=0)
    answer = mj.solve(problem, starts=1)
    unit = 1 / (problem.constraint_matrix / problem.max_power[..., None]).max(1)
    with eagerly():
        start = PrimalDual((answer.power / unit).T, np.zeros((3, 16)), np.zeros((2, 16)))
        eliminated, first = eliminate_targets(normalized(problem, EnergyEfficiency()), start)
        surplus = np.float32(np.random.default_rng(0).random((3, 16)) * [[1], [0], [1e-3]])
        point = Point(surplus, eliminated.interference(surplus), first.power_multiplier)
        power = np.asarray(restore_targets(eliminated, point).power).T * unit
        ratio = np.asarray(eliminated.value(point) / eliminated.value(first))
    for index in np.flatnonzero(answer.status == mj.Status.SOLVED):
        one = problem[index]
        rate = one.bandwidth * np.log2(1 + sinr(one, power[index]))
        assert (rate >= one.min_rate * (1 - 1e-4)).all() and rate[1] == pytest.approx(one.min_rate[1], rel=1e-4)
        efficiency = rate @ one.weight / (power[index].sum() / one.amplifier_efficiency + one.circuit_power)
        assert ratio[index] == pytest.approx(efficiency / answer.energy_efficiency[index], rel=1e-4)


def test_what_auto_means_for_each_objective_and_solver():
    chosen = [parse_options(objective="alpha-fair", fairness=alpha) for alpha in (0, 0.5, 1, 2)]
    chosen += [parse_options(solver=solver) for solver in ("subgradient", "wmmse")]
    expected = [(1, True), (16, False), (1, False), (1, False), (2, False), (1, False)]
    assert [(x.starts, x.local_search) for x in chosen] == expected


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
def test_it_finds_the_best_links_on_both_back_ends_whatever_the_batch(backend):
    gain = np.random.default_rng(7).exponential(size=(1000, 10, 10))[600:856]
    problem = mj.Problem(gain=gain, noise=1, max_power=1)
    found = mj.solve(problem, "sum-rate")
    share = found.sum_rate / best_on_and_off(gain)
    assert (found.status == mj.Status.SOLVED).all()
    assert share.mean() >= 0.9995 and share.min() >= 0.97 and (share < 0.99).mean() <= 0.005
    np.testing.assert_allclose(mj.solve(problem[::-1][:200], "sum-rate").power, found.power[::-1][:200], atol=1e-9)


@slow
def test_it_reaches_the_best_known_values(reference):
    for name, family, best in read_families(reference):
        share = mj.solve(*family).objective_value / best
        assert share.mean() >= 0.9995 and share.min() >= 0.97 and (share < 0.99).mean() <= 0.005, name


@slow
def test_it_works_in_float32_under_jit_at_any_snr():
    problem = varied(64)
    problem = dataclasses.replace(problem, noise=problem.noise * np.resize([1, 1e-8, 1e3], 64)[:, None])
    with jax.enable_x64(False):
        single = jax.jit(lambda problem: mj.solve(problem, "sum-rate").sum_rate)(problem)
    np.testing.assert_allclose(single, mj.solve(problem, "sum-rate").sum_rate, rtol=3e-3)


@slow
@pytest.mark.parametrize("bound", ["exact", "quantile"])
def test_it_matches_many_starts_where_the_gains_depend_on_the_powers(bound):
    problem = pinned.problem_under(bound, **({"error_variance": 0.003, "outage": 0.05} if bound == "quantile" else {}))
    problem = dataclasses.replace(problem, min_rate=0.01, noise=1e-4)
    one, many, auto = (mj.solve(problem, starts=starts).energy_efficiency for starts in (1, 8, "auto"))
    assert (auto >= many * 0.999).all() and (one < many * 0.99).any()


@slow
@pytest.mark.parametrize("bound", ["triangle", "exact", "quantile"])
def test_it_is_the_default_under_jit_vmap_and_grad(bound):
    problem = pinned.problem_under(bound, **({"error_variance": 0.003, "outage": 0.05} if bound == "quantile" else {}))
    problem = dataclasses.replace(problem, min_rate=0.01, noise=1e-4)

    def efficiency(circuit_power):
        return mj.solve(dataclasses.replace(problem, circuit_power=circuit_power)).energy_efficiency.sum()

    with jax.enable_x64(True):
        value, slope = jax.jit(jax.vmap(jax.value_and_grad(efficiency)))(np.array([1.0, 2.0]))
    for index, circuit_power in enumerate((1.0, 2.0)):
        found = mj.solve(dataclasses.replace(problem, circuit_power=circuit_power))
        assert float(value[index]) == pytest.approx(found.energy_efficiency.sum(), rel=1e-5)
        # By the envelope theorem, the powers' own change adds nothing.
        assert float(slope[index]) == pytest.approx(-(found.energy_efficiency / found.consumed_power).sum(), rel=1e-3)
