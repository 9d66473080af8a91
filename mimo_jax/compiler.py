"""What we ask of XLA's CPU compiler. All of it is about speed: no result depends on it beyond rounding."""

import enum
import functools
import os
import pickle
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_OLD_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
"""JAX 0.9 still has it. It compiles in under half the time, and its code takes up to twice as long."""

_traced = threading.local()


class Effort(enum.Enum):
    UNTUNED = enum.auto()
    """For other devices, and inside another jit: XLA takes options only at top level."""
    FAST_COMPILE = enum.auto()
    FAST_CODE = enum.auto()


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _common_options() -> dict[str, Any]:
    """Those that this XLA has: they come and go between versions."""
    passes = ["cpu-parallel-task-assigner"]
    if not _has_old_generator():
        passes.append("small-while-loop-hoisting")  # there it takes our loops, and leaves their sums scalar
    options = {
        "xla_cpu_prefer_vector_width": 512,
        # Our threads take a chunk each. Splitting its small operations among threads as well only slows them.
        "xla_cpu_multi_thread_eigen": False,
        "xla_cpu_enable_concurrency_optimized_scheduler": False,
        "xla_disable_hlo_passes": ",".join(passes),
        "xla_cpu_parallel_codegen_split_count": min(core_count(), 32),
        # Higher levels unroll short loops that they would have done better to vectorise.
        "xla_backend_optimization_level": 1,
        # Our sums are too short to be worth a call to a library.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    }
    return options if _accepted(options) else {name: x for name, x in options.items() if _accepted({name: x})}


@functools.cache
def _has_old_generator() -> bool:
    return _accepted(_OLD_GENERATOR)


def jitted(function: Callable[..., Any], static: tuple[str, ...], effort: Effort) -> Callable[..., Any]:
    old = effort is Effort.FAST_COMPILE and _has_old_generator()
    options = {} if effort is Effort.UNTUNED else _common_options() | (_OLD_GENERATOR if old else {})

    @functools.wraps(function)
    def own_copy(*arguments: Any, **keywords: Any) -> Any:  # all jits of one function would share their traces
        before, _traced.old = getattr(_traced, "old", False), old
        try:
            return function(*arguments, **keywords)
        finally:
            _traced.old = before

    return jax.jit(own_copy, static_argnames=static, compiler_options=options)


def packed(executable: Any) -> bytes:
    from jax.experimental.serialize_executable import serialize  # experimental, so only where it is needed

    return pickle.dumps(serialize(executable))


def unpacked(content: bytes, device: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    if b"lapack" in content:
        # JAX loads LAPACK when it first lowers a call to it. An executable that calls it before then crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    code, takes, gives = pickle.loads(content)
    return deserialize_and_load(code, takes, gives, backend=device.client, execution_devices=[device])


def in_one_piece(compute: Callable[[], Any]) -> Any:
    """`compute()`, which the old generator then emits whole, as it does small loops of its own accord.

    That saves a dispatch for each operation. XLA aborts if it holds a `cond`, and cannot scatter, sort or call
    LAPACK there.
    """
    if not getattr(_traced, "old", False):
        return compute()
    from jax.experimental.xla_metadata import set_xla_metadata  # experimental, so only in the version we know

    (first, *rest), tree = jax.tree.flatten(jax.jit(compute)())
    return jax.tree.unflatten(tree, [set_xla_metadata(first, xla_cpu_small_call=True, inlineable=False), *rest])
