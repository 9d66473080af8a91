"""The fair objectives, the solvers' limits, and how many iterations they need."""

import typing

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.allocation.strategies import choose_best_start
from mimo_jax.backend.context import eagerly
from mimo_jax.backend.trees import rows_first
from mimo_jax.problem.objectives import AlphaFair
from mimo_jax.solvers.base import cold_start
from mimo_jax.solvers.optimal.fixed_point import FixedPoint
from mimo_jax.solvers.optimal.max_min import Bisection
from tests import oracle, pinned
from tests.cases import normalized, paper, replaced, row, solved_share, uneven


def test_max_product_is_the_optimum_of_its_geometric_program():
    problem = uneven(16)
    solution = mj.solve(problem, "max-product")
    assert set(solution.status) == {mj.Status.SOLVED, mj.Status.INFEASIBLE}
    for index in np.flatnonzero(solution.status == 0)[:5]:
        one, power = row(problem, index), cp.Variable(6, pos=True)
        cross = one.gain - np.diag(np.diag(one.gain) - one.self_interference)
        inverse_sinr = [(cross[i] @ power + one.noise[i]) / (one.snr_gap * one.gain[i, i] * power[i]) for i in range(6)]
        limits = [x * t <= 1 for x, t in zip(inverse_sinr, 2 ** (one.min_rate / one.bandwidth) - 1, strict=True) if t]
        limits += [
            cp.sum(power[np.flatnonzero(m)]) <= b for m, b in zip(oracle.membership(one), one.max_power, strict=True)
        ]
        product = cp.prod(cp.hstack([x**weight for x, weight in zip(inverse_sinr, one.weight, strict=True)]))
        best = -np.log(cp.Problem(cp.Minimize(product), limits).solve(gp=True, solver=cp.CLARABEL))
        assert solution.objective_value[index] == pytest.approx(best, abs=1e-4)
        np.testing.assert_allclose(solution.power[index], power.value, rtol=2e-3)


@pytest.mark.slow
def test_alpha_fairness_runs_from_the_sum_rate_to_max_min():
    problem = uneven(8, min_rate=0, weight=1)
    for fairness, same in ((0, "sum-rate"), (1, "proportional-fair")):
        np.testing.assert_array_equal(
            mj.solve(problem, "alpha-fair", fairness=fairness).power, mj.solve(problem, same).power
        )
    least = [mj.solve(problem, "alpha-fair", fairness=fairness).rate.min(1) for fairness in (1, 2, 20)]
    largest = mj.solve(problem, "max-min").objective_value
    assert (np.diff([*least, largest], axis=0) > 0).all() and (least[-1] > 0.92 * largest).all()


@pytest.mark.slow
def test_the_best_start_is_chosen_under_a_negative_utility():
    problem = uneven(16, min_rate=0)
    best = mj.solve(problem, "alpha-fair")
    optimal = best.power / problem.max_power[:, list(problem.cell)]
    starts = np.stack([optimal / 4, optimal, optimal / 2], 1).reshape(48, 6)
    with eagerly():
        tripled = normalized(row(problem, np.arange(16).repeat(3)), AlphaFair())
        found = rows_first(cold_start(tripled, jnp.asarray(starts.T)))
        chosen = np.asarray(choose_best_start(rows_first(normalized(problem, AlphaFair())), found, 3).power)
    assert (best.objective_value < 0).all()
    np.testing.assert_array_equal(chosen, optimal)


@pytest.mark.parametrize(
    ("objective", "solver", "mean"),
    [("efficiency", "auto", 70), ("alpha-fair", "auto", 55), ("efficiency", "subgradient", 800)],
)
def test_the_mean_count_of_iterations_is_bounded(objective, solver, mean):
    solution = mj.solve(paper(), objective, solver, starts=1)
    assert solution.iterations[solution.status != mj.Status.INFEASIBLE].mean() < mean


def test_the_fixed_point_seldom_needs_its_fallback():
    assert solved_share(mj.solve(paper(), solver=FixedPoint(fallback=None), starts=1)) >= 0.999


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "bound", "most"), [("auto", "triangle", 1), ("auto", "exact", 10), ("subgradient", "triangle", 100)]
)
def test_max_iterations_is_kept_and_leaves_feasible_powers(solver, bound, most):
    problem = pinned.problem_under(bound)
    full, short = (mj.solve(problem, solver=solver, starts=1, max_iterations=limit) for limit in (None, most))
    feasible, shown = full.status != 1, ~np.isnan(short.sum_rate)
    assert short.iterations.max() == most and (short.status == np.where(feasible, 2, 1)).all()
    assert (shown == feasible).all() or (solver == "subgradient" and shown.any())
    assert (mj.evaluate(problem, short.power).status[shown] == mj.Status.FEASIBLE).all()


@pytest.mark.slow
def test_a_tolerance_changes_the_work_and_not_the_meaning_of_solved():
    problem = replaced(paper(64), min_rate=2e5)
    loose, usual, tight = (mj.solve(problem, starts=1, tolerance=tolerance) for tolerance in (1e-2, None, 1e-10))
    feasible = usual.status == 0
    assert loose.iterations.sum() < usual.iterations.sum() < tight.iterations.sum()
    assert (tight.status == usual.status).all() and tight.kkt_residual[feasible].max() <= 1e-10
    assert (loose.status[feasible] == mj.Status.UNCONVERGED).mean() > 0.5
    np.testing.assert_array_equal(loose.status == 0, loose.kkt_residual <= 1e-6)
    assert oracle.breach(problem, loose.power)[feasible].max() <= 1e-6
    np.testing.assert_allclose(loose.energy_efficiency, usual.energy_efficiency, rtol=0.02)


@pytest.mark.slow
def test_the_solvers_keys_are_swept_stored_and_extended(tmp_path):
    keys = {"cells": 2, "users": 2, "objective": "alpha-fair", "trials": 4, "progress": False}
    results = mj.sweep(**keys, fairness=[1, 2], max_iterations=[4, 500], out=tmp_path / "a.h5")
    assert (results.iterations.sel(max_iterations=4) == 4).all() and (results.status.sel(max_iterations=500) == 0).all()
    more = mj.sweep(tmp_path / "a.h5", trials=6, progress=False)
    np.testing.assert_array_equal(more.power.isel(trial=slice(4)), results.power)
    assert mj.summarize(more).energy_efficiency.dims == ("fairness", "max_iterations")


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"tolerance": 0}, "tolerance must be above 0"),
        ({"max_iterations": 2.5}, "whole number"),
        ({"fairness": -1}, "fairness must be"),
        ({"objective": "max-product", "solver": "subgradient"}, "efficiency or sum-rate"),
        ({"solver": Bisection()}, "Bisection cannot optimise EnergyEfficiency"),
    ],
)
def test_bad_settings_are_refused_by_name(choices, message):
    with pytest.raises(mj.InputError, match=message):
        mj.solve(uneven(1), **choices)


def test_the_public_classes_have_real_types():
    for annotated in (mj.Problem, mj.Problem.__init__, mj.Problem.from_channels, mj.Solution, mj.solve, mj.evaluate):
        assert typing.Any not in typing.get_type_hints(annotated).values()
