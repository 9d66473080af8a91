import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

import mimo_jax as mj

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1.h5"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run paper --antenas 5", "did you mean '--antennas'"),
        ("run papr", "did you mean 'paper'"),
        ("run --bound exakt", "did you mean 'exact'"),
        ("run --max-power -1", "max_power must be above 0"),
        ("run --min-distance 600", "cell_radius"),
        ("run --antennas 5 -M 6", "antennas is given twice"),
        ("run -o nowhere/out.h5", "no folder"),
        ("run -o notes.txt", "already exists"),
        ("run --trials 0", "trials must be"),
        ("run --shard 3/3", "I from 0"),
        ("run --save gain --bound exact", "cannot go with"),
        ("run --solver nosuchmodule:f", "cannot import"),
        ("run --solver math:pi", "is not a function"),
        ("run paper --trials 4e9", "TiB of disk"),
        ("run textbook --antennas 1e6", "of memory"),
        ("run missing.toml", "cannot read"),
        ("summary notes.txt", "not a results file"),
        ("summary other.h5", "not a results file"),
        ("summary newer.h5", "newer format"),
        ("run newer.h5", "newer format"),
        ("summary old.h5 --against bound=exact", "Choose from none, triangle"),
        ("plot old.h5 -o figure.doc", ".png, .pdf or .svg"),
        ("plot old.h5 --x users", "not swept"),
        ("merge old.h5 -o out.h5", "not a shard"),
        ("sumary", "did you mean 'summary'"),
    ],
)
def test_bad_input_gets_one_message_before_any_work(command, words, message):
    Path("notes.txt").write_text("mine")
    h5py.File("other.h5", "w").close()
    shutil.copy(FIXTURE, "old.h5")
    with h5py.File(shutil.copy(FIXTURE, "newer.h5"), "r+") as file:
        file.attrs["format_version"] = 3
    before = sorted(os.listdir())
    status, output, errors = command(*words.split())
    assert status == 2 and not output and errors.count("error:") == 1 and message in errors
    assert "Computing" not in errors
    assert sorted(os.listdir()) == before and Path("notes.txt").read_text() == "mine"


def test_asking_for_a_missing_gpu_names_the_extra(command):
    import jax

    if jax.default_backend() != "cpu":
        pytest.skip("this machine has a GPU")
    status, _, errors = command("run", "--device", "gpu")
    assert status == 2 and "[cuda]" in errors


def test_run_summary_and_plot(command, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("scheme.py").write_text("def tenth(problem):\n    return problem.max_power.repeat(2) / 10\n")
    words = ["run", "-K", "2", "--Max_Power", "-20:25:30dBm", "--solver", "auto,scheme:tenth", "--trials", "16"]
    words += ["--min-rate", "0", "--starts", "1"]
    status, output, errors = command(*words, "--dry-run")
    assert status == 0 and "6 points" in output and "memory" in output and not Path("results.h5").exists()
    status, output, errors = command(*words)
    assert status == 0 and not output and "on cpu" in errors
    assert "Paired differences" in command("summary", "results.h5", "--against", "solver=custom:tenth")[1]
    rows = json.loads(command("summary", "results.h5", "--json", "--at", "solver=auto")[1])
    assert [row["max_power"] for row in rows] == pytest.approx([1e-5, 10**-2.5, 1])
    assert mj.plot(mj.load("results.h5")).axes[0].get_xlabel() == "Max power (dBm)"
    assert command("plot", "results.h5", "-o", "figure.svg")[0] == 0 and "<svg" in Path("figure.svg").read_text()
    status, _, errors = command("run", "results.h5", "-o", "again.h5")
    assert status == 2 and "--solver module:function" in errors


@pytest.mark.parametrize(
    "words", [["run", "--help"], ["solve", "--help"], ["summary", FIXTURE], ["plot", FIXTURE, "-o", "f.png"]]
)
def test_reading_and_help_never_import_jax(tmp_path, words):
    code = "import sys; from mimo_jax.cli.main import main; assert main(sys.argv[1:]) == 0 and 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, *words], cwd=tmp_path, check=True, capture_output=True)
