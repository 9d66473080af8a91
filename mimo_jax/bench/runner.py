"""Running the steps of a check against a deadline.

Most of the time is compiling, so several processes compile and compare side by side. The timings then run one at a
time. The first few go through both phases ahead of everything else. As every step runs apart, one that crashes or
outlasts the deadline costs only its own result.
"""

import contextlib
import dataclasses
import multiprocessing
import os
import platform
import signal
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import jax

from mimo_jax.backend.devices import describe_hardware
from mimo_jax.bench import steps
from mimo_jax.bench.agreement import Comparison
from mimo_jax.bench.report import format_agreement, format_timing
from mimo_jax.bench.targets import GPU, GPU_DRIVER_ON_CPU, find_gpus
from mimo_jax.bench.timing import Timing
from mimo_jax.core.limits import core_count, memory_limit
from mimo_jax.core.version import __version__

_MOST_PROCESSES = 12
_BYTES_A_PROCESS = 4 * 2**30
"""On the host and on the card."""
_COMPILING_SHARE = 0.72
"""Of the time allowed. The rest is kept for the timings, unless a comparison still needs it."""

_FIRST_SECONDS, _FIRST_SHARE = 170, 0.4
"""The first timings get at most this long, and this share of the time allowed."""
_MOST_FIRST_TIMINGS = 6


class StepFailed(Exception):
    """A step raised, crashed or ran out of time."""


def _serve(connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops us
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with contextlib.suppress(EOFError):
        while True:
            step = connection.recv()
            try:
                connection.send(step())
            except Exception:
                connection.send(StepFailed(traceback.format_exc()))


def outcomes(
    calls: Sequence[Callable[[], Any]], processes: int, deadline: float, essential: int = 0, extension: float = 0
) -> Iterator[tuple[int, Any]]:
    """Each call's place and its result or `StepFailed`, as it ends.

    `deadline` is on the monotonic clock. It is `extension` seconds later until the first `essential` calls have ended.
    """
    context, waiting = multiprocessing.get_context("spawn"), list(range(len(calls)))
    servers: dict[Connection, Any] = {}
    running: dict[Connection, int] = {}

    def seconds_left() -> float:
        is_extended = any(place < essential for place in (*running.values(), *waiting))
        return deadline + extension * is_extended - time.monotonic()

    try:
        while (waiting or running) and seconds_left() > 0:
            while waiting and len(running) < processes:
                if not (ours := next((idle for idle in servers if idle not in running), None)):
                    ours, theirs = context.Pipe()
                    servers[ours] = context.Process(target=_serve, args=(theirs,), daemon=True)
                    servers[ours].start()
                    theirs.close()
                running[ours] = waiting.pop(0)
                ours.send(calls[running[ours]])
            ready: list[Any] = wait(list(running), seconds_left())
            for connection in ready:
                try:
                    outcome = connection.recv()
                except (EOFError, OSError):
                    servers[connection].join()
                    outcome = StepFailed(f"the process ended with status {servers.pop(connection).exitcode}")
                yield running.pop(connection), outcome
    finally:
        for server in servers.values():
            server.kill()
            server.join()
    yield from ((place, TimeoutError("out of time")) for place in (*running.values(), *waiting))


def _describe_processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _tabulate_timing(step: Timing, seconds: float, first_call: float) -> dict[str, Any]:
    names = {"work": step.work, "device": step.target.label, "platform": step.target.label, "precision": step.precision}
    settings = {"driver": dataclasses.asdict(step.driver)} if step.driver else {}
    speed = {"trials_per_second": step.batch / seconds, "compile_seconds": max(first_call - seconds, 0)}
    return names | {"batch": step.batch} | settings | speed


def _name_step(step: Comparison | Timing) -> str:
    return ", ".join(str(getattr(part, "label", part)) for part in step if part)


def check(full: bool, batches: Sequence[int] | None, seconds: float, say: Callable[[str], None]) -> dict[str, Any]:
    """Compare and time the targets within about `seconds`, saying each result as it comes. Returns the report."""
    begun = time.monotonic()
    gpus = find_gpus()
    other = GPU if gpus else GPU_DRIVER_ON_CPU
    report: dict[str, Any] = {
        "hardware": {"cpu": _describe_processor(), "cores": core_count(), "gpus": [gpu.device_kind for gpu in gpus]},
        "versions": {"mimo-jax": __version__, "jax": jax.__version__, "python": platform.python_version()},
    } | {name: [] for name in ("timings", "agreement", "failed", "out_of_time")}
    comparisons, timings = steps.comparisons(other, full), steps.timings(other, full, batches)
    memory = min(memory_limit(), describe_hardware(gpus).memory) if gpus else memory_limit()
    processes = max(min(core_count(), _MOST_PROCESSES, memory // _BYTES_A_PROCESS), 1)
    say(f"Comparing cpu with {other.label} in {len(timings)} timings and {len(comparisons)} cases.")

    def tell(message: str) -> None:
        say(f"[{time.monotonic() - begun:3.0f} s] {message}")

    def went_well(step: Comparison | Timing, outcome: Any) -> bool:
        if isinstance(outcome, StepFailed):
            report["failed"].append({"step": _name_step(step), "error": str(outcome)})
            tell(f"FAILED: {_name_step(step)}: {outcome}")
            left.remove(step)
        return not isinstance(outcome, Exception)

    def run(comparisons: list[Comparison], timings: list[Timing], deadline: float) -> None:
        everything: list[Any] = [*comparisons, *(step for step in timings if step not in first_calls)]
        calls = [step.result if step in comparisons else step.first_call for step in everything]
        for_timings = (1 - _COMPILING_SHARE) * (deadline - time.monotonic())
        for place, outcome in outcomes(calls, processes, deadline - for_timings, len(comparisons), for_timings):
            if not went_well(step := everything[place], outcome):
                continue
            if step in comparisons:
                left.remove(step)
                report["agreement"].append(outcome)
                tell(format_agreement(outcome))
            else:
                first_calls[step] = outcome
                tell(f"compiled {step.work}, {step.precision}, {step.batch:,} trials on {step.target.label}")
        compiled = [step for step in timings if step in first_calls]
        for place, outcome in outcomes([step.best_time for step in compiled], 1, deadline):
            if went_well(step := compiled[place], outcome):
                left.remove(step)
                report["timings"].append(_tabulate_timing(step, outcome, first_calls[step]))
                tell(format_timing(report["timings"][-1], report["timings"]))

    left: list[Comparison | Timing] = [*comparisons, *timings]
    first_calls: dict[Timing, float] = {}
    pairs = max(min(processes, _MOST_FIRST_TIMINGS) // 2, 1)
    run([], timings[: 2 * pairs], begun + min(_FIRST_SECONDS, _FIRST_SHARE * seconds))
    run(comparisons, [step for step in timings if step in left], begun + seconds)
    report["out_of_time"] = [{"step": _name_step(step), "is_comparison": step in comparisons} for step in left]
    return report | {"seconds": time.monotonic() - begun}
