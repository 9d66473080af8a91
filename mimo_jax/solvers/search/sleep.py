"""The search for the access points (APs) to keep awake.

It first puts APs to sleep in large steps, which shrink when they fail. Then it walks among the sets that are about as
large as the best one, by single moves and never to a set that it has tried (tabu search: F. Glover, ORSA J. Comput.,
1989). The walk goes on through worse and infeasible sets, as two APs can often give way only to one other. Each set is
solved loosely, from the answer for the last one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from mimo_jax.backend.drivers import Cost, Workload
from mimo_jax.backend.loops import masked_map
from mimo_jax.backend.trees import Batch, lanes_last, map_batch, rows_first, rows_where
from mimo_jax.problem.access_points import AccessPointCosts
from mimo_jax.problem.arrays import PerProblem, PerUser, ProblemMask
from mimo_jax.problem.directions.base import divide
from mimo_jax.problem.directions.posed import Steering
from mimo_jax.problem.directions.sleeping import AwakeSets, HeldDirections, resume_weights, split_by_ap
from mimo_jax.problem.objectives import Objective
from mimo_jax.solvers.optimal.steering import Course, begin, has_aim, steer
from mimo_jax.solvers.optimal.steering_map import list_served
from mimo_jax.solvers.search.sleep_moves import Forecast, drop_several, step_towards

_FIRST_STEP = 0.25
"""The share of the APs that may go to sleep in one round, until a round fails."""
_SIZES = (0, 0, -1, -1, -1, 0, 1, 0)
"""By how many APs the walk's sets are larger than the best one, round by round."""
_FROM_BEST = (1, 1, 1, 0, 0, 0, 1, 0)
"""Which of those rounds set out from the best set again, and not from the last."""
_LONGEST_DESCENT, _LONGEST_WALK = 64, 96
"""In rounds, each of which solves one set."""
_TOLERANCE, _ROUGH_TOLERANCE = 2e-3, 0.1
"""The KKT residuals under which a set can become the best, and under which its prices guide the next move."""
_ITERATIONS, _MOST_ATTEMPTS = 12, 8
"""A set's solve gets so many iterations, and as many again for as long as it may yet beat the best."""
_LEAST_POWER = 1e-2
"""A solve starts with this share of the mean power, so that a stream that was off can come back."""


class _Network(NamedTuple):
    """A problem with all its APs awake."""

    steering: Steering
    costs: Any
    """`AccessPointCosts` in the units of its `circuit_power`, and for a unit of its rates."""


class _Outlook(NamedTuple):
    """What the last solved set hands on."""

    forecast: Any
    """A `Forecast` for each problem."""
    weights: Any
    """[ap, user]: its directions, with those that each sleeping AP would take."""
    course: Course


class Choice(NamedTuple):
    awake: AwakeSets
    weights: Any
    """[batch, ap, user]: good directions for these APs."""


class _Standing(NamedTuple):
    value: PerProblem
    """The logarithm of the efficiency, or of one over the consumed power.

    It is that of the Lagrangian, whose error is of second order in what a loose solve leaves undone.
    """
    eta: PerProblem
    """The price of consumed power."""
    sinr: PerUser
    weight: PerUser
    qos_multiplier: PerUser
    shortfall: PerUser


class _Attempt(NamedTuple):
    course: Batch[Course]
    pending: ProblemMask
    attempts: Int[Array, ""]


class _Place(NamedTuple):
    awake: AwakeSets
    outlook: Batch[_Outlook]


class _Walk(NamedTuple):
    here: _Place
    best: _Place
    best_value: PerProblem
    step: PerProblem
    """The share of the APs that may go to sleep in the next round. It is 0 once the walk has begun."""
    walked: Int[Array, " batch"]
    tried: Bool[Array, "batch round ap"]
    rounds: Int[Array, ""]

    @property
    def descends(self) -> ProblemMask:
        return self.step > 0

    @property
    def goes_on(self) -> ProblemMask:
        most_rounds = self.tried.shape[1]
        return (self.walked < most_rounds - _LONGEST_DESCENT) & (self.rounds < most_rounds)


def _count_walk_rounds(aps: int, objective: Objective) -> int:
    """Return the walk's length. A set of more APs has more neighbours, and for least power many are infeasible."""
    return min(max(aps // 3, 24 if objective.wants_least_power else 16), _LONGEST_WALK)


def _restrict(network: _Network, awake: Bool[Array, "ap batch"]) -> tuple[Steering, ProblemMask]:
    """Return the problems of these APs alone, and those in which every user who has a target can still be reached."""
    whole, (circuits, traffic, asleep) = network
    links: Any = whole.directions
    links = links.without(~awake)
    own_mean = jax.vmap(lambda moments: moments.own_mean, -1, -1)(links.moments)
    is_reached = (links.fixed_weights * own_mean != 0).any(0)
    saved = ((circuits - asleep) * ~awake).sum(0)
    steering = whole.restricted_to(is_reached).replace(circuit_power=jnp.maximum(whole.fixed.circuit_power - saved, 0))
    links = links if links.is_free else HeldDirections(links.respond(links.start()), links.link)
    steering = dataclasses.replace(steering, directions=links, rate_cost=(traffic * awake[:, None]).sum(0))
    return steering, (is_reached | (whole.fixed.sinr_target == 0)).all(0)


def _resume(network: _Network, outlook: _Outlook, awake: Bool[Array, "ap batch"]) -> Course:
    """Return the start for these APs: the last answer, in which those that have woken take their weights."""
    links: Any = network.steering.directions
    course, state = outlook.course, None
    if links.is_free:
        state = resume_weights(links, outlook.weights, awake)
    power = jnp.where(network.steering.fixed.sinr_target > 0, 0, _LEAST_POWER * course.point.power.mean(0))
    point = course.point._replace(power=jnp.maximum(course.point.power, power), state=state)
    if links.link == "downlink":
        point = point._replace(power_multiplier=point.power_multiplier * awake)
    return course._replace(point=point, residual=jnp.full_like(course.residual, jnp.inf))


def _measure(steering: Steering, course: Course) -> _Standing:
    """Return what an answer achieves, and its prices."""
    point, problem = course.point, steering.at(course.point.state)
    gains, has_target = problem.model.surrogate, problem.sinr_target > 0
    power = jnp.where(list_served(problem), point.power, 0)
    sinr = gains.sinr(power)
    rate, shortfall = jnp.log1p(sinr), jnp.log(divide(problem.sinr_target, sinr))
    consumed = problem.consumed_power(power) + (steering.rate_cost * rate).sum(0)
    if problem.objective.pays_for_power:
        scale, multiplier = (problem.weight * rate).sum(0), course.qos_multiplier
        eta = scale / consumed
        value, weight = jnp.log(eta), jnp.maximum(problem.weight - eta * steering.rate_cost, 0)
    else:
        scale, multiplier, eta = consumed, point.sensitivity * gains.interference(power), jnp.ones_like(consumed)
        value, weight = -jnp.log(consumed), jnp.zeros_like(rate)
    slack = point.power_multiplier * (1 - problem.constraints.usage(power))
    value += divide(slack.sum(0) - jnp.where(has_target, multiplier * shortfall, 0).sum(0), scale)
    return _Standing(value, eta, sinr, weight, multiplier, shortfall)


def _look_ahead(
    network: _Network, steering: Steering, course: Course, awake: Bool[Array, "ap batch"]
) -> tuple[PerProblem, _Outlook]:
    """Return an answer's value, and the outlook from it."""
    links: Any = network.steering.directions
    point, found, (circuits, traffic, asleep) = course.point, _measure(steering, course), network.costs
    cost = found.eta * (circuits - asleep + (traffic * jnp.log1p(found.sinr)).sum(1))
    cost -= point.power_multiplier if links.link == "downlink" else 0
    prices = steering.to_prices(point.power, point.sensitivity, point.radiation, point.power_multiplier)
    state = point.state if links.is_free else links.without(~awake).start()
    weights, parts = jax.vmap(split_by_ap, -1, -1)(links, state, awake, prices, steering.budget)
    forecast = Forecast(parts, cost, found.sinr, found.weight, found.qos_multiplier, found.shortfall)
    return found.value, _Outlook(forecast, weights, course)


def _propose(walk: _Walk, here: _Place) -> AwakeSets:
    """Return the sets to solve next."""
    size, forecast = here.awake.sum(1), here.outlook.forecast
    most = jnp.where(walk.descends & (walk.rounds > 0), jnp.maximum(walk.step * size, 1), 0).astype(jnp.int32)
    fewer = jax.vmap(drop_several)(forecast, here.awake, most)
    aim = jnp.maximum(walk.best.awake.sum(1) + jnp.asarray(_SIZES)[walk.walked % len(_SIZES)], 1)
    return rows_where(walk.descends, fewer, jax.vmap(step_towards)(forecast, here.awake, aim, walk.tried))


def _advance(network: Batch[_Network], walk: _Walk) -> _Walk:
    """Solve one more set for each problem. The first round takes all APs, for their prices."""
    returns = walk.descends | jnp.asarray(_FROM_BEST, bool)[walk.walked % len(_SIZES)]
    here = rows_where(returns, walk.best, walk.here)
    awake, is_first = _propose(walk, here), walk.rounds == 0
    steering, is_reached = map_batch(_restrict, network, awake)
    is_due = is_reached & walk.goes_on

    def solve(last: _Attempt) -> _Attempt:
        start = last.course._replace(iterations=jnp.zeros_like(last.course.iterations))
        course = steer(steering, start, last.pending, _TOLERANCE, _ITERATIONS)
        value = map_batch(_measure, steering, course).value
        is_promising = (course.residual > _TOLERANCE) & (course.residual < 1) & (value > walk.best_value)
        return _Attempt(course, last.pending & is_promising & (last.attempts < _MOST_ATTEMPTS), last.attempts + 1)

    first = _Attempt(map_batch(_resume, network, here.outlook, awake), is_due, jnp.int32(1))
    course = jax.lax.while_loop(lambda last: last.pending.any(), solve, first).course
    value, outlook = map_batch(_look_ahead, network, steering, course, awake)
    residual = jnp.where(is_first | ~has_aim(steering), 0, course.residual)
    is_best = is_due & (residual <= _TOLERANCE) & (value > walk.best_value)
    has_prices = is_due & (residual <= _ROUGH_TOLERANCE) & jnp.isfinite(value)
    reached = _Place(awake, rows_where(has_prices, outlook, here.outlook))
    dropped = (here.awake & ~awake).sum(1)
    smaller_step = jnp.where(walk.descends & (dropped > 1), dropped / here.awake.sum(1) / 3, 0).astype(value.dtype)
    return _Walk(
        reached,
        rows_where(is_best, reached, walk.best),
        jnp.where(is_best, value, walk.best_value),
        jnp.where(is_best, walk.step, smaller_step),
        walk.walked + ~walk.descends,
        walk.tried.at[:, walk.rounds].set(awake),
        walk.rounds + 1,
    )


def _search(network: Batch[_Network], first: Choice, power: Batch[PerUser]) -> Choice:
    """Return the best sets that are found from the answer with all awake, whose powers are in W."""
    (rows, aps), links = first.awake.shape, network.steering.directions
    course = begin(network.steering, first.weights, power)
    course = course if links.is_free else course._replace(point=course.point._replace(state=None))
    per_user, per_ap = jnp.zeros_like(power), jnp.zeros((rows, aps), power.dtype)
    blank = Forecast(jnp.zeros((rows, aps, 2, power.shape[1]), power.dtype), per_ap, *[per_user] * 4)
    place = _Place(first.awake, _Outlook(blank, first.weights, course))
    walk = _Walk(
        place,
        place,
        jnp.full(rows, -jnp.inf, power.dtype),
        jnp.full(rows, _FIRST_STEP, power.dtype),
        jnp.zeros(rows, jnp.int32),
        jnp.ones((rows, _LONGEST_DESCENT + _count_walk_rounds(aps, network.steering.fixed.objective), aps), bool),
        jnp.int32(0),
    )
    best = jax.lax.while_loop(lambda walk: walk.goes_on.any(), lambda walk: _advance(network, walk), walk).best
    return Choice(best.awake, best.outlook.weights)


def search_awake(
    steering: Batch[Steering], costs: AccessPointCosts, first: Choice, power: Batch[PerUser], pending: ProblemMask
) -> Choice:
    """Return the APs to keep awake in the pending problems, given their best powers and directions with all awake.

    `costs` are in the units of the problems' `circuit_power`, and for a unit of their rates.
    """
    # A loose solve may miss a target or a limit by its tolerance, so the sets must meet higher targets.
    steering = steering.replace(sinr_target=steering.fixed.sinr_target * (1 + 2 * _TOLERANCE))
    workload = Workload(power.shape[1], Cost.NEWTON_WITH_ERRORS if steering.directions.is_free else HeldDirections.cost)

    def search_lanes(*lanes: Any) -> Any:
        return lanes_last(_search(*rows_first(lanes)))

    return masked_map(search_lanes, (_Network(steering, costs), first, power), first, pending, workload)
