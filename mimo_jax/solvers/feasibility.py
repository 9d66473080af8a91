"""The exact feasibility test under fixed gains.

The QoS constraints z ≥ t are linear in the powers: p ≥ D·(F·p + 1), with D = diag(t/g). They can be met just when the
spectral radius of D·F is under 1, and the powers that meet them with equality are then the least in every entry.

Source: G. Foschini and Z. Miljanic, "A simple distributed autonomous power control algorithm and its convergence", IEEE
Trans. Veh. Technol., 1993. It rests on the theorem of Perron and Frobenius.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.backend.context import on_gpu
from mimo_jax.backend.drivers import Cost, Workload
from mimo_jax.backend.loops import masked_map, while_in_one_call
from mimo_jax.backend.ops import eliminate
from mimo_jax.backend.trees import Batch
from mimo_jax.problem.arrays import PerUser, ProblemMask
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.interference.lone import lay_out_for_loop
from mimo_jax.problem.normalized import NormalizedProblem

_LARGEST_ELIMINATION = 32
"""Above this many users, LAPACK on one matrix at a time beats elimination across the batch."""
_SERIES_TERMS = 8
"""They settle most large problems, at a fraction of a factorisation's cost. A CPU stops early, and can go on longer."""
_MOST_SERIES_TERMS = 48


def solve_qos_system(
    problem: NormalizedProblem, gains: Gains, right: Float[Array, "user column batch"]
) -> Float[Array, "user column batch"]:
    """Return the y that solves (1 − F·D)·y = right."""
    users = len(right)
    coupling = gains.interference_gain * (problem.sinr_target / gains.direct_gain)
    matrix = jnp.eye(users, dtype=right.dtype)[..., None] - coupling
    if users > _LARGEST_ELIMINATION:
        return jnp.moveaxis(jnp.linalg.solve(jnp.moveaxis(matrix, -1, 0), jnp.moveaxis(right, -1, 0)), 0, -1)
    return eliminate(matrix, right)  # a feasible system is an M-matrix


def least_power(problem: NormalizedProblem, gains: Gains) -> tuple[PerUser, ProblemMask]:
    """Return the least powers that meet every SINR target, and whether they exist within the power constraints.

    They are D·I, where the interference I solves (1 − F·D)·I = 1. An I under 1 proves that no powers can. Under
    huge targets it may be just under 0, where rounding decides its sign.
    """
    interference = solve_qos_system(problem, gains, jnp.ones_like(gains.direct_gain)[:, None])[:, 0]
    has_target = problem.sinr_target > 0
    power = jnp.where(has_target, problem.sinr_target / gains.direct_gain * interference, 0)
    reachable = (~has_target | (problem.has_direct_gain & (interference > 0.5))).all(0)
    # The allowance keeps a target that is met exactly at full power from being lost to rounding.
    affordable = (problem.constraints.usage(power) <= 1 + 16 * jnp.finfo(power.dtype).eps).all(0)
    return power, reachable & affordable


class _Series(NamedTuple):
    total: PerUser
    """Of the terms before `term`."""
    previous: PerUser
    term: PerUser
    count: Any


def bound_by_neumann_series(problem: NormalizedProblem) -> tuple[PerUser, ProblemMask, ProblemMask]:
    """Return powers that meet the targets, whether they prove feasibility, and whether infeasibility is proved.

    The least powers are the series d + DF·d + (DF)²·d + …, with d = t/g. Its terms are not negative, so the least and
    the largest ratio of two in a row bound all that follow by geometric series (Collatz and Wielandt).
    """
    gains, usage = lay_out_for_loop(problem.model.surrogate), problem.constraints.usage
    need = problem.sinr_target / gains.direct_gain
    margin = jnp.finfo(need.dtype).eps ** 0.25  # closer cases are left to the linear system

    has_gains = (problem.has_direct_gain | (problem.sinr_target == 0)).all(0)

    def add_term(series: _Series) -> _Series:
        following = need * gains.interference(series.term, noise=0)
        return _Series(series.total + series.term, series.term, following, series.count + 1)

    def judge(series: _Series) -> tuple[PerUser, ProblemMask, ProblemMask]:
        total, previous, term, _ = series
        ended = (previous == 0) & (term == 0)
        largest = jnp.where(ended, 0, term / previous).max(0) + margin
        least = jnp.where(ended, largest, term / previous).min(0) - margin
        above, below = total + term / (1 - largest), total + term / (1 - least)
        applies = ((total + term).sum(0) < jnp.inf) & has_gains
        feasible = (largest < 1) & (usage(above) < 1 - margin).all(0)
        infeasible = (least >= 1) | (usage(below) > 1 + margin).any(0)
        return above, applies & feasible, applies & infeasible

    def is_open(series: _Series) -> Array:
        return (series.count < _MOST_SERIES_TERMS) & ~jnp.logical_or(*judge(series)[1:]).all()

    first = _Series(jnp.zeros_like(need), need, need, 0)
    if on_gpu():
        return judge(jax.lax.fori_loop(0, _SERIES_TERMS, lambda _, series: add_term(series), first))
    return judge(while_in_one_call(is_open, lambda series: add_term(add_term(series)), add_term(first)))


def find_feasible_power(problem: Batch[NormalizedProblem], pending: ProblemMask) -> tuple[Batch[PerUser], ProblemMask]:
    """Return, for the pending problems, powers that meet the targets under the surrogate gains, and whether any do.

    They are the least such powers wherever no user has weight, and so the objective does not depend on them.
    """
    problem = problem.with_surrogate()
    has_target = (problem.sinr_target > 0).any(1)
    found, pending = (jnp.zeros_like(problem.weight), pending & ~has_target), pending & has_target
    workload = Workload(problem.weight.shape[1], Cost.ELIMINATION)
    if workload.users > _LARGEST_ELIMINATION:
        tried = pending & (problem.weight > 0).any(1)
        power, feasible, infeasible = masked_map(
            bound_by_neumann_series,
            (problem,),
            (*found, jnp.zeros_like(pending)),
            tried,
            workload._replace(cost=Cost.ALONE),
        )
        found, pending = (power, feasible), pending & ~feasible & ~infeasible
        workload = workload._replace(cost=Cost.LINEAR_SOLVE)

    def exactly(part: NormalizedProblem) -> tuple[PerUser, ProblemMask]:
        direct, cross = part.model.surrogate
        return least_power(part, Gains(direct, part.fusion_barrier(cross)))

    return masked_map(exactly, (problem,), found, pending, workload)
