import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax import Status
from tests import oracle
from tests.cases import paper, replaced, row, solve_once, solved_share, uneven

OBJECTIVES = ["efficiency", "sum-rate", "proportional-fair", "max-min", "min-power"]


def test_feasibility_is_that_of_a_linear_program():
    problem = uneven(64)
    solution = solve_once(problem)
    feasible = np.array([oracle.least_power(row(problem, i)) is not None for i in range(64)])
    assert 10 < feasible.sum() < 60
    np.testing.assert_array_equal(solution.status, np.where(feasible, Status.SOLVED, Status.INFEASIBLE))
    for values in (solution.power, solution.rate, solution.sum_rate, solution.energy_efficiency):
        assert np.isnan(values[~feasible]).all() and np.isfinite(values[feasible]).all()


@pytest.mark.parametrize(
    ("objective", "solver"),
    [*((name, "auto") for name in OBJECTIVES), *((name, "subgradient") for name in OBJECTIVES[:2])],
)
def test_every_solver_matches_an_independent_optimiser(objective, solver):
    problem = uneven(16)
    solution = solve_once(problem, objective, solver)
    assert solved_share(solution) == 1
    for index in np.flatnonzero(solution.status == Status.SOLVED):
        one, power = row(problem, index), solution.power[index]
        rate = oracle.rates(one, power)
        np.testing.assert_allclose(solution.rate[index], rate, rtol=1e-10)
        np.testing.assert_allclose(solution.energy_efficiency[index], oracle.efficiency(one, power), rtol=1e-10)
        assert oracle.breach(one, power) <= 1e-6
        best = oracle.optimum(one, objective, np.full(6, 0.03))
        assert oracle.value(one, objective, power, rate) == pytest.approx(best, abs=1e-5)


def test_one_user_has_the_closed_form():
    from scipy.special import lambertw

    gain, circuit = np.logspace(0, 12, 25), 2.0
    solution = solve_once(mj.Problem(gain=gain[:, None, None], noise=1, max_power=100, circuit_power=circuit))
    best = (np.exp(lambertw((gain * circuit - 1) / np.e).real + 1) - 1) / gain
    np.testing.assert_allclose(solution.power[:, 0], best, rtol=1e-4)


def _stress(name):
    base, rng = paper(), np.random.default_rng(1)
    if name == "edge":
        largest = solve_once(replaced(base, min_rate=0), "max-min").rate.min(1)
        return replaced(base, min_rate=0.999999 * largest[:, None])
    silent = base.gain * (np.arange(15) != 3) * (np.arange(15) != 7)[:, None]
    return {
        "no QoS": lambda: replaced(base, min_rate=0),
        "14k": lambda: base,
        "100k": lambda: replaced(base, min_rate=1e5),
        "250k": lambda: replaced(base, min_rate=25e4),
        "mmse": lambda: paper(estimator="mmse", interference="all"),
        "mmse, no QoS": lambda: paper(estimator="mmse", interference="all", min_rate=0),
        "budget": lambda: replaced(base, noise=1e-5, max_power=0.1, min_rate=1e5),
        "tiny budget": lambda: replaced(base, noise=1e-5, max_power=1e-6, min_rate=10),
        "zero gains": lambda: replaced(base, gain=silent, min_rate=0),
        "identical": lambda: replaced(base, gain=np.where(np.eye(15), 1, rng.uniform(0, 0.01, (1024, 1, 1)))),
        "mixed": lambda: replaced(
            base,
            min_rate=rng.choice([0, 1e4, 2e5], (1024, 15)),
            weight=10 ** rng.uniform(-2, 2, (1024, 15)) * (rng.random((1024, 15)) > 0.1),
            self_interference=0.01 * np.diagonal(base.gain, axis1=1, axis2=2),
        ),
    }[name]()


@pytest.mark.parametrize("objective", OBJECTIVES[:2])
@pytest.mark.parametrize(
    "name",
    [
        "no QoS",
        "14k",
        "100k",
        "250k",
        "mmse",
        "mmse, no QoS",
        "budget",
        "tiny budget",
        "zero gains",
        "identical",
        "mixed",
        "edge",
    ],
)
def test_hard_cases_converge_within_their_constraints(name, objective):
    problem = _stress(name)
    solution = solve_once(problem, objective)
    solved = solution.status == Status.SOLVED
    assert solved_share(solution) >= 0.999 and solved.sum() > 50
    assert name != "edge" or solved.all()
    assert (oracle.breach(problem, solution.power)[solved] <= 1e-6).all()
    for index in np.flatnonzero(solved)[:12]:
        assert oracle.stationarity(row(problem, index), objective, solution.power[index]) < 1e-4
    if objective == "sum-rate":
        fullest = (solution.power @ oracle.membership(problem).T / problem.max_power).max(1)
        np.testing.assert_allclose(fullest[solved], 1, rtol=1e-6)
    if name == "zero gains":
        assert (solution.power[:, [3, 7]] == 0).all()


@pytest.mark.slow
def test_answers_are_local_maxima_and_not_saddle_points():
    for seed in range(6):
        problem = paper(seed=seed)
        solution = solve_once(problem)
        solved = np.flatnonzero(solution.status == Status.SOLVED)
        assert max(oracle.upward_curvature(row(problem, i), solution.power[i]) for i in solved) < 1e-4


def test_an_answer_does_not_depend_on_the_problems_beside_it():
    # Lanes take budget steps together, so half of these problems have budgets that bind.
    problem = replaced(paper(), noise=np.resize([1e-5, 1e-15], 1024)[:, None], max_power=0.1)
    backwards = slice(None, None, -1)
    solution, again = solve_once(problem), row(solve_once(row(problem, backwards)), backwards)
    assert np.nanmedian(solution.power[::2].sum(1)) > 0.1 > np.nanmax(solution.power[1::2].sum(1))
    np.testing.assert_array_equal(again.iterations, solution.iterations)
    np.testing.assert_allclose(again.power, solution.power, rtol=1e-9)


def test_a_missed_target_buys_nothing_at_the_edge():
    # Here a miss of 1e-6 would be as large as all the room that there is.
    problem = _stress("edge")
    assert (1 - solve_once(problem).rate / problem.min_rate).mean(1).max() < 1e-7


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_scale_of_gains_and_noise_is_irrelevant(factor):
    problem = paper()
    scaled = solve_once(replaced(problem, gain=problem.gain * factor, noise=problem.noise * factor))
    np.testing.assert_allclose(scaled.energy_efficiency, solve_once(problem).energy_efficiency, rtol=1e-5)


def test_a_user_without_gain_is_infeasible_only_under_a_minimum_rate():
    problem = uneven(8, min_rate=0)
    deaf = replaced(problem, gain=problem.gain * (1 - np.diag(np.arange(6) == 1)))
    for objective in OBJECTIVES:
        solution = solve_once(deaf, objective)
        assert (solution.status == Status.SOLVED).all() and (solution.power[:, 1] == 0).all()
        assert (solve_once(replaced(deaf, min_rate=0.01), objective).status == Status.INFEASIBLE).all()
    nothing = solve_once(replaced(problem, gain=0 * problem.gain))
    assert (nothing.status == Status.SOLVED).all() and not nothing.power.any() and not nothing.energy_efficiency.any()


@pytest.mark.slow
def test_cells_need_not_be_consecutive():
    problem, order = uneven(16), np.array([4, 0, 3, 1, 5, 2])
    per_user = {name: getattr(problem, name)[:, order] for name in ("noise", "min_rate", "weight", "self_interference")}
    shuffled = replaced(
        problem, gain=problem.gain[:, order][:, :, order], cell=np.array(problem.cell)[order] + 1, **per_user
    )
    for solver in ("auto", "subgradient"):
        np.testing.assert_allclose(
            solve_once(shuffled, solver=solver).power, solve_once(problem).power[:, order], atol=1e-4
        )


def test_relaxing_keeps_nine_tenths_of_the_largest_feasible_minimum_rates():
    problem = uneven(24)
    problem = replaced(
        problem, gain=problem.gain * (1 - np.diag(np.arange(6) == 0) * (np.arange(24) < 4)[:, None, None])
    )
    strict, relaxed = solve_once(problem), solve_once(problem, when_infeasible="relax")
    refused = strict.status == Status.INFEASIBLE
    np.testing.assert_array_equal(relaxed.status, np.where(refused, Status.RELAXED, Status.SOLVED))
    np.testing.assert_allclose(relaxed.power[~refused], strict.power[~refused], rtol=1e-9)
    assert (relaxed.floor_scale[~refused] == 1).all() and (relaxed.floor_scale < 1).sum() > 3
    for index in np.flatnonzero(refused):
        one, scale = row(problem, index), relaxed.floor_scale[index]
        minimum_rates = one.min_rate * (np.diag(one.gain) > 0)
        assert (relaxed.rate[index] >= scale * minimum_rates * (1 - 1e-6)).all()
        assert (
            oracle.least_power(replaced(one, min_rate=minimum_rates * (scale / 0.9 * 0.9999 if scale < 1 else 1)))
            is not None
        )
        assert scale == 1 or oracle.least_power(replaced(one, min_rate=minimum_rates * scale / 0.9 * 1.0001)) is None


@pytest.mark.slow
def test_more_starts_never_do_worse():
    problem = paper(64, min_rate=0, interference="all")
    one, four, many = (solve_once(problem, starts=starts).energy_efficiency for starts in (1, 4, 32))
    assert (four >= one * (1 - 1e-6)).all() and (many >= four * (1 - 1e-6)).all()
    assert many.mean() > 1.02 * one.mean()


@pytest.mark.parametrize("objective", ["efficiency", "min-power", "sum-rate"])
def test_baselines_split_evenly_and_own_up_to_broken_minimum_rates(objective):
    problem = uneven(32)
    even = (problem.max_power / [3, 1, 2])[:, [0, 0, 0, 1, 2, 2]]
    equal, scaled = solve_once(problem, objective, "equal"), solve_once(problem, objective, "equal-scaled")
    np.testing.assert_allclose(equal.power, even)
    expected = np.where(oracle.breach(problem, even) <= 1e-6, Status.FEASIBLE, Status.VIOLATED)
    assert set(expected) == {Status.FEASIBLE, Status.VIOLATED}
    np.testing.assert_array_equal([equal.status, scaled.status], [expected, expected])
    for index in np.flatnonzero(expected == Status.FEASIBLE):
        one, powers = row(problem, index), np.logspace(-3, 0, 400)[:, None] * even[index]
        np.testing.assert_allclose(np.ptp(scaled.power[index] / even[index]), 0, atol=1e-12)
        best = max(
            oracle.value(one, objective, p, oracle.rates(one, p)) for p in powers if oracle.breach(one, p) <= 1e-12
        )
        assert best - 1e-9 <= oracle.value(one, objective, scaled.power[index], scaled.rate[index]) <= best + 0.02


def test_a_users_solver_is_judged_like_a_baseline():
    import jax.numpy as jnp

    problem, rng = uneven(8), np.random.default_rng(0)
    in_numpy = solve_once(problem, solver=lambda one: 0.05 / np.diag(one.gain))
    in_jax = solve_once(problem, solver=lambda one: 0.05 / jnp.diag(one.gain))
    branching = solve_once(problem, solver=lambda one: 0.05 / jnp.diag(one.gain) if one.bandwidth > 0 else None)
    expected = mj.evaluate(problem, 0.05 / np.diagonal(problem.gain, axis1=1, axis2=2))
    for solution in (in_numpy, in_jax, branching):
        np.testing.assert_allclose(solution.energy_efficiency, expected.energy_efficiency, rtol=1e-12)
        np.testing.assert_array_equal(solution.status, expected.status)
    assert len(np.unique(solve_once(problem, solver=lambda one: rng.random(6)).power[:, 0])) == 8
    assert (solve_once(problem, solver=lambda one: -np.ones(6)).status == Status.INVALID).all()
    with pytest.raises(ValueError, match="must return 6 real powers"):
        solve_once(problem, solver=lambda one: np.ones(5))
