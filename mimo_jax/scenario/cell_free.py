"""SHIM"""

from typing import Any


def is_cell_free(point: Any) -> bool:
    return point["layout"] == "cell-free"


def shares_streams(point: Any) -> bool:
    return is_cell_free(point) and point["processing"] == "distributed" and point["link"] == "downlink"


def stations_of(point: Any) -> int:
    return point["access_points"] if is_cell_free(point) else point["cells"]
