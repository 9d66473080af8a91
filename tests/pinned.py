"""The draws and solutions that no change may move unseen.

`fixtures/pinned.npz` holds what version 0.1 computed for these cases. The same keys and seed must keep giving the same
trials, so never rewrite the file. `python -m tests.pinned FILE` writes today's values elsewhere, to compare them.
"""

import functools
import itertools
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import mimo_jax as mj
from tests.cases import channels, replaced, uneven

_ESTIMATORS = {"iid": ("paper", "perfect", "mmse", "ls"), "local-scattering": ("perfect", "mmse", "ls")}
# These take turns, so that each meets several estimators and precoders.
_VARIATIONS = (
    {"cells": 2, "interference": "other-pilots", "bound": "paper"},
    {"cells": 4, "layout": "grid", "wrap_around": True, "association": "strongest", "uncertainty_scale": "relative"},
    {"cells": 2, "rate_model": "hardening", "realizations": 30, "averaging": "sampled"},
    {"cells": 3, "pilot_reuse": 2, "uncertainty_scale": "absolute", "uncertainty": 1e-14},
    {"cells": 7, "layout": "hex", "interference": "inter-cell"},
)
_NETWORK = {"site_distance": 250, "min_distance": 35, "association": "nearest", "users": 2, "antennas": 6}
_LINK_BUDGET = {"reference_gain_db": -90, "path_loss_exponent": 4, "noise_figure_db": 0, "pilot_power": 0.001}
_RATES = {"snr_gap": "paper", "min_rate": 14e3}
_BALLS = {"bound": "triangle", "uncertainty": 0.01, "uncertainty_scale": "large-scale"}


def _draw_cases():
    models = [
        {"fading": fading, "estimator": estimator, "precoder": precoder}
        for fading, estimators in _ESTIMATORS.items()
        for estimator in estimators
        for precoder in ("mr", "zf", "rzf", "m-mmse")
    ]
    cases = {"-".join(model.values()): model | other for model, other in zip(models, itertools.cycle(_VARIATIONS))}
    for fading in _ESTIMATORS:
        cases[f"{fading}-outage"] = {"fading": fading, "estimator": "mmse", "uncertainty_scale": "outage", "cells": 2}
    return cases


DRAWS = _draw_cases()
SOLUTIONS = [
    f"{objective} {bound} {solver}"
    for bound in ("none", "paper", "triangle", "exact")
    for objective in ("efficiency", "sum-rate", "proportional-fair", "max-min", "min-power")
    for solver in ("fixed-point", "subgradient", "equal-scaled")
    if solver != "subgradient" or objective in ("efficiency", "sum-rate")
]


def drawn(name, **changes):
    """Return the gains that the design sees and, through equal powers, those of the true channel."""
    balls = {} if "rate_model" in DRAWS[name] else _BALLS
    keys = _NETWORK | _LINK_BUDGET | _RATES | balls | {"seed": 5, "trials": 2} | DRAWS[name] | changes
    with warnings.catch_warnings(action="ignore", category=mj.ModelWarning):
        results = mj.sweep(**keys, solver="equal", save="gain,beta,position", progress=False)
    return {x: results[x].values for x in ("gain", "self_interference", "beta", "position", "true_rate")}


def problem_under(bound, **errors):
    min_rate = np.resize([0, 0.6, 1.2, 4], 8)[:, None]
    fields = {"noise": 0.05, "max_power": 1, "circuit_power": 2, "min_rate": min_rate}
    return mj.Problem.from_channels(channels(8), 0.02, bound=bound, **fields, **errors)


def solved(name):
    objective, bound, solver = name.split()
    solution = mj.solve(problem_under(bound), objective, solver, starts=1)
    return {x: getattr(solution, x) for x in ("status", "iterations", "power", "energy_efficiency")}


def assert_solved_as_pinned(name):
    found, expected = solved(name), stored(name)
    np.testing.assert_array_equal(found["status"], expected["status"])
    # Where Algorithm 1 cycles for thousands of iterations it amplifies rounding, which differs between machines. There
    # only an answer that it converged to is pinned, and to the solver's own tolerance.
    steady = expected["iterations"] < 1000
    converged = steady | (expected["status"] == 0)
    if name.startswith("sum-rate") and not name.endswith("equal-scaled"):
        # This problem's start lies between two local optima: a change of 1e-14 in its gains decides which is reached.
        steady[5] = converged[5] = False
    if name.startswith("sum-rate") and name.endswith("fixed-point"):
        # Water-filling has a depth limit that 0.1 lacked. Where that shortens the path, only its end is pinned.
        steady &= found["iterations"] >= expected["iterations"]
    np.testing.assert_array_equal(found["iterations"][steady], expected["iterations"][steady])
    np.testing.assert_allclose(found["energy_efficiency"][steady], expected["energy_efficiency"][steady], rtol=1e-7)
    np.testing.assert_allclose(found["power"][steady], expected["power"][steady], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(found["power"][converged], expected["power"][converged], rtol=1e-4, atol=1e-6)


def gradient():
    problem = uneven(12)

    def total(gain):
        solution = mj.solve(replaced(problem, gain=gain), starts=1)
        return jax.numpy.where(solution.status == mj.Status.SOLVED, solution.power.sum(1), 0).sum()

    with jax.enable_x64(True):
        return {"gain": np.asarray(jax.jit(jax.grad(total))(problem.gain))}


@functools.cache
def stored(name):
    with np.load(Path(__file__).parent / "fixtures" / "pinned.npz") as file:
        return {key.partition("/")[2]: file[key] for key in file if key.startswith(f"{name}/")}


if __name__ == "__main__":
    found = {name: drawn(name) for name in DRAWS} | {name: solved(name) for name in SOLUTIONS}
    found["gradient"] = gradient()
    np.savez_compressed(sys.argv[1], **{f"{name}/{x}": v for name, case in found.items() for x, v in case.items()})
