"""The intervals against SciPy and closed forms, and their coverage by simulation."""

import numpy as np
import pytest
from scipy import stats

import mimo_jax as mj
from mimo_jax.analysis.paired import PairedMeans, PairedPercentiles, PairedShares
from mimo_jax.analysis.percentile import Percentile, SortedRates
from mimo_jax.analysis.statistics import Mean, Share
from mimo_jax.store.digest import compute_digests, cut_strata
from tests.analysis.made_up import (
    make_results,
)

RUNS = 1000
LEAST = 0.93
"""Three standard errors of 1,000 runs under 95%."""
USERS = 15


def normal_users(trials, correlation, rng=None):
    """Return standard normal values, [run, trial, user], of which the trial's drop explains the share `correlation`."""
    rng = rng or np.random.default_rng(0)
    drop, own = rng.normal(size=(RUNS, trials, 1)), rng.normal(size=(RUNS, trials, USERS))
    return np.sqrt(correlation) * drop + np.sqrt(1 - correlation) * own


def feed(statistic, *values):
    statistic.add(*values)
    return statistic


def sort_rates(values):
    return SortedRates(np.sort(values), np.ones(values.shape[-1], int))


def measure_coverage(estimate, truth):
    return np.mean(~(truth < estimate.low) & (truth <= estimate.high))  # a percentile may have no lower end


@pytest.mark.parametrize("hits", [0, 1, 17, 40])
def test_a_share_of_trials_has_the_exact_binomial_interval(hits):
    expected = stats.binomtest(hits, 40).proportion_ci(method="exact")
    np.testing.assert_allclose(feed(Share(), np.arange(40) < hits).interval(), expected, atol=1e-10)


def test_users_who_fail_together_count_as_one_sample():
    together = np.repeat(np.where(np.arange(200) < 20, 1e3, 1e6)[:, None], USERS, 1)
    summary = mj.summarize(make_results(together))
    expected = stats.binomtest(20, 200).proportion_ci(method="exact")
    np.testing.assert_allclose([summary.below_floor_share_low, summary.below_floor_share_high], expected)
    assert summary.below_promise_share == 0 and summary.below_promise_share_high == pytest.approx(
        1 - 0.025 ** (1 / 200)
    )


def test_a_mean_is_covered():
    values = np.random.default_rng(0).lognormal(0, 0.5, (RUNS, 100))
    assert LEAST < measure_coverage(feed(Mean(), values).estimate(), np.exp(0.125)) < 0.97


@pytest.mark.parametrize(
    ("share", "correlation", "trials"),
    [(0.2, 0, 50), (0.2, 0.5, 100), (0.01, 0, 100), (0.01, 0.3, 400), (0.01, 1, 100)],
)
def test_a_share_of_users_is_covered(share, correlation, trials):
    estimate = feed(Share(), (normal_users(trials, correlation) < stats.norm.ppf(share)).mean(-1)).estimate()
    assert LEAST < measure_coverage(estimate, share) < (0.98 if correlation < 1 else 1)


@pytest.mark.parametrize(("correlation", "trials"), [(0, 64), (0.5, 200), (1, 30), (1, 200)])
def test_the_percentile_is_covered(correlation, trials):
    estimate = feed(Percentile(), sort_rates(np.exp(normal_users(trials, correlation)))).estimate()
    covered = measure_coverage(estimate, np.exp(stats.norm.ppf(0.05)))
    # Where a trial's users all fare alike the interval is the exact binomial one, which covers more than it states.
    assert covered > LEAST and (covered < 0.98 or correlation == 1)


def test_the_percentile_is_covered_from_a_sample_of_each_trials_users():
    data = {"true_rate": np.exp(normal_users(200, 0.5)).reshape(-1, 1, USERS), "sum_rate": np.ones(RUNS * 200)}
    sample = compute_digests(data | {"trial": np.arange(RUNS * 200)}, {}, "float64")["rate_sample"].reshape(
        RUNS, 200, -1
    )
    estimate = feed(Percentile(), SortedRates(sample, cut_strata(USERS)[1])).estimate()
    assert LEAST < measure_coverage(estimate, np.exp(stats.norm.ppf(0.05))) < 0.98


def two_schemes(trials=200):
    """Return log-normal rates on the same drops. The first scheme's are 1.2 times the second's in distribution."""
    rng = np.random.default_rng(0)
    base = normal_users(trials, 0.3, rng)
    return 1.2 * np.exp(0.9 * base + np.sqrt(0.19) * rng.normal(size=base.shape)), np.exp(base)


@pytest.mark.parametrize(
    ("paired", "reduce", "ours", "theirs"),
    [
        (PairedMeans, lambda x: x.mean(-1), 1.2 * np.exp(0.5), np.exp(0.5)),
        (PairedShares, lambda x: (x < 0.3).mean(-1), *stats.norm.cdf(np.log([0.25, 0.3]))),
        (PairedShares, lambda x: 1.0 * (x[..., 0] < 0.15), *stats.norm.cdf(np.log([0.125, 0.15]))),
        (PairedPercentiles, sort_rates, *np.exp(stats.norm.ppf(0.05)) * np.array([1.2, 1])),
    ],
    ids=["mean", "share of users", "rare share of trials", "percentile"],
)
def test_differences_are_covered(paired, reduce, ours, theirs):
    difference, percent = feed(paired(), *map(reduce, two_schemes())).estimate()
    assert measure_coverage(difference, ours - theirs) > 0.92
    assert measure_coverage(percent, 100 * (ours / theirs - 1)) > 0.92


def test_a_ratio_of_means_has_fiellers_interval():
    ours, theirs = (x[0].mean(-1) for x in two_schemes(20))
    _, (_, *ends) = feed(PairedMeans(), ours, theirs).estimate()
    for end in ends:
        assert stats.ttest_1samp(ours - (1 + end / 100) * theirs, 0).pvalue == pytest.approx(0.05)


def test_shares_that_never_differ_are_not_proved_equal():
    limit = 1 - 0.025 ** (1 / 50)
    np.testing.assert_allclose(feed(PairedShares(), np.zeros(50), np.zeros(50)).estimate()[0], [0, -limit, limit])


def test_the_percentile_is_numpys_and_its_memory_is_bounded():
    values = np.random.default_rng(0).lognormal(10, 2, (4000, USERS))
    whole = feed(Percentile(), sort_rates(values)).estimate()
    assert whole.value == pytest.approx(np.quantile(values, 0.05), rel=1e-12)
    pieces = Percentile(most_values=10_000)
    for piece in np.split(values, 20):
        pieces.add(sort_rates(piece))
        assert pieces.nbytes <= 24 * 10_000
    np.testing.assert_allclose(pieces.estimate(), whole, rtol=2e-3)
