"""`starts = auto`: an iterated local search over who is served, for the sum rate and the efficiency.

Their local optima differ in which users have more than their SINR targets need. A *trial* disturbs the best point so
far, lets the powers settle, and keeps the result if it is better. There are three disturbances.

- A *promotion* gives one user the highest power, and silences the streams that it hears.
- A *demotion* takes one user down to its target.
- A *seed* starts afresh from one of the best pairs of users, which suits networks where only a few should be on.

A *round* estimates the gain of every promotion and demotion, and tries the most promising. The search ends when none
is left, or when several rounds have gained nothing. In a large network one trial makes several moves far apart, and
keeps or undoes the region around each.

Source: H. Lourenço, O. Martin and T. Stützle, "Iterated local search", Handbook of Metaheuristics, 2003.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mimo_jax.backend.drivers import Cost, Method, Workload
from mimo_jax.backend.loops import masked_map, reduce_terms, run_batched
from mimo_jax.backend.ops import larger, multiply, smaller
from mimo_jax.backend.trees import Batch, map_batch, tree_where
from mimo_jax.problem.arrays import PerProblem, PerUser, ProblemMask, UserMask
from mimo_jax.problem.kkt import PrimalDual
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.search.surplus import (
    TINY,
    Point,
    SurplusProblem,
    eliminate_targets,
    restore_targets,
    scale_within_limits,
    settle,
)

PerMove = Float[Array, "move batch"]
"""One number for the promotion of each user, and then one for its demotion."""
MoveMask = Bool[Array, "move batch"]

_SEED_SHARE = 0.5
"""A pair that earns under this share of the best value is no seed: the optimum then serves many users."""
_TRIALS_A_ROUND = 4
_USERS_A_MOVE, _MOST_MOVES = 24, 6
"""A trial makes one move for so many users, up to this many."""
_FAR_SHARE = 0.3
"""Users are far apart if each causes less than this share of the other's interference."""
_ON_SINR = 0.3
_ENTRY_SINR = 8
"""The gain of switching a user on is estimated at this SINR at least."""
_PROMOTION_RATIO = 4
"""A promotion must be able to raise the SINR by this factor. Less is within reach of the iteration itself."""
_SILENCED_SHARE = 0.01
"""Of a promoted user's interference, what each other stream may go on causing."""
_TIGHT_SHARE = 0.2
"""t/(1 + t) from which a target is tight."""
_RENEWING_RATIO, _STRAYING_RATIO = 1.6, 2.5
"""The change of a user's 1 + z that makes its moves worth trying again, and that which tells another optimum."""
_LEAST_PATIENCE, _MOST_PATIENCE = 5, 8
"""The idle rounds after which a search ends, for few users and for many. It takes at most three times as many."""
_NOTABLE_GAIN = 0.02
"""A round is idle unless it gains this share of the mean user's part in the objective."""
_LEAST_GAIN = 2e-5
"""A relative gain under this is rounding, or the solver's own optimum again."""
_LAST_RESORT = 1e4
"""Taken off the estimate of a move that is not of the kind whose turn it is."""


class _Setting(NamedTuple):
    """What stays the same throughout the search of a problem."""

    problem: SurplusProblem
    alone: Float[Array, "4 user batch"]
    """Each user's `level`, its J at that level while all others are off, its weight, and what that level consumes."""
    best_user: UserMask
    pair_value: PerUser
    """The value of each user together with its best partner."""
    is_tight: ProblemMask
    """Whether all targets are."""

    @property
    def level(self) -> PerUser:
        """The most surplus that is worth giving to a user."""
        return self.alone[0]


class _Best(NamedTuple):
    point: Point
    value: PerProblem


class _Memory(NamedTuple):
    is_tried: MoveMask
    is_seeded: UserMask
    rounds: Int[Array, " batch"]
    """Round 0 settles from even powers. Under targets the solver has done that already."""
    idle_rounds: Int[Array, " batch"]


def _mark_largest(values: Float[Array, "choice batch"]) -> Bool[Array, "choice batch"]:
    """Return a mask of the first largest value, which is empty where all are −∞."""
    rank = len(values) - jnp.arange(len(values), dtype=jnp.int32)[:, None]
    return rank == jnp.where((values == values.max(0)) & (values > -jnp.inf), rank, 0).max(0)


def _log(x: Array) -> Array:
    """Return ln x to 1e-3, and with the right slope at 1, from a float32's exponent and a cubic in its mantissa."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    exponent = (jax.lax.shift_right_logical(bits, jnp.int32(23)) - 127).astype(x.dtype)
    rest = (bits & 0x7FFFFF).astype(x.dtype) * 2.0**-23
    return 0.69314718 * exponent + rest * (1 + rest * (0.11370564 * rest - 0.42055846))


def _value_pairs(setting: _Setting, heard: PerUser, caused: PerUser, chosen: Float[Array, "4 batch"]) -> PerUser:
    """Return the value of each user together with a chosen one, both at their levels, while all others are off.

    Args:
        setting: the problems.
        heard: the chosen user's row of the coupling.
        caused: its column.
        chosen: its own entries of `_Setting.alone`.
    """
    problem, (level, floor, weight, cost) = setting.problem, setting.alone
    own_level, own_floor, own_weight, own_cost = chosen
    rate = own_weight * _log(1 + own_level / (own_floor + heard * level))
    rate += weight * _log(1 + level / (floor + caused * own_level))
    return jnp.where(own_weight * weight > 0, (problem.base_rate + rate) / (problem.base_power + own_cost + cost), 0)


def _take(array: Array, place: Array, axis: int) -> Array:
    return jax.lax.dynamic_index_in_dim(array, place, axis, keepdims=False, allow_negative_indices=False)


def _prepare(normalized: NormalizedProblem, answer: PrimalDual) -> tuple[_Setting, _Best]:
    """Return what the search needs, and the solver's answer as its first best point."""
    problem, point = eliminate_targets(normalized, answer)
    value, users = problem.value(point), jnp.arange(len(point.surplus), dtype=jnp.int32)
    most = 1 / (problem.constraints.matrix() / problem.room[:, None]).max(0)
    level = smaller(most, problem.weight / (value * problem.cost + TINY))
    floor, cost = problem.noise + problem.coupling[users, users] * level, problem.cost * level
    single = (problem.base_rate + problem.weight * _log(1 + level / floor)) / (problem.base_power + cost)
    single = jnp.where(problem.weight > 0, single, 0)
    is_tight = ((problem.held_share >= _TIGHT_SHARE) | (problem.weight == 0)).all(0)
    setting = _Setting(
        problem, jnp.stack([level, floor, problem.weight, cost]), _mark_largest(single), single, is_tight
    )

    def pair_with(user: Array) -> PerUser:
        heard, caused = (_take(problem.coupling, user, axis) for axis in (0, 1))
        return jnp.where(users[:, None] == user, 0, _value_pairs(setting, heard, caused, _take(setting.alone, user, 1)))

    setting = setting._replace(pair_value=reduce_terms(pair_with, len(users), largest=True))
    return setting, _Best(point, value * (1 + _LEAST_GAIN))


def _choose_pair(setting: _Setting, is_open: UserMask) -> tuple[UserMask, UserMask]:
    """Return the open user who has the best partner, and its best partner among the open ones."""
    first = _mark_largest(jnp.where(is_open, setting.pair_value, -jnp.inf))
    chosen = first.astype(setting.level.dtype)
    heard, caused = (multiply(setting.problem.coupling, chosen, axis) for axis in (0, 1))
    values = _value_pairs(setting, heard, caused, multiply(setting.alone, chosen, 1))
    return first, _mark_largest(jnp.where(is_open & ~first, values, -jnp.inf))


def _promote_to(setting: _Setting, surplus: PerUser) -> PerUser:
    """Return the surplus that each user would have if it were promoted."""
    return larger(surplus, smaller(surplus.max(0), setting.level))


class _Estimates(NamedTuple):
    """What the moves would gain, in nats, with −∞ for those that cannot be made."""

    promotion: PerUser
    entry: PerUser
    """Of a user who is off and is switched on, while all others keep their surpluses."""
    demotion: PerUser


def _estimate_gains(setting: _Setting, best: _Best) -> _Estimates:
    """Estimate every move at once, in one pass over the gains.

    For a promotion, each other stream is taken to fall by the factor by which its own interference rises.
    """
    problem, (surplus, interference, multiplier) = setting.problem, best.point
    sinr, weight, users = surplus / interference, problem.weight, jnp.arange(len(surplus), dtype=jnp.int32)[:, None]
    is_on, promoted = sinr > _ON_SINR * smaller(1, sinr.max(0) / 5), _promote_to(setting, surplus)
    price = problem.price(problem.sensitivity(surplus, interference), multiplier, best.value)
    change = jnp.where(is_on, 0, smaller(promoted, larger(weight / price, _ENTRY_SINR * interference))) - surplus
    columns = jnp.stack([surplus, interference, problem.noise, weight, 1 / interference, 1 / (1 + sinr)], 1)

    def effect_on(user: Array) -> tuple[PerUser, PerUser, PerUser]:
        """Return this user's gain from each switch and each promotion, and what it then causes the promoted user."""
        heard, caused = (_take(problem.coupling, user, axis) for axis in (0, 1))
        signal, received, noise, weight, per_received, per_growth = _take(columns, user, 0)
        is_own = users == user
        switched = jnp.where(is_own, signal + change, signal) / larger(noise, received + heard * change)
        kept = jnp.where(is_own, promoted, signal / (1 + heard * promoted * per_received))
        loss = jnp.where(is_own, 0, weight * _log((1 + kept * per_received) * per_growth))
        return weight * _log((1 + switched) * per_growth), loss, caused * kept

    switch, loss, disturbance = reduce_terms(effect_on, len(surplus))
    switch -= (best.value * problem.cost + problem.constraints.price(multiplier)) * change
    reached = promoted / (problem.noise + disturbance)
    can_rise = (reached > _PROMOTION_RATIO * sinr) & (weight > 0)
    return _Estimates(
        promotion=jnp.where(can_rise, weight * _log((1 + reached) / (1 + sinr)) + loss, -jnp.inf),
        entry=jnp.where(can_rise & ~is_on, switch, -jnp.inf),
        demotion=jnp.where(is_on & (is_on.sum(0, dtype=jnp.int32) > 1), switch, -jnp.inf),
    )


def _disturb(setting: _Setting, point: Point, promoted: UserMask, demoted: UserMask) -> PerUser:
    """Return the surpluses after the moves."""
    heard = multiply(setting.problem.coupling, jnp.where(promoted, 1 / point.interference, 0), 0)
    others = jnp.where(demoted, 0, smaller(point.surplus, _SILENCED_SHARE / heard))
    return jnp.where(promoted, _promote_to(setting, point.surplus), others)


class _Round(NamedTuple):
    best: _Best
    is_tried: MoveMask
    last: Point
    """Where the last trial ended."""
    has_strayed: ProblemMask
    """Whether any trial has ended away from the best point."""


def _score_moves(gains: _Estimates, turn: Array) -> PerMove:
    """Rank the moves for a turn of a round: any move, a promotion, a demotion, and then the cheapest switch."""
    promotion = gains.promotion - jnp.where(turn >= 2, _LAST_RESORT, 0)
    demotion = gains.demotion - jnp.where(turn == 1, _LAST_RESORT, 0)
    return jnp.concatenate([jnp.where(turn == 3, larger(gains.entry, promotion), promotion), demotion])


class _Moves(NamedTuple):
    """Moves that are made together, as their users barely couple."""

    chosen: MoveMask
    region: Int[Array, "user batch"]
    """For each user, the number of the move that it feels most."""
    nearness: PerUser
    """The share of interference by which it and that move's user are coupled."""


def _choose_moves(setting: _Setting, point: Point, scores: PerMove, users: PerProblem) -> _Moves:
    """Return the best move, and then the best ones far from those before, as many as suit so many `users`."""
    coupling, (surplus, interference, _) = setting.problem.coupling, point
    promoted = _promote_to(setting, surplus)

    def add_move(number: Array, moves: _Moves) -> _Moves:
        is_taken = jnp.concatenate([moves.nearness > _FAR_SHARE] * 2) | (
            (number > 0) & (_USERS_A_MOVE * (number + 1) > users)
        )
        move = _mark_largest(jnp.where(is_taken, -jnp.inf, scores))
        is_moved = move.reshape(2, *surplus.shape).any(0)
        nearness = multiply(coupling, jnp.where(is_moved, promoted, 0), 1) / interference
        nearness += multiply(coupling, jnp.where(is_moved, 1 / interference, 0), 0) * promoted
        nearness = jnp.where(is_moved, jnp.inf, nearness)
        region = jnp.where(nearness > moves.nearness, number, moves.region)
        return _Moves(moves.chosen | move, region, larger(nearness, moves.nearness))

    first = _Moves(jnp.zeros(scores.shape, bool), jnp.zeros(surplus.shape, jnp.int32), jnp.zeros_like(surplus))
    if _count_moves(len(surplus)) == 1:
        return first._replace(chosen=_mark_largest(scores))
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(_count_moves(len(surplus))), add_move, first)


def _count_moves(users: int) -> int:
    return min(max(users // _USERS_A_MOVE, 1), _MOST_MOVES)


def _keep_gaining_regions(problem: SurplusProblem, best: _Best, found: Point, moves: _Moves) -> Point:
    """Return the point that has the `found` surpluses around the moves that gained, and the best point's elsewhere."""
    count, old = _count_moves(len(found.surplus)), best.point
    if count == 1:
        return found
    growth = (1 + found.surplus / found.interference) / (1 + old.surplus / old.interference)
    gain = problem.weight * _log(growth) - best.value * problem.cost * (found.surplus - old.surplus)
    is_in = moves.region == jnp.arange(count, dtype=jnp.int32)[:, None, None]
    is_kept = (is_in & (jnp.where(is_in, gain, 0).sum(1, keepdims=True) > 0)).any(0) | ~(moves.region > 0).any(0)
    return scale_within_limits(problem, jnp.where(is_kept, found.surplus, old.surplus), found.power_multiplier, 1)


def _try_start(problem: SurplusProblem, now: _Round, start: Point, moves: _Moves) -> _Round:
    """Let the powers settle from the start that these moves have given, and keep them if they are the best so far."""
    best, (promoted, demoted) = now.best, moves.chosen.reshape(2, *start.surplus.shape)
    settled = settle(problem, start, demoted, best.value)
    found = _keep_gaining_regions(problem, best, settled, moves)
    value = problem.value(found)

    def measure_change(point: Point) -> PerUser:
        ratio = (1 + point.surplus / point.interference) / (1 + best.point.surplus / best.point.interference)
        return larger(ratio, 1 / ratio)

    is_better = value > best.value
    # A user whose rate has changed is worth moving again, unless that would only undo this move.
    is_renewed = is_better & (measure_change(found) > _RENEWING_RATIO) & ~promoted & ~demoted
    is_tried = (now.is_tried | moves.chosen) & ~jnp.concatenate([is_renewed, is_renewed])
    has_strayed = now.has_strayed | (measure_change(settled) > _STRAYING_RATIO).any(0)
    return _Round(tree_where(is_better, _Best(found, value), best), is_tried, found, has_strayed)


def _play_round(setting: _Setting, best: _Best, memory: _Memory) -> tuple[_Best, _Memory, ProblemMask]:
    """Run a round's trials, of which the first is a seed if one is left. Also return whether the search has ended."""
    problem, gains, is_opening = setting.problem, _estimate_gains(setting, best), memory.rounds == 0
    is_good = (setting.pair_value > _SEED_SHARE * best.value) & (memory.rounds > 1)
    first, second = _choose_pair(setting, is_good & ~memory.is_seeded)
    seed = jnp.where(memory.rounds == 1, setting.best_user, first | second)
    has_seed, unpriced = seed.any(0), jnp.zeros_like(problem.room)

    def play_trial(turn: Array, now: _Round) -> _Round:
        is_seeded, point = has_seed & (turn == 0), now.best.point
        scores = jnp.where(now.is_tried | is_seeded | is_opening, -jnp.inf, _score_moves(gains, turn))
        moves = _choose_moves(setting, point, scores, users)
        start = point._replace(surplus=_disturb(setting, point, *moves.chosen.reshape(2, *seed.shape)))
        start = tree_where(is_seeded, Point(jnp.where(seed, setting.level, 0), problem.noise, unpriced), start)
        return _try_start(problem, now, tree_where(is_opening, now.last, start), moves)

    is_counted = (problem.weight > 0).astype(problem.weight.dtype)  # nothing may depend on users who only pad
    users, shared = is_counted.sum(0), 1 / problem.constraints.usage(is_counted).max(0)
    even = Point(smaller(shared, setting.level), problem.noise, unpriced)
    played = jax.lax.fori_loop(0, _TRIALS_A_ROUND, play_trial, _Round(best, memory.is_tried, even, is_opening))

    has_gained = played.best.value > best.value * (1 + _NOTABLE_GAIN / users)
    # Trials that all fall back to the best point are a sign that it has no rival, and under tight targets enough.
    weariness = jnp.where(played.has_strayed, 1, jnp.where(setting.is_tight, _MOST_PATIENCE, jnp.where(has_seed, 1, 2)))
    idle_rounds = jnp.where(has_gained | is_opening, 0, memory.idle_rounds + weariness)
    memory = _Memory(played.is_tried, memory.is_seeded | first, memory.rounds + 1, idle_rounds)
    has_moves = (~memory.is_tried & (jnp.concatenate([gains.promotion, gains.demotion]) > -jnp.inf)).any(0)
    patience = smaller(_LEAST_PATIENCE + users / 20, _MOST_PATIENCE)
    goes_on = (
        (has_moves | has_seed | has_gained | is_opening) & (idle_rounds < patience) & (memory.rounds < 3 * patience)
    )
    return played.best, memory, ~goes_on


def _begin_memory(setting: _Setting, best: _Best) -> _Memory:
    rounds = (setting.problem.held_share > 0).any(0).astype(jnp.int32)
    return _Memory(
        jnp.zeros((2 * len(setting.level), len(rounds)), bool),
        jnp.zeros_like(setting.best_user),
        rounds,
        jnp.zeros_like(rounds),
    )


def propose_powers(
    problem: Batch[NormalizedProblem], answer: Batch[PrimalDual], pending: ProblemMask
) -> tuple[Batch[PrimalDual], ProblemMask]:
    """Return the best point that the search finds under fixed gains, and where it beats the solver's `answer`."""
    users = problem.weight.shape[1]
    setting, first = masked_map(_prepare, (problem, answer), None, pending, Workload(users, Cost.ELIMINATION))
    best = run_batched(
        Method(_begin_memory, _play_round), setting, first, pending, Workload(users, Cost.PRODUCTS_IN_FLOAT32)
    )
    found = map_batch(restore_targets, setting.problem, best.point)
    return jax.tree.map(lambda x: x.astype(answer.power.dtype), found), pending & (best.value > first.value)
