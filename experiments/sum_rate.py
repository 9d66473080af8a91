"""The sum-rate variant against the efficiency objective, over the power budget."""

import numpy as np
from _common import STYLES, panels, save, show, sweep

import mimo_jax as mj

ROWS = {"paper": {"uncertainty": 0.01, "trials": 1000}, "robust": {"trials": 256}}
COLUMNS = {
    "sum_rate": ("Sum rate (Mbit/s)", lambda x: x / 1e6),
    "transmit_power": ("Transmit power (dBm)", lambda x: 10 * np.log10(x) + 30),
    "energy_efficiency": ("Energy efficiency (Mbit/J)", lambda x: x / 1e6),
}

figure, grid = panels(2, 3)
for row, (preset, keys) in zip(grid, ROWS.items(), strict=True):
    results = sweep(
        f"sum_rate_{preset}", preset, objective=["efficiency", "sum-rate"], max_power="15:5:50dBm", antennas=100, **keys
    )
    # The same drops at every budget: those that even the smallest serves.
    served = results.energy_efficiency.notnull().all(["objective", "max_power"]).values
    summary = mj.summarize(results.isel(trial=served))
    for axes, (name, (label, scaled)) in zip(row, COLUMNS.items(), strict=True):
        for style, objective in zip(STYLES, results.objective.values, strict=False):
            axes.plot(
                10 * np.log10(results.max_power) + 30,
                scaled(summary[name].sel(objective=objective)),
                label=objective,
                **style,
            )
        axes.set(xlabel="Budget of a cell (dBm)", ylabel=label)
        if name != "transmit_power":
            axes.set_ylim(0, 1.1 * float(scaled(summary[name]).max()))
    row[1].set_title(f"{preset} preset: the {served.mean():.0%} of drops that every budget serves", fontsize=10)
    row[0].legend(fontsize=8, title="objective")
    show(summary[list(COLUMNS)].isel(max_power=[0, 3, -1]))
save(figure, "sum_rate")
