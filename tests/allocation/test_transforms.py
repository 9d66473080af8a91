"""`solve` under a caller's jit, vmap and grad, and what it leaves of the caller's configuration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mimo_jax as mj
from tests.cases import channels, replaced, row, solve_once, uneven
from tests.marks import slow_cases


@pytest.mark.slow
def test_jit_and_vmap_work_in_the_callers_float32():
    problem = uneven(8)
    expected = solve_once(problem)
    broken = replaced(problem, noise=problem.noise * np.where(np.arange(8) == 7, -1, 1)[:, None])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        solution = jax.jit(jax.vmap(solve_once))(broken)
    assert solution.power.dtype == jnp.float32 and solution.status[7] == mj.Status.INVALID
    np.testing.assert_array_equal(solution.status[:7], expected.status[:7])
    np.testing.assert_allclose(solution.energy_efficiency[:7], expected.energy_efficiency[:7], rtol=1e-3)
    assert np.isnan(solution.power[7]).all()


def test_eager_calls_are_float64_numpy_and_leave_the_configuration_alone():
    problem = uneven(4)
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        solution = solve_once(jax.tree.map(jnp.asarray, problem))
    assert type(solution.power) is np.ndarray and solution.power.dtype == np.float64
    assert jnp.ones(1).dtype == jnp.float32
    inside = jax.jit(lambda x: x * solve_once(problem).energy_efficiency)(2.0)
    np.testing.assert_allclose(inside, 2 * solution.energy_efficiency, rtol=1e-4)


def _check_gradient(build, inputs, output, **choices):
    """jax.grad against central differences of the eager solver, along a random direction in each input."""

    def loss(values, xp):
        solution = solve_once(build(**values), **choices)
        return xp.where(solution.status == mj.Status.INFEASIBLE, 0, output(solution)).sum()

    with jax.enable_x64(True):
        gradient = jax.tree.map(np.asarray, jax.jit(jax.grad(lambda values: loss(values, jnp)))(inputs))
    rng = np.random.default_rng(0)
    for name, values in inputs.items():
        step = 1e-4 * values * rng.normal(size=values.shape)
        up, down = (loss(inputs | {name: values + sign * step}, np) for sign in (1, -1))
        assert np.isfinite(gradient[name]).all()
        assert (gradient[name] * step).sum().real == pytest.approx((up - down) / 2, rel=5e-3, abs=2e-8), name


@pytest.mark.parametrize(
    "choices",
    [
        {},
        {"objective": "min-power"},
        *slow_cases({"objective": "proportional-fair"}, {"objective": "sum-rate", "when_infeasible": "relax"}),
    ],
    ids=str,
)
def test_gradients_match_finite_differences_with_infeasible_trials_in_the_batch(choices):
    problem = uneven(12)
    assert {mj.Status.SOLVED, mj.Status.INFEASIBLE} == set(solve_once(problem).status)
    inputs = {name: np.array(getattr(problem, name)) for name in ("gain", "min_rate", "max_power", "circuit_power")}
    _check_gradient(
        lambda **fields: replaced(problem, **fields),
        inputs,
        lambda s: s.energy_efficiency + s.rate[:, 1] + 3 * s.power[:, 4],
        **choices,
    )


@pytest.mark.slow
def test_gradients_pass_through_channels_and_the_exact_worst_case():
    def build(estimate, error_bound):
        return mj.Problem.from_channels(estimate, error_bound, bound="exact", noise=0.05, max_power=1)

    inputs = {"estimate": channels(2), "error_bound": np.full((2, 2, 2, 2), 0.02)}
    _check_gradient(build, inputs, lambda s: s.rate[:, 0] + s.power[:, 1], objective="max-min")


@pytest.mark.slow
def test_the_gradient_survives_float32_where_noise_is_negligible():
    problem = replaced(row(uneven(12, min_rate=0.5), 0), noise=1e-14)

    def efficiency(gain):
        return solve_once(replaced(problem, gain=gain)).energy_efficiency

    step = 1e-3 * problem.gain * np.random.default_rng(0).normal(size=(6, 6))
    expected = (efficiency(problem.gain + step) - efficiency(problem.gain - step)) / 2
    assert (jax.grad(efficiency)(jnp.asarray(problem.gain)) * step).sum() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("name", ["evaluate", *slow_cases("solve")])
def test_gradients_pass_jaxs_check_for_nan(name):
    def efficiency(scale):
        gain = scale * jnp.array([[1, 0.1], [0.2, 2]])
        problem = mj.Problem(gain=gain, noise=0.01, max_power=1, circuit_power=5, min_rate=0.1)
        found = mj.solve(problem, starts=1) if name == "solve" else mj.evaluate(problem, jnp.array([0.3, 0.4]))
        return 2 * found.energy_efficiency

    with jax.enable_x64(True):
        expected = jax.grad(efficiency)(1.0)
        with jax.debug_nans(True), jax.debug_infs(True):
            assert jax.grad(efficiency)(1.0) == pytest.approx(expected) and expected > 0
            with pytest.raises(FloatingPointError):  # the efficiency of an invalid problem is a real NaN
                jax.grad(efficiency)(-1.0)
