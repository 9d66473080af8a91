"""`certify`: the bound holds, the gap closes, and what it cannot serve is refused."""

import dataclasses

import jax
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.allocation import certificate
from mimo_jax.solvers.search.branch_and_bound import search
from tests import pinned
from tests.optimality.problems import grid_best, varied

slow = pytest.mark.slow


def assert_bounds_the_grid(problem, objective, found):
    best = np.array([grid_best(problem[index], objective) for index in range(len(problem.gain))])
    has_point = best > -np.inf
    assert has_point.sum() >= len(best) // 2
    assert (found.upper_bound[has_point] >= best[has_point]).all()
    np.testing.assert_array_equal(np.isnan(found.upper_bound), found.status == mj.Status.INFEASIBLE)
    return best, has_point


def assert_certified(problem, objective, found, gap):
    best, has_point = assert_bounds_the_grid(problem, objective, found)
    assert (found.status[has_point] == mj.Status.SOLVED).all()
    assert (found.upper_bound[has_point] <= (1 + gap) * found.objective_value[has_point]).all()
    assert (found.objective_value[has_point] * (1 + gap) >= best[has_point]).all()


@pytest.mark.parametrize("objective", ["sum-rate", pytest.param("efficiency", marks=slow)])
def test_the_gap_closes_and_the_bound_is_never_under_a_grid(objective):
    improved = 0
    for seed in range(4):
        problem = varied(seed=seed)
        found = mj.solve(problem, objective, starts=1, certify=1e-3)
        assert_certified(problem, objective, found, 1e-3)
        alone = mj.solve(problem, objective, starts=1).objective_value
        assert not (found.objective_value < alone * (1 - 1e-5)).any()
        improved += (found.objective_value > 1.01 * alone).sum()
    assert improved


@pytest.mark.parametrize("max_boxes", [1, 4, 20])
def test_the_bound_holds_when_the_boxes_run_out(max_boxes):
    problem = varied()
    found = mj.solve(problem, "sum-rate", certify=1e-4, max_boxes=max_boxes)
    assert_bounds_the_grid(problem, "sum-rate", found)
    assert (found.upper_bound > 1.001 * found.sum_rate).any()


def test_a_baseline_keeps_its_powers_and_gains_the_bound():
    problem = varied()
    found = mj.solve(problem, "sum-rate", "equal", certify=0.01)
    np.testing.assert_allclose(found.power, mj.solve(problem, "sum-rate", "equal").power, rtol=1e-14)
    np.testing.assert_array_equal(found.upper_bound, mj.solve(problem, "sum-rate", starts=1, certify=0.01).upper_bound)
    assert np.isnan(mj.solve(problem, "sum-rate").upper_bound).all()


def test_problems_without_an_objective_or_a_budget_are_certified_too():
    problem = varied(targets=False)
    weight, gain, limit = (np.array(x) for x in (problem.weight, problem.gain, problem.max_power))
    weight[0], weight[1, 0], gain[2, 1, 1], gain[3], limit[4], limit[5, 0] = 0, 0, 0, np.eye(3), 0, 0
    problem = dataclasses.replace(problem, weight=weight, gain=gain, max_power=limit)
    assert_certified(problem, "sum-rate", mj.solve(problem, "sum-rate", certify=0.01), 0.01)


@pytest.mark.slow
def test_a_long_search_reports_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(certificate, "_SECONDS_A_LINE", 0)
    monkeypatch.setattr(certificate, "_STEPS_A_CALL", 3)
    mj.solve(varied(), "sum-rate", certify=0.01, progress=False)
    assert not capsys.readouterr().err
    mj.solve(varied(), "sum-rate", certify=0.01)
    assert "of 16 problems done" in capsys.readouterr().err


@slow
@pytest.mark.parametrize("objective", ["efficiency", "sum-rate"])
def test_the_gap_closes_where_interference_drowns_the_noise(objective):
    """The common scale of the powers is then flat for decades, and boxes cover only the top of it."""
    problem = varied(circuit_power=1e3, noise=1e-12)
    assert_certified(problem, objective, mj.solve(problem, objective, starts=1, certify=0.01), 0.01)
    if objective == "efficiency":
        problem = mj.draw("paper", interference="all", bound="triangle", users=2, antennas=16, trials=32)
        found = mj.solve(problem, certify=0.01, progress=False)
        assert (found.upper_bound <= 1.01 * found.energy_efficiency).all()
        assert (found.upper_bound >= mj.solve(problem, starts=32).energy_efficiency).all()


def test_other_objectives_and_models_are_refused_by_name():
    with pytest.raises(mj.InputError, match="certify serves efficiency and sum-rate, not the objective MaxMin"):
        mj.solve(varied(), "max-min", certify=0.01)
    with pytest.raises(mj.InputError, match="certify needs fixed gains, but under bound = exact"):
        mj.solve(pinned.problem_under("exact"), certify=0.01)
    with pytest.raises(mj.InputError, match="certify needs fixed gains, but under bound = exact"):
        mj.sweep(bound="exact", certify=0.01, trials=1)
    with pytest.raises(mj.InputError, match="certify must be"):
        mj.solve(varied(), certify=-0.01)


@slow
def test_a_full_queue_loosens_the_bound_and_drops_no_box(monkeypatch):
    monkeypatch.setattr(search, "choose_sizes", lambda *_: search.Sizes(slots=1, splits=1, capacity=2))
    problem = varied()
    found = mj.solve(problem, "sum-rate", certify=1e-4, max_boxes=2000)
    assert_bounds_the_grid(problem, "sum-rate", found)
    assert (found.upper_bound > 1.01 * found.sum_rate).any()


@slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("relaxation", ["relax_in_power", "relax_in_sinr"])
def test_no_feasible_point_above_the_threshold_is_cut_off_or_underestimated(relaxation, precision):
    """Around random feasible points, in boxes from the whole space down to the last digits."""
    from mimo_jax.backend.context import eagerly
    from mimo_jax.problem.normalized import normalize
    from mimo_jax.problem.objectives import EnergyEfficiency
    from mimo_jax.solvers.search.branch_and_bound import boxes

    rng, problem = np.random.default_rng(1), varied(32)
    problem = dataclasses.replace(problem, noise=problem.noise * 10.0 ** rng.choice([0, -8], (32, 1)))

    @jax.jit
    def bounded(network, edges, threshold):
        whole = boxes.whole_space(network, network.weight)
        start = jax.tree.map(lambda x: jax.numpy.repeat(x, 512, -1), whole)._replace(**edges)
        small, monotone = boxes.shrink(network, start, threshold)
        return *getattr(search, relaxation)(network, small, threshold), monotone

    def achieved(network, power):
        sinr = network.direct_gain * power / (network.self_interference * power + network.cross_gain @ power + 1)
        return sinr, (network.weight * np.log1p(sinr)).sum(0), (network.cost * power).sum(0) + network.circuit_power

    with eagerly():
        networks = boxes.build_networks(search.lanes_last(normalize(problem, EnergyEfficiency())))
        checked = 0
        for index in range(32):
            network = jax.tree.map(lambda x, index=index: np.asarray(x[..., index], precision), networks)
            exact = jax.tree.map(np.float64, network)
            power = (rng.random((3, 512)) ** rng.choice([1, 6], 512)).astype(precision)
            sinr, rate, consumed = achieved(exact, power)
            feasible = (sinr >= exact.sinr_target).all(0) & (exact.limits @ power <= 1).all(0)
            if not feasible.any():
                continue
            threshold = np.median((rate / consumed)[feasible]).astype(precision)
            reach = 10 ** rng.uniform(-7, 2, 512) * rng.choice([0, 1, 1], (4, 3, 512))
            edges = {
                "lower": power / (1 + reach[0]) * (reach[0] < 10),
                "upper": np.minimum(power * (1 + reach[1]), 1),
                "sinr_lower": sinr / (1 + reach[2] + 2e-7) * (reach[2] < 10),
                "sinr_upper": sinr * (1 + reach[3] + 2e-7),
            }
            edges = {name: x.astype(precision) for name, x in edges.items()}
            small, surplus, monotone = jax.tree.map(np.asarray, bounded(network, edges, threshold))
            matters = feasible & (rate > threshold * consumed)
            assert surplus.dtype == precision
            assert ((small.lower <= power) & (power <= small.upper)).all(0)[matters].all()
            assert ((small.sinr_lower <= sinr) & (sinr <= small.sinr_upper)).all(0)[matters].all()
            assert (monotone >= rate / consumed)[matters].all()
            assert (surplus >= rate - threshold * consumed)[matters].all()
            checked += matters.sum()
    assert checked > 1000


@slow
def test_it_runs_on_the_gpu_back_end(gpu_backend):
    problem = varied(32)
    assert_certified(problem, "sum-rate", mj.solve(problem, "sum-rate", certify=0.01), 0.01)


@slow
def test_it_runs_in_float32_under_jit_and_grad():
    problem = varied()

    def total(noise):
        found = mj.solve(dataclasses.replace(problem, noise=noise), "sum-rate", certify=0.01)
        return jax.numpy.nansum(found.sum_rate), found

    slope, found = jax.tree.map(np.asarray, jax.jit(jax.grad(total, has_aux=True))(problem.noise))
    assert found.upper_bound.dtype == np.float32
    assert_certified(problem, "sum-rate", found, 0.01)
    assert (slope[found.status == mj.Status.SOLVED].sum(1) < 0).all()


@slow
@pytest.mark.parametrize(("objective", "links"), [("efficiency", 8), ("sum-rate", 12)])
def test_the_published_optima_lie_under_the_bound(reference, objective, links):
    data = np.load(reference / "global-optima" / "optima.npz")
    fields = {"noise": 1, "circuit_power": 1, "amplifier_efficiency": 1 / 15}
    fields = fields if objective == "efficiency" else {"noise": 0.01}
    found = mj.solve(mj.Problem(gain=data["gain"][:, :links, :links], max_power=1, **fields), objective, certify=0.01)
    published = data[f"{objective.replace('-', '_')}_{links}"]
    assert (found.upper_bound >= published).all() and (found.objective_value <= published + 0.01).all()
    assert (found.upper_bound <= 1.01 * found.objective_value).all()


@slow
def test_a_sweep_stores_the_bound():
    results = mj.sweep(cells=2, users=2, certify=0.01, solver=["auto", "wmmse"], starts=1, trials=8, progress=False)
    ours, baseline = (results.sel(solver=name) for name in ("auto", "wmmse"))
    feasible = ours.status.values == mj.Status.SOLVED
    ratio = (ours.upper_bound / ours.energy_efficiency).values[feasible]
    assert feasible.any() and (ratio >= 1).all() and (ratio <= 1.01).all()
    np.testing.assert_array_equal(baseline.upper_bound, ours.upper_bound)
