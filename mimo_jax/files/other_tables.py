"""Signs that a square of bare numbers is another kind of table than a matrix of gains."""

import numpy as np


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.all((values >= 0) & (values < np.inf) & (values == np.round(values))))


def _are_distinct(values: np.ndarray) -> bool:
    return len(np.unique(values, axis=0)) == len(values)


def _has_labels(matrix: np.ndarray) -> bool:
    """Return whether the first row and column number the users, around a corner that is unlike a serving link."""
    corner, across, down, serving = matrix[0, 0], matrix[0, 1:], matrix[1:, 0], np.diagonal(matrix)[1:]
    if not all(_are_whole(labels) and _are_distinct(labels) for labels in (across, down)):
        return False
    alike = set(across) == set(down) or len({*np.diff(across), *np.diff(down)}) == 1
    like_the_others = corner > 0 and serving.min() / 10 <= corner <= serving.max() * 10
    largest = corner > max(across.max(), down.max())
    return alike and not (like_the_others and (largest or _are_whole(matrix)))


def _has_index(matrix: np.ndarray) -> bool:
    """Return whether the first column counts up in steps of 1 beside values that are not whole."""
    first = matrix[:, 0]
    rising = _are_whole(first) and set(np.diff(first)) == {1}
    return rising and (first[0] <= 1 or first[0] > 10 * matrix[:, 1:].max()) and not _are_whole(matrix)


def _is_long_form(matrix: np.ndarray) -> bool:
    """Return whether two neighbouring columns hold indices, serving links among them, beside a column of values."""
    size = len(matrix)
    for left in {0, 1, size - 3}:
        pair, others = matrix[:, left : left + 2], np.delete(matrix, [left, left + 1], axis=1)
        if _are_whole(pair) and _are_distinct(matrix[:, : left + 2]) and others.all(0).any():
            serving = np.count_nonzero(pair[:, 0] == pair[:, 1])
            repeats = size == 3 or len(np.unique(pair)) < size
            if repeats and pair.max() > 0 and (serving > 1 or (serving and size == 3 and pair.max() <= 3)):
                return True
    return False


def _has_totals(matrix: np.ndarray) -> bool:
    """Return whether the last row and column are the sums, or the means, of the others."""

    def ends_in(matrix: np.ndarray, margin: np.ndarray) -> bool:
        return bool(margin.any()) and np.allclose(matrix[:-1, -1], margin, rtol=2e-3, atol=0)

    sides, inner = (matrix, matrix.T), matrix[:-1, :-1]
    if all(ends_in(side, side[:-1, :-1].sum(1)) for side in sides):
        return True
    return np.ptp(inner) > 0.01 * np.abs(inner).max() and all(ends_in(side, side[:-1, :-1].mean(1)) for side in sides)


def describe_other_table(matrix: np.ndarray) -> str | None:
    """Return what a square of bare numbers looks like, or None if it looks like gains."""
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
        serving = np.diagonal(matrix)
        if any((np.count_nonzero(side >= serving[:, None], axis=1) == 1).all() for side in (matrix, matrix.T)):
            return None  # every serving link is the strongest
        if _is_long_form(matrix) or (len(matrix) == 3 and _is_long_form(matrix.T)):
            return "it looks like a list of (receiver, stream, gain), a long or sparse form"
        for side, word in ((matrix, "column"), (matrix.T, "row")):
            if _has_index(side):
                return f"its first {word} counts up like labels"
    return None
