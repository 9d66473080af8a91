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
from mimo_jax.compiler import in_one_piece

_FEW_LANES = 64
"""Up to this many, copying only the lanes that changed, one by one, beats moving them all at once."""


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


def _entry(x: Array, index: Array, axis: int) -> Array:
    return jax.lax.dynamic_index_in_dim(x, index, axis % x.ndim, keepdims=False, allow_negative_indices=False)


def _replaced(x: Array, entry: Array, index: Array, axis: int) -> Array:
    return jax.lax.dynamic_update_index_in_dim(x, entry, index, axis % x.ndim, allow_negative_indices=False)


def _lane_by_lane(mask: Array, update: Callable[[Array, Any], Any], state: Any) -> Any:
    """`state` after `update(lane, state)` for each lane of the mask."""
    passed = jnp.cumsum(mask, dtype=jnp.int32)
    order = (passed[:, None] <= jnp.arange(len(mask))).sum(0, dtype=jnp.int32)
    return jax.lax.fori_loop(0, passed[-1], lambda count, state: update(order[count], state), state)


def _fetched(held: Any, tree: Any, rows: Array, mask: Array) -> Any:
    """`held` with the given rows of `tree` in the lanes of the mask. The other lanes have theirs already."""
    if len(rows) > _FEW_LANES:
        return _take(tree, rows, rows)

    def fetch(lane: Array, held: Any) -> Any:
        return jax.tree.map(lambda x, source: _replaced(x, _entry(source, rows[lane], 0), lane, -1), held, tree)

    return _lane_by_lane(mask, fetch, held)


def _stored(tree: Any, rows: Array, values: Any, mask: Array) -> Any:
    """`tree` with the lanes of the mask in their rows."""
    if len(rows) > _FEW_LANES:
        return _put(tree, jnp.where(mask, rows, len(jax.tree.leaves(tree)[0])), values)

    def store(lane: Array, tree: Any) -> Any:
        return jax.tree.map(lambda x, source: _replaced(x, _entry(source, lane, -1), rows[lane], 0), tree, values)

    return _lane_by_lane(mask, store, tree)


def drive(method: Method, network: Network, start: Iterate, pending: Array, lanes: int, whole: bool = False) -> Iterate:
    """Run `method` to its end on the pending rows. Arguments and result are stored rows first.

    `whole` says that the method holds nothing that `in_one_piece` forbids.
    """
    size = len(pending)
    lanes = min(lanes, size)
    queue = _queue(pending, lanes)

    def advance(carry: tuple) -> tuple:
        rows, moved, taken, held, iterate, memory, results = carry
        idle = rows == size
        part, first = held = _fetched(held, (network, start), jnp.where(idle, queue[0], rows), moved)
        iterate, memory = choose(moved | idle, (first, method.init(part, first)), (iterate, memory))
        iterate, memory, finished = method.step(part, iterate, memory)
        moved = finished & ~idle
        results = _stored(results, rows, iterate, moved)
        following = queue[jnp.minimum(taken + jnp.cumsum(moved, dtype=jnp.int32) - 1, size)]
        taken = jnp.minimum(taken + moved.sum(dtype=jnp.int32), size)
        return jnp.where(moved, following, rows), moved, taken, held, iterate, memory, results

    def blank() -> tuple:
        part, first = _take((network, start), queue[:lanes], queue[0])
        return (part, first), first, method.init(part, first)

    state = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(blank))
    carry: tuple = (queue[:lanes], jnp.ones(lanes, bool), jnp.int32(lanes), *state, start)

    def run() -> Iterate:
        return jax.lax.while_loop(lambda carry: (carry[0] < size).any(), advance, carry)[-1]

    return in_one_piece(run) if whole and lanes <= _FEW_LANES else run()


def each(function: Callable[..., Any], inputs: tuple, otherwise: Any, pending: Array, lanes: int) -> Any:
    """`function` of the pending rows of `inputs`, and `otherwise` for the rest; all stored rows first."""
    lanes = min(lanes, len(pending))
    queue = _queue(pending, lanes)

    def apply(tile: Array, results: Any) -> Any:
        rows = jax.lax.dynamic_slice_in_dim(queue, tile * lanes, lanes)
        return _put(results, rows, function(*_take(inputs, rows, queue[0])))

    return jax.lax.fori_loop(0, -(-pending.sum(dtype=jnp.int32) // lanes), apply, otherwise)
