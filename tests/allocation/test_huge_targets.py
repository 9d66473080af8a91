"""Minimum rates whose SINR targets are beyond the range of the numbers."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize

import mimo_jax as mj

GAIN = np.array([[1, 0.1, 0.02], [0.2, 2, 0.05], [0.01, 0.03, 0.5]])
RATES = np.array([[1, 1, 1], [1, 0.5, 0.01], [1, 0, 1e-5]]) * np.array([30, 200, 1e3, 1e5, 1e12])[:, None, None]
PROBLEM = mj.Problem(gain=GAIN, noise=0.01, max_power=1, circuit_power=1, min_rate=RATES.reshape(-1, 3))


def find_largest_scale(rates):
    def excess(highest):
        need = (2 ** (highest * rates / rates.max()) - 1) / np.diag(GAIN)
        power = np.linalg.solve(np.eye(3) - need[:, None] * (GAIN - np.diag(np.diag(GAIN))), 0.01 * need)
        return power.max() - 1 if (power > -1e-12).all() else 1

    return optimize.bisect(excess, 1e-3, 8, xtol=1e-13) / rates.max()


SCALES = np.array([find_largest_scale(rates) for rates in PROBLEM.min_rate])


def solve(precision, **choices):
    if precision == "float64":
        return mj.solve(PROBLEM, starts=1, **choices)
    with jax.enable_x64(False):
        return jax.tree.map(np.asarray, jax.jit(lambda problem: mj.solve(problem, starts=1, **choices))(PROBLEM))


def test_explain_gives_the_true_scale_and_radius():
    found = mj.explain(PROBLEM)
    np.testing.assert_allclose([each.max_rate_scale for each in found], SCALES, rtol=1e-9)
    unit_radius = np.abs(np.linalg.eigvals(GAIN / np.diag(GAIN)[:, None] - np.eye(3))).max()
    radii = [each.spectral_radius for each in found[::3]]
    np.testing.assert_allclose(radii, unit_radius * np.array([2.0**30 - 1, 2.0**200, 2.0**1000, np.inf, np.inf]))


def test_a_user_whom_no_one_else_disturbs_lacks_only_power():
    (found, *_) = mj.explain(dataclasses.replace(PROBLEM, gain=np.triu(GAIN), min_rate=1e5))
    assert (found.cause, found.spectral_radius) == ("budget", 0)


@pytest.mark.parametrize("precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_relax_lowers_them_to_what_is_feasible(precision):
    found = solve(precision, when_infeasible="relax")
    assert (found.status == mj.Status.RELAXED).all()
    np.testing.assert_allclose(found.floor_scale, 0.9 * SCALES, rtol=1e-4)
    assert (found.rate >= 0.899 * SCALES[:, None] * PROBLEM.min_rate).all()


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_they_are_infeasible_and_their_users_are_not_admitted(precision):
    assert (solve(precision, objective="max-min").status == mj.Status.INFEASIBLE).all()
    found = solve(precision, objective="max-min", when_infeasible="admit")
    could_be_served = PROBLEM.min_rate < np.log2(1 + np.diag(GAIN) / 0.01)
    np.testing.assert_array_equal(found.admitted[could_be_served.any(1)], could_be_served[could_be_served.any(1)])
    assert (found.status == mj.Status.PARTIAL).all() and not found.admitted[~could_be_served].any()
