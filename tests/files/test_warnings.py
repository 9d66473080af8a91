"""Any warning that a test does not expect fails it."""

from pathlib import Path

import numpy as np
import pytest

from mimo_jax.core.errors import ModelWarning
from tests.cases import channels
from tests.files.files import read, save


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("80,101\n98,84", "--db --noise -100dBm"),
        ("80,101\n98,84", "--db --noise 1"),
        ("80,101\n98,84", "--noise 1"),
        ("80", "--db --noise -100dBm"),
        ("80,98,101\n98,82,99\n101,99,84", "--db --noise 1"),
    ],
)
def test_losses_are_named(text, flags):
    Path("g.csv").write_text(text)
    with pytest.warns(ModelWarning, match="may hold path losses") as caught:
        read("g.csv", f"--max-power 1 {flags}")
    assert len(caught) == 1


def test_gains_over_the_noise_are_no_losses():
    Path("g.csv").write_text("30,5\n8,24")
    assert read("g.csv", "--db --noise 1 --max-power 1").problem.gain[0, 0] == pytest.approx(1000)


def test_zeros_are_named():
    one_trial, one_user = channels(3), channels(3)
    one_trial[2], one_user[1, 1, 1, 0] = 0, 0
    for variables, message in [
        ({"estimate": 0 * one_trial}, "estimate is all 0 in trials 0 to 2"),
        ({"estimate": channels(3), "channel": 0 * one_trial}, "channel is all 0"),
        ({"gain": np.zeros((3, 3))}, "gain is all 0, so"),
        ({"estimate": one_trial}, "all 0 in trial 2"),
        ({"estimate": one_user}, "user 2's own link in estimate is 0 in trial 1"),
    ]:
        save("a.npz", variables)
        with pytest.warns(ModelWarning, match=message) as caught:
            read("a.npz")
        assert len(caught) == 1


@pytest.mark.parametrize("shape", [(1000, 10, 10), (20, 4, 4), (3, 2, 2), (5, 5)])
def test_independent_gains_get_no_warning(shape):
    for seed in range(30):
        gain = np.random.default_rng(seed).exponential(size=shape)
        np.save("g.npy", gain)
        np.testing.assert_array_equal(read("g.npy").problem.gain, gain)


def test_swapped_axes_still_do():
    gain = np.random.default_rng(0).exponential(size=(50, 4, 4)) * (1 + 20 * np.eye(4)[::-1]) * (1.2 - np.eye(4))
    np.save("g.npy", gain)
    with pytest.warns(ModelWarning, match="axes may be swapped"):
        read("g.npy")
