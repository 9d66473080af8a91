"""Compiled functions: one executable for each set of shapes and choices, of which a process keeps a bounded number."""

import collections
import contextlib
import functools
import inspect
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar, cast

import jax
import numpy as np

from mimo_jax.backend import cache
from mimo_jax.backend.compiler import compiler, make_ready
from mimo_jax.backend.context import current_driver, current_effort, current_rehearsal, default_device
from mimo_jax.backend.stopwatch import leave_out
from mimo_jax.backend.xla_cpu import Effort, jit_with_effort, pack, unpack

Function = TypeVar("Function", bound=Callable[..., Any])

MostEffort = Effort | Callable[..., Effort]

MOST_KERNELS = 64
"""Each holds about 10 MB and 100 memory maps. One model needs from 3 to about 15 of them."""


class _ThreadState(threading.local):
    inside_kernel = False


_thread = _ThreadState()


class _Slot:
    """The place of one executable, which the first thread to need it fills."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Future | None = None
        self.results: Any = None
        """The shapes of what it returns."""


_slots: collections.OrderedDict[tuple, _Slot] = collections.OrderedDict()
_slots_lock = threading.Lock()


def _find_slot(call: tuple) -> _Slot:
    """Return the slot of this call. Beyond the bound, the one that has gone unused the longest is given up."""
    with _slots_lock:
        slot = _slots[call] = _slots.pop(call, None) or _Slot()  # type: ignore[arg-type]
        while len(_slots) > MOST_KERNELS:
            _slots.popitem(last=False)
        return slot


def _describe(leaf: Any) -> Any:
    """Return all of an argument that its kernel depends on."""
    leaf = getattr(leaf, "aval", leaf)  # a JAX array asks this for each of the three
    return (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)) if hasattr(leaf, "dtype") else type(leaf)


class Kernel:
    """A jitted function. Inside another kernel it is traced in place."""

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...], effort: MostEffort) -> None:
        self.function, self.static, self.effort = function, static, effort
        self._signature = inspect.signature(function)
        self._names = tuple(self._signature.parameters)

    def bound(self, *arguments: Any, **keywords: Any) -> tuple[Callable[..., Any], dict[str, Any], list]:
        """Return a new function of the arrays alone, the static arguments that it holds, and the arrays of this call.

        JAX keeps traces and executables for as long as their function lives, so dropping it frees them.
        """
        given = self._signature.bind(*arguments, **keywords).arguments
        static = {name: value for name, value in given.items() if name in self.static}
        names = [name for name in given if name not in static]

        def of_arrays(*arrays: Any) -> Any:
            before, _thread.inside_kernel = _thread.inside_kernel, True
            try:
                return self.function(**dict(zip(names, arrays, strict=True)), **static)
            finally:
                _thread.inside_kernel = before

        of_arrays.__name__ = of_arrays.__qualname__ = self.function.__name__
        return of_arrays, static, [given[name] for name in names]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return (self.function if _thread.inside_kernel else self.run)(*arguments, **keywords)

    def run(self, *arguments: Any, **keywords: Any) -> Any:
        given = dict(zip(self._names, arguments, strict=False)) | keywords
        static = tuple((name, given.pop(name)) for name in self.static if name in given)
        arrays = [given[name] for name in self._names if name in given]
        leaves, tree = jax.tree.flatten(arrays)
        # XLA takes options only at top level.
        effort = Effort.UNTUNED if any(isinstance(x, jax.core.Tracer) for x in leaves) else current_effort()
        effort = min(effort, self.effort(**dict(static)) if callable(self.effort) else self.effort)
        name = (self.function.__module__, self.function.__qualname__, *sorted(given))
        device = None if effort is Effort.UNTUNED else default_device()
        call = (name, effort.name, current_driver(), device and device.id, static, tree, tuple(map(_describe, leaves)))
        slot, begun = _find_slot(call), time.perf_counter()
        is_ready = slot.executable is not None and slot.executable.done()
        with slot.lock:
            if slot.executable is None:
                function = self.bound(*arguments, **keywords)[0]
                if device:
                    slot.executable, slot.results = _prepare(call, function, effort, arrays)
                else:  # JAX compiles it when it is called
                    slot.executable = make_ready(jit_with_effort(function, effort))
        if device and (rehearsal := current_rehearsal()) is not None:
            rehearsal.kernels.append(slot.executable)
            return jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), slot.results)
        executable = slot.executable.result()
        if not is_ready:
            leave_out(begun)
        return executable(*arrays)


def _prepare(call: tuple, function: Any, effort: Effort, arrays: list) -> tuple[Future, Any]:
    """Return the call's executable and the shapes of its results. It is from the store, or compiled and put there."""
    store = cache.current_store() if cache.can_store(call) else None
    if store and (content := store.get(call)):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # code that this XLA cannot load is compiled anew
            executable = unpack(content, default_device())
            return make_ready(executable), executable.out_info

    def keep(executable: Any) -> None:
        if store and (content := pack(executable)):
            store.put(call, content)

    return compiler.start(lambda: jit_with_effort(function, effort).lower(*arrays), keep)


def kernel(*static: str, effort: MostEffort = Effort.FAST_COMPILE) -> Callable[[Function], Function]:
    """Compile a function once for each set of shapes and of its `static` arguments.

    `effort` is the most that it repays in a large job on a CPU. That may be a function of the static arguments.
    """
    return cast(Callable[[Function], Function], functools.partial(Kernel, static=static, effort=effort))
