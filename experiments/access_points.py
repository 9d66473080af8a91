"""Energy efficiency against the number of access points, whose circuits and fronthaul links cost power."""

from _common import FOLDER, show, sweep

import mimo_jax as mj

results = sweep(
    "access_points",
    "cell-free",
    access_points=[4, 6, 9, 14, 25, 40],
    processing=["centralized", "distributed"],
    power_control="per-stream",  # one power a stream, under both kinds of processing
    users=10,
    pilots=5,
    area_side=500,
    objective="max-min",  # every user is served alike; `efficiency` would serve only those near an access point
    trials=100,
    realizations=100,
)
mj.plot(results, FOLDER / "access_points.png", x="access_points")
show(mj.summarize(results)[["energy_efficiency", "sum_rate", "best_access_points"]])
