"""Impaired hardware in cellular sweeps, against plain NumPy."""

import numpy as np
import pytest

import mimo_jax as mj
from tests.hardware import oracle
from tests.marks import slow_cases

pytestmark = pytest.mark.filterwarnings("ignore:fading = iid draws no vectors")

EVMS = {"station_evm": 0.3, "user_evm": 0.2}
STATION, USER = 1 - 0.3**2, 1 - 0.2**2
SMALL = {"cells": 2, "users": 2, "antennas": 8, "snr_gap": 1, "min_rate": 0, "site_distance": 600, "cell_radius": 300}
QUIET = {"progress": False}


def compute_true_rates(results, link, noise, station=STATION, user=USER):
    power = results.power.values.reshape(*results.power.shape[:-2], -1)
    means = oracle.moments(results.beams.values[None], results.channel.values[None] / noise**0.5, link)
    return 180e3 * np.log2(1 + oracle.sinr(means, power, station, user)).reshape(results.power.shape)


@pytest.fixture(scope="module")
def noise():
    return 10 ** ((-174 + 7 - 30) / 10) * 180e3


@pytest.mark.parametrize(
    ("link", "fading", "precoder"), [("downlink", "iid", "zf"), ("uplink", "local-scattering", "mr")]
)
def test_the_quantile_keeps_its_promise_on_distorted_true_rates(link, fading, precoder, noise):
    keys = {"link": link, "fading": fading, "precoder": precoder, "estimator": "mmse", "outage": 0.1}
    results = mj.sweep(**SMALL, **EVMS, **keys, **QUIET, starts=1, trials=1024, save="channel,beams,beta")
    assert (results.status == mj.Status.SOLVED).all()
    np.testing.assert_allclose(results.true_rate, compute_true_rates(results, link, noise), rtol=1e-8, atol=1e-6)
    served = results.rate > 1
    missed = float((results.true_rate < results.rate).where(served).mean())
    assert 0.01 < missed < 0.1
    if fading == "iid":
        beta = results.beta.values / noise
        psi = STATION * USER * 0.2 * beta.sum(2, keepdims=True) + 1
        psi = psi + (1 - STATION * USER) * 0.1 * beta.sum((2, 3), keepdims=True)
        variance = beta - STATION * USER * 0.2 * beta**2 / psi
        error = (abs(results.channel - results.estimate) ** 2).values.mean(-1) / noise
        assert (error / variance).mean() == pytest.approx(1, abs=0.02)


def test_the_triangle_bound_holds_for_errors_on_the_ball(backend, noise):
    results = mj.sweep(**SMALL, **EVMS, **QUIET, starts=1, uncertainty=0.3, trials=64, save="channel,beams")
    np.testing.assert_allclose(results.true_rate, compute_true_rates(results, "downlink", noise), rtol=1e-8, atol=1e-6)
    assert (results.true_rate >= results.rate).all() and (results.rate > 0).any()


def test_hardware_that_is_nearly_ideal_meets_the_same_channels():
    keys = SMALL | {"estimator": "mmse", "trials": 4}
    ideal, nearly = mj.draw(**keys), mj.draw(**keys, station_evm=1e-9, user_evm=1e-9)
    np.testing.assert_allclose(nearly.true_gain, ideal.true_gain, rtol=1e-8)
    np.testing.assert_allclose(mj.evaluate(nearly, 0.1).rate, mj.evaluate(ideal, 0.1).rate, rtol=1e-7)


@pytest.mark.parametrize(("link", "fading"), [("downlink", "local-scattering"), ("uplink", "iid")])
def test_the_hardening_bound_is_that_of_pilots_sent_sample_by_sample(link, fading, noise):
    keys = {"link": link, "fading": fading, "estimator": "mmse", "rate_model": "hardening", "precoder": "zf"}
    results = mj.sweep(
        **SMALL, **EVMS, **keys, **QUIET, solver="equal", realizations=20_000, trials=1, save="beta,position"
    )
    beta, position = results.beta.values[0].reshape(2, 4) / noise, results.position.values[0].reshape(4, 2)
    correlation = beta[..., None, None] * np.eye(8)
    if fading != "iid":
        offset = position - np.array([[[0, 0]], [[0, 600]]])
        bearing, lag = np.arctan2(offset[..., 1], offset[..., 0])[..., None, None], np.pi * np.arange(8)
        lag = lag - lag[:, None]
        shape = np.exp(1j * lag * np.sin(bearing) - (np.radians(10) * lag * np.cos(bearing)) ** 2 / 2)
        correlation = beta[..., None, None] * shape
    drawn = oracle.send_pilots(np.random.default_rng(0), correlation, np.arange(4) % 2, 0.1, 2, STATION, USER, 20_000)
    channel, estimate = (x.reshape(-1, 2, 2, 2, 8) for x in drawn)
    beams = oracle.unit(np.linalg.pinv(estimate[:, [0, 1], [0, 1]]).conj().swapaxes(-1, -2))
    expected = oracle.sinr(oracle.moments(beams, channel, link), results.power.values.ravel(), STATION, USER)
    for rate in (results.rate, results.true_rate):
        np.testing.assert_allclose(2 ** (rate.values.ravel() / 180e3) - 1, expected, rtol=0.05)


def test_converters_distort_and_draw_power_so_that_some_resolution_is_best(noise):
    bits = np.array([1, 2, 3, 4, 5, 6, 8, 12, 16])
    keys = {"converter_bits": bits, "converter_energy": "20 nJ", "station_evm": 0.1, "uncertainty": 0.3}
    results = mj.sweep(**SMALL, **keys, **QUIET, starts=1, trials=64, save="channel,beams")
    error = np.append([0.3634, 0.1175, 0.03454, 0.009497, 0.002499], np.pi * 3**0.5 / 2 / 4.0 ** bits[5:])
    for place, each in enumerate(bits):
        at = results.isel(converter_bits=place)
        expected = compute_true_rates(at, "downlink", noise, 0.99 * (1 - error[place]), 1)
        np.testing.assert_allclose(at.true_rate, expected, rtol=1e-8, atol=1e-6)
        circuits = 2 * (20 + 8 * (0.1 + 2 * 20e-9 * 2**each * 180e3) + 2 * 0.01)
        np.testing.assert_allclose(
            at.sum_rate / at.energy_efficiency - at.power.sum(("cell", "user")), circuits, rtol=1e-10
        )
    summary = mj.summarize(results)
    highest = bits[summary.energy_efficiency_all.values.argmax()]
    assert 1 < highest < 8 and abs(float(summary.best_converter_bits) - highest) < 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"station_evm": 0.1, "bound": "exact"}, "bound = exact does not cover the distortion"),
        ({"converter_bits": 2.5}, "whole number from 1 to 32"),
        ({"converter_bits": 2000}, "whole number from 1 to 32"),
        ({"user_evm": 1}, "user_evm must be at least 0 and under 1"),
        ({"source": "textbook", "user_evm": "5%", "averaging": "conditional"}, "conditional does not cover"),
    ],
)
def test_what_would_ignore_the_distortion_is_refused(keys, message):
    keys = dict(keys)
    with pytest.raises(mj.InputError, match=message):
        mj.sweep(keys.pop("source", None), trials=1, **keys)


def match(estimates):
    return estimates


def match_everywhere(channels, point):
    return channels.estimate[np.arange(2), np.arange(2)]


@pytest.mark.parametrize(
    ("keys", "own"),
    [
        ({"estimator": "mmse"}, {"beamformer": match_everywhere}),
        *slow_cases(
            ({"estimator": "ls", "fading": "rician", "pilot_reuse": 2, "max_antenna_power": 1}, {"precoder": match}),
            ({"estimator": "mmse", "fading": "rician", "rate_model": "hardening"}, {"precoder": match}),
        ),
    ],
)
def test_a_users_beams_are_distorted_as_the_built_in_ones_are(keys, own):
    built_in, found = (mj.draw(**SMALL, **EVMS, **keys, **beams, trials=2) for beams in ({}, own))
    assert (built_in.self_interference > 0).all()
    for name in ("gain", "self_interference", "true_gain", "true_self_interference"):
        np.testing.assert_allclose(getattr(found, name), getattr(built_in, name), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("rate_model", ["instantaneous", "hardening"])
def test_the_gpu_back_end_in_single_precision_gives_the_same_rates(rate_model, monkeypatch):
    keys = SMALL | EVMS | QUIET | {"estimator": "mmse", "rate_model": rate_model, "solver": "equal", "trials": 4}
    expected = mj.sweep(**keys)
    monkeypatch.setenv("MIMO_JAX_BACKEND", "gpu")
    found = mj.sweep(**keys, precision="float32")
    for name in ("rate", "true_rate"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-3)
