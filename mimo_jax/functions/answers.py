"""What a user's function is offered, and how its answer is read."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import is_traced
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.each import Each
from mimo_jax.scenario.scenario import to_label


class Fault(Exception):
    """What is wrong with the answer of a user's function. Its text completes a sentence that begins with the name."""


class PointView(Mapping):
    """A point as a user's function sees it. `read` holds the names that it has asked for, the latest last."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values
        self.read: dict[str, None] = {}

    @property
    def unread(self) -> Any:
        """The point itself, for our own checks, which do not count as reading it."""
        return self._values

    def __getitem__(self, name: str) -> Any:
        self.read.pop(name, None)
        self.read[name] = None
        if name not in self._values:
            raise KeyError(f"{name} is neither a key nor a parameter" if self._values else "only a sweep has a point")
        value = self._values[name]
        return value.values if isinstance(value, Each) else to_label(value)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(dict(self._values))


def list_keywords(function: Callable, offered: tuple[str, ...], positional: int = 1) -> list[str]:
    """Return those of `offered` that the function names after its first arguments, and has no value of its own for."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[positional:]
    except (TypeError, ValueError):  # as for some functions that are written in C
        return []
    return [
        parameter.name
        for parameter in parameters
        if parameter.name in offered
        and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        and (parameter.default is parameter.empty or parameter.default is None)
    ]


def to_numbers(value: Any, kinds: str) -> Any:
    """Return `value` as an array, JAX's if it was, or None unless it holds numbers of these NumPy kinds."""
    try:
        array = value if isinstance(value, jax.Array) else (jnp if is_traced(value) else np).asarray(value)
    except (TypeError, ValueError, RuntimeError):  # ragged lists, and other libraries' objects
        return None
    return array if array.dtype.kind in kinds else None


def describe_value(value: Any, real: bool = False) -> str:
    """Return what a function gave, in a few words. `real` says that it should not have been complex."""
    array = to_numbers(value, "biufc")
    if array is None or not array.ndim:
        return " ".join(f"{value!r:.40}".split())
    return f"complex numbers of shape {array.shape}" if real and array.dtype.kind == "c" else f"shape {array.shape}"


def arrange_by_cell(problem: Problem) -> np.ndarray:
    """Return [cell, user]: each user's place among the receivers, or -1 past the last user of a small cell."""
    labels = np.array(problem.cell or (0,) * problem.gain.shape[-1])
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    grid = np.full((len(members), max(map(len, members))), -1)
    for row, users in zip(grid, members, strict=True):
        row[: len(users)] = users
    return grid


def find_grid(problem: Problem, cells: int, users: int) -> np.ndarray:
    """Return [cell, user] of these sizes as `arrange_by_cell` does: by the problem's cells, or else row by row."""
    grid = arrange_by_cell(problem)
    return grid if grid.shape == (cells, users) else np.arange(cells * users).reshape(cells, users)
