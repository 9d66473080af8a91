"""The uplink against loops over plain vectors, closed forms and the textbook's own code."""

import jax
import numpy as np
import pytest

import mimo_jax as mj
from tests import oracle
from tests.channel.test_draws import SMALL, drawn

CELLS, USERS, ANTENNAS = 2, 2, 4
BUDGET = {"link": "uplink", "noise": 0.05, "max_power": [0.5, 1, 2, 1], "circuit_power": 2}


def estimates(*batch, seed=0):
    strength = np.where(np.eye(CELLS), 1, 0.3)[..., None, None]
    return strength * oracle.normal(np.random.default_rng(seed), *batch, CELLS, CELLS, USERS, ANTENNAS)


def combiner(estimate, name, bs, user, power, noise):
    """The formulas as the textbook prints them, with each user's power in them."""
    own, every, power = estimate[bs, bs].T, estimate[bs].reshape(-1, ANTENNAS).T, np.array(power)
    matrix = {
        "mr": lambda: own,
        "zf": lambda: own @ np.linalg.inv(own.conj().T @ own),
        "rzf": lambda: own @ np.linalg.inv(own.conj().T @ own + np.diag(noise / power.reshape(CELLS, USERS)[bs])),
        "m-mmse": lambda: np.linalg.solve((every * power) @ every.conj().T + noise * np.eye(ANTENNAS), own),
    }[name]()
    return oracle.unit(matrix[:, user])


def received(estimate, channel, name):
    """[receiver, stream]: vᴴh."""
    return np.array(
        [
            channel[bs].reshape(-1, ANTENNAS) @ combiner(estimate, name, bs, user, BUDGET["max_power"], 0.05).conj()
            for bs, user in np.ndindex(CELLS, USERS)
        ]
    )


def rates(gain, power, noise):
    signal = np.diagonal(gain, axis1=-2, axis2=-1) * power
    return np.log2(1 + signal / ((gain * power[..., None, :]).sum(-1) - signal + noise))


@pytest.mark.parametrize("name", ["mr", "zf", "rzf", "m-mmse"])
def test_gains_are_those_of_the_combiners_at_full_power(name):
    estimate = estimates()
    problem = mj.Problem.from_channels(estimate, precoder=name, **BUDGET)
    np.testing.assert_allclose(problem.gain, np.abs(received(estimate, estimate, name)) ** 2, rtol=1e-10, atol=1e-20)
    assert problem.cell == (0, 1, 2, 3)


def test_the_worst_rate_is_reached_by_errors_in_the_balls_and_by_none_is_it_undercut():
    rng, estimate, power = np.random.default_rng(1), estimates(), np.array([0.5, 0.2, 1.5, 0.7])
    radius = rng.uniform(0.05, 0.3, (CELLS, CELLS, USERS))
    naive, exact = (mj.Problem.from_channels(estimate, radius**2, bound=b, **BUDGET) for b in ("none", "exact"))
    worst = mj.worst_rate(naive, power)
    np.testing.assert_allclose(mj.evaluate(exact, power).rate, worst, rtol=1e-12)
    for receiver, (bs, user) in enumerate(np.ndindex(CELLS, USERS)):
        vector = oracle.unit(estimate[bs, bs, user])
        along = np.exp(1j * np.angle(estimate @ vector.conj()))[..., None] * vector
        along[bs, bs, user] *= -1
        gain = np.abs(received(estimate, estimate + radius[..., None] * along, "mr")) ** 2
        assert rates(gain, power, 0.05)[receiver] == pytest.approx(worst[receiver], rel=1e-10)
    for error in radius[..., None] * oracle.unit(oracle.normal(rng, 200, *estimate.shape)):
        assert (rates(np.abs(received(estimate, estimate + error, "mr")) ** 2, power, 0.05) > worst).all()


@pytest.mark.slow
def test_the_optimum_has_the_gradient_of_its_differences(backend):
    estimate, direction = estimates(), estimates(seed=1)

    def best(step):
        fields = BUDGET | {"max_power": (1 + step) * jax.numpy.array(BUDGET["max_power"])}
        problem = mj.Problem.from_channels(estimate + step * direction, 0.01, precoder="rzf", bound="exact", **fields)
        return mj.solve(problem, starts=1).energy_efficiency

    with jax.enable_x64(True):
        assert jax.grad(best)(0.0) == pytest.approx((best(1e-4) - best(-1e-4)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("name", ["mr", "zf", "rzf", "m-mmse"])
@pytest.mark.parametrize("case", ["full", "policy"])
def test_the_textbooks_channels_give_its_gains_and_rates(reference, case, name):
    book, key = np.load(reference / "uplink-cell-free" / f"cellular_{case}.npz"), name.replace("-", "")
    power = book["power"].ravel()
    problem = mj.Problem.from_realizations(
        book["estimate"],
        book["channel"],
        link="uplink",
        precoder=name,
        error_covariance=book["error_covariance"],
        noise=1,
        max_power=power,
        bandwidth=1 - book["pilots"] / book["coherence_block"],
    )
    np.testing.assert_allclose(problem.gain, book[f"gain_{key}"], rtol=1e-8)
    np.testing.assert_allclose(problem.self_interference, book[f"self_interference_{key}"], rtol=1e-8)
    full_power = mj.solve(problem, solver="equal", objective="sum-rate")
    np.testing.assert_allclose(full_power.rate, book[f"own_se_unit_norm_{key}"], rtol=1e-8)


@pytest.mark.parametrize(
    "keys",
    [
        {"estimator": "mmse", "precoder": "rzf", "interference": "other-pilots"},
        pytest.param(
            {"estimator": "ls", "precoder": "m-mmse", "fading": "local-scattering", "rate_model": "hardening"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_drawn_uplink_is_the_downlink_transposed(keys):
    down, up = (drawn(16, **SMALL, **keys, antennas=4, link=link)[1] for link in ("downlink", "uplink"))
    np.testing.assert_allclose(up.problem.gain, down.problem.gain.mT, rtol=1e-12)
    np.testing.assert_allclose(up.problem.true_gain, down.problem.true_gain.mT, rtol=1e-12)
    np.testing.assert_allclose(up.problem.self_interference, down.problem.self_interference, rtol=1e-12)
    assert up.problem.max_power.shape == (16, 6) and (up.problem.max_power == 0.1).all()


def test_combiners_are_regularised_by_the_data_power_not_the_pilots():
    keys = SMALL | {"estimator": "mmse", "precoder": "rzf", "interference": "other-pilots", "antennas": 4}
    zero_forcing = drawn(16, **keys | {"precoder": "zf"}, link="uplink")[1].problem.gain
    loud, usual = (drawn(16, **keys, link="uplink", user_max_power=p)[1].problem.gain for p in (1e12, 0.1))
    np.testing.assert_allclose(loud, zero_forcing, rtol=1e-5)
    assert not np.allclose(usual, zero_forcing, rtol=1e-2)


@pytest.mark.slow
def test_a_sweep_keeps_its_promise_and_each_users_budget(backend):
    keys = {"link": "uplink", "antennas": 100, "min_rate": "200 kbit/s", "trials": 1000, "starts": 1}
    results = mj.sweep("robust", **keys, outage=[0.01, 0.5], save="worst_rate", progress=False)
    solved = (results.status == mj.Status.SOLVED).values
    assert (solved | (results.status == mj.Status.INFEASIBLE)).all() and solved.mean() > 0.3
    assert 0.0999 < results.power.max() <= 0.1 * (1 + 1e-9) and results.power.sum("user").max() > 0.15
    np.testing.assert_allclose(results.worst_rate, results.rate, rtol=1e-9)
    summary = mj.summarize(results)
    assert (summary.below_promise_share < summary.outage).all()

    problem = mj.draw("robust", **keys)
    consumed = (195 * results.power[0].sum(["cell", "user"]) + 5 * 15 * 0.1) / 200 / 0.4 + 3 * (
        10.2 + 100 * 0.4 + 5 * 0.2
    )
    plain = 20e6 * (1 - 5 / 200) * rates(problem.gain, results.power[0].values.reshape(-1, 15), problem.noise)
    np.testing.assert_allclose(results.energy_efficiency[0], plain.sum(1) / consumed, rtol=1e-8)


def test_bad_arguments_are_refused_by_name():
    with pytest.raises(mj.InputError, match="link.*uplink"):
        mj.Problem.from_channels(estimates(), **BUDGET | {"link": "up"})
    with pytest.raises(mj.InputError, match=r"max_power has shape \(2,\)"):
        mj.Problem.from_channels(estimates(), precoder="rzf", **BUDGET | {"max_power": [1, 2]})
