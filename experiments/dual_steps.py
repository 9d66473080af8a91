"""Algorithm 1's dual steps as printed, beside steps in the multipliers' logarithm."""

import numpy as np
import xarray as xr
from _common import STYLES, panels, save, show, sweep

import mimo_jax as mj

keys = {"antennas": 100, "uncertainty": 0.01, "solver": "subgradient"}
results = sweep("dual_steps", "paper", min_rate="14,250 kbit/s", dual_step=["log", "additive"], **keys)
possible, solved = results.status != mj.Status.INFEASIBLE, results.status == mj.Status.SOLVED
steps = xr.DataArray(np.geomspace(30, 20_000, 60), dims="steps")
done = (solved & (results.iterations <= steps)).sum("trial") / possible.sum("trial")

figure, grid = panels(1, 2, sharey=True)
for axes, min_rate in zip(grid, results.min_rate.values, strict=True):
    for style, name in zip(STYLES, results.dual_step.values, strict=False):
        axes.semilogx(steps, done.sel(min_rate=min_rate, dual_step=name), label=name, markevery=6, **style)
    axes.set(xlabel="Message exchanges", ylabel="Share of feasible trials solved")
    axes.set_title(f"Minimum rate of {min_rate / 1e3:g} kbit/s", fontsize=10)
grid[0].legend(fontsize=8, title="dual_step")
save(figure, "dual_steps")
shares = {"solved": solved, "reached a feasible point": results.energy_efficiency.notnull()}
show(xr.Dataset(shares).sum("trial") / possible.sum("trial"))
