"""The best value of one swept key, or the best point over two, with bootstrap intervals.

Whole trials are resampled, as every point shares them. The resampling has a fixed seed, so a summary is reproducible.
Source: Efron and Tibshirani, "An Introduction to the Bootstrap" (1993).
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.analysis.statistics import ignore_float_errors

_MOST_GROUPS = 2000
"""So many groups resample as well as single trials would, while the weights stay at 16 MB."""
GROUPS_IN_ALL = 2**22
"""At most this many groups are held, over all points."""
_RESAMPLES = 1000
"""This leaves 25 resamples beyond each end of the 95% interval."""
_CLIFF_SHARE = 0.95
"""A point lies beside a cliff if its neighbour's feasible share is under this part of its own."""
_RISE_BESIDE_A_CLIFF = 1.005
"""There, a parabola that rises to more than this many times the highest point follows the cliff and not the curve."""


class Peak(NamedTuple):
    """A key's best value and the ends of its 95% interval."""

    best: float = math.nan
    low: float = math.nan
    high: float = math.nan
    at_edge: bool = False
    """The highest point is the first or the last, so the true peak may lie outside the grid."""
    value: float = math.nan
    """The height of the peak."""


class TrialGroups(NamedTuple):
    """Points' trials, summed in groups, [..., group]. Resampling groups is a bootstrap whose cost stops growing."""

    sums: np.ndarray
    counts: np.ndarray

    def add(self, first_trial: int, values: np.ndarray, counted: np.ndarray) -> None:
        """Take in those of consecutive trials' `values`, [..., trial], that `counted` marks."""
        size = self.sums.shape[-1]
        padding = [(0, 0)] * (values.ndim - 1) + [(first_trial % size, -(first_trial + values.shape[-1]) % size)]
        for totals, added in ((self.sums, np.where(counted, values, 0)), (self.counts, counted)):
            totals += np.pad(added, padding).reshape(*values.shape[:-1], -1, size).sum(-2)

    def select(self, points: Any) -> "TrialGroups":
        """Return the groups of the points at this NumPy index. For slices, adding to them adds to these."""
        return TrialGroups(self.sums[points], self.counts[points])

    @property
    @ignore_float_errors
    def means(self) -> np.ndarray:
        return self.sums.sum(-1) / self.counts.sum(-1)


def count_groups(trials: int, points: int) -> int:
    """Return the number of groups for each of so many points that are searched together."""
    return min(trials, _MOST_GROUPS, GROUPS_IN_ALL // points)


@functools.lru_cache(1)
def _draw_weights(size: int) -> np.ndarray:
    """Return how often each resample holds each group, [resample, group]."""
    return np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), _RESAMPLES).astype(float)


def _resample(groups: TrialGroups) -> np.ndarray | None:
    """Return the points' means in each resample, [resample, point], or None if there is but one trial."""
    used = groups.counts.any(0)
    if used.sum() < 2:
        return None
    weights = _draw_weights(int(used.sum()))
    means = weights @ groups.sums[:, used].T
    means /= np.maximum(weights @ groups.counts[:, used].T, 1)
    return means


def _fit_parabolas(grid: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def find_peak(grid: np.ndarray, groups: TrialGroups, feasible: np.ndarray) -> Peak:
    """Estimate the value of a key at which the mean is highest, with a 95% percentile bootstrap interval.

    A peak at an end of the grid has no interval, as it may lie anywhere beyond. Under three points it is always there.
    Beside a cliff in the feasible share it is the highest point itself, and its interval reaches the neighbours.

    Args:
        grid: The key's swept values, in any order.
        groups: The trials at each of them, [point, group].
        feasible: The feasible share at each of them.
    """
    order = np.argsort(grid)
    order = order[np.isfinite(groups.means + grid)[order]]
    grid, groups = grid[order], groups.select(order)
    curve = groups.means
    if not curve.any():
        return Peak()
    (best,), (height,) = _fit_parabolas(grid, curve[None])
    top = curve.argmax()
    at_edge, shares = top in (0, len(curve) - 1), feasible[order][max(top - 1, 0) : top + 2]
    is_beside_cliff = height > _RISE_BESIDE_A_CLIFF * curve[top] and shares.min() < _CLIFF_SHARE * shares.max()
    if is_beside_cliff:
        best, height = grid[top], curve[top]
    if at_edge or (resampled := _resample(groups)) is None:
        return Peak(best, at_edge=at_edge, value=height)
    if is_beside_cliff:
        first, last = np.quantile(resampled.argmax(1), [0.025, 0.975], method="nearest")
        return Peak(best, grid[max(first - 1, 0)], grid[min(last + 1, len(grid) - 1)], at_edge, height)
    low, high = np.quantile(_fit_parabolas(grid, resampled)[0], [0.025, 0.975])
    return Peak(best, low, high, at_edge, height)


def find_best_point(grid: np.ndarray, groups: TrialGroups) -> list[Peak]:
    """Find the point of a grid at which the mean is highest. Return each key's value there, with its interval.

    The intervals hold 95% of the best points of the resamples. There are none if the best point is at any edge.

    Args:
        grid: The keys' values at each point, [point, key].
        groups: The trials at each point, [point, group].
    """
    kept = np.isfinite(groups.means)
    grid, groups = grid[kept], groups.select(kept)
    means = groups.means
    if not means.any():
        return [Peak()] * grid.shape[1]
    best = grid[means.argmax()]
    # Points without a meaning, such as ZF with M < K, can put an edge inside the rectangle.
    lines = [grid[np.delete(grid == best, key, 1).all(1), key] for key in range(len(best))]
    at_edge = [value in (line.min(), line.max()) for value, line in zip(best, lines, strict=True)]
    low = high = np.full(len(best), math.nan)
    if not any(at_edge) and (resampled := _resample(groups)) is not None:
        found = grid[resampled.argmax(1)]
        low, high = np.quantile(found, 0.025, 0, method="lower"), np.quantile(found, 0.975, 0, method="higher")
    return [Peak(*fields, means.max()) for fields in zip(best, low, high, at_edge, strict=True)]
