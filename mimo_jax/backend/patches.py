"""Whether a program has changed this package while it runs, as it does by adding to a registry or patching a name.

A stored kernel is found by the package's source files, which show no such change.
"""

import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from typing import Any

_LIBRARIES = {"mimo_jax", "jax", "jaxlib", "jaxtyping", "numpy", "scipy", "optax", "xarray", "h5py", "matplotlib"}
_KNOWN = (_LIBRARIES | sys.stdlib_module_names) - {"unittest"}
OUTSIDE_KERNELS = ("analysis", "cli", "plotting")
"""No kernel can run the code of these packages, so a change to them leaves the stored kernels valid."""
_NEVER_TRACED = (
    *(f"mimo_jax.{name}" for name in (*OUTSIDE_KERNELS, "bench", "backend.kernel", "backend.cache", "core.wording")),
    __name__,
)
_FOREIGN = object()


def _list_facts(value: Any, home: str) -> Iterator[object]:
    """Yield what identifies a value of the module `home`, with `_FOREIGN` for each piece of a user's code."""
    if isinstance(value, bool | int | float | str | None):
        yield value
    elif isinstance(value, dict | tuple | list):
        for entry in value.items() if isinstance(value, dict) else value:
            yield from _list_facts(entry, home)
    elif isinstance(value, functools.partial | staticmethod | classmethod | property):
        yield from _list_facts(next(getattr(value, x) for x in ("func", "__func__", "fget") if hasattr(value, x)), home)
    else:
        is_function = isinstance(value, types.FunctionType)
        code = value if is_function or isinstance(value, type) else type(value)
        # A wrapper takes on the names of what it wraps, but not its globals.
        module = str(value.__globals__.get("__name__") if is_function else code.__module__)
        known = module.partition(".")[0] in _KNOWN or module.startswith("namedtuple_")
        yield (module, code.__qualname__) if known else _FOREIGN
        if isinstance(value, type) and module == home:
            yield from _list_facts([x for name, x in vars(value).items() if _is_code_or_constant(name, x)], "")


def _is_code_or_constant(name: str, value: object) -> bool:
    return not name.startswith("__") and (name.isupper() or not isinstance(value, dict | list))


def digest_modules() -> dict[str, bytes] | None:
    """Return a digest of each loaded module's functions, classes and constants, or None if any is a user's code."""
    digests = {}
    for name, module in sys.modules.copy().items():
        # A package's names are its modules, which depend on what has been imported.
        if name.startswith("mimo_jax.") and not name.startswith(_NEVER_TRACED) and not hasattr(module, "__path__"):
            facts = list(
                _list_facts([pair for pair in vars(module).copy().items() if _is_code_or_constant(*pair)], name)
            )
            if any(fact is _FOREIGN for fact in facts):
                return None
            digests[name] = hashlib.sha256(repr(facts).encode()).digest()
    return digests
