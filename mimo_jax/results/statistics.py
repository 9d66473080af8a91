"""A mean and its confidence interval, from values that arrive in pieces."""

import math

import numpy as np
from scipy.special import stdtrit

FEW_TRIALS = 30
"""Under this many trials an interval leans on the values being normal, so the point is marked."""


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
        mean, count = float(values.mean(dtype=float)), self.count + len(values)
        shift = mean - self._mean
        self._squares += float(((values - mean) ** 2).sum()) + shift**2 * self.count * len(values) / count
        self._mean += shift * (len(values) / count)
        self.count = count

    @property
    def value(self) -> float:
        return self._mean if self.count else math.nan

    def interval(self) -> tuple[float, float]:
        """Return Student's 95% interval, mean ± t·s/√n with n − 1 degrees of freedom. It is NaN for n < 2."""
        if self.count < 2:
            return math.nan, math.nan
        half = stdtrit(self.count - 1, 0.975) * math.sqrt(self._squares / (self.count - 1) / self.count)
        return self._mean - half, self._mean + half

    def relative_half_width(self) -> float:
        """Return half the interval's width over the mean: 0 for values that are all alike, and ∞ for n < 2."""
        low, high = self.interval()
        return math.inf if self.count < 2 else (high - low) / 2 / abs(self._mean) if high > low else 0.0
