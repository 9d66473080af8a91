"""The difference between two schemes on the same trials, in its own unit and in per cent, with 95% intervals.

Where Student's interval does not apply, two intervals are combined by the method of variance estimates recovery
(MOVER): Zou and Donner (2008) for a difference, and Donner and Zou (2012) for a ratio.
"""

import math

import numpy as np

from mimo_jax.analysis.percentile import Percentile, Rates
from mimo_jax.analysis.statistics import Estimate, Mean, Share, SkewedMean

_MOST_KEPT = 2**18
"""The correlation of two percentiles is taken from the first trials, up to about this many rates."""


def _difference(a: Estimate, b: Estimate, correlation: float) -> Estimate:
    """Return a − b. Each end is √(u² + v² − 2·correlation·u·v) away, for the distances u and v to a's and b's ends."""

    def distance(u: float, v: float) -> float:
        return float(np.sqrt(np.maximum(u**2 + v**2 - 2 * correlation * u * v, 0)))

    value = a.value - b.value
    below, above = distance(a.value - a.low, b.high - b.value), distance(a.high - a.value, b.value - b.low)
    return Estimate(value, value - below, value + above)


def _per_cent(a: Estimate, b: Estimate, correlation: float) -> Estimate:
    """Return 100·(a/b − 1) for a, b ≥ 0. Its ends are the ratios R at which the interval of a − R·b ends at 0.

    For Student's intervals this is Fieller's. It has no upper end if the interval of b reaches 0.
    """
    if not b.value > 0:
        return Estimate()
    if math.isnan(a.low + b.low):
        return Estimate(100 * (a.value / b.value - 1))

    def terms(u: float, v: float) -> tuple[float, float, float]:
        """For (a − R·b)² = u² + R²v² − 2·correlation·u·R·v, written as first·R² − 2·middle·R + last = 0."""
        first, middle, last = b.value**2 - v**2, a.value * b.value - correlation * u * v, a.value**2 - u**2
        return first, middle + math.sqrt(max(middle**2 - first * last, 0)), last

    _, root, last = terms(a.value - a.low, b.high - b.value)
    low = last / root if a.low > 0 and root > 0 else 0.0
    first, root, _ = terms(a.high - a.value, b.value - b.low)
    ratio, high = a.value / b.value, root / first if b.low > 0 and first > 0 else math.inf
    return Estimate(*(100 * (x - 1) for x in (ratio, min(low, ratio), max(high, ratio))))


def _correlation(a: Mean, b: Mean, difference: Mean) -> float:
    """From var(a − b) = var(a) + var(b) − 2·cov(a, b). It is 0 if either does not vary."""
    scale = 2 * math.sqrt(a.variance * b.variance)
    return min(max((a.variance + b.variance - difference.variance) / scale, -1), 1) if scale > 0 else 0.0


class PairedMeans:
    def __init__(self, statistic: type[Mean] = Mean) -> None:
        self._ours, self._theirs, self._differences = statistic(), statistic(), SkewedMean()

    def add(self, ours: np.ndarray, theirs: np.ndarray) -> None:
        self._ours.add(ours)
        self._theirs.add(theirs)
        with np.errstate(invalid="ignore"):
            self._differences.add(ours - theirs)

    def difference(self) -> Estimate:
        return self._differences.estimate()

    def per_cent(self) -> Estimate:
        correlation = _correlation(self._ours, self._theirs, self._differences)
        value, low, high = _per_cent(self._ours.estimate(), self._theirs.estimate(), correlation)
        if isinstance(self._ours, Share) or math.isnan(value):
            return Estimate(value, low, high)
        below, above = (100 * extra / self._theirs.value for extra in self._differences.extension())
        return Estimate(value, max(low - below, -100), high + above)


class PairedShares(PairedMeans):
    """Trials in which two shares differ may be rare, so the gains and the losses each get a share's interval."""

    def __init__(self) -> None:
        super().__init__(Share)
        self._gains, self._losses = Share(), Share()

    def add(self, ours: np.ndarray, theirs: np.ndarray) -> None:
        super().add(ours, theirs)
        self._gains.add(np.maximum(ours - theirs, 0))
        self._losses.add(np.maximum(theirs - ours, 0))

    def difference(self) -> Estimate:
        correlation = _correlation(self._gains, self._losses, self._differences)
        return _difference(self._gains.estimate(), self._losses.estimate(), correlation)


class PairedPercentiles:
    def __init__(self) -> None:
        self._ours, self._theirs = Percentile(), Percentile()
        self._kept: list[tuple[Rates, Rates]] = []

    def add(self, ours: Rates, theirs: Rates) -> None:
        self._ours.add(ours)
        self._theirs.add(theirs)
        if len(ours.values) and sum(a.values.size + b.values.size for a, b in self._kept) < _MOST_KEPT:
            self._kept.append((ours, theirs))

    def _estimates(self) -> tuple[Estimate, Estimate, float]:
        """Two percentiles are as correlated as the trials' shares of users under them."""
        a, b, shares = self._ours.estimate(), self._theirs.estimate(), (Mean(), Mean(), Mean())
        for ours, theirs in self._kept:
            x, y = ours.share_up_to(a.value), theirs.share_up_to(b.value)
            for mean, values in zip(shares, (x, y, x - y), strict=True):
                mean.add(values)
        return a, b, _correlation(*shares)

    def difference(self) -> Estimate:
        return _difference(*self._estimates())

    def per_cent(self) -> Estimate:
        return _per_cent(*self._estimates())
