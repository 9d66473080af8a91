"""The paper's Figure 2: efficiency against Algorithm 1's Dinkelbach iteration."""

from _common import FOLDER, show, sweep

import mimo_jax as mj

results = sweep(
    "convergence", "paper", antennas=100, uncertainty=[0, 0.01, 0.02], solver="subgradient", save="efficiency_trace"
)
mj.plot(results, FOLDER / "convergence.png", kind="convergence", x="outer", style="ieee", xlabel="Dinkelbach iteration")

solved = results.where(results.status == mj.Status.SOLVED)
gap = abs(solved.efficiency_trace / solved.energy_efficiency - 1).sel(iteration=[1, 2, 3])
show(gap.median("trial").rename("median gap to the final efficiency"))
show((gap <= 1e-6).sum("trial").rename("trials within 1e-6"))
show(solved.iterations.quantile([0.5, 0.95], "trial").rename("message exchanges"))
