"""A user's design of all beams, and of their powers."""

import jax.numpy as jnp
import numpy as np
import pytest

import mimo_jax as mj
from tests import oracle

KEYS = {"cells": 2, "users": 2, "antennas": 4, "trials": 4, "progress": False, "min_rate": 0}
CELLS = np.arange(2)


def matched(channels, point):
    return channels.estimate[CELLS, CELLS]


def mmse_with_powers(channels, point):
    heard = channels.estimate.reshape(2, -1, 4)
    loading = point["noise"] / point["pilot_power"] + channels.error_variance.sum((1, 2))
    covariance = heard.mT @ heard.conj() + loading[:, None, None] * np.eye(4)
    return jnp.linalg.solve(covariance, matched(channels, point).mT).mT, np.full((2, 2), point["max_power"] / 2)


def rate_in_numpy(channel, beams, power, noise):
    gain = np.abs(np.einsum("tbjm,tbckm->tckbj", oracle.unit(beams).conj(), channel)).reshape(-1, 4, 4) ** 2 * power
    signal = gain.diagonal(axis1=1, axis2=2)
    return np.log2(1 + signal / (gain.sum(2) - signal + noise)).reshape(-1, 2, 2)


@pytest.mark.parametrize("bound", ["quantile", "triangle", pytest.param("exact", marks=pytest.mark.slow)])
def test_m_mmse_written_as_a_beamformer_is_rated_as_the_built_in_one(bound):
    schemes = {"own": {"beamformer": mmse_with_powers}, "built in": {"precoder": "m-mmse", "solver": "equal"}}
    results = mj.sweep(schemes=schemes, estimator="mmse", bound=bound, max_power=[0.5, 2], **KEYS)
    assert (results.status == mj.Status.FEASIBLE).all() and (results.rate > 0).any()
    for name in ("power", "rate", "true_rate"):
        np.testing.assert_allclose(results[name].sel(scheme="own"), results[name].sel(scheme="built in"), rtol=1e-6)


def test_a_beamformer_sees_the_errors_law_and_ball_but_not_the_truth():
    seen = []

    def spy(channels, point):
        np.asarray(channels.estimate)  # so that it is called plainly
        seen.append(channels)
        return matched(channels, point)

    keys = KEYS | {"solver": "equal", "beamformer": spy, "save": "channel", "workers": 1}
    mj.sweep(**keys, uncertainty=[0.01, 0.04])
    assert all(x.channel is None and x.error_variance is None for x in seen)
    assert {round(float((x.error_bound / x.beta).mean()), 9) for x in seen} == {0.01, 0.04}
    seen.clear()
    keys |= {"trials": 64, "estimator": "mmse", "fading": "local-scattering", "bound": "none"}
    results = mj.sweep(**keys)
    error = (results.channel - results.estimate).values
    covariance = np.array([x.error_covariance for x in seen])
    np.testing.assert_allclose([x.estimate for x in seen], results.estimate)
    whitened = np.einsum("...m,...m", error.conj(), np.linalg.solve(covariance, error[..., None])[..., 0]).real
    assert whitened.mean() == pytest.approx(4, rel=0.1)


@pytest.fixture(scope="module")
def given():
    rng = np.random.default_rng(0)
    return oracle.normal(rng, 4, 2, 2, 2, 4), oracle.normal(rng, 4, 2, 2, 4)


UNITS = {"noise": 0.1, "circuit_power": 1, "bandwidth": 1, "snr_gap": 1, "min_rate": 0, "progress": False}


def test_channels_bring_their_beams(given):
    channel, beams = given
    results = mj.sweep(mj.Channels(channel, beams=beams), solver="equal", save="beams", **UNITS)
    np.testing.assert_allclose(results.rate, rate_in_numpy(channel, beams, 0.5, 0.1))
    np.testing.assert_allclose(results.beams, oracle.unit(beams))
    for wrong, keys, message in (
        (mj.Channels(channel, beams=beams[..., :3]), {}, r"beams must have shape \[..., bs, user, antenna\]"),
        (mj.Channels(channel, beams=beams * np.nan), {}, "bad value for beams"),
        (mj.Channels(channel, beams=beams), {"precoder": "zf"}, "precoder cannot change the trials"),
        (mj.Channels(channel, beams=beams), {"beamformer": matched}, "beams"),
        (mj.Channels(channel=channel, beta=1, beams=beams), {"estimator": "mmse"}, "beams need the estimate"),
        (mj.Problem(gain=np.eye(2)[None], noise=1, max_power=1), {"beamformer": matched}, "needs channel vectors"),
    ):
        with pytest.raises(mj.InputError, match=message):
            mj.sweep(wrong, **UNITS, **keys)


def test_a_beamformer_designs_for_arrays_and_for_a_file(given, command):
    def design(channels, point):
        assert np.asarray(channels.error_bound).shape == (2, 2, 2)
        return matched(channels, point), [0.1, 0.2, 0.3, 0.4]

    channel, _ = given
    expected = rate_in_numpy(channel, channel[:, CELLS, CELLS], np.array([0.1, 0.2, 0.3, 0.4]), 0.1)
    results = mj.sweep(mj.Channels(channel, channel, 0.01), beamformer=design, **UNITS)
    np.testing.assert_allclose(results.true_rate, expected)
    assert (results.rate < results.true_rate).all()
    np.savez("h.npz", estimate=channel, channel=channel, error_bound=0.01, noise=0.1, max_power=1, circuit_power=1)
    with open("designs.py", "w") as module:
        module.write(
            "def design(c, point):\n"
            "    return c.estimate[[0, 1], [0, 1]], [0.1, 0.2, 0.3, 20 * c.error_bound[0, 0, 0] + 0.2]\n"
        )
    status, _, message = command(
        *["run", "h.npz", "--axes", "trial,bs,cell,user,antenna", "--beamformer", "designs:design", "-o", "a.h5"]
    )
    assert status == 0, message
    with mj.load("a.h5") as from_file:
        np.testing.assert_allclose(from_file.rate, results.rate)


def test_a_design_without_an_answer_is_invalid_and_named(given):
    def gives_up(channels, point):
        return np.full((2, 2, 4), np.nan), np.full(4, np.nan)

    with pytest.warns(mj.ModelWarning, match="the beamformer gives_up returned NaN"):
        assert (mj.sweep(mj.Channels(given[0]), beamformer=gives_up, **UNITS).status == mj.Status.INVALID).all()


@pytest.mark.parametrize(
    ("design", "keys", "message"),
    [
        (
            lambda c, p: c.estimate,
            {},
            r"beamformer lambda must return beams of shape \[bs, user, antenna\] = \(2, 2, 4\)",
        ),
        (lambda c, p: matched(c, p) * np.inf, {}, "NaN or an infinity in its beams, at trial 0"),
        (lambda c, p: (matched(c, p), np.ones(3)), {}, r"powers of shape \[bs, user\] = \(2, 2\), not shape \(3,\)"),
        (lambda c, p: (matched(c, p), -np.ones(4)), {}, "a power that is negative"),
        (lambda c, p: (matched(c, p), np.ones(4)), {"solver": "equal"}, "returns powers, so it cannot go with solver"),
    ],
)
def test_a_bad_design_gets_one_message(given, design, keys, message):
    with pytest.raises(mj.InputError, match=message):
        mj.sweep(mj.Channels(given[0]), beamformer=design, **UNITS, **keys)


@pytest.mark.slow
def test_under_the_hardening_bound_it_makes_the_beams_of_each_draw():
    keys = KEYS | {"rate_model": "hardening", "realizations": 20, "estimator": "mmse", "solver": "equal"}
    results = mj.sweep(**keys, schemes={"all": {"beamformer": matched}, "each": {"precoder": lambda h: h}})
    np.testing.assert_allclose(*results.rate)
    with pytest.raises(mj.InputError, match="beams alone under rate_model = hardening"):
        mj.sweep(**keys | {"solver": "auto"}, beamformer=mmse_with_powers)
    with pytest.raises(mj.InputError, match="beamformer cannot go with layout = cell-free"):
        mj.sweep("cell-free", beamformer=matched)
