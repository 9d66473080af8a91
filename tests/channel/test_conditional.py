"""`averaging = conditional` against draws of every channel, which `test_draws` checks against NumPy."""

import numpy as np
import pytest

import mimo_jax as mj
from tests.marks import slow_cases

NETWORK = {"layout": "line", "wrap_around": False, "cell_radius": 125, "cells": 3, "users": 2, "antennas": 5}
KEYS = NETWORK | {"pilot_power": 0.002, "trials": 2}


@pytest.mark.parametrize(
    ("keys", "backend"),
    [
        ({"precoder": "m-mmse", "estimator": "ls", "pilot_reuse": 2, "max_antenna_power": 0.3}, "cpu"),
        *slow_cases(
            ({"precoder": "m-mmse", "link": "uplink"}, "gpu"),
            ({"precoder": "mr", "pilot_reuse": 3}, "cpu"),
            ({"precoder": "zf", "pilot_reuse": 2}, "cpu"),
        ),
    ],
    indirect=["backend"],
)
def test_it_has_the_means_of_sampling(keys, backend):
    ours, sampled = (
        mj.draw("textbook", **KEYS, **keys, realizations=100_001, averaging=name) for name in ("conditional", "sampled")
    )
    np.testing.assert_array_equal(ours.beta, sampled.beta)
    own = np.eye(6, dtype=bool)
    standard_error = np.sqrt((ours.self_interference + sampled.self_interference) / 100_001)
    assert (np.abs(ours.gain[:, own] ** 0.5 - sampled.gain[:, own] ** 0.5) < 4 * standard_error).all()
    # The other gains are means of nearly exponential numbers, with a standard error of about 0.3% each.
    np.testing.assert_allclose(ours.gain[:, ~own], sampled.gain[:, ~own], rtol=0.025)
    np.testing.assert_allclose(ours.self_interference, sampled.self_interference, rtol=0.025)
    if "max_antenna_power" in keys:
        np.testing.assert_allclose(ours.constraint_matrix, sampled.constraint_matrix, rtol=0.025)


def test_surplus_draws_of_the_last_batch_do_not_count():
    keys = KEYS | {"max_antenna_power": 0.3, "realizations": 27, "averaging": "conditional"}
    np.testing.assert_allclose(mj.draw("textbook", **keys).constraint_matrix[:, 3:].sum(1), 1, rtol=1e-12)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"fading": "iid"}, "needs fading = local-scattering"),
        ({"estimator": "perfect"}, "needs estimator = mmse or ls"),
        ({"rate_model": "instantaneous"}, "needs rate_model = hardening"),
        ({"precoder": lambda estimate: estimate}, "needs a built-in precoder"),
        ({"save": "beams"}, "store one fading draw a trial"),
        ({"source": "cell-free"}, "for cellular layouts"),
    ],
)
def test_it_is_refused_where_it_has_no_meaning(keys, cause):
    with pytest.raises(mj.InputError, match=cause):
        mj.sweep(**{"source": "textbook"} | keys, averaging="conditional", trials=1, progress=False)
