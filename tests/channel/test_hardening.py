"""The hardening bound of cellular networks: its closed forms, and the draws by which a design is judged."""

import numpy as np
import pytest

import mimo_jax as mj
from tests import oracle
from tests.channel.test_draws import SMALL
from tests.marks import slow_cases

KEYS = SMALL | {"rate_model": "hardening", "estimator": "mmse", "antennas": 4}
del KEYS["pilot_power"]  # its default is the same, and not every estimator reads it


@pytest.mark.parametrize(
    "keys",
    [
        {"precoder": "zf", "pilot_reuse": 2},
        {"precoder": "mr", "estimator": "ls", "link": "uplink"},
        *slow_cases({"precoder": "zf", "estimator": "perfect"}, {"precoder": "mr", "estimator": "paper"}),
    ],
    ids=str,
)
def test_closed_forms_are_the_means_of_plain_vectors(keys):
    keys, draws = KEYS | keys, 40_000
    problem = mj.draw(**keys, trials=1)[0]
    beta, reuse = np.broadcast_to(problem.beta, (draws, 3, 3, 2)), keys.get("pilot_reuse", 1)
    model = keys["estimator"], keys["precoder"], np.arange(3) % reuse, problem.noise[0] / (0.2 * reuse), 0
    rng = np.random.default_rng(0)
    estimate, channel, _, beams = oracle.full_length_draw(rng, beta[..., None, None] * np.eye(4), beta, *model)
    heard = np.einsum("tbjm,tbckm->tckbj", beams.conj(), estimate if channel is None else channel).reshape(-1, 6, 6)
    heard = heard.mT if "link" in keys else heard
    variance = heard.var(0).diagonal()
    # Each is a mean of nearly exponential numbers, with a standard error of 0.5%.
    np.testing.assert_allclose(problem.self_interference, variance, rtol=0.03)
    np.testing.assert_allclose(problem.gain, (abs(heard) ** 2).mean(0) - np.diag(variance), rtol=0.03, atol=1e-20)
    np.testing.assert_array_equal(problem.true_gain, problem.gain)


def test_the_variance_of_a_large_array_keeps_its_digits():
    for antennas in (100, 101, 10**7):
        problem = mj.draw(**KEYS | {"estimator": "perfect", "antennas": antennas}, trials=1)[0]
        variance = problem.self_interference / np.einsum("bbk->bk", problem.beta).ravel()
        np.testing.assert_allclose(variance, 1 / 4 - 1 / (32 * antennas), rtol=1e-5)


def regularized(estimates):
    return estimates * (1 + abs(estimates)) ** -0.5


@pytest.mark.parametrize(
    "keys",
    [
        {"precoder": "rzf"},
        {"fading": "local-scattering"},
        *slow_cases({"fading": "rician"}, {"precoder": regularized}),
    ],
    ids=["iid", "conditional", "rician", "own precoder"],
)
def test_true_gains_come_from_draws_that_the_design_has_not_seen(keys):
    few, many = (mj.draw(**KEYS | keys, realizations=count, trials=64) for count in (27, 1000))
    design, true = (
        np.log(x / many.true_self_interference).ravel() for x in (few.self_interference, few.true_self_interference)
    )
    assert abs(np.corrcoef(design, true)[0, 1]) < 0.25
    assert abs(design.mean() - true.mean()) < 4 * np.std(design - true) / np.sqrt(design.size)
    assert 0.8 < true.std() / design.std() < 1.25


def test_a_sweep_delivers_the_rates_of_the_held_out_draws():
    keys = KEYS | {"precoder": "rzf", "realizations": 27, "trials": 64}
    results = mj.sweep(**keys, solver="equal", progress=False)
    expected = oracle.rates(mj.draw(**keys).on_true_channels(), results.power.values.reshape(64, 6))
    np.testing.assert_allclose(results.true_rate.values.reshape(64, 6), expected, rtol=1e-9)
    assert 0.3 < (results.true_rate < results.rate).mean() < 0.7
