"""While testing, jaxtyping checks the array shapes in annotations. This tells it what to look at.

Only shapes are checked, of JAX's and NumPy's arrays alike, and also inside named tuples and dataclasses. One name,
such as `user`, must stand for one size in all the arguments and the result of a call.
"""

import dataclasses
import functools
import inspect
import types
import typing

import jaxtyping

from mimo_jax.backend.trees import BATCH_FIRST

PACKAGES = [f"mimo_jax.{name}" for name in ("numerics", "phy", "problem", "solvers", "allocation", "channel")]
IS_ON = True
"""The slow tests switch the checks off: they mostly repeat the others' calls, and checking slows tracing."""


@functools.cache
def _shape_only(dims, batch_first):
    names = dims.split()
    return jaxtyping.Shaped[typing.Any, " ".join(names[-1:] + names[:-1] if batch_first else names)]


@functools.cache
def _fields(kind):
    return typing.get_type_hints(kind, include_extras=True)


def check(value, annotation, where, batch_first=False):
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        check(value, parts[0], where, batch_first or BATCH_FIRST in parts[1:])
    elif origin in (typing.Union, types.UnionType):
        for part in parts:
            if getattr(value, "ndim", 1) or float not in parts:
                check(value, part, where, batch_first)
    elif origin is tuple and isinstance(value, tuple) and Ellipsis not in parts:
        for place, (item, part) in enumerate(zip(value, parts, strict=True)):
            check(item, part, f"{where}[{place}]", batch_first)
    elif not isinstance(annotation, type):
        return
    elif issubclass(annotation, jaxtyping.AbstractArray):
        if hasattr(value, "shape") and not isinstance(value, _shape_only(annotation.dim_str, batch_first)):
            raise TypeError(
                f"{where} has shape {value.shape}, not '{annotation.dim_str}'{' batch first' * batch_first}"
            )
    elif annotation.__module__.startswith("mimo_jax") and (
        dataclasses.is_dataclass(value) or hasattr(value, "_fields")
    ):
        for name, part in _fields(type(value)).items():
            if name not in ("uncertainty_set", "clusters"):  # a problem's channels count their users cell by cell
                check(getattr(value, name, None), part, f"{where}.{name}", batch_first)


def checker(function):
    # JAX builds pytrees around placeholders, so their fields are checked where they are passed instead.
    if function.__name__ == "__init__":
        return function
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*arguments, **keywords):
        if not IS_ON:
            return function(*arguments, **keywords)
        for name, value in signature.bind(*arguments, **keywords).arguments.items():
            check(value, signature.parameters[name].annotation, name)
        result = function(*arguments, **keywords)
        check(result, signature.return_annotation, "the result")
        return result

    return checked
