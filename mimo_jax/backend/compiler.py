"""Compiling kernels side by side. Tracing needs the interpreter, but XLA does not, and so can work on every core."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from mimo_jax.core.limits import core_count

_MOST_AT_ONCE = 8
"""Tracing feeds no more compilations than this, and each takes a few hundred MB."""


def make_ready(executable: Any) -> Future:
    future: Future = Future()
    future.set_result(executable)
    return future


class Compiler:
    """Compiles in the background, and counts how many of this process's compilations have `begun` and `ended`."""

    def __init__(self) -> None:
        self.begun, self.ended, self._lock = 0, 0, threading.Lock()
        self._pool: ThreadPoolExecutor | None = None

    def start(self, lower: Callable[[], Any], keep: Callable[[Any], None]) -> tuple[Future, Any]:
        """Lower a function on this thread, and return its future executable and the shapes of its results.

        The executable is handed to `keep` before the future ends, so a process that has used it has also stored it.
        """
        with self._lock:
            self.begun += 1
            self._pool = pool = self._pool or ThreadPoolExecutor(min(core_count(), _MOST_AT_ONCE), "mimo-jax-compiler")
        try:
            lowered = lower()
        except BaseException:
            self._count_end()
            raise

        def finish() -> Any:
            try:
                with jax.enable_x64(True):
                    executable = lowered.compile()
                    keep(executable)
                return executable
            finally:
                self._count_end()

        return pool.submit(finish), lowered.out_info

    def _count_end(self) -> None:
        with self._lock:
            self.ended += 1


compiler = Compiler()
