"""Impaired hardware on a user's own channels, against the textbook's code and plain NumPy."""

import jax
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.channel.real_basis import from_antennas
from mimo_jax.phy.estimation import CorrelatedEstimator
from mimo_jax.phy.hardware import Hardware, compute_pilot_covariance
from tests.hardware import oracle
from tests.marks import slow_cases

EVMS = {"station_evm": 0.3, "user_evm": 0.2}
STATION, USER = 1 - 0.3**2, 1 - 0.2**2
LINKS = (2, 2, 2)
BUDGET = {"noise": 1, "max_power": 30, "circuit_power": 50}


@pytest.fixture(scope="module")
def book(reference):
    data = dict(np.load(reference / "impairments" / "four_cells.npz"))
    return data | {"evms": {f"{end}_evm": (1 - data[f"{end}_quality"]) ** 0.5 for end in ("station", "user")}}


def make_book_beams(book, name):
    """The book's combiners, [draw, bs, user, antenna], with its scaling."""
    every = book["estimate"].reshape(30, 4, 12, 8)
    own = book["estimate"][:, range(4), range(4)]
    if name == "mr":
        return own / (abs(own) ** 2).sum(-1, keepdims=True)
    rows, errors = (own, 0) if name == "rzf" else (every, book["error_covariance"].sum((1, 2)))
    return np.linalg.solve(rows.mT @ rows.conj() + errors + np.eye(8) / 100, own.mT).mT


@pytest.mark.parametrize("precoder", ["mr", "rzf", "m-mmse"])
def test_the_textbooks_channels_give_its_rates(book, precoder):
    name, qualities = precoder.replace("-", ""), (book["station_quality"], book["user_quality"])
    beams, power = make_book_beams(book, name), np.full(12, 100.0)
    given = {"precoder": precoder, "regularization": 0.01, "error_covariance": book["error_covariance"]}
    given |= {"noise": 1, "max_power": 300, "bandwidth": 197 / 200, **book["evms"]}
    down, up = (
        mj.evaluate(mj.Problem.from_realizations(book["estimate"], book["channel"], link=link, **given), power)
        for link in ("downlink", "uplink")
    )
    np.testing.assert_allclose(down.rate, book[f"se_dl_{name}"].ravel(), rtol=1e-8)
    # The oracle gives the book's uplink with the book's scaling, and ours with combiners of length 1.
    scaled, unit = (
        oracle.sinr(oracle.moments(x, book["channel"], "uplink"), power, *qualities)
        for x in (beams, oracle.unit(beams))
    )
    np.testing.assert_allclose(197 / 200 * np.log2(1 + scaled), book[f"se_ul_{name}"].ravel(), rtol=1e-8)
    np.testing.assert_allclose(up.sinr, unit, rtol=1e-8)


def test_the_textbooks_correlations_give_its_error_covariances(book):
    def to_real_basis(matrices):
        return from_antennas(from_antennas(matrices).conj().mT).real

    hardware = Hardware(1 - book["station_quality"], 1 - book["user_quality"])
    with jax.enable_x64():
        for correlation, expected in zip(book["correlation"], book["error_covariance"], strict=True):
            real = to_real_basis(correlation)
            noise = compute_pilot_covariance(hardware, 1 / 300, 3, real.sum((0, 1)))
            found = np.asarray(CorrelatedEstimator.build(np.zeros(4, int), real, noise).error_covariance)
            scale = abs(expected).max((-2, -1), keepdims=True)
            np.testing.assert_allclose(found / scale, to_real_basis(expected) / scale, atol=1e-8, rtol=0)


def draw_estimates(seed, antennas=4):
    rng = np.random.default_rng(seed)
    estimate = oracle.normal(rng, *LINKS, antennas) * np.where(np.eye(2), 1, 0.2)[..., None, None]
    return rng, estimate, oracle.unit(np.linalg.pinv(estimate[[0, 1], [0, 1]]).conj().mT)


def compute_true_sinr(beams, channels, power, link, evms=EVMS, snr_gap=1):
    qualities = (1 - evms.get(name, 0) ** 2 for name in ("station_evm", "user_evm"))
    beams = np.broadcast_to(beams, (1, *channels.shape[:-4], *beams.shape))
    return oracle.sinr(oracle.moments(beams, channels[None], link), power, *qualities, snr_gap)


@pytest.mark.parametrize("link", ["downlink", "uplink"])
def test_the_triangle_bound_holds_all_over_the_balls(link):
    rng, estimate, beams = draw_estimates(0)
    errors = 0.2 * oracle.unit(oracle.normal(rng, 20_000, *LINKS, 4) ** rng.choice([1, 5], (20_000, 1, 1, 1, 1)))
    given = {"beams": beams, "link": link, **EVMS, **BUDGET}
    problem, power = (
        mj.Problem.from_channels(estimate, 0.04, channel=estimate + errors[0], **given),
        rng.uniform(1, 15, 4),
    )
    true = compute_true_sinr(beams, estimate + errors, power, link)
    np.testing.assert_allclose(mj.evaluate(problem.on_true_channels(), power).sinr, true[0], rtol=1e-10)
    promised = mj.evaluate(problem, power).sinr
    assert (promised <= true.min(0)).all() and (promised > 0.4 * true.min(0)).all()


def test_the_triangle_bound_is_reached_on_one_antenna():
    problem = mj.Problem.from_channels(np.ones((1, 1, 1, 1)), 0.01, **EVMS, **BUDGET)
    least, most = 0.9**2, 1.1**2
    expected = STATION * USER * least / (STATION * (1 - USER) * least + (1 - STATION) * most + 1)
    assert mj.evaluate(problem, 1.0).sinr == pytest.approx(expected)


@pytest.mark.parametrize(
    ("link", "bound", "backend"),
    [("downlink", "quantile", "cpu"), ("uplink", "triangle", "cpu"), *slow_cases(("uplink", "quantile", "gpu"))],
    indirect=["backend"],
)
def test_gaussian_errors_keep_the_outage(link, bound, backend):
    rng, estimate, beams = draw_estimates(1)
    factor = 0.08 * oracle.normal(rng, *LINKS, 4, 4)
    given = {"beams": beams, "link": link, "bound": bound, "outage": 0.05, "snr_gap": 0.5, **BUDGET}
    channels = estimate + (factor @ oracle.normal(rng, 40_000, *LINKS, 4, 1))[..., 0]
    for evms in ({"user_evm": 0.3}, EVMS, {"station_evm": 0.7}):
        problem = mj.Problem.from_channels(estimate, error_covariance=factor @ factor.conj().mT, **given, **evms)
        solution = mj.solve(problem, objective="proportional-fair", starts=1)
        assert solution.status == mj.Status.SOLVED
        true = compute_true_sinr(beams, channels, solution.power, link, evms, 0.5)
        missed = (true < solution.sinr).mean(0)
        assert missed.max() <= 0.05
        if bound == "quantile":  # which covers a user's own distortion exactly, and a station's with slack
            assert (solution.sinr > 0.3 * np.quantile(true, 0.05, 0)).all()
            assert "station_evm" in evms or missed.min() > 0.035


def test_each_trial_may_have_its_own_hardware_and_it_has_a_gradient():
    _, estimate, beams = draw_estimates(2)
    power, evms = np.arange(1.0, 5), np.array([0.0, 0.1, 0.4])

    def compute_sinr(evm):
        stack = np.broadcast_to(estimate, (3, *estimate.shape))
        return mj.evaluate(mj.Problem.from_channels(stack, beams=beams, station_evm=evm, **BUDGET), power).sinr

    def expect(evms):
        return np.array([compute_true_sinr(beams, estimate, power, "downlink", {"station_evm": x}) for x in evms])

    np.testing.assert_allclose(compute_sinr(evms), expect(evms), rtol=1e-10)
    slope = (expect(evms + 1e-6) - expect(evms - 1e-6)).sum(1) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(lambda x: compute_sinr(x).sum()))(evms), slope, rtol=1e-3, atol=1e-5)


def test_a_self_interference_of_the_callers_is_kept():
    _, estimate, _ = draw_estimates(3)
    bare, more = (mj.Problem.from_channels(estimate, self_interference=x, **EVMS, **BUDGET) for x in (0, 0.5))
    np.testing.assert_allclose(more.self_interference, bare.self_interference + 0.5)
    np.testing.assert_allclose(more.on_true_channels().self_interference, bare.self_interference + 0.5)


def test_what_would_ignore_the_distortion_is_refused():
    _, estimate, _ = draw_estimates(0)
    for given, message in [
        ({"bound": "exact"}, "bound = exact does not cover"),
        ({"precoder": "optimal"}, "precoder = optimal does not cover"),
        ({"station_evm": 5}, "station_evm is 5, but it must be under 1"),
        ({"user_evm": -0.1}, "user_evm is -0.1, but it must be at least 0"),
        ({"user_evm": [0.1, 0.2]}, "user_evm has shape"),
    ]:
        with pytest.raises(mj.InputError, match=message):
            mj.Problem.from_channels(estimate, 0.01, **BUDGET, **EVMS | given)
    problem = mj.Problem.from_channels(estimate, error_variance=0.01, **EVMS, **BUDGET)
    with pytest.raises(mj.InputError, match="worst_rate does not cover"):
        mj.worst_rate(problem, 1)
    with pytest.raises(mj.InputError, match="outage_probability does not cover"):
        mj.outage_probability(problem, 1, 1)
    with pytest.raises(mj.InputError, match="a new bound or interference for a Problem does not cover"):
        mj.sweep(channel=problem[None], bound="none", progress=False)
