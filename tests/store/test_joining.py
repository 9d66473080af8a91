"""Stored trials are joined with new ones only if the same model and the same solver made them."""

import json
import os
import sys
import traceback
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.store import journal
from mimo_jax.store.parts import read_part

SMALL = {"cells": 2, "users": 2, "trials": 8, "workers": 1, "min_rate": 0}
REUSE = {"interference": ["all", "other-pilots"], "pilot_reuse": [1, 2]}
ADDED = ("model_version", "solver_fingerprints")


def level(watts, name="flat"):
    def solver(_):
        return np.full(4, watts)

    solver.__name__ = name
    return solver


def sweep(source=None, **keys):
    return mj.sweep(source, **SMALL | keys)


def stop_at_the_end(monkeypatch, **keys):
    """Leave every trial in the parts of an unfinished run."""

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(journal, "publish", interrupt)
        sweep(**keys)


def as_first_release(path):
    """Remove what the first release did not record. Iterations of -1 mark the file's trials."""
    with h5py.File(path, "r+") as file:
        for name in set(ADDED) & set(file.attrs):
            del file.attrs[name]
        file["iterations"][...] = -1


def parts_as_first_release(folder):
    for path in Path(folder).glob("*.part"):
        part = read_part(path)
        blocks, run = list(part.blocks()), part.run
        run["attributes"] = {n: x for n, x in run["attributes"].items() if n not in ADDED}
        layouts = [(b.point, b.first, {n: (x.dtype.str, x.shape) for n, x in b.data.items()}) for b in blocks]
        members = {name: b"".join(block.data[name].tobytes() for block in blocks) for name in run["names"]}
        members["index"] = json.dumps({"run": run, "blocks": layouts})
        members["iterations"] = b"\xff" * len(members["iterations"])
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)


def stored_share(results):
    return (results.iterations == -1).mean("trial").values.tolist()


def test_outdated_points_warn_and_are_recomputed_while_the_others_are_kept(command):
    sweep(solver="equal", out="old.h5", **REUSE)
    as_first_release("old.h5")
    with pytest.warns(mj.ModelWarning, match=r"1 point\(s\) of old.h5 are wrong"), mj.load("old.h5") as old:
        assert old.power.notnull().all()
    for words in (["summary"], ["plot"], ["plot", "--kind", "cdf"]):
        status, _, message = command(*words, "old.h5")
        assert status == 0 and message.count("are wrong") == 1
    assert "wrong" not in command("summary", "old.h5", "--at", "pilot_reuse=1")[2]
    with pytest.warns(mj.ModelWarning, match="8 trials of old.h5 are recomputed"):
        sweep("old.h5", trials=16, out="new.h5")
    with mj.load("new.h5") as new:
        assert stored_share(new) == [[0.5, 0.5], [0.5, 0]] and new.model_version == 2 and new.format_version == 1


def test_outdated_parts_are_recomputed(command, monkeypatch):
    stop_at_the_end(monkeypatch, solver="equal", out="out.h5", **REUSE)
    parts_as_first_release("out.h5.parts")
    assert "are wrong" in command("summary", "out.h5")[2]
    with pytest.warns(mj.ModelWarning, match="8 trials of out.h5.parts are recomputed"):
        stop_at_the_end(monkeypatch, solver="equal", out="out.h5", **REUSE)
    message = command("summary", "out.h5")[2]
    assert "32 of 32" in message and "wrong" not in message
    assert stored_share(sweep(solver="equal", out="out.h5", **REUSE)) == [[1, 1], [1, 0]]


def test_outdated_shards_merge_only_with_each_other(command):
    for shard in range(2):
        sweep(solver="equal", out=f"{shard}.h5", shard=(shard, 2), **REUSE)
    as_first_release("0.h5")
    status, _, message = command("merge", "0.h5", "1.h5", "-o", "all.h5")
    assert status == 2 and "0.h5 cannot be merged" in message and "pilot_reuse" in message
    assert command("run", "0.h5", "-o", "mended.h5")[0] == 0
    status, _, message = command("merge", "mended.h5", "1.h5", "-o", "all.h5")
    assert status == 0 and "warning" not in message
    as_first_release("1.h5")
    status, _, message = command("merge", "0.h5", "1.h5", "-o", "old.h5")
    assert status == 0 and "are wrong" in message and "are wrong" in command("summary", "old.h5")[2]


def test_results_without_fingerprints_still_merge_extend_and_resume(command, monkeypatch):
    keys = {"solver": level(0.1), "interference": "other-pilots"}
    for shard in range(2):
        sweep(out=f"{shard}.h5", shard=(shard, 2), **keys)
    as_first_release("0.h5")
    status, _, message = command("merge", "0.h5", "1.h5", "-o", "all.h5")
    assert status == 0 and "cannot check" in message and "0.h5" in message
    with pytest.raises(ValueError, match="has changed"):
        sweep("all.h5", solver=level(0.2))
    with pytest.warns(mj.ModelWarning, match="cannot check that the solver custom:flat"):
        assert stored_share(sweep("0.h5", shard=None, **keys)) == 0.5
    stop_at_the_end(monkeypatch, out="out.h5", **keys)
    parts_as_first_release("out.h5.parts")
    with pytest.warns(mj.ModelWarning, match="cannot check"):
        assert stored_share(sweep(out="out.h5", **keys)) == 1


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
