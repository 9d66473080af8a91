"""Where tasks run: threads on this machine's devices, or a Dask cluster."""

import contextlib
import functools
import itertools
import logging
import queue
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import threadpoolctl

from mimo_jax import __version__
from mimo_jax.channel.random import DRAW_VERSION
from mimo_jax.compiler import core_count
from mimo_jax.engine.chunk import compute
from mimo_jax.engine.task import Task
from mimo_jax.results.schema import Block
from mimo_jax.scenario.errors import InputError
from mimo_jax.scenario.options import RunOptions

_POLL_SECONDS = 0.2
_CONNECT_SECONDS = 10
# By default Dask has its workers hand back freed memory at once, and every chunk then faults it in again.
DASK_SETTINGS = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
}


class Workers(NamedTuple):
    submit: Callable[[Task], Any]
    """Returns a future."""
    width: Callable[[], int]
    """How many tasks can run at once; a cluster may grow."""
    description: str


def devices_for(device: str) -> list[Any]:
    if device != "cpu":
        with contextlib.suppress(RuntimeError):
            return jax.local_devices(backend="gpu")
    if device == "gpu":
        raise InputError(
            "device = gpu, but JAX finds no GPU. With an NVIDIA card, install the cuda extra: "
            'pip install ".[cuda]" in the mimo-jax folder'
        )
    return jax.local_devices(backend="cpu")


def planning_devices(options: RunOptions) -> list[Any]:
    """The devices that chunks are sized for. A cluster's are out of sight, so there it is the CPU."""
    return devices_for("cpu" if options.scheduler else options.device)


def thread_count(options: RunOptions, devices: list[Any]) -> int:
    return options.workers or (max(core_count(), len(devices)) if devices[0].platform == "cpu" else len(devices))


def one_blas_thread() -> Any:
    """Our own threads already fill the cores; on top of them, those of LAPACK only get in the way."""
    import scipy.linalg  # noqa: F401  (loads the library that JAX calls, so that it can be limited)

    return threadpoolctl.threadpool_limits(1, "blas")


def _keep_freed_memory() -> None:
    """Spare every chunk its page faults, which threads take in turn.

    glibc keeps free memory up to twice the largest block, of at most 32 MiB, that it has ever taken back.
    """
    np.empty(2**25 - 2**17, np.uint8)


@contextlib.contextmanager
def _threads(options: RunOptions) -> Iterator[Workers]:
    devices = devices_for(options.device)
    count = thread_count(options, devices)
    free: queue.SimpleQueue = queue.SimpleQueue()
    for device in itertools.islice(itertools.cycle(devices), count):
        free.put(device)

    def run(task: Task) -> list[Block]:
        device = free.get()
        try:
            return compute(task, device)
        finally:
            free.put(device)

    platform, used = devices[0].platform, min(count, len(devices))
    hardware = platform if platform == "cpu" and used == 1 else f"{platform} ({used} × {devices[0].device_kind})"
    _keep_freed_memory()
    pool = ThreadPoolExecutor(count, "mimo-jax")
    try:
        with one_blas_thread():
            yield Workers(lambda task: pool.submit(run, task), lambda: count, f"{hardware}, {count} worker(s)")
    finally:
        # An interrupted run must not wait for the chunks that are under way.
        pool.shutdown(wait=False, cancel_futures=True)


def _compute_remotely(task: Task, device: str, version: tuple[str, int]) -> list[Block]:
    if version != (__version__, DRAW_VERSION):
        raise InputError(f"a Dask worker has mimo-jax {__version__}, but this run uses {version[0]}")
    return compute(task, devices_for(device)[0])


@contextlib.contextmanager
def _cluster(options: RunOptions) -> Iterator[Workers]:
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError('a scheduler needs the dask extra: pip install ".[dask]" in the mimo-jax folder') from None
    with contextlib.ExitStack() as stack:
        client = options.scheduler
        if client == "local":
            stack.enter_context(dask.config.set(DASK_SETTINGS))
            client = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=thread_count(options, devices_for(options.device)),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
        if not isinstance(client, distributed.Client):
            try:
                client = stack.enter_context(distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False))
            except (OSError, ValueError, TypeError) as error:
                raise InputError(f"cannot reach a Dask scheduler at {options.scheduler!r}: {error}") from None

        def submit(task: Task) -> Any:
            # Bound in a partial, so that Dask does not search the task for keys of its own.
            job = functools.partial(_compute_remotely, task, options.device, (__version__, DRAW_VERSION))
            return client.submit(job, pure=False)

        width = functools.lru_cache(1)(lambda _: max(sum(client.nthreads().values()), 1))
        where = f"the Dask cluster at {client.scheduler.address}"
        yield Workers(submit, lambda: width(int(time.monotonic())), where)


def workers_for(options: RunOptions) -> contextlib.AbstractContextManager[Workers]:
    return _threads(options) if options.scheduler is None else _cluster(options)


def results_of(tasks: Iterator[Task], workers: Workers) -> Generator[list[Block], None, None]:
    """Each task's blocks as it ends, and an empty list now and then while none does.

    Only a few tasks are ever under way, so memory does not grow with the sweep.
    """
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    running: set[Future] = set()
    try:
        while True:
            for task in itertools.islice(tasks, max(3 * workers.width() - len(running), 0)):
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
