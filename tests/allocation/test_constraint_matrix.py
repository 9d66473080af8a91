"""Any linear limits A·p ≤ b, against SciPy, closed forms and the same limits stated as cells."""

import jax
import numpy as np
import pytest

import mimo_jax as mj
from tests import oracle
from tests.cases import channels, replaced, solve_once, solved_share, uneven

ROWS = 9


def overlapping(count=32, seed=0, **changes):
    rng = np.random.default_rng(seed)
    matrix = rng.exponential(size=(count, ROWS, 6)) * (rng.random((count, ROWS, 6)) < 0.5)
    matrix[:, 0] += 0.05
    matrix[:, -1] = 3 * matrix[:, 1]
    limit = rng.uniform(0.1, 0.6, (count, ROWS))
    limit[:, -1] = 3 * limit[:, 1]
    return uneven(count, seed, **{"cell": None, "constraint_matrix": matrix, "max_power": limit} | changes)


def as_matrix(problem):
    """The same cells, with each row three times at different scales."""
    scale = np.repeat([1, 7, 1e-3], 3)
    matrix = np.tile(oracle.membership(problem), (3, 1)) * scale[:, None]
    return replaced(problem, cell=None, constraint_matrix=matrix, max_power=np.tile(problem.max_power, 3) * scale)


@pytest.mark.parametrize(
    "objective",
    ["efficiency", "sum-rate", "max-min"]
    + [
        pytest.param(name, marks=pytest.mark.slow)
        for name in ("min-power", "proportional-fair", "max-product", "alpha-fair")
    ],
)
def test_answers_are_optimal_and_infeasibility_is_proved(objective):
    problem = overlapping()
    solution = solve_once(problem, objective)
    assert solved_share(solution) == 1 and 4 < (solution.status == mj.Status.SOLVED).sum() < 32
    for index, (one, found) in enumerate(zip(problem, solution, strict=True)):
        assert (oracle.least_power(one) is None) == (found.status == mj.Status.INFEASIBLE)
        if found.status == mj.Status.SOLVED and index < 10:
            assert oracle.breach(one, found.power) < 1e-6
            best = oracle.optimum(one, objective, np.maximum(0.98 * found.power, 1e-12))
            assert oracle.value(one, objective, found.power, found.rate) == pytest.approx(best, abs=2e-5)


@pytest.mark.parametrize("noise_scale", [1e6, 1, 1e-12])
def test_max_min_is_the_closed_form(noise_scale):
    problem = overlapping(min_rate=0)
    problem = replaced(problem, noise=problem.noise * noise_scale)
    for one, found in zip(problem, solve_once(problem, "max-min"), strict=True):
        own = np.diag(one.gain)
        cross = one.gain - np.diag(own - one.self_interference)
        coupling = [
            (cross + np.outer(one.noise, a / b)) / own[:, None]
            for a, b in zip(one.constraint_matrix, one.max_power, strict=True)
        ]
        np.testing.assert_allclose(found.sinr, one.snr_gap / np.abs(np.linalg.eigvals(coupling)).max(), rtol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "equal", pytest.param("equal-scaled", marks=pytest.mark.slow)])
def test_repeated_rows_give_the_answer_of_the_cells(solver):
    problem = uneven()
    expected, found = (solve_once(each, "sum-rate", solver) for each in (problem, as_matrix(problem)))
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(found.sum_rate, expected.sum_rate, rtol=1e-5)


def test_equal_power_keeps_every_limit_and_a_limit_of_0_silences_its_streams():
    problem = overlapping(min_rate=0)
    matrix, limit = problem.constraint_matrix, problem.max_power.copy()
    limit[::2, 2] = 0
    problem = replaced(problem, max_power=limit)
    shares = np.where(matrix > 0, (limit / np.maximum(matrix.sum(2), 1e-300))[..., None], np.inf).min(1)
    equal, best = solve_once(problem, "sum-rate", "equal"), solve_once(problem, "sum-rate")
    np.testing.assert_allclose(equal.power[1::2], shares[1::2])
    assert (equal.status == mj.Status.FEASIBLE).all() and (best.status == mj.Status.SOLVED).all()
    assert (best.power[shares == 0] == 0).all() and (best.sum_rate >= equal.sum_rate).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["sum-rate", "max-min"])
def test_derivatives_in_the_limits_hold_where_binding_rows_repeat(objective):
    problem = overlapping(min_rate=1.0)
    problem = replaced(problem, max_power=problem.max_power * np.where(np.isin(np.arange(ROWS), [1, ROWS - 1]), 0.2, 1))
    tilt = np.random.default_rng(1).normal(size=(32, ROWS, 7))
    tilt[:, -1] = tilt[:, 1]

    def power(step, xp=jax.numpy):
        change = xp.exp(step * tilt)
        matrix, limit = problem.constraint_matrix * change[..., :6], problem.max_power * change[..., 6]
        return solve_once(
            replaced(problem, constraint_matrix=matrix, max_power=limit), objective, tolerance=1e-10
        ).power

    with jax.enable_x64(True):
        at, derivative = map(np.asarray, jax.jvp(power, (0.0,), (1.0,)))
        difference = np.subtract(*(jax.jvp(power, (step,), (1.0,))[0] for step in (1e-4, -1e-4))) / 2e-4
    assert ((problem.constraint_matrix[:, 1] * at).sum(1) > 0.999999 * problem.max_power[:, 1]).sum() > 3
    np.testing.assert_allclose(derivative[~np.isnan(at)], difference[~np.isnan(at)], atol=2e-5, rtol=1e-3)


@pytest.mark.slow
def test_the_exact_bound_takes_a_matrix(backend):
    matrix = np.random.default_rng(0).uniform(0.1, 2, (3, 4))
    problem = mj.Problem.from_channels(
        channels(), 0.01, bound="exact", noise=0.1, max_power=1, constraint_matrix=matrix, min_rate=0.2
    )
    solution = solve_once(problem, "sum-rate")
    assert solved_share(solution) == 1
    one, found = problem[1], solution[1]
    np.testing.assert_allclose(found.rate, mj.worst_rate(one, found.power), rtol=1e-7)
    best = oracle.optimum(one, "sum-rate", 0.98 * found.power, lambda power: mj.worst_rate(one, power))
    assert np.log(found.sum_rate) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"constraint_matrix": [[1, -1]]}, r"constraint_matrix.*at least 0"),
        ({"constraint_matrix": [[1, np.nan]]}, r"constraint_matrix.*finite"),
        ({"constraint_matrix": [[[1, 1]], [[1, 0]]]}, r"constraint_matrix\[1\] limits stream 1"),
        ({"constraint_matrix": [[1, 1]], "cell": [0, 1]}, "either cell or constraint_matrix"),
        ({"constraint_matrix": [1, 1]}, r"\[..., constraint, stream\]"),
        ({"constraint_matrix": [[1, 1]] * 3, "max_power": [1, 1]}, r"max_power.*\[..., constraint\]"),
    ],
)
def test_bad_limits_are_refused_by_name(fields, message):
    with pytest.raises(mj.InputError, match=message):
        mj.Problem(**{"gain": np.eye(2), "noise": 1, "max_power": 1} | fields)


def test_algorithm_1_declines_a_matrix():
    with pytest.raises(mj.InputError, match="constraint_matrix"):
        solve_once(overlapping(), solver="subgradient")


def test_problems_and_solutions_are_indexed_along_their_batch_axes():
    problem = overlapping()
    grid = jax.tree.map(lambda x: x.reshape(4, 8, *x.shape[1:]), problem)
    solution = solve_once(grid, "sum-rate", "equal")
    for index in (1, (1, 2), (..., 3), np.s_[1:3, ::2], [0, 2], np.arange(32).reshape(4, 8) % 3 == 0):
        rows = np.arange(32).reshape(4, 8)[index]
        np.testing.assert_array_equal(grid[index].constraint_matrix, problem.constraint_matrix[rows])
        np.testing.assert_array_equal(solution[index].power, solution.power.reshape(32, 6)[rows])
        assert grid[index].batch_shape == solution[index].batch_shape == rows.shape
    assert len(grid) == len(list(solution)) == 4 and grid[0, 0]
    np.testing.assert_allclose(jax.jit(lambda row: problem[row].noise)(3), problem.noise[3], rtol=1e-6)
    with pytest.raises(IndexError, match=r"batch shape \(4, 8\)"):
        grid[0, 0, 0]


def test_a_solution_reports_its_sinr_consumption_and_violation():
    problem, power = overlapping(), np.random.default_rng(0).uniform(0, 1, (32, 6)) * np.logspace(-2, 0, 32)[:, None]
    found, rate = mj.evaluate(problem, power), oracle.rates(problem, power)
    np.testing.assert_allclose(2 * np.log2(1 + found.sinr), rate)
    np.testing.assert_allclose(found.sum_rate / found.consumed_power, oracle.efficiency(problem, power))
    excess = np.einsum("bmu,bu->bm", problem.constraint_matrix, power) / problem.max_power - 1
    missed = np.maximum(problem.min_rate - rate, 0) / np.maximum(problem.min_rate, 1e-300)
    np.testing.assert_allclose(found.violation, missed.sum(1) + np.maximum(excess, 0).sum(1))
