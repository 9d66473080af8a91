"""The limits on what `mimo-jax solve` takes on, checked from shapes alone before anything is allocated."""

import math
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mimo_jax.allocation.options import bytes_a_problem
from mimo_jax.core.errors import InputError
from mimo_jax.core.limits import PROGRAM_BYTES, check_memory, in_words
from mimo_jax.scenario.checks import MOST_USERS
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.options import SIMPLE_OPTIONS
from mimo_jax.sources.file.allocation_file import IN_MEMORY_BYTES

_CSV_ROW_BYTES = 160


def check_counts(name: str, trials: int, users: int, antennas: int) -> None:
    """The limits of a sweep hold for the variable `name` too."""
    limits = {"users": (users, MOST_USERS), "antennas": (antennas, KEYS["antennas"].high)}
    for what, (count, most) in (limits | {"trials": (trials, SIMPLE_OPTIONS["trials"].high - 1)}).items():
        if count > most:
            raise InputError(f"{name} has {count:,} {what}, over the limit of {most:,.0f} {what}")


def check_working_memory(held: int, piece: int, users: int, starts: Iterable[Any], exact: bool) -> None:
    """`held` is the memory of the variables that are read whole, and `piece` that of the problems read at once."""
    solving = max(bytes_a_problem(users, count or 1, exact) for count in starts)
    advice = "use fewer users, antennas or starts"
    if held > max(piece, solving):
        advice = "this file's arrays are read whole, so save them as HDF5, .npy or with -v7.3, which are read in parts"
    elif piece > solving:
        advice += "; only the first trial axis is read in parts"
    check_memory(PROGRAM_BYTES + held + piece + solving, advice)


def check_disk(batch: tuple[int, ...], users: int, out: Path | None, gains: bool = False) -> None:
    """Large allocations are collected in the temporary folder, and then written to `out`."""
    problems = math.prod(batch)
    size = problems * (32 * users + 160 + 8 * users**2 * gains)
    needs = [(Path(tempfile.gettempdir()), size)] if size > IN_MEMORY_BYTES else []
    if out:
        needs.append((out.parent, problems * users * _CSV_ROW_BYTES if out.suffix.lower() == ".csv" else size))
    for folder, _ in needs:
        needed = sum(size for other, size in needs if other.stat().st_dev == folder.stat().st_dev)
        if needed > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"the allocations of {problems:,} problems need about {in_words(needed)} of disk, but {folder} has "
                f"{in_words(free)}; solve fewer trials at a time"
            )
