"""How hard a job's kernels are compiled, and having them compiled side by side before it needs them.

A small job takes code that LLVM has not optimised, which is ready three times as soon and runs about ten times as
long. If such jobs keep coming, tuned code is compiled in the background and takes over when it is ready.
"""

import dataclasses
import functools
import threading
import time
import weakref
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

from mimo_jax.backend.compiler import compiler
from mimo_jax.backend.context import (
    current_effort,
    current_rehearsal,
    default_device,
    eagerly,
    rehearse,
    uses_gpu_backend,
)
from mimo_jax.backend.xla_cpu import Effort

Result = TypeVar("Result")


class Tier(NamedTuple):
    """What a job asks of the compiler."""

    effort: Effort
    patience: float = 0.5
    """After this many seconds in `Effort.QUICK` code, tuned code is ordered."""
    can_rehearse: bool = True
    """A job that calls a user's Python cannot, as that would see the zeros."""
    meets_every_stage: bool = False
    """Whether the job is likely to need the stages that only some problems do."""


@dataclasses.dataclass
class _History:
    """What has become of one kind of job in this process."""

    kernels: dict[Effort, weakref.WeakSet[Future] | None] = dataclasses.field(default_factory=dict)
    """Those that each effort's rehearsal has met, or None while it goes on. They may leave memory all the same."""
    quick_seconds: float = 0
    lock: Any = dataclasses.field(default_factory=threading.Lock)

    def is_ready(self, effort: Effort) -> bool:
        kernels = self.kernels.get(effort)
        return kernels is not None and all(kernel.done() for kernel in kernels)


@functools.lru_cache(256)
def _recall(kind: Hashable, device: Any) -> _History:
    return _History()


def _rehearse_once(work: Callable[[], Any], device: Any, effort: Effort, tier: Tier, history: _History) -> None:
    """Send the job's kernels to the compiler, unless that has been done."""
    with history.lock:
        if effort in history.kernels:
            return
        history.kernels[effort] = None
    met: list[Future] = []
    try:
        if tier.can_rehearse:
            with eagerly(device, effort=effort), rehearse(tier.meets_every_stage) as rehearsal:
                met = rehearsal.kernels
                work()
    finally:
        history.kernels[effort] = weakref.WeakSet(met)


def order_kernels(work: Callable[[], Any], kind: Hashable) -> None:
    """Have the kernels of `work` compiled side by side, inside a job that cannot be rehearsed as a whole."""
    if (device := default_device()).platform == "cpu" and not uses_gpu_backend("cpu"):
        _rehearse_once(work, device, current_effort(), Tier(current_effort()), _recall(kind, device))


def run_in_tier(work: Callable[[], Result], device: Any, kind: Hashable, tier: Tier) -> Result:
    """Return `work()`, computed eagerly on the device. Jobs of one `kind` call the same kernels."""
    if device.platform != "cpu" or uses_gpu_backend("cpu") or current_rehearsal() is not None:
        with eagerly(device, effort=tier.effort):
            return work()
    history, effort = _recall(kind, device), tier.effort
    if effort is Effort.QUICK and history.is_ready(Effort.FAST_COMPILE):
        effort = Effort.FAST_COMPILE
    _rehearse_once(work, device, effort, tier, history)
    is_timed = effort is Effort.QUICK and history.is_ready(effort) and compiler.begun == compiler.ended
    begun, wall, processor = compiler.begun, time.perf_counter(), time.process_time()
    with eagerly(device, effort=effort):
        result = work()
    if is_timed and compiler.begun == begun:
        # The first clock also counts other programs' work, and the second that of our other threads.
        history.quick_seconds += min(time.perf_counter() - wall, time.process_time() - processor)
        if history.quick_seconds >= tier.patience:
            _rehearse_once(work, device, Effort.FAST_COMPILE, tier, history)
    return result
