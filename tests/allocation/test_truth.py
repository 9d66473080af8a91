"""What a problem knows of its true channels and of the law of its errors."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import mimo_jax as mj
from tests import oracle
from tests.cases import channels
from tests.gaussian import BUDGET, LINKS, drop, sampled_rates

FIELDS = {"noise": 0.05, "max_power": 1}


def test_the_truth_follows_the_problem_until_its_gain_is_replaced():
    true_gain = np.arange(1.0, 13).reshape(3, 2, 2)
    problem = mj.Problem(gain=np.eye(2), true_gain=true_gain, true_self_interference=0.1, **FIELDS)
    np.testing.assert_array_equal(problem[1].on_true_channels().gain, true_gain[1])
    wider = dataclasses.replace(problem, noise=np.array([1, 2])[:, None, None]).on_true_channels()
    assert wider.batch_shape == (2, 3) and (wider.self_interference == 0.1).all() and (wider.noise[1] == 2).all()
    traced = jax.jit(lambda p: dataclasses.replace(p, max_power=2 * p.max_power).on_true_channels())(problem)
    np.testing.assert_array_equal(traced.gain, true_gain)
    assert dataclasses.replace(problem, gain=2 * problem.gain).on_true_channels() is None
    assert dataclasses.replace(problem, self_interference=1).on_true_channels() is None
    kept = dataclasses.replace(problem, gain=2 * problem.gain, true_gain=problem.true_gain)
    np.testing.assert_array_equal(kept.true_gain, true_gain)


def test_plain_gains_are_their_own_truth():
    problem = dataclasses.replace(mj.Problem(gain=np.eye(2), **FIELDS), gain=2 * np.eye(2))
    assert problem.on_true_channels() is problem and problem.true_gain is None
    with pytest.raises(mj.InputError, match="true_gain has shape"):
        dataclasses.replace(problem, true_gain=np.eye(3))
    with pytest.raises(mj.InputError, match="true_gain is -1"):
        mj.solve(dataclasses.replace(problem, true_gain=-1), "sum-rate")


def test_channels_give_their_true_gains_with_every_stream_interfering():
    estimate, channel = channels(3), channels(3, seed=1)
    beams = oracle.make_beams("zf", estimate, 0, 0)
    keys = {"precoder": "zf", "interference": "inter-cell", **FIELDS}
    for true, given in ((channel, {"channel": channel, "error_bound": 0.1}), (estimate, {})):
        expected = np.abs(np.einsum("tbjm,tbckm->tckbj", beams.conj(), true)).reshape(3, 4, 4) ** 2
        found = mj.Problem.from_channels(estimate, **keys, **given).on_true_channels()
        np.testing.assert_allclose(found.gain, expected, rtol=1e-9, atol=1e-20)
    assert mj.Problem.from_channels(estimate, 0.1, **keys).on_true_channels() is None
    assert mj.Problem.from_channels(estimate, error_variance=0.1, bound="none", **keys).on_true_channels() is None


def test_means_over_given_draws_need_twenty_and_are_not_called_true():
    draws = channels(20)
    assert mj.Problem.from_realizations(draws, draws, **FIELDS).on_true_channels() is None
    with pytest.raises(mj.InputError, match="at least 20 fading draws.*have 19"):
        mj.Problem.from_realizations(draws[:19], draws[:19], **FIELDS)
    with pytest.raises(mj.InputError, match="at least 20 fading draws.*have 19"):
        mj.Problem.from_cell_free(draws[:19, 0], draws[:19, 0], 1, precoder="mr", **FIELDS)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("bound", ["auto", "triangle", "exact"])
def test_no_guarantee_ignores_the_law_of_the_errors(link, bound):
    case = drop(link)
    problem = case.problem(bound=bound, outage=0.05)
    missed = (sampled_rates(case, 20_000) < mj.evaluate(problem, case.power).rate).mean(0)
    assert missed.max() < 0.05
    if bound == "auto":
        assert missed.min() > 0.03


@pytest.mark.parametrize(("users", "antennas"), [(1, 3), (5, 3), (60, 64)])
def test_balls_without_a_size_hold_the_errors_with_the_stated_probability(users, antennas):
    outage, estimate = np.array([1e-12, 0.01, 0.5]), channels(3, users=users, antennas=antennas)
    problem = mj.Problem.from_channels(estimate, error_variance=0.3, bound="triangle", outage=outage, **FIELDS)
    expected = 0.3 * stats.gamma(min(users, antennas)).isf(-np.expm1(np.log1p(-outage) / 2))
    np.testing.assert_allclose(problem.uncertainty_set.radius[:, 0, 1, 0] ** 2, expected, rtol=1e-10)


def test_a_stated_ball_is_kept_beside_a_law():
    problem = mj.Problem.from_channels(channels(1), 0.04, error_variance=0.3, **BUDGET)
    assert problem.uncertainty_set.bound == "triangle"
    np.testing.assert_allclose(problem.uncertainty_set.radius, 0.2)


def test_a_small_batch_under_the_exact_bound_is_solved_though_it_is_padded():
    problem = mj.Problem.from_channels(channels(3), 0.02, bound="exact", **FIELDS)
    solution = mj.solve(problem, "max-min")
    assert (solution.status == mj.Status.SOLVED).all()
    np.testing.assert_allclose(solution.rate, mj.worst_rate(problem, solution.power), rtol=1e-6)
