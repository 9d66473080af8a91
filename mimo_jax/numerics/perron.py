"""The spectral radius of matrices without negative entries, in NumPy."""

import math

import numpy as np

_SQUARINGS_A_TEST, _MOST_TESTS = 4, 6
_TOLERANCE = 1e-12


def _find_radius_by_eigenvalues(matrix: np.ndarray) -> float:
    """Only entries on a cycle count, so others may even be infinite."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    group = connected_components(matrix > 0, connection="strong")[1]
    matrix = np.where(group[:, None] == group, matrix, 0)
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else math.inf


def find_spectral_radius(matrices: np.ndarray) -> np.ndarray:
    """Return the spectral radius of each of [matrix, row, column]. It is infinite if an entry on a cycle is.

    For any positive x it lies between the least and the largest entry of A·x/x (Collatz and Wielandt). The two meet at
    Perron's vector, which repeated squaring finds far sooner than an eigendecomposition. That is left to the matrices
    for which they do not meet, such as those of groups that never hear each other.
    """
    radius, left, size = np.zeros(len(matrices)), np.arange(len(matrices)), matrices.shape[-1]
    counts = np.asarray(matrices.any(2))  # a row of zeros is on no cycle
    with np.errstate(all="ignore"):
        # A shift by somewhat less than the radius keeps two rows that point at each other from taking turns.
        shift = np.sqrt(np.einsum("bij,bji->bi", matrices, matrices).max(1, initial=0))
        power = matrices / shift[:, None, None]
        power[:, range(size), range(size)] += counts
        for _ in range(_MOST_TESTS):
            for _ in range(_SQUARINGS_A_TEST):
                power = power @ power
            power /= np.einsum("bii->b", power)[:, None, None]
            vector = power @ np.ones((size, 1))
            ratio = ((matrices[left] @ vector) / vector)[..., 0]
            radius[left] = largest = ratio.max(1, where=counts[left], initial=0)
            is_settled = ratio.min(1, where=counts[left], initial=np.inf) >= largest * (1 - _TOLERANCE)
            is_open = ~(is_settled & np.isfinite(largest))
            left, power = left[is_open], power[is_open]
    radius[left] = [_find_radius_by_eigenvalues(matrix) for matrix in matrices[left]]
    return radius
