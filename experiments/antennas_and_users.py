"""The textbook's network: the best pair of antenna and user counts, for RZF with equal power."""

from _common import FOLDER, show, sweep

import mimo_jax as mj

grid = {"users": [10, 20, 30, 40], "antennas": [40, 60, 80, 100]}
results = sweep("antennas_and_users", "textbook", **grid, precoder="rzf", solver="equal", realizations=25, trials=3)
mj.plot(results, FOLDER / "antennas_and_users.png")
summary = mj.summarize(results)
show(summary[["energy_efficiency", "energy_efficiency_low", "energy_efficiency_high"]])
best = summary.energy_efficiency.isel(summary.energy_efficiency.argmax(...))
print(f"Best on the grid: M = {int(best.antennas)}, K = {int(best.users)}, {float(best) / 1e6:.2f} Mbit/J")
