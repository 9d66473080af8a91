import numpy as np
import pytest

from tests import pinned
from tests.marks import slow_cases

# Every third model still meets each fading model, estimator and precoder.
SAMPLE = [*list(pinned.DRAWS)[::3], "local-scattering-outage"]


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *((name, "cpu") for name in SAMPLE),
        *slow_cases(*((name, "cpu") for name in pinned.DRAWS if name not in SAMPLE)),
        *slow_cases(*((name, "gpu") for name in SAMPLE)),
    ],
    indirect=["backend"],
)
def test_a_seed_gives_the_trials_of_the_first_release(name, backend):
    found, expected = pinned.drawn(name), pinned.stored(name)
    assert found.keys() == expected.keys()
    for variable, values in expected.items():
        # Gains that zero-forcing nulls are rounding errors, and those of a correlation matrix's factor are larger.
        np.testing.assert_allclose(found[variable], values, rtol=1e-6, atol=1e-14 * np.abs(values).max())


@pytest.mark.slow
def test_the_gradient_is_that_of_the_first_release():
    np.testing.assert_allclose(pinned.gradient()["gain"], pinned.stored("gradient")["gain"], rtol=1e-6, atol=1e-10)
