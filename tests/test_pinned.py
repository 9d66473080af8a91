import numpy as np
import pytest

from tests import pinned


# The GPU back end takes every third, which still meets each fading model, estimator and precoder.
@pytest.mark.parametrize(
    ("name", "backend"),
    [(name, "cpu") for name in pinned.DRAWS]
    + [
        pytest.param(name, "gpu", marks=pytest.mark.slow)
        for name in [*list(pinned.DRAWS)[::3], "local-scattering-outage"]
    ],
    indirect=["backend"],
)
def test_a_seed_gives_the_trials_of_the_first_release(name, backend):
    found, expected = pinned.drawn(name), pinned.stored(name)
    assert found.keys() == expected.keys()
    for variable, values in expected.items():
        # Gains that zero-forcing nulls are rounding errors, and those of a correlation matrix's factor are larger.
        np.testing.assert_allclose(found[variable], values, rtol=1e-6, atol=1e-14 * np.abs(values).max())


def test_the_gradient_is_that_of_the_first_release():
    np.testing.assert_allclose(pinned.gradient()["gain"], pinned.stored("gradient")["gain"], rtol=1e-6, atol=1e-10)
