"""Means and shares with their 95% confidence intervals, from trials that arrive in pieces."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

FEW_TRIALS = 30
"""Under this many trials an interval leans on the values being normal, so the point is marked."""
TAIL = 0.025
"""The chance that is left beyond each end of an interval."""


class Estimate(NamedTuple):
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan


class Mean:
    """A running mean and variance, kept as the count, the mean and the sum of squared deviations.

    Pieces are joined by the pairwise update of Chan, Golub and LeVeque, "Updating formulae and a pairwise algorithm for
    computing sample variances" (1979), which avoids the cancellation in Σx² − n·mean².
    """

    def __init__(self) -> None:
        self.count, self._mean, self._squares = 0, 0.0, 0.0

    def add(self, values: np.ndarray) -> None:
        if not len(values):
            return
        values = np.asarray(values, float)
        mean, count = float(values.mean()), self.count + len(values)
        shift = mean - self._mean
        if math.isfinite(shift):
            self._squares += float(((values - mean) ** 2).sum()) + shift**2 * self.count * len(values) / count
            self._mean += shift * (len(values) / count)
        else:
            self._mean, self._squares = self._mean + mean, math.nan
        self.count = count

    @property
    def value(self) -> float:
        return self._mean if self.count else math.nan

    @property
    def variance(self) -> float:
        return self._squares / (self.count - 1) if self.count > 1 else math.nan

    def interval(self) -> tuple[float, float]:
        """Return Student's 95% interval, mean ± t·s/√n with n − 1 degrees of freedom. It is NaN for n < 2."""
        if self.count < 2:
            return math.nan, math.nan
        half = stdtrit(self.count - 1, 1 - TAIL) * math.sqrt(self.variance / self.count)
        return self._mean - half, self._mean + half

    def estimate(self) -> Estimate:
        return Estimate(self.value, *self.interval())

    def relative_half_width(self) -> float:
        """Return half the interval's width over the mean: 0 for values that are all alike, and ∞ for n < 2."""
        low, high = self.interval()
        return math.inf if self.count < 2 else (high - low) / 2 / abs(self._mean) if high > low else 0.0


class SkewedMean(Mean):
    """A mean of values of which a few may outweigh all others, as in the difference of two similar schemes."""

    def __init__(self) -> None:
        super().__init__()
        self._cubes = 0.0

    def add(self, values: np.ndarray) -> None:
        before, mean, squares = self.count, self._mean, self._squares
        super().add(values)
        if math.isfinite(self._mean):
            shift = mean - self._mean
            self._cubes += 3 * shift * squares + before * shift**3 + float(((values - self._mean) ** 3).sum())

    def extension(self) -> tuple[float, float]:
        """Return how far each end of Student's interval must move outwards, the lower one first.

        Student's interval is short on the side of the long tail where the skewness γ breaks Cochran's rule n > 25·γ².
        That end is then taken from the cubic transformation of P. Hall, "On the removal of skewness by transformation",
        J. Royal Statistical Society B, 1992.
        """
        if self.count < FEW_TRIALS or not self.variance > 0:
            return 0.0, 0.0
        skewness = self._cubes / self.count / self.variance**1.5 / math.sqrt(self.count)
        if not (size := abs(skewness)) > 1 / 5:
            return 0.0, 0.0
        quantile = stdtrit(self.count - 1, 1 - TAIL)
        reach = 3 / size * (1 - np.cbrt(1 - size * (quantile + size / 6)))
        extra = float(reach - quantile) * math.sqrt(self.variance / self.count)
        return (0.0, extra) if skewness > 0 else (extra, 0.0)

    def interval(self) -> tuple[float, float]:
        (low, high), (below, above) = super().interval(), self.extension()
        return low - below, high + above


def effective_size(share: float, variance: float, trials: int) -> float:
    """Return the number of independent yes-or-no samples that would tell a share as well as these trials do.

    It is n·p(1 − p)/s²·(z/t)² for n trials whose own shares have the mean p and the variance s², where the normal and
    Student quantiles z and t allow for the error in s. It is never less than n, which is the case of trials whose users
    all fare alike. That case is assumed where the trials show no variance.
    """
    if not variance > 1e-24:  # equal shares leave rounding errors
        return trials
    return trials * max(share * (1 - share) / variance * (ndtri(1 - TAIL) / stdtrit(trials - 1, 1 - TAIL)) ** 2, 1)


def clopper_pearson(share: float, size: float) -> tuple[float, float]:
    """Return the exact binomial 95% interval for a share of `size` samples. A share of 0 has the limit 3.7/size."""
    hits, misses = share * size, (1 - share) * size
    low = betaincinv(hits, misses + 1, TAIL) if share > 0 else 0.0
    return low, betaincinv(hits + 1, misses, 1 - TAIL) if share < 1 else 1.0


class Share(Mean):
    """The mean of each trial's share, such as that of its users who are under the floor."""

    def interval(self) -> tuple[float, float]:
        """Return Clopper and Pearson's interval at the effective sample size, as Korn and Graubard (1998) propose.

        The users of a trial share its drop, so they are not independent samples.
        """
        if math.isnan(self.value):
            return math.nan, math.nan
        share = min(max(self.value, 0), 1)
        return clopper_pearson(share, effective_size(share, self.variance, self.count))
