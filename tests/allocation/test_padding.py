"""Absent users change no status and no answer."""

import dataclasses

import jax
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.allocation.evaluation import compute_rates
from mimo_jax.allocation.options import parse_options
from mimo_jax.allocation.padding import Grid, pad
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.backend.context import eagerly
from tests.cases import channels
from tests.optimality.problems import varied

slow = pytest.mark.slow
LIMITS = {
    "cells": {"constraint_matrix": None, "cell": [0, 0, 0, 0, 1, 1]},
    "links": {"constraint_matrix": None, "max_power": np.linspace(0.5, 2, 6)},
    "matrix": {},
}


def assert_padding_changes_nothing(problem, **choices):
    rows, cells = len(problem.gain), 2
    options = parse_options(**choices)
    with eagerly(gains=10**6):
        assert pad(problem, Grid(cells, 5, 4)).problem.noise.shape == (rows, 10)
        plain, padded = (
            jax.tree.map(np.asarray, solve_rows(problem, np.ones(rows, bool), options._replace(room=room)).solution)
            for room in (Grid(cells, 1), Grid(cells, 5, 4))  # nothing fits the first
        )
        rates = compute_rates(problem, padded.power, Grid(cells, 5))
    np.testing.assert_array_equal(padded.status, plain.status)
    np.testing.assert_allclose(padded.objective_value, plain.objective_value, rtol=1e-5)
    np.testing.assert_allclose(padded.rate, plain.rate, atol=1e-3)
    has_powers = np.isfinite(plain.sum_rate)
    np.testing.assert_allclose(rates[has_powers], padded.rate[has_powers], atol=1e-5)
    assert has_powers.mean() > 0.4


@pytest.mark.parametrize(
    ("limits", "choices"),
    [
        ("cells", {}),
        pytest.param("links", {"objective": "sum-rate"}, marks=slow),
        pytest.param("matrix", {"objective": "sum-rate", "starts": 9}, marks=slow),
        pytest.param("cells", {"objective": "max-min", "when_infeasible": "relax"}, marks=slow),
        pytest.param("cells", {"objective": "proportional-fair"}, marks=slow),
        pytest.param("cells", {"solver": "subgradient", "starts": 1}, marks=slow),
        ("cells", {"solver": "equal"}),
    ],
)
def test_problems_with_many_local_optima(limits, choices):
    problem = varied(64, users=6, **LIMITS[limits])
    floors = problem.min_rate * np.resize([0, 0.2, 1], 64)[:, None]
    assert_padding_changes_nothing(dataclasses.replace(problem, min_rate=floors), **choices)


@slow
@pytest.mark.parametrize(("bound", "link"), [("exact", "downlink"), ("quantile", "downlink"), ("quantile", "uplink")])
def test_bounds_whose_gains_depend_on_the_powers(bound, link):
    fields = {"noise": 0.01, "max_power": 1, "min_rate": 0.1, "circuit_power": 1, "error_variance": 0.003}
    assert_padding_changes_nothing(mj.Problem.from_channels(channels(), bound=bound, link=link, **fields), starts=1)
