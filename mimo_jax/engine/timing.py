"""Timing this machine's devices against each other."""

import contextlib
import functools
import platform
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mimo_jax import __version__
from mimo_jax.allocation.options import Options
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.compiler import core_count
from mimo_jax.engine.drawing import draw_task
from mimo_jax.engine.progress import Progress
from mimo_jax.engine.run import run
from mimo_jax.engine.task import Task
from mimo_jax.engine.workers import devices_for, one_blas_thread
from mimo_jax.runtime import eagerly
from mimo_jax.scenario.errors import ModelWarning
from mimo_jax.scenario.sources import preset
from mimo_jax.scenario.status import Status, counts_as_feasible

_PRECISIONS = ("float64", "float32")
_SOLVERS = ("fixed-point", "subgradient")
_AGREEMENT = 1e-3


def processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _timed(call: Callable[[], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The result, the best time, and how much longer the first call took: compiling, or loading from the cache."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return result, min(times[1:]), max(times[0] - min(times[1:]), 0)


def _row(work: str, device: Any, precision: str, trials: int, seconds: float, warm_up: float) -> dict[str, Any]:
    print(f"timed {work}, {precision}, {trials:,} trials on {device}", file=sys.stderr, flush=True)
    names = {"work": work, "device": str(device), "platform": device.platform, "precision": precision}
    return names | {"batch": trials, "trials_per_second": trials / seconds, "compile_seconds": warm_up}


def _kernels(device: Any, precision: str, batch: int) -> tuple[list[dict[str, Any]], Any]:
    """The draw and each solver on one device, and the fast solver's solution."""
    point = preset("paper").overridden({"antennas": 100, "uncertainty": 0.01}.items()).scenario.point(())
    task = Task((((), point),), range(batch), (1, batch), 0, precision, ())
    with eagerly(device, task.gains), one_blas_thread():
        drawn, *times = _timed(lambda: draw_task(task, set()))
        rows, solutions = [_row("draw", device, precision, batch, *times)], []
        for solver in _SOLVERS:
            options = Options(solver=solver, on_cpu=device.platform == "cpu")
            (solution, _), *times = _timed(functools.partial(solve_rows, drawn.problem, np.ones(batch, bool), options))
            rows.append(_row(solver, device, precision, batch, *times))
            solutions.append(jax.tree.map(np.asarray, solution))
    return rows, solutions[0]


def _agreement(solution: Any, reference: Any) -> dict[str, Any]:
    feasible, known = (counts_as_feasible(x.status, x.energy_efficiency) for x in (solution, reference))
    both = feasible & known
    difference = float(
        solution.energy_efficiency[both].mean(dtype=float) / reference.energy_efficiency[both].mean() - 1
    )
    same = float((feasible == known).mean())
    return {
        "solved_share": float((solution.status[feasible] == Status.SOLVED).mean()),
        "same_verdict_share": same,
        "mean_difference": difference,
        "agrees": abs(difference) <= _AGREEMENT and same >= 1 - _AGREEMENT,
    }


def measure(batches: Sequence[int] | None) -> dict[str, Any]:
    gpus = [device for device in devices_for("auto") if device.platform != "cpu"]
    devices = [devices_for("cpu")[0], *gpus]
    batches = sorted(batches or (256, 4096, *([65536] if gpus else [])))
    rows, agreement, reference = [], [], None
    for device in devices:
        for precision in _PRECISIONS:
            for batch in batches:
                timed, solution = _kernels(device, precision, batch)
                rows += timed
            if reference is None:
                reference = solution
            else:
                agreement.append({"device": str(device), "precision": precision} | _agreement(solution, reference))
    for device in devices[:2]:
        for precision in _PRECISIONS:
            settings = {"device": device.platform, "precision": precision, "trials": min(1000, batches[-1])}
            study = preset("paper").overridden(settings.items())
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                _, *times = _timed(functools.partial(run, study, None, Progress(shown=False)), repeats=1)
            rows.append(
                _row(
                    "paper sweep",
                    device,
                    precision,
                    study.options.trials * int(np.prod(study.scenario.shape)),
                    *times,
                )
            )
    return {
        "hardware": {"cpu": processor(), "cores": core_count(), "gpus": [gpu.device_kind for gpu in gpus]},
        "versions": {"mimo-jax": __version__, "jax": jax.__version__, "python": platform.python_version()},
        "timings": rows,
        "agreement": agreement,
    }


def as_table(report: dict[str, Any]) -> str:
    hardware = report["hardware"]
    gpus = ", ".join(hardware["gpus"]) or "no GPU found, so these are the CPU's rows alone"
    lines = [
        f"CPU: {hardware['cpu']}, {hardware['cores']} core(s). GPU: {gpus}.",
        ", ".join(f"{name} {version}" for name, version in report["versions"].items()),
        "The paper's system at M = 100 and a = 0.01. Kernels run from one thread; the sweep uses every core or GPU.",
        "",
        f"{'work':12} {'precision':9} {'batch':>7} {'device':>8} {'trials/s':>12} {'× CPU':>7} {'compile (s)':>12}",
    ]
    on_cpu = {
        (r["work"], r["precision"], r["batch"]): r["trials_per_second"]
        for r in report["timings"]
        if r["platform"] == "cpu"
    }
    for row in sorted(
        report["timings"], key=lambda r: (r["work"] == "paper sweep", r["work"], r["precision"], r["batch"])
    ):
        ratio = row["trials_per_second"] / on_cpu[row["work"], row["precision"], row["batch"]]
        device = "cpu" if row["platform"] == "cpu" else row["device"]
        lines.append(
            f"{row['work']:12} {row['precision']:9} {row['batch']:7,} {device:>8} "
            f"{row['trials_per_second']:12,.0f} {ratio:7.2f} {row['compile_seconds']:12.1f}"
        )
    lines.append("\nAgainst the CPU in float64:")
    lines += [
        f"{row['device']} {row['precision']}: {'agrees' if row['agrees'] else 'DISAGREES'}; mean efficiency "
        f"{row['mean_difference']:+.1e}, same verdict on "
        f"{row['same_verdict_share']:.2%}, {row['solved_share']:.2%} solved"
        for row in report["agreement"]
    ]
    return "\n".join(lines)
