"""Loops and maps over batches, each in the form that suits the back end.

A CPU gains by skipping whatever is not needed. A GPU waits for the host at every branch, and at every turn of a loop
whose length is not known when it is compiled, so there the work is done at full width and the surplus is masked.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from mimo_jax.backend.context import current_driver, on_gpu
from mimo_jax.backend.drivers import Cost, Method, Workload, make_queue, put_rows, step_in_place, take_rows
from mimo_jax.backend.trees import tree_where
from mimo_jax.backend.xla_cpu import compile_as_single_call

State = TypeVar("State")


def run_batched(method: Method, problem: Any, start: State, pending: Bool[Array, " row"], workload: Workload) -> State:
    """Run `method` to its end on the pending rows. Arguments and result are stored rows first."""

    def run_tile(part: Any, first: State) -> State:
        is_busy = jnp.ones(jax.tree.leaves(first)[0].shape[-1], bool)
        return compile_as_single_call(
            lambda: step_in_place(method, part, first, method.init(part, first), is_busy, 0)[0]
        )

    if workload.cost is Cost.PRODUCTS_IN_STEP:
        return masked_map(run_tile, (problem, start), start, pending, workload)
    return current_driver().run(method, problem, start, pending, workload)


def masked_map(function: Callable[..., Any], inputs: tuple, otherwise: Any, pending: Array, workload: Workload) -> Any:
    """`function` of the pending rows of `inputs`, and `otherwise` for the rest, or zeros if that is None.

    All are stored rows first, but the function takes and gives its arrays with the lanes last.
    """
    lanes = current_driver().lanes(workload, len(pending))
    queue = make_queue(pending, lanes)
    if otherwise is None:
        function = jax.jit(functools.partial(function))  # traced once, and anew for each call, as back ends differ
        shapes = jax.eval_shape(function, *take_rows(inputs, queue[:lanes], queue[0]))
        otherwise = jax.tree.map(lambda x: jnp.zeros((len(pending), *x.shape[:-1]), x.dtype), shapes)

    def apply(tile: Array, results: Any) -> Any:
        rows = jax.lax.dynamic_slice_in_dim(queue, tile * lanes, lanes)
        return put_rows(results, rows, function(*take_rows(inputs, rows, queue[0])))

    return jax.lax.fori_loop(0, -(-pending.sum(dtype=jnp.int32) // lanes), apply, otherwise)


def reduce_terms(term: Callable[[Any], Any], count: int, largest: bool = False) -> Any:
    """Return the sum of term(i) for i under `count`, leaf by leaf, or else the `largest` of them and 0."""
    if on_gpu():
        terms = jax.vmap(term)(jnp.arange(count, dtype=jnp.int32))
        return jax.tree.map(lambda x: x.max(0, initial=0) if largest else x.sum(0), terms)

    def take_in(index: Array, total: Any) -> Any:
        return jax.tree.map(jnp.maximum if largest else jnp.add, total, term(index))

    zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(term, jnp.int32(0)))
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), take_in, zero)


def while_in_blocks(goes_on: Callable[[State], Any], step: Callable[[State], State], state: State, block: int) -> State:
    """`lax.while_loop`, with the same result. A GPU takes `block` steps between two waits, and masks the surplus."""
    if not on_gpu():
        return jax.lax.while_loop(goes_on, step, state)

    def masked_step(_: Array, state: State) -> State:
        return tree_where(goes_on(state), step(state), state)

    return jax.lax.while_loop(goes_on, lambda state: jax.lax.fori_loop(0, block, masked_step, state), state)


def while_in_one_call(goes_on: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    """`lax.while_loop` for light steps, which a CPU then takes without a dispatch for each operation."""
    return compile_as_single_call(lambda: jax.lax.while_loop(goes_on, step, state))


def repeat(times: Any, step: Callable[[State], State], state: State) -> State:
    """A few turns of `step`. A GPU gets them written out, as a loop adds launches for its counter and its copies."""
    if not on_gpu():
        return jax.lax.fori_loop(0, times, lambda _, state: step(state), state)
    for _ in range(times):
        state = step(state)
    return state


def repeat_while(goes_on: Callable[[State], Any], step: Callable[[State], State], state: State, most: int) -> State:
    """A few turns of a `step` that is harmless without need, and needless after `most`. A GPU takes them all."""
    return repeat(most, step, state) if on_gpu() else jax.lax.while_loop(goes_on, step, state)


def needs_work(mask: Array) -> Array | bool:
    """Whether any entry holds, for skipping work that is harmless without need. A GPU always does that work."""
    return True if on_gpu() else mask.any()


def _fill(outputs: Any, function: Callable[[Any], Any], start: Any, stop: Any) -> Any:
    def fill(place: Any, outputs: Any) -> Any:
        return jax.tree.map(lambda x, v: jax.lax.dynamic_update_index_in_dim(x, v, place, 0), outputs, function(place))

    return jax.lax.fori_loop(start, stop, fill, outputs)


def _allocate(size: int, function: Callable[[], Any]) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), jax.eval_shape(function))


def take_row(tree: Any, place: Any) -> Any:
    return jax.tree.map(lambda x: x[place], tree)


def map_large(function: Callable[[Any], Any], inputs: Any, count: Any) -> Any:
    """`function` of the first `count` rows of `inputs`, where one row alone fills a CPU's cache.

    The other rows are padding, and their results have no meaning.
    """
    if on_gpu():
        return jax.vmap(function)(inputs)
    room = _allocate(len(jax.tree.leaves(inputs)[0]), lambda: function(take_row(inputs, 0)))
    return _fill(room, lambda place: function(take_row(inputs, place)), 0, count)


def map_grouped(of_group: Callable[[Any], Any], of_member: Callable[[Any, Any], Any], bounds: Any, size: int) -> Any:
    """`of_member(of_group(g), m)` for each group g and each member m from `bounds[g]` up to `bounds[g + 1]`.

    The results are stacked in `size` places. Empty groups, which come last, and places beyond the last bound are
    padding. It costs a CPU nothing, and a GPU as much as the rest.
    """
    first, groups = jnp.int32(0), len(bounds) - 1
    if size == 1:
        return jax.tree.map(lambda x: x[None], of_member(of_group(first), first))
    if on_gpu():
        shared, members = jax.vmap(of_group)(jnp.arange(groups, dtype=jnp.int32)), jnp.arange(size, dtype=jnp.int32)
        group = (members[:, None] >= bounds[1:-1]).sum(1)
        return jax.vmap(lambda g, member: of_member(take_row(shared, g), member))(group, members)

    def fill_group(group: Any, outputs: Any) -> Any:
        shared = of_group(group)
        return _fill(outputs, lambda member: of_member(shared, member), bounds[group], bounds[group + 1])

    used = (bounds[1:] > bounds[:-1]).sum(dtype=jnp.int32)
    return jax.lax.fori_loop(first, used, fill_group, _allocate(size, lambda: of_member(of_group(first), first)))
