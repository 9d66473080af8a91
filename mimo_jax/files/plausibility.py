"""Signs that numbers which could be solved are not the gains or channels that the user meant.

A user's serving link is the one that carries its stream: a diagonal gain, or the channel from the user's station.
"""

import numpy as np

_SIGNIFICANT = 4.5
"""In standard deviations of the rank sum: chance passes it three times in a million."""
MOST_COMPARED = 10**6
"""More values would only slow the sort: the test is decisive long before."""
LEAST_LOSS_DB = 20
"""No radio link loses less than this."""
_RELATIVE_NOISE = 1e-6
"""Gains over the noise may exceed 1, but they come with a noise near 1. A noise under this is in watts."""


def _compare_ranks(serving: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """Return by how many standard deviations the serving links rank under the others, and the most that they could.

    This is Mann and Whitney's rank-sum test. Of the n·m pairs of a serving link and another, the count in which the
    other is weaker has by chance the mean nm/2 and the variance nm(n + m + 1)/12.
    """
    others = np.sort(others)
    below = sum(np.searchsorted(others, serving, side).sum() for side in ("left", "right")) / 2
    pairs = serving.size * others.size
    spread = np.sqrt(pairs * (serving.size + others.size + 1) / 12)
    return (pairs / 2 - below) / spread, pairs / 2 / spread


def stand_apart(serving: np.ndarray, others: np.ndarray) -> bool:
    """Return whether the serving links are stronger or weaker than the others: beyond chance, or else all of them."""
    score, most = _compare_ranks(serving, others)
    return bool(abs(score) >= min(_SIGNIFICANT, most))


def are_clearly_weaker(serving: np.ndarray, others: np.ndarray) -> bool:
    """Return whether the serving links are weaker than the others by more than chance explains.

    Where there are too few values for a test of their ranks, a wide gap between the two sets decides.
    """
    serving, others = serving[:MOST_COMPARED], others[:MOST_COMPARED]
    if not others.size or not serving.any() or not np.median(serving) < 0.8 * np.median(others):
        return False
    gap = 10 if serving.size < 4 else 2
    return bool(_compare_ranks(serving, others)[0] > _SIGNIFICANT or serving.max() * gap < others.min())


def are_amplitudes(values: np.ndarray) -> bool:
    """Return whether most of these complex numbers have a phase, as against powers with rounding errors or a slip."""
    values = values[values != 0]
    return bool(2 * np.count_nonzero(np.abs(values.imag) > 1e-6 * np.abs(values)) >= max(values.size, 1))


def are_like_losses(serving: np.ndarray, others: np.ndarray, noise: float, in_decibels: bool) -> bool:
    """Return whether numbers, as the file writes them, may be path losses in place of gains.

    A passive link's gain is under 1, so larger numbers are either losses or gains over the noise. The latter have a
    noise near 1, and their serving links are the strong ones. Zeros and infinities mark absent links, and do not count.
    """
    serving, others = (values[np.isfinite(values) & (values != 0)] for values in (serving, others))
    values = np.concatenate([serving, others])
    # Losses in dB are often given without saying that they are in dB.
    if not serving.size or np.median(values) <= (0 if in_decibels else LEAST_LOSS_DB):
        return False
    is_noise_in_watts = noise < _RELATIVE_NOISE
    if in_decibels and np.median(values) > 30:
        return is_noise_in_watts or not others.size or bool(np.median(serving) <= np.median(others))
    if values.min() < (0 if in_decibels else 1):
        return False
    if is_noise_in_watts or not others.size:
        return is_noise_in_watts
    if serving.min() > LEAST_LOSS_DB and serving.max() < others.min():
        return True
    if in_decibels:
        return are_clearly_weaker(10 ** (serving / 10), 10 ** (others / 10))
    return are_clearly_weaker(serving, others)
