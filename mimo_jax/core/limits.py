"""The cores and the memory that this process may use: the machine's, or less where Slurm or a container says so."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from mimo_jax.core.errors import InputError

PROGRAM_BYTES = 600 * 2**20
"""The memory of Python, JAX and the compiler at work."""


def in_words(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.0f} {unit}" if size >= 100 else f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:,.1f} PiB"


def _cgroup_folders(controller: str, root: Path) -> Iterator[Path]:
    """The process's own control group and those around it, whose limits all apply. Both of Linux's layouts occur."""
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = PurePosixPath(path.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / folder for folder in (group, *group.parents))


def _numbers(*paths: Path) -> list[int]:
    """The positive numbers in these files, or none if one is missing or says that there is no limit."""
    with contextlib.suppress(OSError, ValueError):
        numbers = [int(word) for path in paths for word in path.read_text().split()]
        if min(numbers) > 0:
            return numbers
    return []


def memory_limit(root: Path = Path("/")) -> int:
    """In bytes. `root` is the folder that holds `proc` and `sys`."""
    limits = [psutil.virtual_memory().total]
    for folder in _cgroup_folders("memory", root):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits)


def core_count(root: Path = Path("/")) -> int:
    """The cores that the process may run on, or as many as its share of processor time keeps busy."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu", root):
        if share := _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"):
            counts.append(math.ceil(share[0] / share[1]))
    return min(counts)


def check_memory(needed: int, advice: str) -> None:
    if needed > (limit := memory_limit()):
        raise InputError(f"this needs about {in_words(needed)} of memory, but there is {in_words(limit)}; {advice}")


@functools.cache
def core_cache_bytes() -> int:
    """The size of one core's second-level cache, or a usual one where the system does not tell."""
    try:
        return 1024 * int(Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text().strip().removesuffix("K"))
    except (OSError, ValueError):
        return 2**20
