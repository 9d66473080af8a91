"""`outage_probability`, against closed forms, SciPy's quadrature and sampled errors."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import mimo_jax as mj
from mimo_jax.backend.context import eagerly
from mimo_jax.numerics.quadratic_form import QuadraticForm, probability_above_zero
from tests import oracle
from tests.gaussian import BUDGET, LINKS, drop, sampled_rates


def test_one_user_alone_has_the_rice_distribution():
    rice, wanted = (x.ravel() for x in np.meshgrid([0, 0.3, 10, 1e3, 1e6], [1e-9, 1e-3, 0.3, 0.7, 1 - 1e-6]))
    gain = stats.ncx2.ppf(wanted, 2, 2 * rice) / 2
    estimate = np.sqrt(rice).reshape(-1, 1, 1, 1, 1)
    problem = mj.Problem.from_channels(estimate, beams=[[[1]]], error_variance=1, noise=0.5, max_power=1, snr_gap=0.25)
    found = mj.outage_probability(problem, 2, np.log1p(gain[:, None]) / np.log(2))[:, 0]
    np.testing.assert_allclose(found, wanted, rtol=1e-5)
    np.testing.assert_allclose(1 - found, 1 - wanted, rtol=1e-5)


def test_inversion_agrees_with_quadrature_on_the_imaginary_axis():
    rng = np.random.default_rng(0)
    factor = oracle.normal(rng, 8, 2, 3, 2) * rng.uniform(0.1, 1, (8, 1, 1, 1))  # of rank two, so singular
    covariance, mean, weight = factor @ factor.mT.conj(), oracle.normal(rng, 8, 2, 3), rng.uniform(0, 1, (8, 2, 3))
    weight[:, 0, 0] = -np.geomspace(1, 100, 8)
    # Cases in which the tridiagonal basis breaks off early: no mean, a silent stream, and equal eigenvalues.
    mean[1], weight[2, :, 1], covariance[3], weight[3, 1] = 0, 0, np.eye(3), 0.5
    with eagerly():
        found = np.asarray(jax.jit(probability_above_zero)(QuadraticForm(mean, covariance, weight, np.full(8, 0.3))))

    def integrand(t, x, spread, d):
        matrix = np.eye(3) - 1j * t * spread * d[:, None]
        exponent = 0.3 + (x.conj() * d * np.linalg.solve(matrix, x[..., None])[..., 0]).sum()
        return (np.exp(1j * t * exponent) / np.linalg.det(matrix).prod()).imag / t

    for probability, *form in zip(found, mean, covariance, weight, strict=True):
        integral = integrate.quad(integrand, 0, 3000, tuple(form), limit=1500, points=np.geomspace(1e-3, 100, 6))[0]
        assert probability == pytest.approx(0.5 + integral / np.pi, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("link", ["downlink", pytest.param("uplink", marks=pytest.mark.slow)])
def test_any_rate_under_any_powers_is_missed_as_often_as_sampling_says(link):
    case, shares = drop(link), np.array([0.003, 0.1, 0.5, 0.9])
    rates = np.quantile(sampled_rates(case, 200_000), shares, axis=0)
    found = mj.outage_probability(case.problem(bound="none", interference="inter-cell"), case.power, rates)
    deviation = np.sqrt(shares * (1 - shares) / 200_000)
    assert np.abs((found.T - shares) / deviation).max() < 4


def test_certain_outcomes_and_missing_answers():
    case = drop("downlink")
    power = np.stack([case.power, case.power, case.power * (np.arange(6) > 0), np.full(6, np.nan)])
    rate = np.array([0, 1e9, 1e-9, 1])[:, None] * np.ones(6)
    found = mj.outage_probability(case.problem(bound="none"), power, rate)
    assert (found[0] == 0).all() and (found[1] == 1).all() and np.isnan(found[3]).all()
    assert found[2, 0] == 1 and (found[2, 1:] < 1e-6).all()
    certain = case._replace(covariance=0 * case.covariance)
    rate = sampled_rates(certain, 1) * np.array([0.5, 1, 1 + 1e-9, 2])[:, None]
    found = mj.outage_probability(certain.problem(bound="none"), case.power, rate)
    np.testing.assert_array_equal(found.T, [[0, 0, 1, 1]] * 6)


def test_bad_arguments_are_named():
    case = drop("downlink")
    problem = case.problem(bound="none")
    with pytest.raises(mj.InputError, match="law of the errors"):
        mj.outage_probability(mj.Problem(gain=np.eye(2), **BUDGET), 1, 1)
    with pytest.raises(mj.InputError, match="rate.*at least 0"):
        mj.outage_probability(problem, case.power, -1)
    with pytest.raises(mj.InputError, match="rate has shape"):
        mj.outage_probability(problem, case.power, np.ones(5))
    with pytest.raises(mj.InputError, match="positive semidefinite"):
        mj.outage_probability(case._replace(covariance=-case.covariance).problem(bound="none"), case.power, 1)


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "keys",
    [
        {"precoder": "mr"},
        {"precoder": "m-mmse", "estimator": "ls", "pilot_reuse": 2},
        {"fading": "local-scattering", "precoder": "rzf"},
        {"fading": "local-scattering", "precoder": "mr", "estimator": "ls", "pilot_reuse": 2},
        {"fading": "rician", "precoder": "zf", "k_factor_db": 0},
    ],
    ids=lambda keys: "-".join(map(str, keys.values())),
)
def test_the_probability_of_the_drawn_true_rate_is_uniform(link, keys):
    """It would not be if the drawn errors had any other covariance. Close cells make pilot contamination strong."""
    keys = keys | {"link": link, "antennas": 6, "users": 2, "site_distance": 100, "cell_radius": 50, "trials": 4096}
    keys |= {"source": "robust", "bound": "none", "min_distance": 20}
    results = mj.sweep(**keys, solver="equal", progress=False)
    power, rate = (results[name].values.reshape(4096, -1) for name in ("power", "true_rate"))
    for user in mj.outage_probability(mj.draw(**keys), power, rate).T:
        assert stats.kstest(user, "uniform").pvalue > 1e-4


@pytest.mark.slow
def test_the_gradient_agrees_with_differences():
    case = drop("downlink")
    rate = np.quantile(sampled_rates(case, 1000), [0.05, 0.8], axis=0)

    def total(scales):
        estimate, covariance = case.estimate + scales[0] - 1, case.covariance * scales[1]
        problem = case._replace(estimate=estimate, covariance=covariance).problem(bound="none")
        return mj.outage_probability(problem, case.power ** scales[2], rate * scales[3]).sum()

    with jax.enable_x64():
        gradient = jax.jit(jax.grad(total))(np.ones(4))
    differences = [(total(1 + step) - total(1 - step)) / 2e-4 for step in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-3)
