"""The two constants of a point's rates, bandwidth·log2(1 + gap·SINR)."""

import math
from collections.abc import Mapping
from typing import Any


def data_bandwidth(point: Mapping[str, Any]) -> float:
    """Return B(1 − τ/T) in Hz: what τ pilots in a coherence block of T samples leave of the bandwidth B."""
    if math.isinf(point["coherence_block"]):
        return point["bandwidth"]
    pilots = point["pilots"] if point["layout"] == "cell-free" else point["pilot_reuse"] * point["users"]
    return point["bandwidth"] * (1 - pilots / point["coherence_block"])


def snr_gap(point: Mapping[str, Any]) -> float:
    """`auto` is −2/(3·ln(5·BER)) (Sadeghi Vilni, arXiv:1804.04267)."""
    return -2 / (3 * math.log(5 * point["bit_error_rate"])) if point["snr_gap"] == "auto" else point["snr_gap"]
