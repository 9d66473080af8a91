"""Energy-efficient, worst-case robust power allocation in multi-cell massive MIMO.

Names are imported on first use, so reading results never pays for importing JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mimo_jax.core.version import __version__ as __version__

if TYPE_CHECKING:
    from mimo_jax.allocation.api import evaluate, outage_probability, solve, worst_rate
    from mimo_jax.allocation.explanation import Explanation, explain
    from mimo_jax.analysis.summary import summarize
    from mimo_jax.analysis.tables import as_table
    from mimo_jax.core.errors import InputError, ModelWarning
    from mimo_jax.core.status import Status
    from mimo_jax.engine.api import draw, sweep
    from mimo_jax.plotting.plots import plot
    from mimo_jax.problem.types import Problem, Solution
    from mimo_jax.scenario.each import each
    from mimo_jax.sources.channels import Channels
    from mimo_jax.sources.file.api import read
    from mimo_jax.store.reading import load

__all__ = [
    "Channels",
    "Explanation",
    "InputError",
    "ModelWarning",
    "Problem",
    "Solution",
    "Status",
    "as_table",
    "draw",
    "each",
    "evaluate",
    "explain",
    "load",
    "outage_probability",
    "plot",
    "read",
    "solve",
    "summarize",
    "sweep",
    "worst_rate",
]

_HOMES = {
    "Channels": "sources.channels",
    "Explanation": "allocation.explanation",
    "InputError": "core.errors",
    "ModelWarning": "core.errors",
    "Problem": "problem.types",
    "Solution": "problem.types",
    "Status": "core.status",
    "as_table": "analysis.tables",
    "draw": "engine.api",
    "each": "scenario.each",
    "evaluate": "allocation.api",
    "explain": "allocation.explanation",
    "load": "store.reading",
    "outage_probability": "allocation.api",
    "plot": "plotting.plots",
    "read": "sources.file.api",
    "solve": "allocation.api",
    "summarize": "analysis.summary",
    "sweep": "engine.api",
    "worst_rate": "allocation.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mimo_jax' has no attribute {name!r}")
    return getattr(import_module(f"mimo_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
