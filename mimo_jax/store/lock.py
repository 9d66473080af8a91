"""The lock that keeps two runs from writing one output. It dies with its process and leaves no marker that blocks."""

import errno
import os
import sys
from collections.abc import Callable
from pathlib import Path

from mimo_jax.core.errors import InputError, warn

_HELD = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)


def _take(descriptor: int) -> None:
    # Not through `filelock`: without `flock` it falls back to a marker file, which a killed job leaves behind.
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def lock(path: Path, out: Path) -> Callable[[], None]:
    """Lock the file `path` for the run that writes `out`, or warn that it cannot be. Returns what releases it."""
    file = path.open("ab")
    try:
        _take(file.fileno())
        taken = not os.fstat(file.fileno()).st_nlink  # a run that was just ending has removed it
    except OSError as error:
        taken = error.errno in _HELD
        if not taken:
            file.close()
            warn(
                f"the file system of {out} gives no lock ({error.strerror}); going on without one, "
                "so do not aim two runs at this output at once"
            )
    if taken:
        file.close()
        raise InputError(f"another run is writing {out}; wait for it, or choose another output")
    return file.close
