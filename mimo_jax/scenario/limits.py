"""How much memory this process may use."""

import contextlib
from pathlib import Path

import psutil

from mimo_jax.scenario.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def in_words(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.0f} {unit}" if size >= 100 else f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:,.1f} PiB"


def check_memory(needed: int, advice: str) -> None:
    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if needed > min(limits):
        raise InputError(
            f"this needs about {in_words(needed)} of memory, but there is {in_words(min(limits))}; {advice}"
        )
