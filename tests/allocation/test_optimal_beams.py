"""`precoder = optimal` against cone and semidefinite programs, WMMSE and plain NumPy."""

import functools

import jax
import numpy as np
import pytest

import mimo_jax as mj
from benchmarks import beam_peers as peers
from tests import oracle

CELLS, USERS, ANTENNAS, TRIALS = 2, 2, 5, 6
ESTIMATE, BETA = peers.draw_network(0, TRIALS, CELLS, USERS, ANTENNAS)
BALL, TARGET, BUDGET = 0.02 * BETA, 3.0, 2.0
ERRORS = {"none": {}, "triangle": {"error_bound": BALL}}


def pose(precoder="optimal", estimate=ESTIMATE, target=TARGET, **fields):
    fields = {"noise": 1, "max_power": BUDGET, "min_rate": np.log2(1 + target), "circuit_power": 1} | fields
    start = {} if precoder is None else {"regularization": 1.0}
    return mj.Problem.from_channels(estimate, precoder=precoder, **start, **fields)


@functools.cache
def cone(trial, bound, antenna_limit):
    return peers.ConeProgram(ESTIMATE[trial], BALL[trial] ** 0.5 * (bound != "none"), BUDGET, antenna_limit)


def limit(antenna_limit):
    return {"max_antenna_power": antenna_limit} if antenna_limit else {}


CASES = [("none", 0), ("triangle", 0), *(pytest.param(bound, 0.1, marks=pytest.mark.slow) for bound in ERRORS)]


@pytest.mark.parametrize(("bound", "antenna_limit"), CASES)
def test_least_power_and_its_verdicts_are_the_cone_programs(bound, antenna_limit):
    verdicts = set()
    for target in (TARGET, 8 * TARGET):
        solution = mj.solve(pose(target=target, **ERRORS[bound], **limit(antenna_limit)), "min-power")
        least = np.array([cone(trial, bound, antenna_limit).minimize_power(target) for trial in range(TRIALS)])
        assert (solution.status == np.where(np.isinf(least), mj.Status.INFEASIBLE, mj.Status.SOLVED)).all()
        np.testing.assert_allclose(solution.objective_value, np.where(np.isinf(least), np.nan, least), rtol=1e-5)
        verdicts |= set(solution.status.tolist())
    assert verdicts == {mj.Status.SOLVED, mj.Status.INFEASIBLE}


@pytest.mark.parametrize(("bound", "antenna_limit"), CASES)
def test_max_min_is_on_the_cone_programs_edge(bound, antenna_limit):
    solution = mj.solve(pose(target=0, **ERRORS[bound], **limit(antenna_limit)), "max-min")
    assert (solution.status == mj.Status.SOLVED).all()
    for trial, sinr in enumerate(solution.sinr.min(1)):
        below, above = (cone(trial, bound, antenna_limit).minimize_fill(sinr * (1 + step)) for step in (-1e-5, 1e-5))
        assert below < 1 < above
    sent = (solution.power.reshape(TRIALS, CELLS, USERS, 1) * abs(solution.beams) ** 2).sum(2)
    assert sent.max() <= (antenna_limit or BUDGET) * (1 + 1e-6)


def test_the_sum_rate_is_that_of_wmmse_and_the_beams_give_it():
    solution = mj.solve(pose(target=0), "sum-rate")
    assert (solution.status == mj.Status.SOLVED).all()
    assert solution.sum_rate.mean() >= 0.999 * np.mean([peers.run_wmmse(x, BUDGET) for x in ESTIMATE])
    assert (solution.sum_rate >= mj.solve(pose("m-mmse", target=0), "sum-rate").sum_rate).all()
    np.testing.assert_allclose(np.linalg.norm(solution.beams, axis=-1), 1)
    gain = np.stack([*map(peers.compute_gains, ESTIMATE, solution.beams)])
    np.testing.assert_allclose(oracle.rates(mj.Problem(gain=gain, noise=1, max_power=1), solution.power), solution.rate)


def test_the_exact_worst_case_meets_the_semidefinite_bound():
    problem = pose(error_bound=BALL, bound="exact")
    solution = mj.solve(problem, "min-power")
    assert (solution.status == mj.Status.SOLVED).all()
    bounds = [peers.bound_least_power(ESTIMATE[trial], BALL[trial] ** 0.5, TARGET, BUDGET) for trial in range(2)]
    np.testing.assert_allclose(solution.objective_value[:2], bounds, rtol=1e-3)
    assert (mj.worst_rate(problem, solution) >= problem.min_rate * (1 - 1e-6)).all()
    beams, radius, rng = solution.beams[0], BALL[0] ** 0.5, np.random.default_rng(0)
    for cell, user in np.ndindex(CELLS, USERS):
        power = solution.power[0].reshape(CELLS, USERS)
        worst = oracle.worst_sinr(ESTIMATE[0], beams, radius, power, 1, cell, user, "all", rng, tries=40)
        assert worst == pytest.approx(TARGET, rel=1e-4)


def test_the_stated_outage_holds_for_the_chosen_beams():
    errors = {"error_variance": BALL, "outage": 0.05}
    solution = mj.solve(pose(**errors), "min-power")
    assert (solution.status == mj.Status.SOLVED).all()
    assert (solution.objective_value < mj.solve(pose("m-mmse", **errors), "min-power").objective_value).all()
    noise = np.random.default_rng(0).normal(size=(20_000, *ESTIMATE.shape[1:], 2)) @ [1, 1j]
    channel = ESTIMATE[0] + (BALL[0, ..., None] / 2) ** 0.5 * noise
    heard = abs(np.einsum("nbckm,bjm->nckbj", channel, solution.beams[0].conj()).reshape(-1, 4, 4)) ** 2
    missed = oracle.rates(mj.Problem(gain=heard, noise=1, max_power=1), solution.power[0]) < solution.rate[0]
    assert (abs(missed.mean(0) - 0.04) < 0.01).all()


def test_uplink_combiners_are_mmse_for_the_final_powers():
    solution = mj.solve(pose(link="uplink"), "min-power")
    assert (solution.status == mj.Status.SOLVED).all()
    every, own = ESTIMATE.reshape(TRIALS, CELLS, -1, ANTENNAS), ESTIMATE[:, range(CELLS), range(CELLS)]
    received = np.eye(ANTENNAS) + every.mT * solution.power[:, None, None] @ every.conj()
    mmse = oracle.unit(np.linalg.solve(received, own.mT).mT)
    np.testing.assert_allclose(abs((mmse.conj() * solution.beams).sum(-1)), 1, rtol=1e-6)
    # By duality the downlink needs as much in all.
    np.testing.assert_allclose(
        solution.objective_value, [peers.iterate_duality(x, TARGET) for x in ESTIMATE], rtol=1e-5
    )


def test_a_user_whom_only_other_beams_can_reach_is_served():
    """The users are nearly parallel, so M-MMSE leaves them less amplitude than an error can take."""
    estimate = np.zeros_like(ESTIMATE)
    estimate[:, range(CELLS), range(CELLS)] = [[30, 1, 0, 0, 0], [30, -1, 0, 0, 0]]
    fields = {"estimate": estimate, "target": 0.2, "error_bound": np.full(BALL.shape, 9.0)}
    assert (mj.solve(pose("m-mmse", **fields), "min-power").status == mj.Status.INFEASIBLE).all()
    least = peers.ConeProgram(estimate[0], np.full(BALL.shape[1:], 3.0), BUDGET).minimize_power(0.2)
    np.testing.assert_allclose(mj.solve(pose(**fields), "min-power").objective_value, least, rtol=1e-5)


def test_antenna_limits_hold_under_a_fixed_precoder():
    limits = np.linspace(0.1, 0.3, CELLS * ANTENNAS).reshape(CELLS, ANTENNAS)
    problem = pose("mr", max_antenna_power=limits)
    share = abs(oracle.unit(ESTIMATE[:, range(CELLS), range(CELLS)])) ** 2
    power = np.random.default_rng(0).uniform(size=(CELLS, USERS))
    load = problem.constraint_matrix @ power.ravel()
    np.testing.assert_allclose(load[:, :CELLS], np.tile(power.sum(1), (TRIALS, 1)))
    np.testing.assert_allclose(load[:, CELLS:], (power[..., None] * share).sum(2).reshape(TRIALS, -1))
    assert problem.max_power[0].tolist() == [BUDGET] * CELLS + limits.ravel().tolist()


@pytest.mark.slow
def test_derivatives_follow_the_beams():
    change, step = peers.draw_network(1, 1, CELLS, USERS, ANTENNAS)[0][0], 1e-3

    def measure(shift):
        solution = mj.solve(
            pose(estimate=ESTIMATE[0] + shift * change, error_bound=BALL[0]), "min-power", tolerance=1e-11
        )
        return solution.power[0] + abs(solution.beams[1, 0, 2]) ** 2

    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(measure))(0.0)
    assert slope == pytest.approx((measure(step) - measure(-step)) / (2 * step), rel=1e-3)


@pytest.mark.slow
def test_the_gpu_back_end_agrees(gpu_backend):
    solution = mj.solve(pose(**ERRORS["triangle"]), "min-power")
    least = [cone(trial, "triangle", 0).minimize_power(TARGET) for trial in range(TRIALS)]
    np.testing.assert_allclose(solution.objective_value, least, rtol=1e-5)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"max_antenna_power": -1}, "max_antenna_power.* must be at least 0"),
        ({"max_antenna_power": [1, 2, 3]}, r"max_antenna_power has shape \(3,\)"),
        ({"max_antenna_power": 1, "link": "uplink"}, "do not transmit"),
        ({"precoder": "optimum"}, "optimal"),
    ],
)
def test_bad_input_is_named(fields, message):
    with pytest.raises(mj.InputError, match=message):
        pose(**fields)


def test_the_hardening_bound_refuses_optimal_beams():
    draws = np.tile(ESTIMATE, (4, 1, 1, 1, 1))
    with pytest.raises(mj.InputError, match="optimal.*hardening"):
        mj.Problem.from_realizations(draws, draws, precoder="optimal", noise=1, max_power=1)
    with pytest.raises(mj.InputError, match="optimal.*hardening"):
        mj.sweep("textbook", precoder="optimal")
