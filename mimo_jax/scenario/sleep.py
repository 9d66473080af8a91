"""What `sleep = true` cannot go with."""

from collections.abc import Iterator, Mapping
from typing import Any

from mimo_jax.scenario.point import Point


def check_sleep_solver(keys: Mapping[str, Any]) -> Iterator[str]:
    """Yield why the allocation keys of a point, or of a call of `solve`, cannot choose who sleeps."""
    if not keys["sleep"]:
        return
    if keys["objective"] not in ("efficiency", "min-power"):
        yield (
            f"sleep needs objective = efficiency or min-power, not {keys['objective']}, "
            "which gains nothing from the power that is saved"
        )
    if keys["solver"] not in ("auto", "fixed-point"):
        yield f"sleep needs solver = auto, not {keys['solver']}, as its search rests on that solver's prices"
    if keys["certify"]:
        yield "certify bounds the powers of a given network, so it cannot go with sleep"


def check_sleep(point: Point) -> Iterator[str]:
    """Yield why this point's access points cannot sleep. A user's own problems are judged when they are seen."""
    if point.sleep and not point.has_own_channel:
        if not point.is_cell_free:
            yield f"sleep needs layout = cell-free, not {point.layout}, where a cell's users would lose their station"
        elif point.processing != "distributed":
            yield "sleep needs processing = distributed, as centralized beams would change with every access point"
    yield from check_sleep_solver(point)
