"""Means and shares with their 95% confidence intervals, from trials that arrive in pieces.

The trials are on the last axis. Any axes before it hold points of a sweep, which are all worked on at once.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

FEW_TRIALS = 30
"""Under this many trials an interval leans on the values being normal, so the point is marked."""
TAIL = 0.025
"""An interval leaves this chance beyond each of its ends."""

PerPoint = Any
"""A number, or an array with one for each point."""

ignore_float_errors = np.errstate(all="ignore")
"""A point without trials divides 0 by 0, and NaN is the answer that it should get."""


class Estimate(NamedTuple):
    """A value and the ends of its 95% interval. What does not exist is NaN."""

    value: PerPoint
    low: PerPoint
    high: PerPoint


def student_quantile(trials: PerPoint) -> PerPoint:
    """Return the 97.5% quantile of Student's distribution with trials − 1 degrees of freedom, or NaN under 2 trials."""
    counts, places = np.unique(trials, return_inverse=True)  # the quantile is costly, and most points share a count
    return stdtrit(counts - 1, 1 - TAIL)[places].reshape(np.shape(trials))


class Mean:
    """A running mean and variance, kept as the count, the mean and the sum of squared deviations.

    Pieces are joined by the pairwise update of Chan, Golub and LeVeque, "Updating formulae and a pairwise algorithm for
    computing sample variances" (1979), which avoids the cancellation in Σx² − n·mean².
    """

    def __init__(self) -> None:
        self.count: PerPoint = np.int64(0)
        self._mean: PerPoint = np.float64(0)
        self._squares: PerPoint = np.float64(0)

    @ignore_float_errors
    def add(self, values: np.ndarray, counted: np.ndarray | bool = True) -> None:
        """Take in those of `values`, [..., trial], that `counted` marks."""
        values, counted = np.broadcast_arrays(np.asarray(values, float), counted)
        added = np.count_nonzero(counted, -1)
        mean = np.where(counted, values, 0).sum(-1) / np.maximum(added, 1)
        squares = (np.where(counted, values - mean[..., None], 0) ** 2).sum(-1)
        shift, weight = mean - self._mean, added / np.maximum(self.count + added, 1)
        self._squares = self._squares + squares + shift**2 * self.count * weight
        self._mean = np.where(np.isfinite(shift), self._mean + shift * weight, self._mean + mean)[()]
        self.count = self.count + added

    @property
    def value(self) -> PerPoint:
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def variance(self) -> PerPoint:
        return np.where(self.count > 1, self._squares / np.maximum(self.count - 1, 1), np.nan)

    @ignore_float_errors
    def interval(self) -> tuple[PerPoint, PerPoint]:
        """Return Student's 95% interval, mean ± t·s/√n with n − 1 degrees of freedom. It is NaN for n < 2."""
        half = student_quantile(self.count) * np.sqrt(self.variance / self.count)
        return self._mean - half, self._mean + half

    def estimate(self) -> Estimate:
        return Estimate(self.value, *self.interval())

    @ignore_float_errors
    def relative_half_width(self) -> PerPoint:
        """Return half the interval's width over the mean: 0 for values that are all alike, and ∞ for n < 2."""
        low, high = self.interval()
        return np.select([self.count < 2, high > low], [np.inf, (high - low) / 2 / abs(self._mean)], 0.0)[()]


class SkewedMean(Mean):
    """A mean of values of which a few may outweigh all others, as in the difference of two similar schemes."""

    def __init__(self) -> None:
        super().__init__()
        self._cubes: PerPoint = np.float64(0)

    @ignore_float_errors
    def add(self, values: np.ndarray, counted: np.ndarray | bool = True) -> None:
        before, mean, squares = self.count, self._mean, self._squares
        super().add(values, counted)
        shift, deviations = mean - self._mean, np.where(counted, values - self._mean[..., None], 0)
        self._cubes = self._cubes + 3 * shift * squares + before * shift**3 + (deviations**2 * deviations).sum(-1)

    @ignore_float_errors
    def extension(self) -> tuple[PerPoint, PerPoint]:
        """Return how far each end of Student's interval must move outwards, the lower one first.

        Student's interval is short on the side of the long tail where the skewness γ breaks Cochran's rule n > 25·γ².
        That end is then taken from the cubic transformation of P. Hall, "On the removal of skewness by transformation",
        J. Royal Statistical Society B, 1992.
        """
        skewness = self._cubes / self.count / self.variance**1.5 / np.sqrt(self.count)
        size, quantile = abs(skewness), student_quantile(self.count)
        reach = 3 / size * (1 - np.cbrt(1 - size * (quantile + size / 6)))
        extra = (reach - quantile) * np.sqrt(self.variance / self.count)
        is_short = (self.count >= FEW_TRIALS) & (self.variance > 0) & (size > 1 / 5)
        return np.where(is_short & (skewness < 0), extra, 0), np.where(is_short & (skewness > 0), extra, 0)

    def interval(self) -> tuple[PerPoint, PerPoint]:
        (low, high), (below, above) = super().interval(), self.extension()
        return low - below, high + above


@ignore_float_errors
def effective_size(share: PerPoint, variance: PerPoint, trials: PerPoint) -> PerPoint:
    """Return the number of independent yes-or-no samples that would tell a share as well as these trials do.

    It is n·p(1 − p)/s²·(z/t)² for n trials whose own shares have the mean p and the variance s², where the normal and
    Student quantiles z and t allow for the error in s. It is never less than n, which is the case of trials whose users
    all fare alike. That case is assumed where the trials show no variance.
    """
    factor = share * (1 - share) / variance * (ndtri(1 - TAIL) / student_quantile(trials)) ** 2
    return np.where(variance > 1e-24, trials * np.maximum(factor, 1), trials)  # equal shares leave rounding errors


def clopper_pearson(share: PerPoint, size: PerPoint) -> tuple[PerPoint, PerPoint]:
    """Return the exact binomial 95% interval for a share of `size` samples. A share of 0 has the limit 3.7/size."""
    # The beta quantile is costly, so each distinct pair is computed once. A complex number holds a pair.
    pairs, places = np.unique(share + 1j * size, return_inverse=True)
    hits, misses = pairs.real * pairs.imag, (1 - pairs.real) * pairs.imag
    low = np.where(pairs.real == 0, 0, betaincinv(hits, misses + 1, TAIL))
    high = np.where(pairs.real == 1, 1, betaincinv(hits + 1, misses, 1 - TAIL))
    return low[places].reshape(np.shape(size)), high[places].reshape(np.shape(size))


class Share(Mean):
    """The mean of each trial's share, such as that of its users who are under the floor."""

    def interval(self) -> tuple[PerPoint, PerPoint]:
        """Return Clopper and Pearson's interval at the effective sample size, as Korn and Graubard (1998) propose.

        The users of a trial share its drop, so they are not independent samples.
        """
        share = np.clip(self.value, 0, 1)
        return clopper_pearson(share, effective_size(share, self.variance, self.count))
