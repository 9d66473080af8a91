"""How kernels run: under our own JAX configuration when called eagerly, under the caller's when traced."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Wide vectors, and the fusion emitter that compiles these kernels soonest. Other backends ignore both.
_TUNING = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False}

_thread = threading.local()


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


@contextlib.contextmanager
def eagerly(device: Any = None) -> Iterator[None]:
    """Compute on concrete values, in float64, whatever the caller has configured. Holds for this thread.

    Convert results to NumPy before leaving: outside, JAX may truncate them to float32.
    """
    was_eager = getattr(_thread, "eager", False)
    with (
        jax.core.eval_context(),
        jax.enable_x64(True),
        jax.default_device(device or default_device()),
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        _thread.eager = True
        try:
            yield
        finally:
            _thread.eager = was_eager


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """Trace our functions inside a caller's transformation, in the caller's precision."""
    was_eager, _thread.eager = getattr(_thread, "eager", False), False
    try:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
        ):
            yield
    finally:
        _thread.eager = was_eager


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """The part of the tuning that this XLA knows: its flags come and go between versions."""

    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return _TUNING if accepted(_TUNING) else {k: v for k, v in _TUNING.items() if accepted({k: v})}


class Kernel:
    """A jitted function. XLA takes tuning options only at top level, so nested calls go without them."""

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...]) -> None:
        self.function, self.static = function, static
        self.nested = jax.jit(function, static_argnames=static)
        self._tuned: Any = None
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if not getattr(_thread, "eager", False) or is_traced(arguments, keywords):
            return self.nested(*arguments, **keywords)
        with self._lock:
            if self._tuned is None:
                options = _compiler_options()
                self._tuned = jax.jit(self.function, static_argnames=self.static, compiler_options=options)
        return self._tuned(*arguments, **keywords)


def kernel(*static: str) -> Callable[[Function], Function]:
    """Compile a function once for each set of shapes and of its `static` arguments."""
    return lambda function: cast(Function, Kernel(function, static))


def may_hold(mask: Any) -> bool:
    """False only if `mask` is known to be all false. A stage skipped on that ground is never compiled."""
    return is_traced(mask) or bool(np.any(np.asarray(mask)))


def to_numpy(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)
