"""`bound = quantile`: its outage against sampled errors, and its optima against SciPy and finite differences."""

import jax
import numpy as np
import pytest
from scipy import optimize

import mimo_jax as mj
from tests.cases import channels, replaced, solved_share
from tests.gaussian import BUDGET, LINKS, drop, sampled_rates

OUTAGES = np.array([0.5, 0.1, 0.01, 0.001])


def _at_every_outage(case, **choices):
    estimate = np.broadcast_to(case.estimate, (len(OUTAGES), *case.estimate.shape))
    return case._replace(estimate=estimate).problem(bound="quantile", outage=OUTAGES, **choices)


def _own(count=8, **choices):
    given = {"error_variance": 0.03, "bound": "quantile", "precoder": "zf"}
    return mj.Problem.from_channels(channels(count), **given | BUDGET | choices)


@pytest.mark.parametrize("link", ["downlink", pytest.param("uplink", marks=pytest.mark.slow)])
def test_each_user_of_a_fixed_drop_misses_its_rate_nearly_as_often_as_it_may(link):
    case = drop(link)
    problem = _at_every_outage(case)
    rate = mj.evaluate(problem, case.power).rate
    share = (sampled_rates(case, 10**6)[:, None] < rate).mean(0) / OUTAGES[:, None]
    assert share.min() > 0.5 and share.max() < 1
    fixed = mj.Problem(gain=problem.gain, cell=problem.cell, **BUDGET)
    assert (mj.evaluate(fixed, case.power).rate < rate).all()


def test_without_errors_the_rates_are_those_of_the_estimates():
    case = drop("downlink")
    certain = case._replace(covariance=0 * case.covariance, power=case.power * (np.arange(6) != 2))
    rate = mj.evaluate(_at_every_outage(certain), certain.power).rate
    np.testing.assert_allclose(rate, np.broadcast_to(sampled_rates(certain, 1), rate.shape), rtol=1e-8)


@pytest.mark.slow
def test_the_robust_preset_gains_half_on_the_triangle_bound():
    loose, problem = (mj.draw("robust", antennas=100, bound=bound, trials=64) for bound in ("triangle", "quantile"))
    loose, tight = mj.solve(loose, starts=1), mj.solve(problem, starts=1)
    assert solved_share(tight) == 1 and (tight.status == mj.Status.SOLVED).mean() > 0.9
    both = loose.status == mj.Status.SOLVED
    assert tight.energy_efficiency[both].mean() > 1.45 * loose.energy_efficiency[both].mean()
    outage = mj.outage_probability(problem, tight.power, tight.rate)[tight.status == mj.Status.SOLVED]
    assert outage.min() > 0.0075 and outage.max() < 0.01


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"error_variance": None}, "give error_variance or error_covariance"),
        ({"error_covariance": np.eye(4)}, "not both"),
        ({"error_variance": -1}, "error_variance.*at least 0"),
        ({"error_variance": np.ones(3)}, "error_variance has shape"),
        ({"outage": 0}, "outage.*above 0 and at most 0.5"),
        ({"outage": 0.6}, "outage.*above 0 and at most 0.5"),
        ({"outage": 0.1, "bound": "triangle", "error_bound": 0.1}, "outage needs bound = quantile"),
        ({"error_variance": None, "error_covariance": np.triu(np.ones((4, 4)))}, "Hermitian"),
    ],
)
def test_bad_error_statistics_are_named(choices, message):
    with pytest.raises(mj.InputError, match=message):
        _own(**choices)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"estimator": "perfect"}, "quantile needs estimator = mmse or ls"),
        ({"estimator": "mmse", "outage": 0.7}, "at most 0.5"),
        ({"estimator": "mmse", "rate_model": "hardening"}, "hardening"),
        ({"estimator": "mmse", "save": "gain"}, "save = gain"),
    ],
)
def test_scenarios_without_a_quantile_are_refused(keys, message):
    with pytest.raises(mj.InputError, match=message):
        mj.sweep(bound="quantile", trials=1, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("keys", [{}, {"fading": "local-scattering", "precoder": "m-mmse"}, {"fading": "rician"}])
def test_drawn_users_keep_their_outage_at_uneven_powers(link, keys):
    for outage in (0.1, 1e-3, 1e-6):
        problem = mj.draw("robust", bound="quantile", outage=outage, antennas=8, link=link, trials=64, **keys)
        power = np.exp(-3 * np.random.default_rng(0).exponential(size=(64, 15))) / 10
        share = mj.outage_probability(problem, power, mj.evaluate(problem, power).rate) / outage
        assert share.min() > 0.7 and share.max() < 1


@pytest.mark.slow
def test_the_outage_preset_meets_each_probability_on_the_true_channels():
    results = mj.sweep("outage", trials=7168, starts=1, progress=False)
    users = results.rate.count(["trial", "cell", "user"])
    allowed, missed = results.outage * users, (results.true_rate < results.rate).sum(["trial", "cell", "user"])
    assert (users > 10**5).sum() >= 2 and (users > 9e4).all()
    assert (missed > 0.5 * allowed).all() and (missed < allowed + np.sqrt(allowed)).all()
    assert solved_share(results.stack(both=["outage", "trial"])) > 0.995


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
def test_the_optimum_is_one_that_scipy_cannot_improve(link):
    problem = _own(link=link, min_rate=0.2)
    solution = mj.solve(problem, starts=1)
    assert solved_share(solution) == 1
    for trial in np.flatnonzero(solution.status == mj.Status.SOLVED)[:2]:

        def at(log_power, trial=trial):
            return mj.evaluate(problem, np.exp(log_power))[trial]

        def slack(log_power, at=at):
            used = np.exp(log_power).reshape(problem.max_power.shape[1], -1).sum(1)
            return np.concatenate([at(log_power).rate - 0.2, 1 - used])

        start, limits = np.log(solution.power[trial]) + [0.2, -0.2, -0.1, 0.1], {"type": "ineq", "fun": slack}
        best = optimize.minimize(
            lambda x, at=at: -at(x).energy_efficiency, start, method="SLSQP", constraints=limits, tol=1e-12
        )
        assert solution.energy_efficiency[trial] == pytest.approx(-best.fun, rel=1e-6)


@pytest.mark.slow
def test_verdicts_and_least_powers_agree_with_the_iteration_of_yates():
    """That iteration needs no convexity, so it decides feasibility for certain."""
    problem = _own(64, error_variance=np.geomspace(0.003, 0.3, 64).reshape(-1, 1, 1, 1))
    fair = mj.solve(problem, "max-min")
    assert (fair.status == mj.Status.SOLVED).all()
    np.testing.assert_allclose(fair.rate.min(1), fair.rate.max(1), rtol=1e-5)
    for factor, status in ((0.7, mj.Status.SOLVED), (0.9999, mj.Status.SOLVED), (1.0001, mj.Status.INFEASIBLE)):
        tried = replaced(problem, min_rate=factor * fair.rate.min(1, keepdims=True))
        least = mj.solve(tried, "min-power")
        assert (least.status == status).all()
        if factor == 0.7:
            power = np.full((64, 4), 1e-9)
            for _ in range(100):
                power = power * (2**tried.min_rate - 1) / mj.evaluate(tried, power).sinr
            np.testing.assert_allclose(least.power, power, rtol=1e-5)


@pytest.mark.slow
def test_gradients_of_the_optimum_agree_with_differences():
    estimate = channels(8)

    def value(scales):
        given = {"error_variance": 0.03 * scales[0], "outage": 0.01 * scales[1], "max_power": 0.3 * scales[2]}
        problem = mj.Problem.from_channels(estimate + scales[3] - 1, bound="quantile", **BUDGET | given)
        solution = mj.solve(problem, "proportional-fair", starts=1)
        return solution.sum_rate.sum() + solution.power[:, 0].sum()

    with jax.enable_x64():
        gradient = jax.jit(jax.grad(value))(np.ones(4))
    differences = [(value(1 + step) - value(1 - step)) / 2e-3 for step in 1e-3 * np.eye(4)]
    np.testing.assert_allclose(gradient, differences, rtol=2e-3)


@pytest.mark.slow
def test_the_slope_of_a_rate_is_right_at_a_power_of_zero():
    case = drop("downlink")
    problem, power = _at_every_outage(case), case.power * (np.arange(6) > 0)
    with jax.enable_x64():
        slope = jax.jvp(lambda power: mj.evaluate(problem, power).rate, (power,), (np.eye(6)[0],))[1]
    moved, still = (mj.evaluate(problem, power + step * np.eye(6)[0]).rate for step in (1e-7, 0))
    np.testing.assert_allclose(slope, (moved - still) / 1e-7, rtol=1e-3, atol=1e-5)


@pytest.mark.slow
def test_float32_on_the_gpu_back_end_gives_the_same_trials(monkeypatch):
    keys = {"source": "outage", "outage": [0.001, 0.1], "trials": 32, "starts": 1, "progress": False}
    double = mj.sweep(**keys)
    monkeypatch.setenv("MIMO_JAX_BACKEND", "gpu")
    single = mj.sweep(**keys, precision="float32")
    np.testing.assert_array_equal(single.status, double.status)
    np.testing.assert_allclose(single.energy_efficiency, double.energy_efficiency, rtol=2e-3)
