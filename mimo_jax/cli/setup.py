"""What the commands that compute have in common."""

import importlib
import importlib.util
import os
import sys
from typing import Any

from mimo_jax.core.errors import InputError
from mimo_jax.core.function_errors import inside_function
from mimo_jax.files.request import split_file_name
from mimo_jax.scenario.custom import is_label
from mimo_jax.scenario.keys import CUSTOM_KEYS, KEYS


def prepare_jax(device: str) -> None:
    """Configure JAX for a command that computes on `device`. This must come before JAX is imported.

    Compiled kernels are kept in the user's cache folder, unless JAX has been told of another. Settings also go into the
    environment, so that the processes we start share them. The library itself never touches its caller's configuration.
    """
    # XLA logs pages of false alarms about processor features for each kernel that it loads. CUDA's errors go to the
    # same log, so it is hidden only where no GPU will start.
    if device == "cpu" or not importlib.util.find_spec("jax_plugins"):
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    from mimo_jax.backend import cache
    from mimo_jax.backend.devices import find_devices

    def configure(name: str, value: Any) -> None:
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)

    if device == "cpu":
        configure("jax_platforms", "cpu")
        os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # older plugins start the driver to make that check
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        configure("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    if not (folder := cache.cache_folder()):
        return
    cache.prune(folder)
    configure("jax_compilation_cache_dir", str(folder))
    if device != "gpu" and find_devices(device)[0].platform == "cpu":
        jax.config.update("jax_compilation_cache_dir", None)  # our own store loads faster, so only workers use JAX's


def _import_function(name: str, role: str) -> Any:
    """Return the function or the instance that `module:function` names. The module may lie in the working folder."""
    module, _, function = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        with inside_function(f"the {role} {name}"):
            found = getattr(importlib.import_module(module.removesuffix(".py")), function)
    except (ImportError, AttributeError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"cannot import the {role} {name!r}: {error}") from None
    accepts = KEYS[role].accepts if role in KEYS else None
    if accepts and not accepts(found):
        raise InputError(f"{name!r} is not a function, nor an instance that can serve as the {role}")
    return found


def import_functions(given: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """Return the flags with each `module:function` of --solver and its like imported. No file can ask for an import."""

    def names_function(text: str) -> bool:
        return ":" in text and not is_label(text) and not split_file_name(text)

    def import_each(text: str, role: str) -> Any:
        names = [name.strip() for name in text.strip("[] ").split(",")]
        values = [_import_function(name, role) if names_function(name) else name for name in names]
        return values if len(names) > 1 or text.startswith("[") else values[0]

    roles = {name: name for name in CUSTOM_KEYS} | {"functions": "function"}
    return [(name, import_each(x, roles[name]) if name in roles and isinstance(x, str) else x) for name, x in given]
