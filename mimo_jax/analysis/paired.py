"""The difference between two schemes on the same trials, in its own unit and in per cent, with 95% intervals.

Where Student's interval does not apply, two intervals are combined by the method of variance estimates recovery
(MOVER): Zou and Donner (2008) for a difference, and Donner and Zou (2012) for a ratio.
"""

import numpy as np

from mimo_jax.analysis.percentile import Percentile, SortedRates
from mimo_jax.analysis.statistics import Estimate, Mean, PerPoint, Share, SkewedMean, ignore_float_errors

_MOST_KEPT = 2**18
"""The correlation of two percentiles is taken from the first trials, up to about this many rates."""


@ignore_float_errors
def _subtract(a: Estimate, b: Estimate, correlation: PerPoint) -> Estimate:
    """Return a − b. Each end is √(u² + v² − 2·correlation·u·v) away, for the distances u and v to a's and b's ends."""

    def combine(u: PerPoint, v: PerPoint) -> PerPoint:
        return np.sqrt(np.maximum(u**2 + v**2 - 2 * correlation * u * v, 0))

    value = a.value - b.value
    below, above = combine(a.value - a.low, b.high - b.value), combine(a.high - a.value, b.value - b.low)
    return Estimate(value, value - below, value + above)


@ignore_float_errors
def _compare_in_percent(a: Estimate, b: Estimate, correlation: PerPoint) -> Estimate:
    """Return 100·(a/b − 1) for a, b ≥ 0. Its ends are the ratios R at which the interval of a − R·b ends at 0.

    For Student's intervals this is Fieller's. It has no upper end if the interval of b reaches 0.
    """

    def solve_quadratic(u: PerPoint, v: PerPoint) -> tuple[PerPoint, PerPoint, PerPoint]:
        """Write (a − R·b)² = u² + R²v² − 2·correlation·u·R·v as first·R² − 2·middle·R + last = 0.

        Its solutions are last/root and root/first.
        """
        first, middle, last = b.value**2 - v**2, a.value * b.value - correlation * u * v, a.value**2 - u**2
        return first, middle + np.sqrt(np.maximum(middle**2 - first * last, 0)), last

    _, root, last = solve_quadratic(a.value - a.low, b.high - b.value)
    low = np.where((a.low > 0) & (root > 0), last / root, 0)
    first, root, _ = solve_quadratic(a.high - a.value, b.value - b.low)
    high = np.where((b.low > 0) & (first > 0), root / first, np.inf)
    ratio = np.where(b.value > 0, a.value / b.value, np.nan)
    low, high = np.where(np.isnan(a.low + b.low), np.nan, [np.minimum(low, ratio), np.maximum(high, ratio)])
    return Estimate(100 * (ratio - 1), 100 * (low - 1), 100 * (high - 1))


@ignore_float_errors
def _correlate(a: Mean, b: Mean, difference: Mean) -> PerPoint:
    """Return the correlation, from var(a − b) = var(a) + var(b) − 2·cov(a, b). It is 0 if either does not vary."""
    scale = 2 * np.sqrt(a.variance * b.variance)
    return np.where(scale > 0, np.clip((a.variance + b.variance - difference.variance) / scale, -1, 1), 0)


class PairedMeans:
    """Two means over the same trials."""

    def __init__(self, statistic: type[Mean] = Mean) -> None:
        self._ours, self._theirs, self._differences = statistic(), statistic(), SkewedMean()

    @ignore_float_errors
    def add(self, ours: np.ndarray, theirs: np.ndarray, counted: np.ndarray | bool = True) -> None:
        self._ours.add(ours, counted)
        self._theirs.add(theirs, counted)
        self._differences.add(ours - theirs, counted)

    def _estimate_percent(self) -> Estimate:
        correlation = _correlate(self._ours, self._theirs, self._differences)
        return _compare_in_percent(self._ours.estimate(), self._theirs.estimate(), correlation)

    @ignore_float_errors
    def estimate(self) -> tuple[Estimate, Estimate]:
        """Return the difference in its own unit and in per cent. Both intervals are widened towards a long tail."""
        value, low, high = self._estimate_percent()
        below, above = (100 * extra / self._theirs.value for extra in self._differences.extension())
        return self._differences.estimate(), Estimate(value, np.maximum(low - below, -100), high + above)


class PairedShares(PairedMeans):
    """Two shares of the same trials. They may rarely differ, so gains and losses each get a share's interval."""

    def __init__(self) -> None:
        super().__init__(Share)
        self._gains, self._losses = Share(), Share()

    def add(self, ours: np.ndarray, theirs: np.ndarray, counted: np.ndarray | bool = True) -> None:
        super().add(ours, theirs, counted)
        self._gains.add(np.maximum(ours - theirs, 0), counted)
        self._losses.add(np.maximum(theirs - ours, 0), counted)

    def estimate(self) -> tuple[Estimate, Estimate]:
        correlation = _correlate(self._gains, self._losses, self._differences)
        return _subtract(self._gains.estimate(), self._losses.estimate(), correlation), self._estimate_percent()


class PairedPercentiles:
    """Two percentiles of the same trials. They are as correlated as the trials' shares of users under them."""

    def __init__(self) -> None:
        self._ours, self._theirs = Percentile(), Percentile()
        self._kept: list[tuple[SortedRates, SortedRates, np.ndarray | bool]] = []

    def add(self, ours: SortedRates, theirs: SortedRates, counted: np.ndarray | bool = True) -> None:
        self._ours.add(ours, counted)
        self._theirs.add(theirs, counted)
        if np.any(counted) and sum(a.values.size + b.values.size for a, b, _ in self._kept) < _MOST_KEPT:
            self._kept.append((ours, theirs, counted))

    def estimate(self) -> tuple[Estimate, Estimate]:
        """Return the difference in its own unit and in per cent."""
        a, b, shares = self._ours.estimate(), self._theirs.estimate(), (Mean(), Mean(), Mean())
        for ours, theirs, counted in self._kept:
            x, y = ours.share_up_to(a.value), theirs.share_up_to(b.value)
            for mean, values in zip(shares, (x, y, x - y), strict=True):
                mean.add(values, counted)
        correlation = _correlate(*shares)
        return _subtract(a, b, correlation), _compare_in_percent(a, b, correlation)
