"""Energy efficiency against the number of access points, with fixed shares, with free shares, and with sleep."""

from _common import FOLDER, show, sweep

import mimo_jax as mj

results = sweep(
    "sleep",
    "ngo-2017",
    access_points=[15, 30, 60, 120],
    schemes={
        "Fixed shares": {"power_control": "per-stream"},
        "Free shares": {},
        "Free shares and sleep": {"sleep": True},
    },
    antennas=4,
    users=10,
    pilots=10,
    area_side=500,
    objective="efficiency",
    min_rate="5 Mbit/s",
    sleep_power=0.05,
    trials=64,
)
mj.plot(results, FOLDER / "sleep.png", x="access_points")
show(mj.summarize(results)[["energy_efficiency_all", "feasible_share", "awake_share"]])
