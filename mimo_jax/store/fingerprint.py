"""The fingerprint of a user's function or object: a hash of its pickle, in which the user's code stands by value.

A false alarm is acceptable, and a missed change is not. Still, one script must give one fingerprint in every process,
or no run could resume. cloudpickle alone does neither: it records an importable function by its name, gives each class
a random identity, and keeps sets in the order of their hashes. Installed libraries count by name alone.
"""

import contextlib
import dis
import functools
import hashlib
import importlib.util
import inspect
import io
import os
import random
import sys
import sysconfig
import types
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

_LIBRARIES = {"jax", "jaxlib", "mimo_jax", "numpy", "optax", "scipy", *sys.stdlib_module_names} - {"__main__"}
_IMMUTABLE = (type(None), bool, int, float, complex, str, bytes, tuple, type(Ellipsis))
_CODE_FIELDS = "code exceptiontable consts names varnames freevars argcount kwonlyargcount"
"""What decides the results of a code object. Its file and its line numbers do not."""
_PROCESS_STATE = (os.environ, random.random.__self__, np.random.random.__self__)  # type: ignore[attr-defined]
"""These differ in every process, and so count by their type alone."""

_before_its_run: dict[str, str] = {}
"""Maps the fingerprint with which a function ended a run to the one with which it began."""


def _is_dunder(name: Any) -> bool:
    return isinstance(name, str) and name.startswith("__") and name.endswith("__")


@functools.cache
def _is_installed(file: str) -> bool:
    path = Path(file).resolve()
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return in_packages or path.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())


def _is_importable(value: Any) -> bool:
    """Whether the value is what its own module and name stand for."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    return isinstance(name, str) and module in sys.modules and vars(sys.modules[module]).get(name) is value


def _walk_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield the code, and that of every function, class and comprehension inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _walk_code(constant)


class _ValuePickler(cloudpickle.Pickler):
    """Pickles into a hash. What it writes is never loaded, so `persistent_id` may put any description for a value."""

    def __init__(self, own_package: str, seen: dict[int, tuple[int, Any]], modules: list[types.ModuleType]) -> None:
        self._hash = hashlib.sha256()
        super().__init__(types.SimpleNamespace(write=self._hash.update), protocol=4)
        self.fast = True  # pickle's own memo would tell equal strings apart by their identity
        self._own_package, self._seen, self._modules = own_package, seen, modules
        self._words: set[str] = set()

    def digest(self, value: Any) -> str:
        """Return the hash of the value, and of those names in the user's modules that its code mentions."""
        self.dump(value)
        done: set[tuple[int, str]] = set()
        while pending := [name for name in self._list_mentioned_names() if name not in done]:
            done.update(pending)
            self.dump([(name, vars(self._modules[place])[name]) for place, name in pending])
        return self._hash.hexdigest()[:32]

    def _digest_apart(self, value: Any) -> str:
        """Return the hash of a member of a set, which must not depend on the order in which the members come."""
        return _ValuePickler(self._own_package, dict(self._seen), list(self._modules)).digest(value)

    def _list_mentioned_names(self) -> list[tuple[int, str]]:
        reads_any = not self._words.isdisjoint(("getattr", "vars", "__dict__", "attrgetter"))
        return [
            (place, name)
            for place, module in enumerate(self._modules)
            for name in sorted(vars(module))
            if not _is_dunder(name) and (reads_any or name in self._words)
        ]

    def _is_own(self, module: Any, file: str | None = None) -> bool:
        """Whether the module of this name is the user's. The package that holds the hashed function always is."""
        package = str(module).partition(".")[0]
        file = file or getattr(sys.modules.get(module), "__file__", None)
        return package not in _LIBRARIES and (package == self._own_package or not file or not _is_installed(file))

    def _is_own_function(self, value: Any) -> bool:
        if not isinstance(value, types.FunctionType):
            return False
        return self._is_own(value.__globals__.get("__name__"), value.__globals__.get("__file__"))

    def persistent_id(self, value: Any) -> Any:
        """Return what stands for the value in the pickle, or None to pickle it as usual."""
        if type(value) in _IMMUTABLE:
            return None
        if isinstance(value, types.CodeType):
            return "code", *(getattr(value, f"co_{field}") for field in _CODE_FIELDS.split())
        if isinstance(value, set | frozenset):
            return "set", *sorted(map(self._digest_apart, value))
        if id(value) in self._seen:
            return "seen", self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value  # holding the value keeps its id from being used again
        if isinstance(value, types.ModuleType):
            if self._is_own(value.__name__):
                self._modules.append(value)
            return "module", value.__name__
        if callable(value) and _is_importable(value) and not self._is_own(value.__module__):
            return "library", value.__module__, value.__name__
        if isinstance(value, types.FunctionType):
            return self._describe_function(value)
        if isinstance(value, type):
            return self._describe_class(value)
        return self._describe_instance(value)

    def _describe_function(self, function: types.FunctionType) -> tuple:
        scope, code = function.__globals__, function.__code__
        held = (function.__defaults__, function.__kwdefaults__, function.__closure__)
        if not self._is_own_function(function):
            # A library made it for the user, as `jax.vmap` and `optax.adam` do, so its closure holds their arguments.
            return "library's function", code.co_qualname, *held
        steps = [x for inner in _walk_code(code) for x in dis.get_instructions(inner) if x.opname != "EXTENDED_ARG"]
        self._words.update(word for inner in _walk_code(code) for word in inner.co_names)
        names = sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
        read = {name: scope[name] for name in names if name in scope and not _is_dunder(name)}
        attributes = {name: value for name, value in vars(function).items() if not _is_dunder(name)}
        return "function", code, *held, read, attributes, self._import_own_modules(steps, scope)

    def _import_own_modules(self, steps: list[dis.Instruction], scope: dict[str, Any]) -> list[types.ModuleType]:
        """Return the user's modules that a function imports in its body, loaded as its first call would load them."""
        modules = []
        for place, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                level, wanted = steps[place - 2].argval, steps[place - 1].argval
                self._words.update(step.argval.split("."))
                with contextlib.suppress(Exception, SystemExit):  # the function's own call will report it
                    spec = None if level else importlib.util.find_spec(step.argval.partition(".")[0])
                    if level or (spec and self._is_own(spec.name, spec.origin)):
                        modules.append(__import__(step.argval, scope, None, wanted, level))
        return modules

    def _describe_class(self, kind: type) -> tuple:
        # A class that `make_dataclass` or `exec` has made for the user bears the name of a library's module.
        if not self._is_own(kind.__module__) and not any(map(self._is_own_function, vars(kind).values())):
            return "library", kind.__module__, kind.__qualname__
        # Python's own entries, such as `__doc__`, say nothing of what the class does.
        members = {
            name: member
            for name, member in vars(kind).items()
            if not _is_dunder(name) or isinstance(member, types.FunctionType | staticmethod | classmethod)
        }
        return "class", kind.__bases__, members

    def _describe_instance(self, value: Any) -> tuple | None:
        kind = type(value)
        if kind in (list, dict, np.ndarray) or kind in self.dispatch_table and not isinstance(value, io.IOBase):
            return None
        if any(value is state for state in _PROCESS_STATE):
            return (kind,)
        if isinstance(value, np.random.Generator):
            # Its place in its stream is no part of the scheme, and neither is a seed that the system drew.
            seed = getattr(value.bit_generator.seed_seq, "entropy", None)
            return "generator", None if isinstance(seed, int) and seed >= 2**64 else seed
        if self._is_own(kind.__module__) and not isinstance(value, list | dict | tuple | np.ndarray):
            # What the user's class leaves out of a pickle still decides its results.
            return kind, object.__getstate__(value), _reduce(value)
        if hasattr(kind, "__dlpack__") and not isinstance(value, np.ndarray):
            with contextlib.suppress(TypeError):  # JAX's random keys have no such form, and pickle well
                return "array", np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        attributes = getattr(value, "__dict__", {})
        if "__wrapped__" in attributes:  # as `jax.jit` and `functools.cache` make; the rest of them is their cache
            return kind, *(attributes[name] for name in sorted(attributes) if callable(attributes[name]))
        return kind, _reduce(value)


def _reduce(value: Any) -> Any:
    """Return what pickle would record of an object. A lock or an open file has only its attributes."""
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:
        return getattr(value, "__dict__", None)
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _hash_value(value: Any) -> str:
    function = value
    while isinstance(function := inspect.unwrap(function), functools.partial):
        function = function.func
    try:
        return _ValuePickler(str(getattr(function, "__module__", "")).partition(".")[0], {}, []).digest(value)
    except Exception:  # it is nested too deeply, or resists being read, so it must count as changed each time
        return uuid.uuid4().hex


def fingerprint(value: Any) -> str:
    """Return a hash of a user's function or object, of its code and of every value that the code is seen to read."""
    present = _hash_value(value)
    return _before_its_run.get(present, present)


@contextlib.contextmanager
def ignore_own_changes(functions: Iterable[tuple[Callable, str]]) -> Iterator[None]:
    """Let functions keep the given fingerprints through what they change in this block, such as a counter."""
    try:
        yield
    finally:
        for function, before in functions:
            if (after := _hash_value(function)) != before:
                _before_its_run[after] = before
