"""Under `jit` without x64, a problem made from channels has the rates of double precision, or is `INVALID`."""

import jax
import numpy as np
import pytest

import mimo_jax as mj
from tests import oracle
from tests.marks import slow_cases

SNR_DB = np.arange(0, 181, 10)
NOISE = 10.0 ** (-SNR_DB / 10)


def make_problem(kind, estimate, noise, **choices):
    budget = {"regularization": noise, "noise": noise[:, None], "max_power": 1}
    if kind == "channels":
        return mj.Problem.from_channels(estimate[:, 0], **budget, **choices)
    if kind == "realizations":
        return mj.Problem.from_realizations(estimate, estimate, **budget, **choices)
    budget["regularization"] = noise[:, None]
    channel = estimate[:, :, 0] + 0.1 * estimate[:, :, 1]  # with an error, the own gains have a variance
    return mj.Problem.from_cell_free(estimate[:, :, 0], channel, 1, **budget, **choices)


def draw_estimates(cells, count):
    estimate = oracle.normal(np.random.default_rng(0), 20, cells, cells, 3, 16)
    return np.broadcast_to(estimate, (count, *estimate.shape))


@pytest.mark.parametrize(
    ("kind", "cells", "choices", "least_valid_db"),
    [
        ("channels", 2, {"precoder": "m-mmse"}, 80),
        ("cell-free", 2, {"processing": "distributed", "link": "uplink"}, 40),
        *slow_cases(
            ("channels", 1, {"precoder": "zf"}, 80),
            ("channels", 2, {"precoder": "m-mmse", "link": "uplink", "error_covariance": 1e-20 * np.eye(16)}, 80),
            ("realizations", 1, {"precoder": "rzf"}, 80),
            ("cell-free", 2, {"processing": "centralized"}, 40),
        ),
    ],
)
def test_rates_are_right_or_invalid_at_every_snr(kind, cells, choices, least_valid_db):
    noise = NOISE[:13] if kind == "cell-free" else NOISE
    estimate, choices = draw_estimates(cells, len(noise)), choices | ({"bound": "none"} if kind == "channels" else {})

    def evaluate(estimate):
        return mj.evaluate(make_problem(kind, estimate, noise, **choices), 0.25)

    with jax.enable_x64(False):
        single = jax.jit(evaluate)(estimate)
    valid = np.asarray(single.status != mj.Status.INVALID)
    assert valid[SNR_DB[: len(noise)] <= least_valid_db].all() and not valid[-1]
    np.testing.assert_allclose(np.asarray(single.rate)[valid], evaluate(estimate).rate[valid], rtol=2e-3)


def test_m_mmse_tends_to_zero_forcing_all_users_in_double_precision():
    estimate = draw_estimates(2, len(NOISE))
    gain = make_problem("channels", estimate, NOISE, precoder="m-mmse", bound="none").gain[-1]
    every = estimate[0, 0].reshape(2, 6, 16)
    expected = 1 / np.linalg.inv(every.conj() @ every.mT).diagonal(axis1=1, axis2=2).real
    np.testing.assert_allclose(gain.diagonal(), np.append(expected[0, :3], expected[1, 3:]), rtol=1e-10)
    assert (gain - np.diag(gain.diagonal())).max() < 1e-6 * NOISE[-1]
