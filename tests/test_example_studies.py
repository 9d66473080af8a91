"""The example studies in experiments/, run small."""

import runpy
from pathlib import Path

import pytest

import mimo_jax as mj


def study(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "experiments" / f"{name}.py"))["study"]


@pytest.mark.slow
def test_the_heuristic_is_feasible_and_under_the_certified_optimum(tmp_path):
    results = study("channel_file")(tmp_path, trials=16, max_power="20,40dBm")
    heuristic, optimum = (results.sel(scheme=name) for name in ("Signal to leakage", "Optimum"))
    assert (heuristic.status == mj.Status.FEASIBLE).all() and (optimum.status == mj.Status.SOLVED).all()
    assert (abs(heuristic.power.sum("user") / results.max_power - 1) < 1e-12).all()
    assert (heuristic.sum_rate <= optimum.upper_bound).all() and (
        optimum.upper_bound <= 1.0101 * optimum.sum_rate
    ).all()
    assert (tmp_path / "channel_file.png").exists()


@pytest.mark.slow
def test_a_briefly_trained_network_lies_between_full_power_and_the_solver(tmp_path):
    results = study("neural_network")(tmp_path, steps=300, trials=64, max_power="20,30dBm")
    efficiency = mj.summarize(results).energy_efficiency_all
    full, learned, solved = (efficiency.sel(scheme=name).values for name in ("Full power", "Network", "Solver"))
    assert (full < learned).all() and (0.8 * solved < learned).all() and (learned < solved).all()
    assert (tmp_path / "neural_network.png").exists()
