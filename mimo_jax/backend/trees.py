"""Pytrees of batched arrays, stored with their rows first or, inside a driver, with their lanes last."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

Tree = TypeVar("Tree")
BATCH_FIRST = "batch first"
Batch = Annotated[Tree, BATCH_FIRST]
"""A pytree as it is stored outside the drivers: with the batch as the first axis, where its own type has it last."""


def lanes_last(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tree)


def rows_first(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)


def tree_where(mask: Array, chosen: Any, otherwise: Any) -> Any:
    """Lane by lane, one pytree or the other."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, otherwise)


def rows_where(mask: Array, chosen: Any, otherwise: Any) -> Any:
    """`tree_where` for pytrees stored rows first."""
    return jax.tree.map(lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, otherwise)


def map_batch(function: Callable[..., Any], *batches: Any) -> Any:
    """`function`, which is written for the lanes last, of whole batches that are stored rows first."""
    return rows_first(function(*lanes_last(batches)))
