import csv
import io
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mimo_jax as mj
from mimo_jax.analysis import tables
from mimo_jax.analysis.summary import summary_of
from mimo_jax.store.digest import digest
from mimo_jax.store.points import Points
from mimo_jax.store.schema import PENDING

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1.h5"


def made_up(efficiency, status=0, **axes):
    dims = (*axes, "trial")
    status = np.broadcast_to(status, efficiency.shape)
    efficiency = np.where(np.isin(status, (1, 5)), np.nan, efficiency)
    data = {"energy_efficiency": (dims, efficiency), "sum_rate": (dims, 2 * efficiency), "status": (dims, status)}
    return xr.Dataset(data, axes, {"scenario": ""})


def test_means_and_intervals_leave_out_what_is_not_feasible():
    rng = np.random.default_rng(0)
    efficiency, status = rng.uniform(1, 2, 200), rng.integers(7, size=200)
    efficiency[np.flatnonzero(status == 2)[:5]] = np.nan
    summary = summary_of(Points(made_up(efficiency, status), piece_values=7))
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
        summary = mj.summarize(made_up(curves, antennas=antennas))
        covered += bool(summary.best_antennas_low < 70 < summary.best_antennas_high)
        assert 60 < summary.best_antennas < 80 and not summary.best_antennas_at_edge
    assert covered >= 51
    edge = mj.summarize(made_up(curves, antennas=antennas).sel(antennas=[20, 40]))
    assert edge.best_antennas == 40 and "edge of the grid" in tables.as_table(edge)


def test_a_scheme_gains_nothing_by_failing():
    results = made_up(
        np.array([[1.0, 2, 3, 4], [2, 2, 50, 50]]), [[0, 0, 0, 1], [6, 6, 3, 6]], solver=["auto", "equal"]
    )
    summary = mj.summarize(results, against={"solver": "equal"}).sel(solver="auto")
    assert summary.paired_trials == 2 and summary.energy_efficiency_difference == -0.5
    assert summary.energy_efficiency_all_difference == (-1 + 0 + 3 - 50) / 4
    with pytest.raises(ValueError, match="not swept"):
        mj.summarize(results, against={"bound": "none"})


def test_tables_say_when_nothing_is_feasible_and_keep_text_as_text():
    results = made_up(np.ones((2, 3)), [[1], [0]], solver=["=1+1", 'custom:a,"b"\x1b[2J'])
    summary = mj.summarize(results)
    table = tables.as_table(summary)
    assert "no feasible trial" in table and "nan" not in table.lower() and "\x1b" not in table
    assert [row["solver"] for row in csv.DictReader(io.StringIO(tables.as_csv(summary)))] == [
        "'=1+1",
        results.solver[1],
    ]
    assert [row["energy_efficiency"] for row in json.loads(tables.as_json(summary))] == [None, 1]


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


def with_rates():
    """Two users a trial and a minimum rate of 14 kbit/s. Of the 8 users in trials with powers, 4 are under it."""
    codes = [mj.Status.FEASIBLE, mj.Status.VIOLATED, mj.Status.VIOLATED, mj.Status.RELAXED]
    status = [*codes, mj.Status.INFEASIBLE, mj.Status.INVALID, mj.Status.UNCONVERGED, PENDING]
    rate = 1e3 * np.array([[20, 30], [1, 2], [3, 40], [4, 50], *[[np.nan] * 2] * 3, [0, 0]])[:, None]
    per_user = {"true_rate": rate, "rate": np.maximum(rate, 2500), "worst_rate": rate / 2, "power": rate / 5.4e4}
    results = made_up(rate.sum((1, 2)), status).assign({n: (("trial", "cell", "user"), x) for n, x in per_user.items()})
    return results.assign_attrs(scenario="cells = 1\nusers = 2")


@pytest.mark.parametrize("per_user", [True, False])
def test_shares_count_every_trial_that_has_powers(per_user):
    results = with_rates()
    if not per_user:
        stored = digest({n: x.values for n, x in results.items()}, {"min_rate": 14e3, "max_power": 1}, "float64")
        results = results.drop_dims("user").assign({name: ("trial", x) for name, x in stored.items()})
    summary = mj.summarize(results)
    assert (summary.trials, summary.trials_with_powers, summary.feasible_trials) == (7, 4, 1)
    assert (summary.below_floor_share, summary.below_promise_share, summary.breakable_share) == (0.5, 0.25, 1)
    assert summary.at_budget_share == 0.25 and summary.min_user_rate == 20e3
    *heading, _, row = tables.as_table(summary).splitlines()[1:]
    above, below = (line.split() for line in heading)
    assert "means" in above and "shares" in above and row.endswith("few trials")
    assert row[: heading[1].index("floor") + len("floor")].endswith(" 50.0") and "floor" in below


def swept(key, values):
    """The trials of `with_rates` at each of a key's values."""
    settings = {"cells": 1, "users": 2, key: values}
    scenario = "\n".join(f"{name} = {value}" for name, value in settings.items())
    return with_rates().expand_dims({key: values}).assign_attrs(scenario=scenario)


@pytest.mark.parametrize(
    ("key", "values", "share", "expected"),
    [("min_rate", [0, 14e3], "below_floor_share", 0.5), ("max_power", [100, 1], "at_budget_share", 0.25)],
)
def test_a_dropped_key_is_not_taken_for_its_first_value(key, values, share, expected):
    results = swept(key, values).sel({key: values[1]})
    assert mj.summarize(results)[share] == expected
    with pytest.warns(mj.ModelWarning, match=f"leaves out what depends on {key}"):
        summary = mj.summarize(results.drop_vars(key))
    assert share not in summary and summary.below_promise_share == 0.25


def test_users_are_not_counted_by_a_dropped_keys_first_value():
    results = swept("users", [1, 2]).sel(users=2, drop=True)
    with pytest.warns(mj.ModelWarning, match="leaves out what depends on users"):
        summary = mj.summarize(results)
    assert summary.energy_efficiency == 50e3 and "transmit_power" not in summary
