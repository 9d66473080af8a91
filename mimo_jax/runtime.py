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


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# XLA's CPU options. Its older code generator compiles in little more than half the time, and the code takes
# up to twice as long, which suits all but the hot kernels of a large job.
_FAST_CODE = (
    ("xla_cpu_prefer_vector_width", 512),
    # Our threads take a chunk each. Splitting its small operations among threads as well only slows them.
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_parallel_codegen_split_count", min(core_count(), 32)),
    # Higher levels unroll short loops that they would have done better to vectorise.
    ("xla_backend_optimization_level", 1),
)
_FAST_COMPILE = (*_FAST_CODE, ("xla_cpu_use_fusion_emitters", False))
_FEW_GAINS = 256 * 16**2

_thread = threading.local()


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


@contextlib.contextmanager
def eagerly(device: Any = None, gains: int = 0) -> Iterator[None]:
    """Compute on concrete values, in float64, whatever the caller has configured. Holds for this thread.

    `gains` is the size of the job: problems times users squared.
    Convert results to NumPy before leaving: outside, JAX may truncate them to float32.
    """
    before, device = getattr(_thread, "tuning", None), device or default_device()
    with (
        jax.core.eval_context(),
        jax.enable_x64(True),
        jax.default_device(device),
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        _thread.tuning = () if device.platform != "cpu" else _FAST_CODE if gains > _FEW_GAINS else _FAST_COMPILE
        try:
            yield
        finally:
            _thread.tuning = before


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """Trace our functions inside a caller's transformation, in the caller's precision."""
    before, _thread.tuning = getattr(_thread, "tuning", None), None
    try:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
        ):
            yield
    finally:
        _thread.tuning = before


def _accepted(options: tuple) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _known(options: tuple) -> dict[str, Any]:
    """Those of the options that this XLA has: they come and go between versions."""
    return dict(options if not options or _accepted(options) else (one for one in options if _accepted((one,))))


class Kernel:
    """A jitted function. XLA takes options only at top level, so nested calls go without them."""

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...], hot: bool) -> None:
        self.function, self.static, self.hot = function, static, hot
        self._jitted: dict[tuple, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        tuning = getattr(_thread, "tuning", None)
        if not tuning or is_traced(arguments, keywords):
            tuning = ()
        elif not self.hot:
            tuning = _FAST_COMPILE
        with self._lock:
            if tuning not in self._jitted:
                options = _known(tuning)
                self._jitted[tuning] = jax.jit(self.function, static_argnames=self.static, compiler_options=options)
        return self._jitted[tuning](*arguments, **keywords)


def kernel(*static: str, hot: bool = False) -> Callable[[Function], Function]:
    """Compile a function once for each set of shapes and of its `static` arguments.

    A `hot` one is where the time goes, and so worth compiling well.
    """

    def decorate(function: Function) -> Function:
        return cast(Function, Kernel(function, static, hot))

    return decorate


def apart(always: Any, compute: Callable[[], Any]) -> Any:
    """`compute()`, behind a branch on a flag that is always true, though the compiler cannot tell.

    That keeps it a fast loop of its own. Left to itself, XLA repeats it inside each loop that uses its numbers.
    """
    compute = jax.jit(compute)  # traced once, for its shapes and its body
    unreached = jax.tree.map(lambda x: jax.numpy.zeros(x.shape, x.dtype), jax.eval_shape(compute))
    return jax.lax.cond(always, compute, lambda: unreached)


def without_derivatives(tree: Any) -> Any:
    """`stop_gradient`, which on concrete values costs as much as solving a hundred problems."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def may_hold(mask: Any) -> bool:
    """False only if `mask` is known to be all false. A stage skipped on that ground is never compiled."""
    return is_traced(mask) or bool(np.any(np.asarray(mask)))


def to_numpy(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)
