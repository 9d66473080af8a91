import csv
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import mimo_jax as mj
from tests import oracle
from tests.cases import channels, uneven
from tests.files.files import read, save

PROBLEM = uneven(5)
FIELDS = {name: np.array(getattr(PROBLEM, name)) for name in (*mj.problem.types.AXES, "cell")}
FLAGS = ["--noise", "0.05", "--max-power", "30dBm", "--circuit-power", "2"]
BUDGET = {"noise": 0.05, "max_power": 1, "circuit_power": 2}


def solved(command, *words):
    status, _, message = command("solve", *words, "-o", "out.npz", "--force")
    assert status == 0, message
    return dict(np.load("out.npz")), message


@pytest.mark.parametrize(
    ("path", "batch_last"), [("a.npz", False), ("a.h5", True), ("v5.mat", False), ("v73.mat", True)]
)
def test_gains_give_the_same_answer_in_every_format(command, path, batch_last):
    fields = {name: np.moveaxis(x, 0, -1) if batch_last and name != "cell" else x for name, x in FIELDS.items()}
    save(path, fields | {"cell": np.uint8(FIELDS["cell"] + 1), "bandwidth": 2})
    found, message = solved(command, path)
    solution = mj.solve(PROBLEM)
    assert {"power", "rate", "sum_rate", "energy_efficiency", "status", "objective_value"} <= found.keys()
    for name in found.keys() - {"cell"}:
        np.testing.assert_allclose(found[name], getattr(solution, name), rtol=1e-9, atol=1e-12)
    assert "5 problems, 3 cells, 6 users" in message


@pytest.mark.parametrize("path", ["a.npz", "v5.mat", "v73.mat"])
def test_channels_in_matlabs_order_with_a_true_channel(command, path):
    estimate, beta = channels(3, users=3), np.random.default_rng(0).uniform(0.1, 1, (3, 2, 2, 3))
    true = estimate + 0.05 * channels(3, seed=1, users=3)
    min_rates = np.linspace(0, 0.1, 6)
    save(path, {"H": estimate.T, "Htrue": true.T, "beta": beta.T, "min_rate": min_rates[:, None]})
    status, _, message = command("solve", path, "--channel", "Htrue", *FLAGS)
    assert status == 2 and "--axes" in message and "(4, 3, 2, 2, 3)" in message
    found, message = solved(
        command, path, "--channel", "Htrue", "--axes", "antenna,user,cell,bs,trial", "--uncertainty", "0.01", *FLAGS
    )
    problem = mj.Problem.from_channels(estimate, 0.01 * beta, min_rate=min_rates, **BUDGET)
    np.testing.assert_allclose(found["power"], mj.solve(problem).power, rtol=1e-7)
    gain = (
        np.abs(np.einsum("tbjm,tbckm->tckbj", oracle.make_beams("mr", estimate, 0, 0).conj(), true)).reshape(3, 6, 6)
        ** 2
    )
    np.testing.assert_allclose(
        found["true_rate"], oracle.rates(mj.Problem(gain=gain, **BUDGET), found["power"]), rtol=1e-7
    )
    assert "uncertainty × beta" in message and "4 antennas" in message


def test_dropped_singleton_axes_draws_and_swapped_axes(command):
    estimate = channels(20, users=3)
    save("v5.mat", {"estimate": estimate[0].T})
    found, message = solved(command, "v5.mat", "--axes", "antenna,user,cell,bs,trial", "--uncertainty", "0.001", *FLAGS)
    assert found["power"].shape == (1, 6) and "squared norm" in message
    save("a.npz", {"estimate": estimate, "channel": 0.9 * estimate})
    found, _ = solved(command, "a.npz", "--axes", "draw,bs,cell,user,antenna", "--precoder", "zf", *FLAGS)
    expected = mj.solve(mj.Problem.from_realizations(estimate, 0.9 * estimate, precoder="zf", **BUDGET))
    np.testing.assert_allclose(found["rate"], expected.rate, rtol=1e-7)
    save("a.npz", {"estimate": estimate[:, ::-1]})
    assert "axes may be swapped" in solved(command, "a.npz", *FLAGS)[1]


def test_text_in_decibels_and_every_output(command):
    gain = FIELDS["gain"][0]
    text = "\r\n".join(";".join(f"{x:.15f}".replace(".", ",") for x in row) for row in 10 * np.log10(gain))
    Path("g.csv").write_text(text, "utf-8-sig")
    assert "--db" in command("solve", "g.csv", *FLAGS)[2]
    words = ["solve", "g.csv", "--db", "--cell", "0,0,0,1,2,2", *FLAGS]
    for name in ("a.h5", "a.mat", "a.csv"):
        assert command(*words, "-o", name)[0] == 0
    with h5py.File("a.h5") as file, open("a.csv") as rows:
        powers = [
            file["power"][:],
            scipy.io.loadmat("a.mat")["power"][0],
            [float(row["power"]) for row in csv.DictReader(rows)],
        ]
    np.testing.assert_allclose(
        powers, [mj.solve(mj.Problem(gain=gain, cell=PROBLEM.cell, **BUDGET)).power] * 3, rtol=1e-6
    )
    assert command(*words)[1].count("SOLVED") == 6
    assert command(*words, "-o", "a.h5")[0] == 2


@pytest.mark.slow
def test_a_saved_sweep_is_solved_again(command):
    results = mj.sweep(
        users=2,
        max_power=[1e-9, 1],
        objective=["efficiency", "min-power"],
        coherence_block=200,
        starts=1,
        trials=9,
        save="gain",
        out="s.h5",
        progress=False,
    )
    assert "no variables to name" in command("solve", "s.h5", "--max-power", "Pmax")[2]
    found, message = solved(command, "s.h5")
    assert "warning" not in message
    np.testing.assert_allclose(found["power"], results.power.values.reshape(2, 2, 9, 6), rtol=1e-6)
    np.testing.assert_allclose(found["energy_efficiency"], results.energy_efficiency, rtol=1e-6)
    assert "true_rate" not in found


class Explosive:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_bad_files_get_one_message_and_no_output(command):
    holed = FIELDS["gain"].copy()
    holed[3, 1, 2] = np.nan
    files = {
        "nan.npz": ({"gain": holed}, "gain[3, 1, 2] is nan"),
        "nan.v5.mat": ({"G": np.moveaxis(holed, 0, -1)}, "G(2, 3, 4)"),
        "complex.npz": ({"gain": 1j * np.eye(2)}, "gain[0, 0] is 0+1j"),
        "cube.npz": ({"gain": np.ones((3, 3, 3))}, "(3, 3, 3), are ambiguous"),
        "oblong.h5": ({"gain": np.ones((2, 3))}, "must be square"),
        "two.npz": ({"A": np.eye(2), "B": np.eye(3)}, "--variable"),
        "weight.npz": ({"gain": np.eye(2), "weight": np.ones(3)}, "weight has shape (3,)"),
        "object.npz": ({"gain": np.array([Explosive()])}, "pickled"),
    }
    for path, (variables, _) in files.items():
        save(path, variables)
    messages = {path: message for path, (_, message) in files.items()} | {
        "missing.npz": "cannot read",
        "pickle.npy": "truncated or damaged",
        "sheet.xlsx": "must tell its format",
        "octave.mat": "-v7",
        "latin.csv": "UTF-8",
    }
    Path("sheet.xlsx").write_bytes(b"PK")
    Path("octave.mat").write_text("# Created by Octave 7\n" * 9)
    Path("latin.csv").write_text("Dämpfung\n4,1\n1,5", "cp1252")
    Path("pickle.npy").write_bytes(pickle.dumps(Explosive()))
    for path in ("cut.npz", "cut.h5", "cut.v5.mat", "cut.npy"):
        np.save(path, holed) if path.endswith("npy") else save(path, FIELDS)
        Path(path).write_bytes(Path(path).read_bytes()[:900])
        messages[path] = "truncated"
    for path, expected in messages.items():
        status, _, message = command("solve", path, *FLAGS, "-o", "out.h5")
        assert status == 2 and expected in message and message.count("error:") == 1, (path, message)
    assert "needs a bandwidth" in command("solve", "nan.npz", *FLAGS, "--min-rate", "1kbps")[2]
    assert not Path("out.h5").exists() and not Path("unpickled").exists()


@pytest.mark.parametrize("axes", ["trial,cell,user,antenna", "trial,bs,user,antenna --cell 1,1,1"])
def test_a_trial_of_dependent_users_is_named_as_its_file_counts_it(command, monkeypatch, axes):
    estimate = oracle.normal(np.random.default_rng(0), 4, 1, 3, 8)
    estimate[2, 0, 1] = (0.3 + 0.4j) * estimate[2, 0, 0]
    np.savez("h.npz", estimate=estimate, channel=estimate, **BUDGET)
    found, message = solved(command, "h.npz", "--axes", *axes.split(), "--precoder", "zf", "--solver", "equal")
    assert message.count("zero-forcing") == 1 and "INVALID: trial 2. Use precoder rzf" in message
    assert found["status"].tolist() == [mj.Status.FEASIBLE] * 2 + [mj.Status.INVALID, mj.Status.FEASIBLE]
    np.testing.assert_allclose(found["true_rate"], found["rate"], rtol=1e-9)
    monkeypatch.setattr("mimo_jax.sources.file.trials.CHUNK_BYTES", 1)
    with pytest.warns(mj.ModelWarning, match="INVALID: trial 2"):
        read("h.npz", f"--axes {axes} --precoder zf")


def test_the_default_search_is_that_of_solve(command):
    save("a.npz", {"gain": [[10, 1], [1, 1]], "weight": [0.15, 1], "noise": 0.05, "max_power": 2})
    first, second = np.meshgrid(*[np.linspace(0, 2, 201)] * 2)
    best = (0.15 * np.log2(1 + 10 * first / (second + 0.05)) + np.log2(1 + second / (first + 0.05))).max()
    assert solved(command, "a.npz", "--objective", "sum-rate")[0]["sum_rate"] == pytest.approx(best, rel=1e-4)
