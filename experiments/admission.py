"""The share of users who get their minimum rate, under each way of treating an infeasible trial."""

import numpy as np
from _common import STYLES, make_panels, save, show, sweep

results = sweep("admission", when_infeasible=["admit", "relax", "flag"], min_rate="100:100:1000kbit/s", trials=256)
# An infeasible trial's rates are NaN, so none of its users counts.
served = (results.rate >= results.min_rate * (1 - 1e-5)).mean(["cell", "user"])
mean, margin = served.mean("trial"), 1.96 * served.std("trial", ddof=1) / np.sqrt(served.sizes["trial"])

figure, axes = make_panels(1, 1)
for style, name in zip(STYLES, results.when_infeasible.values, strict=False):
    curve, band = (100 * values.sel(when_infeasible=name) for values in (mean, margin))
    axes.plot(results.min_rate / 1e3, curve, label=name, **style)
    axes.fill_between(results.min_rate / 1e3, curve - band, curve + band, color=style["color"], alpha=0.15, linewidth=0)
axes.set(xlabel="Minimum rate (kbit/s)", ylabel="Users who get it (%)", ylim=(0, 102))
axes.legend(title="when_infeasible", fontsize=8, title_fontsize=8)
show(mean.rename("served"))
save(figure, "admission")
