"""What `style = ieee` makes of a sweep with no other argument."""

import numpy as np
import pytest

import mimo_jax as mj
from tests.analysis.made_up import find_marks, make_results, read_legend

ANTENNAS = np.array([20, 40, 80, 160, 320])


def sweep_bounds(bounds, failures=1):
    """Each step in a lowers the design rates of a bound by a tenth, and its delivered ones by a thousandth."""
    loss = np.multiply.outer(np.arange(3), np.array(bounds) != "none")[..., None, None]
    rate = (9 - np.log(ANTENNAS / 80) ** 2)[:, None, None, None, None] * np.random.default_rng(0).uniform(4, 6, (40, 2))
    status = np.zeros((5, 3, len(bounds), 40), int)
    status[0, -1, -1, :failures] = mj.Status.INFEASIBLE
    axes = {"antennas": ANTENNAS.tolist(), "uncertainty": [0, 0.01, 0.02], "bound": bounds}
    return make_results(rate * (1 - loss / 1000), status, rate * (1 - loss / 10), axes=axes)


def test_bounds_share_one_panel_without_a_heap_of_stars():
    results = sweep_bounds(["none", "triangle"])
    figure = mj.plot(results, style="ieee")
    (axes,) = figure.axes
    dashes = ["Robust, design", "Robust, delivered", "Non-robust, delivered"]
    assert read_legend(figure) == ["$a$ = 0", "$a$ = 0.01", "$a$ = 0.02", *dashes, "≥ 97.5% feasible"]
    assert axes.get_xlabel() == "Antennas, $M$" and not len(find_marks(axes, "*"))
    lines, summary = {line.get_label(): line for line in axes.lines}, mj.summarize(results).sel(uncertainty=0.02)
    expected = [summary.energy_efficiency_all[:, 1], *summary.true_energy_efficiency_all.T[::-1]]
    np.testing.assert_allclose([lines[f"$a$ = 0.02, {dash}"].get_ydata() for dash in dashes], expected)


def test_many_failures_keep_their_strip_and_many_bounds_show_what_they_deliver():
    figure = mj.plot(sweep_bounds(["none", "triangle", "exact"], failures=20), style="ieee")
    panel, strip = figure.axes
    assert read_legend(figure)[3:] == [f"{x}, delivered" for x in ("Robust (triangle)", "Robust (exact)", "Non-robust")]
    assert min(line.get_ydata().min() for line in strip.lines) == pytest.approx(0.5)
    assert len(strip.lines) == len(panel.lines) == 9


def test_the_callers_choices_come_first():
    results = sweep_bounds(["none", "triangle"])
    figure = mj.plot(results, style="ieee", panel="bound", peak=True, feasible=False, labels={"none": "Nominal"})
    assert [axes.get_title() for axes in figure.axes] == ["Nominal", "Robust"] and len(find_marks(figure.axes[0], "*"))
