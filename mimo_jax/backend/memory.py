"""Going on with smaller batches when a device runs out of memory."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol, Self, TypeVar

import jax

_too_large: dict[Hashable, float] = {}
"""For each device and kind of work, the smallest footprint that has failed in this process."""


class Divisible(Protocol):
    @property
    def footprint(self) -> int:
        """A count that the memory needed grows with. A piece of footprint 1 cannot be divided."""

    def halves(self) -> Sequence[Self]: ...


Piece = TypeVar("Piece", bound=Divisible)
Result = TypeVar("Result")


def run_within_memory(compute: Callable[[Piece], Result], piece: Piece, device: Any, kind: Hashable) -> list[Result]:
    """`compute` of the piece, or of each of the parts into which it has to be halved.

    A size that ran out of memory is not tried again for that `kind` of work on that device.
    """
    job = (device, kind)
    if piece.footprint < _too_large.get(job, math.inf):
        try:
            return [compute(piece)]
        # JAX raises the first on a kernel's first call, and the second on its later ones.
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
                raise
            if piece.footprint == 1:
                raise MemoryError(f"a single trial does not fit in the memory of {device}") from error
            _too_large[job] = min(piece.footprint, _too_large.get(job, math.inf))
    return [result for half in piece.halves() for result in run_within_memory(compute, half, device, kind)]
