"""A problem has one source of truth, and no input gives a wrong number without a word."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.allocation.sensitivity import optimal_power
from mimo_jax.backend import xla_cpu
from mimo_jax.problem.objectives import SumRate
from mimo_jax.solvers.base import Iterate, Progress
from tests import oracle
from tests.cases import channels, normalized, replaced, row, solve_once, uneven
from tests.marks import slow_cases

BUDGET = {"noise": 0.05, "max_power": 1.0, "circuit_power": 2.0}
POWER = np.full(4, 0.2)


def test_many_uneven_cells_do_not_abort_the_process():
    code = """
import numpy as np, mimo_jax as mj
for users, cells in ((200, 57), (45, 22)):
    cell = np.arange(users) % cells
    print(mj.solve(mj.Problem(gain=np.eye(users) + 1e-3, noise=.01, max_power=1, circuit_power=1, cell=cell)).status)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.split() == ["0", "0"], done.stderr


def test_only_code_that_is_known_to_be_safe_becomes_a_single_call():
    def fits(body):
        return xla_cpu._fits_a_single_call(jax.make_jaxpr(lambda x: jax.lax.fori_loop(0, 3, body, x))(np.ones(2000)))

    assert fits(lambda _, x: x * 2 + 1)
    assert not fits(lambda _, x: x * np.arange(2000.0))
    assert not fits(lambda _, x: jnp.sort(x))
    assert not fits(lambda i, x: jax.lax.cond(i > 1, jnp.abs, jnp.negative, x))


@pytest.mark.skipif(jax.__version_info__ >= (0, 10), reason="only JAX 0.9 compiles single calls")
def test_the_fixed_point_is_such_code(monkeypatch):
    verdicts, fits = [], xla_cpu._fits_a_single_call
    monkeypatch.setenv("MIMO_JAX_BACKEND", "cpu")
    monkeypatch.setattr(xla_cpu, "_fits_a_single_call", lambda jaxpr: verdicts.append(fits(jaxpr)) or verdicts[-1])
    for objective in ("efficiency", "proportional-fair"):
        solve_once(mj.Problem(gain=np.eye(7) + 0.1, cell=[0, 0, 1, 1, 1, 2, 0], **BUDGET), objective, device="cpu")
    assert verdicts and all(verdicts)


def test_a_replaced_gain_takes_effect_everywhere_or_is_refused():
    exact, triangle = (mj.Problem.from_channels(channels(2), 0.02, bound=b, **BUDGET) for b in ("exact", "triangle"))
    with pytest.raises(ValueError, match="gain cannot be replaced under bound = exact"):
        replaced(exact, gain=exact.gain / 1000)
    with pytest.raises(ValueError, match="gain cannot be replaced"):
        jax.grad(lambda gain: mj.evaluate(replaced(exact, gain=gain), POWER).sum_rate.sum())(exact.gain)
    np.testing.assert_array_equal(
        mj.worst_rate(replaced(exact, gain=exact.gain.copy(), circuit_power=3), POWER), mj.worst_rate(exact, POWER)
    )
    weaker = replaced(triangle, gain=triangle.gain / 1000)
    np.testing.assert_allclose(mj.evaluate(weaker, POWER).rate, oracle.rates(weaker, POWER))
    np.testing.assert_array_equal(
        solve_once(weaker).power, solve_once(mj.Problem(gain=weaker.gain, cell=weaker.cell, **BUDGET)).power
    )
    with pytest.raises(ValueError, match="gain has not been replaced"):
        mj.worst_rate(replaced(weaker, noise=1), POWER)


def test_a_gain_that_is_edited_as_a_leaf_is_not_ignored():
    exact = mj.Problem.from_channels(channels(2), 0.02, bound="exact", **BUDGET)
    edited = jax.tree.map(lambda x: x * [[[1]], [[0.5]]] if x is exact.gain else x, exact)
    assert mj.evaluate(edited, POWER).status.tolist() == [mj.Status.FEASIBLE, mj.Status.INVALID]
    assert np.isnan(mj.worst_rate(edited, POWER)).all(1).tolist() == [False, True]


@pytest.mark.parametrize("cell", [[0, 1, 0, 1], [0, 0, 0, 0], [0, 1, 2, 3], [0, 0, 0, 1], [1, 1, 0, 0]])
def test_replaced_cells_change_the_budgets_and_never_the_rates(cell):
    exact, triangle = (mj.Problem.from_channels(channels(2), 0.02, bound=b, **BUDGET) for b in ("exact", "triangle"))
    regrouped = replaced(triangle, cell=cell, max_power=0.5)
    np.testing.assert_allclose(mj.worst_rate(regrouped, POWER), mj.worst_rate(triangle, POWER), rtol=1e-9)
    assert (mj.evaluate(regrouped, POWER).status == mj.Status.VIOLATED).all() == (max(map(cell.count, cell)) > 2)
    with pytest.raises(ValueError, match="cell cannot be replaced"):
        replaced(exact, cell=cell, max_power=0.5)
    assert replaced(exact, cell=[1, 1, 2, 2]).cell == (1, 1, 2, 2)


@pytest.mark.parametrize("interference", ["other-pilots", *slow_cases("inter-cell")])
@pytest.mark.parametrize(("reuse", "groups"), [(2, [0, 1, 1, 0]), *slow_cases((4, [0, 1, 2, 3]))])
def test_only_streams_on_the_same_pilot_are_left_out(interference, reuse, groups):
    keys = {"layout": "grid", "cells": 4, "users": 2, "antennas": 8, "pilot_reuse": reuse, "trials": 2}
    keys |= {"estimator": "paper"}  # under which the pilot groups matter even if every stream interferes
    every, some = (mj.draw(**keys, interference=name) for name in ("all", interference))
    kept = np.eye(8, dtype=bool)
    for (c, k), (d, j) in itertools.product(np.ndindex(4, 2), repeat=2):
        shared = groups[c] == groups[d] and k == j
        kept[2 * c + k, 2 * d + j] |= not shared and (c != d or interference == "other-pilots")
    np.testing.assert_allclose(some.gain, every.gain * kept, rtol=1e-12)

    # Streams without power are as good as left out, so each user's worst case is that with all of its own interferers.
    power = np.random.default_rng(0).uniform(0.1, 0.4, 8)
    expected = [mj.worst_rate(every, power * kept[user])[:, user] for user in range(8)]
    np.testing.assert_allclose(mj.worst_rate(some, power), np.transpose(expected), rtol=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("backend", ["cpu", *slow_cases("gpu")], indirect=True)
def test_zero_forcing_marks_dependent_users_and_solves_the_other_trials(seed, backend):
    estimate = oracle.normal(np.random.default_rng(seed), 6, 1, 1, 3, 8)
    estimate[1, 0, 0, 1] = (0.3 + 0.4j) * estimate[1, 0, 0, 0]
    estimate[4, 0, 0, 2] = 1e-9 * (estimate[4, 0, 0, 0] - 2j * estimate[4, 0, 0, 1])
    estimate[2, 0, 0, 1] = estimate[2, 0, 0, 0] + 1e-6 * estimate[2, 0, 0, 1]  # close, but they can be told apart
    estimate[5, 0, 0, 0] = 0
    with pytest.warns(mj.ModelWarning, match=r"2 trial\(s\) are INVALID: estimate\[1\].*estimate\[4\].*rzf"):
        problem = mj.Problem.from_channels(estimate, precoder="zf", **BUDGET)
    solution = solve_once(problem)
    assert solution.status.tolist() == [0, 5, 0, 0, 5, 0]
    gain = problem.gain[solution.status == 0]
    assert (gain * (1 - np.eye(3)) <= 1e-16 * np.diagonal(gain, 0, 1, 2)[:, None]).all()
    assert np.isnan(mj.worst_rate(problem, [0.1] * 3)).all(1).tolist() == (solution.status == 5).tolist()
    draws = estimate.reshape(3, 2, 1, 1, 3, 8).repeat(10, 1)
    with pytest.warns(mj.ModelWarning, match=r"estimate\[0\].*estimate\[2\]"):
        assert solve_once(mj.Problem.from_realizations(draws, draws, precoder="zf", **BUDGET)).status.tolist() == [
            5,
            0,
            5,
        ]


def test_a_dependent_trial_leaves_the_gradient_of_the_others_alone():
    estimate = channels(2)
    estimate[1, 0, 0, 1] = estimate[1, 0, 0, 0]

    def total(scale):
        problem = mj.Problem.from_channels(scale * estimate, precoder="zf", **BUDGET)
        return jnp.nansum(mj.evaluate(problem, POWER).sum_rate)

    alone = [mj.Problem.from_channels(scale * estimate[0], precoder="zf", **BUDGET) for scale in (1.001, 0.999)]
    up, down = (mj.evaluate(problem, POWER).sum_rate for problem in alone)
    assert jax.jit(jax.grad(total))(1.0) == pytest.approx((up - down) / 0.002, rel=1e-3)


@pytest.mark.parametrize("backend", ["cpu", *slow_cases("gpu")], indirect=True)
def test_rzf_holds_for_gains_that_are_decades_apart(backend):
    keys = {"estimator": "mmse", "antennas": [3, 8, 100], "min_rate": 0, "solver": "equal", "progress": False}
    assert (mj.sweep(**keys, precoder="rzf", shadowing_db=30, trials=1000).status == mj.Status.FEASIBLE).all()
    # With a ridge far under every gain it is zero-forcing, whose directions do not depend on the users' strengths.
    estimate = oracle.normal(np.random.default_rng(0), 4, 1, 1, 5, 5)
    strength = np.logspace(0, -12, 5)[:, None]
    found = mj.Problem.from_channels(estimate * strength, precoder="rzf", regularization=1e-40, **BUDGET).gain
    expected = 1 / (np.abs(np.linalg.inv(estimate[:, 0, 0])) ** 2).sum(1)
    np.testing.assert_allclose(np.diagonal(found, 0, 1, 2), expected * strength[:, 0] ** 2, rtol=1e-8)


@pytest.mark.parametrize("mapped", [False, *slow_cases(True)])
def test_the_gradient_of_tied_rates_is_right_under_jit(mapped):
    gain, noise = np.random.default_rng(0).exponential(size=(200, 6, 6)) * (1 + 20 * np.eye(6)), np.full(200, 0.1)

    def solved(noise, gain=gain):
        return solve_once(mj.Problem(gain=gain, noise=noise[..., None], max_power=1), "max-min")

    def least_rates(noise):
        solution = jax.vmap(solved)(noise, gain) if mapped else solved(noise)
        return solution.rate.min(-1).sum() + solution.objective_value.sum()

    expected = (solved(noise + 1e-5).rate.min(-1) - solved(noise - 1e-5).rate.min(-1)) / 2e-5
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(jax.grad(least_rates))(noise), 2 * expected, rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_of_relaxed_minimum_rates_is_right_under_jit():
    problem = uneven(100, min_rate=40)

    def scale(factor):
        return solve_once(
            replaced(problem, noise=problem.noise * factor[:, None]), "min-power", when_infeasible="relax"
        ).floor_scale

    expected = (scale(np.full(100, 1 + 1e-4)) - scale(np.full(100, 1 - 1e-4))) / 2e-4
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(jax.grad(lambda x: scale(x).sum()))(np.ones(100)), expected, rtol=1e-5)


@pytest.mark.slow
def test_without_weights_the_derivative_is_that_of_the_least_powers():
    problem = row(uneven(4, weight=0), 0)

    def total(factor):
        return solve_once(replaced(problem, noise=problem.noise * factor)).power.sum()

    assert jax.grad(total)(1.0) == pytest.approx(total(1.0), rel=1e-4)  # they are proportional to the noise


@pytest.mark.slow
def test_a_singular_system_gives_nan_and_not_zero():
    # An SINR target that is just met at full power: two equations for one power. Any more noise makes it infeasible.
    answer = Iterate(*map(jnp.array, ([[1.0]], [[1.0]], [[1.0]], [0.0], [1], [Progress.CONVERGED.value])), None, None)

    def power(noise):
        problem = mj.Problem(gain=[[[1.0]]], noise=noise, max_power=1, min_rate=1)
        return optimal_power(normalized(problem, SumRate()), answer, answer.converged).sum()

    assert np.isnan(jax.grad(power)(1.0))
