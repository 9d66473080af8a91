"""Drivers run an iterative method over a batch of problems that need very different numbers of steps.

A vmapped loop would wait for its slowest problem. Here problems advance side by side on the last axis, the *lanes*,
and a lane whose problem has finished takes the next from a queue, all inside one compiled loop. Outside the drivers'
loops, batches are stored with their rows first.
"""

import dataclasses
import enum
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from mimo_jax.backend.trees import lanes_last, rows_first, tree_where
from mimo_jax.backend.xla_cpu import compile_as_single_call
from mimo_jax.core.limits import core_cache_bytes


class Method(NamedTuple):
    """An iterative method. Every array that it takes and gives has the lanes last."""

    init: Callable[[Any, Any], Any]
    """From the problem and its start, the method's private state."""
    step: Callable[[Any, Any, Any], tuple[Any, Any, Array]]
    """From the problem, iterate and state, one block of iterations: the new iterate and state, and who has finished."""


class Cost(enum.Enum):
    """What one step does to each problem, from which a driver chooses how many to take at once."""

    PRODUCTS = enum.auto()
    """Matrix-vector products with fixed gains."""
    PRODUCTS_IN_FLOAT32 = enum.auto()
    """The same, with twice as many numbers to a vector."""
    PRODUCTS_IN_STEP = enum.auto()
    """The same, for problems that all take about as many steps, so that no lane is refilled."""
    ALONE = enum.auto()
    """The same, for a problem so large that a CPU's vectors had better run along its users."""
    PRODUCTS_WITH_ERRORS = enum.auto()
    """The same, with channel errors that move too."""
    ELIMINATION = enum.auto()
    """Linear systems, solved across the lanes."""
    LINEAR_SOLVE = enum.auto()
    """One factorisation of a large matrix."""
    NEWTON = enum.auto()
    """Several factorisations, for the few problems that cheaper steps have left."""
    NEWTON_WITH_ERRORS = enum.auto()
    """The same, each with a search for the worst errors."""
    WORST_ERRORS = enum.auto()
    """One search for the worst errors."""
    SINGLE_LINKS = enum.auto()
    """Eigendecompositions for a few links, where each link of each problem is a row."""


class Workload(NamedTuple):
    users: int
    cost: Cost = Cost.PRODUCTS


class Driver(Protocol):
    def lanes(self, workload: Workload, rows: int) -> int:
        """How many of a batch's rows to compute together."""

    def run(self, method: Method, problem: Any, start: Any, pending: Bool[Array, " row"], workload: Workload) -> Any:
        """The last iterate of each pending row, and the start of the others."""


def make_queue(pending: Bool[Array, " row"], lanes: int) -> Int[Array, " place"]:
    """The pending rows in order, then enough of a row that does not exist to fill every lane."""
    rows = len(pending)
    place = jnp.where(pending, jnp.cumsum(pending, dtype=jnp.int32) - 1, rows + lanes)
    return jnp.full(rows + lanes, rows, jnp.int32).at[place].set(jnp.arange(rows, dtype=jnp.int32), mode="drop")


def take_rows(tree: Any, rows: Array, spare: Array) -> Any:
    """The given rows as lanes. Idle lanes repeat the row `spare`, so they meet only numbers that are due."""
    return lanes_last(jax.tree.map(lambda x: x[jnp.where(rows < len(x), rows, spare)], tree))


def put_rows(tree: Any, rows: Array, values: Any) -> Any:
    """`tree` with each lane of `values` in its row. Lanes whose row does not exist are left out."""
    return jax.tree.map(lambda x, v: x.at[rows].set(v, mode="drop"), tree, rows_first(values))


class _Lanes(NamedTuple):
    """The state of the refilling loop."""

    rows: Int[Array, " lane"]
    """Each lane's row; in an idle lane, the size of the batch."""
    fresh: Bool[Array, " lane"]
    """The lanes that have been given a new row, and have yet to load it."""
    taken: Int[Array, ""]
    """How far the queue has been handed out."""
    loaded: tuple[Any, Any]
    """Each lane's problem and start."""
    iterate: Any
    state: Any
    results: Any


class _Transfers(NamedTuple):
    """How rows move between a batch and the lanes of a mask."""

    load: Callable[[Any, Any, Array, Array], Any]
    """(lanes, batch, rows, mask) → lanes."""
    store: Callable[[Any, Any, Array, Array], Any]
    """(lanes, batch, rows, mask) → batch."""


def _refill(
    method: Method, problem: Any, start: Any, pending: Array, lanes: int, transfers: _Transfers, leave: int = 0
) -> Callable[[], _Lanes]:
    """The loop that steps and refills the lanes, until the queue is empty and at most `leave` of them are busy."""
    size, queue = len(pending), make_queue(pending, lanes)

    def advance(now: _Lanes) -> _Lanes:
        idle = now.rows == size
        part, first = loaded = transfers.load(
            now.loaded, (problem, start), jnp.where(idle, queue[0], now.rows), now.fresh
        )
        iterate, state = tree_where(now.fresh | idle, (first, method.init(part, first)), (now.iterate, now.state))
        iterate, state, finished = method.step(part, iterate, state)
        fresh = finished & ~idle
        results = transfers.store(iterate, now.results, now.rows, fresh)
        following = queue[jnp.minimum(now.taken + jnp.cumsum(fresh, dtype=jnp.int32) - 1, size)]
        taken = jnp.minimum(now.taken + fresh.sum(dtype=jnp.int32), size)
        return _Lanes(jnp.where(fresh, following, now.rows), fresh, taken, loaded, iterate, state, results)

    def blank() -> tuple:
        part, first = take_rows((problem, start), queue[:lanes], queue[0])
        return (part, first), first, method.init(part, first)

    def goes_on(now: _Lanes) -> Array:
        # Lanes fall idle only once the queue is empty.
        return (now.rows < size).sum(dtype=jnp.int32) > leave if leave else (now.rows < size).any()

    loaded, iterate, state = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(blank))
    first = _Lanes(queue[:lanes], jnp.ones(lanes, bool), jnp.int32(lanes), loaded, iterate, state, start)
    return lambda: jax.lax.while_loop(goes_on, advance, first)


def _copy_lane_by_lane(source: Any, target: Any, rows: Array, mask: Array, to_lanes: bool) -> Any:
    """Copy only the lanes of the mask, one by one, which on a CPU beats moving them all at once."""
    passed = jnp.cumsum(mask, dtype=jnp.int32)
    order = (passed[:, None] <= jnp.arange(len(mask))).sum(0, dtype=jnp.int32)

    def copy(count: Array, target: Any) -> Any:
        lane = order[count]

        def copy_leaf(x: Array, y: Array) -> Array:
            origin, place = ((rows[lane], 0), (lane, x.ndim - 1))[:: 1 if to_lanes else -1]
            entry = jax.lax.dynamic_index_in_dim(x, *origin, keepdims=False, allow_negative_indices=False)
            return jax.lax.dynamic_update_index_in_dim(y, entry, *place, allow_negative_indices=False)

        return jax.tree.map(copy_leaf, source, target)

    return jax.lax.fori_loop(0, passed[-1], copy, target)


_LANE_BY_LANE = _Transfers(
    load=lambda lanes, batch, rows, mask: _copy_lane_by_lane(batch, lanes, rows, mask, to_lanes=True),
    store=lambda lanes, batch, rows, mask: _copy_lane_by_lane(lanes, batch, rows, mask, to_lanes=False),
)
# Lanes outside the mask all point at one row, so memory is read only for the problems that are new.
_ALL_AT_ONCE = _Transfers(
    load=lambda lanes, batch, rows, mask: tree_where(mask, take_rows(batch, jnp.where(mask, rows, 0), 0 * rows), lanes),
    store=lambda lanes, batch, rows, mask: put_rows(
        batch, jnp.where(mask, rows, len(jax.tree.leaves(batch)[0])), lanes
    ),
)


def _lanes_in_cache(users: int, number_bytes: int = 8) -> int:
    """A whole vector if its gains fit half of a core's cache, or else half of one. Beyond 256 users, one is as fast.

    More lanes gain nothing, and twelve take half as long again as eight on a core with 512-bit vectors.
    """
    vector = 64 // number_bytes
    return 1 if users > 256 else vector if 64 * users**2 <= core_cache_bytes() // 2 else vector // 2


@dataclasses.dataclass(frozen=True)
class RefillDriver:
    """For a CPU: as few lanes as fill its vector units while their gains stay in its cache. The counts are measured."""

    def lanes(self, workload: Workload, rows: int) -> int:
        users, cost = workload
        products = 40 if users <= 20 else 24 if users <= 40 else _lanes_in_cache(users)
        newton = 4 if users <= 32 else 1
        by_cost = {
            Cost.PRODUCTS: products,
            Cost.PRODUCTS_IN_FLOAT32: 32 if users <= 40 else _lanes_in_cache(users, 4),
            Cost.PRODUCTS_IN_STEP: 16 if users <= 20 else _lanes_in_cache(users),
            Cost.ALONE: 1,
            Cost.PRODUCTS_WITH_ERRORS: 24 if users <= 20 else 8,
            Cost.ELIMINATION: products,
            Cost.LINEAR_SOLVE: max(products // 8, 1),
            Cost.NEWTON: newton,
            Cost.NEWTON_WITH_ERRORS: 1,
            Cost.WORST_ERRORS: 2 * newton,
            Cost.SINGLE_LINKS: max(rows // (4 * users), 1),
        }
        return min(by_cost[cost], rows)

    def run(self, method: Method, problem: Any, start: Any, pending: Array, workload: Workload) -> Any:
        loop = _refill(method, problem, start, pending, self.lanes(workload, len(pending)), _LANE_BY_LANE)
        is_light = workload.cost in (Cost.PRODUCTS, Cost.PRODUCTS_IN_FLOAT32)
        return compile_as_single_call(lambda: loop().results) if is_light else loop().results


@dataclasses.dataclass(frozen=True)
class CompactingDriver:
    """For a GPU: enough lanes to fill the card, then fewer and fewer for the problems that are slow to finish.

    The widest level is refilled from the queue. Once the unfinished problems fit the next level they are moved there,
    so narrowing never adds a step. The host is waited for once a step, to learn whether the level goes on.
    """

    gains_at_once: int = 2**22
    """Lanes times users squared. In float64 that is 32 MiB of gains, which stay in an H100's 50 MB of L2 cache."""
    narrowing: int = 4
    """The ratio of each level's lanes to the next's."""
    levels: int = 4
    """Each level compiles the step once more. With three, under 70% of Algorithm 1's work is useful."""

    _FEWEST_LANES = 16
    _SMALL_BATCH = 256
    """Up to this many rows the time is that of the launches alone, whatever the lanes hold."""

    def lanes(self, workload: Workload, rows: int) -> int:
        if workload.cost is Cost.SINGLE_LINKS:
            return min(max(rows // 16, self._SMALL_BATCH), rows)
        gains_at_once = self.gains_at_once * (2 if workload.cost is Cost.PRODUCTS_IN_FLOAT32 else 1)
        filling = max(gains_at_once // workload.users**2, self._FEWEST_LANES)
        return min(1 << (filling.bit_length() - 1), rows)

    def widths(self, workload: Workload, rows: int) -> list[int]:
        """The lanes of each level."""
        full = self.lanes(workload, rows)
        if full == rows <= self._SMALL_BATCH:
            return [full]
        if workload.cost in (Cost.PRODUCTS, Cost.PRODUCTS_IN_FLOAT32, Cost.PRODUCTS_WITH_ERRORS):
            # Several problems to a lane, or the first level would never be refilled and would often idle.
            widest = min(full, -(-rows // self.narrowing))
            widths = [widest // self.narrowing**level for level in range(self.levels)]
        else:  # these steps are slow to compile, and have either nearly all rows or very few
            widths = [full, full // self.narrowing**2][: self.levels]
        return widths[:1] + [width for width in widths[1:] if width >= self._FEWEST_LANES]

    def run(self, method: Method, problem: Any, start: Any, pending: Array, workload: Workload) -> Any:
        size, widths = len(pending), [*self.widths(workload, len(pending)), 0]
        # Each unfinished problem has a slot: its row, and its problem, iterate and state with the lanes last.
        if widths[0] < size:
            last = _refill(method, problem, start, pending, widths[0], _ALL_AT_ONCE, leave=widths[1])()
            if not widths[1]:
                return last.results
            rows, results, widths = last.rows, last.results, widths[1:]
            slots = _compact(rows < size, widths[0])
            rows, fresh, iterate, state = _take_slots((rows, last.fresh, last.iterate, last.state), slots)
            rows = jnp.where(slots.used, rows, size)
            part, first = take_rows((problem, start), rows, rows[0] % size)
            iterate, state = tree_where(fresh | ~slots.used, (first, method.init(part, first)), (iterate, state))
        else:
            rows, results = jnp.where(pending, jnp.arange(size, dtype=jnp.int32), size), start
            part, iterate = take_rows((problem, start), rows, jnp.argmax(pending).astype(jnp.int32))
            state = method.init(part, iterate)
        for _, narrower in itertools.pairwise(widths):
            iterate, state, busy = step_in_place(method, part, iterate, state, rows < size, leave=narrower)
            results = put_rows(results, rows, iterate)
            if narrower:
                slots = _compact(busy, narrower)
                rows, part, iterate, state = _take_slots((rows, part, iterate, state), slots)
                rows = jnp.where(slots.used, rows, size)
        return results


class _Slots(NamedTuple):
    """Where each lane of a narrower level comes from. The unused ones repeat the first."""

    lane: Int[Array, " slot"]
    used: Bool[Array, " slot"]


def _compact(busy: Bool[Array, " lane"], width: int) -> _Slots:
    lane = make_queue(busy, 0)[:width]
    used = lane < len(busy)
    return _Slots(jnp.where(used, lane, lane[0] % len(busy)), used)


def _take_slots(tree: Any, slots: _Slots) -> Any:
    return jax.tree.map(lambda x: x[..., slots.lane], tree)


def step_in_place(method: Method, problem: Any, iterate: Any, state: Any, busy: Array, leave: int) -> tuple:
    """Step until at most `leave` lanes are busy, with no problem moved. A lane that has finished stays as it is."""

    def advance(now: tuple) -> tuple:
        iterate, state, busy = now
        *stepped, finished = method.step(problem, iterate, state)
        return *tree_where(busy, tuple(stepped), (iterate, state)), busy & ~finished

    return jax.lax.while_loop(lambda now: now[2].sum(dtype=jnp.int32) > leave, advance, (iterate, state, busy))
