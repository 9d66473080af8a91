"""Signs that numbers which can be solved are not the gains or channels that the user meant."""

import numpy as np

from mimo_jax.core.errors import warn

_SIGNIFICANT = 4.5
"""In standard deviations of the rank sum: chance passes it three times in a million."""
_MOST_COMPARED = 10**6
"""More values would only slow the sort: the test is decisive long before."""


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.all((values >= 0) & (values < np.inf) & (values == np.round(values))))


def _are_distinct(values: np.ndarray) -> bool:
    return len(np.unique(values, axis=0)) == len(values)


def _has_labels(matrix: np.ndarray) -> bool:
    corner, across, down, own = matrix[0, 0], matrix[0, 1:], matrix[1:, 0], np.diagonal(matrix)[1:]
    if not all(_are_whole(labels) and _are_distinct(labels) for labels in (across, down)):
        return False
    alike = set(across) == set(down) or len({*np.diff(across), *np.diff(down)}) == 1
    like_the_others = corner > 0 and own.min() / 10 <= corner <= own.max() * 10
    largest = corner > max(across.max(), down.max())
    return alike and not (like_the_others and (largest or _are_whole(matrix)))


def _has_index(matrix: np.ndarray) -> bool:
    first = matrix[:, 0]
    rising = _are_whole(first) and set(np.diff(first)) == {1}
    return rising and (first[0] <= 1 or first[0] > 10 * matrix[:, 1:].max()) and not _are_whole(matrix)


def _is_long_form(matrix: np.ndarray) -> bool:
    """Two neighbouring columns of indices, among them those of a user's own link, beside a column of values."""
    size = len(matrix)
    for left in {0, 1, size - 3}:
        pair, others = matrix[:, left : left + 2], np.delete(matrix, [left, left + 1], axis=1)
        if _are_whole(pair) and _are_distinct(matrix[:, : left + 2]) and others.all(0).any():
            own = np.count_nonzero(pair[:, 0] == pair[:, 1])
            repeats = size == 3 or len(np.unique(pair)) < size
            if repeats and pair.max() > 0 and (own > 1 or (own and size == 3 and pair.max() <= 3)):
                return True
    return False


def _has_totals(matrix: np.ndarray) -> bool:
    def ends_in(matrix: np.ndarray, margin: np.ndarray) -> bool:
        return bool(margin.any()) and np.allclose(matrix[:-1, -1], margin, rtol=2e-3, atol=0)

    sides, inner = (matrix, matrix.T), matrix[:-1, :-1]
    if all(ends_in(side, side[:-1, :-1].sum(1)) for side in sides):
        return True
    return np.ptp(inner) > 0.01 * np.abs(inner).max() and all(ends_in(side, side[:-1, :-1].mean(1)) for side in sides)


def other_reading(matrix: np.ndarray) -> str | None:
    """What a square of bare numbers looks like, if not like gains."""
    if len(matrix) < 3 or np.iscomplexobj(matrix):
        return None
    matrix = matrix.astype(float)
    with np.errstate(all="ignore"):
        if _has_labels(matrix):
            return "its first row and column look like labels"
        if not np.isfinite(matrix).all():
            return None
        if _has_totals(matrix) or _has_totals(matrix[::-1, ::-1]):
            return "an outer row and column are the totals or means of the others"
        own = np.diagonal(matrix)
        if any((np.count_nonzero(side >= own[:, None], axis=1) == 1).all() for side in (matrix, matrix.T)):
            return None  # every own link is the strongest
        if _is_long_form(matrix) or (len(matrix) == 3 and _is_long_form(matrix.T)):
            return "it looks like a list of (receiver, stream, gain), a long or sparse form"
        for side, word in ((matrix, "column"), (matrix.T, "row")):
            if _has_index(side):
                return f"its first {word} counts up like labels"
    return None


def _clearly_weaker(own: np.ndarray, others: np.ndarray) -> bool:
    """Whether the own links are weaker than the others by more than chance explains.

    The test is Mann and Whitney's rank-sum test. Of the n·m pairs of an own link and another, the count in which the
    other is weaker has by chance the mean nm/2 and the variance nm(n + m + 1)/12. Where there are too few values for
    it, a wide gap between the two sets decides.
    """
    own, others = own[:_MOST_COMPARED], np.sort(others[:_MOST_COMPARED])
    if not others.size or not np.median(own) < 0.8 * np.median(others):
        return False
    below = sum(np.searchsorted(others, own, side).sum() for side in ("left", "right")) / 2
    pairs = own.size * others.size
    spread = np.sqrt(pairs * (own.size + others.size + 1) / 12)
    return bool(pairs / 2 - below > _SIGNIFICANT * spread or own.max() * (10 if own.size < 4 else 2) < others[0])


class Doubts:
    """Warns once of each doubt about the variable `name`, whose pieces it sees in turn."""

    def __init__(self, name: str, in_decibels: bool) -> None:
        self._name, self._in_decibels = name, in_decibels
        self._with_zeros: set[str] = set()
        self._compared = False

    def review(self, strength: np.ndarray, own: np.ndarray, first: int, noise: np.ndarray, channels: bool) -> None:
        """`strength` is [..., user, source] for the trials from `first` on, and `own` marks each user's source."""
        mine = strength[..., own]
        if not mine.all() and self._name not in self._with_zeros:
            self._warn_of_zeros(strength, mine, first)
        if not self._compared and mine.any():
            self._compared = True
            self._compare(mine.ravel(), strength[..., ~own].ravel(), noise, channels, strength.ndim > 2)

    def review_vectors(self, name: str, values: np.ndarray) -> None:
        """For the true channels and the beams, in the variable `name`."""
        if not values.any() and name not in self._with_zeros:
            self._with_zeros.add(name)
            warn(f"{name} is all 0, so the rates that rest on it are 0; check that it was filled and saved")

    def _warn_of_zeros(self, strength: np.ndarray, mine: np.ndarray, first: int) -> None:
        self._with_zeros.add(self._name)
        empty = ~strength.any((-2, -1))
        index = np.argwhere(empty)[0].tolist() if empty.any() else np.argwhere(mine == 0)[0].tolist()
        user = None if empty.any() else index.pop()
        trial = f" in trial {', '.join(map(str, [index[0] + first, *index[1:]]))}" if index else ""
        if user is None:
            if empty.all() and empty.size > 1:
                trial = f" in trials {first} to {first + len(strength) - 1}"
            warn(f"{self._name} is all 0{trial}, so no user can be served; check that it was filled and saved")
        else:
            warn(f"user {user}'s own link in {self._name} is 0{trial} (counting from 0), so it can get no rate")

    def _compare(self, own: np.ndarray, others: np.ndarray, noise: np.ndarray, channels: bool, batch: bool) -> None:
        amplifying = not channels and min(own.min(), others.min(initial=np.inf)) > 1
        weaker = _clearly_weaker(own, others)
        # Gains over the noise may exceed 1, but they come with a noise near 1 and with strong own links.
        like_losses = np.median(noise) < 1e-6 or (others.size and own.min() > 20 and own.max() < others.min())
        if amplifying and (weaker or like_losses or (self._in_decibels and _mostly_weaker(own, others))):
            if self._in_decibels:
                warn(f"{self._name} is above 0 dB everywhere, so it may hold path losses; a loss of 80 dB is -80 dB")
            else:
                warn(
                    f"{self._name} is above 1 everywhere, so it may hold path losses; "
                    "a loss of 80 dB is a gain of 1e-8, or of -80 with --db"
                )
        elif weaker and (channels or batch):
            warn("users' own links come out weaker than the others, so the axes may be swapped; check --axes")
        elif weaker:
            warn("the diagonal is weaker than the rest, so the rows and columns may list the users in different orders")


def _mostly_weaker(own: np.ndarray, others: np.ndarray) -> bool:
    return bool(others.size and np.median(own) < np.median(others) and np.median(own) > 1e3)
