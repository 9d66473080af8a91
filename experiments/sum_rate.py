"""The sum-rate variant against the efficiency objective, over the power budget."""

from _common import make_panels, save, show, sweep

import mimo_jax as mj

ROWS = {"paper": {"uncertainty": 0.01, "trials": 1000}, "robust": {"trials": 256}}
COLUMNS = {"sum_rate": "Sum rate", "transmit_power": "Transmit power (dBm)", "energy_efficiency": "Energy efficiency"}

figure, grid = make_panels(2, 3)
for row, (preset, keys) in zip(grid, ROWS.items(), strict=True):
    results = sweep(
        f"sum_rate_{preset}", preset, objective=["efficiency", "sum-rate"], max_power="15:5:50dBm", antennas=100, **keys
    )
    # The same drops at every budget: those that even the smallest serves.
    common = {"over": "common", "among": ["objective", "max_power"]}
    summary = mj.summarize(results, **common)
    for axes, (name, label) in zip(row, COLUMNS.items(), strict=True):
        look = {"xlabel": "Budget of a cell", "ylabel": label, "legend": axes is grid[1, 0], "style": "ieee"}
        mj.plot(results, ax=axes, y=name, feasible=False, **common, **look)
        if name != "transmit_power":
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    served = float((summary.common_trials / summary.trials).min())
    row[1].set_title(
        f"{preset} preset: the {served:.0%} of drops that every budget serves",
        fontproperties=row[1].xaxis.label.get_fontproperties(),
    )
    show(summary[list(COLUMNS)].isel(max_power=[0, 3, -1]))
save(figure, "sum_rate")
