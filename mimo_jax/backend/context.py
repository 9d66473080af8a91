"""How kernels run: on which back end, and under our own JAX configuration when eager or the caller's when traced."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.drivers import CompactingDriver, Driver, RefillDriver
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.core.errors import InputError, make_unknown_error

FEW_GAINS = 256 * 16**2
"""A batch with no more gains than this ends before the fastest code would repay its slower compilation."""
_BACKENDS = ("auto", "cpu", "gpu")


class Rehearsal(NamedTuple):
    """A pass through a job in which its kernels are only sent to the compiler, and return zeros."""

    kernels: list[Future]
    """Those that it has met."""
    meets_every_stage: bool
    """Whether it also meets the stages that only some problems need."""


class _ThreadState(threading.local):
    rehearsal: Rehearsal | None = None
    effort = Effort.UNTUNED
    driver: Driver | None = None
    doubts: list | None = None


_thread = _ThreadState()
_recall_first_process = functools.cache(os.getpid)
"""The id of the process that has started JAX's threads. A forked copy inherits the answer."""


def _refuse_after_fork() -> None:
    """Raise an error in a forked copy of a process that has computed. It lacks JAX's threads, and would hang."""
    if _recall_first_process() != os.getpid():
        raise RuntimeError(
            "this process was forked after its parent had computed with JAX, which cannot run in such a copy; "
            'start your workers with multiprocessing.get_context("spawn")'
        )


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def list_devices(platform: str | None = None) -> list[Any]:
    """`jax.local_devices`, which only fails an assertion where none of the platforms that it may use is there."""
    try:
        return jax.local_devices(backend=platform)
    except AssertionError:
        raise InputError(
            f"JAX finds no device among JAX_PLATFORMS={jax.config.values['jax_platforms']}. "
            "Make an NVIDIA card visible, or unset that variable to compute on the CPU"
        ) from None


def is_numpy(*trees: Any) -> bool:
    """Whether all their arrays are NumPy's, so that reshaping them needs none of our settings."""
    return all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(trees))


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return list_devices(chosen)[0] if isinstance(chosen, str | None) else chosen


def uses_gpu_backend(platform: str) -> bool:
    """Whether devices of this platform get the GPU's driver, operations and task plan.

    `MIMO_JAX_BACKEND` overrides the choice, so that either back end can be run on any device.
    """
    name = os.environ.get("MIMO_JAX_BACKEND", "").strip().lower() or "auto"
    if name not in _BACKENDS:
        raise make_unknown_error("MIMO_JAX_BACKEND", name, _BACKENDS)
    return platform != "cpu" if name == "auto" else name == "gpu"


def choose_driver(device: Any) -> Driver:
    return CompactingDriver() if uses_gpu_backend(device.platform) else RefillDriver()


def current_driver() -> Driver:
    """The driver of the code that this thread is running or tracing. It also names the back end."""
    return _thread.driver or choose_driver(default_device())


def on_gpu() -> bool:
    """Whether the code being traced is for the GPU back end."""
    return isinstance(current_driver(), CompactingDriver)


def choose_tuning(gains: int) -> Effort:
    """Return the effort for a job that repays tuned code, and works on this many gains at a time."""
    return Effort.FAST_CODE if gains > FEW_GAINS else Effort.FAST_COMPILE


def current_effort() -> Effort:
    return _thread.effort


def current_rehearsal() -> Rehearsal | None:
    return _thread.rehearsal


@contextlib.contextmanager
def rehearse(meets_every_stage: bool) -> Iterator[Rehearsal]:
    """Make the block a `Rehearsal`, on this thread."""
    _thread.rehearsal = Rehearsal([], meets_every_stage)
    try:
        yield _thread.rehearsal
    finally:
        _thread.rehearsal = None


@contextlib.contextmanager
def _our_settings(effort: Effort, driver: Driver) -> Iterator[None]:
    """What our functions need whether they run eagerly or are traced."""
    _refuse_after_fork()
    before = _thread.effort, _thread.driver
    _thread.effort, _thread.driver = effort, driver
    try:
        with (
            jax.default_matmul_precision("highest"),  # a GPU would otherwise multiply float32 with 10 bits
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.debug_nans(False),  # NaN marks what has no value. The caller's own use of one is still caught.
            jax.debug_infs(False),
        ):
            yield
    finally:
        _thread.effort, _thread.driver = before


@contextlib.contextmanager
def eagerly(
    device: Any = None, gains: int = 0, driver: Driver | None = None, effort: Effort | None = None
) -> Iterator[None]:
    """Compute on concrete values, in float64, whatever the caller has configured. Holds for this thread.

    Convert results to NumPy before leaving: outside, JAX may truncate them to float32.

    Args:
        device: by default JAX's.
        gains: the size of the job, in problems times users squared.
        driver: by default that of an enclosing call, or else the device's own.
        effort: the most that the job repays on a CPU. By default it follows from `gains`.
    """
    device = device or default_device()
    effort = effort or choose_tuning(gains)
    driver = driver or _thread.driver or choose_driver(device)
    with (
        jax.core.eval_context(),
        jax.enable_x64(True),
        jax.default_device(device),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        _our_settings(effort if device.platform == "cpu" else Effort.UNTUNED, driver),
    ):
        yield


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """Trace our functions inside a caller's transformation, in the caller's precision.

    It also decorates derivative rules, which JAX may trace after the function that they belong to has returned.
    """
    with _our_settings(Effort.UNTUNED, current_driver()):
        yield


def without_derivatives(tree: Any) -> Any:
    """`stop_gradient`, which on concrete values costs as much as solving a hundred problems."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


@contextlib.contextmanager
def leave_out_rare_stages() -> Iterator[list]:
    """Trace the block as if no problem needed a rare stage, and yield the flags that tell whether one did."""
    before, _thread.doubts = _thread.doubts, []
    try:
        yield _thread.doubts
    finally:
        _thread.doubts = before


def maybe_any(mask: Any, is_rare: bool = True) -> bool:
    """False only if `mask` is known to be all false. A stage skipped on that ground is never compiled.

    On a GPU this waits for one flag, where the stage would have waited at least once for each of its loops.
    """
    if _thread.doubts is not None:
        _thread.doubts += [jnp.any(mask)] if is_rare else []
        return not is_rare
    if _thread.rehearsal is not None:
        return _thread.rehearsal.meets_every_stage
    return is_traced(mask) or bool(jnp.any(mask) if on_gpu() else np.any(np.asarray(mask)))


def to_numpy(tree: Any) -> Any:
    """The arrays on the host. A GPU starts all its copies before it waits for the first."""
    return jax.tree.map(np.asarray, jax.device_get(tree) if on_gpu() else tree)
