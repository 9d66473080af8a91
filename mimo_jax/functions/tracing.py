"""Tracing a user's function for one trial, with as many of the point's numbers as arguments as it can take."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from mimo_jax.functions.answers import PointView


class Program(NamedTuple):
    """A traced function in two stages, so that the points of a task can share the first."""

    from_key: Callable[[Any], list]
    """From a trial's random key to all that depends on nothing else."""
    rest: Callable[[Any, Any, list, list], Any]
    """From its argument, its key, the traced numbers and the first stage's results to the answer."""
    code: tuple | None
    """Equal for traces that compute the same. None if it calls back into Python, where anything may have changed."""


class Trace(NamedTuple):
    """What became of tracing a function. It holds for every point that has the values `static`."""

    static: dict[str, Any]
    traced: tuple[str, ...] = ()
    program: Program | None = None
    """None if the function must be called trial by trial."""

    def holds_for(self, point: Mapping[str, Any]) -> bool:
        is_same = all(point.get(name) == value for name, value in self.static.items())
        return is_same and all(is_number(point.get(name)) for name in self.traced)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _list_constants(jaxpr: Any) -> Iterator[Any]:
    yield from getattr(jaxpr, "consts", ())
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    variables = [*inner.outvars, *(x for equation in inner.eqns for x in equation.invars)]
    yield from (x.val for x in variables if isinstance(x, core.Literal))
    for equation in inner.eqns:
        for nested in (x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")):
            yield from _list_constants(nested)


def _hash_constants(jaxpr: Any) -> bytes:
    total = hashlib.sha256()
    for x in _list_constants(jaxpr):
        is_key = isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        total.update(np.asarray(jax.random.key_data(x) if is_key else x).tobytes())
    return total.digest()


def trace_if_pure(function: Callable, *arguments: Any) -> tuple[Any, Any] | None:
    """Return the function's jaxpr and the shapes of its answer, unless it has randomness or state of its own.

    That would be frozen into the trace, and shows as other constants in a second one.
    """
    # A new function each time, or JAX would not trace again.
    first, second = (jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments) for _ in range(2))
    return first if _hash_constants(first[0]) == _hash_constants(second[0]) else None


def _split_stages(closed: Any, key: Any) -> tuple[Callable, Callable]:
    """Cut a jaxpr into what depends on its input `key` alone, and the rest, which also takes the results of that."""
    jaxpr = closed.jaxpr
    varying, random = set(jaxpr.invars) - {key}, {key}
    first, second = [], []
    for equation in jaxpr.eqns:
        inputs = {x for x in equation.invars if not isinstance(x, core.Literal)}
        if inputs & varying or equation.effects:
            varying.update(equation.outvars)
            second.append(equation)
        elif inputs & random:
            random.update(equation.outvars)
            first.append(equation)
        else:  # constants, which either stage may need
            first.append(equation)
            second.append(equation)
    needed = [*jaxpr.outvars, *(x for equation in second for x in equation.invars)]
    passed = list(dict.fromkeys(x for x in needed if not isinstance(x, core.Literal) and x in random and x is not key))
    parts = (
        jaxpr.replace(invars=[key], eqns=first, outvars=passed, effects=frozenset()),
        jaxpr.replace(invars=[*jaxpr.invars, *passed], eqns=second),
    )
    return core.jaxpr_as_fun(core.ClosedJaxpr(parts[0], closed.consts)), core.jaxpr_as_fun(
        core.ClosedJaxpr(parts[1], closed.consts)
    )


def _make_program(closed: Any, answer: Any, names: list[str], traced: tuple[str, ...]) -> Program:
    first, second = _split_stages(closed, closed.jaxpr.invars[-1 - len(names)])
    tree, text = jax.tree.structure(answer), str(closed)

    def rest(argument: Any, key: Any, values: list, shared: list) -> Any:
        read = dict(zip(traced, values, strict=True))
        numbers = [read.get(name, 1.0) for name in names]
        return jax.tree.unflatten(tree, second(*jax.tree.leaves(argument), key, *numbers, *shared))

    code = hashlib.sha256(text.encode()).digest(), _hash_constants(closed), tree, tuple(names), traced
    return Program(first, rest, None if "callback" in text or closed.effects else code)


def trace_function(
    invoke: Callable[[Any, Any, PointView], Any], point: Mapping[str, Any], shapes: Any, names: list[str]
) -> Trace:
    """Trace with these keys as arguments, so that one executable serves their values. Those that resist are fixed."""
    views: list[PointView] = []

    def call_on_trial(argument: Any, key: Any, values: list) -> Any:
        views.append(PointView({**point, **dict(zip(names, values, strict=True))}))
        return invoke(argument, key, views[-1])

    try:
        # Whole numbers are traced as floats: in JAX, 10 ** -n is not 0.1 for an integer n.
        found = trace_if_pure(call_on_trial, shapes, jax.ShapeDtypeStruct((2,), np.uint32), [1.0] * len(names))
    except (Exception, SystemExit):  # if the function is at fault, its plain call reports it
        found = None
        if blamed := [name for name in views[-1].read if name in names]:
            return trace_function(invoke, point, shapes, [name for name in names if name != blamed[-1]])
    static = {name: point.get(name) for name in views[-1].read if name not in names}
    traced = tuple(name for name in names if name in views[-1].read)
    return Trace(static, traced, _make_program(*found, names, traced)) if found else Trace(static)
