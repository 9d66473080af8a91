import functools
import inspect
import json
import os
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.bench import agreement, report, runner, steps
from mimo_jax.bench.calls import CALLS
from mimo_jax.bench.targets import GPU, GPU_DRIVER_ON_CPU
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.study import PRESETS, preset


@pytest.mark.slow
def test_the_short_form_compares_and_times_both_back_ends(command, monkeypatch):
    comparisons, timings = steps.comparisons, steps.timings
    assert len({(step.work, step.precision, step.target) for step in timings(GPU, False, [64])}) == 16
    # A few of those steps, as each compiles anew in a process of its own.
    monkeypatch.setattr(steps, "comparisons", lambda *given: comparisons(*given)[:1])
    monkeypatch.setattr(
        steps, "timings", lambda *given: [x for x in timings(*given) if x[:2] == ("fixed-point", "float64")]
    )
    status, output, errors = command("bench", "--json", "--batches", "64", "-o", "check")
    found = json.loads(output)
    assert status == 0 and [row["agrees"] for row in found["agreement"]] == [True], errors
    assert {row["platform"] for row in found["timings"]} == {
        "cpu",
        "gpu" if found["hardware"]["gpus"] else "gpu-driver-on-cpu",
    }
    assert ("no GPU" in report.as_table(found)) != bool(found["hardware"]["gpus"])
    assert json.loads(Path("check/report.json").read_text()) == found
    assert Path("check/cpu_against_gpu.png").read_bytes().startswith(b"\x89PNG")


def test_a_check_that_runs_out_of_time_says_so_and_fails(command):
    status, output, _ = command("bench", "--seconds", "0.1", "-o", "check")
    assert status == 1 and "Out of time: paper preset" in output


def test_the_full_check_reaches_every_preset_solver_bound_and_precision():
    scenarios = [preset(name).overridden(keys.items()).scenario for name, keys in agreement.SWEEPS.values()]
    assert {name for name, _ in agreement.SWEEPS.values()} == set(PRESETS)
    for key in ("solver", "bound", "objective", "precoder"):
        reached = {value for scenario in scenarios for value in scenario.values(key)}
        assert reached == set(KEYS[key].choices) - {"auto" if key == "bound" else "fixed-point"}  # as auto resolves
    assert len({(step.case, step.precision) for step in steps.comparisons(GPU, True)}) == 2 * (
        len(scenarios) + 1
    ) + len(CALLS)


def test_the_full_check_calls_every_public_function():
    functions = {name for name in mj.__all__ if inspect.isfunction(getattr(mj, name, None))}
    assert "solve" in functions and functions <= {name for case in CALLS for name in case.split(", ")}


@pytest.mark.slow
@pytest.mark.parametrize("case", CALLS)
def test_a_public_call_agrees_on_both_back_ends(case):
    assert agreement.Comparison(case, "float64", GPU_DRIVER_ON_CPU).result()["agrees"]


@pytest.mark.skipif(jax.default_backend() != "cpu" or os.name == "nt", reason="needs a shell, and JAX without a GPU")
def test_a_card_that_is_visible_but_unused_fails_the_check(command, monkeypatch, tmp_path):
    (tool := tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: NVIDIA H100 (UUID: GPU-0)'\n")
    tool.chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    status, output, errors = command("bench", "--full")
    assert status != 0 and not output and "card is visible" in errors and "cuda13" in errors
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    assert "no GPU found" in command("bench", "--seconds", "0.1")[1]


def test_the_first_timings_come_within_three_minutes_and_before_any_comparison(monkeypatch):
    rounds = []

    def outcomes(calls, processes, deadline, *_):
        rounds.append(([call.__name__ for call in calls], deadline - time.monotonic()))
        for place, call in enumerate(calls):
            yield place, TimeoutError() if call.__name__ == "result" else 1.0

    monkeypatch.setattr(runner, "outcomes", outcomes)
    found = runner.check(True, None, 3600, lambda _: None)
    assert [set(names) for names, _ in rounds[:2]] == [{"first_call"}, {"best_time"}] and rounds[1][1] < 180
    assert [row["work"] for row in found["timings"][:2]] == ["mj.solve"] * 2
    assert len(found["timings"]) == len(steps.timings(GPU_DRIVER_ON_CPU, True, None)) or found["hardware"]["gpus"]
    assert all(row["is_comparison"] for row in found["out_of_time"]) and not report.passed(found)


def test_results_that_differ_do_not_agree():
    results = mj.sweep(users=2, solver="equal", min_rate=0, trials=16, progress=False)
    assert agreement.compare(results, results, "float64")["agrees"]
    for change in (
        {"energy_efficiency": results.energy_efficiency * (1 + 1e-4)},
        {"true_rate": results.true_rate * np.nan},
        {"status": results.status.where(results.trial > 0, 1)},
        {"status": results.status * 0 + 5},
    ):
        assert not agreement.compare(results.assign(change), results, "float64")["agrees"]


def test_a_step_that_raises_crashes_or_hangs_costs_only_itself():
    calls = [functools.partial(*call) for call in ((int, "x"), (os._exit, 7), (abs, -2), (time.sleep, 600))]
    found = {}
    for place, outcome in runner.outcomes(calls[:3], 1, time.monotonic() + 300):
        found[place] = outcome
    assert "ValueError" in str(found[0]) and "status 7" in str(found[1]) and found[2] == 2
    ((_, outcome),) = runner.outcomes(calls[3:], 1, time.monotonic() + 1)
    with pytest.raises(TimeoutError):
        raise outcome


def test_only_essential_steps_may_pass_the_deadline():
    calls = [functools.partial(abs, -2), functools.partial(abs, -3)]
    found = dict(runner.outcomes(calls, 1, time.monotonic(), essential=1, extension=300))
    assert found[0] == 2 and isinstance(found[1], TimeoutError)
