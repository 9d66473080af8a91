"""Noticing that a file has changed while it is in use, so that no result rests on two versions of it."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from mimo_jax.core.errors import InputError

Result = TypeVar("Result")


class FileWatch:
    """Remembers which version of a file was opened, and refuses every other."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._hash: str | None = None
        try:
            self._version = self._read_version()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None

    def _read_version(self) -> tuple[int, ...]:
        with self.path.open("rb"):  # a network file system refreshes a file's times when it is opened
            status = self.path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def _read_hash(self) -> str:
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def _describe_change(self) -> InputError:
        return InputError(
            f"{self.path} has changed since it was opened, so nothing more is taken from it; "
            "start again once it is finished, or work on a copy"
        )

    def check(self) -> None:
        """Refuse a file that has been written to, replaced or deleted, by its size and its times."""
        try:
            is_same = self._read_version() == self._version
        except FileNotFoundError:
            is_same = False
        if not is_same:
            raise self._describe_change() from None

    def guard(self, read: Callable[..., Result], *arguments: Any) -> Result:
        """Return what `read` takes from the file, provided that the file is the same before and after."""
        self.check()
        try:
            return read(*arguments)
        finally:
            self.check()  # a change also explains any error of the reader

    def compute_hash(self) -> str:
        """Return the SHA-256 hash of the file as it was opened."""
        if self._hash is None:
            self._hash = self.guard(self._read_hash)
        return self._hash

    def check_contents(self) -> None:
        """Refuse a file that no longer has its hash. Writing through a memory map need not change a file's times."""
        if self.guard(self._read_hash) != self.compute_hash():
            raise self._describe_change()
