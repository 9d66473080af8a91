"""`wmmse`, `random` and `channel-inversion` against plain NumPy."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import mimo_jax as mj
from tests.optimality.problems import sinr, varied

slow = pytest.mark.slow


def by_bisection(linear, quadratic, matrix, limit):
    """For limits that do not overlap, as in the paper."""
    price = np.zeros_like(linear)
    for row, most in zip(matrix, limit, strict=True):

        def excess(mu, row=row, most=most):
            return row @ (linear / (quadratic + mu * row)) ** 2 - most

        price += row * (optimize.bisect(excess, 0, 1e9, xtol=1e-14, maxiter=200) if excess(0) > 0 else 0)
    return linear / (quadratic + price)


def by_nested_roots(linear, quadratic, matrix, limit):
    """For two limits: the first multiplier is found anew for each value of the second."""

    def amplitude(mu):
        return by_bisection(linear, quadratic + mu * matrix[1], matrix[:1], limit[:1])

    def excess(mu):
        return matrix[1] @ amplitude(mu) ** 2 - limit[1]

    return amplitude(optimize.brentq(excess, 0, 1e9, xtol=1e-14, maxiter=300) if excess(0) > 0 else 0)


def wmmse(one, matrix, power, iterations, transmit_step):
    own = one.snr_gap * np.diag(one.gain)
    gain = one.gain + np.diag(own + one.self_interference - np.diag(one.gain))
    v = np.sqrt(power)
    for _ in range(iterations):
        u = np.sqrt(own) * v / (gain @ v**2 + one.noise)
        w = one.weight / (1 - u * np.sqrt(own) * v)
        v = transmit_step(w * u * np.sqrt(own), gain.T @ (w * u**2), matrix, one.max_power)
    return v**2


def test_wmmse_takes_the_papers_iterations():
    problem = varied(constraint_matrix=None, cell=[0, 0, 1])
    found = mj.solve(problem, solver="wmmse", max_iterations=10)
    for index in range(16):
        one, matrix = problem[index], np.array([[1, 1, 0], [0, 0, 1]])
        expected = wmmse(one, matrix, one.max_power[[0, 0, 1]] / [2, 2, 1], found.iterations[index], by_bisection)
        np.testing.assert_allclose(found.power[index], expected, rtol=1e-6, atol=1e-12)
    meets = (found.rate >= problem.min_rate).all(1)
    reached = np.where(found.kkt_residual <= 1e-6, mj.Status.FEASIBLE, mj.Status.UNCONVERGED)
    np.testing.assert_array_equal(found.status, np.where(meets, reached, mj.Status.VIOLATED))
    assert found.iterations.max() == 10 and {mj.Status.UNCONVERGED, mj.Status.VIOLATED} <= set(found.status)


def test_wmmse_converges_at_any_snr_to_where_the_published_iteration_leads():
    problem = varied(64, targets=False, constraint_matrix=None, cell=[0, 0, 1])
    found, plain = (mj.solve(problem, solver="wmmse", max_iterations=most) for most in (None, 200_000))
    assert (found.status == mj.Status.FEASIBLE).all() and found.iterations.max() < 2000 < plain.iterations.max()
    np.testing.assert_allclose(found.sum_rate, plain.sum_rate, rtol=1e-4)

    loud = dataclasses.replace(problem, noise=problem.noise * 1e-9)
    found = mj.solve(loud, solver="wmmse")
    assert (found.status == mj.Status.FEASIBLE).all()
    for one, power in ((loud[index], found.power[index]) for index in range(64)):  # no small move gains
        moved = power * np.exp(1e-3 * np.vstack([np.eye(3), -np.eye(3)]))
        moved /= np.maximum((moved @ [[1, 0], [1, 0], [0, 1]] / one.max_power).max(1, keepdims=True), 1)
        assert (np.log1p(sinr(one, moved)) @ one.weight <= np.log1p(sinr(one, power)) @ one.weight + 1e-7).all()


@slow
def test_wmmse_keeps_to_overlapping_limits_and_ends_at_a_kkt_point(backend):
    problem = varied(noise=0.1)
    found, equal = mj.solve(problem, solver="wmmse", max_iterations=40), mj.solve(problem, solver="equal").power
    for index in range(6):
        one, matrix = problem[index], problem.constraint_matrix[index]
        full = equal[index] / (matrix @ equal[index] / one.max_power).max()
        expected = wmmse(one, matrix, full, found.iterations[index], by_nested_roots)
        np.testing.assert_allclose(found.power[index], expected, rtol=1e-4, atol=1e-8)
    assert mj.solve(problem, solver="wmmse").kkt_residual.max() <= 1e-6


@slow
def test_wmmse_is_differentiated_at_its_answer():
    problem = varied(noise=0.1)

    def total(scale):
        return mj.solve(dataclasses.replace(problem, gain=problem.gain * scale), solver="wmmse").rate[:, 0].sum()

    with jax.enable_x64(True):
        assert jax.grad(total)(1.0) == pytest.approx((total(1.001) - total(0.999)) / 0.002, rel=0.02)


def test_channel_inversion_gives_everyone_the_highest_common_snr():
    problem = varied()
    gain = np.array(problem.gain)
    gain[0, 1, 1] = 0
    problem = dataclasses.replace(problem, gain=gain)
    own = np.diagonal(gain, axis1=1, axis2=2)
    wish = np.divide(problem.noise, own, out=np.zeros_like(own), where=own > 0)
    fullest = (np.einsum("bij,bj->bi", problem.constraint_matrix, wish) / problem.max_power).max(1, keepdims=True)
    found = mj.solve(problem, solver="channel-inversion")
    np.testing.assert_allclose(found.power, wish / fullest, rtol=1e-12)
    np.testing.assert_allclose(found.sinr[1], sinr(problem[1], found.power[1]), rtol=1e-12)


def test_random_powers_are_uniform_within_the_equal_split_and_repeat():
    problem = varied()
    power = mj.solve(problem, solver="random").power
    assert stats.kstest((power / mj.solve(problem, solver="equal").power).ravel(), "uniform").pvalue > 0.01
    np.testing.assert_array_equal(mj.solve(problem[3:], solver="random").power, power[3:])


@slow
def test_random_powers_in_a_sweep_depend_on_the_seed_and_the_trial_alone():
    def shares(**keys):
        return 5 * mj.sweep(solver="random", antennas=[50, 100], progress=False, **keys).power.values

    found = shares(trials=64)
    assert stats.kstest(found[0].ravel(), "uniform").pvalue > 0.01
    np.testing.assert_array_equal(found[0], found[1])
    np.testing.assert_array_equal(shares(trials=20), found[:, :20])
    assert not np.isclose(shares(trials=20, seed=1), found[:, :20]).any()
