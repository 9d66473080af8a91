"""What a run says while it computes, on a clock that the test turns."""

import sys
import types

import pytest

import mimo_jax as mj
from mimo_jax.backend.kernel import compilations, kernel
from mimo_jax.engine import progress
from mimo_jax.engine.study import study_from


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_the_time_left_leaves_out_every_compilation(clock, capsys):
    """Ten trials take 10 s, and a compilation 100 s."""
    with progress.Progress(True).bar(100, 200) as advance:

        def after(seconds, trials):
            clock.now += seconds
            advance(trials)

        for _ in range(2):
            with compilations:
                after(100, 0)
            after(10, 10)
            after(10, 10)
    said = [line.split(", ")[-1] for line in capsys.readouterr().err.splitlines()]
    assert said == [
        "compiling",
        "estimating the time left",
        "0:01:20 left",
        "0:01:20 left after compiling",
        "0:01:10 left",
        "0:01:00 left",
    ]


def test_a_kernel_counts_as_compiling_only_in_its_first_call():
    seen = []

    @kernel()
    def noting(x):
        seen.append(compilations.begun - compilations.ended)
        return x

    before = compilations.ended
    noting(1.0), noting(2.0)
    assert seen == [1] and compilations.ended == compilations.begun == before + 1


def test_a_notebook_gets_one_line_that_fills(clock, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    with progress.Progress(True).bar(0, 100) as advance:
        for _ in range(100):
            clock.now += 0.05
            advance(1)
    text = capsys.readouterr().err
    frames = text.split("\r")[1:]
    assert text.count("\n") == 1 and 10 < len(frames) < 30
    assert "█" not in frames[0] and "compiling" in frames[0] and "░" not in frames[-1] and "100 of 100" in frames[-1]


def test_python_is_told_of_arguments_and_the_command_of_flags(command, tmp_path):
    (tmp_path / "taken.h5").touch()
    assert "--force" in command("run", "-o", "taken.h5")[2]
    with pytest.raises(mj.InputError, match="force=True"):
        mj.sweep(out="taken.h5")


def test_warnings_are_about_what_the_user_set(recwarn):
    study_from(None, {"estimator": "mmse", "bound": "none"}.items())[0].scenario.review()
    assert not recwarn
    with pytest.warns(mj.ModelWarning, match="uncertainty has no effect.*Sweep outage instead"):
        study_from("robust", {"uncertainty": [0.01, 0.1]}.items())[0].scenario.review()
