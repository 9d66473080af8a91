"""Efficiency against the resolution of the stations' converters: few bits distort, and many draw power."""

from _common import make_panels, save, show, sweep

import mimo_jax as mj

results = sweep(
    "converter_bits",
    "robust",
    converter_bits="1:14",
    antennas=[25, 50, 100],
    precoder="rzf",
    bound="quantile",
    trials=128,
)
figure, axes = make_panels(1, 1)
mj.plot(results, ax=axes, x="converter_bits", style="ieee")
save(figure, "converter_bits")
summary = mj.summarize(results)
show(
    summary[["best_converter_bits", "best_converter_bits_low", "best_converter_bits_high", "best_converter_bits_value"]]
)
show(summary[["energy_efficiency_all", "feasible_share", "below_promise_share"]])
