"""`starts = auto`: a tabu search over which users are switched on, for the sum rate and the efficiency.

Their local optima differ in who is served. A user who is off has no power, or only that of its SINR target. Each move
switches the one user that promises most, even at a loss, and lets all powers settle for a few iterations. A user who
has just been switched may not be switched back. Short runs of moves begin at the solver's answer, at the pairs of users
that disturb each other least, at the best user alone, and at the best point so far.

The search only proposes powers, from which the solver runs again. So it can afford float32 and unfinished iterations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mimo_jax.backend.ops import larger, over_users, smaller
from mimo_jax.backend.trees import tree_where
from mimo_jax.problem.arrays import PerPair, PerProblem, PerUser, ProblemMask, UserMask
from mimo_jax.problem.normalized import NormalizedProblem

_PAIRS = 7
_FEWEST_MOVES = 6
"""In a run. At high SNR the best sets have three to five users, which a pair reaches in this many."""
_TABU_MOVES = 3
_ITERATIONS = 3
_MAX_STEP_RATIO = 3
"""The most by which water-filling may change a slope in one iteration."""
_ENTRY_SINR = 8
"""A user is switched on at this SINR at least. Much lower, the others' prices would push it out before it could pay."""
_ON_SINR = 0.3
_LEAST_GAIN = 1e-4
"""A relative gain under this is rounding, or the solver's own optimum again."""
_TINY = 1e-30


class _Point(NamedTuple):
    power: PerUser
    price: PerUser


class _Walk(NamedTuple):
    point: _Point
    tabu: Int[Array, "user batch"]
    """The moves for which each user stays as it is."""
    best_power: PerUser
    best_value: PerProblem


def _first_largest(values: Float[Array, "choice batch"]) -> Bool[Array, "choice batch"]:
    index = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    return index == jnp.where(values == values.max(0), index, len(values)).min(0)


def _log_of_sum(x: Array) -> Array:
    """Return ln(1 + x) to 1e-5, which ranks moves at any SINR and is faster than `log1p`."""
    return jnp.where(x < 0.01, x * (1 - x / 2), jnp.log(1 + x))


def _iterated(problem: NormalizedProblem, point: _Point, penalty: PerUser) -> _Point:
    """Take the step of `fixed_point_map`, but keep to the limits by scaling, as multipliers would settle too slowly."""
    gains, limits = problem.model.surrogate, problem.constraints
    per_gain = gains.interference(point.power) / gains.direct_gain
    lowest = problem.sinr_target * per_gain
    power = larger(lowest, point.power)
    slope = problem.weight * power / (power + per_gain)
    price = gains.interference_price(larger(slope, lowest * point.price) / (per_gain * gains.direct_gain)) + penalty
    slope = smaller(larger(problem.weight - price * per_gain, slope / _MAX_STEP_RATIO), slope * _MAX_STEP_RATIO)
    power = smaller(1, larger(lowest, slope / price))
    return _Point(power / (1 + limits.price(larger(0, limits.usage(power) - 1))), price)


def _settled(problem: NormalizedProblem, point: _Point, penalty: PerUser) -> _Point:
    """Return the point after a few iterations, and a step along the common scale of all powers."""
    gains = problem.model.surrogate
    power, price = jax.lax.fori_loop(0, _ITERATIONS, lambda _, point: _iterated(problem, point, penalty), point)
    scale = 1 / problem.constraints.usage(power).max(0)
    if problem.objective.pays_for_power:
        interference, signal = gains.interference(power), gains.direct_gain * power
        slope = larger(problem.weight * signal / (signal + interference), power * price * (problem.sinr_target > 0))
        scale = smaller(scale, jnp.sqrt((slope / interference).sum(0) / (penalty * power).sum(0)))
    return _Point(power * scale, price / scale)


def _switched(
    problem: NormalizedProblem, point: _Point, interference: PerUser, qos_multiplier: PerUser, penalty: PerUser
) -> tuple[PerUser, PerUser, UserMask]:
    """Return each user's power if it were switched, the objective then with all others fixed, and who is on now."""
    gains, power = problem.model.surrogate, point.power
    per_gain, eye = interference / gains.direct_gain, jnp.eye(len(power), dtype=bool)[..., None]
    sinr = power / per_gain
    is_on = sinr > problem.sinr_target + _ON_SINR * smaller(1, sinr.max(0) / 5)
    entry = larger(problem.weight / point.price, larger(_ENTRY_SINR, 2 * problem.sinr_target) * per_gain)
    switched = jnp.where(is_on, problem.sinr_target * per_gain, smaller(entry, power.max(0)))
    # [user who receives, user who is switched]. The floor is what float32 leaves of a difference.
    floor = larger(1, 1e-6 * interference)[:, None]
    disturbed = larger(floor, interference[:, None] + gains.interference_gain * (switched - power))
    signal = gains.direct_gain[:, None] * jnp.where(eye, switched, power[:, None])
    # A user who is held at its target keeps its rate, and the others pay λ·ln I for that.
    is_held = (qos_multiplier > 0)[:, None] & ~eye
    ratio = jnp.where(is_held, disturbed / interference[:, None] - 1, signal / disturbed)
    logarithm = jnp.where(ratio < 0, jnp.log(larger(_TINY, 1 + ratio)), _log_of_sum(ratio))
    held_rate = (problem.weight * _log_of_sum(sinr))[:, None] - qos_multiplier[:, None] * logarithm
    rates = problem.fusion_barrier(jnp.where(is_held, held_rate, problem.weight[:, None] * logarithm))
    return switched, rates.sum(0) - penalty * (switched - power), is_on


def _value(problem: NormalizedProblem, power: PerUser, rates: PerUser) -> PerProblem:
    return over_users(rates) / (problem.consumed_power(power) if problem.objective.pays_for_power else 1)


def _moved(problem: NormalizedProblem, walk: _Walk, penalty: PerUser) -> _Walk:
    """Let the powers settle, note them if they are the best so far, and switch one user."""
    gains, target = problem.model.surrogate, problem.sinr_target
    power, price = point = _settled(problem, walk.point, penalty)
    interference = gains.interference(power)
    sinr = gains.direct_gain * power / interference
    is_held = sinr < 1.2 * target
    qos_multiplier = jnp.where(is_held, larger(0, power * price - problem.weight * sinr / (1 + sinr)), 0)
    # The targets are not yet met exactly, and the Lagrangian charges for what is missing.
    missed = qos_multiplier * jnp.log(jnp.where(is_held, sinr / target, 1))
    value = _value(problem, power, problem.weight * _log_of_sum(sinr) + missed)
    is_better = (value > walk.best_value) & (sinr >= target / 1.2).all(0)
    best = tree_where(is_better, (power, value), (walk.best_power, walk.best_value))

    switched, promise, is_on = _switched(problem, point, interference, qos_multiplier, penalty)
    is_last = is_on & (is_on.sum(0) == 1)
    allowed = (walk.tabu <= 0) & (problem.weight > 0) & ~is_last
    chosen = _first_largest(jnp.where(allowed, promise, -jnp.inf)) & allowed
    point = _Point(jnp.where(chosen, switched, power), price)
    return _Walk(point, jnp.where(chosen, _TABU_MOVES, walk.tabu - 1), *best)


def _rates_alone(problem: NormalizedProblem, level: PerUser) -> tuple[PerUser, PerPair]:
    """Return the weighted rate of each user alone at these powers, and of each pair, with −∞ under the diagonal."""
    gains, index = problem.model.surrogate, jnp.arange(len(level))
    signal, own = gains.direct_gain * level, gains.interference_gain[index, index] * level + 1
    sinr = signal[:, None] / (gains.interference_gain * level + own[:, None])
    rate = problem.fusion_barrier(problem.weight[:, None] * _log_of_sum(sinr))
    pairs = jnp.where((index[:, None] < index)[..., None], rate + rate.swapaxes(0, 1), -jnp.inf)
    return problem.weight * _log_of_sum(signal / own), pairs


def better_powers(problem: NormalizedProblem, answer: PerUser) -> tuple[PerUser, ProblemMask]:
    """Return the best powers that the search passes, and whether they promise more than the solver's `answer`."""
    problem, power = jax.tree.map(
        lambda x: x.astype(jnp.float32) if x.dtype.kind == "f" else x, (problem, jnp.nan_to_num(answer))
    )
    users, sinr = len(power), problem.model.surrogate.sinr(power)
    reached = _value(problem, power, problem.weight * _log_of_sum(sinr)) * (1 + _LEAST_GAIN)
    penalty = problem.dinkelbach_parameter(power, sinr) * problem.power_cost + _TINY
    level = smaller(1, problem.weight / penalty)
    single_rates, pair_rates = _rates_alone(problem, level)

    def run(number: Array, state: tuple[_Walk, PerPair]) -> tuple[_Walk, PerPair]:
        walk, pair_rates = state
        # Rows first, as one search over all pairs at once would not vectorise.
        first = _first_largest(pair_rates.max(1))
        second = _first_largest(jnp.where(first[:, None], pair_rates, -jnp.inf).max(0))
        from_pair = (number > 0) & (number <= _PAIRS)
        chosen = jnp.where(from_pair, first | second, _first_largest(single_rates) & (number == _PAIRS + 1))
        start = jnp.where(from_pair | (number == _PAIRS + 1), jnp.where(chosen, level, 0), walk.best_power)
        tabu = jnp.where(chosen, _TABU_MOVES + 1, 0).astype(jnp.int32)
        walk = walk._replace(point=_Point(start, jnp.zeros_like(power)), tabu=tabu)
        walk = jax.lax.fori_loop(0, max(_FEWEST_MOVES, users // 3), lambda _, now: _moved(problem, now, penalty), walk)
        return walk, jnp.where(first[:, None] & second & from_pair, -jnp.inf, pair_rates)

    first = _Walk(_Point(power, power), jnp.zeros(power.shape, jnp.int32), power, reached)
    walk, _ = jax.lax.fori_loop(0, _PAIRS + 3, run, (first, pair_rates))
    return walk.best_power.astype(answer.dtype), walk.best_value > reached
