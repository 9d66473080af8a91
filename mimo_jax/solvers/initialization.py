"""Starting points. The efficiency and the sum rate are not concave, so different starts end at different optima."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from mimo_jax.backend.context import on_gpu
from mimo_jax.backend.loops import while_in_blocks
from mimo_jax.backend.ops import log1p
from mimo_jax.backend.trees import rows_first, tree_where
from mimo_jax.problem.arrays import PerUser, ProblemMask
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import Utility
from mimo_jax.solvers.base import Iterate
from mimo_jax.solvers.feasibility import solve_qos_system

START_LEVEL = 1e-3
"""The starting power, as a share of the budget, of a user whom a start favours fully. Solvers read a start's powers
over this level as the first slopes α, so it needs only to lie within every budget."""
INITIAL_BARRIER = 1e-4
"""The first weight of a logarithmic barrier, over the mean slope α. It is small, as the start is often near optimal."""
_NEGLECTED = 1e-6
"""The share of that level for a user whom a start does not favour: as good as off, but able to come back."""
_UNCOUNTED_POWER = 1e-20
_DINKELBACH_STEPS = 8
"""For one user alone. Each divides a power that is far too high by about the rate in nats."""
_MOST_PROJECTIONS = 30
"""One or two nearly always suffice; more are needed only at the very edge of feasibility."""


def solve_alone(problem: NormalizedProblem, leak: PerUser) -> tuple[PerUser, PerUser]:
    """Return each user's best power while all others are off, and the sum rate or the efficiency that it then earns.

    With the self-interference f, or `leak`, its rate is ln(1 + g·p/(1 + f·p)). Dinkelbach's method sets its slope,
    g/((1 + (g + f)·p)·(1 + f·p)), equal to η·power_cost/weight, which is a quadratic equation in p.
    """
    gain = problem.model.surrogate.direct_gain
    most = 1 / jnp.maximum(problem.constraints.matrix().max(0), jnp.ones_like(gain))

    def earn(power: PerUser) -> PerUser:
        rate = problem.weight * log1p(gain * power / (1 + leak * power))
        return rate / (problem.power_cost * power + problem.circuit_power) if problem.objective.pays_for_power else rate

    def respond(_: Array, power: PerUser) -> PerUser:
        level, share = problem.weight / (earn(power) * problem.power_cost), leak / gain
        excess, linear = jnp.maximum(level - 1 / gain, 0), 1 + 2 * share
        root = 2 * excess / (linear + jnp.sqrt(linear**2 + 4 * leak * (1 + share) * excess))
        return jnp.where(root > 0, jnp.minimum(root, most), power)

    power = jax.lax.fori_loop(0, _DINKELBACH_STEPS, respond, most) if problem.objective.pays_for_power else most
    return power, earn(power)


def choose_starting_power(
    problem: NormalizedProblem, start: Int[Array, " batch"], starts: int, one_user: bool
) -> PerUser:
    """Return the powers of each problem's start.

    Start 0 favours everyone, start n only the user who earns the n-th most alone, and later ones scattered subsets. The
    starts for any count are among those for a larger count, so more starts never do worse.

    Args:
        problem: a problem for each start.
        start: the number of each start.
        starts: how many each problem has.
        one_user: whether a single start is start 1 instead, for problems that have no QoS constraint.
    """
    # Users without a direct gain, such as those who pad the problem, are not counted and get next to no power.
    is_counted, dtype, places = problem.has_direct_gain, problem.weight.dtype, np.arange(len(problem.weight))[:, None]
    index = jnp.maximum(jnp.cumsum(is_counted, 0, dtype=jnp.int32) - 1, 0)
    users = index[-1] + 1
    is_even = (problem.sinr_target > 0).any(0) | (not one_user)
    # Taken outside the branch and with the batch first, as the gains are stored, or all of them would be copied.
    leak = jnp.diagonal(rows_first(problem.model.surrogate.interference_gain), axis1=1, axis2=2).T
    if starts > 1 or on_gpu():  # a GPU would wait for the host at a branch
        earned = solve_alone(problem, leak)[1]
    else:
        earned = jax.lax.cond((~is_even).any(), lambda: solve_alone(problem, leak)[1], lambda: problem.weight)
    strength = jnp.where(is_counted, earned, -1)
    even = 1 - 0.01 * index.astype(dtype) / users.astype(dtype)  # the tilt breaks ties between equal users
    if starts == 1:
        share = jnp.where(is_even, even, jnp.where(places == jnp.argmax(strength, axis=0), 1, _NEGLECTED))
    else:
        rank = jnp.argsort(jnp.argsort(-strength, axis=0), axis=0)
        # Multiples of irrational numbers scatter evenly and need no random generator.
        spread = np.modf(np.sqrt(2.5 + places) * np.pi * np.arange(starts) * (1 + places))[0]
        scattered = jnp.asarray(_NEGLECTED ** (spread**2), dtype)[index, start]
        single = jnp.where(rank == start - 1, 1, _NEGLECTED)
        share = jnp.where(start == 0, even, jnp.where(start <= users, single, scattered))
    return jnp.where(is_counted, START_LEVEL * share, _UNCOUNTED_POWER).astype(dtype)


def _make_strictly_feasible(problem: NormalizedProblem, gains: Gains, power: PerUser) -> PerUser:
    """Return a point near `power` inside the feasible set: the least powers, plus as much of its slack as fits."""
    usage, need = problem.constraints.usage, problem.sinr_target / gains.direct_gain
    slack = jnp.maximum(power - need * gains.interference(power), 1e-3 * power)
    sources = jnp.stack([jnp.ones_like(power), (gains.interference_gain * slack).sum(1)], 1)
    interference = solve_qos_system(problem, gains, sources)
    least, extra = need * interference[:, 0], slack + need * interference[:, 1]
    room = ((1 - usage(least)) / usage(extra)).min(0)
    return least + extra * jnp.minimum(jnp.minimum(1, power.sum(0) / extra.sum(0)), 0.99 * room)


class _ProjectionState(NamedTuple):
    power: PerUser
    model_state: Any
    is_inside: ProblemMask
    steps: Any


def move_inside(problem: NormalizedProblem, iterate: Iterate) -> Iterate:
    """Return the iterate, however poor, with its powers moved strictly inside the feasible set."""
    model, gains, usable = problem.model, problem.model.surrogate, jnp.isfinite(iterate.power.sum(0))
    wanted = jnp.maximum(jnp.where(usable, iterate.power, START_LEVEL), problem.power_lower_bound())
    if not isinstance(problem.objective, Utility):
        return iterate._replace(power=_make_strictly_feasible(problem, gains, wanted))
    # Streams that are off start where the barrier will hold them.
    interference = gains.interference(wanted)
    slope = problem.slopes(gains.direct_gain * wanted / interference)
    price = gains.interference_price((slope + jnp.nan_to_num(iterate.qos_multiplier)) / interference)
    wanted = jnp.fmax(
        wanted, jnp.minimum(INITIAL_BARRIER * problem.mean(slope) / price, INITIAL_BARRIER * wanted.max(0))
    )
    if model.is_affine:
        return iterate._replace(power=_make_strictly_feasible(problem, gains, wanted))

    def project(last: _ProjectionState) -> _ProjectionState:
        power = _make_strictly_feasible(problem, model.linearize(last.model_state), wanted)
        state = model.resolve(jnp.abs(power), last.model_state)
        is_inside = (model.linearize(state).sinr(power) > problem.sinr_target).all(0)
        power, state = tree_where(last.is_inside, (last.power, last.model_state), (power, state))
        return _ProjectionState(power, state, last.is_inside | is_inside, last.steps + 1)

    state = tree_where(usable, jax.tree.map(jnp.nan_to_num, iterate.model_state), model.initial_state())
    first = _ProjectionState(wanted, state, jnp.zeros_like(usable), 0)
    last = while_in_blocks(lambda s: ~s.is_inside.all() & (s.steps < _MOST_PROJECTIONS), project, first, block=2)
    return iterate._replace(power=last.power, model_state=last.model_state)
