"""Stored trials are joined with new ones only if the same solver made them."""

import json
import os
import sys
import traceback
from pathlib import Path

import h5py
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.store import journal
from tests.store.rigging import interrupt

SMALL = {"cells": 2, "users": 2, "trials": 8, "workers": 1, "min_rate": 0}


def level(watts, name="flat"):
    def solver(_):
        return np.full(4, watts)

    solver.__name__ = name
    return solver


def sweep(source=None, **keys):
    return mj.sweep(source, **SMALL | keys)


def stop_at_the_end(monkeypatch, **keys):
    """Leave every trial in the parts of an unfinished run."""

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(journal, "publish", interrupt)
        sweep(**keys)


def test_a_shard_without_fingerprints_merges_with_a_warning(command):
    for shard in range(2):
        sweep(out=f"{shard}.h5", shard=(shard, 2), solver=level(0.1))
    with h5py.File("0.h5", "r+") as file:
        del file.attrs["solver_fingerprints"]
    status, _, message = command("merge", "0.h5", "1.h5", "-o", "all.h5")
    assert status == 0 and "cannot check" in message and "0.h5" in message
    with pytest.raises(ValueError, match="has changed"):
        sweep("all.h5", solver=level(0.2))


def test_extending_refuses_a_changed_solver_unless_told(command):
    sweep(solver=["equal", level(0.1)], out="first.h5")
    assert (sweep("first.h5", solver=level(0.1), trials=16).power == 0.1).all()
    with pytest.raises(ValueError, match="custom:flat has changed.*allow_changed_solver"):
        sweep("first.h5", solver=level(0.2), trials=16, out="more.h5", force=True)
    assert os.listdir() == ["first.h5"]
    assert (sweep("first.h5", solver=level(0.2), antennas=50).power == 0.2).all()  # no stored trial is joined
    with pytest.warns(mj.ModelWarning, match="two versions"):
        mixed = sweep("first.h5", solver=level(0.2), trials=16, allow_changed_solver=True)
    assert mixed.power.values[:, 0, 0].tolist() == [0.1] * 8 + [0.2] * 8


@pytest.mark.parametrize(("option", "watts"), [("allow_changed_solver", 0.1), ("force", 0.2)])
def test_resuming_refuses_a_changed_solver_unless_told(command, monkeypatch, capsys, option, watts):
    stop_at_the_end(monkeypatch, solver=["equal", level(0.1)], out="out.h5")
    with pytest.raises(ValueError, match="custom:flat has changed"):
        sweep(solver=["equal", level(0.2)], out="out.h5")
    with pytest.warns(mj.ModelWarning, match="solver custom:flat"):
        results = sweep(solver=["equal", level(0.2)], out="out.h5", **{option: True})
    assert (results.power.sel(solver="custom:flat") == watts).all()
    assert f"Resumed: {8 if option == 'force' else 16} of 16" in capsys.readouterr().err


def test_merging_refuses_a_changed_solver_unless_told(command):
    for name, shard, watts in (("a", 0, 0.1), ("b", 1, 0.1), ("c", 1, 0.2)):
        sweep(solver=level(watts), out=f"{name}.h5", shard=(shard, 2))
    assert "warning" not in command("merge", "a.h5", "b.h5", "-o", "same.h5")[2] and os.path.exists("same.h5")
    status, _, message = command("merge", "a.h5", "c.h5", "-o", "mixed.h5")
    assert status == 2 and "custom:flat of c.h5 is another version" in message and not os.path.exists("mixed.h5")
    assert command("merge", "a.h5", "c.h5", "-o", "mixed.h5", "--allow-changed-solver")[0] == 0


def test_trials_are_not_reused_for_a_key_that_is_now_set(command):
    fields = {"gain": np.tile(np.eye(4), (8, 1, 1)), "noise": 1, "max_power": 8, "circuit_power": 1}
    keys = {"solver": "equal", "workers": 1}
    first = mj.sweep(mj.Problem(**fields), out="first.h5", **keys)
    assert (first.power == 8).all()
    # 1 W is the key's default, which the first run recorded but did not apply.
    assert (mj.sweep("first.h5", channel=mj.Problem(**fields), max_power=1, **keys).power == 1).all()


def test_without_the_true_channels_nothing_delivered_is_stored_merged_or_reused(command, capsys):
    estimate = np.random.default_rng(0).normal(size=(8, 1, 1, 2, 4)) + 0j
    keys = {"solver": "equal", "workers": 1, "noise": 1, "circuit_power": 1, "min_rate": 0, "uncertainty": 0.01}
    for shard in range(2):
        mj.sweep(mj.Channels(estimate), shard=(shard, 2), out=f"{shard}.h5", **keys)
    assert command("merge", "0.h5", "1.h5", "-o", "all.h5")[0] == 0
    again = mj.sweep("all.h5", channel=mj.Channels(estimate), workers=1)
    assert "Reused 8 of 8" in capsys.readouterr().err
    with mj.load("all.h5") as merged:
        for results in (merged, again):
            assert not results.has_truth and "rate" in results
            assert not [name for name in results if name.startswith(("true_", "below_")) or name == "jain_index"]


def test_a_solver_that_counts_its_calls_is_still_itself(command):
    calls = []

    def counting(_):
        calls.append(1)
        return np.full(4, 0.1)

    sweep(solver=counting, out="first.h5")
    sweep("first.h5", solver=counting, trials=16)
    assert len(calls) == 16


NAMES = ["wf(a=1, b=2)", "wf(a=1", "[x]", "a,,b", "q\"'\\", "µ水ﬁ ", "a\nb", "x,equal", "1:2", ""]


def test_any_name_gives_a_file_that_opens_and_can_be_chosen_from(command):
    sweep(solver=["equal", *(level(0.1, name) for name in [*NAMES, "\0\ud800"])], out="all.h5")
    for name in (f"custom:{name}" for name in NAMES):
        for text, chosen in ((name, [name]), (f"equal, {name}", ["equal", name]), (f"[{name},]", [name])):
            rows = json.loads(command("summary", "all.h5", "--json", "--at", f"solver={text}")[1])
            assert [row["solver"] for row in rows] == chosen
        assert command("summary", "all.h5", "--against", f"solver={name}")[0] == 0
    assert command("summary", "all.h5", "--at", "solver=custom:wf")[0] == 2
    sweep(solver=level(0.1, NAMES[0]), out="one.h5")
    assert command("summary", "one.h5")[0] == 0
    assert sweep("one.h5", solver=level(0.1, NAMES[0]), trials=16).sizes["trial"] == 16


def test_numbered_namesakes_never_take_another_solvers_name():
    results = sweep(solver=[level(0.1, "f"), level(0.2, "f"), level(0.3, "f-2")])
    assert results.power.max(["trial", "cell", "user"]).to_series().to_dict() == {
        "custom:f": 0.1,
        "custom:f-3": 0.2,
        "custom:f-2": 0.3,
    }


FAILING = """
import os, sys
import mimo_jax as mj
def fragile(problem):
    if os.path.exists("fail"):
        {}
    return problem.max_power.repeat(2) / 10
"""


@pytest.mark.parametrize(
    ("line", "kind"),
    [
        ("open('missing.npy')", FileNotFoundError),
        ("raise BrokenPipeError", BrokenPipeError),
        ("raise MemoryError", MemoryError),
        ("sys.exit(0)", RuntimeError),
        ("sys.exit('no licence')", RuntimeError),
        ("next(iter([]))", RuntimeError),
        ("mj.solve(None)", ValueError),
    ],
)
def test_an_error_in_a_solver_keeps_its_traceback_and_the_finished_work(command, monkeypatch, line, kind):
    monkeypatch.setattr(sys, "path", [os.getcwd(), *sys.path])
    monkeypatch.delitem(sys.modules, "fragile_scheme", raising=False)
    Path("fragile_scheme.py").write_text(FAILING.format(line))
    Path("fail").touch()
    words = ["run", *(f"--{name}={x}" for name, x in SMALL.items()), "--solver", "equal,fragile_scheme:fragile"]
    status, _, message = command(*words)
    assert status == 1 and "line 6, in fragile" in message and "error: the solver fragile failed" in message
    with pytest.raises(kind) as caught:
        sweep(solver=sys.modules["fragile_scheme"].fragile)
    shown = "".join(traceback.format_exception(caught.value))
    assert "line 6, in fragile" in shown and "the solver fragile" in shown
    os.remove("fail")
    status, _, message = command(*words)
    del sys.modules["fragile_scheme"]
    assert status == 0 and "Resumed: 8 of 16" in message


@pytest.mark.parametrize("answer", [None, ["a"] * 4, [1, [2, 3], 4, 5], np.ones(4) * 1j])
def test_an_answer_that_is_not_powers_names_the_solver(answer):
    with pytest.raises(ValueError, match="solver lambda must return 4 real powers"):
        sweep(solver=lambda _: answer)
