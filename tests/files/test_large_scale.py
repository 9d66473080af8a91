"""Files that hold a cell-free network's large-scale gains."""

import csv

import numpy as np
import pytest
import scipy.io

import mimo_jax as mj
from tests.cell_free.test_links import ANTENNAS, APS, BETA, BUDGET, DROPS, PILOT, PILOTS, USERS, make, rate

FIELDS = {"pilot": PILOT, "pilots": PILOTS, "antennas": ANTENNAS, "pilot_power": 0.5, "noise": 1, "max_power": BUDGET}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("network.npz", beta=BETA, **FIELDS, ap_circuit_power=0.5, other=np.ones((APS, USERS)))
    return tmp_path


def test_files_as_people_save_them_give_the_same_problem(folder):
    scipy.io.savemat("last.mat", FIELDS | {"beta": BETA.transpose(1, 2, 0), "pilot": PILOT + 1})
    scipy.io.savemat("named.mat", {"gainOverNoisedB": 10 * np.log10(BETA.T), "pilotIndex": PILOT + 1})
    np.save("loss.npy", 130 - 10 * np.log10(BETA))
    found = [
        mj.read("network.npz"),
        mj.read("last.mat"),
        mj.read("named.mat", "user,ap,trial", **FIELDS | {"pilot": "pilotIndex"}),
        mj.read("loss.npy", "trial,ap,user", db=True, values="losses", **FIELDS | {"noise": "-100dBm"}),
    ]
    for problem in found:
        np.testing.assert_allclose(problem.gain / problem.noise[..., None], make().gain, rtol=1e-9)
    np.testing.assert_allclose(found[0].circuit_power, 0.5 * APS)
    np.savetxt("one.csv", BETA[0], delimiter=",")
    np.testing.assert_allclose(mj.read("one.csv", "ap,user", **FIELDS).gain, make().gain[0], rtol=1e-9)


def test_solve_writes_each_access_points_powers(folder, command):
    for name in ("out.h5", "out.npz", "out.csv"):
        status, _, said = command("solve", "network.npz", "--objective", "max-min", "-o", name)
        assert status == 0 and f"Large-scale gains from beta[trial, ap, user]: {DROPS} problems, {APS} access" in said
    saved = np.load("out.npz")
    np.testing.assert_allclose(saved["rate"], [rate(*pair) for pair in zip(BETA, saved["ap_power"], strict=True)])
    np.testing.assert_array_equal(mj.load("out.h5").ap_power, saved["ap_power"])
    with (folder / "out.csv").open() as file:
        column = [float(row["ap_power_2"]) for row in csv.DictReader(file)]
    np.testing.assert_array_equal(column, saved["ap_power"][:, 2].ravel())


@pytest.mark.slow
def test_a_sweep_varies_the_training_and_the_power_control(folder, command):
    words = ("--objective", "max-min", "--pilot-power", "0.5,2", "--power-control", "per-link,per-stream")
    status, _, said = command("run", "network.npz", *words, "-o", "sweep.h5")
    assert status == 0 and "no effect" not in said
    results = mj.load("sweep.h5")
    for power in (0.5, 2):
        for control in ("per-link", "per-stream"):
            expected = mj.solve(make(min_rate=0, pilot_power=power, power_control=control), "max-min")
            found = results.ap_power.sel(pilot_power=power, power_control=control)
            np.testing.assert_allclose(found, expected.ap_power, atol=1e-4)


def test_a_sweep_of_problems_stores_their_powers():
    results = mj.sweep(make(min_rate=0), objective="max-min", progress=False)
    np.testing.assert_allclose(results.rate[0, 0], rate(BETA[0], results.ap_power.values[0]))


@pytest.mark.parametrize(
    ("arrays", "arguments", "message"),
    [
        ({"beta": BETA[0, :USERS]}, {}, "ambiguous; name them in order, as in --axes ap,user"),
        ({"beta": 130 - BETA, "noise": 1e-13}, {"db": True}, "looks like path losses"),
        ({"beta": -BETA}, {}, "give --db"),
        ({"pilot_power": None}, {}, "pilot_power is required"),
        ({}, {"precoder": "zf"}, "--precoder does not apply: beta holds large-scale gains"),
        ({}, {"link": "uplink"}, "--link does not apply"),
        ({"gain": np.eye(3), "max_power": 1}, {"pilots": 2}, "--pilots does not apply"),
        ({"gain": np.eye(3), "max_power": 1}, {"ap_circuit_power": 2}, "holds no cell-free network"),
    ],
)
def test_what_is_unclear_is_refused(arrays, arguments, message):
    held = {name: value for name, value in ({"beta": BETA} | FIELDS | arrays).items() if value is not None}
    with pytest.raises(mj.InputError, match=message):
        mj.read(held, **arguments)
