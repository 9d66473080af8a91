"""The link budget and the power model: every field of a point's problem that is not a gain."""

import math
from collections.abc import Callable

from mimo_jax.channel.cellular.config import compute_noise_power, find_power_budget
from mimo_jax.scenario.each import find_largest
from mimo_jax.scenario.point import Point

# Complex multiplications in a coherence block, from the antennas M, users K, cells L and pilots τ.
_Multiplications = Callable[[int, int, int, int], float]
_ESTIMATION: dict[str, _Multiplications] = {
    "mmse": lambda m, k, cells, tau: k * (m * tau + m**2),
    "ls": lambda m, k, cells, tau: k * m * tau,
}
_PRECODING: dict[str, _Multiplications] = {
    "mr": lambda m, k, cells, tau: 0,
    "zf": lambda m, k, cells, tau: (3 * k**2 * m + k * m) / 2 + (k**3 - k) / 3,
    "rzf": lambda m, k, cells, tau: (3 * k**2 * m + 3 * k * m) / 2 + (k**3 - k) / 3,
    "m-mmse": lambda m, k, cells, tau: cells * k * (3 * m**2 + m) / 2 + m**3 / 3 + m * tau * (tau - k),
}
_PRECODING["optimal"] = _PRECODING["m-mmse"]  # like the powers, the beams are charged for no iterations


def _compute_processing_power(point: Point) -> float:
    """Return one station's signal-processing power in W: 3·B·n/(T·flops_per_watt).

    B is the bandwidth, so B/T coherence blocks of T samples pass in a second. n counts a block's complex
    multiplications, at 3 flops each: MK for each of the T − τ data samples, 4MK/3 to normalise the beams, and those of
    precoding and channel estimation. Source: Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks" (2017).
    """
    block, pilots = point.coherence_block, point.pilot_length
    if math.isinf(block):
        return 0.0
    sizes = (point.antennas, point.users, point.cells, pilots)
    count = (block - pilots + 4 / 3) * point.antennas * point.users + _PRECODING[str(point.precoder)](*sizes)
    if point.estimator in _ESTIMATION:
        count += _ESTIMATION[point.estimator](*sizes)
    return 3 * point.bandwidth * count / (block * point.flops_per_watt)


def compute_link_budget(point: Point, circuit_power: float) -> dict[str, float]:
    """Return the fields of a point's `Problem` that do not depend on the channels: powers in W, rates in bit/s.

    Of every T samples, τ carry the users' pilots and `duplex_share` of the rest this link's data, and each draws power
    for its share. The pilots' energy does not depend on the data powers, so it is added to `circuit_power`.
    """
    pilot_share = point.pilot_length / point.coherence_block
    pilots = pilot_share * point.cells * point.users * point.pilot_power / point.amplifier_efficiency
    return {
        "noise": compute_noise_power(point),
        "max_power": find_power_budget(point),
        "min_rate": find_largest(point.min_rate) * (1 + point.rate_margin),
        "circuit_power": circuit_power + pilots,
        "bandwidth": point.data_bandwidth,
        "snr_gap": point.snr_gap,
        "amplifier_efficiency": point.amplifier_efficiency,
        "traffic_power": point.traffic_power,
        "data_share": point.data_share,
    }


def compute_budget(point: Point) -> dict[str, float]:
    """Return `compute_link_budget` for a cellular network.

    Each station's circuits draw fixed_power + M·antenna_power + K·user_power (Sadeghi Vilni, arXiv:1804.04267, eq. 4),
    plus the converters' and the processing power. On the uplink the amplifiers are the users', and the rest stays.
    """
    antenna = point.antenna_power + point.converter_power
    station = point.fixed_power + point.antennas * antenna + point.users * point.user_power
    return compute_link_budget(point, point.cells * (station + _compute_processing_power(point)))
