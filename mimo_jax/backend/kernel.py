"""Compiled functions: one executable for each set of shapes and choices, of which a process keeps a bounded number."""

import collections
import contextlib
import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from mimo_jax.backend import cache
from mimo_jax.backend.context import current_driver, current_effort, default_device, is_traced
from mimo_jax.backend.xla_cpu import Effort, jitted, packed, unpacked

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
        self.executable: Callable[..., Any] | None = None


class _Compilations:
    """How many have begun and ended in this process, so that an estimate of the time left can leave them out."""

    def __init__(self) -> None:
        self.begun, self.ended, self._lock = 0, 0, threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            self.begun += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self.ended += 1


compilations = _Compilations()
_slots: collections.OrderedDict[tuple, _Slot] = collections.OrderedDict()
_slots_lock = threading.Lock()


def _slot_for(call: tuple) -> _Slot:
    """The slot of this call. Beyond the bound, the one that has gone unused the longest is given up."""
    with _slots_lock:
        slot = _slots.setdefault(call, _Slot())
        _slots.move_to_end(call)
        while len(_slots) > MOST_KERNELS:
            _slots.popitem(last=False)
        return slot


class Kernel:
    """A jitted function. Inside another kernel it is traced in place."""

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...], effort: MostEffort) -> None:
        self.function, self.static, self.effort = function, static, effort
        self._signature = inspect.signature(function)

    def bound(self, *arguments: Any, **keywords: Any) -> tuple[Callable[..., Any], dict[str, Any], list]:
        """A new function of the arrays alone, the static arguments that it holds, and the arrays of this call.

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
        function, static, arrays = self.bound(*arguments, **keywords)
        effort = Effort.UNTUNED if is_traced(arrays) else current_effort()  # XLA takes options only at top level
        effort = min(effort, self.effort(**static) if callable(self.effort) else self.effort)
        leaves, tree = jax.tree.flatten(arrays)
        types = tuple(
            (x.shape, x.dtype, getattr(x, "weak_type", False)) if hasattr(x, "dtype") else type(x) for x in leaves
        )
        name = (self.function.__module__, self.function.__qualname__)
        device = None if effort is Effort.UNTUNED else default_device()
        call = (name, effort.name, current_driver(), device and device.id, tuple(static.items()), tree, types)
        slot = _slot_for(call)
        with slot.lock:
            if slot.executable is None:
                with compilations:
                    store = cache.current_store() if device and cache.can_store(call) else None
                    made = _stored(store, call, function, arrays, effort) if store else jitted(function, effort)
                    slot.executable = made
                    # The first call compiles, which a second thread should not do as well.
                    return made(*arrays)
        return slot.executable(*arrays)


def _stored(store: cache.Store, call: tuple, function: Any, arrays: list, effort: Effort) -> Callable[..., Any]:
    """The executable for this call: from the store, or compiled and put there."""
    if content := store.get(call):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # code that this XLA cannot load is compiled anew
            return unpacked(content, default_device())
    executable = jitted(function, effort).lower(*arrays).compile()
    if content := packed(executable):
        store.put(call, content)
    return executable


def kernel(*static: str, effort: MostEffort = Effort.FAST_COMPILE) -> Callable[[Function], Function]:
    """Compile a function once for each set of shapes and of its `static` arguments.

    `effort` is the most that it repays in a large job on a CPU. That may be a function of the static arguments.
    """
    return cast(Callable[[Function], Function], functools.partial(Kernel, static=static, effort=effort))
