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
    # Where Algorithm 1 cycles for thousands of iterations it amplifies rounding, which differs between machines. There
    # only an answer that it converged to is pinned, and to the solver's own tolerance.
    steady = expected["iterations"] < 1000
    converged = steady | (expected["status"] == 0)
    np.testing.assert_array_equal(found["iterations"][steady], expected["iterations"][steady])
    np.testing.assert_allclose(found["energy_efficiency"][steady], expected["energy_efficiency"][steady], rtol=1e-7)
    np.testing.assert_allclose(found["power"][steady], expected["power"][steady], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(found["power"][converged], expected["power"][converged], rtol=1e-4, atol=1e-6)


def test_the_gradient_is_that_of_the_first_release(backend):
    np.testing.assert_allclose(pinned.gradient()["gain"], pinned.stored("gradient")["gain"], rtol=1e-6, atol=1e-10)
