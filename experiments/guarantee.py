"""The price of a guarantee: four bounds against the uncertainty, beside a margin on the minimum rate."""

import xarray as xr
from _common import panels, save, show, sweep

import mimo_jax as mj

BOUNDS, MARGIN, MIN_RATE = ["none", "paper", "triangle", "exact"], 0.1, 215e3
keys = {"uncertainty": [0, 0.01, 0.03, 0.1], "min_rate": MIN_RATE, "save": "worst_rate", "trials": 512}
bounds = sweep("guarantee", bound=BOUNDS, **keys)
margins = sweep("guarantee_margin", bound="none", rate_margin=[0, 0.01, 0.02, 0.05, MARGIN, 0.2, 0.4], **keys)
rival = margins.sel(rate_margin=MARGIN)
# The two sweeps have the same trials. Efficiencies are compared on those that every design serves at every uncertainty.
served = bounds.energy_efficiency.notnull().all(["bound", "uncertainty"]) & rival.energy_efficiency.notnull().all(
    "uncertainty"
)

EFFICIENCIES = {
    "energy_efficiency": "Design efficiency",
    "true_energy_efficiency": "Delivered efficiency",
    "worst_energy_efficiency": "Worst-case efficiency",
}
SHARES = {
    "feasible_share": "Feasible trials (%)",
    "below_floor_share": "Users under the minimum rate (%)",
    "trial_outage_share": "Trials with a user under it (%)",
}
figure, grid = panels(2, 3)
for axes in grid[0, 1:]:
    axes.sharey(grid[0, 0])
for axes, (name, label) in zip(grid.flat, (EFFICIENCIES | SHARES).items(), strict=True):
    trials = served.values if name in EFFICIENCIES else slice(None)
    look = {"ax": axes, "x": "uncertainty", "y": name, "ylabel": label, "delivered": False, "style": "ieee"}
    look["legend"] = name == "true_energy_efficiency"
    mj.plot(bounds.isel(trial=trials), labels=dict(zip(BOUNDS, BOUNDS, strict=True)), **look)
    mj.plot(rival.isel(trial=trials), label=f"none, {MARGIN:.0%} margin", **look)
save(figure, "guarantee")

figure, axes = panels(1, 1)
look = {"ax": axes, "x": "trial_outage_share", "y": "true_energy_efficiency_all", "style": "ieee"}
look |= {"xlabel": "Trials with a user under the minimum rate (%)", "ylabel": "Delivered efficiency, failures as 0"}
mj.plot(margins.sel(uncertainty=0.01), label="none, with a margin", labels={"rate_margin": "margin"}, **look)
mj.plot(bounds.sel(uncertainty=0.01, bound=BOUNDS[1:]), labels={name: name for name in BOUNDS[1:]}, **look)
save(figure, "guarantee_margin")

for results in (bounds, margins):
    at = results.sel(uncertainty=[0.01, 0.03])
    summary, common = mj.summarize(at), mj.summarize(at.isel(trial=served.values))
    at_worst = (at.worst_rate < MIN_RATE * (1 - 2e-6)).sum(["trial", "cell", "user"]) / at.rate.count(
        ["trial", "cell", "user"]
    )
    show(
        xr.merge([common[[*EFFICIENCIES, "feasible_trials"]], summary[[*SHARES, "true_energy_efficiency_all"]]]).assign(
            at_worst=at_worst
        )
    )
prices = mj.summarize(bounds, {"bound": "none"})
show(prices[[f"{name}_difference_percent" for name in ("energy_efficiency", "true_energy_efficiency")]])
show(mj.summarize(bounds, {"bound": "triangle"}).energy_efficiency_difference_percent.sel(bound="exact"))
