"""How kernels run: under our own JAX configuration when called eagerly, under the caller's when traced."""

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

from mimo_jax import kernel_store
from mimo_jax.compiler import Effort, jitted, packed, unpacked

Function = TypeVar("Function", bound=Callable[..., Any])

_FEW_GAINS = 256 * 16**2


class _ThreadState(threading.local):
    effort = Effort.UNTUNED


_thread = _ThreadState()


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


@contextlib.contextmanager
def _our_settings(effort: Effort) -> Iterator[None]:
    """What our functions need whether they run eagerly or are traced."""
    before, _thread.effort = _thread.effort, effort
    try:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
        ):
            yield
    finally:
        _thread.effort = before


@contextlib.contextmanager
def eagerly(device: Any = None, gains: int = 0) -> Iterator[None]:
    """Compute on concrete values, in float64, whatever the caller has configured. Holds for this thread.

    `gains` is the size of the job: problems times users squared.
    Convert results to NumPy before leaving: outside, JAX may truncate them to float32.
    """
    device = device or default_device()
    tuned = Effort.FAST_CODE if gains > _FEW_GAINS else Effort.FAST_COMPILE
    with (
        jax.core.eval_context(),
        jax.enable_x64(True),
        jax.default_device(device),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        _our_settings(tuned if device.platform == "cpu" else Effort.UNTUNED),
    ):
        yield


def tracing() -> contextlib.AbstractContextManager[None]:
    """Trace our functions inside a caller's transformation, in the caller's precision."""
    return _our_settings(Effort.UNTUNED)


class Kernel:
    """A jitted function. XLA takes options only at top level, so nested calls go without them."""

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...], hot: bool) -> None:
        self.function, self.static, self.hot = function, static, hot
        self._jitted: dict[Effort, Any] = {}
        self._executables: dict[tuple, Any] = {}
        self._signature = inspect.signature(function)
        self._lock, self._loading = threading.Lock(), threading.Lock()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        effort = _thread.effort
        if is_traced(arguments, keywords):
            effort = Effort.UNTUNED
        elif effort is Effort.FAST_CODE and not self.hot:
            effort = Effort.FAST_COMPILE
        if kernel_store.current is None or effort is Effort.UNTUNED:
            return self._jit(effort)(*arguments, **keywords)
        given = self._signature.bind(*arguments, **keywords).arguments
        traced = [value for name, value in given.items() if name not in self.static]
        return self._stored(kernel_store.current, effort, given, traced)(*traced)

    def _jit(self, effort: Effort) -> Any:
        with self._lock:
            if effort not in self._jitted:
                self._jitted[effort] = jitted(self.function, self.static, effort)
            return self._jitted[effort]

    def _stored(self, store: kernel_store.Store, effort: Effort, given: dict[str, Any], traced: list) -> Any:
        """The executable for this call: from memory, from the store, or compiled and put there."""
        leaves, tree = jax.tree.flatten(traced)
        types = tuple((x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves))
        name, device = (self.function.__module__, self.function.__qualname__), default_device()
        call = (name, effort.name, device.id, tuple(given[key] for key in self.static), tree, types)
        with self._loading:
            if call not in self._executables:
                if content := store.get(call):
                    self._executables[call] = unpacked(content, device)
                else:
                    self._executables[call] = self._jit(effort).lower(*given.values()).compile()
                    store.put(call, packed(self._executables[call]))
            return self._executables[call]


def kernel(*static: str, hot: bool = False) -> Callable[[Function], Function]:
    """Compile a function once for each set of shapes and of its `static` arguments.

    A `hot` one repays a slower compilation in a large job.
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
