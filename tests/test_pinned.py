import numpy as np
import pytest

from tests import pinned


@pytest.mark.parametrize("name", pinned.DRAWS)
def test_a_seed_gives_the_trials_of_the_first_release(name, backend):
    found, expected = pinned.drawn(name), pinned.stored(name)
    assert found.keys() == expected.keys()
    for variable, values in expected.items():
        # Gains that zero-forcing nulls are rounding errors, and those of a correlation matrix's factor are larger.
        np.testing.assert_allclose(found[variable], values, rtol=1e-6, atol=1e-14 * np.abs(values).max())


@pytest.mark.parametrize("name", pinned.SOLUTIONS)
def test_solutions_are_those_of_the_first_release(name, backend):
    found, expected = pinned.solved(name), pinned.stored(name)
    np.testing.assert_array_equal(found["status"], expected["status"])
    np.testing.assert_array_equal(found["iterations"], expected["iterations"])
    np.testing.assert_allclose(found["energy_efficiency"], expected["energy_efficiency"], rtol=1e-7)
    np.testing.assert_allclose(found["power"], expected["power"], rtol=1e-6, atol=1e-9)


def test_the_gradient_is_that_of_the_first_release(backend):
    np.testing.assert_allclose(pinned.gradient()["gain"], pinned.stored("gradient")["gain"], rtol=1e-6, atol=1e-10)
