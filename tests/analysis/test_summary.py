"""Means, shares and peaks of made-up trials and of a stored file."""

import json

import h5py
import numpy as np
import pytest
from scipy import stats

import mimo_jax as mj
from mimo_jax.analysis.quantities import QUANTITIES, Quantity
from mimo_jax.store.digest import compute_digests
from tests.analysis.made_up import (
    FIXTURE,
    make_efficiencies,
    make_every_status,
    make_results,
    summarize_in_pieces,
)


def test_means_and_intervals_leave_out_what_is_not_feasible():
    rng = np.random.default_rng(0)
    efficiency, status = rng.uniform(1, 2, 200), rng.integers(7, size=200)
    efficiency[np.flatnonzero(status == 2)[:5]] = np.nan
    summary = summarize_in_pieces(make_efficiencies(efficiency, status), 7)
    kept = efficiency[np.isin(status, (0, 2, 6)) & ~np.isnan(efficiency)]
    assert summary.feasible_share == pytest.approx(len(kept) / 200) and summary.relaxed_share == pytest.approx(
        (status == 4).mean()
    )
    assert summary.energy_efficiency_all == pytest.approx(kept.sum() / 200)
    interval = stats.t.interval(0.95, len(kept) - 1, kept.mean(), stats.sem(kept))
    np.testing.assert_allclose([summary.energy_efficiency_low, summary.energy_efficiency_high], interval)


def test_the_peak_is_found_between_grid_points_and_its_interval_covers_it():
    antennas, rng, covered = np.array([160, 20, 80, 40, 320]), np.random.default_rng(0), 0
    for _ in range(60):
        curves = 10 - np.log(antennas[:, None] / 70) ** 2 + rng.normal(0, 0.3, (5, 100))
        summary = mj.summarize(make_efficiencies(curves, antennas=antennas))
        covered += bool(summary.best_antennas_low < 70 < summary.best_antennas_high)
        assert 60 < summary.best_antennas < 80 and not summary.best_antennas_at_edge
    assert covered >= 51
    edge = mj.summarize(make_efficiencies(curves, antennas=antennas).sel(antennas=[20, 40]))
    assert edge.best_antennas == 40 and "edge of the grid" in mj.as_table(edge)


def test_a_scheme_gains_nothing_by_failing():
    results = make_efficiencies(
        np.array([[1.0, 2, 3, 4], [2, 2, 50, 50]]), [[0, 0, 0, 1], [6, 6, 3, 6]], solver=["auto", "equal"]
    )
    summary = mj.summarize(results, against={"solver": "equal"}).sel(solver="auto")
    assert summary.paired_trials == 2 and summary.energy_efficiency_difference == -0.5
    assert summary.energy_efficiency_all_difference == (-1 + 0 + 3 - 50) / 4
    with pytest.raises(ValueError, match="not swept"):
        mj.summarize(results, against={"bound": "none"})


def test_tables_say_when_nothing_is_feasible():
    summary = mj.summarize(make_efficiencies(np.ones((2, 3)), [[1], [0]], solver=["auto", "equal"]))
    assert "no feasible trial" in mj.as_table(summary) and "nan" not in mj.as_table(summary).lower()
    assert [row["energy_efficiency"] for row in json.loads(mj.as_table(summary, "json"))] == [None, 1]


def test_a_format_1_file_opens_whole():
    with mj.load(FIXTURE) as results, h5py.File(FIXTURE) as file:
        assert set(results.variables) == set(file) and not results.power.variable._in_memory
        assert dict(results.energy_efficiency.sizes) == {"antennas": 3, "bound": 2, "trial": 4}
        for name in results.data_vars:
            np.testing.assert_array_equal(results[name], file[name])
        summary = mj.summarize(results)
        np.testing.assert_allclose(
            summary.transmit_power, results.power.sum(["cell", "user"]).where(results.status == 0).mean("trial")
        )
        np.testing.assert_allclose(mj.summarize(results.isel(bound=1).transpose()).sum_rate, summary.sum_rate[:, 1])


def test_the_draws_are_still_those_of_their_version():
    with mj.load(FIXTURE) as stored:
        again = mj.draw(FIXTURE, antennas=16, bound="triangle")
        np.testing.assert_allclose(again.gain, stored.gain.sel(antennas=16, bound="triangle"), rtol=1e-9)


@pytest.mark.parametrize("per_user", [True, False])
def test_shares_count_every_trial_that_has_powers(per_user):
    results = make_every_status()
    if not per_user:
        stored = compute_digests(
            {n: x.values for n, x in results.items()}, {"min_rate": 14e3, "max_power": 1}, "float64"
        )
        results = results.drop_dims("user").assign({name: ("trial", x) for name, x in stored.items()})
    summary = mj.summarize(results)
    assert (summary.trials, summary.trials_with_powers, summary.feasible_trials) == (7, 4, 1)
    assert (summary.below_floor_share, summary.below_promise_share, summary.breakable_share) == (0.5, 0.25, 1)
    assert summary.at_budget_share == 0.25 and summary.min_user_rate == 20e3
    *heading, _, row = mj.as_table(mj.summarize(results, over="feasible")).splitlines()[1:]
    above, below = (line.split() for line in heading)
    assert "means" in above and "shares" in above and row.endswith("few trials")
    assert row[: heading[1].index("floor") + len("floor")].endswith(" 50.0") and "floor" in below


@pytest.mark.parametrize(
    ("key", "values", "share", "expected"),
    [("min_rate", [0, 14e3], "below_floor_share", 0.5), ("max_power", [100, 1], "at_budget_share", 0.25)],
)
def test_a_dropped_key_is_not_taken_for_its_first_value(key, values, share, expected):
    results = make_every_status(**{key: values}).sel({key: values[1]})
    assert mj.summarize(results)[share] == expected
    with pytest.warns(mj.ModelWarning, match=f"leaves out what depends on {key}"):
        summary = mj.summarize(results.drop_vars(key))
    assert share not in summary and summary.below_promise_share == 0.25


def test_users_are_not_counted_by_a_dropped_keys_first_value():
    results = make_every_status(users=[1, 2]).sel(users=2, drop=True)
    with pytest.warns(mj.ModelWarning, match="leaves out what depends on users"):
        summary = mj.summarize(results)
    assert summary.energy_efficiency == 50e3 and "transmit_power" not in summary


def test_one_declaration_gives_a_variable_its_interval_difference_column_and_curve(monkeypatch):
    declared = Quantity("W", "Largest power", "largest", inputs=("power",), compute=lambda p: np.nanmax(p, (-2, -1)))
    monkeypatch.setitem(QUANTITIES, "largest_power", declared)
    power = np.random.default_rng(0).uniform(1, 2, (2, 40, 3))
    results = make_results(np.ones((2, 40, 3)), power=power, axes={"antennas": [4, 8]})
    summary, expected = mj.summarize(results, {"antennas": 4}), power.max(-1).mean(-1)
    np.testing.assert_allclose(summary.largest_power_difference, expected - expected[0])
    np.testing.assert_allclose(mj.plot(results, y="largest_power").axes[0].lines[0].get_ydata(), expected)
    assert f"{expected[1]:.3f} ±" in mj.as_table(summary, columns="largest_power")
    assert "largest_power" not in mj.summarize(results.drop_vars("power"))
