"""How the best antenna count moves with the minimum rate and the interference set."""

from _common import STYLES, panels, save, show, sweep

import mimo_jax as mj

SETS = ["inter-cell", "other-pilots", "all"]
results = sweep(
    "best_antennas",
    "paper",
    interference=SETS,
    min_rate="0,14,100,215,250 kbit/s",
    antennas="20:20:320",
    uncertainty=0.01,
)
summary = mj.summarize(results)

figure, (left, right) = panels(1, 2)
for style, interference in zip(STYLES, SETS, strict=False):
    curve, min_rates = summary.sel(interference=interference), results.min_rate / 1e3
    left.plot(min_rates, curve.best_antennas, label=interference, **style)
    left.fill_between(
        min_rates, curve.best_antennas_low, curve.best_antennas_high, color=style["color"], alpha=0.2, linewidth=0
    )
    right.plot(min_rates, curve.feasible_share.sel(antennas=100), **style)
left.set(xlabel="Minimum rate (kbit/s)", ylabel="Best antenna count")
right.set(xlabel="Minimum rate (kbit/s)", ylabel="Feasible share at M = 100")
left.legend(fontsize=8, title="interference")
save(figure, "best_antennas")
show(summary[["best_antennas", "best_antennas_low", "best_antennas_high", "best_antennas_at_edge"]])
