"""Best-first branch and bound over a batch of problems, in bounded memory.

No one relaxation suits all problems, so each problem grows two trees, one cut in power and one in SINR. They share the
best point known, each gives a bound of its own, and the one with the lower bound gets most of the boxes.

A *slot* holds the queues of one problem at a time, and takes the next when that is done. A CPU has one slot.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mimo_jax.backend.context import current_driver
from mimo_jax.backend.drivers import Cost, Workload
from mimo_jax.backend.loops import take_row
from mimo_jax.backend.trees import lanes_last, rows_first, tree_where
from mimo_jax.solvers.search.branch_and_bound.boxes import Boxes, Network, halve, make_feasible, shrink, whole_space
from mimo_jax.solvers.search.branch_and_bound.power_relaxation import relax_in_power
from mimo_jax.solvers.search.branch_and_bound.sinr_relaxation import relax_in_sinr

_QUEUE_NUMBERS = 2**22
"""The most numbers in one tree's queue: 32 MiB in float64."""
_LONGEST_QUEUE = 2**14
"""Every step ranks the whole queue."""
_DEPTH_FIRST_SHARE = 0.75
"""A queue that is this full gives up its lowest boxes first. Those are soon closed, so it stops growing."""
_MOST_SLOTS = 16
_LEADER_RATIO = 4
"""The tree with the lower bound gets this many boxes for each of the other's."""
_HEAD_START = 512
"""The boxes that the tree in power gets first. Most small problems need no more."""


class Sizes(NamedTuple):
    """The sizes that are compiled."""

    slots: int
    splits: int
    """The boxes that one slot splits in a step."""
    capacity: int
    """The boxes in one tree's queue."""


def choose_sizes(rows: int, users: int, constraints: int) -> Sizes:
    """Return the sizes for a batch. A back end that runs costly steps side by side also gets wider ones."""
    capacity = min(max(_QUEUE_NUMBERS // (7 * users + constraints), 64), _LONGEST_QUEUE)
    side_by_side = current_driver().lanes(Workload(users, Cost.NEWTON_WITH_ERRORS), _MOST_SLOTS)
    slots, splits = min(rows, side_by_side), 32 if side_by_side == 1 else 128
    return Sizes(slots, max(min(splits, capacity // 64), 1), capacity)


class Goal(NamedTuple):
    """What is asked of one problem."""

    network: Network
    gap: Float[Array, ""]
    """The relative gap at which to stop."""
    max_boxes: Int[Array, ""]


class Result(NamedTuple):
    """What is known of one problem."""

    power: Float[Array, "user 1"]
    """The best feasible point."""
    value: Float[Array, ""]
    upper_bound: Float[Array, ""]
    boxes: Int[Array, ""]
    """How many have been bounded."""


class _Trees(NamedTuple):
    bounds: Float[Array, "2 place"]
    """Of the boxes in the queues, and −∞ for an empty place."""
    overflow: Float[Array, "2"]
    """The largest bound of a box that found no place. It stays in the tree's bound."""
    bound: Float[Array, "2"]
    boxes: Int[Array, "2"]


class Search(NamedTuple):
    """The state of a search. All but `results` have one row for each slot."""

    turn: Any
    """The slot's problem, as a place in the list of the pending ones."""
    trees: Any
    queues: Any
    """The `Boxes` of both trees, one after the other, with the box as their first axis."""
    results: Any
    """A `Result` for each problem."""


def _bare_trees(layout: Sizes, dtype: Any) -> _Trees:
    lowest = functools.partial(jnp.full, fill_value=-jnp.inf, dtype=dtype)
    return _Trees(lowest((2, layout.capacity)), lowest(2), -lowest(2), jnp.zeros(2, jnp.int32))


def begin(goals: Any, power: Float[Array, "row user"], layout: Sizes) -> Search:
    """Return the search before its first step, given a `Goal` and good powers for each problem."""
    power, value = jax.vmap(make_feasible)(goals.network, jnp.nan_to_num(power)[..., None])
    value = jnp.maximum(value[:, 0], 0)
    results = Result(power, value, jnp.full_like(value, jnp.inf), jnp.zeros(len(value), jnp.int32))
    box = rows_first(whole_space(take_row(goals.network, 0), power[0]))
    queues = jax.tree.map(lambda x: jnp.zeros((layout.slots, 2 * layout.capacity, *x.shape[1:]), x.dtype), box)
    trees = jax.tree.map(lambda x: jnp.broadcast_to(x, (layout.slots, *x.shape)), _bare_trees(layout, value.dtype))
    return Search(jnp.arange(layout.slots, dtype=jnp.int32), trees, queues, results)


def _next_tree(trees: _Trees, max_boxes: Array) -> Int[Array, ""]:
    leader = jnp.argmin(trees.bound).astype(jnp.int32)
    lead = trees.boxes[leader] - jnp.minimum(_HEAD_START, max_boxes // 8)
    tree = jnp.where(trees.boxes[1 - leader] < lead // _LEADER_RATIO, 1 - leader, leader)
    # Only boxes that overflowed can keep the bound of a tree that has run out.
    has_run_out = (trees.boxes[tree] > 0) & (trees.bounds[tree].max() == -jnp.inf)
    return jnp.where(has_run_out, 1 - tree, tree)


def _highest(keys: Float[Array, " place"], count: int) -> Int[Array, " chosen"]:
    return jax.lax.top_k(keys.astype(jnp.float32), count)[1]  # XLA has a fast routine only for float32


def _bound(goal: Goal, boxes: Boxes, in_sinr: Array, threshold: Array) -> tuple[Boxes, Float[Array, " box"]]:
    """Return the shrunk boxes and their bounds on R/P. If R − η·P ≤ U on a box, then R/P ≤ η + U/(the least P)."""
    network = goal.network._replace(circuit_power=goal.network.circuit_power - goal.network.least_cost)
    boxes, monotone = shrink(network, boxes, threshold)
    least_consumed = network.consumed_power(boxes.lower) * (1 - network.rounding)
    boxes, surplus = jax.lax.cond(in_sinr, relax_in_sinr, relax_in_power, network, boxes, threshold)
    relaxed = jnp.where(surplus <= 0, -jnp.inf, (threshold + surplus / least_consumed) * (1 + network.rounding))
    return boxes, jnp.fmin(monotone, relaxed)


def _step(
    layout: Sizes, goal: Goal, result: Result, trees: _Trees, queues: Any
) -> tuple[Result, _Trees, Any, Bool[Array, ""]]:
    """Split the best boxes of one tree, and bound their halves. Also returns whether the problem is done."""
    splits, tree = layout.splits, _next_tree(trees, goal.max_boxes)
    bounds, is_root, offset = trees.bounds[tree], trees.boxes[tree] == 0, tree * layout.capacity
    is_open = bounds > -jnp.inf
    is_crowded = is_open.sum() > _DEPTH_FIRST_SHARE * layout.capacity
    parents = _highest(jnp.where(is_crowded & is_open, -bounds, bounds), splits)
    is_split = is_open[parents] & (2 * jnp.arange(1, splits + 1) <= goal.max_boxes - result.boxes)

    lane, twice = jnp.arange(2 * splits), jnp.tile(parents, 2)
    boxes = halve(lanes_last(take_row(queues, offset + twice)), lane < splits, tree == 1)
    is_new = jnp.where(is_root, lane == 0, jnp.tile(is_split, 2))
    boxes = tree_where(is_new & ~is_root, boxes, whole_space(goal.network, result.power))
    boxes, found = _bound(goal, boxes, tree == 1, result.value * (1 + goal.gap))
    found = jnp.where(is_new, jnp.fmin(found, jnp.where(is_root, jnp.inf, bounds[twice])), -jnp.inf)

    power, value = make_feasible(goal.network, boxes.power)
    best = jnp.argmax(value)
    power = jnp.where(value[best] > result.value, power[:, best, None], result.power)
    value = jnp.maximum(value[best], result.value)
    threshold = value * (1 + goal.gap)

    # Lower halves take their parents' places, and upper ones the empty places, or else those of the lowest boxes.
    spare = _highest((-bounds).at[parents].set(-jnp.inf), splits)
    places, is_written = jnp.concatenate([parents, spare]), is_new & ((lane < splits) | (found > threshold))
    displaced = jnp.where(is_written[splits:], bounds[spare], -jnp.inf).max()
    bounds = bounds.at[jnp.where(is_written, places, layout.capacity)].set(found, mode="drop")
    places = jnp.where(is_written, offset + places, 2 * layout.capacity)
    queues = jax.tree.map(lambda x, new: x.at[places].set(new, mode="drop"), queues, rows_first(boxes))

    bounds = trees.bounds.at[tree].set(bounds)
    bounds, overflow = jnp.where(bounds > threshold, bounds, -jnp.inf), trees.overflow.at[tree].max(displaced)
    counts, highest = trees.boxes.at[tree].add(is_new.sum(dtype=jnp.int32)), bounds.max(1)
    # All that has been cut away lies under the threshold, which only ever rises.
    bound = jnp.where(counts > 0, jnp.maximum(jnp.maximum(highest, overflow), threshold), jnp.inf)
    result = Result(power, value, bound.min(), counts.sum(dtype=jnp.int32))
    have_run_out = ((counts > 0) & (highest == -jnp.inf)).all()
    is_done = (result.upper_bound <= threshold) | (result.boxes + 2 > goal.max_boxes) | have_run_out
    return result, _Trees(bounds, overflow, bound, counts), queues, is_done


def advance(goals: Any, pending: Bool[Array, " row"], search: Search, steps: Any, layout: Sizes) -> Search:
    """Return the search after so many more steps, or at its end, when no slot's turn is under the pending count."""
    rows, count = len(pending), pending.sum(dtype=jnp.int32)
    order = jnp.argsort(~pending, stable=True)

    def in_slot(goal: Goal, result: Result, trees: _Trees, queues: Any) -> tuple:
        result, trees, queues, is_done = _step(layout, goal, result, trees, queues)
        return result, tree_where(is_done, _bare_trees(layout, result.value.dtype), trees), queues, is_done

    def in_slots(*slots: Any) -> tuple:
        if layout.slots > 1:
            return jax.vmap(in_slot)(*slots)
        # Under vmap both relaxations would be computed.
        return jax.tree.map(lambda x: x[None], in_slot(*jax.tree.map(lambda x: x.squeeze(0), slots)))

    def step(state: tuple[Array, Search]) -> tuple[Array, Search]:
        taken, (turn, trees, queues, results) = state
        is_busy, row = turn < count, order[jnp.minimum(turn, rows - 1)]
        found, trees, queues, is_done = in_slots(take_row(goals, row), take_row(results, row), trees, queues)
        results = jax.tree.map(lambda x, new: x.at[jnp.where(is_busy, row, rows)].set(new, mode="drop"), results, found)
        is_free = is_done & is_busy
        turn = jnp.where(is_free, turn.max() + jnp.cumsum(is_free, dtype=jnp.int32), turn)
        return taken + 1, Search(turn, trees, queues, results)

    def goes_on(state: tuple[Array, Search]) -> Array:
        return (state[1].turn < count).any() & (True if steps is None else state[0] < steps)

    return jax.lax.while_loop(goes_on, step, (jnp.int32(0), search))[1]
