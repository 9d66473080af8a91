"""Running tasks on a Dask cluster: the user's, or one that is started on this machine."""

import contextlib
import functools
import itertools
import logging
import time
from collections.abc import Iterator, Sequence
from typing import Any

from mimo_jax.backend.cache import source_digest
from mimo_jax.backend.chunks import THREADS_A_CARD
from mimo_jax.backend.devices import Hardware, devices_for, environment_for, hardware_of
from mimo_jax.core.errors import InputError
from mimo_jax.core.version import __version__
from mimo_jax.engine.chunk import compute
from mimo_jax.engine.workers import Workers
from mimo_jax.scenario.options import RunOptions
from mimo_jax.scenario.task import Task
from mimo_jax.store.schema import Block

_CONNECT_SECONDS = 10
# By default Dask has its workers hand back freed memory at once, and every chunk then faults it in again.
DASK_SETTINGS = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
}
_REINSTALL = "install the same on every machine, and restart the workers"


@functools.cache
def code_version() -> str:
    """The version number does not change with every commit, so the source's digest is part of it."""
    return f"{__version__} ({source_digest().hex()[:12]})"


def _worker_device(choice: str, version: str) -> Any:
    if version != code_version():
        raise InputError(f"a Dask worker has mimo-jax {code_version()}, but this run uses {version}; {_REINSTALL}")
    return devices_for(choice)[0]


def _describe_remotely(choice: str, version: str) -> Hardware:
    return hardware_of([_worker_device(choice, version)])


def _compute_remotely(task: Task, choice: str, version: str) -> list[Block]:
    return compute(task, _worker_device(choice, version))


def worker_options(devices: Sequence[Any], count: int) -> list[dict[str, Any]]:
    """The settings of each local worker. With GPUs, each sees one card and no other."""
    threads = THREADS_A_CARD if hardware_of(devices).gpu else 1
    return [
        {"nthreads": threads, "env": environment_for(device)}
        for device in itertools.islice(itertools.cycle(devices), count)
    ]


def _local_cluster(choice: str, count: int) -> Any:
    import distributed

    shared = {"host": "127.0.0.1", "silence_logs": logging.CRITICAL, "memory_limit": 0, "dashboard_address": None}
    workers = {
        place: {"cls": distributed.Nanny, "options": shared | own}
        for place, own in enumerate(worker_options(devices_for(choice), count))
    }
    scheduler = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.SpecCluster(
        workers, {"cls": distributed.Scheduler, "options": scheduler}, silence_logs=logging.CRITICAL
    )


def _hardware_of_cluster(client: Any, choice: str) -> Hardware:
    """What every worker can take. Without workers yet, the plan goes by the device that was asked for."""
    try:
        found = list(client.run(_describe_remotely, choice, code_version()).values())
    except (ImportError, AttributeError) as error:
        raise InputError(f"a Dask worker lacks mimo-jax {code_version()} ({error}); {_REINSTALL}") from None
    if not found:
        return Hardware(gpu=choice == "gpu")
    return Hardware(all(each.gpu for each in found), min(each.memory for each in found), len(found))


@contextlib.contextmanager
def cluster_workers(options: RunOptions, count: int) -> Iterator[Workers]:
    """The workers of `options.scheduler`. A local cluster is started with `count` of them."""
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError('a scheduler needs the dask extra: pip install ".[dask]" in the mimo-jax folder') from None
    with contextlib.ExitStack() as stack:
        client, choice = options.scheduler, options.device
        if client == "local":
            stack.enter_context(dask.config.set(DASK_SETTINGS))
            client = stack.enter_context(_local_cluster(choice, count))
        if not isinstance(client, distributed.Client):
            try:
                client = stack.enter_context(distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False))
            except (OSError, ValueError, TypeError) as error:
                raise InputError(f"cannot reach a Dask scheduler at {options.scheduler!r}: {error}") from None
        if options.scheduler == "local":
            client.wait_for_workers(count)

        def submit(task: Task) -> Any:
            # Bound in a partial, so that Dask does not search the task for keys of its own.
            return client.submit(functools.partial(_compute_remotely, task, choice, code_version()), pure=False)

        width = functools.lru_cache(1)(lambda _: max(sum(client.nthreads().values()), 1))
        where = f"the Dask cluster at {client.scheduler.address}"
        yield Workers(submit, lambda: width(int(time.monotonic())), _hardware_of_cluster(client, choice), where)
