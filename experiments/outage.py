"""Delivered efficiency against measured outage, for a non-robust design with a margin and for the three guarantees."""

import functools

import xarray as xr
from _common import STYLES, make_panels, save, show, sweep

USERS = ["cell", "user"]
BALL_OUTAGES = [0.01, 0.1, 0.5, 0.9, 0.99, 0.9999]  # a ball is so cautious that only the largest give any outage
BACK_OFFS = xr.DataArray([0, 0.1, 0.25, 0.5, 1, 2, 4], dims="setting")


def run(bound: str, key: str, values: list) -> xr.Dataset:
    keys = {"outage": 0.01, key: values}
    return sweep(f"outage_{bound}", "outage", bound=bound, trials=2048, **keys).rename({key: "setting"})


def consumed_power(results: xr.Dataset) -> xr.DataArray:
    """The preset has no traffic power, so what the design consumes is also what is consumed."""
    return results.sum_rate / results.energy_efficiency


def at_fixed_rates(results: xr.Dataset, sent: xr.DataArray) -> xr.Dataset:
    """Each user is sent the rate `sent`, and gets nothing if its true channel cannot carry that."""
    missed = results.true_rate < sent
    efficiency = (sent * ~missed).sum(USERS) / consumed_power(results)
    return xr.Dataset({"outage": missed.mean(USERS), "efficiency": efficiency}).mean("trial")


def at_true_rates(results: xr.Dataset) -> xr.Dataset:
    """Each user gets what its true channel can carry, and is in outage if that is under the preset's minimum rate."""
    efficiency = results.true_rate.sum(USERS) / consumed_power(results)
    return xr.Dataset({"outage": (results.true_rate < 2e6).mean(USERS), "efficiency": efficiency}).mean("trial")


runs = {
    "none": run("none", "rate_margin", [0, 0.5, 1, 2, 4, 8]),
    "triangle": run("triangle", "outage", BALL_OUTAGES),
    "exact": run("exact", "outage", BALL_OUTAGES),
    "quantile": run("quantile", "outage", [0.0001, 0.001, 0.01, 0.03, 0.1, 0.3]),
}
has_powers = [results.energy_efficiency.notnull() for results in runs.values()]
for bound, each in zip(runs, has_powers, strict=True):
    show(each.mean("trial").rename(f"feasible under {bound}"))
common = functools.reduce(lambda a, b: a & b, (each.all("setting").values for each in has_powers))
print(f"{common.sum()} trials are feasible at every point\n")
runs = {bound: results.isel(trial=common) for bound, results in runs.items()}

fixed = {bound: at_fixed_rates(results, results.rate) for bound, results in runs.items()}
plain = runs["none"].isel(setting=0, drop=True)
fixed["none"] = at_fixed_rates(plain, plain.rate / (1 + BACK_OFFS.assign_coords(setting=BACK_OFFS)))
views = {
    "Share of users who miss that rate": fixed,
    "Share of users under the minimum rate": {bound: at_true_rates(results) for bound, results in runs.items()},
}
figure, grid = make_panels(1, 2)
for axes, (label, curves) in zip(grid, views.items(), strict=True):
    for style, (bound, curve) in zip(STYLES, curves.items(), strict=True):
        axes.plot(
            curve.outage, curve.efficiency / 1e6, label="none with a margin" if bound == "none" else bound, **style
        )
        show(curve.rename(outage=f"{bound}: {label}"))
    axes.set_xscale("symlog", linthresh=1e-4, linscale=0.5)
    axes.set(xlabel=label, ylabel="Delivered efficiency (Mbit/J)", xlim=(-2e-5, 1))
grid[0].set(ylim=0, title="Sent at the design rate")
grid[1].set(title="Sent at the true channel's rate")
grid[1].legend(title="bound", fontsize=8, title_fontsize=8, loc="lower right")
save(figure, "outage")
