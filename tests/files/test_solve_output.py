"""What `mimo-jax solve` writes and says, and its output or a `Solution` read as results."""

import csv
import dataclasses
import io
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import mimo_jax as mj
from tests.cases import channels, uneven
from tests.files.files import save

PROBLEM = uneven(5)
FIELDS = {name: np.array(getattr(PROBLEM, name)) for name in (*mj.problem.types.AXES, "cell")}
ALWAYS = ["power", "rate", "sum_rate", "energy_efficiency", "status", "iterations", "kkt_residual", "floor_scale"]


def summary_row(command, path):
    status, table, errors = command("summary", path, "--csv")
    assert status == 0, errors
    return next(csv.DictReader(io.StringIO(table)))


@pytest.mark.parametrize("flags", [[], ["--by-cell", "--save", "gain"]])
def test_the_output_is_summarised_with_each_trials_own_budgets(command, flags):
    budget = FIELDS["max_power"] * [0.2, 1, 50]
    save("a.npz", FIELDS | {"max_power": budget})
    assert command("solve", "a.npz", "-o", "out.h5", *flags)[0] == 0
    solution, row = mj.solve(dataclasses.replace(PROBLEM, max_power=budget)), summary_row(command, "out.h5")
    feasible = solution.status == mj.Status.SOLVED
    full = (np.add.reduceat(solution.power, [0, 3, 4], axis=1) > 0.999 * budget)[feasible].mean()
    assert 0 < full < 1 and float(row["at_budget_share"]) == pytest.approx(full)
    assert float(row["energy_efficiency"]) == pytest.approx(solution.energy_efficiency[feasible].mean())
    with mj.load("out.h5") as results:
        np.testing.assert_allclose(results.power.sel(cell=0), solution.power, rtol=1e-9)
        assert results.serving_cell.values.ravel().tolist() == list(PROBLEM.cell)
    assert command("plot", "out.h5", "--kind", "cdf", "--y", "rate")[0] == 0 and Path("out.png").exists()
    assert command("export", "out.h5", "-o", "out.csv")[0] == 0
    assert "only a sweep's results" in command("merge", "out.h5", "-o", "merged.h5")[2]


def test_an_output_without_attributes_and_a_solution_give_the_same_summary(command):
    solution = mj.solve(PROBLEM)
    with h5py.File("old.h5", "w") as file:
        file.update({name: getattr(solution, name) for name in ALWAYS} | {"cell": [0, 0, 0, 1, 1, 1]})
    assert mj.load("old.h5").power.shape == (5, 2, 3)
    row, summary = summary_row(command, "old.h5"), mj.summarize(solution)
    for name, values in {"sum_rate": solution.sum_rate, "transmit_power": solution.power.sum(1)}.items():
        assert float(row[name]) == pytest.approx(np.nanmean(values)) == summary[name].item()
    assert not {"at_budget_share", "spectral_efficiency"} & {*row, *summary}  # neither knows its problem
    assert mj.summarize(solution[0]).trials == 1
    (curve,) = mj.plot(solution, kind="cdf", y="sum_rate").axes[0].lines
    assert max(curve.get_xdata()) == pytest.approx(np.nanmax(solution.sum_rate))
    with pytest.warns(mj.ModelWarning, match=r"shape \(2, 2\), and its 4 problems"):
        assert mj.summarize(solution[np.array([[0, 1], [2, 3]])]).trials == 4


@pytest.mark.slow
def test_a_sweep_that_is_solved_again_keeps_its_points(command):
    results = mj.sweep(users=[2, 1], max_power="20,30dBm", starts=1, trials=9, save="gain", out="s.h5", progress=False)
    assert command("solve", "s.h5", "-o", "again.h5")[0] == 0
    again = mj.load("again.h5")
    np.testing.assert_allclose(again.power, results.power, rtol=1e-6)
    assert "true_rate" not in again
    assert again.max_power.identical(results.max_power)
    command("solve", "s.h5", "--max-power", "2", "-o", "other.h5")
    assert "solved with other max_power" in command("summary", "other.h5")[2]


def test_a_mat_keeps_unequal_cells_as_an_axis_and_holds_the_gains(command):
    save("a.npz", FIELDS | {"cell": [3, 1, 1, 2, 1, 3]})
    assert command("solve", "a.npz", "--by-cell", "--save", "gain", "--solver", "equal", "-o", "a.mat")[0] == 0
    found = scipy.io.loadmat("a.mat")
    rate = np.pad(mj.solve(mj.read("a.npz"), solver="equal").rate, [(0, 0), (0, 1)], constant_values=np.nan)
    np.testing.assert_allclose(found["rate"], rate[:, [[1, 2, 4], [3, 6, 6], [0, 5, 6]]], rtol=1e-9)
    np.testing.assert_array_equal(found["gain"], PROBLEM.gain)
    assert "holds arrays" in command("solve", "a.npz", "--by-cell", "-o", "a.csv")[2]
    save("h.npz", {"estimate": channels(3, users=3), "noise": 1, "max_power": 1})
    assert "cannot go with" in command("solve", "h.npz", "--bound", "exact", "--save", "gain", "-o", "h.mat")[2]


def test_a_list_is_said_to_be_one_value_a_cell(command):
    save("a.npz", FIELDS)
    message = command("solve", "a.npz", "--max-power", "1:3", "--weight", "1:6")[2]
    assert "--max-power lists 3 values, taken as one for each cell" in message and "`mimo-jax run`" in message
    assert "--weight lists 6 values, taken as one for each user" in message


@pytest.mark.slow
def test_the_first_infeasible_trial_is_explained_and_its_users_can_be_admitted(command):
    gain = np.array([[[1, cross], [cross, 1]] for cross in (0.01, 0.02, 0.9, 0.8)])
    save("a.npz", {"gain": gain, "noise": 0.01, "max_power": 1, "min_rate": 2, "circuit_power": 1, "weight": [1, 2]})
    message = command("solve", "a.npz")[2]
    assert "problem is [2]" in message and message.count("interference is the cause") == 1
    assert command("solve", "a.npz", "--when-infeasible", "admit", "--certify", "0.01", "-o", "a.csv")[0] == 0
    rows = np.genfromtxt("a.csv", delimiter=",", names=True)
    assert rows["admitted"].tolist() == [1, 1, 1, 1, 0, 1, 0, 1]
    np.testing.assert_allclose(rows["upper_bound"][:4] / rows["energy_efficiency"][:4], 1.005, atol=0.00501)


@pytest.mark.parametrize("suffix", ["h5", "mat", "npz", "csv"])
def test_no_output_replaces_a_file_unasked_and_several_trial_axes_are_kept(command, suffix):
    gain = PROBLEM.gain[[0, 1, 2, 3, 4, 0]].reshape(2, 3, 6, 6)
    save("a.npz", {"gain": gain, "cell": PROBLEM.cell, "noise": 0.1, "max_power": 1})
    words, out = ["solve", "a.npz", "--solver", "equal", "-o", f"out.{suffix}"], Path(f"out.{suffix}")
    out.write_text("mine")
    assert command(*words)[0] == 2 and out.read_text() == "mine"
    assert "also an input" in command(*words[:-1], "a.npz", "--force")[2]
    assert command(*words, "--force")[0] == 0
    assert {path.name for path in Path().iterdir()} == {"a.npz", out.name}
    if suffix == "csv":
        rate = np.genfromtxt(out, delimiter=",", names=True)["rate"].reshape(2, 3, 6)
    else:
        rate = {"h5": h5py.File, "mat": scipy.io.loadmat, "npz": np.load}[suffix](out)["rate"][...]
    received = gain * [1 / 3, 1 / 3, 1 / 3, 1, 1 / 2, 1 / 2]
    signal = np.diagonal(received, axis1=2, axis2=3)
    np.testing.assert_allclose(rate, np.log2(1 + signal / (received.sum(3) - signal + 0.1)), rtol=1e-9)
