"""The least power against the uncertainty, for M-MMSE and for optimal beams under each bound."""

import sys

import numpy as np
import xarray as xr
from _common import FOLDER, STYLES, make_panels, save, show

import mimo_jax as mj

BOUNDS, PRECODERS = ["none", "quantile", "exact", "triangle"], ["optimal", "m-mmse"]
UNCERTAINTY, ANTENNAS, TRIALS = np.array([1e-4, 5e-4, 2e-3, 8e-3]), 16, 64

drops, rng = mj.draw("robust", antennas=ANTENNAS, trials=TRIALS), np.random.default_rng(0)
estimate = np.sqrt(drops.beta / 2)[..., None] * (rng.normal(size=(*drops.beta.shape, ANTENNAS, 2)) @ [1, 1j])
estimate, noise = np.broadcast_to(estimate, (len(UNCERTAINTY), *estimate.shape)), drops.noise[0, 0]
# The balls of `exact` and `triangle` are sized for the same outage that `quantile` designs for.
fields = {"error_variance": np.multiply.outer(UNCERTAINTY, drops.beta), "outage": 0.01}
fields |= {"regularization": noise / 0.1, "noise": noise, "max_power": 1, "min_rate": 2}


def minimize_power(precoder: str, bound: str) -> np.ndarray:
    """Return the least total power in W as [uncertainty, trial], with ∞ where there is none."""
    path = FOLDER / f"optimal_beams_{precoder}_{bound}.npy"
    if not ("--replot" in sys.argv and path.exists()):
        problem = mj.Problem.from_channels(estimate, precoder=precoder, bound=bound, **fields)
        solution = mj.solve(problem, "min-power")
        print(precoder, bound, {mj.Status(code).name: int((solution.status == code).sum()) for code in (0, 1, 2)})
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(path, np.nan_to_num(solution.objective_value, nan=np.inf))
    return np.load(path)


power = xr.DataArray(
    [[minimize_power(precoder, bound) for bound in BOUNDS] for precoder in PRECODERS],
    {"precoder": PRECODERS, "bound": BOUNDS, "uncertainty": UNCERTAINTY, "trial": range(TRIALS)},
)
table = xr.Dataset(
    {
        "median_power": 1000 * power.reduce(np.median, "trial"),
        "feasible_percent": 100 * np.isfinite(power).mean("trial"),
    }
)

figure, grid = make_panels(1, 2)
for axes, name, label in zip(grid, table, ("Median least power (mW)", "Feasible trials (%)"), strict=True):
    for precoder, look in zip(PRECODERS, ({"linestyle": "-"}, {"linestyle": ":", "fillstyle": "none"}), strict=True):
        for bound, style in zip(BOUNDS, STYLES, strict=True):
            values = table[name].sel(precoder=precoder, bound=bound)
            axes.plot(UNCERTAINTY, values, label=f"{precoder}, {bound}", **style | look)
    axes.set(xscale="log", xlabel="Error variance / β", ylabel=label)
figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=8)
save(figure, "optimal_beams")
show(table)
