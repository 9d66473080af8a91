"""What a summary says is delivered, over which trials, and where its peak lies, against plain NumPy."""

import numpy as np
import pytest
import xarray as xr

import mimo_jax as mj
from mimo_jax.analysis.quantities import QUANTITIES
from tests.analysis.made_up import (
    CIRCUIT_POWER,
    make_results,
    read_legend,
    summarize_in_pieces,
)

S = mj.Status
SOLVERS = {"solver": ["auto", "equal"]}


def test_delivered_values_follow_the_power_model():
    rng = np.random.default_rng(0)
    true, rate, power = rng.uniform(1e4, 1e6, (50, 6)), rng.uniform(1e4, 1e6, (50, 6)), rng.uniform(0, 0.1, (50, 6))
    true[:10, 0], rate[3] = 1, 0  # users who are switched off, and a design that promises nothing
    keys = {"traffic_power": 1e-6, "amplifier_efficiency": 0.4, "bandwidth": 2e5, "min_rate": 5e4}
    results = make_results(true, rate=rate, power=power, **keys)
    summary = summarize_in_pieces(results.assign(worst_rate=results.true_rate / 2), 100)

    def consumed(rates):
        return CIRCUIT_POWER + power.sum(1) / 0.4 + 1e-6 * rates.sum(1)

    expected = {
        "consumed_power": consumed(rate),
        "true_sum_rate": true.sum(1),
        "true_energy_efficiency": true.sum(1) / consumed(true),
        "worst_energy_efficiency": true.sum(1) / 2 / consumed(true / 2),
        "spectral_efficiency": true / 2e5,
        "rate_5th_percentile": np.quantile(true, 0.05),
        "jain_index": true.sum(1) ** 2 / (6 * (true**2).sum(1)),
        "served_share": true > 1,
        "trial_outage_share": (true < 5e4).any(1),
    }
    for name, values in expected.items():
        assert summary[name] == pytest.approx(np.mean(values), rel=1e-12), name
    for name in set(QUANTITIES) & set(summary):
        assert summary[f"{name}_low"] <= summary[name] <= summary[f"{name}_high"], name


def test_what_cannot_be_known_is_left_out():
    results = make_results(np.ones((3, 2)), rate=np.zeros((3, 2)))
    summary = mj.summarize(results)
    assert summary.true_sum_rate == 2
    assert not {"consumed_power", "true_energy_efficiency", "worst_energy_efficiency", "admitted_share"} & set(summary)
    lean = mj.summarize(make_results(np.ones((3, 2))).drop_dims("user"))
    assert lean.consumed_power == pytest.approx(10.2) and not {"true_sum_rate", "rate_5th_percentile"} & set(lean)


def with_failures():
    """Each user of trial t gets t + 1 times 100 kbit/s under `auto`, and half that under `equal`."""
    status = [
        [S.SOLVED, S.SOLVED, S.INFEASIBLE, S.PARTIAL, S.SOLVED],
        [S.FEASIBLE, S.VIOLATED, *[S.FEASIBLE] * 2, S.INVALID],
    ]
    rate = 1e5 * np.array([1, 0.5])[:, None, None] * np.arange(1, 6)[:, None] * np.ones(2)
    rate[0, 3, 1] = 0
    results = make_results(rate, status, axes=SOLVERS)
    return results.assign(admitted=(results.rate > 0).astype(np.uint8))


@pytest.mark.parametrize(
    ("over", "sum_rates", "admitted", "counts"),
    [
        ("feasible", [(2 + 4 + 10) / 3, (1 + 3 + 4) / 3], [7 / 8, 1], [3, 3]),
        ("all", [(2 + 4 + 0 + 4 + 10) / 5, (1 + 2 + 3 + 4) / 4], [7 / 10, 1], [5, 4]),
        ("common", [2, 1], [1, 1], [1, 1]),
    ],
)
def test_over_chooses_the_trials(over, sum_rates, admitted, counts):
    summary = summarize_in_pieces(with_failures(), 6, over=over)
    np.testing.assert_allclose([summary.sum_rate, summary.true_sum_rate], 1e5 * np.array([sum_rates] * 2))
    np.testing.assert_allclose([summary.admitted_share, summary.served_share], [admitted] * 2)
    np.testing.assert_allclose(summary.below_floor_share, 1 - np.array(admitted))
    assert summary[summary.sum_rate.attrs["count"]].values.tolist() == counts and summary.few_trials.all()
    np.testing.assert_allclose([summary.feasible_share, summary.partial_share], [[0.6, 0.6], [0.2, 0]])
    np.testing.assert_allclose(summary.transmit_power, 0.2)


def test_common_trials_are_taken_among_the_schemes_only():
    status = np.zeros((2, 3, 40), int)
    status[0, 0, :5] = status[0, 1, 5:15] = status[1, 1, 20] = S.INFEASIBLE
    status[0, 2] = S.INVALID
    results = make_results(np.ones((2, 3, 40, 2)), status, axes={"antennas": [4, 8], "precoder": ["mr", "rzf", "zf"]})
    summary = mj.summarize(results, over="common")
    assert summary.common_trials.values.tolist() == [[25, 25, 0], [39, 39, 39]]
    assert summary.few_trials.values.tolist() == [[True, True, False], [False] * 3]
    for how in ({"among": "M"}, {"against": {"antennas": 4}}):
        assert mj.summarize(results, over="common", **how).common_trials[1].values.tolist() == [35, 29, 40]


def test_every_quantity_is_compared_in_its_unit_and_in_per_cent():
    rate = np.random.default_rng(0).lognormal(10, 1, (2, 60, 4))
    results = make_results(rate, rate=rate[::-1], axes=SOLVERS)
    summary = mj.summarize(results, against={"solver": "equal"})
    for name in set(QUANTITIES) & set(summary):
        ours, theirs = summary[name].values
        np.testing.assert_allclose(summary[f"{name}_difference"], [ours - theirs, 0], atol=1e-9, err_msg=name)
        expected = [100 * (ours / theirs - 1), 0] if theirs else np.nan
        np.testing.assert_allclose(summary[f"{name}_difference_percent"], expected, atol=1e-9, err_msg=name)
        assert summary[f"{name}_difference_low"][1] == 0 == summary[f"{name}_difference_high"][1]


@pytest.mark.parametrize("over", [None, "all", "common"])
def test_points_that_are_reduced_together_get_the_numbers_that_each_gets_alone(over):
    rng = np.random.default_rng(0)
    axes = SOLVERS | {"min_rate": [0, 2e4, 3e4], "users": [2, 3], "antennas": [4, 8, 16]}
    status = rng.choice([S.SOLVED, S.INFEASIBLE, S.VIOLATED], (2, 3, 2, 3, 40), p=[0.8, 0.1, 0.1])
    status[1, 1, 1, 1] = S.INVALID
    true, rate = rng.lognormal(10, 1, (2, *status.shape, 3))
    results, arguments = (
        make_results(true, status, rate, rate / 1e5, axes),
        {"against": {"solver": "equal"}, "over": over},
    )
    together = mj.summarize(results, **arguments)
    xr.testing.assert_allclose(summarize_in_pieces(results, 3 * 25, **arguments), together, rtol=1e-8, atol=1e-8)
    if over == "all":
        rates = results.true_rate.fillna(0).where((results.user < results.users) & (results.status != S.INVALID))
        under = (rates < results.min_rate).where(rates.notnull()).mean(["trial", "cell", "user"])
        np.testing.assert_allclose(together.below_floor_share, under.transpose(*axes))
        np.testing.assert_allclose(
            together.rate_5th_percentile[0], rates.isel(solver=0).quantile(0.05, ["trial", "cell", "user"])
        )


@pytest.mark.parametrize(("min_rate", "share"), [(0, 0), (1, 1), ("each(0, 1, 0, 0)", 1 / 4)])
def test_a_user_without_a_minimum_rate_is_never_under_it(min_rate, share):
    status = [S.SOLVED, S.INFEASIBLE]
    results = make_results(np.full((2, 4), 1e5), status, min_rate=min_rate)
    if isinstance(min_rate, str):  # as a file of format 1 holds it
        results["below_floor_share"] = ("trial", [0, np.nan])
    summary = mj.summarize(results, over="all")
    assert (summary.below_floor_share, summary.trial_outage_share) == (share / 2, np.ceil(share) / 2)


@pytest.mark.parametrize("over", [None, "all"])
def test_nothing_is_delivered_where_the_truth_is_unknown(over):
    status = [[S.SOLVED, S.INFEASIBLE, S.VIOLATED]] * 2 + [[S.VIOLATED] * 3]
    true = np.full((3, 3, 2), 1e5) * [[[1]], [[np.nan]], [[np.nan]]]
    results = make_results(true, status, rate=np.full((3, 3, 2), 2e5), axes={"bound": ["none", "triangle", "exact"]})
    mixed, blind = (mj.summarize(each, over=over) for each in (results, results.drop_vars("true_rate")))
    delivered = set(mixed) & set(QUANTITIES) - set(blind)
    assert {"true_energy_efficiency_all", "below_floor_share", "jain_index", "rate_5th_percentile"} <= delivered
    assert not [name for name in blind if name.startswith(("true_", "below_", "served", "spectral", "trial_outage"))]
    for name in delivered:
        assert np.isnan(mixed[name]).values.tolist() == [False, True, True], name
    assert "delivered" not in mj.as_table(blind) and blind.sum_rate_all[1] == pytest.approx(4e5 / 3)
    if over is None:
        assert "delivered" not in read_legend(mj.plot(results.drop_vars("true_rate"), kind="cdf", y="rate"))
        with pytest.raises(mj.InputError, match="do not give true_energy_efficiency"):
            mj.plot(results.drop_vars("true_rate"), delivered=True)


@pytest.mark.parametrize(("objective", "value"), [("efficiency", "energy_efficiency"), ("sum-rate", "sum_rate")])
def test_the_certificate_is_judged_in_the_objectives_unit(objective, value):
    status = [S.SOLVED, S.SOLVED, S.SOLVED, S.INFEASIBLE, S.VIOLATED]
    results = make_results(np.ones((2, 5, 2)), status, axes={"certify": [0, 0.01]}, objective=objective)
    gaps = xr.DataArray([[np.nan] * 5, [0, 0.009, 0.051, 0, 7]], dims=("certify", "trial"))
    summary = mj.summarize(results.assign(upper_bound=results[value] * (1 + gaps)))
    np.testing.assert_allclose([summary.certified_share, summary.optimality_gap], [[np.nan, 2 / 3], [np.nan, 0.02]])


def surface(rng, antennas, second, noise=0.2):
    """Rates that peak at 80 antennas and at 8 of the second key."""
    heights = 10 - np.log(np.array(antennas)[:, None] / 80) ** 2 - np.log(np.array(second) / 8) ** 2
    return heights[..., None, None] + rng.normal(0, noise, (*heights.shape, 50, 1))


def test_the_best_point_over_two_keys():
    axes = {"antennas": [320, 20, 40, 80, 160], "users": [2, 4, 8, 16]}
    results = make_results(surface(np.random.default_rng(0), *axes.values()), axes=axes).drop_dims("user")
    summary = mj.summarize(results)
    assert (summary.joint_best_antennas, summary.joint_best_users) == (80, 8)
    assert (summary.joint_best_users_low, summary.joint_best_users_high) == (8, 8)
    assert summary.joint_best_value == pytest.approx(float(summary.energy_efficiency.max()))
    np.testing.assert_allclose(summary.best_antennas, 80, rtol=0.05)
    edge = mj.summarize(results.sel(users=[2, 4]))
    assert edge.joint_best_users_at_edge and not edge.joint_best_antennas_at_edge
    assert np.isnan([edge.joint_best_users_low, edge.joint_best_antennas_high]).all()


@pytest.mark.parametrize(("key", "asked"), [("access_points", None), ("max_power", "max-power")])
def test_the_peak_along_any_key_is_that_of_the_parabola(key, asked):
    values = [20, 40, 100, 320]
    results = make_results(surface(np.random.default_rng(0), values, [8], 0)[:, 0], axes={key: values})
    summary = mj.summarize(results, best=asked, best_of="true_sum_rate")
    np.testing.assert_allclose([summary[f"best_{key}{end}"] for end in ("", "_low", "_value")], [80, 80, 10])
    for kept in ([20, 40], [100, 320], [40]):
        edge = mj.summarize(results.sel({key: kept}), best=asked)
        assert edge[f"best_{key}_at_edge"] and np.isnan([edge[f"best_{key}_low"], edge[f"best_{key}_high"]]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": "comon"}, "did you mean 'common'"),
        ({"among": "solver"}, "needs over = common"),
        ({"over": "common", "among": "bound"}, "bound: it is not swept"),
        ({"best": "solver"}, "values are numbers"),
        ({"best": 3}, "name a swept key"),
        ({"best_of": "rate_5th_percentile"}, "unknown mean or share"),
        ({"best_of": "certified_share"}, "do not give certified_share"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(mj.InputError, match=message):
        mj.summarize(make_results(np.ones((2, 2, 3, 2)), axes=SOLVERS | {"antennas": [4, 8]}), **arguments)
