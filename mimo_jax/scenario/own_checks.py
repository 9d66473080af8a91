"""SHIM"""

from typing import Any

from mimo_jax.scenario.checks import find_conflict
from mimo_jax.scenario.point import Point


def conflict(point: Any) -> str | None:
    return find_conflict(point if isinstance(point, Point) else Point(point))
