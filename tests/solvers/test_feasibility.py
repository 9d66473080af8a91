"""Large problems, which a bounded series screens before any factorisation."""

import numpy as np

import mimo_jax as mj
from mimo_jax import Status
from tests import oracle
from tests.cases import replaced, solve_once

USERS, ROWS = 36, 64


def _problems():
    """Dense, sparse and one-way interference, limited by it or by the budgets, with and without floors."""
    rng = np.random.default_rng(0)
    cross = rng.exponential(size=(ROWS, USERS, USERS)) * 10 ** rng.uniform(-3, -1, (ROWS, USERS, 1))
    cross[1::4] *= rng.random((USERS, USERS)) < 0.05
    cross[2::4] *= np.tri(USERS)
    return mj.Problem(
        gain=np.where(np.eye(USERS), rng.uniform(0.5, 2, (ROWS, USERS, 1)), cross),
        noise=10 ** rng.uniform(-6, -1, (ROWS, 1)),
        cell=np.arange(USERS) % 4,
        max_power=1,
        min_rate=rng.uniform(0.5, 1, (ROWS, USERS)) * (rng.random((ROWS, USERS)) < rng.choice([0.5, 1], (ROWS, 1))),
        circuit_power=1,
    )


def _least_powers(problem, factor):
    target = 2 ** (problem.min_rate * factor[:, None]) - 1
    need = target / np.diagonal(problem.gain, axis1=1, axis2=2)
    matrix = np.eye(USERS) - need[..., None] * problem.gain * (1 - np.eye(USERS))
    return np.linalg.solve(matrix, (need * problem.noise)[..., None])[..., 0]


def _largest_factor(problem):
    low, high = np.zeros(ROWS), np.full(ROWS, np.inf)
    for _ in range(70):
        middle = np.minimum((low + high) / 2, low + 0.5)  # far beyond the edge the system is singular to rounding
        power = _least_powers(problem, middle)
        fits = (power > -1e-14).all(1) & (power @ oracle.membership(problem).T <= 1).all(1)
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return low


def test_verdicts_change_at_the_largest_feasible_floors():
    problem = _problems()
    largest = _largest_factor(problem)[:, None] * problem.min_rate
    for factor in (0, 0.3, 0.9, 0.999, 1 - 1e-5, 1 + 1e-5, 1.001, 1.1, 3, 1000):
        status = solve_once(replaced(problem, min_rate=largest * factor)).status
        assert (status == (Status.SOLVED if factor < 1 else Status.INFEASIBLE)).all(), factor


def test_a_floor_without_gain_is_infeasible():
    problem = replaced(_problems(), min_rate=0.01)
    deaf = np.arange(ROWS) % 2 == 0
    gain = problem.gain.copy()
    gain[deaf, 5, 5] = 0
    np.testing.assert_array_equal(solve_once(replaced(problem, gain=gain)).status == Status.INFEASIBLE, deaf)


def test_with_nothing_at_stake_the_powers_are_the_least():
    problem = _problems()
    factor = 0.8 * _largest_factor(problem)
    idle = replaced(problem, min_rate=problem.min_rate * factor[:, None], weight=0)
    np.testing.assert_allclose(solve_once(idle).power, _least_powers(problem, factor), rtol=1e-8, atol=1e-14)
