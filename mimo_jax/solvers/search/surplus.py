"""The sum rate or the efficiency with the QoS constraints eliminated, as the local search sees it.

A stream's *surplus* is the power that it has beyond what its SINR target needs: q = p − D·I, with D = diag(t/g). The
targets then say just q ≥ 0, and the interference is still affine, as (1 − F·D)·I = F·q + 1. With J = (1 + t)·I/g,

    J = coupling·q + noise,     p = q + t/(1 + t)·J,     ln(1 + z) = ln(1 + t) + ln(1 + q/J).

So every q meets the targets exactly, and the gains already hold what all users at their targets do when one stream
changes. The search only proposes powers, and can afford float32.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.loops import needs_work
from mimo_jax.backend.ops import contract_in_loop, larger, log1p, multiply, over_users, smaller
from mimo_jax.problem.arrays import PerConstraint, PerPair, PerProblem, PerUser, UserMask
from mimo_jax.problem.constraints import PowerConstraints
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.kkt import PrimalDual
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.feasibility import solve_qos_system

TINY = 1e-30
"""Keeps a divisor from 0. It is still a normal number in float32."""
_ITERATIONS = 10
"""They bring a point within about 0.1% of its local optimum."""
_BARRED_ITERATIONS = 2
_MAX_STEP_RATIO = 3
"""The most by which water-filling may change a slope in one iteration."""
_ENTRY_SLOPE = 0.1
"""A stream that is off and would gain by returning may leap to this share of its weight."""


class Point(NamedTuple):
    """Surpluses within the power limits, and what goes with them."""

    surplus: PerUser
    interference: PerUser
    """J."""
    power_multiplier: PerConstraint


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SurplusProblem:
    """Maximise (base_rate + Σ weight·ln(1 + q/J))/(Σ cost·q + base_power) over q ≥ 0, within the power limits."""

    coupling: PerPair
    noise: PerUser
    held_share: PerUser
    """t/(1 + t): the power that holds a user at its target, over J."""
    weight: PerUser
    base_rate: PerProblem
    cost: PerUser
    """0 for the sum rate."""
    base_power: PerProblem
    """1 for the sum rate."""
    constraints: PowerConstraints
    room: PerConstraint
    """What the least powers leave of each limit."""

    def interference(self, surplus: PerUser) -> PerUser:
        return multiply(self.coupling, surplus, 1, start=self.noise)

    def consumed_power(self, surplus: PerUser) -> PerProblem:
        return contract_in_loop(self.cost, surplus, 0, start=self.base_power)

    def value(self, point: Point) -> PerProblem:
        rate = over_users(self.weight * log1p(point.surplus / point.interference))
        return (self.base_rate + rate) / self.consumed_power(point.surplus)

    def price(self, sensitivity: PerUser, power_multiplier: PerConstraint, eta: PerProblem) -> PerUser:
        """Return what a unit of each surplus costs in rates, power and limits, given the users' `sensitivity`."""
        charge = self.constraints.price(power_multiplier)
        felt = sensitivity + self.held_share * charge
        return multiply(self.coupling, felt, 0, start=charge + eta * self.cost + TINY)

    def sensitivity(self, surplus: PerUser, interference: PerUser) -> PerUser:
        """Return the rate that each user loses for a unit of J."""
        return self.weight * surplus / (surplus + interference) / interference


def eliminate_targets(problem: NormalizedProblem, answer: PrimalDual) -> tuple[SurplusProblem, Point]:
    """Return the problem in the surpluses, and a feasible answer as a point of it."""
    gains, target = problem.model.surrogate, problem.sinr_target
    # Divided by the answer's interference, the system is diagonally dominant and within the range of float32.
    received = gains.interference(answer.power)
    scaled = Gains(gains.direct_gain / received, gains.interference_gain / received[:, None])
    unit, surplus = (1 + target) / scaled.direct_gain, jnp.maximum(answer.power - target / scaled.direct_gain, 0)
    right = jnp.concatenate([scaled.interference_gain, 1 / received[:, None]], 1)
    problem, scaled, right, unit, surplus, multiplier = jax.tree.map(
        lambda x: jnp.minimum(x, TINY**-0.75).astype(jnp.float32) if x.dtype.kind == "f" else x,
        (problem, scaled, right, unit, surplus, answer.power_multiplier),
    )
    solved = jax.lax.cond(needs_work(target > 0), lambda: solve_qos_system(problem, scaled, right), lambda: right)
    solved = jnp.minimum(jnp.maximum(solved, right) * unit[:, None], TINY**-0.75)
    coupling, noise = solved[:, :-1], jnp.maximum(solved[:, -1], TINY)
    held_share, pays = problem.sinr_target / (1 + problem.sinr_target), problem.objective.pays_for_power
    cost = multiply(coupling, held_share * problem.power_cost, 0, start=problem.power_cost)
    eliminated = SurplusProblem(
        coupling=coupling,
        noise=noise,
        held_share=held_share,
        weight=problem.weight,
        base_rate=over_users(problem.weight * log1p(problem.sinr_target)),
        cost=cost if pays else jnp.zeros_like(cost),
        base_power=problem.consumed_power(held_share * noise) if pays else jnp.ones_like(cost[0]),
        constraints=problem.constraints,
        room=jnp.maximum(1 - problem.constraints.usage(held_share * noise), TINY),
    )
    return eliminated, Point(surplus, eliminated.interference(surplus), multiplier)


def restore_targets(problem: SurplusProblem, point: Point) -> PrimalDual:
    """Return the powers of a point, with the multipliers λ of the SINR targets that hold users above their wish."""
    surplus, interference, multiplier = point
    price = problem.price(problem.sensitivity(surplus, interference), multiplier, problem.value(point))
    held = problem.held_share * interference
    excess = jnp.maximum(price - problem.weight / (surplus + interference), 0)
    return PrimalDual(surplus + held, held * excess, multiplier)


class _Settling(NamedTuple):
    surplus: PerUser
    power_multiplier: PerConstraint
    sensitivity: PerUser


def settle(problem: SurplusProblem, start: Point, is_barred: UserMask, eta: PerProblem) -> Point:
    """Return the point after some water-filling iterations and a step along the common scale, within the limits.

    Args:
        problem: the batch.
        start: its interference is not read.
        is_barred: the streams that stay off at first, so that others have time to take their place.
        eta: Dinkelbach's price on consumed power.
    """
    limits = problem.constraints

    def iterate(count: Array, last: _Settling) -> _Settling:
        surplus, multiplier, _ = last
        interference = problem.interference(surplus)
        sensitivity = problem.sensitivity(surplus, interference)
        price, slope = problem.price(sensitivity, multiplier, eta), sensitivity * interference
        highest = larger(_MAX_STEP_RATIO * slope, _ENTRY_SLOPE * problem.weight)
        slope = smaller(highest, larger(slope / _MAX_STEP_RATIO, problem.weight - price * interference))
        slope = jnp.where(is_barred & (count < _BARRED_ITERATIONS), 0, slope)
        # μ takes the Newton step of `fixed_point_map`. The power of a user at its target yields only through others.
        surplus, held = smaller(2, slope / price), problem.held_share * interference
        used = limits.usage(surplus + held)
        response = limits.response(surplus / price + held**2, (multiplier > 0) | (used > 1))
        stepped = larger(0, multiplier + smaller(2, used) * (used - 1) / (response + TINY))
        most = 2 * contract_in_loop(sensitivity, problem.noise, 0)
        stepped *= smaller(1, most / contract_in_loop(stepped, problem.room, 0, start=TINY))
        price = larger(price / 10, price + limits.price(stepped - multiplier))
        return _Settling(smaller(1, slope / price), stepped, sensitivity)

    first = _Settling(start.surplus, start.power_multiplier, start.surplus)
    surplus, multiplier, sensitivity = jax.lax.fori_loop(0, _ITERATIONS, iterate, first)
    wanted = contract_in_loop(sensitivity, problem.noise, 0) / (eta * contract_in_loop(problem.cost, surplus, 0) + TINY)
    return scale_within_limits(problem, surplus, multiplier, jnp.sqrt(wanted))


def scale_within_limits(problem: SurplusProblem, surplus: PerUser, multiplier: PerConstraint, wanted: Any) -> Point:
    """Return the point whose surpluses are these times the `wanted` factor, or the largest that the limits allow."""
    caused = multiply(problem.coupling, surplus, 1)
    fullest = (problem.constraints.usage(surplus + problem.held_share * caused) / problem.room).max(0)
    scale = smaller(1 / (fullest + TINY), wanted)
    return Point(scale * surplus, scale * caused + problem.noise, multiplier)
