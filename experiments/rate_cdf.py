"""The paper's Figure 3: users' rates under channel error, for robust and non-robust designs."""

from _common import make_panels, save, show, sweep

import mimo_jax as mj

TITLES = {"all": "Designed with every stream interfering", "other-pilots": "Designed with the paper's SINR"}
keys = {"antennas": 100, "uncertainty": 0.01, "min_rate": "215 kbit/s", "save": "worst_rate"}
results = sweep("rate_cdf", "paper", interference=list(TITLES), bound=["none", "paper", "triangle"], **keys)
summary = mj.summarize(results)

figure, grid = make_panels(1, 2, sharey=True)
for axes, (interference, title) in zip(grid, TITLES.items(), strict=True):
    under = summary.below_floor_share.sel(interference=interference)
    labels = {bound: f"{bound}: {float(under.sel(bound=bound)):.1%} under" for bound in under.bound.values}
    look = {"title": title, "labels": labels, "xlim": (150, 350), "ylim": (0, 0.7), "style": "ieee"}
    mj.plot(results.sel(interference=interference), ax=axes, kind="cdf", over="feasible", **look)
save(figure, "rate_cdf")

worst = (results.worst_rate < 215e3 * (1 - 2e-6)).sum(["trial", "cell", "user"]) / results.rate.count(
    ["trial", "cell", "user"]
)
delivered = results.true_rate.sum(["trial", "cell", "user"]) / results.rate.sum(["trial", "cell", "user"])
show(summary[["feasible_share", "below_floor_share"]].assign(under_min_rate_at_worst=worst, true_over_design=delivered))
