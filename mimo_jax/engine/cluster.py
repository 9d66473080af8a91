"""Running tasks on a Dask cluster: the user's, or one that is started on this machine."""

import contextlib
import functools
import itertools
import logging
import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from mimo_jax.backend.cache import source_digest
from mimo_jax.backend.chunks import THREADS_A_CARD
from mimo_jax.backend.devices import Hardware, confine_to_device, describe_hardware, find_devices
from mimo_jax.core.errors import InputError
from mimo_jax.core.version import __version__
from mimo_jax.engine.chunk import compute
from mimo_jax.engine.workers import Workers
from mimo_jax.scenario.options import RunOptions
from mimo_jax.scenario.task import Task
from mimo_jax.store.schema import Block

_CONNECT_SECONDS = 10
_PATIENCE_SECONDS = 30
"""A silent scheduler is given this long to answer, and a cluster this long to replace its last worker."""
# By default Dask has its workers hand back freed memory at once, and every chunk then faults it in again.
DASK_SETTINGS = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
}
# Dask serves its logs and its state over plain HTTP even without a dashboard.
_NO_WEB_PAGES: dict[str, list] = {"distributed.scheduler.http.routes": [], "distributed.worker.http.routes": []}
_REINSTALL = "install the same on every machine, and restart the workers"


@functools.cache
def code_version() -> str:
    """Return the version with the source's digest, as the version alone does not change with every commit."""
    return f"{__version__} ({source_digest().hex()[:12]})"


def _find_worker_device(choice: str, version: str) -> Any:
    if version != code_version():
        raise InputError(f"a Dask worker has mimo-jax {code_version()}, but this run uses {version}; {_REINSTALL}")
    return find_devices(choice)[0]


def _describe_remotely(choice: str, version: str) -> Hardware:
    return describe_hardware([_find_worker_device(choice, version)])


def _compute_remotely(task: Task, choice: str, version: str) -> list[Block]:
    return compute(task, _find_worker_device(choice, version))


def configure_workers(devices: Sequence[Any], count: int) -> list[dict[str, Any]]:
    """Return the settings of each local worker. With GPUs, each sees one card and no other."""
    threads = THREADS_A_CARD if describe_hardware(devices).gpu else 1
    return [
        {"nthreads": threads, "env": confine_to_device(device)}
        for device in itertools.islice(itertools.cycle(devices), count)
    ]


def _start_local_cluster(choice: str, count: int) -> Any:
    """Start a cluster on the loopback interface that only this process can use.

    A cluster runs any code that it is sent, and a node's other users can reach its loopback interface. So every
    connection needs a TLS certificate that is made for this cluster and lives only in its processes.
    """
    import distributed

    security = distributed.Security.temporary()
    private = {"host": "127.0.0.1", "protocol": "tls://", "security": security}
    shared = private | {"silence_logs": logging.CRITICAL, "memory_limit": 0, "dashboard_address": None}
    workers = {
        place: {"cls": distributed.Nanny, "options": shared | own}
        for place, own in enumerate(configure_workers(find_devices(choice), count))
    }
    scheduler = private | {"port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.SpecCluster(
        workers, {"cls": distributed.Scheduler, "options": scheduler}, security=security, silence_logs=logging.CRITICAL
    )


def _describe_cluster(client: Any, choice: str) -> Hardware:
    """Return what every worker can take. Without workers yet, the plan goes by the device that was asked for."""
    try:
        found = list(client.run(_describe_remotely, choice, code_version()).values())
    except (ImportError, AttributeError) as error:
        raise InputError(f"a Dask worker lacks mimo-jax {code_version()} ({error}); {_REINSTALL}") from None
    if not found:
        return Hardware(gpu=choice == "gpu")
    return Hardware(all(each.gpu for each in found), min(each.memory for each in found), len(found))


class _Watch:
    """Counts a cluster's threads, and raises a `ConnectionError` when its scheduler or all its workers are lost."""

    def __init__(self, client: Any) -> None:
        self._client, self.address = client, client.scheduler.address
        self._threads, self._asked_at, self._had_workers_at = 0, -math.inf, math.inf

    def make_lost_error(self) -> ConnectionError:
        return ConnectionError(f"the connection to the Dask scheduler at {self.address} was lost")

    def count_threads(self) -> int:
        """Return how many tasks to keep under way. A cluster that has had no worker yet may be waiting in a queue."""
        if self._client.status != "running":
            raise self.make_lost_error()
        if (now := time.monotonic()) - self._asked_at >= 1:
            try:
                self._threads = sum(self._client.nthreads(callback_timeout=_PATIENCE_SECONDS).values())
            except OSError:
                raise self.make_lost_error() from None
            self._asked_at = now
            if self._threads:
                self._had_workers_at = now
            elif now - self._had_workers_at > _PATIENCE_SECONDS:
                raise ConnectionError(
                    f"the Dask cluster at {self.address} lost its last worker, and none came in {_PATIENCE_SECONDS} s"
                )
        return max(self._threads, 1)


def _is_plain_news(record: logging.LogRecord) -> bool:
    return record.levelno < logging.ERROR and not record.exc_info


@contextlib.contextmanager
def start_cluster_workers(options: RunOptions, count: int) -> Iterator[Workers]:
    """Yield the workers of `options.scheduler`. A local cluster is started with `count` of them."""
    try:
        import dask
        import distributed

        if options.scheduler == "local":
            import cryptography  # noqa: F401  (Dask makes the certificate with it)
    except ImportError:
        raise InputError('a scheduler needs the dask extra: pip install ".[dask]" in the mimo-jax folder') from None
    with contextlib.ExitStack() as stack:
        client, choice = options.scheduler, options.device
        if client == "local":
            stack.enter_context(dask.config.set(DASK_SETTINGS | _NO_WEB_PAGES))
            client = stack.enter_context(_start_local_cluster(choice, count))
        if not isinstance(client, distributed.Client):
            # A client whose scheduler is lost logs errors and tracebacks, where we say it in one line.
            for log in map(logging.getLogger, ("distributed.client", "distributed.batched")):
                log.addFilter(_is_plain_news)
                stack.callback(log.removeFilter, _is_plain_news)
            try:
                client = stack.enter_context(distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False))
            except (OSError, ValueError, TypeError) as error:
                raise InputError(f"cannot reach a Dask scheduler at {options.scheduler!r}: {error}") from None
        if options.scheduler == "local":
            client.wait_for_workers(count)

        def submit(task: Task) -> Any:
            # Bound in a partial, so that Dask does not search the task for keys of its own.
            return client.submit(functools.partial(_compute_remotely, task, choice, code_version()), pure=False)

        watch = _Watch(client)
        try:
            where = f"the Dask cluster at {watch.address}" + ("" if client.nthreads() else ", once it has a worker")
            yield Workers(submit, watch.count_threads, _describe_cluster(client, choice), where)
        except distributed.KilledWorker:
            raise ConnectionError("one chunk ended every Dask worker that tried it, as lack of memory does") from None
        except Exception as error:
            if client.status != "running" or isinstance(error, CancelledError | distributed.comm.CommClosedError):
                raise watch.make_lost_error() from None
            raise
