"""The GPU's driver, operations and task plan, on whatever device there is."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mimo_jax as mj
from benchmarks import hlo
from mimo_jax.backend import chunks
from mimo_jax.backend.context import eagerly, to_numpy
from mimo_jax.backend.devices import Hardware
from mimo_jax.backend.kernel import Kernel
from mimo_jax.engine import chunk, plan
from mimo_jax.scenario.study import preset
from mimo_jax.scenario.task import Task
from mimo_jax.sources.cellular_draws import draw_task
from mimo_jax.store.coverage import Coverage
from mimo_jax.store.schema import Schema
from tests import pinned
from tests.cases import channels, replaced, uneven
from tests.marks import slow_cases


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("paper", {"trials": 8, "min_rate": [14e3, 25e4], "per_user": False}),
        ("robust", {"antennas": 100, "trials": 64}),
        ("textbook", {"antennas": 20, "trials": 2, "realizations": 20, "max_power": [0.5, 1]}),
        ("cell-free", {"access_points": 9, "users": 4, "pilots": 2, "trials": 2, "realizations": 20}),
        ("outage", {"outage": 0.01, "users": 2, "trials": 16}),
    ],
)
def test_each_preset_gives_the_cpu_back_ends_results(name, keys, monkeypatch):
    results = {}
    for backend in ("cpu", "gpu"):
        monkeypatch.setenv("MIMO_JAX_BACKEND", backend)
        results[backend] = mj.sweep(name, **keys, progress=False)
    cpu, gpu = results.values()
    np.testing.assert_array_equal(gpu.status, cpu.status)
    assert (cpu.status == 0).mean() > 0.5
    for variable in cpu.keys() - {"status", "iterations", "kkt_residual", "solve_seconds"}:
        tolerance = 1e-5 if variable == "energy_efficiency" else 1e-3
        np.testing.assert_allclose(gpu[variable], cpu[variable], rtol=tolerance, atol=1e-6 * cpu[variable].max().item())


def tasks(name, hardware, **keys):
    study = preset(name).overridden(keys.items())
    return list(plan.plan_tasks(Schema(study, {}), Coverage(study), hardware))


@pytest.mark.parametrize("cards", [1, 2, 8])
@pytest.mark.parametrize(("name", "trials"), [("paper", 1000), ("paper", 77_777), ("robust", 1000), ("textbook", 50)])
def test_tasks_cover_every_trial_once_with_little_padding_and_reach_every_card(name, trials, cards):
    planned = tasks(name, Hardware(True, 60 * 2**30, cards), trials=trials)
    covered = {}
    for task in planned:
        assert len(task.points) <= task.shape[0] and len(task.trials) <= task.shape[1]
        for index, _ in task.points:
            covered.setdefault(index, []).extend(task.trials)
    assert len(covered) == math.prod(preset(name).scenario.shape)
    assert all(sorted(numbers) == list(range(trials)) for numbers in covered.values())
    assert len(planned) >= cards
    assert sum(task.size for task in planned) >= 0.8 * sum(math.prod(task.shape) for task in planned)


def test_correlated_fading_is_batched_as_far_as_the_cards_memory_and_a_few_seconds_allow():
    keys = {"antennas": 100, "precoder": "m-mmse", "trials": 100_000}
    small, large, huge = (tasks("textbook", Hardware(True, size * 2**30), **keys)[0] for size in (2, 60, 60_000))
    assert small.shape == (1, 1) and 1 < small.stations < 16
    assert large.stations == 16 and 4 <= large.shape[1] < huge.shape[1] < 100


@pytest.mark.parametrize(
    "name",
    [
        "iid-paper-mr",
        "local-scattering-mmse-rzf",
        *slow_cases("iid-ls-zf", "iid-mmse-m-mmse", "local-scattering-ls-m-mmse"),
    ],
)
def test_float32_draws_are_the_same_trials_to_rounding(name, gpu_backend):
    quiet = {"reference_gain_db": -110}  # within the range that float32 resolves
    rounded, exact = (pinned.drawn(name, precision=precision, **quiet)["gain"] for precision in ("float32", "float64"))
    error = np.abs(rounded - exact) / exact.max((1, 2), keepdims=True)
    assert error.max() < 1e-4
    assert (rounded != exact.astype(np.float32)).mean() > 0.1  # so they were not merely rounded at the end


@pytest.mark.parametrize("antennas", [5, 100, 10**7])
@pytest.mark.slow
def test_float32_draws_accept_the_same_random_numbers(antennas, gpu_backend):
    point = preset("paper").overridden({"antennas": antennas, "uncertainty": 0}.items()).scenario.point(())
    with eagerly():
        rounded, exact = (
            np.diagonal(
                to_numpy(draw_task(Task((((), point),), range(8192), (1, 8192), 0, x, ()), set())).problem.gain, 0, 1, 2
            )
            for x in ("float32", "float64")
        )
    np.testing.assert_allclose(rounded, exact, rtol=2e-5)


@pytest.mark.slow
def test_nulls_deeper_than_float32_are_drawn_in_float64(gpu_backend):
    keys = {"cells": 1, "precoder": "zf", "bound": "none", "solver": "equal", "trials": 8, "progress": False}
    np.testing.assert_allclose(mj.sweep(**keys, precision="float32").rate, mj.sweep(**keys).rate, rtol=1e-5)


def branches_in(jaxpr):
    """Those that are taken at run time: JAX also has some that choose by platform when it lowers."""
    own = sum(
        equation.primitive.name == "cond" and not equation.params.get("branches_platforms") for equation in jaxpr.eqns
    )
    return own + sum(branches_in(x) for equation in jaxpr.eqns for x in equation.params.values() if hasattr(x, "eqns"))


@pytest.fixture
def lowered(monkeypatch, gpu_backend):
    """Each kernel's text, lowered for CUDA, and its count of branches. Stages give ones, which reach every fallback."""
    texts = {}

    def on_shapes(kernel, *arguments):
        function, _, arrays = kernel.bound(*arguments)
        traced = jax.jit(function).trace(*arrays)
        found = traced.lower(lowering_platforms=("cuda",))
        texts.setdefault(function.__name__, []).append((found.as_text(), branches_in(traced.jaxpr)))
        return jax.tree.map(lambda x: np.ones(x.shape, x.dtype), found.out_info)

    monkeypatch.setattr(Kernel, "run", on_shapes)
    return texts


def test_every_kernel_lowers_for_cuda_with_no_callback_and_none_of_the_cpus_tricks(lowered):
    for name, keys in (
        ("paper", {"bound": "exact", "when_infeasible": "relax", "starts": 2, "tolerance": 1e-4, "per_user": False}),
        ("paper", {"solver": ["auto", "subgradient", "equal-scaled"], "precision": "float32", "save": "worst_rate"}),
        ("textbook", {"cells": 4, "antennas": 8, "precoder": "m-mmse", "objective": "max-min"}),
        ("robust", {"fading": "local-scattering", "antennas": 8, "precoder": "zf", "solver": "equal"}),
    ):
        for task in tasks(name, Hardware(True), **keys, trials=2):
            chunk.compute(task, jax.devices()[0])
    stages = """_draw check_feasibility recheck_feasibility relax solve_from warm_start
        solve_with_model solve_smoothed run_fallback is_behind return_to_incumbent restore_feasibility verify
        _apply_heuristic compute_worst_rate _digest_batch"""
    assert set(stages.split()) <= lowered.keys()
    for name, texts in lowered.items():
        for text, branches in texts:
            targets = set(re.findall(r"custom_call @(\w+)", text))
            # cuSOLVER's orgqr takes one matrix at a time.
            assert all(target.startswith("cu") and "orgqr" not in target for target in targets), targets
            assert "xla_cpu" not in text and "bitcast_convert" not in text, name
            assert branches <= 2 * (name == "solve_smoothed"), name  # one in each level of the driver


def loops_of_unknown_length(jaxpr, depth=0):
    """How deep each `while` is nested in others. A loop of known length is a `scan`."""
    for equation in jaxpr.eqns:
        waits = equation.primitive.name == "while"
        yield from [depth] * waits
        for inner in equation.params.values():
            yield from loops_of_unknown_length(inner, depth + waits) if hasattr(inner, "eqns") else ()


@pytest.mark.parametrize("solver", ["fixed-point", "subgradient"])
def test_a_block_of_iterations_waits_for_the_host_once(solver, gpu_backend, monkeypatch):
    depths = {}

    def on_shapes(kernel, *arguments):
        function, _, arrays = kernel.bound(*arguments)
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
        depths[function.__name__] = list(loops_of_unknown_length(jaxpr))
        return jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)

    monkeypatch.setattr(Kernel, "run", on_shapes)
    chunk.compute(tasks("paper", Hardware(True), solver=solver, trials=100)[0], jax.devices()[0])
    assert depths["solve_from"] == [0] * 4
    assert depths["_draw"] == depths["verify"] == []


@pytest.mark.slow
def test_derivatives_keep_full_precision_in_their_products(gpu_backend):
    def total(estimate):
        problem = mj.Problem.from_channels(estimate, 0.02, precoder="zf", bound="exact", noise=0.05, max_power=1)
        return mj.solve(problem, "max-min").rate.sum()

    traced = jax.jit(jax.grad(jax.jit(total))).trace(channels(2).astype(np.complex64))
    products = re.findall(r"stablehlo\.dot_general.*", traced.lower(lowering_platforms=("cuda",)).as_text())
    assert len(products) > 6 and [line for line in products if "HIGHEST" not in line] == []


def test_arrays_on_a_card_are_solved_there_and_results_are_numpy(gpu_backend, monkeypatch):
    problem = uneven(100)
    gain = jnp.asarray(problem.gain)
    on_card, sent, padded = replaced(problem, gain=gain, noise=1e-2), [], chunks._pad_rows
    assert isinstance(on_card.gain, jax.Array) and on_card.noise.dtype == np.float64
    monkeypatch.setattr(chunks, "_pad_rows", lambda x, *rest: sent.append(x) or padded(x, *rest))
    solution = mj.solve(on_card)
    assert [x.shape for x in sent if isinstance(x, jax.Array)] == [(100, 6, 6)]
    assert type(solution.power) is np.ndarray and solution.power.dtype == np.float64
    np.testing.assert_array_equal(solution.power, mj.solve(replaced(on_card, gain=np.asarray(gain))).power)
    rates = mj.evaluate(on_card, jnp.asarray(solution.power)).rate
    np.testing.assert_allclose(rates, solution.rate, rtol=1e-5)
    for bad in (-1, np.nan):
        with pytest.raises(ValueError, match=r"gain\[7, 1, 2\] is"):
            mj.solve(replaced(problem, gain=gain.at[7, 1, 2].set(bad)))


def test_an_unknown_back_end_is_refused(monkeypatch):
    monkeypatch.setenv("MIMO_JAX_BACKEND", "cuda")
    with pytest.raises(ValueError, match="MIMO_JAX_BACKEND"):
        mj.solve(uneven(1))


def test_the_audit_counts_launches_and_waits():
    text = """
%inner (a: f64[]) -> f64[] {
  ROOT %f = f64[] fusion(%a), kind=kLoop, calls=%fused
}
%test (a: f64[]) -> pred[] {
  ROOT %t = pred[] fusion(%a), kind=kLoop, calls=%fused
}
%outer (a: f64[]) -> f64[] {
  %w = (s64[], f64[]) while(%a), condition=%test, body=%inner, backend_config={"known_trip_count":{"n":"5"}}
  ROOT %c = f64[] conditional(%p, %a, %a), branch_computations={%inner, %test}
}
ENTRY %main (a: f64[]) -> f64[] {
  %b = f64[] copy(%a)
  ROOT %w = f64[] while(%b), condition=%test, body=%outer
}
"""
    assert hlo.profile(text) == ((8, 2), (7, 2), 1, 1)
