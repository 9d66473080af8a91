"""Timing that stays fair on a machine whose speed drifts: contenders take turns, and medians are compared."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence

import numpy as np


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def in_turns(*calls: Callable[[], object], rounds: int = 7, warm_up: bool = True) -> np.ndarray:
    """Each call's median time, after one untimed round in which kernels compile."""
    return np.median([[seconds(call) for call in calls] for _ in range(rounds + warm_up)][warm_up:], axis=0)


def start(words: Sequence[str], cores: int, skip: int = 0, **keywords: object) -> subprocess.Popen:
    """A Python process pinned to this many cores, after the first `skip`. Linux only: elsewhere it gets them all."""

    def pin() -> None:
        allowed = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, (allowed[skip:] + allowed[:skip])[:cores])

    pinning = pin if hasattr(os, "sched_setaffinity") else None
    return subprocess.Popen([sys.executable, *words], preexec_fn=pinning, text=True, **keywords)


def command(*words: object, cores: int = 2) -> tuple[float, float]:
    """The seconds and the peak memory, in MiB, of a Python command."""
    begun = time.perf_counter()
    process = start(list(map(str, words)), cores, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"this command failed: {words}")
    return time.perf_counter() - begun, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def report(what: str, value: str, detail: str = "") -> None:
    print(f"{what:58} {value:>9}   {detail}", flush=True)
