"""Users' own trials, channels, transforms and precoders in a sweep, against plain NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.engine import chunk
from mimo_jax.functions.calling import derive_keys
from tests.comparing import assert_same_results

SMALL = {"cells": 2, "users": 2, "antennas": 4, "trials": 6, "solver": "equal", "progress": False}
LINKS = (2, 2, 2)
BETA = np.where(np.eye(2), 1, 0.1)[..., None] * np.ones(LINKS)


def sweep(source=None, **keys):
    return mj.sweep(source, **{name: x for name, x in (SMALL | keys).items() if x is not ...})


def rician(key, point):
    share = point["k_factor"] / (1 + point["k_factor"])
    scattered, error = jax.random.normal(key, (2, *LINKS, point["antennas"]), complex)
    estimate = jnp.sqrt(BETA[..., None]) * (jnp.sqrt(share) + jnp.sqrt(1 - share) * scattered)
    return mj.Channels(estimate, estimate + 0.05 * error, error_bound=0.01 * BETA, beta=BETA)


def in_numpy(key, point):
    parts = np.random.default_rng(key).normal(size=(2, *LINKS, 4))
    return mj.Channels((parts[0] + 1j * parts[1]) * np.sqrt(BETA[..., None]))


def gains(beams, channel):
    """|wᴴh|² as [trial, receiver, stream], from beams of [trial, bs, user, antenna]."""
    beams = beams / np.linalg.norm(beams, axis=-1, keepdims=True)
    return abs(np.einsum("tbjm,tbckm->tckbj", beams.conj(), channel).reshape(len(beams), 4, 4)) ** 2


def rates(gain, power, noise, self_interference=0):
    signal = np.einsum("tii->ti", gain) * power
    return np.log2(1 + signal / (np.einsum("tij,tj->ti", gain, power) - signal + self_interference * power + noise))


def by_user(dataset):
    return dataset.values.reshape(len(dataset), -1)


NORMALISED = {"noise": 0.1, "bandwidth": 1, "snr_gap": 1, "min_rate": 0}


@pytest.mark.parametrize("backend", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)], indirect=True)
def test_a_channel_function_is_drawn_from_one_key_at_every_point_and_traced_once(backend):
    traces = []

    def counted(key, point):
        traces.append(type(point["k_factor"]))
        return rician(key, point)

    keys = {
        "parameters": {"k_factor": [0, 1, 2, 3, 10]},
        "max_power": [1, 2],
        "save": "channel,beams,beta",
        **NORMALISED,
    }
    results = sweep(channel=counted, **keys)
    assert (
        results.status.dims == ("k_factor", "max_power", "trial") and len(traces) == 4
    )  # twice for its sizes, twice to compile
    for k_factor in (0, 10):
        at = results.sel(k_factor=k_factor, max_power=2)
        with jax.enable_x64(True):
            drawn = [
                rician(key, {"k_factor": k_factor, "antennas": 4}) for key in derive_keys(0, "channel", np.arange(6))
            ]
        estimate, channel = (np.stack([getattr(x, name) for x in drawn]) for name in ("estimate", "channel"))
        np.testing.assert_allclose(at.channel, channel, rtol=1e-12)
        beams = np.einsum("tbbkm->tbkm", estimate)
        np.testing.assert_allclose(by_user(at.true_rate), rates(gains(beams, channel), np.ones((6, 4)), 0.1))
        radius, amplitude = np.sqrt(0.01 * BETA).reshape(2, 4).T.repeat(2, 1), np.sqrt(gains(beams, estimate))
        worst = np.where(np.eye(4), np.maximum(amplitude - radius, 0), amplitude + radius) ** 2
        np.testing.assert_allclose(by_user(at.rate), rates(worst, np.ones((6, 4)), 0.1))
    assert len(np.unique(results.channel.values[0, 0, :, 0, 0, 0, 0])) == 6
    assert mj.summarize(results, against={"k_factor": 0}).sum_rate_difference.dims == ("k_factor", "max_power")


def test_numpy_functions_give_their_own_sizes_and_take_our_uncertainty():
    keys = {"cells": ..., "users": ..., "antennas": ..., "save": "channel,gain", "bound": "paper", **NORMALISED}
    results = sweep(
        channel=in_numpy, precoder=["zf", lambda h: np.linalg.pinv(h).conj().T], uncertainty=[0, 0.01], **keys
    )
    exact = results.sel(uncertainty=0, precoder="zf")
    np.testing.assert_allclose(exact.channel[3], in_numpy(derive_keys(0, "channel", np.array([3]))[0], {}).estimate)
    assert exact.gain[:, 0, 1].max() < 1e-20
    np.testing.assert_allclose(*results.gain, atol=1e-12)
    strength = (abs(exact.channel[:, 0, 0, 0]) ** 2).sum("antenna")
    np.testing.assert_allclose(results.gain.sel(uncertainty=0.01)[0, :, 0, 1], 0.01 * strength)
    np.testing.assert_allclose(results.consumed_power, 2 * (1 + 20 + 4 * 0.1 + 2 * 0.01))


def test_a_later_sweep_sees_what_a_function_reads_by_then():
    scale = np.array([1.0, 1, 1, 1])

    def scaled(problem, point):
        return dataclasses.replace(problem, weight=scale.copy())

    first = mj.sweep(uneven(), transform=scaled, solver="equal", progress=False).sum_rate
    scale *= 3
    np.testing.assert_allclose(mj.sweep(uneven(), transform=scaled, solver="equal", progress=False).sum_rate, 3 * first)


def test_a_function_with_randomness_of_its_own_is_not_traced_into_one_draw():
    rng = np.random.default_rng(0)

    def careless(key, point):
        return mj.Channels(jnp.asarray(rng.normal(size=(*LINKS, 4))) * jax.random.uniform(key))

    def noisy(problem, point):
        return dataclasses.replace(problem, noise=problem.noise * (1 + rng.uniform()))

    with pytest.warns(mj.ModelWarning, match="neither paired"):
        channel = sweep(channel=careless, save="channel", **NORMALISED).channel.values.reshape(6, -1)
    assert np.linalg.matrix_rank(channel) == 6
    one = mj.Problem(gain=np.ones((6, 1, 1)) * np.eye(4), noise=1, max_power=1, cell=[0, 0, 1, 1])
    assert len(np.unique(sweep(one, antennas=..., transform=noisy).sum_rate)) == 6


def test_a_transform_changes_the_design_and_the_true_rates():
    def impaired(problem, point):
        distortion = point["evm"] ** 2 * problem.gain.diagonal()
        return dataclasses.replace(problem, self_interference=distortion)

    def branching(problem, point):
        return impaired(problem, point) if point["evm"] else problem

    keys = {"parameters": {"evm": [0, 0.3]}, "save": "gain", "uncertainty": 0, "snr_gap": 1}
    results = sweep(transform=[impaired, branching], **keys)
    assert_same_results(*(results.isel(transform=place, drop=True) for place in (0, 1)))
    at = results.sel(evm=0.3, transform="custom:impaired")
    gain, noise = at.gain.values, 10 ** (-19.7) * 180e3
    expected = 180e3 * rates(gain, np.full((6, 4), 0.5), noise, 0.09 * np.einsum("tii->ti", gain))
    np.testing.assert_allclose(by_user(at.rate), expected, rtol=1e-9)
    np.testing.assert_allclose(by_user(at.true_rate), expected, rtol=1e-9)


def test_a_transform_may_change_the_limits_from_point_to_point():
    def pooled(problem, point):
        return dataclasses.replace(problem, cell=[0] * 4, max_power=3, beta=None) if point["pool"] else problem

    results = sweep(transform=pooled, parameters={"pool": [False, True]})
    np.testing.assert_allclose(results.power.mean(["trial", "cell", "user"]), [0.5, 0.75])


@pytest.mark.parametrize(
    "model",
    [
        {},
        pytest.param({"fading": "local-scattering", "estimator": "ls"}, marks=pytest.mark.slow),
        pytest.param(
            {"fading": "rician", "estimator": "mmse", "link": "uplink", "pilot_power": 0.1}, marks=pytest.mark.slow
        ),
        pytest.param(
            {"rate_model": "hardening", "fading": "rician", "estimator": "mmse", "realizations": 30},
            marks=pytest.mark.slow,
        ),
        pytest.param({"max_antenna_power": 0.2}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_precoder_of_ones_own_meets_the_trials_of_the_built_in_ones(model):
    results = sweep(precoder=["mr", lambda estimate: 3 * estimate], **model)
    for name in ("rate", "true_rate", "power"):
        np.testing.assert_allclose(*results[name], rtol=1e-7)


@pytest.mark.slow
def test_stored_vectors_give_the_stored_gains(tmp_path):
    with pytest.warns(mj.ModelWarning, match="equivalent"):
        sweep(save="channel,beams,gain", bound="none", antennas=[3, 4], out=tmp_path / "vectors.h5")
    with mj.load(tmp_path / "vectors.h5") as results:
        assert "equivalent" in results.vectors and results.channel.sel(antennas=3, antenna=3).isnull().all()
        at = results.sel(antennas=4)
        np.testing.assert_allclose(gains(at.beams.values, at.estimate.values), at.gain, rtol=1e-9)
        true = rates(
            gains(at.beams.values, at.channel.values),
            by_user(at.power),
            at.problem_noise.item(),
        )
        sinr = at.problem_snr_gap.item() * (2**true - 1)
        np.testing.assert_allclose(by_user(at.true_rate), 180e3 * np.log2(1 + sinr), rtol=1e-7)
    phases = sweep(precoder=lambda h: h / abs(h), save="beams")
    np.testing.assert_allclose(abs(phases.beams), 0.5)


def uneven(trials=6):
    gain = np.random.default_rng(1).exponential(size=(trials, 4, 4)) * (0.1 + 5 * np.eye(4))
    return mj.Problem(
        gain=gain, noise=0.1, cell=[7, 2, 7, 7], max_power=[1, 3], min_rate=[0, 0.1, 0.2, 0], circuit_power=1
    )


def test_a_batched_problem_is_swept_with_its_unequal_cells_and_its_own_fields():
    problem = uneven()
    results = mj.sweep(problem, solver=["auto", "equal"], noise=[0.1, 0.5], progress=False)
    assert dict(results.power.sizes) == {"solver": 2, "noise": 2, "trial": 6, "cell": 2, "user": 3}
    at = results.sel(solver="equal", noise=0.5)
    np.testing.assert_allclose(at.power[0], [[1, np.nan, np.nan], [1, 1, 1]])
    expected = rates(problem.gain, np.ones((6, 4)), 0.5)
    np.testing.assert_allclose(at.rate[:, 1], expected[:, [0, 2, 3]])
    best = results.sel(solver="auto", noise=0.1)
    np.testing.assert_allclose(best.energy_efficiency, mj.solve(problem).energy_efficiency, rtol=1e-6)
    summary = mj.summarize(results).sel(solver="equal", noise=0.5)
    assert summary.at_budget_share == 1 and summary.transmit_power == 4
    np.testing.assert_allclose(summary.below_floor_share, (expected < problem.min_rate).mean())


def test_each_gives_users_and_cells_their_own_values():
    results = sweep(max_power=mj.each(["1 W", "33 dBm"]), weight=[1, mj.each([[1, 3]])], min_rate="each(0, 0; 0, 1e9)")
    np.testing.assert_allclose(results.power.sum("user").mean(["weight", "trial"]), [1, 10**0.3])
    np.testing.assert_allclose(results.sum_rate[1], (results.rate[1] * [1, 3]).sum(["cell", "user"]))
    assert (results.status == mj.Status.VIOLATED).all() and (mj.summarize(results).below_floor_share == 0.25).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"precoder": "zf"}, "precoder cannot change the trials of problem"),
        ({"shadowing_db": [4, 8]}, "shadowing_db cannot change"),
        ({"trials": 7}, "holds only 6"),
        ({"users": 2}, "users = 2, but"),
        ({"circuit_power": 0}, "circuit_power must be above 0"),
        ({"save": "beams"}, "needs channel vectors"),
        ({"min_rate": mj.each([1, 2, 3, 4, 5])}, "does not fit 2 cell"),
    ],
)
def test_what_cannot_go_with_a_given_problem_is_refused(keys, message):
    with pytest.raises(mj.InputError, match=message):
        mj.sweep(uneven(), progress=False, **keys)


def test_keys_replace_the_fields_of_a_functions_problem_unless_it_reads_them():
    def links(key, point):
        gain = np.random.default_rng(key).exponential(size=(4, 4))
        return mj.Problem(gain=gain, noise=1, max_power=point["max_power"] / 4, cell=[0, 0, 1, 1], min_rate=1e9)

    results = mj.sweep(channel=links, max_power=[4, 8], min_rate=0, trials=6, solver="equal", progress=False)
    np.testing.assert_allclose(results.power.mean(["trial", "cell", "user"]), [0.5, 1])
    assert (results.status == mj.Status.FEASIBLE).all()
    with pytest.warns(mj.ModelWarning, match="shadowing_db has no effect"):
        sweep(channel=links, antennas=..., shadowing_db=3)


def spoiled_at_trial_4(key, point):
    is_bad = (key == derive_keys(0, "channel", np.array([4]))[0]).all() & (point["k_factor"] == 3)
    return mj.Channels(rician(key, point).estimate * jnp.where(is_bad, jnp.nan, 1))


@pytest.mark.parametrize(
    ("keys", "kind", "message"),
    [
        (
            {"channel": spoiled_at_trial_4},
            mj.InputError,
            "channel spoiled_at_trial_4 gave NaN.*estimate.*k_factor = 3, trial 4",
        ),
        ({"channel": lambda key, point: np.ones(3)}, mj.InputError, "channel lambda must return mimo_jax.Channels"),
        ({"channel": lambda key, point: mj.Channels(np.ones((2, 2, 3, 4)))}, mj.InputError, r"\(2, 2, 2, 4\).*trial 0"),
        (
            {"channel": lambda key, point: point["k"]},
            KeyError,
            "neither a key(.|\n)*channel lambda\nat k_factor = 0, trial 0",
        ),
        ({"transform": lambda problem, point: None}, mj.InputError, "transform lambda must return a mimo_jax.Problem"),
        (
            {"channel": in_numpy, "precoder": lambda h: h.T},
            mj.InputError,
            r"precoder lambda .* \(2, 4\), not shape \(4, 2\)",
        ),
        ({"solver": lambda problem: np.ones(4) * 1j}, mj.InputError, "solver lambda .* complex .* trial 0"),
        (
            {"solver": lambda problem, point: np.ones(4) * (1 // (3 - point["k_factor"]))},
            ZeroDivisionError,
            "k_factor = 3, trial 0",
        ),
    ],
)
def test_a_failing_function_is_named_with_its_point_and_trial(keys, kind, message):
    with pytest.raises(kind, match=message):
        sweep(parameters={"k_factor": [0, 3]}, workers=1, **keys)


def test_shards_resuming_and_extending_keep_the_trials_and_check_the_function(tmp_path, monkeypatch, command):
    keys = {"channel": in_numpy, "parameters": {"unused": ["a", "b"]}, "trials": 40, "workers": 1, **NORMALISED}
    whole = sweep(**keys)
    for index in (0, 1):
        sweep(**keys, shard=(index, 2), out=f"{index}.h5")
    assert command("merge", "0.h5", "1.h5", "-o", "all.h5")[0] == 0
    with mj.load("all.h5") as merged:
        assert_same_results(merged, whole)
    with pytest.raises(mj.InputError, match="channel custom:in_numpy is someone's own function"):
        mj.sweep("all.h5", trials=50)
    computed, outputs = [], chunk.compute_datasets
    monkeypatch.setattr(chunk, "compute_datasets", lambda task: computed.append(task.size) or outputs(task))
    more = mj.sweep("all.h5", trials=50, functions=[in_numpy], progress=False)
    assert sum(computed) == 20
    assert_same_results(more.isel(trial=slice(40)), whole)

    def changed(key, point):
        return mj.Channels(2 * in_numpy(key, point).estimate)

    changed.__name__ = "in_numpy"
    with pytest.raises(mj.InputError, match="the channel custom:in_numpy has changed"):
        mj.sweep("all.h5", trials=50, channel=changed, progress=False)
    mj.sweep(uneven(), solver="equal", out="given.h5", progress=False)
    with pytest.raises(mj.InputError, match="its numbers differ"):
        mj.sweep("given.h5", channel=dataclasses.replace(uneven(), noise=1), progress=False)
