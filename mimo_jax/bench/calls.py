"""A small use of every public function, which gives numbers that must not depend on the device."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mimo_jax.allocation.api import evaluate, outage_probability, solve, worst_rate
from mimo_jax.allocation.explanation import explain
from mimo_jax.analysis.summary import summarize
from mimo_jax.analysis.tables import as_table
from mimo_jax.engine.api import draw, sweep
from mimo_jax.phy.channels import Channels
from mimo_jax.plotting.plots import plot
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.each import each
from mimo_jax.sources.file.api import read
from mimo_jax.store.reading import load

_TRIALS = 64
_BUDGET: dict[str, Any] = {"noise": 0.05, "max_power": 1, "circuit_power": 2}
_POWER = 0.2


def _draw_estimates() -> np.ndarray:
    """Return those of two cells with two users each, whose own users are the stronger."""
    white = np.random.default_rng(0).standard_normal((_TRIALS, 2, 2, 2, 16)).view(complex)
    return white * np.where(np.eye(2), 0.7, 0.2)[:, :, None, None]


def _make_problem() -> Problem:
    """Return problems of which some are infeasible, and which know both their error balls and their errors' law."""
    min_rate = np.resize([0, 0.5, 1, 4], _TRIALS)[:, None]
    errors: dict[str, Any] = {"error_variance": 0.003, "bound": "triangle"}
    return Problem.from_channels(_draw_estimates(), 0.02, **errors, min_rate=min_rate, **_BUDGET)


def _solve(device: str) -> np.ndarray:
    choices: Any = ("relax", "admit")
    return np.hstack([solve(_make_problem(), when_infeasible=choice).rate for choice in choices])


def _explain(device: str) -> np.ndarray:
    return np.array([(why.max_common_rate, why.spectral_radius) for why in explain(_make_problem())])


def _run_study(device: str) -> np.ndarray:
    """Sweep given channels into a file, and take its results through everything that reads them."""
    with tempfile.TemporaryDirectory() as folder:
        path, trials = Path(folder, "study.h5"), Channels(estimate=_draw_estimates())
        keys: dict[str, Any] = {"max_power": [0.5, 1], "min_rate": 0, "starts": 1, "weight": each([1, 2, 1, 2])}
        sweep(trials, **keys, out=path, device=device, workers=1, progress=False)
        with load(path) as results:
            summary = summarize(results)
            as_table(summary)
            plot(results)
    return summary.energy_efficiency.values[:, None]


# The functions that a case calls → its numbers, with the trials first. It is told the device, which is also
# JAX's default one.
CALLS: dict[str, Callable[[str], Any]] = {
    "solve": _solve,
    "Problem, evaluate": lambda device: evaluate(_make_problem(), _POWER).rate,
    "worst_rate": lambda device: worst_rate(_make_problem(), _POWER),
    "outage_probability": lambda device: outage_probability(_make_problem(), _POWER, 2.5),
    "explain": _explain,
    "draw": lambda device: draw("paper", trials=_TRIALS, device=device).gain,
    "read": lambda device: read(_draw_estimates(), "trial,bs,cell,user,antenna", quiet=True, **_BUDGET).gain,
    "Channels, each, sweep, load, summarize, as_table, plot": _run_study,
}
