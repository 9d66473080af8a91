"""The textbook's network: efficiency against the antenna count for four precoders, with equal and optimised power."""

from _common import FOLDER, show, sweep

import mimo_jax as mj

keys = {"solver": ["equal", "auto"], "precoder": ["mr", "zf", "rzf", "m-mmse"], "antennas": [20, 40, 60, 100]}
results = sweep("precoders", "textbook", **keys, realizations=50, trials=40)
labels = {name: name.upper() for name in keys["precoder"]} | {"equal": "Equal power", "auto": "Optimised power"}
mj.plot(results, FOLDER / "precoders.png", panel="solver", labels=labels, peak=False, style="ieee")
summary = mj.summarize(results)
show(
    summary.energy_efficiency.max("antennas")
    .to_dataset()
    .assign(best_antennas=summary.best_antennas, least_rate=summary.min_user_rate.sel(antennas=40))
)
show(summary[["energy_efficiency", "energy_efficiency_low", "energy_efficiency_high"]].sel(antennas=40))
paired = mj.summarize(results, against={"precoder": "rzf"}).sel(solver="auto")
show(paired[[f"energy_efficiency_difference_percent{end}" for end in ("", "_low", "_high")]])
