"""The lock that keeps two runs from writing one output. It dies with its process, so a killed run blocks no other."""

from collections.abc import Callable
from pathlib import Path

from mimo_jax.core.errors import InputError, warn


def lock(path: Path, out: Path) -> Callable[[], None]:
    """Lock the file `path` for the run that writes `out`, and return the function that releases it.

    On a file system without locks the run goes on with a warning. A marker file in their place would outlive a killed
    job, and block the same job when it is requeued.
    """
    import filelock  # the commands that only read results do without it

    file_lock = filelock.FileLock(
        path, blocking=False, thread_local=False, fallback_to_soft=False, preserve_lock_file=True
    )
    try:
        file_lock.acquire()
    except filelock.Timeout:
        raise InputError(f"another run is writing {out}; wait for it, or choose another output") from None
    except PermissionError:
        raise
    except OSError as error:
        warn(
            f"the file system of {out} gives no lock ({error.strerror}); going on without one, "
            "so do not aim two runs at this output at once"
        )
    return file_lock.release
