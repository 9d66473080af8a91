"""Energy-efficient, worst-case robust power allocation in multi-cell massive MIMO.

Names are imported on first use, so reading results never pays for importing JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mimo_jax.allocation.api import evaluate, solve, worst_rate
    from mimo_jax.allocation.problem import Problem, Solution
    from mimo_jax.engine.api import draw, sweep
    from mimo_jax.results.plots import plot
    from mimo_jax.results.store import load
    from mimo_jax.results.summary import summarize
    from mimo_jax.scenario.errors import ModelWarning
    from mimo_jax.scenario.status import Status

__version__ = "0.1.0"

__all__ = [
    "ModelWarning",
    "Problem",
    "Solution",
    "Status",
    "draw",
    "evaluate",
    "load",
    "plot",
    "solve",
    "summarize",
    "sweep",
    "worst_rate",
]

_HOMES = {
    "ModelWarning": "scenario.errors",
    "Problem": "allocation.problem",
    "Solution": "allocation.problem",
    "Status": "scenario.status",
    "draw": "engine.api",
    "evaluate": "allocation.api",
    "load": "results.store",
    "plot": "results.plots",
    "solve": "allocation.api",
    "summarize": "results.summary",
    "sweep": "engine.api",
    "worst_rate": "allocation.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mimo_jax' has no attribute {name!r}")
    return getattr(import_module(f"mimo_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
