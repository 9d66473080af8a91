"""`objective = f`: a user's own smooth function of all SINRs and powers."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.context import is_traced
from mimo_jax.core.errors import InputError
from mimo_jax.problem.arrays import PerProblem, PerUser
from mimo_jax.problem.objectives import Objective, Outcome


@dataclasses.dataclass(frozen=True)
class _Traced:
    """A function that kernels tell from others by the code that it traces to, constants included.

    So an equal function shares their compilation, and one that has changed does not.
    """

    function: Callable = dataclasses.field(compare=False)
    digest: bytes

    def __call__(self, sinr: Array, power: Array) -> Any:
        return self.function(sinr, power)

    def __reduce__(self) -> tuple:
        return bytes, (self.digest,)  # it is pickled only for the name of a stored kernel


@dataclasses.dataclass(frozen=True)
class UserUtility(Objective):
    """Maximise function(sinr, power), where both are [user] arrays of one problem and the powers are in W."""

    is_weighted = False

    function: Callable
    name: str

    def of(self, sinr: Array, power: Array) -> Array:
        """Return the function of one problem's arrays, in their precision."""
        return jnp.asarray(self.function(sinr, power)).astype(sinr.dtype)

    def at(self, sinr: PerUser, power: PerUser) -> PerProblem:
        return jax.vmap(self.of, 1)(sinr, power)

    def value(self, outcome: Outcome) -> PerProblem:
        return self.at(outcome.sinr, outcome.power)

    def traced(self, users: int, dtype: Any) -> "UserUtility":
        """Return the objective ready for kernels, or say why the function cannot be one."""
        if isinstance(self.function, _Traced):
            return self

        def utility(sinr: Array, power: Array) -> Any:  # new each time, or JAX would remember an earlier trace
            return self.function(sinr, power)

        vector = jax.ShapeDtypeStruct((users,), dtype)
        try:
            code, result = jax.make_jaxpr(utility, return_shape=True)(vector, vector)
        except Exception as error:
            reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise InputError(
                f"objective {self.name} must be a function of (sinr, power) written in jax.numpy, "
                f"but for {users} users it raised {reason}"
            ) from error
        if getattr(result, "shape", None) != () or not jnp.issubdtype(result.dtype, jnp.floating):
            given = f"{result.dtype} of shape {result.shape}" if hasattr(result, "shape") else f"{result!r:.40}"
            raise InputError(f"objective {self.name} must return one real number, not {given}")
        if is_traced(code.consts):
            raise InputError(
                f"objective {self.name} uses a value that jax.jit, vmap or grad is tracing; it must be fixed"
            )
        digest = hashlib.sha256(jax.jit(utility).lower(vector, vector).as_text().encode()).digest()
        return dataclasses.replace(self, function=_Traced(self.function, digest))
