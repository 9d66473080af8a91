"""Pilots, estimates and bounds for a user's own channels and precoders."""

import numpy as np
import pytest
from scipy import stats

import mimo_jax as mj
from tests import oracle
from tests.marks import slow_cases

TRIALS = 512
BETA = np.where(np.eye(3), 1, 0.2)[..., None] * np.array([1, 0.5])
CHANNEL = np.sqrt(BETA)[..., None] * oracle.normal(np.random.default_rng(0), TRIALS, 3, 3, 2, 4)
CHANNELS = mj.Channels(channel=CHANNEL, beta=BETA)
KEYS = {"noise": 0.05, "pilot_power": 0.1, "solver": "equal", "progress": False}


def test_own_channels_are_estimated_from_seeded_pilots():
    keys = KEYS | {"estimator": "mmse", "pilot_reuse": 2, "save": "channel"}
    estimate = mj.sweep(CHANNELS, **keys).estimate.values
    shares = (np.arange(3)[:, None] % 2 == np.arange(3) % 2) * 1.0
    pilot_noise = 0.05 / (0.1 * 4)
    received = estimate * ((np.einsum("cd,bdk->bck", shares, BETA) + pilot_noise) / BETA)[..., None]
    noise = (received - np.einsum("cd,tbdkm->tbckm", shares, CHANNEL)) / np.sqrt(pilot_noise / 2)
    np.testing.assert_allclose(noise[:, :, 0], noise[:, :, 2], atol=1e-12)
    assert stats.kstest(noise[:, :, :2].ravel().view(float), "norm").pvalue > 1e-3
    np.testing.assert_allclose(mj.sweep(CHANNELS, **keys, trials=16).estimate, estimate[:16], rtol=1e-12)
    assert not np.allclose(mj.sweep(CHANNELS, **keys, trials=16, seed=1).estimate, estimate[:16])


@pytest.mark.parametrize(
    ("keys", "least", "most"),
    [
        ({"estimator": "mmse"}, 0.06, 0.1),
        ({"estimator": "mmse", "bound": "triangle"}, 0, 0.1),
        *slow_cases(({"estimator": "ls", "link": "uplink", "precoder": "m-mmse"}, 0.06, 0.1)),
    ],
)
def test_own_channels_keep_their_outage(keys, least, most):
    results = mj.sweep(CHANNELS, **KEYS, **keys, outage=0.1)
    assert least <= (results.true_rate < results.rate).mean() <= most


def test_the_truth_of_own_channels_is_known_only_if_given_or_free_of_error():
    keys = {"noise": 0.05, "trials": 16}
    perfect = mj.draw(channel=CHANNELS, **keys)
    np.testing.assert_allclose(perfect.true_gain, perfect.gain, rtol=1e-12)
    np.testing.assert_allclose(mj.draw(channel=mj.Channels(CHANNEL), **keys).true_gain, perfect.gain, rtol=1e-12)
    uncertain = mj.draw(channel=mj.Channels(CHANNEL, error_variance=0.1), **keys)
    assert uncertain.on_true_channels() is None
    direct = mj.Problem.from_channels(CHANNEL[:16], error_variance=0.1, noise=0.05, max_power=1)
    np.testing.assert_allclose(uncertain.gain, direct.gain, rtol=1e-10)


@pytest.mark.parametrize(
    ("channels", "keys", "message"),
    [
        (mj.Channels(channel=CHANNEL), {"estimator": "mmse"}, "needs the large-scale gains beta"),
        (CHANNELS, {"estimator": "mmse", "error_variance": 0.1}, "takes no error_variance"),
        (CHANNELS, {"estimator": "paper"}, "paper cannot estimate"),
        (CHANNELS, {"bound": "quantile"}, "needs error_variance"),
        (mj.Channels(channel=CHANNEL, beta=np.ones(5)), {}, "beta has shape"),
        (mj.Channels(CHANNEL, error_variance=-1), {}, "at least 0"),
        (mj.Channels(CHANNEL.reshape(-1, 4, 3, 3, 2, 4)), {}, "at least 20 fading draws"),
    ],
)
def test_channels_that_cannot_be_used_are_refused_by_name(channels, keys, message):
    with pytest.raises(mj.InputError, match=message):
        mj.sweep(channels, **keys, trials=16, progress=False)


@pytest.mark.parametrize(
    "keys",
    [
        {"fading": "local-scattering", "bound": "triangle"},
        {"fading": "iid", "link": "uplink"},
        *slow_cases({"fading": "local-scattering", "link": "uplink"}, {"fading": "rician", "estimator": "ls"}),
    ],
    ids=str,
)
def test_an_own_precoder_meets_the_same_errors_as_a_built_in_one(keys):
    keys = {"estimator": "mmse", "antennas": 4, "users": 2, "trials": 16} | keys
    own, built_in = (mj.draw(**keys, precoder=precoder) for precoder in (lambda estimates: estimates, "mr"))
    np.testing.assert_allclose(own.gain, built_in.gain, rtol=1e-7)
    np.testing.assert_allclose(own.true_gain, built_in.true_gain, rtol=1e-7)
    blocks = built_in.uncertainty_set.error_covariance
    np.testing.assert_allclose(own.uncertainty_set.error_covariance, blocks, rtol=1e-7, atol=1e-9 * abs(blocks).max())
