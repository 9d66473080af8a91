"""What a run says while it computes."""

import sys
import time

import pytest

import mimo_jax as mj
from mimo_jax.backend.compiler import compiler
from mimo_jax.backend.context import eagerly
from mimo_jax.backend.kernel import kernel
from mimo_jax.engine.progress import Progress


@pytest.fixture(autouse=True)
def idle_compiler():
    """An earlier test may have ordered tuned code, which compiles in the background."""
    deadline = time.monotonic() + 120
    while compiler.begun > compiler.ended and time.monotonic() < deadline:
        time.sleep(0.05)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_sees_a_bar_and_a_log_sees_nothing_of_a_short_run(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with Progress(True).bar(100, 200) as advance:
        with monkeypatch.context() as patch:
            patch.setattr(compiler, "begun", compiler.ended + 2)
            time.sleep(0.25)
            advance(0)
        advance(100)
    text = capsys.readouterr().err
    if is_terminal:
        first, last = text.split("\r")[1], text.split("\r")[-1]
        assert "100/200" in first and "compiling 1 of 2" in first and "200/200" in last and "compiling" not in last
    else:
        assert not text


def test_a_kernel_counts_as_compiling_only_in_its_first_call(monkeypatch):
    monkeypatch.setenv("MIMO_JAX_CACHE", "off")  # or a second run of the tests would load it
    seen = []

    @kernel()
    def noting(x):
        seen.append(compiler.begun - compiler.ended)
        return x

    before = compiler.ended
    with eagerly():
        noting(1.0), noting(2.0)
    assert seen == [1] and compiler.ended == compiler.begun == before + 1


def test_python_is_told_of_arguments_and_the_command_of_flags(command, tmp_path):
    (tmp_path / "taken.h5").touch()
    assert "--force" in command("run", "-o", "taken.h5")[2]
    with pytest.raises(mj.InputError, match="force=True"):
        mj.sweep(out="taken.h5")
