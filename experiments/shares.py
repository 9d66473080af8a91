"""The users' rates in the classic cell-free setting, with fixed shares and with a power for each link."""

import numpy as np
from _common import STYLES, make_panels, save, sweep

import mimo_jax as mj

SCHEMES = {
    "Fractional": {"solver": "fractional"},
    "Max-min, fixed shares": {"power_control": "per-stream"},
    "Max-min, free shares": {"power_control": "per-link"},
}

results = sweep("shares", "ngo-2017", schemes=SCHEMES, trials=200)
figure, axes = make_panels(1, 1)
levels = np.linspace(0, 1, 401)
for style, name in zip(STYLES, SCHEMES, strict=False):
    found = results.sel(scheme=name)
    rate = found.rate.values.ravel() / 1e6
    axes.plot(np.quantile(rate, levels), levels, label=name, markevery=40, **style)
    statuses = ", ".join(mj.Status(status).name for status in np.unique(found.status))
    print(f"{name:22} median {np.median(rate):.1f}, 5th percentile {np.quantile(rate, 0.05):.1f} Mbit/s ({statuses})")
axes.set(xlabel="Rate of a user (Mbit/s)", ylabel="Share of users at or below", xlim=(0, 18), ylim=(0, 1))
axes.legend(fontsize=7, loc="upper left")
save(figure, "shares")
