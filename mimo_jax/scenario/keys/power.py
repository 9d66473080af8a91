"""The keys of the power budgets, the minimum rates and the model of the consumed power."""

import math

from mimo_jax.scenario.each import Each
from mimo_jax.scenario.key import Needs, Stage
from mimo_jax.scenario.keys.csi import reads_pilot_power
from mimo_jax.scenario.keys.declaring import Group, key, positive, unlimited
from mimo_jax.scenario.keys.network import CELL_FREE


class Power(Group, title="Power", stage=Stage.VECTORS):
    max_power: float | Each = positive(
        1.0,
        "Transmit power budget of each cell or access point (downlink).",
        "W",
        stage=Stage.PROBLEM,
        each="cell",
        needs=Needs(lambda p: p.link == "downlink", "link = downlink; on the uplink, set user_max_power"),
    )
    user_max_power: float | Each = positive(
        0.1,
        "Transmit power budget of each user (uplink), and the default of pilot_power.",
        "W",
        each="user",
        needs=Needs(
            lambda p: p.link == "uplink" or p.is_cell_free or (reads_pilot_power(p) and "pilot_power" not in p.stated),
            "link = uplink",
        ),
    )
    max_antenna_power: float = unlimited(
        "Transmit power limit of each station antenna, beside max_power (downlink).", "W"
    )
    min_rate: float | Each = key(
        100e3,
        "Minimum rate of each user: its QoS constraint.",
        "bit/s",
        label="Minimum rate",
        stage=Stage.PROBLEM,
        each="user",
    )
    rate_margin: float = key(
        0.0,
        "Design for min_rate times (1 + rate_margin). Summaries still judge the true rates against min_rate.",
        label="Rate margin",
        stage=Stage.ALLOCATION,
        needs=Needs(lambda p: p.min_rate != 0, "a min_rate above 0"),
    )
    weight: float | Each = key(
        1.0, "Weight of each user's rate in the objective and in the sum rate.", stage=Stage.PROBLEM, each="user"
    )
    fixed_power: float = key(20.0, "Circuit power of each station.", "W")
    antenna_power: float = key(0.1, "Circuit power of each antenna.", "W")
    user_power: float = key(0.01, "Circuit power of each user.", "W")
    amplifier_efficiency: float = key(1.0, "Radiated over consumed power.", high=1, ends="(]", stage=Stage.PROBLEM)
    traffic_power: float = key(0.0, "Energy for coding and backhaul.", "J/bit", stage=Stage.PROBLEM)
    fronthaul_power: float = key(
        0.825, "Power of each access point's fronthaul link (cell-free).", "W", stage=Stage.NETWORK, needs=CELL_FREE
    )
    fronthaul_traffic_power: float = key(
        0.25e-9,
        "Energy to carry a user's data to or from one access point (cell-free).",
        "J/bit",
        stage=Stage.NETWORK,
        needs=CELL_FREE,
    )
    sleep_power: float = key(
        0.0,
        "Power of a sleeping access point, in place of its circuits, fronthaul and traffic.",
        "W",
        label="Sleep power",
        stage=Stage.ALLOCATION,
        needs=Needs(lambda p: p.sleep, "sleep = true"),
    )
    flops_per_watt: float = unlimited(
        "Computing efficiency; needs a finite coherence_block.",
        "flop/s/W",
        needs=Needs(lambda p: math.isfinite(p.coherence_block), "a finite coherence_block", "antenna_power"),
    )
