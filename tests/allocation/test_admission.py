"""`when_infeasible = admit` against exhaustive search, and `explain` against closed forms."""

import itertools

import jax
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.allocation import explanation
from tests import oracle
from tests.allocation.test_constraint_matrix import overlapping
from tests.cases import channels, replaced, solve_once, uneven


def feasible_sets(problem):
    """Every set of users, as rows of a mask, that can be served. A user who is left out is decoupled."""
    users = len(problem.noise)
    sets = np.array(list(itertools.product([False, True], repeat=users)))
    own = np.diag(problem.gain)
    need = sets * (2 ** (problem.min_rate / problem.bandwidth) - 1) / (problem.snr_gap * own)
    coupling = need[..., None] * (problem.gain - np.diag(own - problem.self_interference))
    power = np.linalg.solve(np.eye(users) - coupling, (need * problem.noise)[..., None])[..., 0]
    return sets[(power > -1e-12).all(1) & (power @ oracle.membership(problem).T <= problem.max_power).all(1)]


def served_alone(problem, admitted):
    return replaced(problem, min_rate=problem.min_rate * admitted, weight=problem.weight * admitted)


@pytest.mark.parametrize("make", [uneven, pytest.param(overlapping, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "objective",
    [
        "efficiency",
        "max-min",
        pytest.param("proportional-fair", marks=pytest.mark.slow),
        pytest.param("min-power", marks=pytest.mark.slow),
    ],
)
def test_the_admitted_users_are_served_optimally_and_the_others_get_nothing(make, objective):
    problem = make()
    flagged, solution = solve_once(problem, objective), solve_once(problem, objective, when_infeasible="admit")
    partial = flagged.status == mj.Status.INFEASIBLE
    np.testing.assert_array_equal(solution.status, np.where(partial, mj.Status.PARTIAL, mj.Status.SOLVED))
    np.testing.assert_allclose(solution.power[~partial], flagged.power[~partial])
    assert partial.sum() > 8 and (solution.admitted.all(1) == ~partial).all() and not flagged.admitted[partial].any()
    assert (solution.power[~solution.admitted] == 0).all() and np.isfinite(solution.objective_value).all()
    for one, found in zip(problem[partial], solution[partial], strict=True):
        sets = feasible_sets(one)
        largest = sets[sets.sum(1) == sets.sum(1).max()]
        assert (
            found.admitted.sum() == largest[0].sum()
            and oracle.breach(served_alone(one, found.admitted), found.power) < 1e-6
        )
        assert found.admitted @ one.weight > 0.9 * (largest @ one.weight).max()
        if objective == "max-min":
            assert found.objective_value == pytest.approx(found.rate[found.admitted].min())
    if objective == "efficiency":
        alone = solve_once(served_alone(problem, solution.admitted))
        np.testing.assert_allclose(solution.energy_efficiency, alone.energy_efficiency, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_twelve_users_against_exhaustive_search(weighted, backend):
    rng = np.random.default_rng(3)
    gain = rng.exponential(size=(200, 12, 12)) * (1 + np.eye(12) * rng.choice([5, 20, 50], (200, 1, 1)))
    weight = rng.uniform(0.2, 1, (200, 12)) if weighted else 1
    problem = mj.Problem(gain=gain, noise=0.3, max_power=1, cell=np.arange(12) // 4, min_rate=1.5, weight=weight)
    found = solve_once(problem, "min-power", when_infeasible="admit").admitted.sum(1)
    best = np.array([feasible_sets(one).sum(1).max() for one in problem])
    assert (found <= best).all() and found.sum() >= 0.99 * best.sum() and (found == best).mean() >= 0.95


def test_weights_break_ties_and_a_user_without_gain_is_left_out():
    gain = np.ones((32, 6, 6))
    gain[:, 5, 5] = 0
    weight = np.random.default_rng(0).uniform(1, 2, (32, 6))
    solution = solve_once(uneven(gain=gain, weight=weight, min_rate=3), when_infeasible="admit")
    np.testing.assert_array_equal(solution.admitted, np.arange(6) == weight[:, :5].argmax(1)[:, None])


@pytest.mark.slow
def test_it_works_under_jit_and_grad():
    problem = uneven()
    expected = solve_once(problem, when_infeasible="admit")

    def efficiency(scale):
        found = solve_once(replaced(problem, noise=problem.noise * scale), when_infeasible="admit")
        return found.energy_efficiency.sum(), found.admitted

    with jax.enable_x64(True):
        slope, admitted = map(np.asarray, jax.jit(jax.grad(efficiency, has_aux=True))(1.0))
    np.testing.assert_array_equal(admitted, expected.admitted)
    assert slope == pytest.approx((efficiency(1 + 1e-4)[0] - efficiency(1 - 1e-4)[0]) / 2e-4, rel=1e-3)


@pytest.mark.slow
def test_the_exact_bound_admits_what_its_own_feasibility_test_allows():
    def under(bound):
        return mj.Problem.from_channels(channels(32), 0.05, bound=bound, noise=0.05, max_power=1, min_rate=1.2)

    exact, triangle = (
        solve_once(under(bound), "min-power", when_infeasible="admit") for bound in ("exact", "triangle")
    )
    assert (mj.worst_rate(under("exact"), exact.power) >= 1.2 * (1 - 1e-6) * exact.admitted).all()
    counts = [
        np.where(solve_once(served_alone(under("exact"), np.array(mask)), "min-power").status == 0, sum(mask), 0)
        for mask in itertools.product([0, 1], repeat=4)
    ]
    assert triangle.admitted.sum() < exact.admitted.sum() >= 0.98 * np.max(counts, 0).sum()


def test_explain_tells_interference_from_budgets():
    problem = uneven()
    found = mj.explain(problem)
    assert {each.cause for each in found} == {"none", "interference", "budget"}
    for one, why in zip(problem, found, strict=True):
        unlimited = replaced(one, max_power=1e6)
        assert why.feasible == (oracle.least_power(one) is not None) == (why.max_rate_scale >= 1)
        assert (why.cause == "interference") == (oracle.least_power(unlimited) is None)
        for rates in (one.min_rate * why.max_rate_scale, (one.min_rate > 0) * why.max_common_rate):
            assert oracle.least_power(replaced(one, min_rate=rates * 1.0001)) is None
            assert oracle.least_power(replaced(one, min_rate=rates * 0.9999)) is not None
        if why.cause == "budget":
            power = oracle.least_power(replaced(unlimited, min_rate=one.min_rate * why.max_rate_scale))
            assert why.constraints == (np.argmax(oracle.membership(one) @ power / one.max_power),)


def test_explain_names_the_users():
    gain = np.tile(np.eye(6) + 1e-6, (32, 1, 1))
    gain[0, 1, 3] = gain[0, 3, 1] = 2
    gain[1, 5, 5], gain[2, 2, 2] = 1e-4, 0
    pair, weak, unheard, fine = mj.explain(uneven(gain=gain, min_rate=2, self_interference=0))[:4]
    assert (pair.cause, sorted(pair.users)) == ("interference", [1, 3]) and pair.spectral_radius == pytest.approx(2.5)
    assert (weak.cause, weak.users, weak.constraints) == ("budget", (5,), (2,)) and "user 5" in str(weak)
    assert (unheard.cause, unheard.users) == ("no-gain", (2,)) and "is feasible" in str(fine)


def test_a_users_share_is_the_slope_of_the_fullest_budget_in_its_target():
    problem = uneven()
    pairs = [(one, why) for one, why in zip(problem, mj.explain(problem), strict=True) if why.cause == "budget"]
    assert pairs
    for one, why in pairs:
        target = np.expm1(one.min_rate * why.max_rate_scale * np.log(2) / one.bandwidth)

        def used(target, one=one, why=why):
            edge = replaced(one, min_rate=np.log2(1 + target) * one.bandwidth, max_power=1e6)
            return oracle.membership(one)[why.constraints[0]] @ oracle.least_power(edge)

        slopes = np.array([used(target * (1 + step)) - used(target * (1 - step)) for step in 1e-6 * np.eye(6)])
        np.testing.assert_allclose(why.user_share, slopes / slopes.sum(), atol=1e-5)


def test_bisection_finds_the_edges_that_newtons_method_leaves(monkeypatch):
    expected, try_newton = mj.explain(uneven()), explanation._try_newton

    def leave_every_other(problem, rate, pending):
        left = np.arange(len(pending)) % 2 == 0
        return try_newton(problem, rate, pending & ~left)[0], pending & left

    monkeypatch.setattr(explanation, "_try_newton", leave_every_other)
    for found, known in zip(mj.explain(uneven()), expected, strict=True):
        assert (found.cause, found.users, found.constraints) == (known.cause, known.users, known.constraints)
        assert (found.max_rate_scale, found.max_common_rate) == pytest.approx(
            (known.max_rate_scale, known.max_common_rate), rel=1e-10
        )
