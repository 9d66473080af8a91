"""Where tasks run, and the threads that run them on this machine's devices."""

import contextlib
import itertools
import queue
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl

from mimo_jax.backend.chunks import THREADS_A_CARD
from mimo_jax.backend.devices import Hardware, describe_hardware, find_devices
from mimo_jax.core.function_errors import describe_failure
from mimo_jax.engine.chunk import compute
from mimo_jax.scenario.task import Task
from mimo_jax.store.schema import Block

TASKS_A_THREAD = 3
"""One under way, and enough waiting that the thread never idles while results are collected."""
_POLL_SECONDS = 0.2
"""While no task ends, the caller gets an empty result this often, so that it can go on with its own work."""


class Workers(NamedTuple):
    submit: Callable[[Task], Any]
    """Returns a future."""
    width: Callable[[], int]
    """How many tasks can run at once; a cluster may grow."""
    hardware: Hardware
    description: str


def limit_blas_threads() -> Any:
    """Our own threads already fill the cores; on top of them, those of LAPACK only get in the way."""
    import scipy.linalg  # noqa: F401  (loads the library that JAX calls, so that it can be limited)

    return threadpoolctl.threadpool_limits(1, "blas")


def _keep_freed_memory() -> None:
    """Spare every chunk its page faults, which threads take in turn.

    glibc keeps free memory up to twice the largest block, of at most 32 MiB, that it has ever taken back.
    """
    np.empty(2**25 - 2**17, np.uint8)


@contextlib.contextmanager
def start_local_workers(choice: str, count: int) -> Iterator[Workers]:
    """Threads for `count` cores or cards of the chosen kind."""
    devices = find_devices(choice)[:count]
    hardware, platform = describe_hardware(devices), devices[0].platform
    threads = count * (THREADS_A_CARD if hardware.gpu else 1)
    free: queue.SimpleQueue = queue.SimpleQueue()
    for device in itertools.islice(itertools.cycle(devices), threads):
        free.put(device)

    def run(task: Task) -> list[Block]:
        device = free.get()
        try:
            return compute(task, device)
        finally:
            free.put(device)

    where = (
        platform
        if platform == "cpu" and len(devices) == 1
        else f"{platform} ({len(devices)} × {devices[0].device_kind})"
    )
    if hardware.gpu != (platform != "cpu"):
        where += f" with the {'GPU' if hardware.gpu else 'CPU'} back end"
    _keep_freed_memory()
    pool = ThreadPoolExecutor(threads, "mimo-jax")
    try:
        with limit_blas_threads():
            yield Workers(lambda task: pool.submit(run, task), lambda: threads, hardware, f"{where}, {count} worker(s)")
    except Exception as error:
        if describe_failure(error):  # or a late chunk could change the function's state after its run has ended
            pool.shutdown(cancel_futures=True)
        raise
    finally:
        # An interrupted run must not wait for the chunks that are under way.
        pool.shutdown(wait=False, cancel_futures=True)


def collect_results(tasks: Iterator[Task], workers: Workers) -> Generator[list[Block], None, None]:
    """Yield each task's blocks as it ends, and an empty list now and then while none does.

    Only a few tasks are ever under way, so memory does not grow with the sweep.
    """
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    running: set[Future] = set()
    try:
        while True:
            for task in itertools.islice(tasks, max(TASKS_A_THREAD * workers.width() - len(running), 0)):
                future = workers.submit(task)
                running.add(future)
                future.add_done_callback(ended.put)
            if not running:
                return
            try:
                future = ended.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                yield []
                continue
            running.remove(future)
            yield future.result()
    finally:
        for future in running:
            future.cancel()
