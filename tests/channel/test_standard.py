"""The 3GPP laws, Rician fading and antenna limits, against formulas written out in plain NumPy."""

import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import mimo_jax as mj
from mimo_jax.backend.context import eagerly, to_numpy
from mimo_jax.channel.cellular import config, tr38901
from mimo_jax.channel.cellular.drop import draw_drop
from mimo_jax.channel.random import Stream, derive_key
from mimo_jax.scenario.review import review_scenario
from mimo_jax.scenario.study import Study
from tests import oracle
from tests.channel.test_draws import SMALL, TRIALS, drawn

STATIONS = np.array([[0, 0], [0, 200], [0, 400]])


def point_of(**keys):
    return Study().overridden(keys.items()).scenario.point(())


def drops(trials, **keys):
    point = point_of(**keys)
    model, geometry = config.make_model(point), config.make_geometry(point)
    with eagerly():
        draw = jax.jit(jax.vmap(lambda trial: draw_drop(Stream(derive_key(0), trial), model, geometry)))
        return to_numpy(draw(np.arange(trials, dtype=np.uint32)))


def plain_loss(name, d, f, height=1.5):
    """LOS and NLOS, with f in GHz."""
    station = {"3gpp-uma": 25, "3gpp-umi": 10}[name]
    lg, direct, knee = np.log10, np.hypot(d, station - height), 4 * (station - 1) * (height - 1) * f / 0.3
    far = lg(knee**2 + (station - height) ** 2)
    if name == "3gpp-uma":
        los = 28 + 20 * lg(f) + np.where(d <= knee, 22 * lg(direct), 40 * lg(direct) - 9 * far)
        return los, np.maximum(los, 13.54 + 39.08 * lg(direct) + 20 * lg(f) - 0.6 * (height - 1.5))
    los = 32.4 + 20 * lg(f) + np.where(d <= knee, 21 * lg(direct), 40 * lg(direct) - 9.5 * far)
    return los, np.maximum(los, 22.4 + 35.3 * lg(direct) + 21.3 * lg(f) - 0.3 * (height - 1.5))


@pytest.mark.parametrize(
    ("name", "listed"),
    [("3gpp-uma", [[86.24, 109.73], [106.14, 144.76]]), ("3gpp-umi", [[88.41, 119.31], [107.94, 143.19]])],
)
def test_path_losses_have_the_reports_values(name, listed):
    def loss(distance, **keys):
        site = config.make_geometry(point_of(path_loss=name, **keys)).site
        with eagerly():
            return to_numpy(tr38901.compute_path_loss_db(tr38901.ENVIRONMENTS[name], site, np.array(distance, float)))

    np.testing.assert_allclose(loss([100, 1000], carrier_frequency="5 GHz"), listed, atol=0.005)
    for distance in np.geomspace(10, 5000, 12).reshape(-1, 2):
        found = loss(distance, carrier_frequency="700 MHz", user_height=9)
        np.testing.assert_allclose(found, plain_loss(name, distance, 0.7, 9), rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "decay", "shadowing", "lengths", "k_spread"),
    [
        ("3gpp-uma", 63, (4, 6), (37, 50), 3.5),
        pytest.param("3gpp-umi", 36, (4, 7.82), (10, 13), 5, marks=pytest.mark.slow),
    ],
)
def test_drops_follow_the_large_scale_laws(name, decay, shadowing, lengths, k_spread):
    keys = {"site_distance": 200, "cell_radius": 40, "min_distance": 10, "users": 2, "association": "nearest"}
    drop = drops(20_000, **keys, path_loss=name, fading="rician", estimator="mmse")
    distance = np.linalg.norm(drop.position[:, None] - STATIONS[:, None, None], axis=-1)
    k_factor = drop.line_of_sight.relative_k_factor
    in_sight, near = k_factor > 0, np.minimum(18 / distance, 1)
    chance = near + (1 - near) * np.exp(-distance / decay)
    assert in_sight[distance <= 18].all()
    for links in (distance < 50, (distance > 50) & (distance < 300), distance > 300):
        assert abs((in_sight - chance)[links].sum()) < 4 * np.sqrt((chance * (1 - chance))[links].sum())
    assert stats.kstest(10 * np.log10(k_factor[in_sight]) / k_spread, "norm").pvalue > 1e-3

    apart = np.linalg.norm(drop.position[:, :, 0] - drop.position[:, :, 1], axis=-1)[:, None]
    for state, loss, spread, length in zip(
        (in_sight, ~in_sight), plain_loss(name, distance, 3.5), shadowing, lengths, strict=True
    ):
        normal = (10 * np.log10(drop.beta) + loss) / spread
        assert stats.kstest(normal[..., 0][state[..., 0]], "norm").pvalue > 1e-3
        # Given its neighbour's, a user's shadowing is standard normal only if their correlation is right.
        rho = np.exp(-apart / length)
        residual = ((normal[..., 1] - rho * normal[..., 0]) / np.sqrt(1 - rho**2))[state.all(-1)]
        assert abs(residual.var() - 1) < 4 * np.sqrt(2 / residual.size)


@pytest.mark.slow
def test_the_strongest_station_serves_and_a_given_k_factor_is_not_drawn():
    keys = {"layout": "hex", "cells": 7, "wrap_around": True, "site_distance": 200, "min_distance": 10, "users": 3}
    keys |= {"path_loss": "3gpp-umi", "association": "strongest", "fading": "rician", "k_factor_db": 3}
    drop = drops(200, **keys)
    assert (drop.beta.argmax(1) == np.arange(7)[:, None]).all()
    assert set(np.unique(drop.line_of_sight.relative_k_factor)) == {0, 1}
    for word, value in (("always", 1), ("never", 0)):
        assert (drops(4, **keys, line_of_sight=word).line_of_sight.relative_k_factor == value).all()


def plain_rician(rng, beta, position, k_factor, point, noise, draws=()):
    """Estimates, channels and beams by the general Gaussian formulas, with matrices. Axes: [*draws, trial, bs, ...]."""
    antennas, reuse, eye = point["antennas"], point["pilot_reuse"], np.eye(point["antennas"])
    path = position[:, None] - STATIONS[:, None, None]
    sine = path[..., 1] / np.linalg.norm(path, axis=-1)
    turns = rng.uniform(size=beta.shape)[..., None] + np.arange(antennas) * sine[..., None] / 2
    mean = np.sqrt(beta * k_factor / (1 + k_factor))[..., None] * np.exp(2j * np.pi * turns)
    spread = (beta / (1 + k_factor))[..., None]
    channel = mean + np.sqrt(spread) * oracle.normal(rng, *draws, *mean.shape)
    ridge, group = noise / point["pilot_power"], np.arange(3) % reuse
    if point["estimator"] == "perfect":
        return channel, channel, oracle.make_beams(point["precoder"], channel, ridge, 0)

    def on_pilot(x):
        return np.einsum("cd,...dkm->...ckm", (group[:, None] == group) * 1.0, x)

    pilot_noise = ridge / (2 * reuse)
    received = on_pilot(channel) + np.sqrt(pilot_noise) * oracle.normal(rng, *channel.shape)[..., group, :, :]
    correlation, covariance = spread[..., None] * eye, (on_pilot(spread)[..., None] + pilot_noise) * eye
    weights = correlation @ np.linalg.inv(covariance)
    estimate = mean + (weights @ (received - on_pilot(mean))[..., None])[..., 0]
    csi, error = estimate, correlation - weights @ correlation
    if point["estimator"] == "ls":
        bias = on_pilot(mean) - mean
        csi, error = received, covariance - correlation + bias[..., None] * bias[..., None, :].conj()
    beams = [oracle.make_beams(point["precoder"], x, ridge, error.sum((2, 3))) for x in (csi if draws else [csi])]
    return estimate, channel, np.stack(beams) if draws else beams[0]


def projected(beams, channel):
    """[..., receiver, stream] on the downlink."""
    return np.einsum("...bjm,...bckm->...ckbj", beams.conj(), channel).reshape(*beams.shape[:-3], 6, 6)


def assert_same_law(ours, theirs):
    """[trial, ...] of positive values, drawn for the same drops."""
    ours, theirs = (np.log(x.reshape(len(x), -1) + 1e-30) for x in (ours, theirs))
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > 1e-5
    difference = ours - theirs
    assert (np.abs(difference.mean(0)) <= 4.5 * difference.std(0) / np.sqrt(len(ours)) + 1e-9).all()


def antenna_rows(problem, antennas):
    """[trial, bs, user, antenna]: each station's block of the constraint matrix."""
    rows = problem.constraint_matrix[:, 3:].reshape(-1, 3, antennas, 3, 2)
    np.testing.assert_allclose(rows.sum(2).reshape(-1, 3, 6), problem.constraint_matrix[:, :3], atol=1e-12)
    return np.einsum("tbmbk->tbkm", rows)


@pytest.mark.parametrize(
    "keys",
    [
        {"estimator": "mmse", "precoder": "m-mmse", "link": "uplink"},
        pytest.param({"estimator": "ls", "precoder": "m-mmse", "pilot_reuse": 2}, marks=pytest.mark.slow),
        pytest.param({"estimator": "perfect", "precoder": "rzf"}, marks=pytest.mark.slow),
    ],
)
def test_rician_gains_have_the_law_of_plain_vectors(keys):
    point, found = drawn(
        TRIALS, **SMALL, **keys, fading="rician", k_factor_db=3, antennas=4, bound="none", uncertainty=0
    )
    problem, rng = found.problem, np.random.default_rng(0)
    estimate, channel, beams = plain_rician(rng, problem.beta, found.position, 10**0.3, point, problem.noise[0, 0])
    for ours, vectors in ((problem.gain, estimate), (problem.true_gain, channel)):
        theirs = np.abs(projected(beams, vectors)) ** 2
        assert_same_law(ours, theirs.mT if "link" in keys else theirs)


@pytest.mark.slow
def test_the_rician_hardening_bound_has_the_law_of_plain_vectors():
    keys = {"fading": "rician", "estimator": "mmse", "precoder": "zf", "rate_model": "hardening", "realizations": 27}
    point, found = drawn(1024, **SMALL, **keys, antennas=4, max_antenna_power=0.1)
    problem, rng = found.problem, np.random.default_rng(0)
    _, channel, beams = plain_rician(rng, problem.beta, found.position, 10**0.9, point, problem.noise[0, 0], (27,))
    amplitude = projected(beams, channel)
    variance = np.diagonal(amplitude.var(0), axis1=1, axis2=2)
    assert_same_law(problem.gain, (np.abs(amplitude) ** 2).mean(0) - variance[..., None] * np.eye(6))
    assert_same_law(problem.self_interference, variance)
    assert_same_law(antenna_rows(problem, 4), (np.abs(beams) ** 2).mean(0))


@pytest.mark.parametrize(
    "keys",
    [
        {"precoder": "zf", "antennas": 3},
        pytest.param({"precoder": "m-mmse", "antennas": 1}, marks=pytest.mark.slow),
        pytest.param({"precoder": "zf", "antennas": 4, "fading": "local-scattering"}, marks=pytest.mark.slow),
    ],
)
def test_antenna_shares_have_the_law_of_plain_beams_and_change_no_gain(keys):
    keys, antennas = SMALL | keys | {"estimator": "perfect"}, keys["antennas"]
    point, found = drawn(TRIALS, **keys, max_antenna_power=0.2)
    problem, beta = found.problem, found.problem.beta
    np.testing.assert_allclose(problem.gain[:16], drawn(16, **keys)[1].problem.gain, rtol=1e-9)
    assert problem.max_power[0].tolist() == [1] * 3 + [0.2] * 3 * antennas

    correlation = beta[..., None, None] * np.eye(antennas)
    if "fading" in keys:
        path = found.position[:, None] - STATIONS[:, None, None]
        correlation = oracle.local_scattering(beta, np.arctan2(path[..., 1], path[..., 0]), np.radians(10), antennas)
    model = ("perfect", point["precoder"], np.zeros(3), 0, problem.noise[0, 0] / 0.1)
    beams = oracle.full_length_draw(np.random.default_rng(0), correlation, beta, *model)[-1]
    ours, theirs = antenna_rows(problem, antennas), np.abs(beams) ** 2
    if antennas > 1:
        assert_same_law(ours, theirs)
        assert_same_law(ours[:, :, 0] / ours[:, :, 1], theirs[:, :, 0] / theirs[:, :, 1])


@pytest.mark.slow
@pytest.mark.parametrize("bound", ["triangle", "exact"])
def test_a_sweep_respects_every_antenna_and_a_loose_limit_changes_nothing(bound, backend):
    keys = {"antennas": 16, "users": 2, "min_rate": 0, "objective": "max-min", "bound": bound, "trials": 16}
    keys |= {"outage": 0.5, "pilot_reuse": 3}
    results = mj.sweep("robust", **keys, max_antenna_power=["20 mW", "1 W", "inf"], progress=False)
    assert (results.status == mj.Status.SOLVED).all()
    matrix = mj.draw("robust", **keys, max_antenna_power=0.02).constraint_matrix
    load = (matrix[:, 3:] * results.power[0].values.reshape(16, 1, 6)).sum(-1)
    np.testing.assert_allclose(load.max(1), 0.02, rtol=1e-5)
    np.testing.assert_allclose(results.sum_rate[1], results.sum_rate[2], rtol=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"link": "uplink", "max_antenna_power": 0.1}, "max_antenna_power.*link = uplink"),
        ({"solver": "subgradient", "max_antenna_power": 0.1}, "subgradient.*max_antenna_power"),
        ({"antennas": 10**6, "max_antenna_power": 0.1}, "max_antenna_power.*over the limit"),
        ({"fading": "rician", "estimator": "paper"}, "rician needs estimator"),
        ({"path_loss": "3gpp-uma", "min_distance": 5}, "3gpp-uma.*min_distance = 5"),
        ({"path_loss": "3gpp-umi", "user_height": 20}, "user_height"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(keys, message):
    with pytest.raises(mj.InputError, match=message):
        mj.sweep(**keys, progress=False)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"link": "uplink", "max_power": 2}, "max_power has no effect"),
        ({"user_max_power": 2, "pilot_power": 1, "estimator": "mmse"}, "user_max_power has no effect"),
        ({"link": "uplink", "precoder": "rzf", "pilot_power": 2}, "pilot_power has no effect"),
        ({"carrier_frequency": "2 GHz"}, "carrier_frequency has no effect"),
        ({"path_loss": "3gpp-uma", "shadowing_db": 2}, "shadowing_db has no effect"),
        ({"k_factor_db": 3}, "k_factor_db has no effect"),
        ({"path_loss": "3gpp-uma", "cells": 6}, "extrapolated"),
        ({"link": ["uplink", "downlink"], "max_power": 2, "user_max_power": 2, "path_loss": "3gpp-uma"}, None),
    ],
)
def test_what_may_surprise_gets_one_warning(keys, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        review_scenario(Study().overridden(keys.items()).scenario)
    assert [message in str(each.message) for each in caught] == [True] * bool(message)
