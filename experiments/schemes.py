"""Every scheme's share of the certified optimum against its time, on the benchmark of learned power control."""

import time

import numpy as np
from _common import FOLDER, make_panels, save

import mimo_jax as mj

LINKS = mj.Problem(gain=np.random.default_rng(7).exponential(size=(1000, 10, 10)), noise=1, max_power=1)
GROUPS = {
    ("baselines", "#d55e00", "s"): {
        name: {"solver": name} for name in ("random", "channel-inversion", "equal", "wmmse")
    },
    ("local solvers", "#0072b2", "o"): {
        "subgradient": {"solver": "subgradient"},
        **{f"starts = {count}": {"starts": count} for count in (1, 11, 64, "auto")},
    },
    ("branch and bound", "#000000", "^"): {"certify = 0.01": {"certify": 0.01}},
}
LABELS = {
    **dict.fromkeys(("starts = auto", "certify = 0.01", "equal"), ((0, 6), "center")),
    **dict.fromkeys(("starts = 1", "subgradient"), ((-6, -3), "right")),
    "starts = 11": ((2, -12), "right"),
    "starts = 64": ((-2, -12), "left"),
}
"""Where a label stands, in points from its marker, if not to the right."""
ZOOM = 93
"""The second panel shows the shares above this, in per cent."""


def measured(keys: dict) -> tuple[float, np.ndarray]:
    """The microseconds of processor time a problem, without compiling, and the sum rates."""
    times = []
    for _ in range(2 if "certify" in keys else 4):
        start = time.process_time()
        found = mj.solve(LINKS, "sum-rate", progress=False, **keys)
        times.append(time.process_time() - start)
    return 1e6 * min(times[1:]) / len(found.sum_rate), found.sum_rate


best = mj.solve(LINKS, "sum-rate", certify=1e-4)
print(f"The optimum is certified to {(best.upper_bound / best.sum_rate - 1).max():.1e}.")
figure, (whole, top) = make_panels(1, 2)
for (group, colour, marker), schemes in GROUPS.items():
    for place, (name, keys) in enumerate(schemes.items()):
        taken, sum_rate = measured(keys)
        share = 100 * sum_rate / best.sum_rate
        mean = share.mean()
        print(
            f"{name:18} {taken:8.1f} µs  mean {mean:6.2f}%  worst {share.min():5.1f}%  {(share < 99).mean():6.1%} short"
        )
        for axes in (whole, top):
            axes.plot(taken, mean, marker, color=colour, markersize=5, label=None if place else group)
        offset, side = LABELS.get(name, ((6, -3), "left"))
        axes = top if mean > ZOOM else whole
        axes.annotate(name, (taken, mean), offset, textcoords="offset points", ha=side, fontsize=8)
for axes in (whole, top):
    axes.set(xscale="log", xlabel="Time a problem (µs)")
    axes.margins(x=0.2)
whole.set(ylim=(0, 105), ylabel="Share of the optimum (%)")
top.set(ylim=(ZOOM, 101.2))
whole.legend(fontsize=8, loc="center right")
FOLDER.mkdir(parents=True, exist_ok=True)
save(figure, "schemes")
