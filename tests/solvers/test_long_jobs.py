"""A long job begins in float32, and a lone problem has one kernel. Neither may change what a status means."""

import dataclasses

import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.backend import chunks
from mimo_jax.backend.tiers import Tier
from mimo_jax.backend.xla_cpu import Effort
from tests.cases import solve_once, uneven


def _links(count, users, seed=0):
    """Each link has its own budget. A third of the problems have no floor, and some floors cannot be met."""
    rng = np.random.default_rng(seed)
    gain = rng.exponential(size=(count, users, users)) * (1 - np.eye(users)) + users * np.eye(users)
    floor = rng.uniform(0, 1.1, (count, 1)) * (np.arange(count) % 3 > 0)[:, None]
    return mj.Problem(
        gain=gain, noise=10 ** rng.uniform(-4, 1, (count, 1)), max_power=1, min_rate=floor, circuit_power=5
    )


def _sinr(problem, power):
    signal = np.diagonal(problem.gain, axis1=1, axis2=2) * power
    return signal / (np.einsum("bij,bj->bi", problem.gain, power) - signal + problem.noise)


@pytest.mark.parametrize(("count", "users"), [(1024, 16), pytest.param(128, 37, marks=pytest.mark.slow)])
def test_float32_gives_the_answers_of_float64(count, users):
    problem = _links(count, users)
    found, double = solve_once(problem), solve_once(problem, tolerance=1e-6)  # a stated tolerance keeps to float64
    np.testing.assert_array_equal(found.status, double.status)
    solved = found.status == mj.Status.SOLVED
    assert set(found.status) == {mj.Status.SOLVED, mj.Status.INFEASIBLE}
    assert not np.array_equal(found.power[solved], double.power[solved])
    np.testing.assert_allclose(found.energy_efficiency, double.energy_efficiency, rtol=2e-6)
    rate = np.log2(1 + _sinr(problem, found.power))[solved]
    np.testing.assert_allclose(found.rate[solved], rate, rtol=1e-9, atol=1e-14)
    assert (rate >= problem.min_rate[solved] * (1 - 1e-6)).all() and (found.power[solved] <= 1 + 1e-6).all()


def test_gains_beyond_the_range_of_float32_are_solved_in_float64():
    problem = dataclasses.replace(_links(1024, 16), min_rate=0.01)
    gain = problem.gain * np.where(np.arange(1024) % 64 == 0, 1e45, 1)[:, None, None]
    found = solve_once(loud := dataclasses.replace(problem, gain=gain))
    assert (found.status == mj.Status.SOLVED).all()
    np.testing.assert_allclose(found.energy_efficiency, solve_once(loud, tolerance=1e-6).energy_efficiency, rtol=2e-6)


def test_budgets_that_bind_at_a_low_snr_need_no_fallback():
    problem = mj.Problem(gain=np.random.default_rng(0).exponential(size=(1024, 16, 16)), noise=30, max_power=1)
    found = solve_once(problem, "sum-rate")
    assert (found.status == mj.Status.SOLVED).all() and found.iterations.mean() < 100


@pytest.mark.parametrize("choices", [{}, pytest.param({"max_iterations": 4, "starts": 1}, marks=pytest.mark.slow)])
def test_a_lone_problem_gets_the_answer_that_it_has_in_a_batch(monkeypatch, choices):
    """With few iterations, it needs stages that its kernel has left out."""
    monkeypatch.setattr(chunks, "Tier", lambda effort, **rest: Tier(Effort.FAST_COMPILE, **rest))  # as in a long loop
    batch = uneven(12)
    batch = dataclasses.replace(batch, min_rate=batch.min_rate * (np.arange(12) % 2)[:, None])
    together = mj.solve(batch, **choices)
    assert {mj.Status.UNCONVERGED if choices else mj.Status.SOLVED, mj.Status.INFEASIBLE} <= set(together.status)
    for problem, expected in zip(batch, together, strict=True):
        alone = mj.solve(problem, **choices)
        assert alone.status == expected.status
        np.testing.assert_allclose(alone.energy_efficiency, expected.energy_efficiency, rtol=1e-6)
