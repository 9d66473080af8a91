"""A kernel that is compiled for more users and antennas draws the very trials of the true sizes."""

import jax
import numpy as np
import pytest

from mimo_jax.backend.context import eagerly, to_numpy
from mimo_jax.scenario.task import Room, Task
from mimo_jax.sources.registry import find_source
from tests.channel.test_standard import point_of
from tests.marks import slow_cases

SCATTERING, HARDENING = {"fading": "local-scattering"}, {"rate_model": "hardening", "realizations": 27}
CELL_FREE = {"layout": "cell-free", "access_points": 4, "pilots": 2, "area_side": 300, "realizations": 23}


def draw(keys, room):
    task = Task((((), point_of(**keys)),), range(2), (1, 2), 3, "float64", (), room=room)
    with eagerly():
        problem, datasets = to_numpy(find_source(task.point).draw(task, {"beta", "balls", "position"}))
    leaves = {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path((problem, datasets))}
    # The basis of the beams' span is free, so only their inner products are compared.
    return problem.cell, {name: x.conj().mT @ x if name.endswith("beams") else x for name, x in leaves.items()}


@pytest.mark.parametrize(
    "keys",
    [
        {"precoder": "zf", "uncertainty_scale": "relative"},
        SCATTERING | {"estimator": "mmse", "precoder": "rzf"},
        CELL_FREE | {"precoder": "p-mmse"},
        *slow_cases(
            CELL_FREE | {"precoder": "m-mmse", "estimator": "ls", "processing": "distributed", "link": "uplink"},
            CELL_FREE | {"precoder": "mr", "estimator": "ls", "fading": "iid", "processing": "distributed"},
            CELL_FREE | {"precoder": "m-mmse", "estimator": "ls", "pilots": 4},
            {"estimator": "ls", "precoder": "m-mmse", "pilot_reuse": 2, "link": "uplink", "path_loss": "3gpp-umi"},
            HARDENING | SCATTERING | {"estimator": "ls", "precoder": "m-mmse", "pilot_reuse": 2},
            {"fading": "rician", "estimator": "ls", "precoder": "m-mmse", "layout": "hex", "cells": 7},
            HARDENING | {"estimator": "mmse", "precoder": "zf"},
            HARDENING | {"estimator": "paper", "precoder": "rzf"},
            HARDENING | SCATTERING | {"estimator": "ls", "precoder": "m-mmse", "averaging": "sampled"},
            SCATTERING | {"precoder": "zf", "link": "uplink"},
        ),
    ],
    ids=lambda keys: " ".join(map(str, keys.values())),
)
def test_the_room_changes_no_trial(keys):
    sizes = [{"users": 3 if "pilots" in keys else 2, "antennas": 4}]
    if keys["precoder"] == "rzf" and "rate_model" not in keys:
        sizes.append({"users": 3, "antennas": 2})
    for size in sizes:
        (cell, expected), (padded_cell, found) = (draw(keys | size, room) for room in (None, Room(5, 5, 7)))
        assert cell == padded_cell and found.keys() == expected.keys()
        for name, values in expected.items():
            assert found[name].shape == values.shape, name
            np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=1e-12 * abs(values).max(), err_msg=name)
