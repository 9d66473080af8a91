"""Whole vectors are the very draws whose projections a sweep uses, and have the right law outside the beams' span."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mimo_jax.backend.context import eagerly, to_numpy
from mimo_jax.channel.cellular import config, laws, trial
from mimo_jax.channel.cellular.observation import plan_batches
from mimo_jax.channel.random import Stream, derive_key
from tests.channel.test_draws import SMALL
from tests.channel.test_standard import point_of

HARDENING = {"rate_model": "hardening", "realizations": 27, "precoder": "rzf", "averaging": "sampled"}


def drawn(trials, **keys):
    point = point_of(**SMALL, **keys, max_antenna_power=1)
    model, radio = config.make_model(point), config.make_radio(point)

    def one(number, radio):
        stream = Stream(derive_key(0), number)
        drop, fading = trial.draw_shared(stream, model, config.make_geometry(point))
        batches = np.arange(plan_batches(model)[0])
        vectors = jax.lax.map(lambda i: trial.draw_vectors(model, radio, drop, stream, keys["antennas"], i), batches)
        kept = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: model.realizations or 1], vectors)
        return drop.beta, trial.draw_csi(model, radio, drop, fading), kept

    with eagerly():
        return to_numpy(jax.jit(jax.vmap(one, (0, None)))(np.arange(trials, dtype=np.uint32), radio))


def project(beams, vectors):
    return np.einsum("tdbmj,tdbckm->tdbckj", beams.conj(), vectors)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"estimator": "perfect", "uncertainty_scale": "relative", "antennas": 5},
        {"estimator": "ls", "precoder": "m-mmse", "pilot_reuse": 2, "antennas": 3},
        {"estimator": "perfect", "fading": "local-scattering", "antennas": 3},
        {"estimator": "perfect", "fading": "rician", "uncertainty_scale": "relative", "antennas": 3},
    ],
    ids=str,
)
def test_vectors_project_to_the_observation(keys):
    _, csi, vectors = drawn(2, **keys)
    np.testing.assert_allclose(project(vectors.beams, vectors.estimate)[:, 0], csi.estimated, rtol=1e-8)
    np.testing.assert_allclose(project(vectors.beams, vectors.error)[:, 0], csi.error, rtol=1e-8)
    np.testing.assert_allclose(np.abs(vectors.beams[:, 0]) ** 2, csi.antenna_share, rtol=1e-8)
    if keys["estimator"] == "perfect":
        np.testing.assert_allclose(np.linalg.norm(vectors.error[:, 0], axis=-1), csi.unit_radius, rtol=1e-8)
    if "uncertainty_scale" in keys:
        np.testing.assert_allclose(np.linalg.norm(vectors.estimate[:, 0], axis=-1), csi.unit_radius, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("fading", ["iid", "local-scattering", "rician"])
def test_vectors_average_to_the_moments_and_have_the_links_gains(fading):
    beta, moments, vectors = drawn(64, **HARDENING, fading=fading, estimator="mmse", pilot_reuse=2, antennas=4)
    channel = vectors.estimate + vectors.error
    np.testing.assert_allclose(project(vectors.beams, channel).mean(1), moments.design.mean, rtol=1e-8)
    white = channel / np.sqrt(beta[:, None, ..., None])
    covariance = np.einsum("tdbckm,tdbckn->bckmn", white, white.conj()) / (64 * 27)
    error = covariance - np.eye(4) if fading == "iid" else np.diagonal(covariance, axis1=-2, axis2=-1) - 1
    assert np.abs(error).max() < 4.5 / np.sqrt(64 * 27)


def test_a_new_law_gets_its_draws_and_its_estimator(monkeypatch):
    """It has a mean and a correlation at once, which no built-in model has."""
    row, mean = (0.6 * np.exp(1j)) ** np.arange(3), np.array([1, 2j, -0.5])

    def describe(model, radio, drop):
        return laws.ChannelLaw(drop.beta, jnp.ones((3, 2, 1)) * row, jnp.sqrt(drop.beta)[..., None] * mean)

    monkeypatch.setitem(laws.LAWS, "rician", describe)
    beta, csi, vectors = drawn(512, fading="rician", estimator="mmse", antennas=3)
    channel, error = (x[:, 0] / np.sqrt(beta[..., None]) for x in (vectors.estimate + vectors.error, vectors.error))
    scattered, limit = (channel - mean).reshape(-1, 3), 4.5 / np.sqrt(512 * 18)
    assert abs(scattered.mean(0)).max() < limit
    np.testing.assert_allclose(scattered[:, 0] @ scattered.conj() / len(scattered), row, atol=limit)
    estimate, error = (channel - error).reshape(-1, 3), error.reshape(-1, 3)
    assert abs(estimate.T @ error.conj() / len(error)).max() < 2 * limit  # an MMSE error is orthogonal to its estimate
    variance = np.diagonal(csi.error_covariance, axis1=-2, axis2=-1).real
    assert (abs(csi.error) ** 2 / variance).mean() == pytest.approx(1, abs=limit)
