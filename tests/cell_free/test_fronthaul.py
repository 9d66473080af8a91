"""The fronthaul's energy for each link, and the classic setting, against plain NumPy and SciPy."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import mimo_jax as mj
from tests import oracle

# Bits in the largest clusters cost about as much as they earn.
SMALL = {"access_points": 6, "antennas": 2, "users": 4, "pilots": 2, "area_side": 300, "realizations": 25, "trials": 3}
COSTLY = SMALL | {"fronthaul_traffic_power": 2e-8, "objective": "efficiency", "min_rate": 5e6}


def efficiency(problem, power, rate=None):
    rate = oracle.rates(problem, power) if rate is None else rate
    amplifiers = problem.data_share * power.sum(-1) / problem.amplifier_efficiency
    traffic = problem.traffic_power * (problem.weight * rate).sum(-1) + 2e-8 * (problem.serves.sum(-2) * rate).sum(-1)
    return (problem.weight * rate).sum(-1) / (amplifiers + problem.circuit_power + traffic)


def climb(problem, power):
    """Return the efficiency that SLSQP reaches from these powers."""
    limits = [
        {"type": "ineq", "fun": lambda x: oracle.rates(problem, np.exp(x)) / problem.min_rate - 1},
        {"type": "ineq", "fun": lambda x: 1 - problem.constraint_matrix @ np.exp(x) / problem.max_power},
    ]
    settings = {"constraints": limits, "method": "SLSQP", "options": {"ftol": 1e-13, "maxiter": 300}}
    return np.exp(-minimize(lambda x: -np.log(efficiency(problem, np.exp(x))), np.log(power), **settings).fun)


@pytest.fixture(scope="module")
def problem():
    return mj.draw("cell-free", **COSTLY)


@pytest.mark.parametrize("fields", [{}, {"weight": [1, 0.2, 0, 1], "traffic_power": 3e-9}])
def test_the_powers_are_the_best_with_each_users_own_cluster_charged(problem, fields):
    problem = dataclasses.replace(problem, **fields)
    found = mj.solve(problem)
    assert (found.status == mj.Status.SOLVED).all()
    blind = mj.solve(dataclasses.replace(problem, ap_costs=None)).power
    for one, answer in zip(problem, found, strict=True):
        assert answer.energy_efficiency == pytest.approx(efficiency(one, answer.power), rel=1e-9)
        assert answer.energy_efficiency == pytest.approx(climb(one, answer.power), rel=1e-6)
    assert (found.energy_efficiency / mj.evaluate(problem, blind).energy_efficiency).max() > 1.005


def test_a_sweep_and_its_saved_gains_charge_the_same(problem, command):
    results = mj.sweep("cell-free", **COSTLY, save="gain", out="a.h5", progress=False)
    power, true_rate = results.power.values[:, 0], results.true_rate.values[:, 0]
    np.testing.assert_allclose(results.energy_efficiency, mj.solve(problem).energy_efficiency, rtol=1e-6)
    np.testing.assert_allclose(results.true_energy_efficiency, efficiency(problem, power, true_rate), rtol=1e-9)
    np.testing.assert_allclose(mj.evaluate(mj.read("a.h5"), power).energy_efficiency, results.energy_efficiency)


@pytest.mark.slow
def test_the_certified_bound_holds_with_the_fronthaul(problem):
    found = mj.solve(problem, certify=0.01, progress=False)
    starts = np.random.default_rng(0).uniform(0.001, 0.05, (4, 4))
    best = np.array([max(climb(one, start) for start in starts) for one in problem])
    assert (best <= found.upper_bound * (1 + 1e-6)).all() and (found.upper_bound <= 1.011 * best).all()


@pytest.mark.slow
def test_the_powers_derivative_counts_the_fronthaul(problem):
    def power(scale):
        costs = problem.ap_costs._replace(traffic_power=problem.ap_costs.traffic_power * scale)
        return mj.solve(dataclasses.replace(problem, ap_costs=costs), starts=1, tolerance=1e-9).power

    with jax.enable_x64(True):
        derivative = jax.jvp(power, (1.0,), (1.0,))[1]
    np.testing.assert_allclose(derivative, (power(1.001) - power(0.999)) / 0.002, rtol=1e-3, atol=1e-7)


def test_the_classic_setting_has_three_slopes_full_clusters_and_half_of_the_time():
    keys = {"access_points": 30, "users": 8, "pilots": 4, "area_side": 150, "trials": 8}
    results = mj.sweep("ngo-2017", **keys, solver="equal", save="position,beta", progress=False)
    offset = np.abs(results.ap_position.values[:, :, None] - results.position.values)
    km = np.linalg.norm(np.minimum(offset, 150 - offset), axis=-1) / 1000
    near = -140.7 - 15 * np.log10(0.05) - 20 * np.log10(np.maximum(km, 0.01))
    shadowing = 10 * np.log10(results.beta.values[:, :, 0]) - np.where(km > 0.05, -140.7 - 35 * np.log10(km), near)
    assert (km < 0.01).any() and (results.serves == 1).all()
    np.testing.assert_allclose(shadowing[km <= 0.05], 0, atol=1e-9)
    assert shadowing[km > 0.05].std() == pytest.approx(8, rel=0.06) and abs(shadowing[km > 0.05].mean()) < 0.7
    sinr = mj.evaluate(mj.draw("ngo-2017", **keys), results.power.values[:, 0]).sinr
    np.testing.assert_allclose(results.rate[:, 0], 20e6 * (1 - 4 / 200) / 2 * np.log2(1 + sinr))
    radiated = (0.98 / 2 * results.power.sum(["cell", "user"]) + 0.02 * 8 * 0.1) / 0.4
    np.testing.assert_allclose(results.consumed_power, radiated + 30 * (1.025 + 0.25e-9 * results.sum_rate) + 0.8)


def test_three_slopes_need_a_cell_free_network():
    with pytest.raises(mj.InputError, match="three-slope needs layout = cell-free"):
        mj.sweep(path_loss="three-slope")
