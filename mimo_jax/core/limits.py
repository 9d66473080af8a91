"""The cores and the memory that this process may use: the machine's, or less where Slurm or a container says so."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from mimo_jax.core.errors import InputError

PROGRAM_BYTES = 600 * 2**20
"""The memory of Python, JAX and the compiler at work."""


def format_bytes(size: float) -> str:
    """Return a count of bytes with a binary prefix, as in 1.5 GiB."""
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.0f} {unit}" if size >= 100 else f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:,.1f} PiB"


def _find_memory_limit_files(root: Path) -> Iterator[Path]:
    """Yield the limit's file in the process's control group and in each around it, in both of Linux's layouts."""
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            name, group = "memory.limit_in_bytes" if controllers else "memory.max", PurePosixPath(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / folder / name for folder in (group, *group.parents))


def memory_limit(root: Path = Path("/")) -> int:
    """Return the bytes that the process may use. `root` is the folder that holds `proc` and `sys`.

    Slurm and containers set their limits through control groups, and other batch systems as `ulimit` does.
    """
    limits = [psutil.virtual_memory().total]
    if psutil.LINUX:
        set_limits = (psutil.Process().rlimit(kind)[0] for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA))
        limits += [limit for limit in set_limits if limit != psutil.RLIM_INFINITY]
    for path in _find_memory_limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # a group without a limit has no file, or one that says "max"
            limits.append(int(path.read_text()))
    return min(limits)


def core_count() -> int:
    """Return the cores that the process may run on, or as many as its share of processor time keeps busy."""
    import loky  # the commands that only read results do without it

    return loky.cpu_count()


def check_memory(needed: int, advice: str) -> None:
    """Refuse work that needs more bytes than the process may use, and give the advice."""
    if needed > (limit := memory_limit()):
        raise InputError(
            f"this needs about {format_bytes(needed)} of memory, but there is {format_bytes(limit)}; {advice}"
        )


@functools.cache
def core_cache_bytes() -> int:
    """Return the size of one core's second-level cache, or a usual one where the system does not tell."""
    try:
        return 1024 * int(Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text().strip().removesuffix("K"))
    except (OSError, ValueError):
        return 2**20
