"""The choices that select a solver's kernels, and the shapes they run at."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import psutil

from mimo_jax.scenario.checks import solver_conflict
from mimo_jax.scenario.errors import InputError
from mimo_jax.scenario.keys import KEYS, SOLVER_KEYS, require_function

_LARGEST_CPU_BATCH = 4096
_LARGEST_GPU_BATCH = 2**18
_CPU_BATCH_BYTES = 96 * 2**20


class Options(NamedTuple):
    objective: str = "efficiency"
    solver: str | Callable = "fixed-point"
    starts: int = 1
    when_infeasible: str = "flag"
    dual_step: str = "log"
    trace: bool = False
    on_cpu: bool = True
    checked: bool = False
    """Whether the values have passed `check_values`, which spares the kernels a pass over the gains."""

    def lanes(self, users: int, costly: bool = False, exact: bool = False) -> int:
        """How many problems advance together. On a CPU, as many as keep their gains in the cache.

        `costly` steps serve the few problems that the cheap ones left, so fewer lanes idle less.
        """
        if not self.on_cpu:
            return 256 if costly else _LARGEST_GPU_BATCH
        if costly:
            return 4 if users <= 32 and not exact else 1
        if exact:
            return 24 if users <= 20 else 8
        return 40 if users <= 20 else 24 if users <= 40 else 16 if users <= 72 else 8

    def error_lanes(self, users: int) -> int:
        """How many problems have their worst errors found together."""
        return 2 * self.lanes(users, costly=True)


def checked_options(**choices: Any) -> Options:
    """Options from a caller's words."""
    values = {name: KEYS[name].parse(value) for name, value in choices.items()}
    require_function(values["solver"])
    if conflict := solver_conflict(values):
        raise InputError(conflict)
    return options_of(values)


def options_of(point: Mapping[str, Any]) -> Options:
    solver = point["solver"]
    chosen = Options(**{name: point[name] for name in SOLVER_KEYS})
    return chosen._replace(solver="fixed-point" if solver == "auto" else getattr(solver, "function", solver))


def power_of_two_below(number: float) -> int:
    return 1 << max(int(number).bit_length() - 1, 0)


def bytes_a_problem(users: int, starts: int, exact: bool) -> int:
    """What solving one problem holds at its peak."""
    return 8 * starts * ((16 if exact else 5) * users**2 + 60 * users)


def device_bytes(device: Any) -> int:
    """The memory that the device has for us."""
    return (device.memory_stats() or {}).get("bytes_limit") or psutil.virtual_memory().total


def batch_capacity(device: Any, row_bytes: int) -> int:
    """The most rows to send to the device at once: a power of two, so that few shapes are ever compiled."""
    if device.platform == "cpu":
        return power_of_two_below(min(_LARGEST_CPU_BATCH, _CPU_BATCH_BYTES / row_bytes))
    return power_of_two_below(min(_LARGEST_GPU_BATCH, device_bytes(device) / 4 / row_bytes))


def padded_size(rows: int, capacity: int, smallest: int = 64) -> int:
    """The compiled batch size for this many rows: `smallest` times a power of four, or the capacity."""
    size = smallest
    while size < rows:
        size *= 4
    return min(size, capacity)
