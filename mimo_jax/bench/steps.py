"""What the short and the full check do, most important first."""

from collections.abc import Sequence

from mimo_jax.backend.devices import LARGEST_GPU_BATCH
from mimo_jax.backend.drivers import CompactingDriver
from mimo_jax.bench import agreement
from mimo_jax.bench.agreement import Comparison
from mimo_jax.bench.calls import CALLS
from mimo_jax.bench.targets import CPU, GPU, Target
from mimo_jax.bench.timing import Timing

_PRECISIONS = ("float64", "float32")
_DRIVERS = (
    CompactingDriver(gains_at_once=2**20),
    CompactingDriver(gains_at_once=2**24),
    CompactingDriver(narrowing=8, levels=3),
    CompactingDriver(levels=1),
)


def comparisons(other: Target, full: bool) -> list[Comparison]:
    cases = [*agreement.SWEEPS, agreement.GRADIENTS] if full else ["paper preset"]
    on_other = [Comparison(case, precision, other) for precision in _PRECISIONS for case in cases]
    calls = [Comparison(case, "float64", other) for case in CALLS if full]  # called directly, they are all in float64
    return [*on_other, *calls, Comparison("paper preset", "float32", CPU)]


def timings(other: Target, full: bool, batches: Sequence[int] | None) -> list[Timing]:
    """Each on both targets. A card gets larger sweeps than a CPU, to last long enough to be timed."""
    real = other == GPU
    batches = sorted(batches or ([256, 4096, 65536] if real else [256, 4096]))
    points = min(1000 if real else 50, batches[-1])

    def on_both(work: str, precision: str, trials: int, on_card: int = 0) -> list[Timing]:
        return [Timing(work, precision, CPU, trials), Timing(work, precision, other, real * on_card or trials)]

    found, largest = [], LARGEST_GPU_BATCH * 2
    sweeps = [on_both("paper sweep", precision, points, 64 * points) for precision in _PRECISIONS]
    if full:
        found += on_both("mj.solve", "float64", batches[-1], largest) + sweeps.pop(0)
        found += on_both("textbook drop", "float64", 1, 64)
    # Each size is compiled anew, so only the main solver in float64 gets them all.
    found += [step for batch in batches for step in on_both("fixed-point", "float64", batch)]
    found += [step for pair in sweeps for step in pair]
    if full:
        found += [Timing("mj.solve in place", "float64", other, largest if real else batches[-1])]
        found += on_both("robust trial", "float64", 256, 32768)
    for work in ("fixed-point", "draw", "subgradient"):
        for precision in _PRECISIONS:
            if (work, precision) != ("fixed-point", "float64"):
                found += on_both(work, precision, batches[-1])
    if full:
        found += [Timing("fixed-point", "float64", other, batches[-1], driver) for driver in _DRIVERS]
    return found
