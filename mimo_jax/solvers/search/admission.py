"""Admission control under fixed gains: as many users as possible at their full SINR targets.

With B = diag(t/g)·F and v = t/g, a set S of users is feasible if p = (1 − B_SS)⁻¹·v_S is positive and within the
limits. The largest such set is NP-hard to find, so this is a local search. Users are ranked by gradual removal, as in
M. Andersin, Z. Rosberg and J. Zander, "Gradual removals in cellular PCS with constrained power control and noise",
Wireless Networks, 1996. They are admitted in that order if they fit, and one is then exchanged for two, or for one of
more weight, while that is possible.

No system is solved twice. A simplex tableau holds the present set's inverse, and one pivot adds or removes a user.
The functions here take one problem, and `admit` maps them over the batch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mimo_jax.backend.loops import while_in_blocks
from mimo_jax.backend.trees import tree_where
from mimo_jax.problem.arrays import PerUser, UserMask
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.normalized import NormalizedProblem

_CANDIDATES = 8
"""For each user who might leave, pairs are sought among this many of the cheapest that then fit alone."""
_MOST_USERS_FOR_TWO_STARTS = 32
"""Up to this size a second search, which begins with the heaviest and strongest users, costs little."""
_Users = Float[Array, " user"]
_Mask = Bool[Array, " user"]


class _Tableau(NamedTuple):
    """Each row gives one quantity as an affine function of variables that are all 0 at the least powers.

    A user's row is its power if it is admitted, and otherwise its surplus (1 − B)·p − v, which is negative. Its column
    is the other of the two. The remaining rows are the slacks 1 − A·p, and the last column holds the present values.
    """

    table: Float[Array, "row column"]
    admitted: _Mask


class _Move(NamedTuple):
    gain: Float[Array, "..."]
    """In weight, plus `_A_USER` if it admits one more."""
    first: Int[Array, "..."]
    second: Int[Array, "..."]
    """The same as `first` if only one user enters."""


_A_USER = 4
"""Weights are at most 1, so one user more outweighs any exchange of weights."""


def _pivot(tableau: _Tableau, user: Array, wanted: Array) -> _Tableau:
    """Admit the user, or remove it if it is admitted, by exchanging its row and its column."""
    table, admitted = tableau
    column, row = table[:, user] + (jnp.arange(len(table)) == user), table[user] - (jnp.arange(table.shape[1]) == user)
    change = jnp.where(wanted, column / table[user, user], 0)[:, None] * row
    return _Tableau(table - change, admitted ^ (wanted & (jnp.arange(len(admitted)) == user)))


def _is_within(slack: Array) -> Array:
    """Whether all slacks on the first axis hold, with the allowance for rounding of the feasibility test."""
    return (slack >= -8 * jnp.finfo(slack.dtype).eps).all(0)


def _removal_order(coupling: Float[Array, "user user"], need: _Users) -> Int[Array, " user"]:
    """Return the users in the order of their removal: always the one with the largest row sum + column sum of B + v."""

    def remove(burden: _Users, _: None) -> tuple[_Users, Array]:
        user = jnp.argmax(burden)
        return jnp.where(jnp.arange(len(need)) == user, -jnp.inf, burden - mutual[user]), user

    mutual = coupling + coupling.T
    return jax.lax.scan(remove, mutual.sum(1) + need, length=len(need))[1]


def _best_move(tableau: _Tableau, waiting: _Mask, weight: _Users, leaving: Array) -> _Move:
    """Return the best entry of one or two waiting users once `leaving` has gone. For the count of users, none goes."""
    table, users = tableau.table, len(weight)
    leaves, user = leaving < users, jnp.minimum(leaving, users - 1)
    column, row = jnp.where(leaves, table[:, user] / table[user, user], 0), table[user]
    diagonal = jnp.diagonal(table)[:users] - column[:users] * row[:users]
    deficit = column[:users] * row[-1] - table[:users, -1]
    limits = table[users:] - column[users:, None] * row
    slack, use = limits[:, -1:], -limits[:, :-1]
    load = use * (deficit / diagonal)
    fits = waiting & (diagonal > 0) & _is_within(slack - load) & (~leaves | tableau.admitted[user])
    lost = jnp.where(leaves, weight[user], -_A_USER)
    heaviest = jnp.argmax(jnp.where(fits, weight, -1))
    single = _Move(jnp.where(fits[heaviest], weight[heaviest] - lost, 0), heaviest, heaviest)

    some = jax.lax.top_k(jnp.where(fits, -load.sum(0).astype(jnp.float32), -jnp.inf), min(_CANDIDATES, users))[1]
    cross = table[some[:, None], some] - column[some, None] * row[some]
    own, need = diagonal[some], deficit[some]
    determinant = own[:, None] * own - cross * cross.T
    pair_load = use[:, some, None] * ((need[:, None] * own - cross * need) / determinant)
    both_fit = fits[some, None] & fits[some] & (some[:, None] != some) & (determinant > 0)
    both_fit &= _is_within(slack[..., None] - pair_load - pair_load.swapaxes(1, 2))
    gain = jnp.where(both_fit, weight[some, None] + weight[some] + _A_USER - lost, 0)
    first, second = jnp.divmod(jnp.argmax(gain), len(some))
    pair = _Move(gain.max(), some[first].astype(heaviest.dtype), some[second].astype(heaviest.dtype))
    return jax.tree.map(lambda two, one: jnp.where(pair.gain > single.gain, two, one), pair, single)


def _make_best_exchange(tableau: _Tableau, eligible: _Mask, weight: _Users) -> tuple[_Tableau, Array]:
    """Return the tableau after the best of all moves, and whether there was one."""
    users = len(weight)
    moves = jax.vmap(_best_move, (None, None, None, 0))(
        tableau, eligible & ~tableau.admitted, weight, jnp.arange(users + 1)
    )
    leaving = jnp.argmax(moves.gain)
    gain, first, second = (x[leaving] for x in moves)
    tableau = _pivot(tableau, jnp.minimum(leaving, users - 1), (gain > 0) & (leaving < users))
    return _pivot(_pivot(tableau, first, gain > 0), second, (gain > 0) & (second != first)), gain > 0


def _admit_greedily(
    coupling: Float[Array, "user user"], need: _Users, limits: Array, eligible: _Mask, order: Int[Array, " user"]
) -> _Tableau:
    """Return the tableau after each user, from the last in `order` to the first, has been admitted if it fits."""
    users = len(need)

    def offer(tableau: _Tableau, user: Array) -> tuple[_Tableau, None]:
        table = tableau.table
        slack = table[users:, -1] - table[users:, user] * (table[user, -1] / table[user, user])
        return _pivot(tableau, user, eligible[user] & (table[user, user] > 0) & _is_within(slack)), None

    table = jnp.block(
        [[jnp.eye(users, dtype=need.dtype) - coupling, -need[:, None]], [-limits, jnp.ones_like(limits[:, :1])]]
    )
    return jax.lax.scan(offer, _Tableau(table, jnp.zeros(users, bool)), order, reverse=True)[0]


class _Search(NamedTuple):
    tableau: Any
    improved: Array
    moves: Any


def admit(problem: NormalizedProblem, gains: Gains, weight: PerUser) -> tuple[UserMask, PerUser]:
    """Return the users to admit under these gains, and the least powers that serve them.

    Args:
        problem: its targets and its power constraints are read.
        gains: the problem's own, or those of its model at some state.
        weight: from 0 to 1. Among sets of one size, one of more weight is preferred.
    """
    users, batch = weight.shape
    need = problem.sinr_target / gains.direct_gain
    # No normalised power exceeds 1, so a user who needs more cannot be served even alone.
    eligible = (problem.sinr_target == 0) | (problem.has_direct_gain & (need < 2))
    need = jnp.where(eligible, need, 0)
    coupling = jnp.where(need > 0, need[:, None] * gains.interference_gain, 0)
    limits = jnp.broadcast_to(problem.constraints.matrix(), (problem.constraints.count, users, batch))

    def search_from(order: Int[Array, "user batch"]) -> tuple[UserMask, PerUser]:
        def exchange(search: _Search) -> _Search:
            return _Search(
                *jax.vmap(_make_best_exchange, (0, -1, -1))(search.tableau, eligible, weight), search.moves + 1
            )

        tableau = jax.vmap(_admit_greedily, -1)(coupling, need, limits.astype(need.dtype), eligible, order)
        first = _Search(tableau, jnp.ones(batch, bool), 0)
        last = while_in_blocks(lambda s: s.improved.any() & (s.moves < 2 * users), exchange, first, 2).tableau
        return last.admitted.T, jnp.where(last.admitted, last.table[:, :users, -1], 0).T

    order = jax.vmap(_removal_order, -1, -1)(coupling, need)
    if users > _MOST_USERS_FOR_TWO_STARTS:
        return search_from(order)
    admitted, power = jax.lax.map(search_from, jnp.stack([order, jnp.lexsort((-need, weight), axis=0)]))
    first, second = (admitted * (users + weight)).sum(1)
    return tree_where(second > first, (admitted[1], power[1]), (admitted[0], power[0]))
