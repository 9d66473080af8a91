"""How the best antenna count moves with the minimum rate and the interference set."""

from _common import make_panels, save, show, sweep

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
figure, (left, right) = make_panels(1, 2)
mj.plot(results, ax=left, x="min_rate", y="best_antennas", style="ieee", labels=dict(zip(SETS, SETS, strict=True)))
mj.plot(
    results.sel(antennas=100),
    ax=right,
    x="min_rate",
    y="feasible_share",
    ylabel="Feasible trials at M = 100 (%)",
    style="ieee",
    legend=False,
)
save(figure, "best_antennas")
summary = mj.summarize(results)
show(summary[["best_antennas", "best_antennas_low", "best_antennas_high", "best_antennas_at_edge"]])
show(summary.feasible_share.sel(antennas=100))
