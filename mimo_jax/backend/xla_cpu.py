"""What we ask of XLA's CPU compiler. All of it is about speed: no result depends on it beyond rounding."""

import contextlib
import enum
import functools
import importlib
import os
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from mimo_jax.core.limits import core_count

_OLD_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
"""JAX 0.9 still has it. It compiles in under half the time, and its code takes up to twice as long."""

_SINGLE_CALL_PRIMITIVES = frozenset(
    """abs add and bitcast_convert_type broadcast_in_dim concatenate convert_element_type cumsum div dot_general
    dynamic_slice dynamic_update_slice eq gather ge gt integer_pow iota jit le log1p lt max min mul ne neg not or
    reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape scan select_n shift_left shift_right_logical sign
    slice sqrt squeeze stop_gradient sub transpose while""".split()  # noqa: SIM905
)
"""What is known to compile inside a single call. A branch, a scatter, a sort or LAPACK there aborts the process."""
_LARGEST_CONSTANT = 1024
"""Entries. XLA keeps a constant of over 10,000 bytes outside the code, and aborts if a single call refers to it."""

_traced = threading.local()
_log_lock = threading.Lock()


class Effort(enum.IntEnum):
    """How hard XLA works on a kernel, in rising order."""

    UNTUNED = enum.auto()
    """For other devices, and inside another jit: XLA takes options only at top level."""
    QUICK = enum.auto()
    """LLVM does not optimise. That is for a job which is over before better code would be ready."""
    FAST_COMPILE = enum.auto()
    FAST_CODE = enum.auto()


def _is_accepted(options: dict[str, Any]) -> bool:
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
    return options if _is_accepted(options) else {name: x for name, x in options.items() if _is_accepted({name: x})}


@functools.cache
def _has_old_generator() -> bool:
    return _is_accepted(_OLD_GENERATOR)


def jit_with_effort(function: Callable[..., Any], effort: Effort) -> Any:
    old = effort in (Effort.QUICK, Effort.FAST_COMPILE) and _has_old_generator()
    options = {} if effort is Effort.UNTUNED else _common_options() | (_OLD_GENERATOR if old else {})
    if effort is Effort.QUICK and "xla_backend_optimization_level" in options:
        options["xla_backend_optimization_level"] = 0

    @functools.wraps(function)
    def with_generator(*arguments: Any) -> Any:
        before, _traced.old = getattr(_traced, "old", False), old
        try:
            return function(*arguments)
        finally:
            _traced.old = before

    return jax.jit(with_generator, compiler_options=options)


def pack(executable: Any) -> bytes | None:
    """The executable as bytes, or None if it calls back into Python, as under `jax.debug.print`."""
    from jax.experimental.serialize_executable import serialize  # experimental, so only where it is needed

    try:
        return pickle.dumps(serialize(executable))
    except (AttributeError, TypeError, pickle.PicklingError):  # which one depends on the version of Python
        return None


@contextlib.contextmanager
def _without_xla_log() -> Iterator[None]:
    """XLA logs pages of false alarms about processor features for each kernel that it loads."""
    set_level = getattr(importlib.import_module("jaxlib.utils"), "absl_set_min_log_level", lambda _: None)
    asked = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "")
    with _log_lock:
        set_level(3)
        try:
            yield
        finally:
            set_level(int(asked) if asked.isdigit() else 1)


def unpack(content: bytes, device: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    if b"lapack" in content:
        # JAX loads LAPACK when it first lowers a call to it. An executable that calls it before then crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    code, takes, gives = pickle.loads(content)
    with _without_xla_log():
        return deserialize_and_load(code, takes, gives, backend=device.client, execution_devices=[device])


def _fits_a_single_call(jaxpr: Any) -> bool:
    """Whether it holds only the primitives that are known to work there, and no large constant."""
    constants = [x for x in getattr(jaxpr, "consts", ()) if not isinstance(x, jax.core.Tracer)]
    constants += [x.val for equation in jaxpr.eqns for x in equation.invars if isinstance(x, core.Literal)]
    inner = [x for equation in jaxpr.eqns for x in equation.params.values() if hasattr(x, "eqns")]
    return (
        all(np.size(x) <= _LARGEST_CONSTANT for x in constants)
        and all(equation.primitive.name in _SINGLE_CALL_PRIMITIVES for equation in jaxpr.eqns)
        and all(map(_fits_a_single_call, inner))
    )


def has_single_calls() -> bool:
    """Whether `compile_as_single_call` takes effect in the code being traced."""
    return getattr(_traced, "old", False)


def compile_as_single_call(compute: Callable[[], Any]) -> Any:
    """`compute()`, which the old generator then emits whole, as it does small loops of its own accord.

    That saves a dispatch for each operation, a third of the fixed point's time. The attribute that asks for it is
    undocumented, and XLA aborts the process on code that it cannot emit so. Only code that passes our check gets it.
    """
    if not has_single_calls():
        return compute()
    from jax.experimental.xla_metadata import set_xla_metadata  # experimental, so only in the version we know

    compute = jax.jit(compute)  # traced once, for the check and for its body
    if not _fits_a_single_call(jax.make_jaxpr(compute)()):
        return compute()
    (first, *rest), tree = jax.tree.flatten(compute())
    return jax.tree.unflatten(tree, [set_xla_metadata(first, xla_cpu_small_call=True, inlineable=False), *rest])
