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
import stat
import sys
import types
import uuid
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import platformdirs

from mimo_jax.backend.patches import OUTSIDE_KERNELS, digest_modules
from mimo_jax.core.errors import InputError

_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "scipy")
_KNOWN_CODE = ("mimo_jax", "builtins", "copyreg", "collections", "functools", *_LIBRARIES)
SOURCE = Path(__file__).parents[1]
MOST_BYTES = 2**29
"""The folder is pruned to this size, which is several hundred kernels."""
_DIGEST_BYTES = hashlib.sha256().digest_size
_WITHOUT_EFFECT = re.compile("cache|platform|log|default_device")
"""The settings of JAX that change no CPU kernel."""


def source_digest() -> bytes:
    """Return a digest of all the package's source that can compute a trial. It is the same on every system."""
    paths = sorted(SOURCE.rglob("[!.]*.py"), key=Path.as_posix)
    paths = [path for path in paths if path.relative_to(SOURCE).parts[0] not in OUTSIDE_KERNELS]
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


def _pickle_call(value: object) -> bytes:
    name = io.BytesIO()
    pickler = _Namer(name)
    pickler.fast = True  # otherwise equal values pickle differently when they are the same object
    pickler.dump(value)
    return name.getvalue()


def can_store(call: object) -> bool:
    """Whether the call is free of a user's code, which may change between runs under the same name."""
    try:
        _pickle_call(call)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return False
    return True


@dataclasses.dataclass(frozen=True)
class Store:
    """The kernels in `folder` that were compiled from this source, with these libraries and settings."""

    folder: Path
    source: bytes
    setting: str

    def _path(self, call: object) -> Path:
        return self.folder / f"{hashlib.sha256(_pickle_call((self.source, self.setting, call))).hexdigest()}.kernel"

    def get(self, call: object) -> bytes | None:
        """Return what was put for this call, unless it is damaged or either program had changed the package."""
        try:
            with self._path(call).open("rb") as file:
                # Another user may have left it there at a time when the folder was open.
                if os.name == "posix" and os.fstat(file.fileno()).st_uid != os.geteuid():
                    return None
                stored = file.read()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(self._path(call))  # so that pruning spares it
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() != digest or (now := digest_modules()) is None:
            return None
        then, content = pickle.loads(content)
        return content if all(now[name] == then[name] for name in now.keys() & then.keys()) else None

    def put(self, call: object, content: bytes) -> None:
        """Keep the content for this call. It appears whole or not at all, so processes can share the folder."""
        if (modules := digest_modules()) is None:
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


def open_store(folder: Path, source: bytes | None = None) -> Store | None:
    """Return the folder's store, or None where the source or the versions cannot be read, as in a frozen program."""
    flags = sorted(item for item in os.environ.items() if item[0].startswith("XLA_"))
    try:
        versions = [metadata.version(name) for name in _LIBRARIES]
    except metadata.PackageNotFoundError:
        return None
    # jaxtyping's import hook wraps our functions to check their shapes, which a kernel from another process would skip.
    checks_shapes = any(type(finder).__module__.startswith("jaxtyping") for finder in sys.meta_path)
    setting = repr((sys.version, versions, flags, checks_shapes))
    return Store(folder, source or source_digest(), setting) if any(SOURCE.glob("*.py")) else None


def _find_opening(folder: Path) -> Path | None:
    """Return the folder or that parent of it through which another user could change what it holds, or None."""
    if os.name != "posix":
        return None  # Windows keeps each user's cache folder private
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.geteuid() or status.st_mode & 0o077:
        return folder
    for parent in (*folder.parents, *folder.resolve().parents):
        status = parent.lstat()
        # In a sticky folder, such as /tmp, only an entry's owner can replace it. A link's own mode means nothing.
        is_writable = status.st_mode & 0o022 and not (status.st_mode & stat.S_ISVTX or stat.S_ISLNK(status.st_mode))
        if is_writable or status.st_uid not in (0, os.geteuid()):
            return parent
    return None


@functools.cache
def _report_opening(path: Path) -> None:
    warnings.warn(
        f"compiled kernels are not kept, as {path} is not yours alone. Make it so (chmod go-rwx), "
        "or let MIMO_JAX_CACHE name another folder",
        RuntimeWarning,
        stacklevel=1,
    )


def _name_processor() -> str:
    """Return a name for this kind of processor. The nodes of a cluster share a home, but not all run the same code."""
    features = platform.machine()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features += next(line for line in lines if line.startswith(("flags", "Features")))
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def cache_folder() -> Path | None:
    """Return the folder for kernels, or None if there is to be none, it cannot be made, or it is not the user's alone.

    Loading a kernel runs its code, so whoever can write to the folder can act as this user. `MIMO_JAX_CACHE` is `on`
    for the user's cache folder, `off`, or the absolute path of another folder.
    """
    setting = os.environ.get("MIMO_JAX_CACHE", "").strip() or "on"
    if setting.lower() == "off":
        return None
    if setting.lower() != "on" and not os.path.isabs(setting):
        raise InputError(f"MIMO_JAX_CACHE must be on, off or the absolute path of a folder, not {setting!r}")
    try:
        home = Path(setting) if os.path.isabs(setting) else platformdirs.user_cache_path("mimo-jax").absolute()
        folder = home / _name_processor()
        for path in (*reversed(folder.parents), folder):
            if not path.exists():
                path.mkdir(mode=0o700, exist_ok=True)
        opening = _find_opening(folder)
    except (OSError, RuntimeError):  # a home that is read-only or unknown costs time, not results
        return None
    if opening:
        _report_opening(opening)
        return None
    return folder.resolve()


_open_store = functools.cache(open_store)


def current_store() -> Store | None:
    """Return the store for CPU kernels, or None beside JAX's own cache: XLA loses code in saving a loaded kernel."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    if not (folder := cache_folder()) or not (store := _open_store(folder, _SOURCE_AT_IMPORT)):
        return None
    relevant = [(name, str(x)) for name, x in sorted(settings.items()) if not _WITHOUT_EFFECT.search(name)]
    return dataclasses.replace(store, setting=store.setting + repr(relevant))
