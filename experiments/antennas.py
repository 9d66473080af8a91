"""The paper's Figure 4: efficiency against the antenna count, and the best count beside the paper's 102."""

from _common import make_panels, save, show, sweep

import mimo_jax as mj

results = sweep("antennas", "paper")
figure, axes = make_panels(1, 1)
axes.axvline(102, color="0.7", linewidth=1, zorder=1, label="the paper's best M, 102")
mj.plot(results, ax=axes, y="energy_efficiency_all", ylabel="Design energy efficiency", style="ieee")
save(figure, "antennas")
summary = mj.summarize(results)
at_100 = summary.energy_efficiency.sel(antennas=100)
show(summary[["best_antennas", "best_antennas_low", "best_antennas_high"]].assign(at_100=at_100))
