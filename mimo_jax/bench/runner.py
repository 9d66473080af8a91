"""Running the steps of a check against a deadline.

Most of the time is compiling, so several processes compile and compare side by side. The timings then run one at a
time. As every step runs apart, one that crashes or outlasts the deadline costs only its own result.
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

from mimo_jax.backend.devices import describe_hardware, find_devices
from mimo_jax.bench import steps
from mimo_jax.bench.report import format_agreement, format_timing
from mimo_jax.bench.targets import GPU, GPU_DRIVER_ON_CPU
from mimo_jax.bench.timing import Timing
from mimo_jax.core.limits import core_count, memory_limit
from mimo_jax.core.version import __version__

_MOST_PROCESSES = 12
_BYTES_A_PROCESS = 4 * 2**30
"""On the host and on the card."""
_COMPILING_SHARE = 0.72
"""Of the time allowed. The rest is kept for the timings, unless a comparison still needs it."""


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


def check(full: bool, batches: Sequence[int] | None, seconds: float, say: Callable[[str], None]) -> dict[str, Any]:
    """Compare and time the targets within about `seconds`, saying each result as it comes. Returns the report."""
    begun = time.monotonic()
    gpus = [device for device in find_devices("auto") if device.platform != "cpu"]
    other = GPU if gpus else GPU_DRIVER_ON_CPU
    report: dict[str, Any] = {
        "hardware": {"cpu": _describe_processor(), "cores": core_count(), "gpus": [gpu.device_kind for gpu in gpus]},
        "versions": {"mimo-jax": __version__, "jax": jax.__version__, "python": platform.python_version()},
    } | {name: [] for name in ("timings", "agreement", "failed", "out_of_time")}
    comparisons, timings = steps.comparisons(other, full), steps.timings(other, full, batches)
    memory = min(memory_limit(), describe_hardware(gpus).memory) if gpus else memory_limit()
    processes = max(min(core_count(), _MOST_PROCESSES, memory // _BYTES_A_PROCESS), 1)
    say(f"Comparing cpu with {other.label} in {len(comparisons)} cases, then {len(timings)} timings.")

    def tell(message: str) -> None:
        say(f"[{time.monotonic() - begun:3.0f} s] {message}")

    def went_well(step: Any, outcome: Any) -> bool:
        name = ", ".join(str(getattr(part, "label", part)) for part in step if part)
        if isinstance(outcome, TimeoutError):
            report["out_of_time"].append({"step": name, "is_comparison": step in comparisons})
        elif isinstance(outcome, StepFailed):
            report["failed"].append({"step": name, "error": str(outcome)})
            tell(f"FAILED: {name}: {outcome}")
        return not isinstance(outcome, Exception)

    everything, first_calls = [*comparisons, *timings], {}
    calls: list[Callable[[], Any]] = [*(x.result for x in comparisons), *(x.first_call for x in timings)]
    for_timings = (1 - _COMPILING_SHARE) * seconds
    for place, outcome in outcomes(calls, processes, begun + seconds - for_timings, len(comparisons), for_timings):
        if not went_well(everything[place], outcome):
            continue
        if place < len(comparisons):
            report["agreement"].append(outcome)
            tell(format_agreement(outcome))
        else:
            first_calls[step := timings[place - len(comparisons)]] = outcome
            tell(f"compiled {step.work}, {step.precision}, {step.batch:,} trials on {step.target.label}")
    compiled = [step for step in timings if step in first_calls]
    for place, outcome in outcomes([step.best_time for step in compiled], 1, begun + seconds):
        if went_well(compiled[place], outcome):
            report["timings"].append(_tabulate_timing(compiled[place], outcome, first_calls[compiled[place]]))
            tell(format_timing(report["timings"][-1], report["timings"]))
    return report | {"seconds": time.monotonic() - begun}
