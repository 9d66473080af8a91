"""Algorithm 1's dual steps as printed, beside steps in the multipliers' logarithm."""

import numpy as np
import xarray as xr
from _common import make_panels, save, show, sweep

import mimo_jax as mj

keys = {"antennas": 100, "uncertainty": 0.01, "solver": "subgradient"}
results = sweep("dual_steps", "paper", min_rate="14,250 kbit/s", dual_step=["log", "additive"], **keys)
possible, solved = results.status != mj.Status.INFEASIBLE, results.status == mj.Status.SOLVED
# A trial that is never solved counts, and one that is infeasible does not.
results["exchanges"] = results.iterations.where(solved, np.inf).where(possible)

figure, grid = make_panels(1, 2, sharey=True)
look = {"xlabel": "Message exchanges", "ylabel": "Share of feasible trials solved", "logx": True, "xlim": (30, 20_000)}
mj.plot(
    results,
    ax=grid,
    kind="cdf",
    y="exchanges",
    panel="min_rate",
    labels={"min_rate": "Minimum rate", "log": "steps in the logarithm", "additive": "as printed"},
    style="ieee",
    **look,
)
save(figure, "dual_steps")
shares = {"solved": solved, "reached a feasible point": results.energy_efficiency.notnull()}
show(xr.Dataset(shares).sum("trial") / possible.sum("trial"))
