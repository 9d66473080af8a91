"""The link budget and the power model of a cell-free network: every field of its problem that is not drawn."""

from collections.abc import Mapping
from typing import Any

from mimo_jax.channel.cellular import power_model
from mimo_jax.scenario.rate_law import data_bandwidth


def budget_of(point: Mapping[str, Any]) -> dict[str, float]:
    """Return the fields of a point's `Problem` that do not depend on the channels: powers in W, rates in bit/s.

    With L APs of N antennas and K users, the circuits and the fronthaul links draw

        L·(fixed_power + N·antenna_power + fronthaul_power) + K·user_power

    and the pilots' energy counts with them.

    A user's data also crosses the fronthaul of each AP in its cluster. An AP serves one user on each pilot in use, so
    a cluster has L·min(pilots, K)/K APs on average, apart from the few masters that this rule alone would leave out.
    """
    aps, users, pilots = point["access_points"], point["users"], point["pilots"]
    each_ap = point["fixed_power"] + point["antennas"] * point["antenna_power"] + point["fronthaul_power"]
    cluster = max(aps * min(pilots, users) / users, 1)
    return power_model.budget_of({**point, "precoder": "mr"}) | {
        "circuit_power": aps * each_ap
        + users * point["user_power"]
        + power_model.compute_pilot_consumption(point, users, pilots),
        "data_share": 1 - pilots / point["coherence_block"],
        "bandwidth": data_bandwidth(point),
        "traffic_power": point["traffic_power"] + cluster * point["fronthaul_traffic_power"],
    }
