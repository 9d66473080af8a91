"""SHIM"""

import math
from typing import Any


def is_3gpp(point: Any) -> bool:
    return point["path_loss"].startswith("3gpp")


def limits_antennas(point: Any) -> bool:
    return math.isfinite(point["max_antenna_power"])


def station_height_of(point: Any) -> float:
    return point["station_height"] if is_3gpp(point) else 0.0
