"""A user's own solver: what it may ask for, what it may answer, and calling it on a batch outside a sweep."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import is_traced
from mimo_jax.core.errors import InputError
from mimo_jax.core.function_errors import inside_solver
from mimo_jax.core.status import TRACE_LENGTH
from mimo_jax.functions.answers import Fault, PointView, as_numbers, grid_of, keywords_of, shown
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.functions import CUSTOM, CustomFunction
from mimo_jax.solvers.base import Solver


class Answer(NamedTuple):
    power: Any
    iterations: Any
    trace: Any
    """[`TRACE_LENGTH`]: the efficiency after each iteration, and then NaN."""


def _power(given: Any, grid: np.ndarray) -> Any:
    power, users = as_numbers(given, "biuf"), int((grid >= 0).sum())
    if power is None or power.shape not in ((users,), grid.shape):
        raise Fault(
            f"must return {users} real powers, one a user, or [cell, user] = {grid.shape}, not {shown(given, True)}"
        )
    # Sorting puts the -1 of small cells first.
    return (power.reshape(-1)[np.argsort(grid, None)[-users:]] if power.ndim == 2 else power).astype(float)


def answer_of(found: Any, grid: np.ndarray) -> Answer:
    """Read a solver's powers, alone or with a report: a pair with a mapping, a mapping, or an object with `power`."""
    if isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], Mapping):
        found = {"power": found[0], **found[1]}
    elif hasattr(found, "power") and not callable(found.power):
        found = {name: getattr(found, name) for name in Answer._fields if getattr(found, name, None) is not None}
    report = found if isinstance(found, Mapping) else {"power": found}
    if "power" not in report or not set(report) <= set(Answer._fields):
        raise Fault(f"may report only power, iterations and trace, and must report power, not {list(report)!r:.60}")
    iterations, trace = as_numbers(report.get("iterations", 0), "iuf"), as_numbers(report.get("trace", []), "iuf")
    if iterations is None or iterations.ndim:
        raise Fault(f"must report its iterations as one number, not {shown(report['iterations'])}")
    if trace is None or trace.ndim != 1:
        raise Fault(f"must report its trace as one efficiency for each iteration, not {shown(report['trace'])}")
    xp, kept = trace.__array_namespace__(), trace[:TRACE_LENGTH].astype(float)
    padded = xp.concatenate([kept, xp.full(TRACE_LENGTH - len(kept), xp.nan)])
    count = iterations.astype(np.int32) if "iterations" in report else np.int32(len(trace))
    return Answer(_power(report["power"], grid), count, padded)


def call_solver(solver: Callable, problem: Problem, key: Any, point: PointView) -> Any:
    offered = {"key": key, "point": point}
    return solver(problem, **{name: offered[name] for name in keywords_of(solver, tuple(offered))})


def _key_of(problem: Problem) -> Any:
    """A JAX key from the bits of one problem's gains, so that it does not depend on how a batch is cut into chunks."""
    xp = problem.gain.__array_namespace__()
    gain = jax.lax.stop_gradient(problem.gain) if is_traced(problem) else problem.gain
    bits = gain.astype(np.float32).reshape(-1).view(np.uint32)
    return xp.stack([bits, bits * (2 * np.arange(len(bits), dtype=np.uint32) + 1)]).sum(1, dtype=np.uint32)


def _call_on_rows(solver: Callable, problem: Problem, wanted: Any) -> tuple[Any, Any]:
    """A user's function on every wanted row: vmapped if it is written in JAX, else row by row."""
    shape, name, grid = problem.noise.shape, CustomFunction.of(solver).removeprefix(CUSTOM), grid_of(problem)
    takes_key = bool(keywords_of(solver, ("key",)))

    def one(row: Problem) -> tuple[Any, Any]:
        with inside_solver(name):
            found = call_solver(solver, row, _key_of(row) if takes_key else None, PointView({}))
        try:
            return answer_of(found, grid)[:2]
        except Fault as fault:
            raise InputError(f"solver {name} {fault}") from None

    if is_traced(problem):
        return jax.vmap(lambda row: jax.tree.map(jnp.asarray, one(row)))(problem)
    problem = jax.tree.map(np.asarray, problem)
    power, iterations = np.full(shape, np.nan), np.zeros(shape[0], np.int32)
    for count, row in enumerate(np.flatnonzero(wanted & np.isfinite(problem.gain).all((1, 2)))):
        answer = one(jax.tree.map(lambda x, row=row: x[row].copy(), problem))
        # Only an answer in JAX invites tracing: NumPy code could trace, and reuse one random draw for all rows.
        if count == 0 and isinstance(answer[0], jax.Array):
            try:
                return jax.vmap(one)(problem)
            except (TypeError, IndexError):  # the bases of JAX's errors for code that needs concrete values
                pass
        power[row], iterations[row] = answer
    return power, iterations


@dataclasses.dataclass(frozen=True, kw_only=True)
class UserFunction(Solver):
    """A user's function from one unbatched `Problem` to its powers. It sees the problem in the user's own units."""

    optimizes = False

    function: Callable

    def answers(self, problem: Problem, wanted: Any) -> tuple[Any, Any]:
        """Return the powers, [problem, receiver], with NaN for problems that are not `wanted`, and the iterations."""
        return _call_on_rows(self.function, problem, wanted)
