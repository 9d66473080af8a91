"""Comparing a target's results with the CPU's in float64, trial by trial."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from mimo_jax.allocation.api import solve
from mimo_jax.bench.calls import CALLS
from mimo_jax.bench.targets import CPU, Target
from mimo_jax.core.status import Status, counts_as_feasible
from mimo_jax.engine.api import sweep
from mimo_jax.problem.types import Problem

_MEAN_TOLERANCE = 1e-3
"""Rounding can send a few trials to another local optimum, or across the edge of feasibility."""
_MEDIAN_TOLERANCE = {"float64": 1e-5, "float32": 1e-3}
_GRADIENT_TOLERANCE = {"float64": 1e-4, "float32": 2e-2}
"""Powers are found to the square root of the solver's tolerance at worst, and their derivatives no better."""

_ONE_POINT = {"antennas": 100, "uncertainty": 0.01, "trials": 64}
_BASELINES = ("equal", "equal-scaled", "fractional", "wmmse", "random", "channel-inversion")
# case → (preset, keys). Together they reach every preset, solver, bound, objective, estimator and precoder.
SWEEPS: dict[str, tuple[str, dict[str, Any]]] = {
    "robust preset": ("robust", {"antennas": 100, "trials": 64}),
    "outage preset": ("outage", {"outage": 0.01, "trials": 64}),
    "textbook preset": ("textbook", {"antennas": 20, "trials": 4}),
    "cell-free preset": ("cell-free", {"realizations": 20, "trials": 2}),
    "ngo-2017 preset": ("ngo-2017", {"access_points": 20, "users": 8, "pilots": 4, "trials": 4}),
    "paper preset": ("paper", {"trials": 64, "per_user": False}),
    "every solver": ("paper", _ONE_POINT | {"solver": ["subgradient", *_BASELINES], "min_rate": 0}),
    "search and certificate": (
        "paper",
        _ONE_POINT | {"users": 2, "starts": "auto", "certify": 0.01, "max_boxes": 2000, "trials": 16},
    ),
    "cell-free uplink": (
        "cell-free",
        {
            "link": "uplink",
            "processing": "distributed",
            "precoder": "p-rzf",
            "users": 6,
            "access_points": 9,
            "trials": 4,
        },
    ),
    "optimal beams": ("robust", {"antennas": 16, "precoder": "optimal", "bound": "triangle", "trials": 16}),
    "sleep and impaired hardware": (
        "ngo-2017",
        {"access_points": 12, "users": 4, "pilots": 4, "antennas": 2, "trials": 4, "realizations": 20}
        | {"objective": "efficiency", "min_rate": 2e6, "sleep": True, "station_evm": 0.05, "user_evm": 0.05},
    ),
    "other bounds": ("paper", _ONE_POINT | {"bound": ["none", "triangle"], "save": "worst_rate"}),
    "other objectives": (
        "paper",
        _ONE_POINT
        | {"objective": ["sum-rate", "proportional-fair", "max-min", "min-power", "max-product", "alpha-fair"]},
    ),
    "other precoders": (
        "textbook",
        {"cells": 4, "users": 3, "antennas": 12, "estimator": "ls", "precoder": ["zf", "rzf", "m-mmse"], "trials": 16},
    ),
}
GRADIENTS = "gradients"


class Comparison(NamedTuple):
    case: str
    precision: str
    target: Target

    def result(self) -> dict[str, Any]:
        found = self._gradients() if self.case == GRADIENTS else self._calls() if self.case in CALLS else self._sweeps()
        return {"case": self.case, "device": self.target.label, "precision": self.precision} | found

    def _sweeps(self) -> dict[str, Any]:
        def on(target: Target, precision: str) -> Any:
            name, keys = SWEEPS[self.case]
            with target.selected():
                return sweep(name, **keys, device=target.device, precision=precision, workers=1, progress=False)

        return compare(on(self.target, self.precision), on(CPU, "float64"), self.precision)

    def _calls(self) -> dict[str, Any]:
        def on(target: Target) -> np.ndarray:
            with target.selected() as device, jax.default_device(device):
                return np.asarray(CALLS[self.case](target.device))

        return compare_rows(on(self.target), on(CPU), _MEDIAN_TOLERANCE[self.precision])

    def _gradients(self) -> dict[str, Any]:
        gain = np.random.default_rng(0).exponential(size=(64, 6, 6)) * (1 + 30 * np.eye(6))
        problem = Problem(gain=gain, noise=0.1, cell=[0, 0, 1, 1, 2, 2], max_power=1, min_rate=0.5, circuit_power=5)

        def total(gain: Any) -> Any:
            found = solve(dataclasses.replace(problem, gain=gain))
            return jax.numpy.where(found.status == Status.SOLVED, found.sum_rate, 0).sum()

        def on(target: Target, precision: str) -> np.ndarray:
            with target.selected() as device, jax.default_device(device), jax.enable_x64(precision == "float64"):
                # A new function each time, as JAX would reuse the other back end's trace.
                return np.asarray(jax.grad(jax.jit(lambda gain: total(gain)))(gain))

        return compare_rows(on(self.target, self.precision), on(CPU, "float64"), _GRADIENT_TOLERANCE[self.precision])


def compare_rows(found: np.ndarray, expected: np.ndarray, tolerance: float) -> dict[str, Any]:
    """How far the median trial of two arrays differs, and whether that is within `tolerance` and all are finite."""
    error, size = (np.linalg.norm(x.reshape(len(x), -1), axis=1) for x in (found - expected, expected))
    difference = float(np.median(error[size > 0] / size[size > 0]))
    return {"median_difference": difference, "agrees": bool(np.isfinite(found).all() and difference <= tolerance)}


def compare(results: Any, reference: Any, precision: str) -> dict[str, Any]:
    """How far the trials of two sweeps differ, and whether that is within rounding."""
    status, value, known_value = results.status.values, *(x.energy_efficiency.values for x in (results, reference))
    feasible, known = counts_as_feasible(status, value), counts_as_feasible(reference.status.values, known_value)
    both, same = feasible & known, float((feasible == known).mean())
    difference = median = np.nan
    if both.any():
        difference = float(value[both].mean() / known_value[both].mean() - 1)
        names = [name for name in ("energy_efficiency", "true_rate", "worst_rate") if name in reference]
        pairs = [[x[name].values[both].reshape(both.sum(), -1) for x in (results, reference)] for name in names]
        median = float(np.max([np.median(np.abs(mine - theirs).sum(1) / theirs.sum(1)) for mine, theirs in pairs]))
    agrees = (
        abs(difference) <= _MEAN_TOLERANCE and same >= 1 - _MEAN_TOLERANCE and median <= _MEDIAN_TOLERANCE[precision]
    )
    return {
        "solved_share": float((feasible & (status != Status.UNCONVERGED)).sum() / max(feasible.sum(), 1)),
        "same_verdict_share": same,
        "mean_difference": difference,
        "median_difference": median,
        "agrees": bool(agrees),
    }
