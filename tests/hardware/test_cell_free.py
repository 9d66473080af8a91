"""Impaired hardware in cell-free networks, against the textbook's code and pilots that are sent sample by sample."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import mimo_jax as mj
from mimo_jax.backend.context import eagerly
from mimo_jax.channel.cell_free.config import Geometry, Model, Radio
from mimo_jax.channel.cell_free.drop import draw_drop
from mimo_jax.channel.cell_free.fading import compute_statistics, draw_gains
from mimo_jax.channel.random import Stream, derive_key
from mimo_jax.phy.hardware import Hardware
from tests.cell_free.oracle import combiner, neighbours
from tests.hardware import oracle
from tests.marks import slow_cases

EVMS = {"station_evm": 0.3, "user_evm": 0.2}
STATION, USER = 1 - 0.3**2, 1 - 0.2**2


def compute_sinr(beams, channel, power, link):
    """For beams and channels [draw, ap, user, antenna], which count as those of one large array."""
    beams, channel = (x.swapaxes(1, 2).reshape(len(x), 1, x.shape[2], -1) for x in (beams, channel))
    beams = beams / np.sqrt((abs(beams) ** 2).sum(-1, keepdims=True).mean(0))
    return oracle.sinr(oracle.moments(beams, channel[:, None], link), power, STATION, USER)


def weigh(local, weights):
    length = np.sqrt((abs(local) ** 2).sum(-1).mean(0))
    return local * (weights / np.where(length > 0, length, 1))[..., None]


@pytest.mark.parametrize("precoder", ["mr", *slow_cases("p-rzf"), "m-mmse"])
def test_one_access_point_for_each_cell_gives_the_textbooks_uplink(reference, precoder):
    """Centralized beams keep their length from draw to draw, as the book's combiners do."""
    book = np.load(reference / "impairments" / "four_cells.npz")
    estimate, channel = (book[name].reshape(30, 4, 12, 8) for name in ("estimate", "channel"))
    problem = mj.Problem.from_cell_free(
        estimate / (abs(estimate) ** 2).sum(-1, keepdims=True) if precoder == "mr" else estimate,
        channel,
        np.eye(4).repeat(3, 1),
        link="uplink",
        precoder=precoder,
        error_covariance=book["error_covariance"].reshape(4, 12, 8, 8),
        noise=1,
        max_power=100,
        bandwidth=197 / 200,
        **{f"{end}_evm": (1 - book[f"{end}_quality"]) ** 0.5 for end in ("station", "user")},
    )
    expected = book[f"se_ul_{precoder.removeprefix('p-').replace('-', '')}"]
    np.testing.assert_allclose(mj.evaluate(problem, 100).rate, expected.ravel(), rtol=1e-8)


def test_optimised_shares_of_given_channels_get_the_distorted_rates():
    rng = np.random.default_rng(0)
    channel = oracle.normal(rng, 20, 2, 3, 2) * rng.uniform(0.3, 2, (2, 3, 1))
    estimate = channel + 0.3 * oracle.normal(rng, *channel.shape)
    # With every pair of the two APs' draws, and their mirror images, the sample is independent and its means are real.
    pairs = np.indices((40, 40)).reshape(2, -1).T
    estimate, channel = (np.concatenate([x, x.conj()])[pairs, [0, 1]] for x in (estimate, channel))
    given = {"processing": "distributed", "precoder": "mr", "noise": 1, "max_power": 10, "circuit_power": 20}
    solution = mj.solve(mj.Problem.from_cell_free(estimate, channel, 1, **given, **EVMS), objective="max-min")
    assert solution.status == mj.Status.SOLVED
    beams = weigh(estimate, np.sqrt(solution.ap_power))
    np.testing.assert_allclose(solution.sinr, compute_sinr(beams, channel, solution.power, "downlink"), rtol=1e-8)


def test_the_closed_form_of_large_scale_gains():
    rng = np.random.default_rng(1)
    beta, pilot = 10 ** rng.uniform(-1.5, 0.5, (6, 3)), np.array([0, 1, 0])
    given = {"antennas": 2, "pilot_power": 2, "noise": 1, "max_power": 5, "circuit_power": 20}
    problem, ap_power = mj.Problem.from_large_scale(beta, pilot, **given, **EVMS), rng.uniform(0, 1.5, (6, 3))
    channel, estimate = oracle.send_pilots(rng, beta[..., None, None] * np.eye(2), pilot, 2, 2, STATION, USER, 50_000)
    expected = compute_sinr(weigh(estimate, np.sqrt(ap_power)), channel, ap_power.sum(0), "downlink")
    np.testing.assert_allclose(mj.evaluate(problem, ap_power=ap_power).sinr, expected, rtol=0.015)


@pytest.mark.slow
def test_sleep_chooses_among_distorted_networks():
    beta = 10 ** np.random.default_rng(2).uniform(-2, 1, (6, 3))
    given = {"pilot": [0, 1, 0], "antennas": 2, "pilot_power": 2, "noise": 1, "max_power": 5, **EVMS}
    everyone = mj.Problem.from_large_scale(beta, **given, ap_circuit_power=10, circuit_power=20)
    solution = mj.solve(everyone, sleep=True)
    awake = solution.awake
    assert solution.status == mj.Status.SOLVED and 0 < awake.sum() < 6
    rest = mj.Problem.from_large_scale(beta[awake], **given, ap_circuit_power=10, circuit_power=20)
    found = mj.evaluate(rest, ap_power=solution.ap_power[awake])
    np.testing.assert_allclose(solution.rate, found.rate, rtol=1e-8, atol=1e-12)
    assert solution.energy_efficiency == pytest.approx(found.energy_efficiency, rel=1e-8)


@pytest.mark.parametrize(
    ("link", "processing", "precoder", "estimator", "backend"),
    [
        ("uplink", "distributed", "mr", "mmse", "cpu"),
        ("downlink", "distributed", "p-mmse", "mmse", "cpu"),
        *slow_cases(
            ("downlink", "centralized", "mr", "mmse", "cpu"),
            ("downlink", "centralized", "mr", "perfect", "cpu"),
            ("uplink", "distributed", "p-mmse", "mmse", "gpu"),
            ("downlink", "centralized", "p-mmse", "mmse", "gpu"),
            ("uplink", "centralized", "p-mmse", "perfect", "cpu"),
        ),
    ],
    indirect=["backend"],
)
def test_drawn_gains_are_those_of_pilots_sent_sample_by_sample(link, processing, precoder, estimator, backend):
    model = Model(6, 3, 4, 2, True, "local-scattering", estimator, link, processing, precoder)
    model = model._replace(is_impaired=True, users_distort=True)
    geometry, stream = Geometry(200.0, 10.0, 1.0, 55.0, 3.67, 4.0, 9.0), Stream(derive_key(1), np.uint32(0))
    radio = Radio(np.int32(20_000), np.radians(15), 1 / 200, 100.0, 0.5, hardware=Hardware(1 - STATION, 1 - USER))

    def draw():
        drop = draw_drop(stream, model, geometry)
        return drop, compute_statistics(model, radio, drop).correlation, draw_gains(stream, model, radio, drop)[0]

    with eagerly():
        drop, correlation, gains = jax.tree.map(np.asarray, jax.jit(draw)())
    basis, rng, power = (np.eye(3) + 1j * np.eye(3)[::-1]) / 2**0.5, np.random.default_rng(0), np.full(4, 100.0)
    correlation = basis @ correlation @ basis.conj().T
    channel, estimate = oracle.send_pilots(rng, correlation, drop.pilot, 100, 2, STATION, USER, 20_000)
    estimate = channel if estimator == "perfect" else estimate
    error = np.einsum("dlkm,dlkn->lkmn", channel - estimate, (channel - estimate).conj()) / len(channel)
    beams = np.zeros_like(estimate)
    for user in range(4):
        cluster = np.flatnonzero(drop.serves[:, user])
        for aps in [cluster] if processing == "centralized" else cluster[:, None]:
            suppressed = neighbours(drop.serves, user) if len(aps) > 1 else np.flatnonzero(drop.serves[aps[0]])
            local = estimate[:, aps].swapaxes(2, 3).reshape(len(estimate), -1, 4)
            found = combiner(precoder, local, lambda i, aps=aps: block_diag(*error[aps, i]), power, suppressed, user)
            beams[:, aps, user] = found.reshape(len(found), -1, 3)
    if processing == "distributed":
        beams = weigh(beams, gains.weighting.weights)
    problem = mj.Problem(gain=gains.gain, self_interference=gains.self_interference, noise=1, max_power=100)
    np.testing.assert_allclose(mj.evaluate(problem, power).sinr, compute_sinr(beams, channel, power, link), rtol=0.03)


def test_a_sweep_pays_for_the_converters_and_pads_without_changing_a_trial():
    keys = {"antennas": 2, "pilots": 2, "area_side": 300, "realizations": 20, "trials": 2, "solver": "equal"}
    keys |= {"processing": "distributed", "converter_bits": 3, "converter_energy": "1 nJ", "user_evm": 0.1}
    results = mj.sweep("cell-free", access_points=[5, 6], users=[3, 4], save="gain", progress=False, **keys)
    del keys["solver"]
    problem = mj.draw("cell-free", access_points=5, users=3, **keys)
    np.testing.assert_allclose(results.gain.sel(access_points=5, users=3)[:, :3, :3], problem.gain, rtol=1e-7)
    np.testing.assert_allclose(problem.ap_costs.circuit_power, 2 * (0.2 + 2 * 1e-9 * 8 * 20e6) + 0.825)
