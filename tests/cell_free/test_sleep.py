"""Sleeping access points, against plain NumPy, every subset and the reference networks."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

import mimo_jax as mj
from tests import oracle as plain
from tests.cell_free import oracle

APS, USERS, PILOT = 12, 4, np.array([0, 1, 2, 0])
NOISE, BANDWIDTH, CIRCUITS, TRAFFIC, ASLEEP = 6.4e-13, 19e6, 1.6, 2.5e-10, 0.1
FIELDS = {"noise": NOISE, "bandwidth": BANDWIDTH, "amplifier_efficiency": 0.4, "min_rate": 15e6}
COSTS = {"ap_circuit_power": CIRCUITS, "ap_traffic_power": TRAFFIC, "sleep_power": ASLEEP}
SWEEP = {"access_points": APS, "users": USERS, "pilots": 3, "antennas": 4, "area_side": 400, "trials": 3}
SWEEP |= {"objective": "efficiency", "min_rate": 5e6, "progress": False}


def draw_beta(seed, trials):
    random = np.random.default_rng(seed)
    offset = random.uniform(0, 0.5, (trials, APS, 1, 2)) - random.uniform(0, 0.5, (trials, 1, USERS, 2))
    km = np.maximum(np.linalg.norm(offset, axis=-1), 0.05)
    return 10 ** ((-140.7 - 35 * np.log10(km) + 8 * random.normal(size=km.shape)) / 10)


def make(beta, **fields):
    fields = FIELDS | COSTS | {"max_power": 1} | fields
    return mj.Problem.from_large_scale(beta, PILOT, pilots=3, antennas=4, pilot_power=0.2, **fields)


def rate_in_numpy(beta, ap_power):
    same = PILOT[:, None] == PILOT
    mean = np.sqrt(4 * 0.6 * beta**2 / (0.6 * beta @ same + NOISE))
    coherent = (mean.swapaxes(-1, -2) @ np.sqrt(ap_power)) ** 2 * same
    signal = coherent.diagonal(axis1=-2, axis2=-1)
    rest = coherent.sum(-1) - signal + (beta * ap_power.sum(-1, keepdims=True)).sum(-2) + NOISE
    return BANDWIDTH * np.log2(1 + signal / rest)


def consume(power, rate, awake):
    each = np.where(awake, CIRCUITS + TRAFFIC * rate.sum(-1, keepdims=True), ASLEEP)
    return power.sum(-1) / 0.4 + each.sum(-1)


@pytest.fixture(scope="module")
def beta():
    return draw_beta(0, 8)


@pytest.fixture(scope="module")
def answer(beta):
    return mj.solve(make(beta), sleep=True)


def check_in_numpy(beta, found):
    assert (found.status == mj.Status.SOLVED).all() and (found.awake.sum(1) < APS / 2).all()
    assert (found.ap_power[~found.awake] == 0).all() and (found.ap_power.sum(2) <= 1 + 1e-6).all()
    rate = rate_in_numpy(beta, found.ap_power)
    assert (rate >= 15e6 * (1 - 1e-6)).all()
    np.testing.assert_allclose(found.rate, rate, rtol=1e-9)
    np.testing.assert_allclose(found.consumed_power, consume(found.power, rate, found.awake), rtol=1e-9)
    np.testing.assert_allclose(found.energy_efficiency, rate.sum(1) / found.consumed_power, rtol=1e-9)


def test_sleepers_send_nothing_and_take_only_their_sleep_power(beta, answer):
    check_in_numpy(beta, answer)
    assert (answer.energy_efficiency > 1.3 * mj.solve(make(beta)).energy_efficiency).all()
    for judged in (
        mj.evaluate(make(beta), answer),
        mj.evaluate(make(beta), ap_power=answer.ap_power, awake=answer.awake),
    ):
        np.testing.assert_allclose(judged.energy_efficiency, answer.energy_efficiency, rtol=1e-9)
    assert mj.summarize(answer).awake_share == pytest.approx(answer.awake.mean())


def test_no_one_sleeps_who_would_save_nothing_and_an_infeasible_problem_stays_so(beta):
    problem = make(beta, min_rate=np.resize([15e6, 1e9], 8)[:, None])
    found, awake = mj.solve(problem, sleep=True, sleep_power=5), mj.solve(problem)
    assert found.awake[::2].all() and not found.awake[1::2].any()
    np.testing.assert_array_equal(found.status, awake.status)
    np.testing.assert_array_equal(found.energy_efficiency, awake.energy_efficiency)


@pytest.mark.slow
@pytest.mark.parametrize("treatment", ["relax", "admit"])
def test_a_repaired_problem_keeps_its_repair_while_some_sleep(beta, treatment):
    problem = make(beta, min_rate=[1e9, 5e6, 5e6, 5e6])
    found, awake = (mj.solve(problem, when_infeasible=treatment, sleep=sleep) for sleep in (True, False))
    for name in ("status", "floor_scale", "admitted"):
        np.testing.assert_array_equal(getattr(found, name), getattr(awake, name))
    assert (found.rate >= found.admitted * problem.min_rate * found.floor_scale[:, None] * (1 - 1e-6)).all()
    assert (found.energy_efficiency > awake.energy_efficiency).all() and (found.power[~found.admitted] == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "control"), [("efficiency", "per-link"), ("min-power", "per-link"), ("efficiency", "per-stream")]
)
def test_it_is_within_half_a_per_cent_of_the_best_subset(beta, objective, control):
    found = mj.solve(make(beta, power_control=control), objective, sleep=True)
    check_in_numpy(beta, found)
    subsets = np.array(list(itertools.product([False, True], repeat=APS)))[1:]
    tried, shares = subsets[subsets.sum(1) <= 5], []  # the best sets have two to four
    costs = {"ap_circuit_power": np.where(tried, CIRCUITS, ASLEEP), "ap_traffic_power": tried * TRAFFIC}
    for gains, one in zip(beta[:4], found[:4], strict=True):
        each = mj.solve(make(gains, serves=tried[..., None], power_control=control, **costs), objective)
        if objective == "efficiency":
            shares.append(one.energy_efficiency / np.nanmax(each.energy_efficiency))
        else:
            shares.append(np.nanmin(each.consumed_power) / one.objective_value)
    assert np.mean(shares) > 0.995 and max(shares) < 1 + 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["small", "large"])
def test_it_reaches_the_reference_efficiency(reference, name):
    data = dict(np.load(reference / "per-access-point" / f"{name}.npz"))
    fields = {key: x for key, x in data.items() if not key.startswith(("own_", "published_"))}
    found = mj.solve(mj.Problem.from_large_scale(**fields), sleep=True)
    assert found.status == mj.Status.SOLVED and found.energy_efficiency >= data["own_sleep_efficiency"]


@pytest.mark.slow
def test_the_gpu_back_end_finds_the_same(beta, answer, gpu_backend):
    np.testing.assert_allclose(mj.solve(make(beta), sleep=True).energy_efficiency, answer.energy_efficiency, rtol=1e-5)


@pytest.mark.slow
def test_an_uplink_is_that_of_the_access_points_that_are_awake():
    random = np.random.default_rng(1)
    channel = plain.normal(random, 40, 6, 3, 2) * 10 ** random.uniform(-0.5, 1, (6, 3, 1))
    design = {"link": "uplink", "processing": "distributed", "precoder": "mr", "noise": 1, "max_power": 1}

    def make_uplink(awake, **fields):
        part = channel[:, awake]
        return mj.Problem.from_cell_free(part, part, 1, **design, min_rate=0.5, ap_circuit_power=1, **fields)

    problem = make_uplink(np.ones(6, bool), ap_traffic_power=0.05)
    found = mj.solve(problem, sleep=True)
    assert found.status == mj.Status.SOLVED and 0 < found.awake.sum() < 6
    part, serves = channel[:, found.awake], np.ones((found.awake.sum(), 3), bool)
    beams = part / np.sqrt((np.abs(part) ** 2).sum(-1, keepdims=True).mean(0))
    received = np.einsum("dlkm,dlim->dkil", beams.conj(), part)
    mean, variance = received.mean(0), received.var(0)
    for k in range(3):
        rest = np.diag(found.power @ variance[k] + 1) + oracle.outer(np.delete(mean[k].T * found.power**0.5, k, 1))
        sinr = found.power[k] * (mean[k, k].conj() @ np.linalg.solve(rest, mean[k, k])).real
        assert found.rate[k] == pytest.approx(np.log2(1 + sinr), rel=1e-6)
    assert found.consumed_power == pytest.approx(found.power.sum() + len(serves) * (1 + 0.05 * found.rate.sum()))
    tried = np.array(list(itertools.product([0, 1], repeat=6)))[1:]
    every = np.broadcast_to(channel, (len(tried), *channel.shape))
    costs = {"ap_circuit_power": tried, "ap_traffic_power": 0.05}
    each = mj.solve(mj.Problem.from_cell_free(every, every, tried[..., None], **design, min_rate=0.5, **costs))
    assert found.energy_efficiency == pytest.approx(np.nanmax(each.energy_efficiency), rel=1e-5)


@pytest.mark.slow
def test_the_derivative_is_that_of_the_chosen_set(beta, answer):
    def efficiency(sleep_power):
        return mj.solve(make(beta[0]), sleep=True, sleep_power=sleep_power).energy_efficiency

    with jax.enable_x64(True):
        value, slope = jax.jvp(efficiency, (ASLEEP,), (1.0,))
    one = answer[0]
    assert value == pytest.approx(one.energy_efficiency, rel=1e-6)
    assert slope == pytest.approx(-one.energy_efficiency * (~one.awake).sum() / one.consumed_power, rel=1e-4)


def test_a_sweep_stores_summarises_and_draws_who_is_awake(tmp_path):
    results = mj.sweep(
        "ngo-2017", **SWEEP, sleep=[True, False], sleep_power=0.1, save="position", out=tmp_path / "a.h5"
    )
    some, summary = results.isel(sleep=0), mj.summarize(results)
    assert (results.status == mj.Status.SOLVED).all() and (results.awake.isel(sleep=1) == 1).all()
    np.testing.assert_allclose(summary.awake_share, [some.awake.mean(), 1])
    assert (some.ap_power.sum("user") > 0).equals(some.awake == 1) and some.awake.mean() < 0.5
    amplifiers = (0.985 / 2 * some.power.sum(["cell", "user"]) + 0.015 * USERS * 0.1) / 0.4
    each = some.awake * (1.625 + 0.25e-9 * some.sum_rate) + (1 - some.awake) * 0.1
    np.testing.assert_allclose(some.consumed_power, amplifiers + each.sum("bs") + USERS * 0.1)
    np.testing.assert_allclose(some.true_energy_efficiency, some.energy_efficiency)
    drawn = {part.get_label(): part for part in mj.plot(results, kind="network").axes[0].collections}
    np.testing.assert_array_equal(drawn["asleep"].get_offsets(), some.ap_position[0].values[some.awake[0] == 0])


@pytest.mark.slow
def test_given_problems_and_files_sleep_too(beta, answer, command):
    results = mj.sweep(make(beta, sleep_power=9), sleep=True, sleep_power=[ASLEEP, 9], progress=False)
    np.testing.assert_array_equal(results.awake, [answer.awake, np.ones((8, APS))])
    np.savez("net.npz", beta=beta, pilot=PILOT, pilots=3, antennas=4, pilot_power=0.2, max_power=1, **FIELDS | COSTS)
    for out in ("a.npz", "a.csv", "a.h5"):
        status, _, message = command("solve", "net.npz", "--axes", "trial,ap,user", "--sleep", "-o", out)
        assert status == 0, message
    np.testing.assert_array_equal(np.load("a.npz")["awake"], answer.awake)
    np.testing.assert_array_equal(
        np.genfromtxt("a.csv", delimiter=",", names=True)["awake_3"][::USERS], answer.awake[:, 3]
    )
    assert "awake" in command("summary", "a.h5")[1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"processing": "centralized"}, "sleep needs processing = distributed"),
        ({"objective": "max-min"}, "sleep needs objective = efficiency or min-power, not max-min"),
        ({"solver": "equal"}, "sleep needs solver = auto, not equal"),
        ({"certify": 0.01, "power_control": "per-stream"}, "cannot go with sleep"),
    ],
)
def test_a_sweep_refuses_by_name(keys, message):
    with pytest.raises(mj.InputError, match=message):
        mj.sweep("ngo-2017", **SWEEP | keys, sleep=True)


def test_solve_refuses_by_name(beta):
    problem, cellular = make(beta), mj.Problem(gain=np.eye(2), noise=1, max_power=1, circuit_power=1)
    for call, message in (
        (lambda: mj.sweep(sleep=True), "sleep needs layout = cell-free"),
        (lambda: mj.solve(cellular, sleep=True), "sleep needs a cell-free problem with processing = distributed"),
        (lambda: mj.solve(problem, "sum-rate", sleep=True), "not sum-rate"),
        (lambda: mj.solve(dataclasses.replace(problem, ap_costs=None), sleep=True), "sleep needs ap_circuit_power"),
        (lambda: mj.solve(dataclasses.replace(problem, circuit_power=1), sleep=True), "includes every ap_circuit"),
        (lambda: mj.solve(problem, sleep=True, sleep_power=-1), "sleep_power is -1, but it must be finite"),
        (lambda: mj.solve(problem, sleep_power=1), "sleep_power needs sleep=True"),
        (lambda: mj.evaluate(problem, 0.1, awake=[1, 0]), r"awake has shape \(2,\)"),
    ):
        with pytest.raises(mj.InputError, match=message):
            call()
