"""A percentile of all users' rates with its 95% confidence interval, from trials that arrive in pieces."""

from typing import NamedTuple

import numpy as np

from mimo_jax.analysis.statistics import TAIL, Estimate, PerPoint, clopper_pearson, effective_size, ignore_float_errors

LEVEL = 0.05
_FINEST_BITS = 16


class SortedRates(NamedTuple):
    """Some trials' rates in rising order, [..., trial, rank], and how many users each rank stands for."""

    values: np.ndarray
    users: np.ndarray

    def share_up_to(self, rate: PerPoint) -> np.ndarray:
        """Return each trial's share of users whose rate is at most `rate`."""
        return (self.values <= np.expand_dims(rate, (-2, -1))) @ self.users / self.users.sum()


def _pick(rows: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Return the entry at `place` of each row, or the row's nearest end."""
    return np.take_along_axis(rows, np.clip(place, 0, rows.shape[-1] - 1)[..., None], -1)[..., 0]


class Percentile:
    """The 5th percentile of the rates of all users of all trials.

    With F_t(x) the share of trial t's users whose rate is at most x, it keeps the steps that Σ F_t and Σ F_t² take at
    each rate, as the real and the imaginary part of one number. Those give the distribution, and the variance between
    trials at any x.

    Args:
        most_values: A point with more rates than this has them rounded until this many differ. The default takes 6 MiB.
            Only a point that is read alone can have so many.
    """

    def __init__(self, most_values: int = 2**18) -> None:
        self.count: PerPoint = np.int64(0)
        self._users, self._most_values, self._bits = 0, most_values, _FINEST_BITS
        self._values, self._steps = np.zeros(0), np.zeros(0, complex)

    @property
    def nbytes(self) -> int:
        return self._values.nbytes + self._steps.nbytes

    def add(self, rates: SortedRates, counted: np.ndarray | bool = True) -> None:
        """Take in the rates of the trials that `counted` marks. The others get an infinite rate and no step."""
        counted = np.broadcast_to(counted, np.broadcast_shapes(np.shape(counted), rates.values.shape[:-1]))
        points, users = counted.shape[:-1], int(rates.users.sum())
        self.count, self._users = self.count + np.count_nonzero(counted, -1), self._users + users * counted.sum(-1)
        share = np.append(0, np.cumsum(rates.users)) / users
        values = np.where(counted[..., None], rates.values, np.inf).reshape(*points, -1)
        steps = np.where(counted[..., None], np.diff(share + 1j * share**2), 0).reshape(*points, -1)
        if self._values.size:
            values, steps = np.append(self._values, values, -1), np.append(self._steps, steps, -1)
        self._values, self._steps = values, steps
        while self._values.size == self._values.shape[-1] > self._most_values:
            self._round()

    def _round(self) -> None:
        """Join the rates of one point that agree in their leading bits, and take fewer bits if too many are left."""
        shape = (*self._values.shape[:-1], -1)
        fraction, exponent = np.frexp(self._values.ravel())
        rounded = np.ldexp(np.round(np.ldexp(fraction, self._bits)), exponent - self._bits)
        values, places = np.unique(rounded, return_inverse=True)
        steps = np.zeros(len(values), complex)
        np.add.at(steps, places, self._steps.ravel())
        self._values, self._steps = values.reshape(shape), steps.reshape(shape)
        if len(values) > self._most_values:
            self._bits -= 1

    @ignore_float_errors
    def estimate(self) -> Estimate:
        """Return the percentile, as `numpy.quantile` defines it, with Woodruff's (1952) interval.

        That takes the interval for the share of users under the percentile, and reads off the rates at its two ends.
        There is no lower end where the trials are too few to have shown a rate under the true percentile.
        """
        order = np.argsort(self._values)
        sums = np.cumsum(np.take_along_axis(self._steps, order, -1), -1)
        ranks = np.rint(sums.real * np.expand_dims(self._users / self.count, -1))

        def find_quantile(level: PerPoint) -> PerPoint:
            rank = np.expand_dims(level * (self._users - 1), -1)
            places = (np.argmax(ranks > whole, -1) for whole in (np.floor(rank), np.ceil(rank)))
            below, above = (_pick(self._values, _pick(order, place)) for place in places)
            return below + (above - below) * (rank[..., 0] % 1)

        value = np.where((self.count == 0) | np.isnan(self._values).any(-1), np.nan, find_quantile(LEVEL))
        means = _pick(sums, np.count_nonzero(self._values <= value[..., None], -1) - 1) / self.count
        variance = (means.imag - means.real**2) * self.count / (self.count - 1)
        size = effective_size(means.real, np.where(variance > 1e-12, variance, 0), self.count)
        low, high = map(find_quantile, clopper_pearson(LEVEL, size))
        low = np.where((1 - LEVEL) ** size < TAIL, low, np.nan)
        has_interval = (self.count > 1) & ~np.isnan(value)
        return Estimate(value, np.where(has_interval, low, np.nan), np.where(has_interval, high, np.nan))
