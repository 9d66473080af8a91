"""`objective = f`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import mimo_jax as mj
from tests import pinned
from tests.cases import solve_once
from tests.optimality.problems import sinr, varied

slow = pytest.mark.slow


def coupled(sinr, power, xp=jnp):
    """Concave in ln p, with a term that joins the users and a price on power."""
    return xp.log(sinr).sum() - 3 * xp.log((1 / sinr).sum()) - 2 * (power**2).sum()


def by_slsqp(one, function):
    target = 2 ** (one.min_rate / one.bandwidth) - 1

    def slack(x):
        limits = 1 - one.constraint_matrix @ np.exp(x) / one.max_power
        return np.concatenate([limits, 1 - target / sinr(one, np.exp(x))])

    found = optimize.minimize(
        lambda x: -function(sinr(one, np.exp(x)), np.exp(x), np),
        np.full(3, -2.0),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-11, "maxiter": 500},
    )
    return -found.fun


def test_the_optimum_is_that_of_slsqp():
    problem = varied()
    found = solve_once(problem, coupled)
    feasible = np.flatnonzero(found.status != mj.Status.INFEASIBLE)
    assert len(feasible) > 8 and (found.status[feasible] == mj.Status.SOLVED).all()
    for index in feasible:
        one, power = problem[index], found.power[index]
        assert found.objective_value[index] == pytest.approx(coupled(sinr(one, power), power, np), rel=1e-9)
        assert found.objective_value[index] == pytest.approx(by_slsqp(one, coupled), abs=1e-5)


def test_evaluate_follows_a_function_whose_constants_have_changed():
    problem, price = varied(), np.ones(3)

    def profit(sinr, power):
        return sinr.sum() - price @ power

    for _ in range(2):
        found = mj.evaluate(problem, 0.1, objective=profit)
        np.testing.assert_allclose(found.objective_value, found.sinr.sum(1) - 0.1 * price.sum())
        price = 2 * price


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda sinr, power: sinr, r"must return one real number, not float64 of shape \(3,\)"),
        (lambda sinr, power: np.log(sinr).sum(), "written in jax.numpy"),
        (lambda sinr: sinr.sum(), r"function of \(sinr, power\)"),
    ],
)
def test_a_function_that_cannot_serve_is_refused(function, message):
    with pytest.raises(mj.InputError, match=message):
        solve_once(varied(), function)


def test_what_it_cannot_be_combined_with_is_refused():
    with pytest.raises(mj.InputError, match="objective coupled needs fixed gains, but under bound = exact"):
        solve_once(pinned.problem_under("exact"), coupled)
    for keys in ({"solver": "subgradient"}, {"solver": "equal-scaled"}, {"certify": 0.01}):
        with pytest.raises(mj.InputError, match=r"(cannot optimise|not the objective) coupled"):
            solve_once(varied(), coupled, **keys)


@slow
@pytest.mark.parametrize(
    ("name", "function", "sign"),
    [
        ("proportional-fair", lambda sinr, power: jnp.log(180e3 * jnp.log2(1 + sinr)).sum(), 1),
        ("min-power", lambda sinr, power: -power.sum(), -1),
    ],
)
def test_it_agrees_with_built_in_objectives_at_the_papers_snr(name, function, sign):
    problem = mj.draw(trials=16)
    ours, built_in = solve_once(problem, function), solve_once(problem, name)
    np.testing.assert_array_equal(ours.status, built_in.status)
    np.testing.assert_allclose(ours.objective_value, sign * built_in.objective_value, rtol=1e-5)


@slow
def test_users_are_switched_off_and_starts_are_compared(gpu_backend):
    problem = varied(weight=1)
    found = solve_once(problem, lambda sinr, power: 2 * jnp.log2(1 + sinr).sum(), starts="auto")
    best = solve_once(problem, "sum-rate", certify=1e-5)
    np.testing.assert_array_equal(found.status, best.status)
    np.testing.assert_allclose(found.objective_value, best.sum_rate, rtol=1e-5)
    assert (found.power < 1e-6).any()


@slow
def test_an_optimum_where_every_slope_vanishes_is_reached():
    found = solve_once(varied(targets=False, noise=1e-3), lambda sinr, power: -((sinr - 0.05) ** 2).sum())
    assert (found.status == mj.Status.SOLVED).all()
    np.testing.assert_allclose(found.sinr, 0.05, rtol=1e-4)


@slow
def test_the_answer_is_differentiated_in_float32():
    problem = varied()

    def total(scale):
        return jnp.nansum(solve_once(dataclasses.replace(problem, noise=problem.noise * scale), coupled).power)

    np.testing.assert_allclose(jax.jit(jax.grad(total))(1.0), (total(1.01) - total(0.99)) / 0.02, rtol=0.02)


@slow
def test_a_sweep_stores_its_value():
    results = mj.sweep(objective=coupled, solver=["auto", "equal"], min_rate=0, trials=8, progress=False)
    ours, equal = results.objective_value.values
    assert (results.status.values[0] == mj.Status.SOLVED).all() and (ours > equal).all()
