"""`mimo-jax export`, read back by SciPy, NumPy, the csv module and Octave."""

import csv
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import mimo_jax as mj
from tests.test_docs import PAGES, commands, run_in_process

needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")


def named(name):
    def solver(problem):
        return np.full(len(problem.noise), 0.01)

    solver.__name__ = name
    return solver


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "r.h5"
    keys = {"max_power": "20,30dBm", "solver": ["equal", named("µ, 'new'")], "seed": 2**60 + 1}
    return path, mj.sweep(**keys, trials=64, save="gain", out=path, progress=False)


def octave(code):
    done = subprocess.run(["octave-cli", "--norc", "--eval", code], capture_output=True, text=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_mat_holds_the_datasets_the_swept_values_and_the_settings(results, command):
    path, expected = results
    assert command("export", path, "-o", "x.mat")[0] == 0
    found = scipy.io.loadmat("x.mat", simplify_cells=True)
    for name, array in expected.data_vars.items():
        np.testing.assert_array_equal(found[name], array.values.astype(float), strict=True)
        assert tuple(np.atleast_1d(found["dims"][name])) == array.dims and found["units"][name] == array.units
    assert found["solver"].tolist() == ["equal", "custom:µ, 'new'"] and found["max_power"].tolist() == [0.1, 1]
    settings = found["settings"]
    assert (settings["precoder"], settings["antennas"], settings["seed"]) == ("mr", 100, 2**60 + 1)
    assert "cell" not in found and "max_power" not in settings
    assert found["status_names"][mj.Status.VIOLATED] == "VIOLATED"


def test_a_npz_needs_no_pickle_and_follows_the_selection(results, command):
    path, expected = results
    assert command("export", path, "-o", "x.npz", "--at", "max_power=30dBm", "--datasets", "power,sum-rate")[0] == 0
    found = np.load("x.npz")
    assert set(found) == {
        "max_power",
        "solver",
        "trial",
        "power",
        "sum_rate",
        "dims",
        "units",
        "settings",
        "status_names",
    }
    np.testing.assert_array_equal(found["power"], expected.power[1:])
    assert found["solver"][0] == "equal" and json.loads(str(found["units"]))["power"] == "W"


def test_a_csv_has_a_row_for_each_user_or_for_what_is_asked(results, command):
    path, expected = results
    status, _, message = command("export", path, "-o", "x.csv")
    assert status == 0 and "leaves out gain, self_interference" in message
    assert command("export", path, "-o", "g.csv", "--datasets", "gain,status,self_interference")[0] == 0
    for name, inner, columns in (
        ("x.csv", ("cell", "user"), ("power", "true_rate", "energy_efficiency", "problem_max_power")),
        ("g.csv", ("receiver", "stream"), ("gain", "status", "self_interference")),
    ):
        with open(name, encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file))
        assert len(rows) == expected[columns[0]].size
        for row in rows[:: len(rows) // 17]:
            place = {dim: int(row[dim]) for dim in ("trial", *inner)}
            trial = expected.sel(max_power=float(row["max_power"]), solver=row["solver"], **place)
            assert [float(row[column]) for column in columns] == [trial[column].item() for column in columns]


@pytest.mark.parametrize("name", ["a\r=1+1", "a\n=1+1", "\t=1+1", " @x", "a\x0b=1", "a\x85=1", "a\u2028=1", '",=1'])
def test_a_schemes_name_stays_one_cell_of_text_in_a_csv(command, name):
    mj.sweep(cells=2, users=2, trials=8, min_rate=0, workers=1, schemes={name: "equal"}, out="r.h5")
    assert command("export", "r.h5", "-o", "x.csv", "--datasets", "status")[0] == 0
    rows = list(csv.reader(Path("x.csv").read_bytes().decode().splitlines()))
    assert [len(row) for row in rows] == [3] * 9
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for row in rows for cell in row)


def test_an_export_never_replaces_its_input(results, command):
    shutil.copy(results[0], "r.mat")
    Path("link.npz").symlink_to("r.mat")
    for words in ([], ["-o", "link.npz"]):
        status, _, message = command("export", "r.mat", *words, "--force")
        assert status == 2 and "also an input" in message
    assert Path("r.mat").read_bytes() == results[0].read_bytes()


def test_bad_exports_get_one_message_and_leave_no_file(results, command):
    Path("old.mat").write_text("kept")
    for words, message in {
        ("-o", "x.xlsx"): "must end in .mat",
        ("-o", "old.mat"): "already exists",
        ("-o", "x.mat", "--datasets", "powr"): "did you mean 'power'",
        ("-o", "x.csv", "--datasets", "power,gain"): "export them apart",
    }.items():
        status, _, errors = command("export", results[0], *words)
        assert status == 2 and message in errors
    assert [path.name for path in Path().iterdir()] == ["old.mat"] and Path("old.mat").read_text() == "kept"


@needs_octave
def test_octave_loads_a_mat_whole(results, command):
    path, expected = results
    command("export", path, "-o", "x.mat")
    printed = octave(
        "load x.mat; printf('%s\\n', solver{2}, units.power, strjoin(dims.power, ' '), settings.precoder, "
        "status_names{status(1, 2, 3) + 1}, class(status)); printf('%.17g\\n', rate(2, 1, 5, 3, 4), size(gain))"
    ).splitlines()
    status = mj.Status(expected.status[0, 1, 2].item()).name
    assert printed[:6] == ["custom:µ, 'new'", "W", "max_power solver trial cell user", "mr", status, "double"]
    assert list(map(float, printed[6:])) == [expected.rate[1, 0, 4, 2, 3].item(), 2, 2, 64, 15, 15]


@needs_octave
def test_the_manuals_matlab_recipes_run_under_octave(command):
    """Each page's MATLAB code and commands run in order. What the recipes print is what mimo-jax itself finds."""
    printed = []
    for page in PAGES:
        blocks = re.findall(r"^```(matlab|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
        for language, code in blocks if "matlab" in dict(blocks) else ():
            if language == "matlab":
                printed.append(octave(f"randn('state', 0); format long\n{code}"))
            for words in commands(code) if language == "sh" else ():
                status, _, errors = run_in_process(words, command)
                assert status == 0, (words, errors)
    curve, sums = (np.array(re.findall(r"-?\d+\.\d+(?:e.\d+)?", text), float) for text in printed[1:])
    with mj.load("results.h5") as results:
        expected = mj.summarize(results).energy_efficiency.sel(precoder="zf")
    np.testing.assert_allclose(curve[-5 * 2 + 1 :: 2], expected, rtol=1e-10)
    np.testing.assert_allclose(*sums, rtol=1e-10)
