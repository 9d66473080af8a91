"""A user's own solver and objective classes never get the kernel of another version."""

import dataclasses
import os
import subprocess
import sys

import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.problem.objectives import SumRate
from mimo_jax.solvers.base import Heuristic
from mimo_jax.solvers.optimal.dual_subgradient import DualSubgradient
from tests.cases import uneven

SCRIPT = """
import mimo_jax as mj
from mimo_jax.problem.objectives import SumRate
from mimo_jax.solvers.base import Heuristic

class Share(Heuristic):
    def power(self, problem):
        return LEVEL * problem.equal_split()

class Scaled(SumRate):
    def value(self, outcome):
        return LEVEL + 0 * outcome.sum_rate

problem = mj.Problem(gain=[[1.0]], noise=1, max_power=1)
for LEVEL in {}:
    print(mj.solve(problem, "sum-rate", Share()).power[0], mj.solve(problem, Scaled(), "equal").objective_value)
"""


class WithAttribute(Heuristic):
    def __init__(self, level):
        self.level = level

    def power(self, problem):
        return np.reshape(self.level, (-1, 1)) * problem.equal_split()


@dataclasses.dataclass(frozen=True)
class WithField(WithAttribute):
    level: np.ndarray


@pytest.mark.parametrize("kind", [WithAttribute, WithField])
def test_instances_are_told_apart_by_all_that_they_hold(kind):
    problem = uneven()
    equal = mj.solve(problem, solver="equal").power
    for level in (np.full(6, 0.5), np.linspace(0, 1, 6)):
        np.testing.assert_allclose(mj.solve(problem, solver=kind(level)).power, level * equal)


@pytest.mark.slow
def test_a_scripts_classes_follow_its_globals_within_a_run_and_between_runs(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    for levels in ([0.5, 0.25], [0.125]):
        command = [sys.executable, "-c", SCRIPT.format(levels)]
        ran = subprocess.run(
            command, env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True, text=True
        )
        assert ran.stdout.split() == [str(level) for level in levels for _ in range(2)], ran.stderr


@pytest.mark.slow
def test_a_sweep_applies_its_keys_to_instances_and_tells_them_apart():
    keys = {"cells": 2, "users": 2, "trials": 8, "progress": False}
    results = mj.sweep(solver=[WithAttribute(0.5), WithAttribute(0.25), "equal"], **keys)
    np.testing.assert_allclose(results.power[:2], np.array([0.5, 0.25])[:, None, None, None] * results.power[2].values)
    by_name = mj.sweep(solver="subgradient", objective="sum-rate", max_iterations=7, **keys)
    by_value = mj.sweep(solver=DualSubgradient(), objective=SumRate(), max_iterations=7, **keys)
    assert by_value.iterations.max() == 2 * 7  # of two starts
    np.testing.assert_array_equal(by_value.power, by_name.power)
