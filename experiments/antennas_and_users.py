"""The textbook's network: the best pair of antenna and user counts, for RZF with equal power."""

from _common import FOLDER, show, sweep

import mimo_jax as mj

grid = {"users": [20, 30, 40, 50, 60], "antennas": [40, 70, 100, 130]}
keys = {"precoder": "rzf", "solver": "equal", "realizations": 25}
results = sweep("antennas_and_users", "textbook", **grid, **keys, trials=10)
mj.plot(results, FOLDER / "antennas_and_users.png", kind="heatmap", style="ieee")
summary = mj.summarize(results)
show(summary[["energy_efficiency", "energy_efficiency_low", "energy_efficiency_high"]])
antennas, users, value = (float(summary[f"joint_best_{name}"]) for name in ("antennas", "users", "value"))
print(f"Best on the grid: M = {antennas:g}, K = {users:g}, {value / 1e6:.2f} Mbit/J")
