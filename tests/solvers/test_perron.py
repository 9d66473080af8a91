import numpy as np
import pytest

from mimo_jax.numerics.perron import find_spectral_radius


@pytest.mark.parametrize("size", [1, 2, 3, 12])
@pytest.mark.parametrize("density", [0.15, 0.5, 1])
def test_the_spectral_radius_is_that_of_the_eigenvalues(size, density):
    """Sparse matrices are reducible or periodic. A change of units by decades leaves the radius as it is."""
    rng = np.random.default_rng(size)
    matrices = rng.lognormal(0, 2, (200, size, size)) * (rng.random((200, size, size)) < density)
    matrices[::2] *= 1 - np.eye(size)
    matrices[::3, 0] = 0
    unit = 10 ** rng.uniform(-8, 8, (200, size, 1))
    expected = np.abs(np.linalg.eigvals(matrices)).max(1)
    np.testing.assert_allclose(find_spectral_radius(matrices * unit / unit.mT), expected, rtol=1e-7, atol=1e-12)
