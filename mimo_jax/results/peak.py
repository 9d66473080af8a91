"""The best antenna count: the peak of the mean efficiency, with a bootstrap interval."""

import math
from typing import NamedTuple

import numpy as np

_MOST_BUCKETS = 2000
"""Enough groups to resample as well as single trials would, while the weights stay at 16 MB."""
_RESAMPLES = 1000
"""It leaves 25 resamples beyond each end of the 95% interval."""


class Peak(NamedTuple):
    best: float
    low: float
    high: float
    at_edge: bool
    """The highest point is the first or the last, so the true peak may lie outside the grid."""


class Buckets:
    """One point's trials, summed in groups. Resampling groups is a bootstrap whose cost stops growing."""

    def __init__(self, trials: int) -> None:
        self.sums, self.counts = np.zeros((2, min(trials, _MOST_BUCKETS)))

    def add(self, trials: np.ndarray, values: np.ndarray) -> None:
        size = len(self.sums)
        self.sums += np.bincount(trials % size, values, size)
        self.counts += np.bincount(trials % size, minlength=size)


def _peaks(antennas: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """Return each curve's peak: that of the parabola in ln M through its highest point and the two beside it.

    A parabola's slope is linear, and equals each chord's slope at the chord's middle, so the peak is interpolated
    between the two middles. A curve that is highest at an end peaks there.

    Args:
        antennas: The antenna counts M in rising order, [point].
        curves: Mean efficiencies, [curve, point].
    """
    top = curves.argmax(1)
    if len(antennas) < 3:
        return antennas[top]
    middle = np.clip(top, 1, len(antennas) - 2)
    x0, x1, x2 = (np.log(antennas)[middle + step] for step in (-1, 0, 1))
    y0, y1, y2 = (curves[np.arange(len(curves)), middle + step] for step in (-1, 0, 1))
    rising, falling = (y1 - y0) / (x1 - x0), (y2 - y1) / (x2 - x1)
    inside = (top == middle) & (rising > falling)
    share = np.divide(rising, rising - falling, out=np.zeros_like(rising), where=inside)
    return np.where(inside, np.exp((x0 + x1 + share * (x2 - x0)) / 2), antennas[top])


def best_antennas(antennas: np.ndarray, points: list[Buckets]) -> Peak:
    """Estimate the antenna count of the highest mean efficiency, with a 95% percentile bootstrap interval.

    Whole trials are resampled, as every antenna count shares them. The resampling has a fixed seed, so a summary is
    reproducible. Source: Efron and Tibshirani, "An Introduction to the Bootstrap" (1993).

    Args:
        antennas: The swept antenna counts, in any order.
        points: The trials' efficiencies at each of them.
    """
    order = [place for place in np.argsort(antennas) if points[place].counts.any()]
    if not any(points[place].sums.any() for place in order):
        return Peak(math.nan, math.nan, math.nan, False)
    antennas = antennas[order].astype(float)
    sums, counts = (np.stack([getattr(points[place], name) for place in order], 1) for name in ("sums", "counts"))
    curve = sums.sum(0) / counts.sum(0)
    used = counts.any(1)
    size = int(used.sum())
    weights = np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), _RESAMPLES).astype(float)
    resampled = _peaks(antennas, weights @ sums[used] / np.maximum(weights @ counts[used], 1))
    low, high = np.quantile(resampled, [0.025, 0.975]) if size > 1 else (math.nan, math.nan)
    return Peak(_peaks(antennas, curve[None])[0], low, high, curve.argmax() in (0, len(curve) - 1))
