"""The price of a guarantee: four bounds against the uncertainty, beside a margin on the minimum rate."""

import xarray as xr
from _common import make_panels, save, show, sweep

import mimo_jax as mj

BOUNDS, MARGINS, MARGIN = ["none", "paper", "triangle", "exact"], [0, 0.01, 0.02, 0.05, 0.08, 0.1, 0.15, 0.2], 0.1
LOOK = {"labels": dict(zip(BOUNDS, BOUNDS, strict=True)), "style": "ieee"}
EFFICIENCIES = {
    "energy_efficiency": "Design efficiency",
    "true_energy_efficiency": "Delivered efficiency",
    "worst_energy_efficiency": "Worst-case efficiency",
}


def at_worst(results: xr.Dataset) -> xr.Dataset:
    """The same trials, had each user met its worst error in the place of a random one."""
    return results.assign(true_rate=results.worst_rate)


keys = {"uncertainty": [0, 0.01, 0.03, 0.1], "min_rate": "215 kbit/s", "save": "worst_rate", "trials": 512}
keys |= {"antennas": 100, "interference": "all"}
bounds = sweep("guarantee", "paper", bound=BOUNDS, **keys)
margins = sweep("guarantee_margin", "paper", bound="none", rate_margin=MARGINS, **keys)
rival = margins.sel(rate_margin=MARGIN)
# The two sweeps have the same trials. Efficiencies are compared on those that every design serves at every uncertainty.
served = (bounds.energy_efficiency.notnull() & rival.energy_efficiency.notnull()).all(["bound", "uncertainty"]).values

figure, grid = make_panels(2, 3)
for axes in grid[0, 1:]:
    axes.sharey(grid[0, 0])
grid[1, 2].sharey(grid[1, 1])
for results, label in ((bounds, None), (rival, f"none, {MARGIN:.0%} margin")):
    shown = [
        *((results.isel(trial=served), name, words) for name, words in EFFICIENCIES.items()),
        (results, "feasible_share", "Feasible trials (%)"),
        (results, "below_floor_share", "Users under the minimum rate\nat a random error (%)"),
        (at_worst(results), "below_floor_share", "Users under the minimum rate\nat the worst error (%)"),
    ]
    for axes, (trials, y, ylabel) in zip(grid.flat, shown, strict=True):
        mj.plot(
            trials,
            ax=axes,
            x="uncertainty",
            y=y,
            ylabel=ylabel,
            label=label,
            legend=axes is grid[0, 1],
            delivered=False,
            feasible=False,
            **LOOK,
        )
save(figure, "guarantee")

figure, grid = make_panels(1, 2, sharey=True)
for axes, error in zip(grid, ("a random", "the worst"), strict=True):
    for results, label in ((margins, "none, with a margin"), (bounds.sel(bound=BOUNDS[1:]), None)):
        trials = results.sel(uncertainty=0.01)
        judged = trials if axes is grid[0] else at_worst(trials)
        words = {
            "xlabel": f"Users under the minimum rate at {error} error (%)",
            "label": label,
            "legend": axes is grid[0],
        }
        mj.plot(
            judged, ax=axes, x="below_floor_share", y="feasible_share", ylabel="Feasible trials (%)", **words, **LOOK
        )
save(figure, "guarantee_margin")

for results in (bounds.sel(uncertainty=[0.01, 0.03]), margins.sel(uncertainty=[0.01, 0.03])):
    common = mj.summarize(results.isel(trial=served))[[*EFFICIENCIES, "feasible_trials"]]
    shares = mj.summarize(results)[["feasible_share", "below_floor_share", "below_floor_share_high"]]
    show(xr.merge([common, shares]).assign(at_worst=mj.summarize(at_worst(results)).below_floor_share))
show(mj.summarize(bounds, {"bound": "none"})[[f"{name}_difference_percent" for name in EFFICIENCIES]])
show(mj.summarize(bounds, {"bound": "triangle"}).energy_efficiency_difference_percent.sel(bound="exact"))
