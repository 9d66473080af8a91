"""A power for each access point and user, against plain NumPy, SciPy and published results."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import mimo_jax as mj
from tests.cell_free import oracle
from tests.cell_free.test_gains import network
from tests.marks import slow_cases

APS, USERS, PILOTS, ANTENNAS, DROPS = 6, 4, 2, 4, 8
PILOT = np.arange(USERS) % PILOTS
BETA = 10 ** np.random.default_rng(0).uniform(-1, 1.5, (DROPS, APS, USERS))
BUDGET = np.linspace(0.2, 0.6, APS)


def make(beta=BETA, **fields):
    given = {"noise": 1, "max_power": BUDGET, "circuit_power": 3, "min_rate": 0.9, "pilot_power": 0.5} | fields
    return mj.Problem.from_large_scale(beta, PILOT, pilots=PILOTS, antennas=ANTENNAS, **given)


def sinr(beta, ap_power):
    """Ngo's closed form, written out user by user."""
    found = np.zeros(USERS)
    for k in range(USERS):
        sharers = np.flatnonzero(PILOT[k] == PILOT)
        mean = np.sqrt(ANTENNAS * 0.5 * PILOTS * beta[:, k] ** 2 / (0.5 * PILOTS * beta[:, sharers].sum(1) + 1))
        coherent = (mean @ np.sqrt(ap_power)) ** 2
        found[k] = coherent[k] / (beta[:, k] @ ap_power.sum(1) + coherent[sharers].sum() - coherent[k] + 1)
    return found


def rate(beta, ap_power):
    return np.log2(1 + sinr(beta, ap_power))


def maximize(beta, value, min_rate, start=None):
    """SciPy's best of value(rate, ap_power, spare), where no rate may be under min_rate(spare)."""

    def split(x):
        return x[:-1].reshape(APS, USERS) ** 2, x[-1]

    def slack(x):
        power, spare = split(x)
        return np.concatenate([rate(beta, power) - min_rate(spare), BUDGET - power.sum(1)])

    first = np.append(np.full(APS * USERS, 0.2) if start is None else np.sqrt(start), 0)
    found = minimize(
        lambda x: -value(rate(beta, split(x)[0]), *split(x)),
        first,
        method="SLSQP",
        bounds=[(0, None)] * len(first),
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-11, "maxiter": 500},
    )
    assert slack(found.x).min() > -1e-7
    return -found.fun


def best_common_rate(beta):
    return maximize(beta, lambda rate, power, spare: spare, lambda spare: spare)


def check_powers(solution, beta=BETA):
    for drop in np.flatnonzero(np.isfinite(solution.sum_rate)):
        np.testing.assert_allclose(solution.rate[drop], rate(beta[drop], solution.ap_power[drop]), atol=1e-9)
        np.testing.assert_allclose(solution.power[drop], solution.ap_power[drop].sum(0), atol=1e-12)
        assert (solution.ap_power[drop].sum(1) <= BUDGET * (1 + 1e-6)).all()


def own_utility(sinr, power):
    return jnp.sqrt(jnp.log1p(sinr)).sum() - 0.2 * power.sum()


VALUES = {
    "efficiency": lambda rate, power, _: rate.sum() / (power.sum() + 3),
    "min-power": lambda rate, power, _: -power.sum(),
    "sum-rate": lambda rate, power, _: rate.sum(),
    "proportional-fair": lambda rate, power, _: np.log(rate).sum(),
    "max-product": lambda rate, power, _: np.log(2**rate - 1).sum(),
    "alpha-fair": lambda rate, power, _: -(1 / rate).sum(),
    own_utility: lambda rate, power, _: np.sqrt(np.log(2) * rate).sum() - 0.2 * power.sum(),
}


@pytest.mark.parametrize("objective", [*list(VALUES)[:2], *slow_cases(*list(VALUES)[2:])])
def test_the_optimum_is_scipys(objective):
    solution, sign = mj.solve(make(), objective), -1 if objective == "min-power" else 1
    assert (solution.status == mj.Status.SOLVED).all() and (solution.rate >= 0.9 * (1 - 1e-6)).all()
    check_powers(solution)
    expected = [maximize(beta, VALUES[objective], lambda _: 0.9) for beta in BETA[:3]]
    np.testing.assert_allclose(sign * solution.objective_value[:3], expected, rtol=1e-5)


@pytest.fixture(scope="module")
def edge():
    return np.array([best_common_rate(beta) for beta in BETA])


@pytest.mark.parametrize("backend", ["cpu", *slow_cases("gpu")], indirect=True)
def test_max_min_is_scipys_and_beats_fixed_shares(backend, edge):
    free, fixed = (mj.solve(make(min_rate=0, power_control=name), "max-min") for name in ("per-link", "per-stream"))
    assert (free.status == mj.Status.SOLVED).all()
    np.testing.assert_allclose(free.objective_value, edge, rtol=1e-5)
    assert (free.objective_value > 1.01 * fixed.objective_value).all()
    check_powers(free)
    check_powers(fixed)


def test_infeasible_means_that_no_shares_will_do(edge):
    wanted = edge[:, None] * np.resize([0.999, 1.001], (DROPS, 1))
    solution = mj.solve(make(min_rate=wanted), "min-power")
    np.testing.assert_array_equal(solution.status, np.resize([mj.Status.SOLVED, mj.Status.INFEASIBLE], DROPS))
    assert np.isnan(solution.ap_power[1::2]).all()
    check_powers(solution)


@pytest.mark.slow
def test_explain_speaks_of_the_best_shares(edge):
    found = mj.explain(make(min_rate=edge[:, None] * np.resize([0.999, 1.25], (DROPS, 1))))
    np.testing.assert_allclose([each.max_rate_scale for each in found], np.resize([1 / 0.999, 0.8], DROPS), rtol=1e-5)
    assert [each.cause == "none" for each in found] == [True, False] * (DROPS // 2)


def test_relaxing_starts_from_the_edge_of_all_shares(edge):
    solution = mj.solve(make(min_rate=4), "min-power", when_infeasible="relax")
    assert (solution.status == mj.Status.RELAXED).all()
    np.testing.assert_allclose(solution.floor_scale, 0.9 * edge / 4, rtol=1e-5)
    check_powers(solution)


@pytest.mark.slow
def test_admission_leaves_out_nobody_whom_other_shares_could_serve():
    free, fixed = (
        mj.solve(make(min_rate=1.75, power_control=name), "min-power", when_infeasible="admit")
        for name in ("per-link", "per-stream")
    )
    assert (free.status == mj.Status.PARTIAL).any() and free.admitted.sum() > fixed.admitted.sum()
    assert (free.admitted.sum(1) >= fixed.admitted.sum(1)).all() and not free.power[~free.admitted].any()
    assert (free.rate[free.admitted] >= 1.75 * (1 - 1e-6)).all()
    check_powers(free)
    for user in range(USERS):
        more = mj.solve(make(min_rate=1.75 * (free.admitted | (np.arange(USERS) == user))), "min-power")
        np.testing.assert_array_equal(more.status == mj.Status.SOLVED, free.admitted[:, user])


def test_an_access_point_without_budget_is_as_if_absent():
    budget, beta = BUDGET * (np.arange(APS) > 0), BETA * (np.arange(APS) > 0)[:, None]
    closed, absent = (
        mj.solve(problem, "max-min")
        for problem in (dataclasses.replace(make(min_rate=0), max_power=budget), make(beta, min_rate=0))
    )
    assert (closed.status == mj.Status.SOLVED).all() and not closed.ap_power[:, 0].any()
    np.testing.assert_allclose(closed.rate, absent.rate, rtol=1e-5)


def test_clusters_hold_and_their_fronthaul_is_charged():
    serves = np.median(BETA, (1, 2), keepdims=True) * 0.3 < BETA
    solution = mj.solve(make(serves=serves, min_rate=0.3, ap_traffic_power=0.2))
    assert (solution.status == mj.Status.SOLVED).all() and not solution.ap_power[~serves].any()
    check_powers(solution)

    def efficiency(_, power, spare):
        found = rate(BETA[0], power * serves[0])
        return found.sum() / (power.sum() + 3 + 0.2 * serves[0].sum(0) @ found)

    np.testing.assert_allclose(solution.energy_efficiency[0], maximize(BETA[0], efficiency, lambda _: 0), rtol=1e-5)


def test_evaluate_and_a_users_solver_take_a_power_for_each_link():
    problem, ap_power = make(min_rate=0), np.random.default_rng(1).uniform(0, 0.05, BETA.shape)
    given = mj.evaluate(problem, ap_power=ap_power)
    np.testing.assert_allclose(given.ap_power, ap_power)
    assert (given.status == mj.Status.FEASIBLE).all()
    check_powers(given)
    np.testing.assert_allclose(mj.evaluate(problem, ap_power).rate, given.rate)
    np.testing.assert_allclose(mj.evaluate(problem, given).rate, given.rate)
    assert (mj.evaluate(problem, ap_power=20 * ap_power).status == mj.Status.VIOLATED).all()
    check_powers(mj.evaluate(problem, np.full(USERS, 0.1)))

    own = mj.solve(problem, solver=lambda one: np.outer(one.max_power, np.full(USERS, 1 / USERS)))
    np.testing.assert_allclose(own.ap_power, np.broadcast_to(BUDGET[:, None] / USERS, BETA.shape))
    check_powers(own)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["efficiency", "max-min", "min-power"])
def test_gradients_follow_the_shares(objective):
    """The measure is not the objective, so the shares' own derivative counts. Some of the budgets bind."""
    mix = np.random.default_rng(2).uniform(size=(APS, USERS))

    def measure(beta, budget, min_rate):
        problem = make(beta, max_power=budget, min_rate=min_rate, circuit_power=20)
        solution = mj.solve(problem, objective, starts=1, tolerance=1e-12)
        return (mix * solution.ap_power).sum() + solution.rate[0]

    point = BETA[0], BUDGET, np.full(USERS, 0.98 * best_common_rate(BETA[0]))
    with jax.enable_x64(True):
        slopes = jax.jit(jax.grad(measure, (0, 1, 2)))(*map(jnp.asarray, point))
    for place, slope in enumerate(slopes):
        step = 1e-4 * point[place] * np.random.default_rng(3).normal(size=slope.shape)
        up, down = (measure(*point[:place], point[place] + x, *point[place + 1 :]) for x in (step, -step))
        np.testing.assert_allclose((np.asarray(slope) * step).sum(), (up - down) / 2, rtol=1e-3, atol=1e-10)


@pytest.mark.slow
def test_single_precision_under_jit_in_si_units(edge):
    problem = make(BETA * 1e-13, noise=1e-13, min_rate=0)
    solution = jax.jit(lambda problem: mj.solve(problem, "max-min"))(problem)
    assert solution.ap_power.dtype == np.float32 and (solution.status == mj.Status.SOLVED).all()
    np.testing.assert_allclose(solution.objective_value, edge, rtol=2e-3)


def compute_second_moments(precoder):
    """Return m[k, i, ap] and G[k, i, ap, ap] for the sampled network's beams of unit mean power."""
    (estimate, channel, serves), fields = network()
    arrays = estimate, channel, fields["error_covariance"], serves, 1 / fields["regularization"]
    m, s, f = oracle.local_moments(*arrays, precoder)
    f = np.where(f > 0, f, 1)[:, None]
    second = oracle.outer((m / np.sqrt(f))[..., None])
    np.einsum("kill->kil", second)[:] = s / f
    return m / np.sqrt(f), second


def test_the_shares_of_sampled_beams_are_optimal():
    arrays, fields = network()
    solution = mj.solve(mj.Problem.from_cell_free(*arrays, processing="distributed", **fields), "max-min")
    mean, second = compute_second_moments("p-mmse")
    own = np.einsum("kkl->kl", mean).real
    for k in range(4):  # the own mean's imaginary part counts as variance
        second[k, k] = np.outer(own[k], own[k]) + np.diag(np.diag(second[k, k]) - own[k] ** 2)

    def find_sinr(amplitude):
        signal = (own * amplitude.T).sum(1) ** 2
        return signal / (np.einsum("lk,kilm,mk->i", amplitude, second.real, amplitude) - signal + 1)

    def slack(x):
        amplitude = x[:-1].reshape(5, 4)
        return np.concatenate([find_sinr(amplitude) - x[-1], 2 - (amplitude**2).sum(1)])

    first, limits = np.append(0.5 * arrays[2], 0), {"type": "ineq", "fun": slack}
    best = minimize(lambda x: -x[-1], first, bounds=[(0, None)] * 21, constraints=limits, options={"ftol": 1e-11})
    assert solution.status == mj.Status.SOLVED and not solution.ap_power[~arrays[2]].any()
    np.testing.assert_allclose(solution.sinr, find_sinr(np.sqrt(solution.ap_power)), rtol=1e-9)
    np.testing.assert_allclose(solution.sinr.min(), best.x[-1], rtol=1e-5)


@pytest.mark.parametrize("objective", ["max-min", *slow_cases("efficiency", "sum-rate", "min-power")])
def test_decoding_weights_follow_the_powers(objective):
    arrays, fields = network()
    fields |= {"link": "uplink", "processing": "distributed", "precoder": "m-mmse", "circuit_power": 2, "min_rate": 0.1}
    problem = mj.Problem.from_cell_free(*arrays, **fields)
    solution, (mean, second) = mj.solve(problem, objective), compute_second_moments("m-mmse")

    def find_rate(power):
        total = np.einsum("i,kilm->klm", power, second) + np.eye(5)
        share = power * np.array([(mean[k, k].conj() @ np.linalg.solve(total[k], mean[k, k])).real for k in range(4)])
        return -np.log2(1 - share)

    def value(x):
        return x[-1] if objective == "max-min" else weigh(find_rate(x[:-1]), x[:-1])

    def weigh(rate, power):
        return {"efficiency": rate.sum() / (power.sum() + 2), "sum-rate": rate.sum()}.get(objective, -power.sum())

    limits = {"type": "ineq", "fun": lambda x: find_rate(x[:-1]) - x[-1]}
    bounds = [(0, 2)] * 4 + [(0.1, None)]
    best = minimize(lambda x: -value(x), np.ones(5), bounds=bounds, constraints=limits, options={"ftol": 1e-12})
    assert solution.status == mj.Status.SOLVED and solution.ap_power is None
    np.testing.assert_allclose(solution.objective_value, abs(best.fun), rtol=1e-5)
    np.testing.assert_allclose(solution.rate, find_rate(solution.power), rtol=1e-5)
    np.testing.assert_allclose(mj.evaluate(problem, solution.power).rate, solution.rate, rtol=1e-5)


def read_published(reference, size, **changes):
    data = dict(np.load(reference / "per-access-point" / f"{size}.npz"))
    arguments = {name: value for name, value in data.items() if not name.startswith(("own", "published"))}
    return mj.Problem.from_large_scale(**arguments | changes), data


@pytest.mark.slow
@pytest.mark.parametrize("size", ["small", "large"])
def test_the_efficiency_reaches_the_best_known(reference, size):
    problem, data = read_published(reference, size)
    published = mj.evaluate(problem, ap_power=data["published_ap_power"])
    np.testing.assert_allclose(published.energy_efficiency, data["published_efficiency"], rtol=1e-9)
    solution = mj.solve(problem)
    assert solution.status == mj.Status.SOLVED and solution.energy_efficiency >= (1 - 1e-6) * data["own_efficiency"]


@pytest.mark.slow
def test_max_min_is_the_cone_programs(reference):
    problem, data = read_published(reference, "small", min_rate=0)
    np.testing.assert_allclose(mj.solve(problem, "max-min").sinr, data["own_max_min_sinr"], rtol=2e-5)


SMALL = {"access_points": APS, "users": USERS, "pilots": PILOTS, "antennas": 2, "area_side": 200, "trials": DROPS}


def test_a_sweep_stores_the_powers_of_the_closed_form():
    keys = SMALL | {"processing": "distributed", "precoder": "mr", "fading": "iid"}
    results = mj.sweep("cell-free", **keys, objective="max-min", save="beta,position", progress=False)
    drawn = mj.draw("cell-free", **keys)
    training = {"pilots": PILOTS, "antennas": 2, "pilot_power": 0.1}
    fields = {name: getattr(drawn, name) for name in ("noise", "max_power", "bandwidth", "serves")}
    again = mj.Problem.from_large_scale(results.beta.values[:, :, 0], results.pilot.values[:, 0], **training, **fields)
    assert results.ap_power.dims == ("trial", "bs", "user") and (results.status == mj.Status.SOLVED).all()
    np.testing.assert_allclose(mj.evaluate(again, results.ap_power.values).rate, results.rate[:, 0], rtol=1e-9)
    np.testing.assert_allclose(results.true_rate, results.rate, rtol=1e-9)


@pytest.mark.slow
def test_the_true_rate_is_that_of_the_chosen_shares_on_held_out_draws():
    keys = SMALL | {"processing": "distributed", "realizations": 40}
    results = mj.sweep("cell-free", **keys, objective="max-min", progress=False)
    true = mj.evaluate(mj.draw("cell-free", **keys).on_true_channels(), ap_power=results.ap_power.values)
    np.testing.assert_allclose(results.true_rate[:, 0], true.rate, rtol=1e-9)
    assert not np.allclose(results.true_rate, results.rate, rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta": 10 * np.log10(BETA) - 100}, "as gains in dB are"),
        ({"beta": BETA[0, 0]}, r"beta must have shape \[..., ap, user\]"),
        ({"beta": np.where(BETA > 30, np.nan, BETA)}, "beta.* finite"),
        ({"pilot": [0, 1, 0]}, "pilot has shape"),
        ({"pilot": [0, 0.5, 0, 1]}, "pilot.* whole number"),
        ({"pilot": [0, 1, 2, 0]}, "3 different pilots, but pilots = 2"),
        ({"pilot": [0, 2, 2, 0]}, "under pilots"),
        ({"antennas": 0}, "antennas.* above 0"),
        ({"pilot_power": 0}, "pilot_power.* above 0"),
        ({"max_power": [1, 1, 1, 1]}, "max_power has shape"),
        ({"noise": [1, 2, 1, 1]}, "noise must be the same for all users"),
        ({"ap_circuit_power": -1}, "ap_circuit_power"),
        ({"cell": [0, 0, 1, 1]}, "cell follows from"),
        ({"power_control": "per-user"}, "power_control"),
    ],
)
def test_bad_large_scale_input_is_named(change, message):
    given = {"beta": BETA, "pilot": PILOT, "pilots": PILOTS, "pilot_power": 1, "noise": 1, "max_power": 1}
    with pytest.raises(mj.InputError, match=message):
        mj.Problem.from_large_scale(**given | change)


def test_what_cannot_go_with_free_shares_is_refused():
    problem, ordinary = make(serves=np.eye(APS, USERS) == 0), mj.Problem(gain=np.eye(4), noise=1, max_power=1)
    refusals = {
        "needs power_control = per-stream": lambda: mj.solve(problem, certify=0.01),
        "constraint_matrix cannot be replaced": lambda: dataclasses.replace(problem, constraint_matrix=BETA),
        "does not serve the user": lambda: mj.evaluate(problem, ap_power=BETA),
        "ap_power.* at least 0": lambda: mj.evaluate(problem, ap_power=-BETA),
        "ap_power has shape": lambda: mj.evaluate(problem, ap_power=BETA.mT),
        "either power or ap_power": lambda: mj.evaluate(problem),
        "ap_power needs a cell-free downlink": lambda: mj.evaluate(ordinary, ap_power=BETA),
    }
    for message, call in refusals.items():
        with pytest.raises(mj.InputError, match=message):
            call()
