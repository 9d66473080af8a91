"""The best value of one swept key, or the best point over two, with bootstrap intervals.

Whole trials are resampled, as every point shares them. The resampling has a fixed seed, so a summary is reproducible.
Source: Efron and Tibshirani, "An Introduction to the Bootstrap" (1993).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

_MOST_BUCKETS = 2000
"""Enough groups to resample as well as single trials would, while the weights stay at 16 MB."""
_BUCKETS_IN_ALL = 2**22
"""Over all the points that are searched together."""
_RESAMPLES = 1000
"""It leaves 25 resamples beyond each end of the 95% interval."""


class Peak(NamedTuple):
    best: float = math.nan
    low: float = math.nan
    high: float = math.nan
    at_edge: bool = False
    """The highest point is the first or the last, so the true peak may lie outside the grid."""
    value: float = math.nan
    """The height of the peak."""


class Buckets:
    """One point's trials, summed in groups. Resampling groups is a bootstrap whose cost stops growing."""

    def __init__(self, trials: int, points: int) -> None:
        self.sums, self.counts = np.zeros((2, min(trials, _MOST_BUCKETS, _BUCKETS_IN_ALL // points)))

    def add(self, trials: np.ndarray, values: np.ndarray) -> None:
        size = len(self.sums)
        self.sums += np.bincount(trials % size, values, size)
        self.counts += np.bincount(trials % size, minlength=size)

    @property
    def mean(self) -> float:
        return self.sums.sum() / self.counts.sum() if self.counts.any() else math.nan


@functools.lru_cache(1)
def _weights(size: int) -> np.ndarray:
    return np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), _RESAMPLES).astype(float)


def _resampled(points: list[Buckets]) -> np.ndarray | None:
    """Return the points' means in each resample, [resample, point], or None if there is but one trial."""
    sums, counts = (np.stack([getattr(point, name) for point in points], 1) for name in ("sums", "counts"))
    used = counts.any(1)
    if used.sum() < 2:
        return None
    weights = _weights(int(used.sum()))
    return weights @ sums[used] / np.maximum(weights @ counts[used], 1)


def _peaks(grid: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the place and height of the parabola's peak through each curve's highest point and the two beside it.

    The parabola is in the key's logarithm if all its values are positive. Its slope is linear, and equals each chord's
    slope at the chord's middle, so the peak is interpolated between the two middles. A curve that is highest at an end
    peaks there.

    Args:
        grid: The key's values in rising order, [point].
        curves: The means at them, [curve, point].
    """
    top = curves.argmax(1)
    if len(grid) < 3:
        return grid[top], curves.max(1)
    middle, logarithmic = np.clip(top, 1, len(grid) - 2), grid[0] > 0
    x0, x1, x2 = ((np.log(grid) if logarithmic else grid)[middle + step] for step in (-1, 0, 1))
    y0, y1, y2 = (curves[np.arange(len(curves)), middle + step] for step in (-1, 0, 1))
    rising, falling = (y1 - y0) / (x1 - x0), (y2 - y1) / (x2 - x1)
    inside = (top == middle) & (rising > falling)
    share = np.divide(rising, rising - falling, out=np.zeros_like(rising), where=inside)
    x = (x0 + x1 + share * (x2 - x0)) / 2
    height = y1 + (rising - falling) / (x2 - x0) * (x - x1) ** 2
    return np.where(inside, np.exp(x) if logarithmic else x, grid[top]), np.where(inside, height, curves.max(1))


def peak_along(grid: np.ndarray, points: list[Buckets]) -> Peak:
    """Estimate the value of a key at which the mean is highest, with a 95% percentile bootstrap interval.

    A peak at an end of the grid has no interval, as it may lie anywhere beyond. Under three points it is always there.

    Args:
        grid: The key's swept values, in any order.
        points: The trials at each of them.
    """
    order = [place for place in np.argsort(grid) if math.isfinite(points[place].mean + grid[place])]
    grid, points = grid[order].astype(float), [points[place] for place in order]
    curve = np.array([point.mean for point in points])
    if not curve.any():
        return Peak()
    (best,), (height,) = _peaks(grid, curve[None])
    at_edge = curve.argmax() in (0, len(curve) - 1)
    if at_edge or (resampled := _resampled(points)) is None:
        return Peak(best, at_edge=at_edge, value=height)
    low, high = np.quantile(_peaks(grid, resampled)[0], [0.025, 0.975])
    return Peak(best, low, high, at_edge, height)


def best_point(grid: np.ndarray, points: list[Buckets]) -> list[Peak]:
    """Find the point of a grid at which the mean is highest. Return each key's value there, with its interval.

    The intervals hold 95% of the best points of the resamples. There are none if the best point is at any edge.

    Args:
        grid: The keys' values at each point, [point, key].
        points: The trials at each point.
    """
    kept = [place for place, point in enumerate(points) if math.isfinite(point.mean)]
    grid, points = grid[kept].astype(float), [points[place] for place in kept]
    means = np.array([point.mean for point in points])
    if not means.any():
        return [Peak()] * grid.shape[1]
    best = grid[means.argmax()]
    # Points without a meaning, such as ZF with M < K, can put an edge inside the rectangle.
    lines = [grid[np.delete(grid == best, key, 1).all(1), key] for key in range(len(best))]
    at_edge = [value in (line.min(), line.max()) for value, line in zip(best, lines, strict=True)]
    low = high = np.full(len(best), math.nan)
    if not any(at_edge) and (resampled := _resampled(points)) is not None:
        found = grid[resampled.argmax(1)]
        low, high = np.quantile(found, 0.025, 0, method="lower"), np.quantile(found, 0.975, 0, method="higher")
    return [Peak(*fields, means.max()) for fields in zip(best, low, high, at_edge, strict=True)]
