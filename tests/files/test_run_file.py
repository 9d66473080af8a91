"""`mimo-jax run FILE` against `mj.solve` on the same arrays."""

from pathlib import Path

import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.sources.file.trials import FileTrials
from tests import oracle
from tests.cases import channels, uneven
from tests.files.files import save

ESTIMATE = channels(20, users=3)
AXES = ["--axes", "antenna,user,cell,bs,trial"]
FLAGS = ["--noise", "0.05", "--circuit-power", "2"]


def ran(command, *words, out="r.h5"):
    status, _, message = command("run", *words, "-o", out, "--force")
    assert status == 0, message
    with mj.load(out) as results:
        return results.load()


def test_budgets_and_precoders_are_swept_over_the_channels_in_shards(command):
    true = ESTIMATE + 0.05 * channels(20, seed=1, users=3)
    save("v73.mat", {"H": ESTIMATE.T, "Htrue": true.T, "sigma2": 0.05})
    words = ["v73.mat", *AXES, "--channel", "Htrue", "--noise", "sigma2", "--circuit-power", "2"]
    words += ["--max-power", "10,30dBm", "--precoder", "mr,zf"]  # as many budgets as cells, and still swept
    results = ran(command, *words)
    assert results.status.sizes == {"max_power": 2, "precoder": 2, "trial": 20}
    for precoder in ("mr", "zf"):
        beams = oracle.make_beams(precoder, ESTIMATE, 0, 0).conj()
        design, real = (
            np.abs(np.einsum("tbjm,tbckm->tckbj", beams, x)).reshape(20, 6, 6) ** 2 for x in (ESTIMATE, true)
        )
        for budget in (0.01, 1):
            fields = {"noise": 0.05, "max_power": budget, "circuit_power": 2, "cell": [0, 0, 0, 1, 1, 1]}
            found, expected = (
                results.sel(precoder=precoder, max_power=budget),
                mj.solve(mj.Problem(gain=design, **fields)),
            )
            np.testing.assert_allclose(found.energy_efficiency, expected.energy_efficiency, rtol=1e-6)
            rates = oracle.rates(mj.Problem(gain=real, **fields), found.power.values.reshape(20, 6))
            np.testing.assert_allclose(found.true_rate.values.reshape(20, 6), rates, rtol=1e-7)
    for shard in (0, 1):
        ran(command, *words, "--shard", f"{shard}/2", out=f"s{shard}.h5")
    assert command("merge", "s0.h5", "s1.h5", "-o", "all.h5")[0] == 0
    np.testing.assert_allclose(mj.load("all.h5").power, results.power, rtol=1e-7, atol=1e-12)
    save("v73.mat", {"H": 2 * ESTIMATE.T, "Htrue": true.T, "sigma2": 0.05})
    ran(command, *words, "--shard", "1/2", out="s1.h5")
    assert command("merge", "s0.h5", "s1.h5", "-o", "mixed.h5")[0] == 2


def test_gains_with_two_trial_axes_unequal_cells_and_a_value_for_each(command):
    problem = uneven(6)
    save("a.npz", {"gain": problem.gain.reshape(2, 3, 6, 6), "cell": problem.cell, "noise": [[[0.01]], [[0.1]]]})
    words = ["a.npz", "--axes", "trial,trial,receiver,stream", "--max-power", "each:1,2,3", "--circuit-power", "1,2"]
    results = ran(command, *words, "--shard", "1/3", "--self-interference", "0.1")
    found = results.sel(circuit_power=2)
    fields = {"max_power": [1, 2, 3], "circuit_power": 2, "self_interference": 0.1, "cell": problem.cell}
    expected = mj.solve(mj.Problem(gain=problem.gain[2:4], noise=[[0.01], [0.1]], **fields))
    np.testing.assert_allclose(found.energy_efficiency, expected.energy_efficiency, rtol=1e-6)
    np.testing.assert_allclose(found.power.sum("user"), np.add.reduceat(expected.power, [0, 3, 4], 1), rtol=1e-4)


@pytest.mark.slow
def test_an_interrupted_run_resumes_and_results_are_extended(command, monkeypatch):
    save("a.npz", {"estimate": channels(5000, users=3)})
    words, read, asked = ["a.npz", *FLAGS, "--max-power", "1", "--workers", "1", "--starts", "1"], FileTrials.read, []

    def failing(self, trials):
        asked.append(trials)
        if trials.stop == 5000 and len(asked) == len(set(asked)):
            raise KeyboardInterrupt
        return read(self, trials)

    monkeypatch.setattr(FileTrials, "read", failing)
    monkeypatch.setattr("mimo_jax.engine.sizing.batch_capacity", lambda *_: 256)
    assert command("run", *words, "-o", "a.h5")[0] == 130 and max(map(len, asked)) <= 256
    status, _, message = command("run", *words, "-o", "a.h5")
    assert status == 0 and "Resumed" in message
    status, _, message = command("run", "a.npz", "--scenario", "a.h5", "--max-power", "1,2", "-o", "b.h5")
    assert status == 0 and "Reused 5,000 of 10,000" in message
    expected = mj.solve(mj.read("a.npz", noise=0.05, circuit_power=2, max_power=1), starts=1)
    np.testing.assert_allclose(mj.load("b.h5").energy_efficiency[0], expected.energy_efficiency, rtol=1e-6)


@pytest.mark.slow
def test_schemes_choose_links_bounds_and_the_files_own_beams(command):
    beams = channels(20, seed=2, users=3)[:, 0]
    save("a.npz", {"estimate": ESTIMATE, "beams": beams, "error_variance": 1e-4})
    Path("s.toml").write_text(
        'max_power = 1\n[schemes.Own]\nuncertainty = 0.001\n[schemes.Outage]\nbound = "quantile"\nprecoder = "zf"\n'
        'outage = 0.1\n[schemes.Up]\nlink = "uplink"\nprecoder = "m-mmse"\nuser_max_power = 0.2\n'
    )
    results, shared = (
        ran(command, "a.npz", "--scenario", "s.toml", *FLAGS, "--save", "beams"),
        {"noise": 0.05, "circuit_power": 2},
    )
    for scheme, fields in {
        "Own": {"beams": beams, "error_bound": 0.001 * (np.abs(ESTIMATE) ** 2).sum(-1), "max_power": 1},
        "Outage": {"bound": "quantile", "precoder": "zf", "outage": 0.1, "error_variance": 1e-4, "max_power": 1},
        "Up": {"link": "uplink", "precoder": "m-mmse", "error_variance": 1e-4, "max_power": 0.2},
    }.items():
        expected = mj.solve(mj.Problem.from_channels(ESTIMATE, **fields, **shared))
        np.testing.assert_allclose(results.energy_efficiency.sel(scheme=scheme), expected.energy_efficiency, rtol=1e-6)
    combiners = oracle.make_beams("m-mmse", ESTIMATE, 0.05 / 0.2 + 6e-4, 0)
    np.testing.assert_allclose(results.beams.sel(scheme="Up"), combiners, atol=1e-9)


@pytest.mark.slow
def test_cell_free_channels_and_an_uplink_of_unequal_cells_are_swept(command):
    save("a.npz", {"estimate": ESTIMATE[:, :, 0], "channel": 0.9 * ESTIMATE[:, :, 0], "regularization": 0.1})
    save("b.npz", {"estimate": ESTIMATE[:, :, 0], "cell": [1, 0, 1]})
    for path, axes, swept in [
        ("a.npz", "draw,ap,user,antenna", {"precoder": "p-mmse", "processing": "distributed"}),
        ("b.npz", "trial,bs,user,antenna", {"precoder": "rzf", "link": "uplink"}),
    ]:
        flags = [word for name, value in swept.items() for word in (f"--{name}", value)]
        results = ran(command, path, "--axes", axes, *FLAGS, "--max-power", "0.01,1", *flags)
        expected = mj.solve(mj.read(path, axes, noise=0.05, circuit_power=2, max_power=0.01, **swept))
        np.testing.assert_allclose(results.rate[0].values.ravel(), expected.rate.ravel(), rtol=1e-5, atol=1e-7)


def test_what_cannot_be_swept_over_a_file_is_refused_by_name(command):
    save("a.npz", {"gain": uneven(5).gain})
    np.savetxt("g.txt", np.eye(2))
    complete = ["a.npz", *FLAGS, "--max-power", "1"]
    for words, message in [
        (["a.npz", "--max-power", "1"], "noise is required"),
        (["g.txt", "--noise", "1"], "max_power is required"),
        (["a.npz", "--noise", "1", "--max-power", "1"], "circuit_power"),
        (["missing.mat"], "cannot read"),
        (["paper", "--axes", "receiver,stream"], "goes with a file"),
        ([*complete, "--precoder", "mr,zf"], "holds gains"),
        ([*complete, "--shadowing-db", "4"], "shadowing_db"),
        ([*complete, "--trials", "6"], "trials"),
        ([*complete, "--min-rate", "1,2kbps"], "comma"),
        ([*complete, "--min-rate", "1kbps"], "needs a bandwidth"),
    ]:
        status, _, errors = command("run", *words, "-o", "r.h5")
        assert status == 2 and message in errors.splitlines()[-1], (words, errors)
    assert not Path("r.h5").exists()
