"""Calling a user's own solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.context import is_traced
from mimo_jax.core.errors import InputError
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.key import CUSTOM, CustomSolver
from mimo_jax.scenario.solver_errors import inside_solver
from mimo_jax.solvers.base import Solver


def _fault(power: Any, users: int) -> str | None:
    """What a solver returned, in words, if it is not one real number a user."""
    try:
        shape = np.shape(power)
        if shape == (users,) and not np.iscomplexobj(power):
            if not isinstance(power, jax.Array):
                np.asarray(power, float)
            return None
    except ValueError:  # ragged lists, or words
        shape = ()
    return f"shape {shape}" if shape not in ((), (users,)) else f"{power!r:.40}"


def _call_on_rows(solver: Callable, problem: Problem, wanted: Any) -> Any:
    """A user's function on every wanted row: vmapped if it is written in JAX, else row by row."""
    shape, name = problem.noise.shape, CustomSolver.of(solver).removeprefix(CUSTOM)

    def one(row: Problem) -> Array:
        with inside_solver(name):
            power = solver(row)
        if fault := _fault(power, shape[1]):
            raise InputError(f"solver {name} must return {shape[1]} real powers, one a user, not {fault}")
        return power

    if is_traced(problem):
        return jax.vmap(lambda row: jnp.asarray(one(row)))(problem)
    problem = jax.tree.map(np.asarray, problem)
    power = np.full(shape, np.nan)
    for count, row in enumerate(np.flatnonzero(wanted & np.isfinite(problem.gain).all((1, 2)))):
        answer = one(jax.tree.map(lambda x, row=row: x[row].copy(), problem))
        # Only an answer in JAX invites tracing: NumPy code could trace, and reuse one random draw for all rows.
        if count == 0 and isinstance(answer, jax.Array):
            try:
                return jax.vmap(one)(problem)
            except (TypeError, IndexError):  # the bases of JAX's errors for code that needs concrete values
                pass
        power[row] = answer
    return power


@dataclasses.dataclass(frozen=True, kw_only=True)
class UserFunction(Solver):
    """A user's function from one unbatched `Problem` to its powers. It sees the problem in the user's own units."""

    optimizes = False

    function: Callable

    def power_in_watts(self, problem: Problem, wanted: Any) -> Any:
        """Return [problem, receiver], with NaN for the problems that are not `wanted`."""
        return _call_on_rows(self.function, problem, wanted)
