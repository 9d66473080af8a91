"""A point that fails on its hard trials gains nothing by it, in any figure, table or peak."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import mimo_jax as mj
from tests.analysis.made_up import find_marks, make_results, read_columns

ANTENNAS = np.array([10, 20, 40, 80, 160])
FEASIBLE = np.array([[0.25, 0.5, 1, 1, 1], [0.1, 0.25, 0.5, 1, 1]])


@pytest.fixture(scope="module")
def results():
    """Every trial peaks at 20 antennas, but only from 40 on are all feasible, or from 80 on for the second solver."""
    rate = (9 - np.log(ANTENNAS / 20) ** 2)[:, None, None] * np.random.default_rng(0).uniform(4, 6, (2, 5, 40, 2))
    status = np.where(np.arange(40) < 40 * FEASIBLE[..., None], [[[0]], [[6]]], [[[1]], [[3]]])
    return make_results(0.9 * rate, status, rate, axes={"solver": ["auto", "equal"], "antennas": ANTENNAS.tolist()})


def average(values, results):
    """Return the mean over all trials, with 0 for those that are not feasible."""
    return values.where(results.status.isin([0, 6]), 0).mean("trial").values


@pytest.mark.parametrize("y", [None, "energy_efficiency", "true_energy_efficiency", "sum_rate", "true_sum_rate"])
def test_curve_star_data_and_summary_agree(tmp_path, results, y):
    name = y or "energy_efficiency"
    expected = average(results[name.removeprefix("true_")], results) * (0.9 if "true" in name else 1)
    figure = mj.plot(results, y=y, peak=True, data=tmp_path / "data.csv")
    (panel, strip), table = figure.axes, read_columns(tmp_path / "data.csv")
    summary = mj.summarize(results, **({"best_of": y} if y else {}))
    np.testing.assert_allclose([line.get_ydata() for line in panel.lines[:2]], expected)
    np.testing.assert_allclose(summary[f"{name}_all"], expected)
    np.testing.assert_allclose(find_marks(panel, "*").T, [summary.best_antennas, summary.best_antennas_value])
    assert (summary.best_antennas > [35, 70]).all()
    np.testing.assert_allclose([line.get_ydata() for line in strip.lines], FEASIBLE)
    (column,) = (values for heading, values in table.items() if re.fullmatch(f"{name}_bit_per_._solver_auto", heading))
    np.testing.assert_allclose(
        np.array([column, table["feasible_share_solver_auto"]], float), [expected[0], FEASIBLE[0]]
    )


def test_the_mean_of_the_feasible_trials_is_named_as_such_and_gets_no_star_unasked(results):
    one = results.sel(solver="auto")
    panel, strip = mj.plot(one, over="feasible").axes
    np.testing.assert_allclose(panel.lines[0].get_ydata(), one.energy_efficiency.mean("trial"))
    np.testing.assert_allclose(panel.lines[0].get_ydata(), mj.summarize(one).energy_efficiency)
    assert "if feasible" in panel.get_ylabel() and strip.get_ylabel() == "Feasible" and not len(find_marks(panel, "*"))
    assert find_marks(mj.plot(one, over="feasible", peak=True).axes[0], "*")[0, 0] < 25


def test_the_feasible_share_is_shown_only_where_a_trial_has_failed(results):
    for arguments, count in (({}, 1), ({"feasible": True}, 2)):
        assert len(mj.plot(results.sel(antennas=[80, 160]), **arguments).axes) == count
    for arguments in ({"feasible": False}, {"y": "feasible_share"}):
        assert len(mj.plot(results, **arguments).axes) == 1


@pytest.mark.parametrize("in_grid", [True, False])
def test_two_calls_share_one_strip_above_the_users_axes(results, in_grid):
    axes = Figure().subplots() if in_grid else Figure().add_axes((0.2, 0.2, 0.7, 0.7))
    for solver in ("auto", "equal"):
        _, strip = mj.plot(results.sel(solver=solver), ax=axes, label=solver).axes
    np.testing.assert_allclose([line.get_ydata() for line in strip.lines], FEASIBLE)
    assert strip.bbox.y0 > axes.bbox.y1


def test_a_point_without_a_meaning_is_a_gap_and_no_failure(results):
    invalid = results.sel(solver="auto", antennas=[40, 80, 160]).copy(deep=True)
    invalid["status"][0] = mj.Status.INVALID
    (panel,) = mj.plot(invalid).axes
    assert np.isnan(panel.lines[0].get_ydata()).tolist() == [True, False, False]
    assert mj.summarize(invalid).best_antennas_at_edge
    assert np.isnan(mj.summarize(invalid, {"antennas": 40}).energy_efficiency_all_difference).all()


def test_heatmaps_tradeoffs_distributions_and_differences_count_failures_as_0(results):
    efficiency, rate = (average(results[name], results) for name in ("energy_efficiency", "sum_rate"))
    panel, shares, *_ = mj.plot(results, kind="heatmap").axes
    np.testing.assert_allclose(panel.collections[0].get_array(), efficiency)
    np.testing.assert_allclose(shares.collections[0].get_array(), 100 * FEASIBLE)
    assert find_marks(panel, "*").tolist() == [[2, 0]]

    panel, strip = mj.plot(results, x="sum_rate").axes
    np.testing.assert_allclose(
        [*panel.lines[1].get_data(), strip.lines[1].get_ydata()], [rate[1], efficiency[1], FEASIBLE[1]]
    )

    one = results.sel(antennas=20, solver="equal")
    values, levels = mj.plot(one, kind="cdf", y="sum_rate").axes[0].lines[0].get_data()
    np.testing.assert_allclose(values, np.quantile(one.sum_rate.where(one.status == 6, 0), levels))

    panel, strip = mj.plot(results, against={"solver": "equal"}).axes
    np.testing.assert_allclose(panel.lines[0].get_ydata(), efficiency[0] - efficiency[1])
    np.testing.assert_allclose([line.get_ydata() for line in strip.lines], FEASIBLE[::-1])


def test_the_printed_tables_count_failures_as_0(results):
    def read(table, heading):
        headings, _, *rows = (line.split("|") for line in table.splitlines())
        place = [text.strip() for text in headings].index(heading)
        return [float(row[place].split()[0]) for row in rows]

    efficiency = average(results.energy_efficiency, results)
    _, main, _, differences, *_ = mj.as_table(mj.summarize(results, {"solver": "equal"}), "markdown").split("\n\n")
    survivors = results.energy_efficiency.where(results.status.isin([0, 6])).mean("trial").values
    np.testing.assert_allclose(read(main, "design EE (bit/J)"), efficiency.ravel(), atol=5e-4)
    np.testing.assert_allclose(read(main, "design EE if feasible (bit/J)"), survivors.ravel(), atol=5e-4)
    np.testing.assert_allclose(read(differences, "design EE (bit/J)"), (efficiency - efficiency[1]).ravel(), atol=5e-4)


def test_the_peak_does_not_rise_above_the_best_point_beside_a_cliff():
    rate = np.array([90, 89, 88, 85, 80])[:, None, None] * np.ones((5, 40, 2))
    status = np.where(np.arange(40) < np.array([[0], [12], [40], [40], [40]]), 0, 1)
    summary = mj.summarize(make_results(rate, status, axes={"antennas": ANTENNAS.tolist()}))
    assert summary.best_antennas_value == pytest.approx(2 * 88 / 10.2)
    assert [summary[f"best_antennas{end}"] for end in ("_low", "", "_high")] == [20, 40, 80]
