"""Timing a thread's work without the time that it spends on tracing and compiling."""

import contextlib
import math
import threading
import time
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax


class Lap(NamedTuple):
    """The seconds of one call of a user's function."""

    elapsed: float
    computing: float
    """The processor time of its own thread."""
    others: float
    """That of the process's other threads meanwhile."""


class Stopwatch:
    """Times the block that it is entered for, on this thread."""

    def __init__(self) -> None:
        self.laps: dict[Hashable, Lap] = {}
        self.pauses: list[tuple[float, float]] = []
        """The beginning and the end of each span that is left out. They may overlap."""
        self.is_in_lap = False

    def __enter__(self) -> "Stopwatch":
        self._outer, _thread.stopwatch, self._begun = _thread.stopwatch, self, time.perf_counter()
        return self

    def __exit__(self, *_: Any) -> None:
        self.paused = _measure_union(self.pauses)
        self.seconds = time.perf_counter() - self._begun - self.paused
        _thread.stopwatch = self._outer


class _ThreadState(threading.local):
    stopwatch: Stopwatch | None = None


_thread = _ThreadState()


def _measure_union(spans: list[tuple[float, float]]) -> float:
    total, reached = 0.0, -math.inf
    for begun, ended in sorted(spans):
        total, reached = total + max(ended - max(begun, reached), 0), max(reached, ended)
    return total


def leave_out(since: float) -> None:
    """Take the time since this reading of `time.perf_counter` off the thread's stopwatch, if one is running."""
    if _thread.stopwatch:
        _thread.stopwatch.pauses.append((since, time.perf_counter()))


@contextlib.contextmanager
def time_lap(name: Hashable) -> Iterator[None]:
    """Record the block as a lap, if a stopwatch is running and is not in one."""
    if (watch := _thread.stopwatch) is None or watch.is_in_lap:
        yield
        return
    watch.is_in_lap, pauses = True, len(watch.pauses)
    whole, own, begun = time.process_time(), time.thread_time(), time.perf_counter()
    yield
    elapsed, own, whole = time.perf_counter() - begun, time.thread_time() - own, time.process_time() - whole
    paused, watch.is_in_lap = _measure_union(watch.pauses[pauses:]), False
    watch.laps[name] = Lap(max(elapsed - paused, 0), max(own - paused, 0), max(whole - own, 0))


def _leave_out_compiling(event: str, duration_secs: float, **_: Any) -> None:
    """JAX reports what it compiles by itself: our kernels on a GPU, and whatever a user's function calls."""
    if event.startswith("/jax/core/compile/"):
        leave_out(time.perf_counter() - duration_secs)


jax.monitoring.register_event_duration_secs_listener(_leave_out_compiling)
