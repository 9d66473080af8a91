"""A fingerprint of a user's solver: a hash of its code and of every value that it can be seen to read.

It has two halves. One reads code from its source, and holds across versions of Python; the other reads bytecode, and
holds where there is no source. Two solvers are the same if either half agrees. Libraries count by name alone.
"""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import importlib.util
import inspect
import itertools
import os
import random
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from mimo_jax.store.code_text import bytecode_text, nested_code, source_text

_NUMERICS = {"jax", "jaxlib", "mimo_jax", "numpy", "scipy"}
_LIBRARIES = {*_NUMERICS, *sys.stdlib_module_names} - {"__main__"}
_OF_NAMEDTUPLE = ("__new__", "_asdict", "_make", "_replace")
_PLAIN = (type(None), bool, float, complex, str, type(Ellipsis))

_before_its_run: dict[str, str] = {}
"""From the fingerprint with which a solver ended a run to the one with which it began."""


def _hash(*parts: Any) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


def _is_dunder(name: Any) -> bool:
    return isinstance(name, str) and name.startswith("__") and name.endswith("__")


@functools.cache
def _is_installed(file: str) -> bool:
    path = Path(file).resolve()
    folders = (Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[1])
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts) or any(map(path.is_relative_to, folders))


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


def _library_name(value: Any) -> str:
    """Without private modules, which move between a library's releases."""
    parts = str(getattr(value, "__module__", "")).split(".")
    public = itertools.takewhile(lambda part: not part.startswith("_"), parts)
    return ".".join([*public, str(getattr(value, "__qualname__", None) or getattr(value, "__name__", ""))])


def _is_importable(value: Any) -> bool:
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    return module is not None and vars(module).get(getattr(value, "__name__", "")) is value


def _closure(function: types.FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            values[name] = cell.cell_contents
    return values


def _passes_on(step: dis.Instruction, then: dis.Instruction) -> bool:
    """Whether the step loads a variable for another use than reading one of its attributes."""
    return step.opname in ("LOAD_GLOBAL", "LOAD_DEREF") and then.opname not in ("LOAD_ATTR", "LOAD_METHOD")


class _Hasher:
    """Hashes values by their content, and follows the user's own functions, classes and modules."""

    def __init__(self, solver: Callable, code_text: Callable[[types.CodeType], str]) -> None:
        self._code_text = code_text
        while isinstance(solver := inspect.unwrap(solver), functools.partial):
            solver = solver.func
        # A solver that was installed as a package is still the user's.
        self._own_package = {_package(getattr(solver, "__module__", None))} - _LIBRARIES
        self._seen: dict[tuple, tuple[Any, str]] = {}

    def _is_own(self, module: Any, file: Any) -> bool:
        if _package(module) in self._own_package:
            return True
        if not isinstance(file, str) or file.startswith("<") or file in ("built-in", "frozen"):
            return _package(module) not in _LIBRARIES
        return _package(module) not in _NUMERICS and not _is_installed(file)

    def _is_own_module(self, name: Any) -> bool:
        return self._is_own(name, getattr(sys.modules.get(name), "__file__", None))

    def _is_own_function(self, value: Any) -> bool:
        if not isinstance(value, types.FunctionType):
            return False
        module = value.__globals__.get("__name__")
        return self._is_own(None if module == "builtins" else module, value.__code__.co_filename)

    def of(self, value: Any, names: frozenset[str] | None = None) -> str:
        """`names` are those that the reading code mentions: of a module, no other can matter."""
        if type(value) in _PLAIN:
            return _hash(value)
        if type(value) is int:
            return _hash("int", hex(value))
        key = (id(value), names if isinstance(value, types.ModuleType) else None)
        if key not in self._seen:
            # Holding the value keeps its id from being used again.
            self._seen[key] = value, "cycle"
            self._seen[key] = value, _hash(*self._parts(value, names))
        return self._seen[key][1]

    def _named(self, values: dict[str, Any], names: frozenset[str] | None = None) -> list[tuple[str, str]]:
        return [(name, self.of(values[name], names)) for name in sorted(values, key=str)]

    def _attributes(self, value: Any) -> list[tuple[str, str]]:
        state = object.__getstate__(value)
        held, slots = state if isinstance(state, tuple) else (state, None)
        both = (held or {}) | (slots or {})
        return self._named({name: x for name, x in both.items() if name == "__wrapped__" or not _is_dunder(name)})

    def _parts(self, value: Any, names: frozenset[str] | None) -> Iterable[Any]:
        kind = type(value)
        if kind in (bytes, bytearray):
            return "bytes", hashlib.sha256(value).hexdigest()
        if kind in (list, tuple):
            return kind.__name__, *map(self.of, value)
        if kind in (dict, types.MappingProxyType):
            return "dict", *((self.of(key), self.of(item)) for key, item in list(value.items()))
        if isinstance(value, set | frozenset):
            return "set", *sorted(map(self.of, list(value)))
        if isinstance(value, types.ModuleType):
            return self._module(value, names)
        if isinstance(value, types.FunctionType):
            return self._function(value) if self._is_own_function(value) else self._library_function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.MethodType):
            return "method", self.of(value.__func__), self.of(value.__self__)
        if isinstance(value, functools.partial):
            return "partial", self.of(value.func), self.of(value.args), self._named(value.keywords)
        if isinstance(value, property):
            return "property", self.of(value.fget)
        if isinstance(value, functools.cached_property):
            return "property", self.of(value.func)
        return self._instance(value)

    def _module(self, module: types.ModuleType, names: frozenset[str] | None) -> Iterable[Any]:
        if not self._is_own(module.__name__, vars(module).get("__file__")):
            return "library", module.__name__
        read = {name: x for name, x in vars(module).items() if not _is_dunder(name) and name in (names or (name,))}
        return "module", self._named(read, names)

    def _function(self, function: types.FunctionType) -> Iterable[Any]:
        codes = list(nested_code(function.__code__))
        words = frozenset(word for code in codes for word in code.co_names)
        steps = [step for code in codes for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        values = {name: function.__globals__[name] for name in read & function.__globals__.keys()}
        values = {name: value for name, value in values.items() if not _is_dunder(name)}
        values |= _closure(function) | self._imports(steps, function.__globals__)
        # Of a module that is passed on whole, any name may be read.
        passed = {step.argval for step, then in itertools.pairwise(steps) if _passes_on(step, then)}
        return (
            self._code_text(function.__code__),
            self.of(function.__defaults__),
            self._named(function.__kwdefaults__ or {}),
            [(name, self.of(values[name], None if name in passed else words)) for name in sorted(values)],
            self._named({name: value for name, value in vars(function).items() if not _is_dunder(name)}),
        )

    def _imports(self, steps: list[dis.Instruction], scope: dict[str, Any]) -> dict[str, types.ModuleType]:
        """The user's own modules that a function imports in its body, loaded as its first call would load them."""
        modules = {}
        for place, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                level, wanted = steps[place - 2].argval, steps[place - 1].argval
                # If an import fails, the solver's own call reports it.
                with contextlib.suppress(Exception, SystemExit):
                    spec = None if level else importlib.util.find_spec(_package(step.argval))
                    if level or (spec and self._is_own(spec.name, spec.origin)):
                        modules[f"import {step.argval} {wanted}"] = __import__(step.argval, scope, None, wanted, level)
        return modules

    def _library_function(self, function: types.FunctionType) -> Iterable[Any]:
        if _is_importable(function) and not self._is_own_module(function.__module__):
            return "library", _library_name(function)
        # A library made it for the user, as `jax.vmap` does, so it holds the user's function and arguments.
        return "wrapper", function.__code__.co_qualname, self._named(_closure(function))

    def _class(self, kind: type) -> Iterable[Any]:
        generated = (*_OF_NAMEDTUPLE, *vars(kind)["_fields"]) if "_field_defaults" in vars(kind) else ()
        members = {name: value for name, value in vars(kind).items() if name not in generated}
        if not self._is_own_module(kind.__module__) and not any(map(self._is_own_function, members.values())):
            return "library", _library_name(kind)
        # The methods that `dataclass` and `namedtuple` generate differ between versions of Python.
        written = {
            name: value
            for name, value in members.items()
            if not (name.startswith("_") and name.endswith("_"))
            or (self._is_own_function(value) and not value.__code__.co_qualname.startswith("__create_fn__"))
        }
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        defaults = [(field.name, field.default, field.default_factory) for field in fields]
        return "class", self.of(kind.__bases__), self._named(written), self.of(defaults)

    def _instance(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if isinstance(value, np.random.Generator):
            # Its place in its stream is no part of the scheme, and neither is a seed that the system drew.
            seed = getattr(value.bit_generator.seed_seq, "entropy", None)
            return "generator", self.of(None if isinstance(seed, int) and seed >= 2**64 else seed)
        if isinstance(value, PurePath):
            return "path", str(value)
        if isinstance(value, random.Random | np.random.RandomState) or value is os.environ:
            return (self.of(kind),)
        is_own = self._is_own_module(kind.__module__)
        # Other people's objects may raise anything when they are looked into; the next way is then tried.
        with contextlib.suppress(Exception):
            if not is_own and callable(value) and _is_importable(value) and not self._is_own_module(value.__module__):
                return "library", _library_name(value)
        if not is_own and (wrapped := _wrapped(value)) is not None:
            return "wrapper", self.of(wrapped)
        if (array := None if is_own else _as_array(value)) is not None:
            content = array.tolist() if array.dtype.hasobject else array.tobytes()
            return "array", array.dtype.str, array.shape, self.of(content)
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:  # it cannot be pickled, as a lock or an open file cannot
            return self.of(kind), self._attributes(value) if hasattr(value, "__dict__") else []
        if isinstance(recipe, str):
            return self.of(kind), recipe
        _, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
        # What the user's class leaves out of a pickle still decides its results.
        held = self._attributes(value) if is_own or kind.__module__ == "builtins" else None
        state = None if held is not None and isinstance(state, dict) else state
        return self.of(kind), held, self.of([arguments, state, *(items or ()), *(pairs or ())])


def _wrapped(value: Any) -> Any:
    """The function inside a decorator's object, such as that of `jax.jit` or `functools.cache`."""
    with contextlib.suppress(Exception):
        return value.__func__ if isinstance(value, staticmethod | classmethod) else value.__wrapped__
    return None


def _as_array(value: Any) -> np.ndarray | None:
    with contextlib.suppress(Exception):
        if not isinstance(value, np.ma.MaskedArray) and (isinstance(value, np.generic) or hasattr(value, "__dlpack__")):
            return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    return None


def _present(solver: Callable) -> str | None:
    readers = (lambda code: source_text(code) or bytecode_text(code), bytecode_text)
    try:
        return "-".join(_Hasher(solver, functools.cache(reader)).of(solver) for reader in readers)
    except Exception:  # values nested too deeply, or that resist being read; joining then warns that it cannot check
        return None


def fingerprint(solver: Callable) -> str | None:
    """None if the solver's values cannot be read."""
    present = _present(solver)
    return _before_its_run.get(present or "", present)


def same_solver(first: str, second: str) -> bool:
    """Whether two fingerprints are of one version of a solver."""
    return any(a == b for a, b in zip(first.split("-"), second.split("-"), strict=False))


@contextlib.contextmanager
def own_changes_ignored(solvers: Iterable[tuple[Callable, str]]) -> Iterator[None]:
    """Let solvers keep their fingerprints through what they change in this block, such as a counter or a cache."""
    try:
        yield
    finally:
        for solver, before in solvers:
            if (after := _present(solver)) and after != before:
                _before_its_run[after] = before
