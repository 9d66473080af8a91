"""Impaired hardware on the channels of files and of `Channels`, against plain NumPy."""

import numpy as np
import pytest

import mimo_jax as mj
from tests.hardware import oracle

STATION, USER = (1 - 0.3**2) * (1 - 0.1175), 1 - 0.2**2
HARDWARE = {"station_evm": 0.3, "user_evm": 0.2, "converter_bits": 2, "converter_energy": 1e-3}
BUDGET = {"noise": 1, "max_power": 30, "circuit_power": 50, "bandwidth": 100, "snr_gap": 1, "min_rate": 0}
CIRCUITS = 50 + 2 * 4 * 2 * 1e-3 * 4 * 100
AXES = "trial,bs,cell,user,antenna"


@pytest.fixture(scope="module")
def vectors():
    rng = np.random.default_rng(0)
    estimate = oracle.normal(rng, 3, 2, 2, 2, 4) * np.where(np.eye(2), 1, 0.2)[..., None, None]
    return {"estimate": estimate, "channel": estimate + 0.05 * oracle.unit(oracle.normal(rng, *estimate.shape))}


def compute_rates(vectors, power, station=STATION, user=USER):
    beams = oracle.unit(vectors["estimate"][:, [0, 1], [0, 1]])
    means = oracle.moments(beams[None], vectors["channel"][None], "downlink")
    return 100 * np.log2(1 + oracle.sinr(means, np.reshape(power, (3, 4)), station, user))


def check_results(results, vectors):
    for bits, station, circuits in ((2, STATION, CIRCUITS), (np.inf, 1 - 0.3**2, 50)):
        at = results.sel(converter_bits=bits)
        expected = compute_rates(vectors, at.power.values, station)
        np.testing.assert_allclose(at.true_rate.values.reshape(3, 4), expected, rtol=1e-9)
        np.testing.assert_allclose(at.sum_rate / at.energy_efficiency, circuits + 60, rtol=1e-9)
        assert (at.rate < at.true_rate).all()


def test_channels_take_the_keys(vectors):
    keys = HARDWARE | BUDGET | {"converter_bits": [2, np.inf], "solver": "equal", "progress": False}
    check_results(mj.sweep(channel=mj.Channels(**vectors, error_bound=0.0025), **keys), vectors)
    with pytest.raises(mj.InputError, match="worst_rate does not cover"):
        mj.sweep(channel=mj.Channels(**vectors, error_bound=0.0025), **keys, save="worst_rate")


def test_a_files_channels_take_the_keys(vectors, command):
    np.savez("h.npz", **vectors, error_bound=0.0025, user_evm=0.2)
    keys = HARDWARE | BUDGET | {"converter_bits": "2,inf", "solver": "equal", "axes": AXES}
    del keys["user_evm"]
    flags = [word for name, value in keys.items() for word in ("--" + name.replace("_", "-"), value)]
    status, _, errors = command("run", "h.npz", *flags, "-o", "out.h5")
    assert status == 0, errors
    with mj.load("out.h5") as results:
        check_results(results, vectors)
    problem = mj.read("h.npz", AXES, quiet=True, **BUDGET, **HARDWARE)
    found = mj.evaluate(problem.on_true_channels(), 15).rate
    np.testing.assert_allclose(found, compute_rates(vectors, np.full(12, 15)), rtol=1e-9)
    np.testing.assert_allclose(problem.circuit_power, CIRCUITS)


def test_unequal_cells_keep_the_outage(vectors, tmp_path):
    rng, estimate = np.random.default_rng(1), vectors["estimate"][0].reshape(2, 4, 4)
    np.savez(tmp_path / "h.npz", estimate=estimate[:, [2, 0, 1]], cell=[1, 0, 0], error_variance=0.01)
    given = {"user_evm": 0.2, "station_evm": 0.1, "outage": 0.1, **BUDGET}
    sinr = mj.evaluate(mj.read(tmp_path / "h.npz", "bs,user,antenna", quiet=True, **given), [5, 10, 15]).sinr
    channel = vectors["estimate"][0] + 0.1 * oracle.normal(rng, 1, 20_000, 2, 2, 2, 4)
    beams = np.broadcast_to(oracle.unit(vectors["estimate"][0, [0, 1], [0, 1]]), (1, 20_000, 2, 2, 4))
    true = oracle.sinr(oracle.moments(beams, channel, "downlink"), np.array([10, 15, 5, 0]), 0.99, USER)
    missed = (true[:, [2, 0, 1]] < sinr).mean(0)
    assert (missed < 0.1).all() and (missed > 0.04).all()


def test_files_that_cannot_take_the_keys_say_so(vectors, tmp_path):
    np.savez(tmp_path / "g.npz", gain=np.eye(2))
    np.savez(tmp_path / "h.npz", **vectors)
    with pytest.raises(mj.InputError, match=r"station.evm does not apply: gain holds gains"):
        mj.read(tmp_path / "g.npz", noise=1, max_power=1, station_evm=0.1)
    with pytest.raises(mj.InputError, match="grows with the bandwidth"):
        mj.read(tmp_path / "h.npz", AXES, noise=1, max_power=1, converter_bits=3)
    with pytest.raises(mj.InputError, match="a whole number from 1 to 32"):
        mj.read(tmp_path / "h.npz", AXES, quiet=True, **BUDGET, converter_bits=2.5)


@pytest.mark.parametrize("draws", [(), (20_000,)])
def test_the_pilots_of_given_channels_are_distorted(draws):
    rng, beta = np.random.default_rng(2), np.array([[[1, 4], [0.2, 0.1]], [[0.3, 0.1], [2, 0.5]]])
    keys = {"station_evm": 0.3, "user_evm": 0.2, "estimator": "mmse", "pilot_power": 5, "solver": "equal"}
    channel = oracle.normal(rng, 1 if draws else 1024, *draws, 2, 2, 2, 4) * np.sqrt(beta)[..., None]
    keys |= {"channel": mj.Channels(channel=channel, beta=beta), "progress": False, **BUDGET}
    correlation, pilot = beta.reshape(2, 4, 1, 1) * np.eye(4), np.arange(4) % 2
    true, estimate = (
        x.reshape(-1, 2, 2, 2, 4) for x in oracle.send_pilots(rng, correlation, pilot, 5, 2, 0.91, USER, 20_000)
    )
    if draws:
        means = oracle.moments(oracle.unit(estimate[:, [0, 1], [0, 1]]), true, "downlink")
        expected = 100 * np.log2(1 + oracle.sinr(means, np.full(4, 15), 0.91, USER))
        np.testing.assert_allclose(mj.sweep(**keys).rate.values.ravel(), expected, rtol=0.025)
    else:
        results = mj.sweep(**keys, bound="none", save="channel")
        found = (abs(results.channel - results.estimate).values ** 2).mean((0, -1))
        np.testing.assert_allclose(found, (abs(true - estimate) ** 2).mean((0, -1)), rtol=0.06)
