"""What the commands that compute have in common."""

import contextlib
import hashlib
import importlib
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

from mimo_jax.scenario.errors import InputError
from mimo_jax.scenario.keys import CUSTOM


def _cache_folder() -> Path:
    """One for each kind of processor: the nodes of a cluster share a home, but cannot all run the same code."""
    import platformdirs

    features = platform.machine()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features += next(line for line in lines if line.startswith(("flags", "Features")))
    return platformdirs.user_cache_path("mimo-jax") / hashlib.sha256(features.encode()).hexdigest()[:12]


def use_compilation_cache() -> None:
    """Keep compiled kernels in the user's cache folder, unless JAX has been told of another.

    This goes through the environment so that Dask's local workers share it. The library itself never
    touches its caller's configuration.
    """
    # XLA logs pages of false alarms about processor features for each kernel that it loads.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = _cache_folder()
        with contextlib.suppress(OSError):  # a read-only home costs time, not results
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            _prefer_kernel_store(folder)


def _prefer_kernel_store(folder: Path) -> None:
    """It loads faster than JAX's cache. They cannot work together: XLA loses code when it saves a loaded kernel."""
    import jax

    from mimo_jax import kernel_store

    if jax.default_backend() == "cpu" and jax.config.values["jax_enable_compilation_cache"]:
        kernel_store.current = kernel_store.store_in(folder)
        jax.config.update("jax_enable_compilation_cache", kernel_store.current is None)


def mended_cache(warning: str) -> bool:
    """Whether this is JAX's warning of a cache entry that a killed run cut short. JAX never replaces one."""
    damaged = re.match(r"Error reading persistent compilation cache entry for '(\w+)'", warning)
    for entry in _cache_folder().glob(f"{damaged[1]}-*") if damaged else ():
        entry.unlink(missing_ok=True)
    return bool(damaged)


def _imported(name: str) -> Any:
    module, _, function = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = getattr(importlib.import_module(module.removesuffix(".py")), function)
    except (ImportError, AttributeError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"cannot import the solver {name!r}: {error}") from None
    if not callable(found):
        raise InputError(f"the solver {name!r} is not a function")
    return found


def with_solvers(given: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """The flags, with each `module:function` of --solver imported. Only a flag can ask for an import."""

    def resolved(text: str) -> Any:
        names = [name.strip() for name in text.strip("[] ").split(",")]
        solvers = [_imported(name) if ":" in name and not name.startswith(CUSTOM) else name for name in names]
        return solvers if len(names) > 1 or text.startswith("[") else solvers[0]

    return [(name, resolved(value) if name == "solver" else value) for name, value in given]
