"""The intervals against SciPy and closed forms, and their coverage by simulation."""

import numpy as np
import pytest
from scipy import stats

import mimo_jax as mj
from mimo_jax.analysis import percentile
from mimo_jax.analysis.paired import PairedMeans, PairedPercentiles, PairedShares
from mimo_jax.analysis.percentile import Percentile, Rates
from mimo_jax.analysis.statistics import Mean, Share
from mimo_jax.store.digest import digest, strata
from tests.analysis.made_up import results_of

RUNS = 1000
LEAST = 0.93
"""Three standard errors of 1,000 runs under 95%."""
USERS = 15


def normal_users(rng, trials, correlation):
    """Standard normal values, [trial, user], of which the trial's drop explains the share `correlation`."""
    drop, own = rng.normal(size=(trials, 1)), rng.normal(size=(trials, USERS))
    return np.sqrt(correlation) * drop + np.sqrt(1 - correlation) * own


def fed(statistic, *values):
    statistic.add(*values)
    return statistic


def rates(values):
    return Rates(np.sort(values), np.ones(values.shape[1], int))


def coverage(estimate, truth):
    rng = np.random.default_rng(0)
    _, low, high = np.array([estimate(rng) for _ in range(RUNS)]).T
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize("hits", [0, 1, 17, 40])
def test_a_share_of_trials_has_the_exact_binomial_interval(hits):
    expected = stats.binomtest(hits, 40).proportion_ci(method="exact")
    np.testing.assert_allclose(fed(Share(), np.arange(40) < hits).interval(), expected, atol=1e-10)


def test_users_who_fail_together_count_as_one_sample():
    together = np.repeat(np.where(np.arange(200) < 20, 1e3, 1e6)[:, None], USERS, 1)
    summary = mj.summarize(results_of(together))
    expected = stats.binomtest(20, 200).proportion_ci(method="exact")
    np.testing.assert_allclose([summary.below_floor_share_low, summary.below_floor_share_high], expected)
    assert summary.below_promise_share == 0 and summary.below_promise_share_high == pytest.approx(
        1 - 0.025 ** (1 / 200)
    )


def test_a_mean_is_covered():
    assert LEAST < coverage(lambda rng: fed(Mean(), rng.lognormal(0, 0.5, 100)).estimate(), np.exp(0.125)) < 0.97


@pytest.mark.parametrize(
    ("share", "correlation", "trials"),
    [(0.2, 0, 50), (0.2, 0.5, 100), (0.01, 0, 100), (0.01, 0.3, 400), (0.01, 1, 100)],
)
def test_a_share_of_users_is_covered(share, correlation, trials):
    def estimate(rng):
        return fed(Share(), (normal_users(rng, trials, correlation) < stats.norm.ppf(share)).mean(1)).estimate()

    assert LEAST < coverage(estimate, share) < (0.98 if correlation < 1 else 1)


@pytest.mark.parametrize(("correlation", "trials"), [(0, 64), (0.5, 200), (1, 30), (1, 200)])
def test_the_percentile_is_covered(correlation, trials):
    def estimate(rng):
        return fed(Percentile(), rates(np.exp(normal_users(rng, trials, correlation)))).estimate()

    assert LEAST < coverage(estimate, np.exp(stats.norm.ppf(0.05))) < (0.98 if correlation < 1 else 1)


def test_the_percentile_is_covered_from_a_sample_of_each_trials_users():
    def estimate(rng):
        data = {"true_rate": np.exp(normal_users(rng, 200, 0.5))[:, None], "sum_rate": np.ones(200)}
        sample = digest(data | {"trial": np.arange(200)}, {}, "float64")["rate_sample"]
        return fed(Percentile(), Rates(sample, strata(USERS)[1])).estimate()

    assert LEAST < coverage(estimate, np.exp(stats.norm.ppf(0.05))) < 0.98


def two_schemes(rng, trials=200):
    """Log-normal rates on the same drops. The first scheme's are 1.2 times the second's in distribution."""
    base = normal_users(rng, trials, 0.3)
    return 1.2 * np.exp(0.9 * base + np.sqrt(0.19) * rng.normal(size=base.shape)), np.exp(base)


@pytest.mark.parametrize(
    ("paired", "reduce", "ours", "theirs"),
    [
        (PairedMeans, lambda x: x.mean(1), 1.2 * np.exp(0.5), np.exp(0.5)),
        (PairedShares, lambda x: (x < 0.3).mean(1), *stats.norm.cdf(np.log([0.25, 0.3]))),
        (PairedShares, lambda x: 1.0 * (x[:, 0] < 0.15), *stats.norm.cdf(np.log([0.125, 0.15]))),
        (PairedPercentiles, rates, *np.exp(stats.norm.ppf(0.05)) * np.array([1.2, 1])),
    ],
    ids=["mean", "share of users", "rare share of trials", "percentile"],
)
def test_differences_are_covered(paired, reduce, ours, theirs):
    rng = np.random.default_rng(0)
    pairs = [fed(paired(), *map(reduce, two_schemes(rng))) for _ in range(RUNS // 2)]
    for method, truth in (("difference", ours - theirs), ("per_cent", 100 * (ours / theirs - 1))):
        _, low, high = np.array([getattr(pair, method)() for pair in pairs]).T
        assert np.mean((low <= truth) & (truth <= high)) > 0.92, method


def test_a_ratio_of_means_has_fiellers_interval():
    ours, theirs = (x.mean(1) for x in two_schemes(np.random.default_rng(0), 20))
    _, *ends = fed(PairedMeans(), ours, theirs).per_cent()
    for end in ends:
        assert stats.ttest_1samp(ours - (1 + end / 100) * theirs, 0).pvalue == pytest.approx(0.05)


def test_shares_that_never_differ_are_not_proved_equal():
    limit = 1 - 0.025 ** (1 / 50)
    np.testing.assert_allclose(fed(PairedShares(), np.zeros(50), np.zeros(50)).difference(), [0, -limit, limit])


def test_the_percentile_is_numpys_and_its_memory_is_bounded(monkeypatch):
    values = np.random.default_rng(0).lognormal(10, 2, (4000, USERS))
    whole = fed(Percentile(), rates(values)).estimate()
    assert whole.value == pytest.approx(np.quantile(values, 0.05), rel=1e-12)
    monkeypatch.setattr(percentile, "_MOST_VALUES", 10_000)
    pieces = Percentile()
    for piece in np.split(values, 20):
        pieces.add(rates(piece))
        assert len(pieces._values) <= 10_000
    np.testing.assert_allclose(pieces.estimate(), whole, rtol=2e-3)
