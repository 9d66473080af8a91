"""A problem as the solvers see it: with no cells, stations, pilots or units.

Gains are divided by the noise, each power p is a share of its budget, and rates are in nats per hertz, so no answer
depends on the caller's units. With the SINR z, the problem is

    maximise    Σ weight·U(z),  for the efficiency divided by  Σ power_cost·p + circuit_power
    subject to  z ≥ sinr_target  (the QoS constraints),  A·p ≤ 1  (the power constraints),  p ≥ 0.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.backend import ops
from mimo_jax.backend.trees import Batch
from mimo_jax.problem.arrays import PerProblem, PerUser, UserMask
from mimo_jax.problem.constraints import PowerConstraints, constraint_kind
from mimo_jax.problem.interference.base import Affine, Gains, InterferenceModel
from mimo_jax.problem.interference.registry import build_interference_model
from mimo_jax.problem.objectives import Objective, Utility
from mimo_jax.problem.types import Problem
from mimo_jax.problem.user_utility import UserUtility

_SWITCHED_OFF = 1e-12
"""The signal and interference, over the noise, of a stream that is off. It is a million times under the tolerance."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NormalizedProblem:
    """All that a solver sees."""

    model: InterferenceModel
    constraints: PowerConstraints
    sinr_target: PerUser
    """t: the SINR that gives the user its minimum rate, or 0."""
    weight: PerUser
    """At most 1, and 0 for a user who has no direct gain."""
    has_direct_gain: UserMask
    power_cost: PerUser
    """The watts in one unit of each stream's power, over those of the largest budget."""
    circuit_power: PerProblem
    """In the units of `power_cost`."""
    largest_budget: PerProblem
    """In W, so that p·power_cost·largest_budget is a power in W."""
    objective: Objective = dataclasses.field(metadata={"static": True})

    def replace(self, **fields: Any) -> "NormalizedProblem":
        return dataclasses.replace(self, **fields)

    def with_surrogate(self) -> "NormalizedProblem":
        """Return the problem under its model's conservative fixed gains."""
        return self.replace(model=Affine(self.model.surrogate))

    def restricted_to(self, admitted: Array) -> Any:
        """Return the problem in which the other users have no target and count for nothing, and so get no power."""
        return self.replace(
            sinr_target=jnp.where(admitted, self.sinr_target, 0),
            weight=jnp.where(admitted, self.weight, 0),
            has_direct_gain=admitted & self.has_direct_gain,
        )

    @property
    def utility(self) -> Utility:
        """The objective, for solvers that need it to be smooth."""
        assert isinstance(self.objective, Utility)
        return self.objective

    def counted_sinr(self, sinr: PerUser) -> PerUser:
        """Return the SINR, with 1 for users of no weight. They may have no power, and U(0) may be infinite."""
        return jnp.where(self.weight > 0, sinr, 1)

    def slopes(self, sinr: PerUser) -> PerUser:
        """Return α = weight·dU/d ln z, what each user gains from a relative rise of its SINR."""
        return self.weight * self.utility.grad_log(self.counted_sinr(sinr))

    def mean(self, values: PerUser) -> PerProblem:
        """Return the mean over the users who have a direct gain, of values that are 0 for the others."""
        return values.sum(0) / jnp.maximum(self.has_direct_gain.sum(0, dtype=values.dtype), 1)

    def equal_split(self) -> PerUser:
        """Return the powers that share each limit out in equal watts. They are within every limit."""
        return self.constraints.equal_split(self.power_cost)

    def consumed_power(self, power: PerUser) -> PerProblem:
        return (self.power_cost * power).sum(0) + self.circuit_power

    def efficiency(self, power: PerUser, sinr: PerUser) -> PerProblem:
        """Return Σ weight·ln(1 + z) over the consumed power."""
        return ops.over_users(self.weight * ops.log1p(sinr)) / self.consumed_power(power)

    def dinkelbach_parameter(self, power: PerUser, sinr: PerUser) -> PerProblem:
        """Return η, the objective's own price on consumed power: the efficiency if that is maximised, and else 0."""
        return self.efficiency(power, sinr) if self.objective.pays_for_power else jnp.zeros_like(self.circuit_power)

    def merit(self, power: PerUser, sinr: PerUser) -> PerProblem:
        """Return the value of a smooth objective, on a scale where differences are relative ones."""
        if isinstance(self.objective, UserUtility):  # it may have either sign
            sinr = jnp.where(self.has_direct_gain, sinr, 0)
            return jnp.arcsinh(self.objective.at(sinr, power * self.power_cost * self.largest_budget))
        total = (self.weight * self.utility.utility(self.counted_sinr(sinr))).sum(0)
        total /= self.consumed_power(power) if self.objective.pays_for_power else 1
        return self.utility.merit(total, self.weight.sum(0))

    def power_lower_bound(self) -> PerUser:
        """Return the power of a stream that is off. Updates multiply the power, so they could not return from 0."""
        gains = self.model.surrogate
        reach = gains.direct_gain + gains.interference_price(jnp.ones_like(self.weight)) + 1
        # A user who only pads the problem must cost no more than any other who is off.
        return _SWITCHED_OFF / jnp.where(self.has_direct_gain, reach, reach.max(0))

    def fusion_barrier(self, values: Array) -> Array:
        """Return `values`, written out before the loops that read them, which a CPU can then vectorise."""
        return ops.fusion_barrier(self.power_cost[0, 0] >= 0, lambda: values)


def power_unit(problem: Problem) -> Batch[PerUser]:
    """Return the watts in one unit of each stream's normalised power."""
    return constraint_kind(problem).power_unit(problem)


def _largest(values: Array | np.ndarray) -> Batch[PerProblem]:
    """Return a unit to measure `values` in. No answer depends on it, so no derivative passes through."""
    top = jax.lax.stop_gradient(jnp.max(values, 1))
    return jnp.where(top > 0, top, 1)


def efficiency_unit(problem: Problem) -> Batch[PerProblem]:
    """Return the bit/J in one unit of `NormalizedProblem.efficiency`."""
    bits = problem.bandwidth / math.log(2) * _largest(problem.weight)
    return jnp.asarray(bits * problem.amplifier_efficiency / problem.data_share / _largest(power_unit(problem)))


def normalize(problem: Problem, objective: Objective) -> Batch[NormalizedProblem]:
    """Return the solvers' form of a problem with one batch axis.

    The traffic power is left out: it adds a constant to 1/efficiency, and so does not move the optimum.
    """
    unit, noise = power_unit(problem), problem.noise
    direct = jnp.diagonal(problem.gain, axis1=1, axis2=2) / noise * unit * problem.snr_gap[:, None]
    cross = jnp.where(np.eye(noise.shape[1], dtype=bool), problem.self_interference[..., None], problem.gain)
    has_direct_gain = direct > jnp.finfo(direct.dtype).tiny ** 0.5
    gains = Gains(jnp.where(has_direct_gain, direct, 1), cross * (1 / noise)[..., None] * unit[:, None])
    weight = problem.weight / _largest(problem.weight)[:, None] if objective.is_weighted else 1.0
    min_rate = problem.min_rate * (math.log(2) / problem.bandwidth[:, None])
    largest_rate = math.log(jnp.finfo(direct.dtype).max) - 1  # a higher one is just as infeasible, but would overflow
    return NormalizedProblem(
        model=build_interference_model(problem, gains, has_direct_gain),
        constraints=constraint_kind(problem).of(problem),
        sinr_target=jnp.expm1(jnp.minimum(min_rate, largest_rate)),
        weight=jnp.where(has_direct_gain, weight, 0).astype(direct.dtype),
        has_direct_gain=has_direct_gain,
        power_cost=unit / _largest(unit)[:, None],
        circuit_power=problem.circuit_power * problem.amplifier_efficiency / problem.data_share / _largest(unit),
        largest_budget=_largest(unit),
        objective=objective,
    )
