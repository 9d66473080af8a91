"""Compiled CPU kernels on disk, found by how they are called.

JAX's own cache finds a kernel by its code, so every process must first trace and lower it, which is half of a short
run. A name here covers all that decides the code instead: our source, the libraries, their settings and the call.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import os
import pickle
import platform
import re
import sys
import types
import uuid
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import platformdirs

from mimo_jax.backend.patches import module_digests
from mimo_jax.core.errors import unknown

_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "scipy")
_KNOWN_CODE = ("mimo_jax", "builtins", "copyreg", "collections", "functools", *_LIBRARIES)
_SOURCE = Path(__file__).parents[1]
MOST_BYTES = 2**29
"""Of the cache's folder. That is several hundred kernels."""
_DIGEST_BYTES = hashlib.sha256().digest_size
_WITHOUT_EFFECT = re.compile("cache|platform|log|default_device")
"""The settings of JAX that change no CPU kernel."""


def source_digest() -> bytes:
    """Of the whole package, and the same on every system."""
    paths = sorted(_SOURCE.rglob("[!.]*.py"), key=Path.as_posix)
    digests = [hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).digest() for path in paths]
    return hashlib.sha256(b"".join(digests)).digest()


_SOURCE_AT_IMPORT = source_digest()
"""A notebook may go on for long after its files were edited."""


class _Namer(pickle.Pickler):
    """Pickle records only the name of a function or a class, so it may meet only those whose code a name covers."""

    def reducer_override(self, value: object) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and str(value.__module__).partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(f"{value!r} is a user's")
        return NotImplemented


def _pickled(value: object) -> bytes:
    name = io.BytesIO()
    pickler = _Namer(name)
    pickler.fast = True  # otherwise equal values pickle differently when they are the same object
    pickler.dump(value)
    return name.getvalue()


def can_store(call: object) -> bool:
    """Whether the call is free of a user's code, which may change between runs under the same name."""
    try:
        _pickled(call)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return False
    return True


@dataclasses.dataclass(frozen=True)
class Store:
    folder: Path
    source: bytes
    setting: str

    def _path(self, call: object) -> Path:
        return self.folder / f"{hashlib.sha256(_pickled((self.source, self.setting, call))).hexdigest()}.kernel"

    def get(self, call: object) -> bytes | None:
        """What was put for this call, unless it is damaged or either program had changed the package."""
        try:
            stored = self._path(call).read_bytes()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            self._path(call).touch()  # so that pruning spares it
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() != digest or (now := module_digests()) is None:
            return None
        then, content = pickle.loads(content)
        return content if all(now[name] == then[name] for name in now.keys() & then.keys()) else None

    def put(self, call: object, content: bytes) -> None:
        if (modules := module_digests()) is None:
            return
        content = pickle.dumps((modules, content))
        draft = self.folder / f"{uuid.uuid4().hex}.draft"
        with contextlib.suppress(OSError):  # a full or read-only disk costs time, not results
            try:
                # After an edit, a module that was imported late may not be the one that the name stands for.
                if source_digest() == self.source:
                    draft.write_bytes(hashlib.sha256(content).digest() + content)
                    draft.replace(self._path(call))
            finally:
                draft.unlink(missing_ok=True)
        prune(self.folder)


def prune(folder: Path) -> None:
    """Remove the files that have gone unused the longest, until the folder is within its bound."""
    files = []
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with contextlib.suppress(OSError):  # another run may be pruning too
                status = entry.stat()
                files.append((max(status.st_mtime, status.st_atime), status.st_size, entry.path))
    excess = sum(size for _, size, _ in files) - MOST_BYTES
    for _, size, path in sorted(files):
        if excess <= 0:
            break
        with contextlib.suppress(OSError):
            os.unlink(path)
        excess -= size


def store_in(folder: Path, source: bytes | None = None) -> Store | None:
    """None where the source or the libraries' versions cannot be read, as in a frozen program."""
    flags = sorted(item for item in os.environ.items() if item[0].startswith("XLA_"))
    try:
        versions = [metadata.version(name) for name in _LIBRARIES]
    except metadata.PackageNotFoundError:
        return None
    setting = repr((sys.version, versions, flags))
    return Store(folder, source or source_digest(), setting) if any(_SOURCE.glob("*.py")) else None


def cache_folder() -> Path | None:
    """The user's folder for kernels, or None if `MIMO_JAX_CACHE` is `off` or the folder cannot be made."""
    switch = os.environ.get("MIMO_JAX_CACHE", "").strip().lower() or "on"
    if switch not in ("on", "off"):
        raise unknown("MIMO_JAX_CACHE", switch, ("on", "off"))
    if switch == "off":
        return None
    # One for each kind of processor: the nodes of a cluster share a home, but cannot all run the same code.
    features = platform.machine()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features += next(line for line in lines if line.startswith(("flags", "Features")))
    try:
        folder = platformdirs.user_cache_path("mimo-jax") / hashlib.sha256(features.encode()).hexdigest()[:12]
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):  # a home that is read-only or unknown costs time, not results
        return None
    return folder


_store_in = functools.cache(store_in)


def current_store() -> Store | None:
    """The store for CPU kernels. There is none beside JAX's own cache: XLA loses code when it saves a loaded kernel."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    if not (folder := cache_folder()) or not (store := _store_in(folder, _SOURCE_AT_IMPORT)):
        return None
    relevant = [(name, str(x)) for name, x in sorted(settings.items()) if not _WITHOUT_EFFECT.search(name)]
    return dataclasses.replace(store, setting=store.setting + repr(relevant))
