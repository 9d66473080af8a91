"""The paper's Figure 4: efficiency against the antenna count, and the best count beside the paper's 102."""

from _common import save, show, sweep

import mimo_jax as mj

results = sweep("antennas", "paper")
summary = mj.summarize(results)
figure = mj.plot(results)
axes = figure.axes[0]
axes.axvline(102, color="0.4", linewidth=0.8, label="the paper's best M, 102")
axes.axvspan(
    float(summary.best_antennas_low.min()),
    float(summary.best_antennas_high.max()),
    color="0.88",
    zorder=0,
    label="95% intervals of ours",
)
axes.legend(fontsize=8)
save(figure, "antennas")
show(
    summary[["best_antennas", "best_antennas_low", "best_antennas_high"]].assign(
        at_100=summary.energy_efficiency.sel(antennas=100)
    )
)
