"""The draws against plain full-length vectors, closed forms and other people's results."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from scipy import stats

import mimo_jax as mj
from mimo_jax.backend.context import eagerly, to_numpy
from mimo_jax.channel.cellular.power_model import compute_budget
from mimo_jax.channel.real_basis import build_correlation
from mimo_jax.phy.estimation import compute_error_covariance
from mimo_jax.scenario.layouts import build_layout
from mimo_jax.scenario.study import Study, preset
from mimo_jax.scenario.task import Task
from mimo_jax.sources.cellular_draws import draw_task
from tests import oracle
from tests.marks import slow_cases

TRIALS = 2048
# Close cells and noisy pilots, so that contamination and noise both matter.
SMALL = {
    "users": 2,
    "site_distance": 200,
    "cell_radius": 100,
    "shadowing_db": 2,
    "association": "nearest",
    "reference_gain_db": 0,
    "path_loss_exponent": 4,
    "noise_density_dbm": -40,
    "noise_figure_db": 0,
    "pilot_power": 0.1,
}


def drawn(trials, source=None, **keys):
    point = (preset(source) if source else Study()).overridden(keys.items()).scenario.point(())
    with eagerly():
        task = Task((((), point),), range(trials), (1, trials), 0, "float64", ())
        return point, to_numpy(draw_task(task, {"beta", "balls", "position"}))


@pytest.mark.parametrize(
    "keys",
    [
        {"estimator": "paper", "uncertainty_scale": "relative"},
        {"estimator": "perfect", "precoder": "m-mmse", "uncertainty_scale": "absolute"},
        {"estimator": "mmse", "uncertainty_scale": "outage"},
        {"estimator": "mmse", "precoder": "m-mmse", "pilot_reuse": 2, "uncertainty_scale": "relative"},
        {"fading": "local-scattering", "estimator": "mmse", "precoder": "m-mmse", "uncertainty_scale": "outage"},
        *slow_cases(
            {"estimator": "ls", "precoder": "rzf"},
            {"estimator": "ls", "precoder": "m-mmse", "pilot_reuse": 2},
            {"fading": "local-scattering", "estimator": "ls", "precoder": "m-mmse", "pilot_reuse": 2},
            {"fading": "local-scattering", "estimator": "perfect", "precoder": "zf", "uncertainty_scale": "relative"},
        ),
    ],
    ids=lambda keys: " ".join(map(str, keys.values())),
)
def test_gains_have_the_law_of_full_length_vectors(keys):
    rng = np.random.default_rng(0)
    for antennas in [5] if "fading" in keys else [1, 3, 9]:
        point, (problem, position) = drawn(TRIALS, **SMALL, **keys, antennas=antennas, uncertainty=0.2, bound="none")
        beta, ridge = problem.beta, problem.noise[0, 0] / point["pilot_power"]
        correlation = beta[..., None, None] * np.eye(antennas)
        if "fading" in keys:
            path = position[:, None] - np.array([[0, 0], [0, 200], [0, 400]])[:, None, None]
            correlation = oracle.local_scattering(
                beta, np.arctan2(path[..., 1], path[..., 0]), np.radians(10), antennas
            )
        reuse = point["pilot_reuse"]
        model = (point["estimator"], point["precoder"], np.arange(3) % reuse, ridge / (2 * reuse), ridge)
        estimate, channel, error, beams = oracle.full_length_draw(rng, correlation, beta, *model)
        if point["uncertainty_scale"] == "outage":
            basis = np.linalg.qr(beams.swapaxes(-1, -2))[0][:, :, None, None]
            variance = np.linalg.eigvalsh(basis.conj().swapaxes(-1, -2) @ error @ basis)[..., -1]
            radius2 = variance * stats.gamma(min(2, antennas)).ppf(0.99 ** (1 / 3))
        else:
            sizes = {"large-scale": beta, "relative": (np.abs(estimate) ** 2).sum(-1), "absolute": np.ones_like(beta)}
            radius2 = 0.2 * sizes[point["uncertainty_scale"]]
        if channel is None:
            channel = estimate + np.sqrt(radius2)[..., None] * oracle.unit(oracle.normal(rng, *estimate.shape))
        plain = [
            np.abs(np.einsum("tbjm,tbckm->tckbj", beams.conj(), h)).reshape(-1, 6, 6) ** 2 for h in (estimate, channel)
        ]

        def features(gain, true, radius2, beta=beta):
            scale = np.repeat(beta.reshape(-1, 3, 6).swapaxes(1, 2), 2, axis=2)
            joint = [true[:, 0, 0] / gain[:, 0, 0], true[:, 2, 0] / true[:, 4, 0], radius2[:, 0, 0, 0] / gain[:, 0, 0]]
            columns = [
                (gain / scale).reshape(-1, 36).T,
                (true / scale).reshape(-1, 36).T,
                (radius2 / beta).reshape(-1, 18).T,
                joint,
            ]
            return np.round(np.log(np.concatenate(columns) + 1e-12), 6)

        ours, theirs = (
            features(problem.gain, problem.true_gain, problem.uncertainty_set.radius**2),
            features(*plain, radius2),
        )
        assert stats.ks_2samp(ours, theirs, axis=1, method="asymp").pvalue.min() > 1e-5
        # Both share their drops, so the paired means are a far sharper test.
        difference = ours - theirs
        assert (np.abs(difference.mean(1)) <= 4.7 * difference.std(1) / np.sqrt(TRIALS) + 1e-6).all()


@pytest.mark.parametrize(("layout", "cells", "wrap"), [("line", 3, False), ("grid", 4, True), ("hex", 7, True)])
def test_users_are_uniform_and_gains_follow_the_path_loss(layout, cells, wrap):
    keys = {"layout": layout, "cells": cells, "wrap_around": wrap, "users": 2, "min_distance": 200}
    keys |= {"association": "nearest", "reference_gain_db": 0, "path_loss_exponent": 4}
    _, (problem, position) = drawn(1024, **keys)
    stations, copies, *_ = build_layout(layout, cells, wrap, 1)
    # The same cells by rejection: nearest to the middle of a lattice of stations.
    points = np.random.default_rng(0).uniform(-600, 600, (40_000, 2)) @ [1, 1j]
    neighbours = 1000 * np.exp(2j * np.pi * np.arange(12) / {"grid": 4, "hex": 6, "line": 1}[layout])
    inside = np.abs(points) < (500 if layout == "line" else np.abs(points[:, None] - neighbours).min(1))
    plain, ours = points[inside & (np.abs(points) > 200)], ((position - 1000 * stations[:, None]) @ [1, 1j]).ravel()
    for measure in (np.abs, np.angle, np.real):
        assert stats.ks_2samp(measure(ours), measure(plain)).pvalue > 1e-3
    paths = position[:, None, :, :, None] - 1000 * (stations[:, None] + copies)[:, None, None]
    shadowing = 10 * np.log10(problem.beta * (np.linalg.norm(paths, axis=-1).min(-1) / 50) ** 4)
    assert stats.kstest(shadowing.ravel() / 8, "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("layout", "cells", "reuses"), [("grid", 16, (2, 4)), ("hex", 19, (3, 4, 7)), ("hex", 37, (3, 4, 7))]
)
def test_wrapped_cells_are_all_alike_and_neighbours_differ_in_pilots(layout, cells, reuses):
    for reuse in reuses:
        stations, copies, sides, group = build_layout(layout, cells, True, reuse)
        distance = np.linalg.norm(stations[:, None, None] - stations[:, None] + copies, axis=-1)
        np.testing.assert_allclose(np.ptp(np.sort(distance.min(-1)), axis=0), 0, atol=1e-12)
        assert (np.isclose(distance, 1).sum((1, 2)) == sides).all() and len(set(group)) == reuse
        assert not (np.isclose(distance[..., 0], 1) & (group[:, None] == group)).any()


def test_strongest_association_holds_for_every_user():
    beta = mj.draw("robust", trials=256).beta
    assert (beta.argmax(1) == np.arange(3)[:, None]).all()


def test_the_real_correlation_matrix_is_the_complex_one_in_another_basis():
    bearing, beta = np.array([0.3, 1.55, -2.0]), np.array([1.0, 2.0, 0.5])
    matrices = oracle.local_scattering(beta, bearing, 0.2, 7)
    with eagerly():
        real = np.asarray(build_correlation(jnp.asarray(matrices[:, 0]), 0, True))
    basis = (np.eye(7) + 1j * np.eye(7)[::-1]) / np.sqrt(2)
    np.testing.assert_allclose(basis @ real @ basis.conj().T, matrices, atol=1e-14)


def test_a_correlation_of_rank_one_still_has_a_factor():
    keys = {"fading": "local-scattering", "angular_spread_deg": 0, "cells": 1, "users": 4, "antennas": 256}
    assert np.isfinite(mj.draw(**keys, trials=16).gain).all()


def test_the_power_model_by_hand():
    point = preset("textbook").overridden({"antennas": 20, "precoder": "zf"}.items()).scenario.point(())
    multiplications = (190 + 4 / 3) * 200 + 10 * (200 + 400) + (6000 + 200) / 2 + 330
    budget = compute_budget(point)
    assert budget["circuit_power"] == pytest.approx(
        16 * (10.2 + 8 + 2 + 6e7 * multiplications / (200 * 75e9)) + 160 * 0.1 / 0.4 * 10 / 200
    )
    assert budget["bandwidth"] == pytest.approx(19e6) and budget["noise"] == pytest.approx(10**-12.4, rel=0.01)


@pytest.mark.parametrize("link", ["downlink", pytest.param("uplink", marks=pytest.mark.slow)])
def test_pilots_and_data_each_pay_for_their_share_of_the_block(link):
    keys = {"link": link, "antennas": 100, "bound": "none", "min_rate": 0, "starts": 1, "trials": 16}
    results = mj.sweep("robust", **keys, pilot_power=[1e-4, 0.3, 1e3], progress=False)
    radiated = (195 * results.power.sum(["cell", "user"]) + 5 * 15 * results.pilot_power) / 200
    consumed = radiated / 0.4 + 3 * (10.2 + 100 * 0.4 + 5 * 0.2)
    np.testing.assert_allclose(results.energy_efficiency, results.sum_rate / consumed, rtol=1e-9)
    assert (results.true_rate.sum(["cell", "user"]) / consumed).mean("trial").values.argmax() == 1
    problem = mj.draw("robust", **keys, pilot_power=0.3)[0]
    power = results.power.values[1, 0].ravel()
    best = oracle.optimum(problem, "efficiency", np.maximum(power, 1e-9))
    assert np.log(results.energy_efficiency[1, 0]) == pytest.approx(best, abs=1e-6)


@pytest.mark.slow
def test_design_rates_are_missed_no_more_often_than_the_outage_allows():
    results = mj.sweep("robust", antennas=100, bound="triangle", outage=[0.01, 0.3], trials=10_000, progress=False)
    summary = mj.summarize(results)
    assert (summary.feasible_share * 150_000 > 1e5).all()
    assert (summary.below_promise_share < summary.outage).all()


def test_curves_match_the_reference(reference):
    for case in json.loads((reference / "curves.json").read_text()):
        share, mean, error, trials = (
            case.pop(name) for name in ("feasible_share", "mean_efficiency", "standard_error", "trials")
        )
        efficiency = mj.sweep("paper", **case, trials=4096, progress=False).energy_efficiency.values
        feasible = efficiency[~np.isnan(efficiency)]
        assert abs(feasible.mean() - mean) <= 4 * np.hypot(error, feasible.std() / np.sqrt(len(feasible)))
        pooled = (share * trials + len(feasible)) / (trials + 4096)
        assert abs(len(feasible) / 4096 - share) <= 4 * np.sqrt(pooled * (1 - pooled) * (1 / trials + 1 / 4096))


def test_the_textbooks_correlations_give_its_error_covariances(reference):
    book = scipy.io.loadmat(reference / "textbook" / "four_cells.mat")
    correlation, expected = (book[name].transpose(4, 3, 2, 0, 1) for name in ("R", "C"))
    factor = np.linalg.cholesky(correlation.sum(1, keepdims=True) + np.eye(16) / 300) + 0 * correlation
    with eagerly():
        found = np.asarray(compute_error_covariance(jnp.asarray(correlation), jnp.asarray(factor)))
    assert (np.abs(found - expected).max((-2, -1)) <= 1e-8 * np.abs(expected).max((-2, -1))).all()


@pytest.mark.slow
def test_the_textbook_preset_gives_its_spectral_efficiency():
    # Björnson, Hoydis and Sanguinetti's code at M = 20, over 30 drops: mean and standard error.
    book = {"mr": (10.00, 0.09), "zf": (14.11, 0.17), "rzf": (15.42, 0.14), "m-mmse": (17.27, 0.15)}
    results = mj.sweep("textbook", antennas=20, solver="equal", precoder=list(book), trials=16, progress=False)
    for precoder, (mean, error) in book.items():
        ours = results.sum_rate.sel(precoder=precoder).values / 16 / 20e6
        assert abs(ours.mean() - mean) <= 3 * np.hypot(error, ours.std(ddof=1) / 4)
