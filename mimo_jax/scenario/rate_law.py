"""SHIM"""

from typing import Any

from mimo_jax.scenario.point import Point


def data_bandwidth(point: Any) -> float:
    return Point(point).data_bandwidth


def snr_gap(point: Any) -> float:
    return point["snr_gap"]
