"""The paper's Figure 3: users' rates under channel error, for robust and non-robust designs."""

import numpy as np
from _common import STYLES, panels, save, show, sweep

import mimo_jax as mj

TITLES = {"all": "Designed with every stream interfering", "other-pilots": "Designed with the paper's SINR"}
results = sweep(
    "rate_cdf", interference=list(TITLES), bound=["none", "paper", "triangle"], min_rate="215 kbit/s", save="worst_rate"
)
summary = mj.summarize(results)

figure, grid = panels(1, 2, sharey=True)
levels = np.linspace(0, 1, 1001)
for axes, (interference, title) in zip(grid, TITLES.items(), strict=True):
    for style, bound in zip(STYLES, results.bound.values, strict=False):
        point = {"interference": interference, "bound": bound}
        label = f"{bound}: {float(summary.below_floor_share.sel(point)):.1%} under"
        axes.plot(
            np.nanquantile(results.true_rate.sel(point), levels) / 1e3, levels, label=label, markevery=100, **style
        )
    axes.axvline(215, color="0.5", linewidth=0.8)
    axes.set(
        xlim=(150, 350), ylim=(0, 0.7), xlabel="Rate on the true channel (kbit/s)", ylabel="Share of users at or below"
    )
    axes.set_title(title, fontsize=10)
    axes.legend(fontsize=8, loc="lower right")
save(figure, "rate_cdf")

worst = (results.worst_rate < 215e3 * (1 - 2e-6)).sum(["trial", "cell", "user"]) / results.rate.count(
    ["trial", "cell", "user"]
)
delivered = results.true_rate.sum(["trial", "cell", "user"]) / results.rate.sum(["trial", "cell", "user"])
show(summary[["feasible_share", "below_floor_share"]].assign(under_min_rate_at_worst=worst, true_over_design=delivered))
