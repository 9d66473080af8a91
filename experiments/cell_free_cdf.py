"""The cell-free book's CDFs of spectral efficiency under four kinds of power control, on both links (its chapter 7)."""

import numpy as np
from _common import FOLDER, STYLES, make_panels, save

import mimo_jax as mj

POWER_CONTROL = {
    "Full": {"solver": "equal"},
    "Fractional": {"solver": "fractional"},
    "Max-min": {"objective": "max-min"},
    "Sum rate": {"objective": "sum-rate"},
}
BANDWIDTH = 20e6

FOLDER.mkdir(parents=True, exist_ok=True)
figure, grid = make_panels(2, 2, sharex=True, sharey=True)
levels = np.linspace(0, 1, 401)
for row, link in zip(grid, ("uplink", "downlink"), strict=True):
    for axes, processing in zip(row, ("centralized", "distributed"), strict=True):
        # Drawing costs far more than solving, so the four share one draw.
        shares = {"power_control": "per-stream"} if processing == "distributed" else {}
        problem = mj.draw("cell-free", link=link, processing=processing, **shares, trials=25, realizations=200)
        for style, (name, choices) in zip(STYLES, POWER_CONTROL.items(), strict=True):
            solution = mj.solve(problem, **choices)
            efficiency = solution.rate / BANDWIDTH
            label = "Equal" if (name, link) == ("Full", "downlink") else name
            axes.plot(np.quantile(efficiency, levels), levels, label=label, markevery=40, **style)
            statuses = ", ".join(mj.Status(status).name for status in np.unique(solution.status))
            print(
                f"{link:9}{processing:12}{label:11} mean {efficiency.mean():.2f}, "
                f"5th percentile {np.quantile(efficiency, 0.05):.2f} bit/s/Hz ({statuses})"
            )
        axes.set_title(f"{link.capitalize()}, {processing} P-MMSE", fontsize=10)
        axes.legend(fontsize=8, loc="lower right")
    row[0].set(ylabel="Share of users at or below", ylim=(0, 1), xlim=(0, 14))
for axes in grid[1]:
    axes.set(xlabel="Spectral efficiency (bit/s/Hz)")
save(figure, "cell_free_cdf")
