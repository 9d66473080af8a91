"""A problem with free directions as the solvers see it: a `NormalizedProblem` for each state of the directions."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.ops import contract_in_loop
from mimo_jax.backend.trees import Batch, map_batch
from mimo_jax.problem import user_kkt
from mimo_jax.problem.arrays import PerConstraint, PerProblem, PerUser
from mimo_jax.problem.constraints import Dense
from mimo_jax.problem.directions.base import Directions, Prices, divide
from mimo_jax.problem.interference.base import Affine, Gains
from mimo_jax.problem.normalized import NormalizedProblem, efficiency_unit, normalize
from mimo_jax.problem.objectives import Objective
from mimo_jax.problem.types import Problem, fix_directions, replace_unchecked
from mimo_jax.problem.user_utility import UserUtility

_LEAST_PRODUCT = 512
"""Smaller matrices are faster inside the loops around them than as a product of their own."""


class Marginals(NamedTuple):
    """A smooth objective to first order."""

    slope: PerUser
    """α: what it gains from a relative rise of each SINR."""
    radiation: PerUser
    """η: what it loses for a unit of each power."""
    weight: PerUser
    """The users' weights, less what the fronthaul takes of their rates."""


def _multiply(matrix: Array, vector: Array, axis: int) -> Array:
    """Return the product along `axis`. With one lane a CPU cannot vectorise across problems, but can along the rows."""
    if matrix.shape[2] == 1 and matrix.size >= _LEAST_PRODUCT:
        return jnp.tensordot(matrix[..., 0], vector[:, 0], (axis, 0))[:, None]
    return contract_in_loop(matrix, jnp.expand_dims(vector, 1 - axis), axis)


class _Gains(Gains):
    def interference(self, power: PerUser, noise: float = 1) -> PerUser:
        return noise + _multiply(self.interference_gain, power, 1)

    def interference_price(self, sensitivity: PerUser) -> PerUser:
        return _multiply(self.interference_gain, sensitivity, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Loads(Dense):
    def usage(self, power: PerUser) -> PerConstraint:
        return _multiply(self.rows, power, 1)

    def price(self, multiplier: PerConstraint) -> PerUser:
        return _multiply(self.rows, multiplier, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Steering:
    """All that the iteration over directions sees. Every stream has the same unit of power."""

    directions: Directions
    fixed: NormalizedProblem
    """The problem at the directions' start, for all that they do not change."""
    noise: PerUser
    """In W."""
    budget: PerConstraint
    """In W."""
    snr_gap: PerProblem
    rate_cost: PerUser
    """What the fronthaul consumes for a unit of each user's rate, in the units of `circuit_power`."""

    @property
    def unit(self) -> PerProblem:
        """The watts in one unit of power."""
        return self.fixed.largest_budget

    @property
    def _per_budget(self) -> PerConstraint:
        return divide(1, self.budget)

    def replace(self, **fields: Any) -> "Steering":
        """Return it with other fields of its `NormalizedProblem`, such as the targets."""
        return dataclasses.replace(self, fixed=self.fixed.replace(**fields))

    def restricted_to(self, admitted: Array) -> "Steering":
        return dataclasses.replace(self, fixed=self.fixed.restricted_to(admitted))

    def at(self, state: Any) -> NormalizedProblem:
        """Return the ordinary problem for this state of the directions."""
        signal, interference, load = self.directions.respond(state)
        is_present, snr = self.fixed.has_direct_gain, self.unit / self.noise
        gains = _Gains(
            jnp.where(is_present, signal * snr * self.snr_gap, 1), jnp.where(is_present, interference * snr[:, None], 0)
        )
        return self.fixed.replace(
            model=Affine(gains),
            constraints=_Loads(jnp.where(is_present, load * (self.unit * self._per_budget)[:, None], 0)),
            power_cost=jnp.ones_like(snr),
        )

    def to_prices(self, power: PerUser, sensitivity: PerUser, radiation: PerUser, multiplier: PerConstraint) -> Prices:
        """Return normalised powers and prices in the units of the directions."""
        return Prices(
            sensitivity / self.noise,
            radiation / self.unit,
            multiplier * self._per_budget,
            power * self.unit,
            self.noise,
        )

    def efficiency(self, problem: NormalizedProblem, power: PerUser, sinr: PerUser) -> PerProblem:
        """Return the problem's efficiency with the fronthaul counted."""
        rate = jnp.log1p(sinr)
        return (problem.weight * rate).sum(0) / (problem.consumed_power(power) + (self.rate_cost * rate).sum(0))

    def linearize(self, problem: NormalizedProblem, power: PerUser, sinr: PerUser) -> Marginals:
        """Return a smooth objective's slopes at these powers. One that has the unusual sign counts as 0."""
        weight, eta = problem.weight, jnp.zeros_like(power)
        if isinstance(problem.objective, UserUtility):
            by_sinr, by_power = user_kkt.compute_log_slopes(problem, power)
            return Marginals(jnp.maximum(by_sinr, 0), jnp.maximum(-by_power, 0) / power, weight)
        if problem.objective.pays_for_power:
            eta += self.efficiency(problem, power, sinr)
            weight = jnp.maximum(weight - eta * self.rate_cost, 0)
        return Marginals(problem.replace(weight=weight).slopes(sinr), eta, weight)


def avoid_closed_limits(problem: Problem) -> tuple[Problem, Any]:
    """Return a flat batch whose directions avoid the limits of 0 W, and their start."""
    directions = map_batch(lambda each, budget: each.within(budget > 0), problem.directions, problem.max_power)
    return replace_unchecked(problem, directions=directions), map_batch(lambda each: each.start(), directions)


def pose(problem: Problem, objective: Objective) -> Batch[Steering]:
    """Return the solvers' form of a flat batch with directions, whose values are all valid."""
    problem, start = avoid_closed_limits(problem)
    fixed = replace_unchecked(fix_directions(problem, start), uncertainty_set=None)
    rate_cost = jnp.zeros_like(problem.noise)
    if problem.ap_costs is not None:
        largest_weight = jax.lax.stop_gradient(problem.weight.max(1))
        per_joule = efficiency_unit(fixed) / jnp.where(largest_weight > 0, largest_weight, 1)
        rate_cost = per_joule[:, None] * problem.ap_costs.energy_per_bit
    assert problem.directions is not None
    budgets = (jnp.asarray(x) for x in (problem.noise, problem.max_power, problem.snr_gap, rate_cost))
    return Steering(problem.directions, normalize(fixed, objective), *budgets)
