"""Writing blocks into a draft in the background, so that no device waits for a checksum or for the disk."""

import collections
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from mimo_jax.store.parts import Entry, compute_checksum
from mimo_jax.store.schema import Block
from mimo_jax.store.sinks import FileSink

SECONDS_A_PART = 1.0
"""A part is recorded this often. With as long again for its sync, a kill loses two seconds of finished work."""
_BYTES_A_SYNC = 2**22
"""The disk is set to work this early, so that little is left for it at the end."""
_THREADS = 2
"""One thread computes checksums while the other writes."""


class Writer:
    """Writes each value once, to its final place. After a sync, `record` is told which blocks are now safe.

    An error in the background is raised by the next call.
    """

    def __init__(self, sink: FileSink, record: Callable[[list[Entry]], None]) -> None:
        self._sink, self._record = sink, record
        self._writers, self._syncer = (
            ThreadPoolExecutor(_THREADS, "mimo-jax-write"),
            ThreadPoolExecutor(1, "mimo-jax-sync"),
        )
        self._writing: collections.deque[Future] = collections.deque()
        self._syncing: Future | None = None
        self._lock = threading.Lock()
        self._unrecorded: list[Entry] = []
        self._unsynced_bytes, self._recorded_at = 0, time.monotonic()

    def _write(self, blocks: list[Block]) -> None:
        for block in blocks:
            stored = self._sink.pad(block)
            checksum = compute_checksum(stored.data.values())
            entry = Entry(block.point, block.first, len(block.trials), self._sink.put(stored), checksum)
            with self._lock:
                self._unrecorded.append(entry)
                self._unsynced_bytes += sum(values.nbytes for values in stored.data.values())

    def _sync(self, record: bool) -> None:
        with self._lock:
            entries, self._unsynced_bytes = self._unrecorded[:] if record else [], 0
        try:
            self._sink.sync()
        finally:
            # Also after a failed sync: the checksums tell the next attempt which blocks came through.
            if entries:
                self._record(entries)
                with self._lock:
                    del self._unrecorded[: len(entries)]

    def add(self, blocks: list[Block]) -> None:
        """Start writing these blocks, and save what has waited long enough. An empty list only checks the clock."""
        if blocks:
            self._writing.append(self._writers.submit(self._write, blocks))
        while self._writing and (self._writing[0].done() or len(self._writing) > _THREADS + 1):
            self._writing[0].exception()  # waits here, so that an interrupt leaves it in the queue
            self._writing.popleft().result()
        if self._syncing and not self._syncing.done():
            return
        self._end_sync()
        due = bool(self._unrecorded) and time.monotonic() - self._recorded_at >= SECONDS_A_PART
        if due:
            self._recorded_at = time.monotonic()
        if due or self._unsynced_bytes >= _BYTES_A_SYNC:
            self._syncing = self._syncer.submit(self._sync, due)

    def _end_sync(self) -> None:
        if self._syncing:
            error, self._syncing = self._syncing.exception(), None
            if error:
                raise error

    def drain(self) -> None:
        """Wait until every block has been written."""
        errors = [future.exception() for future in self._writing]
        self._writing.clear()
        self._end_sync()
        if error := next(filter(None, errors), None):
            raise error

    def save(self) -> None:
        """Make every block safe that can be."""
        try:
            self.drain()
        finally:
            self._sync(record=True)

    def close(self) -> None:
        """Wait for the threads, and end them."""
        with self._writers, self._syncer:
            pass
