"""Numbers that may not be what the user meant. Any warning that a test does not expect fails it."""

from pathlib import Path

import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.core.errors import ModelWarning
from tests.cases import channels
from tests.files.files import read, refusal, save


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("80,101\n98,84", "--db --noise -100dBm"),
        ("80,101\n98,84", "--db --noise 1"),
        ("80,101\n98,84", "--noise 1"),
        ("80 dB,101 dB\n98 dB,84 dB", "--noise 1"),
        ("80,inf\n0,84", "--db --noise -100dBm"),
        ("95,91\n98,104", "--db --noise -100dBm"),
        ("1e8,1e10\n6e9,2e8", "--noise -100dBm"),
        ("80", "--db --noise 1"),
        ("3,20\n18,5", "--db --noise 1"),
    ],
)
def test_what_may_be_losses_is_refused(text, flags):
    Path("g.csv").write_text(text)
    assert "--values losses" in refusal("g.csv", f"--max-power 1 {flags}")


def test_path_losses_of_random_networks_are_never_solved_as_gains():
    rng = np.random.default_rng(0)
    for users, trials in rng.integers(1, 6, (40, 2)):
        loss = 128.1 + 37.6 * np.log10(rng.uniform(0.03, 1, (trials, users, users))) + rng.normal(0, 8, (users, users))
        np.save("g.npy", loss)
        flags = "--axes trial,receiver,stream --db --noise -94dBm --max-power 1"
        assert "--values losses" in refusal("g.npy", flags)
        np.save("g.npy", loss - 60 * np.eye(users) + 60)
        np.testing.assert_allclose(
            read("g.npy", f"{flags} --values losses").problem.gain, 10 ** (-np.load("g.npy") / 10), rtol=1e-12
        )


def test_the_user_says_which_they_are(command):
    Path("loss.csv").write_text("80,101\n98,84")
    gain, fields = 10 ** -np.array([[8, 10.1], [9.8, 8.4]]), {"noise": 1e-13, "max_power": 1, "quiet": True}
    np.savetxt("ratio.txt", 1 / gain)
    np.testing.assert_allclose(mj.read("loss.csv", db=True, values="losses", **fields).gain, gain)
    np.testing.assert_allclose(mj.read("ratio.txt", values="losses", **fields).gain, gain)
    with pytest.warns(ModelWarning, match="weaker"):
        found = mj.read("loss.csv", "receiver,stream", db=True, values="gains", **fields)
    np.testing.assert_allclose(found.gain, 1 / gain)
    assert "give --db" in refusal("loss.csv", "--values losses --noise 1 --max-power 1")
    Path("gain.csv").write_text("-80,-101\n-98,-84")
    assert "a loss of at least 0 dB" in refusal("gain.csv", "--db --values losses --noise 1 --max-power 1")

    flags = ["loss.csv", "--db", "--noise", "-100dBm", "--max-power", "1", "--solver", "equal", "-o", "out.h5"]
    for name in ("solve", "run"):
        assert command(name, *flags, "--force")[0] == 2 and not Path("out.h5.parts").exists()
        assert command(name, *flags, "--force", "--values", "losses")[0] == 0
        with mj.load("out.h5") as results:
            sinr = np.diag(gain) / (gain.sum(1) - np.diag(gain) + 1e-13)
            np.testing.assert_allclose(results.rate.values.ravel(), np.log2(1 + sinr))


def test_gains_over_the_noise_are_no_losses():
    Path("g.csv").write_text("30,5\n8,24")
    assert read("g.csv", "--db --noise 1 --max-power 1").problem.gain[0, 0] == pytest.approx(1000)


def test_zeros_are_named():
    one_trial, one_user = channels(3), channels(3)
    one_trial[2], one_user[1, 1, 1, 0] = 0, 0
    for variables, message in [
        ({"estimate": 0 * one_trial}, "estimate is all 0 in trial 0"),
        ({"estimate": channels(3), "channel": 0 * one_trial}, "channel is all 0"),
        ({"gain": np.zeros((3, 3))}, "gain is all 0"),
        ({"estimate": one_trial}, "all 0 in trial 2"),
        ({"estimate": one_user}, "user 2's serving link in estimate is 0 in trial 1"),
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


def test_weak_serving_links_are_refused_unless_the_axes_are_stated():
    gain = np.random.default_rng(0).exponential(size=(50, 4, 4)) * (1 + 20 * np.eye(4)[::-1]) * (1.2 - np.eye(4))
    np.save("g.npy", gain)
    assert "say so with --axes trial,receiver,stream" in refusal("g.npy")
    with pytest.warns(ModelWarning, match="axes may be swapped"):
        read("g.npy", "--axes trial,receiver,stream --noise 1 --max-power 1")
