"""Drawn cell-free networks: the drop, the correlation, the estimates and the gains."""

import jax
import numpy as np
import pytest
from scipy.special import j0

import mimo_jax as mj
from mimo_jax.backend.context import eagerly
from mimo_jax.channel.cell_free.config import Geometry, Model, Radio
from mimo_jax.channel.cell_free.correlation import compute_first_row
from mimo_jax.channel.cell_free.drop import build_drop, draw_drop
from mimo_jax.channel.cell_free.fading import compute_statistics, draw_fading, draw_gains
from mimo_jax.channel.random import Stream, derive_key
from tests.cell_free import oracle
from tests.marks import slow_cases

BOOK_NOISE_DBM = -174 + 10 * np.log10(20e6) + 7
SMALL = Model(5, 3, 4, 2, True, "local-scattering", "mmse", "downlink", "centralized", "p-mmse")
GEOMETRY = Geometry(200.0, 10.0, 1.0, -30.5 - BOOK_NOISE_DBM, 3.67, 4.0, 9.0)
RADIO = Radio(realizations=np.int32(13), angular_spread=np.radians(15), pilot_noise=1 / 200, snr=100.0, exponent=0.5)


def compiled(function, *arguments):
    with eagerly():
        return jax.tree.map(np.asarray, jax.jit(function)(*arguments))


def stream(trial=0):
    return Stream(derive_key(1), np.uint32(trial))


def book_drops(reference, name):
    """A file's numbers with a drop axis, and the model, geometry and radio that they were made with."""
    data = dict(np.load(reference / "uplink-cell-free" / f"cellfree_{name}.npz"))
    places = [
        data[key].reshape(-1, *data[key].shape[-2:]) for key in ("ap_position", "user_position", "shadowing_normal")
    ]
    (aps, users), pilots = data["serves"].shape[-2:], int(data["pilots"])
    model = SMALL._replace(access_points=aps, antennas=int(data["antennas"]), users=users, pilots=pilots)
    radio = RADIO._replace(realizations=np.int32(data["draws"]), pilot_noise=1 / (100 * pilots))
    return data, places, model, GEOMETRY._replace(area_side=float(data["side"])), radio


@pytest.mark.parametrize("name", ["drops", pytest.param("large", marks=pytest.mark.slow)])
def test_gains_pilots_and_clusters_are_the_books(reference, name):
    data, places, model, geometry, _ = book_drops(reference, name)
    drops = compiled(jax.vmap(lambda *place: build_drop(model, geometry, *place)), *places)
    np.testing.assert_allclose(10 * np.log10(drops.beta), data["beta_db"], atol=1e-9)
    np.testing.assert_array_equal(drops.pilot, data["pilot"])
    np.testing.assert_array_equal(drops.serves, data["serves"])


def test_correlation_and_error_covariance_are_the_books(reference):
    data, places, model, geometry, radio = book_drops(reference, "small")
    found = compiled(
        lambda *place: compute_statistics(model, radio, build_drop(model, geometry, *place)), *(x[0] for x in places)
    )
    basis = (np.eye(2) + 1j * np.eye(2)[::-1]) / np.sqrt(2)
    for name in ("correlation", "error_covariance"):
        np.testing.assert_allclose(basis @ getattr(found, name) @ basis.conj().T, data[name], rtol=1e-8)


def test_the_correlation_of_a_large_array_is_the_integral():
    azimuth, elevation, spread = np.array([0.3, -2.0]), np.array([0.9, 0.05]), np.radians(20)
    angle = np.linspace(-8, 8, 801)
    weight = np.exp(-(angle**2) / 2) / np.exp(-(angle**2) / 2).sum()
    projection = np.sin(azimuth[:, None, None] + spread * angle[:, None]) * np.cos(
        elevation[:, None, None] + spread * angle
    )
    rows = compiled(
        jax.vmap(lambda spread: compute_first_row(azimuth, elevation, spread, 32)), np.array([spread, 0, 50])
    )
    for lag in (0, 1, 7, 31):
        np.testing.assert_allclose(rows[0, :, lag], np.exp(1j * np.pi * lag * projection) @ weight @ weight, atol=1e-12)
    phase = np.pi * np.arange(32)
    np.testing.assert_allclose(rows[1], np.exp(1j * phase * (np.sin(azimuth) * np.cos(elevation))[:, None]), atol=1e-12)
    np.testing.assert_allclose(rows[2, 0], j0(phase / 2) ** 2, atol=1e-12)


def test_shadowing_is_correlated_between_users_but_not_between_access_points():
    model = SMALL._replace(access_points=4000, wrap_around=False)
    drop = compiled(lambda s: draw_drop(s, model, GEOMETRY._replace(area_side=20.0)), stream())
    distance = np.sqrt(((drop.position - drop.ap_position[:, None]) ** 2).sum(-1) + 100)
    shadowing = 10 * np.log10(drop.beta) - GEOMETRY.reference_gain_db + 36.7 * np.log10(distance)
    apart = np.linalg.norm(drop.position - drop.position[:, None], axis=-1)
    np.testing.assert_allclose(shadowing.T @ shadowing / 4000 / 16, 2 ** (-apart / 9), atol=0.07)
    assert abs(np.corrcoef(shadowing[1:, 0], shadowing[:-1, 0])[0, 1]) < 0.05
    np.testing.assert_allclose(np.quantile(drop.ap_position, [0, 0.25, 0.5, 1]), [0, 5, 10, 20], atol=0.4)


def drawn_vectors(model, batches):
    """The drop, its statistics, and its estimates and channels as [draw, ap, user, antenna]."""

    def draw(s):
        drop, radio = draw_drop(s, model, GEOMETRY), RADIO._replace(realizations=10 * batches)
        statistics = compute_statistics(model, radio, drop)
        return drop, statistics, jax.lax.map(draw_fading(s, model, radio, drop, statistics).batch, np.arange(batches))

    drop, statistics, vectors = compiled(draw, stream())
    vectors = [x.reshape(-1, *x.shape[2:]) for x in vectors]
    return drop, statistics, *((x[..., 0, :] + 1j * x[..., 1, :]).swapaxes(2, 3) for x in vectors)


@pytest.mark.parametrize(
    ("fading", "estimator"), [("local-scattering", "mmse"), pytest.param("iid", "ls", marks=pytest.mark.slow)]
)
def test_channels_and_errors_have_their_covariances(fading, estimator):
    drop, statistics, estimate, channel = drawn_vectors(SMALL._replace(fading=fading, estimator=estimator), 1000)

    def covariance(x, y):
        return np.einsum("dlkm,dlkn->lkmn", x, y.conj()) / len(x)

    def scale(x):
        return np.sqrt((abs(x) ** 2).mean((0, 3)))[..., None, None]

    error = channel - estimate
    assert (abs(covariance(channel, channel) - statistics.correlation) < 0.1 * scale(channel) ** 2).all()
    assert (abs(covariance(error, error) - statistics.error_covariance) < 0.1 * scale(error) ** 2).all()
    np.testing.assert_allclose(np.trace(statistics.correlation, axis1=2, axis2=3), 3 * drop.beta)
    # An MMSE error is orthogonal to the estimate, and a least-squares error to the channel.
    other = estimate if estimator == "mmse" else channel
    assert (abs(covariance(error, other)) < 0.1 * scale(error) * scale(other)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("processing", "estimator"), [("centralized", "mmse"), ("distributed", "perfect")])
def test_drawn_gains_are_the_oracles_for_the_same_channels(backend, processing, estimator):
    model = SMALL._replace(processing=processing, estimator=estimator)
    drop, statistics, estimate, channel = drawn_vectors(model, 4)
    found = compiled(lambda s: draw_gains(s, model, RADIO, draw_drop(s, model, GEOMETRY)), stream())
    link_power = drop.serves * drop.beta**0.5 / (drop.serves * drop.beta**0.5).sum(1, keepdims=True)
    for gains, draws in zip(found, (slice(0, 13), slice(20, 33)), strict=True):  # the design's, then the held-out ones
        arrays = estimate[draws], channel[draws], statistics.error_covariance, drop.serves, np.full(4, 100.0)
        expected = oracle.fields(*arrays, "downlink", processing, "p-mmse", link_power)
        for name in gains._asdict().keys() - {"weighting"}:
            np.testing.assert_allclose(getattr(gains, name), expected[name], rtol=1e-8, err_msg=name)


@pytest.mark.parametrize(
    ("link", "processing", "estimator"),
    [
        ("downlink", "centralized", "mmse"),
        *slow_cases(("uplink", "distributed", "ls"), ("downlink", "distributed", "perfect")),
    ],
)
def test_the_closed_form_of_maximum_ratio_is_the_limit_of_many_draws(link, processing, estimator):
    model = SMALL._replace(link=link, processing=processing, estimator=estimator, precoder="mr")
    drop, statistics, estimate, channel = drawn_vectors(model, 10_000)
    design, truth = compiled(lambda s: draw_gains(s, model, RADIO, draw_drop(s, model, GEOMETRY)), stream())
    link_power = drop.serves * drop.beta**0.5 / (drop.serves * drop.beta**0.5).sum(1, keepdims=True)
    arrays = estimate, channel, statistics.error_covariance, drop.serves, np.full(4, 100.0)
    for name, expected in oracle.fields(*arrays, link, processing, "mr", link_power).items():
        np.testing.assert_allclose(getattr(design, name), expected, rtol=0.04, err_msg=name)
    np.testing.assert_array_equal(truth.gain, design.gain)


def standard_errors_apart(ours, theirs):
    return (ours.mean() - theirs.mean()) / np.sqrt(ours.var(ddof=1) / len(ours) + theirs.var(ddof=1) / len(theirs))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "processing"), [("ul_central", "centralized"), ("ul_local", "distributed")])
def test_new_fading_in_the_books_drops_gives_its_rates(reference, name, processing):
    """Paired drop by drop, this is far more sensitive than a comparison of new drops."""
    data, places, model, geometry, radio = book_drops(reference, "drops")
    model = model._replace(link="uplink", processing=processing)

    def draw(place):
        return draw_gains(Stream(derive_key(1), place[0]), model, radio, build_drop(model, geometry, *place[1:]))[0]

    gains = compiled(lambda *places: jax.lax.map(draw, places), np.arange(30, dtype=np.uint32), *places)
    ours = [0.975 * oracle.spectral_efficiency(*pair, np.full(10, 100)) for pair in zip(*gains[:2], strict=True)]
    difference = (ours - data[f"{name}_full_se"]).mean(1)
    assert abs(difference.mean()) < 3 * difference.std(ddof=1) / np.sqrt(30) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "processing", "solver", "name"),
    [
        ("uplink", "centralized", "equal", "ul_central_full_se"),
        ("uplink", "distributed", "equal", "ul_local_full_se"),
        ("downlink", "centralized", "fractional", "se_dl_pmmse"),
        ("downlink", "distributed", "fractional", "se_dl_lpmmse"),
    ],
)
def test_new_drops_give_the_books_mean_rates(reference, link, processing, solver, name):
    theirs = np.load(reference / "uplink-cell-free" / "cellfree_drops.npz")[name]
    sizes = {"access_points": 25, "users": 10, "pilots": 5, "area_side": 500, "realizations": 50}
    problem = mj.draw("cell-free", **sizes, link=link, processing=processing, trials=120)
    ours = mj.solve(problem, solver=solver).rate / 20e6
    assert abs(standard_errors_apart(ours.mean(1), theirs.mean(1))) < 3
