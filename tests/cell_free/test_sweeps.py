"""Cell-free networks and fractional power control, as a user meets them."""

import dataclasses
from typing import get_args

import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.core.choices import ObjectiveName
from mimo_jax.scenario.study import Study, from_toml, preset
from tests.cell_free import oracle

SMALL = {"access_points": 6, "antennas": 2, "users": 4, "pilots": 2, "area_side": 300, "realizations": 25, "trials": 3}


def sweep(**keys):
    return mj.sweep("cell-free", progress=False, **SMALL | keys)


@pytest.fixture(scope="module")
def problem():
    return mj.draw("cell-free", **SMALL)


def test_the_link_budget_and_the_power_model(problem):
    np.testing.assert_allclose(problem.noise, 10 ** ((-174 + 7 - 30) / 10) * 20e6)
    np.testing.assert_allclose(problem.bandwidth, 20e6 * (1 - 2 / 200))
    np.testing.assert_allclose(problem.circuit_power, 6 * (2 * 0.2 + 0.825) + 4 * 0.1 + 4 * 0.1 / 0.4 * 2 / 200)
    np.testing.assert_allclose(problem.data_share, 1 - 2 / 200)
    np.testing.assert_array_equal(problem.traffic_power, 0)
    np.testing.assert_allclose(problem.ap_costs.energy_per_bit, problem.serves.sum(1) * 0.25e-9)
    np.testing.assert_array_equal(problem.max_power, np.full((3, 6), 0.2))
    np.testing.assert_allclose(problem.constraint_matrix.sum(1), 1)
    np.testing.assert_array_equal(problem.constraint_matrix > 0, problem.serves == 1)


def test_a_sweep_solves_the_drawn_trials_and_shows_their_network(problem, tmp_path):
    results = sweep(solver="fractional", max_power=[0.2, 0.4], save="position,beta", out=tmp_path / "a.h5")
    first = results.sel(max_power=0.2)
    np.testing.assert_allclose(first.rate[:, 0], mj.solve(problem, solver="fractional").rate, rtol=1e-9)
    np.testing.assert_allclose(results.power.sel(max_power=0.4), 2 * first.power)
    np.testing.assert_array_equal(first.serves[:, :, 0], problem.serves)
    np.testing.assert_array_equal(first.beta, problem.beta)
    assert first.ap_position.shape == (3, 6, 2) and set(np.unique(first.pilot)) == {0, 1}
    axes = mj.plot(results, kind="network").axes[0]
    drawn = {part.get_label(): part for part in axes.collections}
    np.testing.assert_array_equal(drawn["access point"].get_offsets(), first.ap_position[0])
    assert (
        sum(len(drawn[label].get_segments()) for label in ("serves", "one user's cluster")) >= problem.serves[0].sum()
    )


@pytest.mark.slow
def test_max_min_is_the_closed_form_on_both_links(backend):
    for link in ("downlink", "uplink"):
        problem, results = mj.draw("cell-free", **SMALL, link=link), sweep(link=link)
        for trial in range(3):
            one = problem[trial]
            matrix = np.eye(4) if link == "uplink" else one.constraint_matrix
            sinr = oracle.max_min_sinr(one.gain, one.self_interference, matrix, one.max_power, one.noise[0])
            np.testing.assert_allclose(results.rate[trial], one.bandwidth * np.log2(1 + sinr), rtol=1e-6)
    np.testing.assert_array_equal(sweep(link="uplink", solver="equal", user_max_power=0.15).power, 0.15)


@pytest.mark.slow
def test_every_objective_is_solved_within_each_access_points_limit(problem):
    results = sweep(objective=list(get_args(ObjectiveName)), min_rate="1 Mbit/s")
    assert (results.status == mj.Status.SOLVED).all()
    assert (np.einsum("tlk,otk->otl", problem.constraint_matrix, results.power[:, :, 0]) <= 0.2 * (1 + 1e-6)).all()


@pytest.mark.slow
def test_a_trial_is_the_same_on_both_backends_and_among_more_access_points(problem, monkeypatch):
    more = sweep(access_points=[6, 7], solver="fractional", save="beta")
    np.testing.assert_allclose(more.beta.sel(access_points=7)[:, :6], problem.beta, rtol=1e-12)
    assert more.beta.sel(access_points=6)[:, 6].isnull().all()
    monkeypatch.setenv("MIMO_JAX_BACKEND", "gpu")
    np.testing.assert_allclose(mj.draw("cell-free", **SMALL).gain, problem.gain, rtol=1e-8)


@pytest.mark.slow
def test_the_exponent_shapes_a_distributed_downlink_for_every_solver():
    results = sweep(processing="distributed", solver=["fractional", "equal"], fractional_exponent=[0.5, -0.5])
    assert (results.status == mj.Status.FEASIBLE).all()
    np.testing.assert_allclose(results.power.sel(solver="fractional").sum("user"), 6 * 0.2)
    assert not np.allclose(*results.rate.sel(solver="equal"))


def test_the_layout_alone_brings_the_books_values_and_its_file_keeps_them():
    alone = Study().overridden({"layout": "cell-free", "users": 7}.items()).scenario
    assert alone.point(()) == preset("cell-free").scenario.point(()).replace(
        objective="efficiency", realizations=100, users=7
    )
    assert from_toml(alone.to_toml()).scenario.point(()) == alone.point(())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cells": 4}, "layout = cell-free needs cells = 1, not 4"),
        ({"precoder": "zf"}, "needs precoder = mr, p-rzf, p-mmse or m-mmse, not zf"),
        ({"estimator": "paper"}, "needs estimator"),
        ({"rate_model": "instantaneous"}, "needs rate_model = hardening"),
        ({"pilot_reuse": 2}, "set pilots instead"),
        ({"interference": "inter-cell"}, "needs interference = all"),
        ({"fading": "rician"}, "needs fading"),
        ({"path_loss": "3gpp-umi"}, "needs path_loss"),
        ({"flops_per_watt": 75e9}, "needs flops_per_watt = inf"),
        ({"pilots": 200}, "no room for data after pilots = 200"),
        ({"solver": "subgradient", "objective": "sum-rate"}, "solver = subgradient needs each stream under one budget"),
        ({"uncertainty": 0.1}, "takes no error ball"),
        ({"max_antenna_power": 0.1}, "max_antenna_power needs a cellular layout"),
        ({"layout": "grid"}, "precoder = p-mmse needs the clusters of layout = cell-free"),
        ({"layout": "grid", "precoder": "mr", "processing": "distributed"}, "distributed needs layout = cell-free"),
    ],
)
def test_a_combination_without_meaning_is_refused_by_name(keys, message):
    with pytest.raises(mj.InputError, match=message):
        sweep(**keys)


def cellular(**fields):
    beta = 10 ** np.random.default_rng(0).uniform(-12, -8, (2, 2, 3))
    return mj.Problem(gain=np.eye(6) + 0.1, noise=1, beta=beta, **fields), beta[[0, 1], [0, 1]]


def test_fractional_power_in_cells():
    downlink, own = cellular(cell=[0, 0, 0, 1, 1, 1], max_power=[1, 2])
    expected = [[1], [2]] * own**-0.5 / (own**-0.5).sum(1, keepdims=True)
    np.testing.assert_allclose(mj.solve(downlink, solver="fractional").power, expected.ravel())
    uplink, _ = cellular(max_power=0.1)
    found = mj.solve(uplink, solver="fractional", fractional_exponent=-1)
    np.testing.assert_allclose(found.power, (0.1 * own.min(1, keepdims=True) / own).ravel())


@pytest.mark.slow
def test_fractional_power_keeps_to_further_limits():
    matrix = np.array([[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1], [0.5, 0.4, 0.6, 0, 0, 0]])
    limited, own = cellular(constraint_matrix=matrix, max_power=[1, 1, 0.1])
    power = mj.solve(limited, solver="fractional", fractional_exponent=1).power
    np.testing.assert_allclose(matrix[1:] @ power, [1, 0.1])
    np.testing.assert_allclose(power[:3] / power[0], own[0] / own[0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("link", ["downlink", "uplink"])
def test_fractional_power_in_a_cellular_sweep_is_equal_power_at_exponent_0(link):
    keys = {"link": link, "trials": 4, "fractional_exponent": [0, -0.5], "save": "beta"}
    results = mj.sweep(solver=["equal", "fractional"], progress=False, **keys)
    np.testing.assert_allclose(*results.power.sel(fractional_exponent=0))
    point = results.sel(solver="fractional", fractional_exponent=-0.5)
    level = point.power.values * np.einsum("tcck->tck", point.beta.values) ** 0.5
    np.testing.assert_allclose(level / level[..., :1], 1)


def test_fractional_power_needs_to_know_the_network():
    downlink, _ = cellular(cell=[0, 0, 0, 1, 1, 1], max_power=1)
    with pytest.raises(mj.InputError, match="needs beta"):
        mj.solve(dataclasses.replace(downlink, beta=None), solver="fractional")
    with pytest.raises(mj.InputError, match="cell by cell"):
        mj.solve(dataclasses.replace(downlink, cell=[0, 1, 0, 1, 0, 1]), solver="fractional")
