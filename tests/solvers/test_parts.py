"""The KKT residual, Anderson acceleration, the interior-point method and the utilities, each alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.backend.context import eagerly
from mimo_jax.numerics import anderson
from mimo_jax.problem import kkt
from mimo_jax.problem.objectives import OBJECTIVES, AlphaFair, SumRate, Utility
from mimo_jax.solvers.optimal.interior_point import InteriorPoint, fraction_to_boundary, newton_direction
from tests import oracle
from tests.cases import normalized, row, solve_once, uneven


def test_the_kkt_residual_is_zero_at_a_water_filling_and_measures_each_violation():
    # Three users without interference share one budget. The second is held at an SINR target, and the third is off.
    fields = {"gain": np.diag([10, 2, 0.1])[None], "min_rate": [0, 1, 0], "cell": [0, 0, 0]}
    level, multiplier = 10 / 6, 0.5 * 10 / 6 - 0.5  # μ = g/(1 + g·p), and λ = p·μ − α

    def residual(power=(0.5, 0.5, 1e-30), qos=(0, multiplier, 0), budget=level):
        with eagerly():
            problem = normalized(mj.Problem(**fields, noise=1, max_power=1), SumRate())
            point = kkt.PrimalDual(*(jnp.array(x, float).reshape(-1, 1) for x in (power, qos, budget)))
            return kkt.residual(problem, problem.model.surrogate, point).kkt.item()

    assert residual() < 1e-15
    assert residual(qos=(0, 0, 0)) == pytest.approx(1 - 0.5 / (0.5 * level))
    assert residual(budget=level / 2) == pytest.approx(0.5)
    assert residual(power=(0.5, 0.499, 1e-30)) == pytest.approx(1 / 0.998 - 1)
    assert residual(power=(0.5, 0.5, 1e-4)) == pytest.approx(1e-4 * (level - 0.1) / (4 / 9), rel=1e-3)
    assert residual(power=(0.5, np.nan, 0)) == np.inf


def iterate_linear_map(matrix, offset, start, steps, accelerated):
    x = last = jnp.asarray(start, float)[:, None]
    history = anderson.empty_history(3, x, x)
    for step in range(steps):
        output = matrix @ x + offset[:, None]
        history = anderson.update_history(history, step, output - x, output - last, jnp.array([step > 0]))
        x, last = output + accelerated * anderson.extrapolate(history), output
    return np.asarray(x[:, 0])


def test_anderson_acceleration_converges_where_the_plain_iteration_crawls():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    matrix, offset = rotation * [0.9, 0.8, -0.9, 0.1, 0.3] @ rotation.T, np.ones(5)
    answer = np.linalg.solve(np.eye(5) - matrix, offset)
    with eagerly():
        plain, fast = (np.abs(iterate_linear_map(matrix, offset, np.zeros(5), 30, on) - answer).max() for on in (0, 1))
    assert plain > 1e-2 and fast < 1e-5


def test_anderson_acceleration_does_not_return_to_a_point_that_the_iteration_leaves():
    with eagerly():
        assert iterate_linear_map(np.array([[1.2]]), np.zeros(1), [1.0], 10, True) == pytest.approx(1.2**10)


def test_a_newton_direction_is_damped_only_where_the_hessian_is_indefinite():
    convex, concave = np.array([[[4.0, 1], [1, 3]]] * 2), np.array([np.eye(2), 5 * np.eye(2)])
    with eagerly():
        direction, damping = map(
            np.asarray, newton_direction(*map(jnp.asarray, (convex, concave, np.ones((2, 2)), np.zeros(2))))
        )
        longest = np.asarray(fraction_to_boundary(jnp.ones((2, 2)), jnp.array([[-4.0, 1], [-2, -0.5]])))
    np.testing.assert_allclose(direction[:, 0], np.linalg.solve(convex[0] - concave[0], np.ones(2)))
    assert damping.tolist() == [0, 1] and direction[:, 1].sum() > 0
    np.testing.assert_allclose(longest, [0.995 / 4, 1])


@pytest.mark.parametrize("objective", ["efficiency", "alpha-fair"])
def test_the_interior_point_method_alone_reaches_the_optimum_in_few_steps(objective, backend):
    problem = uneven(16)
    solution = solve_once(problem, objective, InteriorPoint())
    np.testing.assert_array_equal(solution.status, [oracle.least_power(row(problem, i)) is None for i in range(16)])
    assert solution.iterations.max() <= 60
    for index in np.flatnonzero(solution.status == 0):
        one, power = row(problem, index), solution.power[index]
        assert oracle.breach(one, power) <= 1e-14
        best = oracle.optimum(one, objective, np.full(6, 0.03))
        assert oracle.value(one, objective, power, oracle.rates(one, power)) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize(
    "utility", [x for make in OBJECTIVES.values() if isinstance(x := make(2.0), Utility)] + [AlphaFair(0.5)], ids=str
)
def test_a_utilitys_derivatives_and_increment_are_those_of_its_value(utility):
    with eagerly():
        sinr = jnp.logspace(-4, 4, 9)
        slope = jax.grad(lambda x: utility.utility(jnp.exp(x)).sum())
        np.testing.assert_allclose(utility.grad_log(sinr), slope(jnp.log(sinr)), rtol=1e-9)
        np.testing.assert_allclose(
            utility.hess_log(sinr), jax.grad(lambda x: slope(x).sum())(jnp.log(sinr)), rtol=1e-6, atol=1e-12
        )
        np.testing.assert_allclose(
            utility.increment(sinr, sinr), utility.utility(2 * sinr) - utility.utility(sinr), rtol=1e-9
        )
        np.testing.assert_allclose(utility.increment(sinr, 1e-14 * sinr), 1e-14 * utility.grad_log(sinr), rtol=1e-9)
