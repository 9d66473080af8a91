"""Kernels are compiled ahead and side by side, and only as hard as their job deserves."""

import concurrent.futures

import jax
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.backend.compiler import compiler
from mimo_jax.backend.context import current_effort, current_rehearsal, maybe_any
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.tiers import Tier, run_in_tier
from mimo_jax.backend.xla_cpu import Effort

CPU = jax.devices("cpu")[0]


@pytest.fixture(autouse=True)
def without_store(monkeypatch):
    monkeypatch.setenv("MIMO_JAX_CACHE", "off")


@pytest.mark.parametrize("meets_every_stage", [False, True])
def test_every_kernel_is_ordered_before_the_first_runs_and_compiled_once(meets_every_stage):
    first, second, rare = (kernel()(lambda x, n=n: x * n) for n in (2, 3, 5))
    for number, each in enumerate((first, second, rare)):
        each.function.__qualname__ += f"{number}{meets_every_stage}"
    before, ordered = compiler.begun, []

    def work():
        if current_rehearsal() is None:
            ordered.append(compiler.begun - before)
        x = second(first(np.ones(3)))
        return np.asarray(rare(x) if maybe_any(x < 0) else x)

    found = run_in_tier(work, CPU, object(), Tier(Effort.QUICK, meets_every_stage=meets_every_stage))
    np.testing.assert_array_equal(found, [6, 6, 6])
    assert ordered == [compiler.begun - before] == [3 if meets_every_stage else 2]


@pytest.mark.parametrize(("patience", "last"), [(0, Effort.FAST_COMPILE), (np.inf, Effort.QUICK)])
def test_tuned_code_takes_over_from_a_short_job_that_keeps_coming(patience, last):
    halve, kind, ordered = kernel()(lambda x: x / 2), object(), []

    def work():
        found = np.asarray(halve(np.ones(2)))
        ordered.extend(current_rehearsal().kernels if current_rehearsal() else ())
        return current_effort(), found

    efforts = []
    for _ in range(4):
        effort, found = run_in_tier(work, CPU, kind, Tier(Effort.QUICK, patience))
        np.testing.assert_array_equal(found, [0.5, 0.5])
        efforts.append(effort)
        concurrent.futures.wait(ordered)
    assert (efforts[0], efforts[-1]) == (Effort.QUICK, last)


def test_a_users_function_never_sees_a_rehearsal():
    seen = []

    def solver(problem):
        seen.append(problem.gain[0, 0])
        return np.ones(2)

    problem = mj.Problem(gain=np.arange(1, 4)[:, None, None] * np.eye(2), noise=1, max_power=1)
    mj.solve(problem, solver=solver)
    mj.sweep(problem, solver=solver, progress=False)
    assert seen == [1, 2, 3] * 2
