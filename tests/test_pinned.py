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
        *slow_cases(*((name, "gpu") for name in SAMPLE[::2])),
    ],
    indirect=["backend"],
)
def test_a_seed_gives_the_pinned_trials(name, backend):
    found, expected = pinned.drawn(name), pinned.stored(name)
    assert found.keys() == expected.keys()
    keys, moved = pinned.DRAWS[name], set()
    if "rate_model" in keys:  # true rates come from other draws than the stored ones, and exact means from none
        is_exact = keys["fading"] == "iid" and keys["precoder"] in ("mr", "zf")
        moved = {"true_rate", "gain", "self_interference"} if is_exact else {"true_rate"}
    for variable in expected.keys() - moved:
        values = expected[variable]
        # Gains that zero-forcing nulls are rounding errors, and those of a correlation matrix's factor are larger.
        np.testing.assert_allclose(found[variable], values, rtol=1e-6, atol=1e-14 * np.abs(values).max())


@pytest.mark.slow
def test_the_gradient_is_the_pinned_one():
    np.testing.assert_allclose(pinned.gradient()["gain"], pinned.stored("gradient")["gain"], rtol=1e-6, atol=1e-10)
