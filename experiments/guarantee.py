"""The price of a guarantee: all four bounds against the uncertainty."""

import xarray as xr
from _common import STYLES, panels, save, show, sweep

import mimo_jax as mj

BOUNDS = ["none", "paper", "triangle", "exact"]
results = sweep(
    "guarantee", bound=BOUNDS, uncertainty=[0, 0.01, 0.03, 0.1], min_rate="215 kbit/s", save="worst_rate", trials=512
)
summary = mj.summarize(results)
# Rates are compared on the drops that every bound serves at every uncertainty.
shared = results.isel(trial=results.energy_efficiency.notnull().all(["bound", "uncertainty"]).values).mean("trial")
curves = xr.Dataset(
    {
        "Design rate (kbit/s)": shared.rate.mean(["cell", "user"]) / 1e3,
        "Worst-case rate (kbit/s)": shared.worst_rate.mean(["cell", "user"]) / 1e3,
        "True rate (kbit/s)": shared.true_rate.mean(["cell", "user"]) / 1e3,
        "Design efficiency (kbit/J)": shared.energy_efficiency / 1e3,
        "Feasible share": summary.feasible_share,
        "Share of design rates not guaranteed": summary.breakable_share,
    }
)

figure, grid = panels(2, 3)
for axes, (label, curve) in zip(grid.flat, curves.items(), strict=True):
    for style, bound in zip(STYLES, BOUNDS, strict=True):
        axes.plot(curve.uncertainty, curve.sel(bound=bound), label=bound, **style)
    axes.set(xlabel="Uncertainty, a", ylabel=label)
for axes in grid[0, 1:]:
    axes.sharey(grid[0, 0])
grid[0, 0].autoscale()
grid[0, 0].legend(fontsize=8, title="bound")
save(figure, "guarantee")
show(curves.sel(uncertainty=[0.01, 0.03]))
show(
    (results.energy_efficiency.sel(bound="exact") / results.energy_efficiency.sel(bound="triangle"))
    .mean("trial")
    .rename("exact over triangle")
)
