"""Runs an iterative method over a batch, a few problems at a time.

A vmapped loop waits for its slowest problem. Here a fixed number of lanes advance together, and a
lane whose problem has finished takes the next from the queue, all inside one compiled loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from mimo_jax.allocation.lanes import lanes_last, rows_first
from mimo_jax.allocation.network import Network, PerCell, PerLane, PerUser


class Iterate(NamedTuple):
    """What every method reports of each problem. Between methods it is stored rows first."""

    power: PerUser
    floor_price: PerUser
    """λ."""
    budget_price: PerCell
    """μ."""
    residual: PerLane
    iterations: Array
    converged: Array
    errors: Array | None
    """The worst channel errors for `power`, under the exact bound."""
    trace: Array | None
    """The efficiency after each outer iteration, if asked for; NaN where none has been recorded."""


class Method(NamedTuple):
    """A solver: its private memory from a starting point, and one round of work."""

    init: Callable[[Network, Iterate], Any]
    step: Callable[[Network, Iterate, Any], tuple[Iterate, Any, Array]]
    """Returns the new iterate, the new memory, and which lanes have finished."""


def choose(mask: Array, chosen: Any, otherwise: Any) -> Any:
    """Lane by lane, one pytree or the other."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, otherwise)


def choose_rows(mask: Array, chosen: Any, otherwise: Any) -> Any:
    """`choose` for pytrees stored rows first."""
    return jax.tree.map(lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, otherwise)


def recorded(trace: Array | None, slot: Array, value: PerLane) -> Array | None:
    if trace is None:
        return None
    return jnp.where(jnp.arange(len(trace))[:, None] == slot, value, trace)


def _queue(pending: Bool[Array, " row"], lanes: int) -> Array:
    """The pending rows in order, then enough of a row that does not exist to fill every lane."""
    rows = len(pending)
    place = jnp.where(pending, jnp.cumsum(pending, dtype=jnp.int32) - 1, rows + lanes)
    return jnp.full(rows + lanes, rows, jnp.int32).at[place].set(jnp.arange(rows, dtype=jnp.int32), mode="drop")


def _take(tree: Any, rows: Array, spare: Array) -> Any:
    """The given rows as lanes. Idle lanes repeat the row `spare`, so they meet only numbers that are due."""
    return lanes_last(jax.tree.map(lambda x: x[jnp.where(rows < len(x), rows, spare)], tree))


def _put(tree: Any, rows: Array, values: Any) -> Any:
    return jax.tree.map(lambda x, v: x.at[rows].set(v, mode="drop"), tree, rows_first(values))


def _refilled(part: Network, network: Network, rows: Array, fresh: Array, spare: Array) -> Network:
    """`part` with the networks of `rows` in its fresh lanes. Matrices are too large to fetch every round."""
    order = _queue(fresh, 0)
    rows = jnp.where(rows < len(network.own), rows, spare)

    def fetch(count: Array, matrices: tuple) -> tuple:
        lane = order[count]
        return jax.tree.map(
            lambda x, all_rows: jax.lax.dynamic_update_index_in_dim(x, all_rows[rows[lane]], lane, x.ndim - 1),
            matrices,
            (network.cross, network.links),
        )

    cross, links = jax.lax.fori_loop(0, fresh.sum(dtype=jnp.int32), fetch, (part.cross, part.links))
    return _take(network.replace(cross=None, links=None), rows, spare).replace(cross=cross, links=links)


def drive(method: Method, network: Network, start: Iterate, pending: Array, lanes: int) -> Iterate:
    """Run `method` to its end on the pending rows. Arguments and result are stored rows first."""
    size = len(pending)
    lanes = min(lanes, size)
    queue = _queue(pending, lanes)

    def advance(carry: tuple) -> tuple:
        rows, fresh, taken, part, iterate, memory, results = carry
        part, first = _refilled(part, network, rows, fresh, queue[0]), _take(start, rows, queue[0])
        iterate, memory = choose(fresh, (first, method.init(part, first)), (iterate, memory))
        iterate, memory, finished = method.step(part, iterate, memory)
        results = _put(results, rows, iterate)
        fresh = finished | (rows == size)
        following = queue[jnp.minimum(taken + jnp.cumsum(fresh, dtype=jnp.int32) - 1, size)]
        taken = jnp.minimum(taken + fresh.sum(dtype=jnp.int32), size)
        return jnp.where(fresh, following, rows), fresh, taken, part, iterate, memory, results

    def blank() -> tuple[Network, Iterate, Any]:
        part, first = _take((network, start), queue[:lanes], queue[0])
        return part, first, method.init(part, first)

    state = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(blank))
    carry: tuple = (queue[:lanes], jnp.ones(lanes, bool), jnp.int32(lanes), *state, start)
    return jax.lax.while_loop(lambda carry: (carry[0] < size).any(), advance, carry)[-1]


def each(function: Callable[..., Any], inputs: tuple, otherwise: Any, pending: Array, lanes: int) -> Any:
    """`function` of the pending rows of `inputs`, and `otherwise` for the rest; all stored rows first."""
    lanes = min(lanes, len(pending))
    queue = _queue(pending, lanes)

    def apply(tile: Array, results: Any) -> Any:
        rows = jax.lax.dynamic_slice_in_dim(queue, tile * lanes, lanes)
        return _put(results, rows, function(*_take(inputs, rows, queue[0])))

    return jax.lax.fori_loop(0, -(-pending.sum(dtype=jnp.int32) // lanes), apply, otherwise)
