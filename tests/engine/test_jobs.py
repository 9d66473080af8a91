"""Points of many sizes share their kernels, and their trials do not notice."""

import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.backend import tiers
from mimo_jax.backend.compiler import compiler
from mimo_jax.backend.devices import Hardware
from mimo_jax.engine import chunk
from mimo_jax.engine.jobs import plan_jobs
from mimo_jax.engine.plan import plan_tasks
from mimo_jax.engine.run import plan_schema
from mimo_jax.scenario.study import Study
from mimo_jax.store.coverage import Coverage


def plan(trials, **keys):
    return plan_jobs(Study().overridden(keys.items()).scenario.points(), trials, ("status",), Hardware())


def list_rooms(jobs):
    return [job.groups[0].room.users if job.groups[0].room else job.groups[0].points[0][1].users for job in jobs]


def test_a_small_sweep_takes_one_room_and_a_long_one_pays_for_a_tight_fit():
    assert list_rooms(plan(64, users="2:1:11")) == [11]
    assert sorted(list_rooms(plan(10**8, users="2:1:11"))) == list(range(2, 12))
    assert 1 < len(plan(1000, users="1:1:150", cells=1, antennas=200)) < 30


def test_a_user_count_is_finished_before_many_others_have_had_a_turn():
    keys = {"users": "1:1:30", "cells": 1, "trials": 5000, "solver": lambda problem: problem.noise}
    schema = plan_schema(Study().overridden(keys.items()))
    counts = [task.point.users for task in plan_tasks(schema, Coverage(schema.study), Hardware())]
    spans = [counts[counts.index(count) : len(counts) - counts[::-1].index(count)] for count in range(1, 31)]
    assert len(counts) > 60 and max(len(set(span)) for span in spans) == 4


def test_every_point_is_in_one_job_whose_room_holds_it():
    jobs = plan(100, users=[2, 3, 40], antennas=[8, 9, 64], fading="local-scattering", solver=["auto", "equal"])
    placed = [(index, point, group.room) for job in jobs for group in job.groups for index, point in group.points]
    assert sorted(index for index, _, _ in placed) == list(np.ndindex(3, 3, 2))
    assert all(room is None or (room.users >= x.users and room.antennas >= x.antennas) for _, x, room in placed)


@pytest.mark.parametrize(
    ("source", "keys", "swept"),
    [
        (None, {"min_rate": 0}, {"users": [2, 3, 5]}),
        pytest.param(
            None,
            {"fading": "local-scattering", "estimator": "mmse", "users": 2, "min_rate": 1e3},
            {"antennas": [6, 9, 12]},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "cell-free",
            {"users": 4, "pilots": 2, "antennas": 2, "realizations": 20},
            {"access_points": [4, 6, 9]},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_trial_does_not_depend_on_the_other_points(source, keys, swept, monkeypatch):
    # Tuned code, which time spent in this or an earlier test would order, is a compilation too.
    tiers._recall.cache_clear()
    monkeypatch.setattr(chunk, "_PATIENCE", np.inf)
    ((name, values),) = swept.items()
    keys = keys | {"trials": 16, "progress": False}
    together = mj.sweep(source, **keys, **swept)
    before = compiler.begun
    mj.sweep(source, **keys, **{name: [values[0] + 1, values[-1]]})
    assert compiler.begun == before
    alone, inside = mj.sweep(source, **keys, **{name: values[0]}), together.sel({name: values[0]})
    np.testing.assert_array_equal(inside.status, alone.status)
    np.testing.assert_allclose(inside.energy_efficiency, alone.energy_efficiency, rtol=1e-5)
    np.testing.assert_allclose(inside.true_rate.sum(["cell", "user"]), alone.true_rate.sum(["cell", "user"]), rtol=1e-4)


def test_a_dry_run_estimates_the_time(command):
    lines = [
        command("run", "--trials", count, "--workers", 2, "--dry-run")[1].splitlines()[-1] for count in (10, 10**8)
    ]
    assert lines[0].startswith("# time: roughly 1 s on 2 CPU") and " min on 2 CPU" in lines[1]
