"""The time that a trial takes to solve leaves out drawing and compiling."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import mimo_jax as mj
from mimo_jax.backend.context import eagerly
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.stopwatch import Stopwatch
from mimo_jax.solvers.base import Heuristic

SMALL = {"cells": 2, "users": 2, "antennas": 4, "trials": 6, "min_rate": 0, "progress": False}


def test_each_point_of_a_function_gets_its_own_time_without_the_draw():
    def channel(key, point):
        time.sleep(0.2)
        return mj.Problem(gain=np.eye(4), noise=1, max_power=1, cell=[0, 0, 1, 1], circuit_power=1)

    def waiting(problem, point):
        time.sleep(point["wait"])
        return np.full(4, 0.1), {"iterations": 7}

    summary = mj.summarize(
        mj.sweep(channel=channel, solver=waiting, parameters={"wait": [0.01, 0.1]}, progress=False, trials=6)
    )
    assert (summary.solve_seconds >= [0.01, 0.1]).all() and (summary.solve_seconds < [0.06, 0.15]).all()
    assert (summary.iterations == 7).all() and "(ms)" in mj.as_table(summary, "latex", columns="solve_seconds")


def test_a_solver_is_not_charged_for_its_compiling(tmp_path):
    class SlowToTrace(Heuristic):
        def power(self, problem):
            time.sleep(1.5)
            return problem.equal_split()

    def slow_to_trace(problem):
        time.sleep(1.5)
        return jnp.full(4, 0.1)

    results = mj.sweep(solver=[SlowToTrace(), slow_to_trace], out=tmp_path / "out.h5", **SMALL)
    assert (results.solve_seconds > 0).all() and (results.solve_seconds.sum("trial") < 0.7).all()
    assert " time" in mj.as_table(mj.summarize(results))


def test_the_stopwatch_leaves_out_our_kernels_and_those_of_jax(monkeypatch):
    monkeypatch.setenv("MIMO_JAX_CACHE", "off")  # or a second run of the tests would load the kernel

    def slow_to_trace(x):
        time.sleep(0.5)
        return x

    with eagerly(), Stopwatch() as watch:
        kernel()(slow_to_trace)(1.0)
        time.sleep(0.1)
        jax.jit(lambda x: jax.jit(slow_to_trace)(x))(1.0)
    assert 0.1 <= watch.seconds < 0.45 and watch.paused > 1
