"""A percentile of all users' rates with its 95% confidence interval, from trials that arrive in pieces."""

import math
from typing import NamedTuple

import numpy as np

from mimo_jax.analysis.statistics import TAIL, Estimate, clopper_pearson, effective_size

LEVEL = 0.05
_MOST_VALUES = 2**18
"""Up to this many rates are kept as they are. More are rounded until this many differ, which takes 6 MiB."""
_FINEST_BITS = 16


class Rates(NamedTuple):
    """Some trials' rates in rising order, [trial, rank], and how many users each rank stands for."""

    values: np.ndarray
    users: np.ndarray

    def share_up_to(self, rate: float) -> np.ndarray:
        return (self.values <= rate) @ self.users / self.users.sum()


class Percentile:
    """The 5th percentile of the rates of all users of all trials.

    With F_t(x) the share of trial t's users whose rate is at most x, it keeps the steps that Σ F_t and Σ F_t² take at
    each rate. Those give the distribution, and the variance between trials at any x.
    """

    def __init__(self) -> None:
        self.count, self._total, self._bits = 0, 0, _FINEST_BITS
        self._values, self._steps = np.zeros(0), np.zeros((2, 0))

    def add(self, rates: Rates) -> None:
        users = int(rates.users.sum())
        self.count, self._total = self.count + len(rates.values), self._total + users * len(rates.values)
        share = np.append(0, np.cumsum(rates.users)) / users
        steps = np.tile(np.diff([share, share**2]), len(rates.values))
        self._values, self._steps = np.append(self._values, rates.values), np.append(self._steps, steps, 1)
        while len(self._values) > _MOST_VALUES:
            self._round()
            self._bits -= len(self._values) > _MOST_VALUES

    def _round(self) -> None:
        fraction, exponent = np.frexp(self._values)
        rounded = np.ldexp(np.round(np.ldexp(fraction, self._bits)), exponent - self._bits)
        self._values, places = np.unique(rounded, return_inverse=True)
        self._steps = np.stack([np.bincount(places, steps) for steps in self._steps])

    def estimate(self) -> Estimate:
        """Return the percentile, as `numpy.quantile` defines it, with Woodruff's (1952) interval.

        That takes the interval for the share of users under the percentile, and reads off the rates at its two ends.
        The lower end is 0 where the trials are too few to have shown a rate under the true percentile.
        """
        if not self.count or np.isnan(self._values).any():
            return Estimate()
        order = np.argsort(self._values)
        values, (shares, squares) = self._values[order], np.cumsum(self._steps[:, order], 1) / self.count
        ranks = np.round(shares * self._total)

        def quantile(level: float) -> float:
            rank = level * (self._total - 1)
            below, above = values[np.searchsorted(ranks, [math.floor(rank), math.ceil(rank)], "right")]
            return below + (above - below) * (rank % 1)

        value = quantile(LEVEL)
        if self.count < 2:
            return Estimate(value)
        place = np.searchsorted(values, value, "right") - 1
        variance = (squares[place] - shares[place] ** 2) * self.count / (self.count - 1)
        size = effective_size(shares[place], variance if variance > 1e-12 else 0, self.count)
        low, high = clopper_pearson(LEVEL, size)
        return Estimate(value, quantile(low) if (1 - LEVEL) ** size < TAIL else 0.0, quantile(high))
