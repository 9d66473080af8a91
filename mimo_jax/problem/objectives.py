"""What is optimised.

Solvers work with the SINR z and with rates r = ln(1 + z), in nats per hertz. A smooth objective is a `Utility`: a
weighted sum of one function of each user's SINR. To add one, write its record and enter it in `OBJECTIVES`.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.ops import least
from mimo_jax.core.choices import ObjectiveName
from mimo_jax.problem.arrays import PerProblem, PerUser, UserMask


class Outcome(NamedTuple):
    """What some powers achieve, in the caller's units."""

    power: PerUser
    """In W."""
    sinr: PerUser
    rate: PerUser
    """In bit/s."""
    weight: PerUser
    has_direct_gain: UserMask
    sum_rate: PerProblem
    energy_efficiency: PerProblem

    def weighted_sum(self, function: Callable[[Array], Array], values: PerUser) -> PerProblem:
        """Return Σ weight·function(values). Users with no weight or direct gain, whose rate may be 0, are left out."""
        counted = self.has_direct_gain & (self.weight > 0)
        return jnp.where(counted, self.weight * function(jnp.where(counted, values, 1)), 0).sum(0)


@dataclasses.dataclass(frozen=True)
class Objective(abc.ABC):
    """An objective. Its fields are its settings, and it is compiled into the kernels."""

    pays_for_power: ClassVar[bool] = False
    """Whether it is divided by the consumed power, and so needs a circuit power."""
    is_weighted: ClassVar[bool] = True
    """If not, every user counts the same."""
    wants_least_power: ClassVar[bool] = False
    """Whether it is best at the least powers that meet the QoS constraints."""

    @property
    def has_local_optima(self) -> bool:
        """Whether a solver's answer may depend on its start."""
        return True

    @abc.abstractmethod
    def value(self, outcome: Outcome) -> PerProblem:
        """Return `Solution.objective_value`."""


class Utility(Objective):
    """Maximise Σ weight·U(z), for an increasing and twice differentiable U. Its methods work entry by entry."""

    is_rate: ClassVar[bool] = False
    """Whether U is the rate itself. Then users may be switched off at the optimum, and water-filling applies."""

    @abc.abstractmethod
    def utility(self, sinr: Array) -> Array:
        """Return U(z)."""

    @abc.abstractmethod
    def grad_log(self, sinr: Array) -> Array:
        """Return dU/d ln z, the slope α of the bound that successive convex approximation (SCA) lays on U."""

    @abc.abstractmethod
    def hess_log(self, sinr: Array) -> Array:
        """Return d²U/d(ln z)². If it is never positive, every local optimum is global."""

    @abc.abstractmethod
    def increment(self, sinr: Array, change: Array) -> Array:
        """Return U(z + change) − U(z), written so that a small change keeps its digits."""

    def merit(self, total: PerProblem, total_weight: PerProblem) -> PerProblem:
        """Return an increasing function of Σ weight·U, on which a difference of 0.01 means 1% for the users.

        Starts are compared by it. This default suits a logarithmic U.
        """
        return total / total_weight


def _rate_slope(sinr: Array) -> Array:
    """d ln(1 + z)/d ln z."""
    return sinr / (1 + sinr)


def _rate_increment(sinr: Array, change: Array) -> Array:
    return jnp.log1p(change / (1 + sinr))


class SumRate(Utility):
    """Σ weight·rate. It has many local optima."""

    is_rate = True

    def utility(self, sinr: Array) -> Array:
        return jnp.log1p(sinr)

    def grad_log(self, sinr: Array) -> Array:
        return _rate_slope(sinr)

    def hess_log(self, sinr: Array) -> Array:
        return _rate_slope(sinr) / (1 + sinr)

    def increment(self, sinr: Array, change: Array) -> Array:
        return _rate_increment(sinr, change)

    def merit(self, total: PerProblem, total_weight: PerProblem) -> PerProblem:
        return jnp.log(total)

    def value(self, outcome: Outcome) -> PerProblem:
        return outcome.sum_rate


class EnergyEfficiency(SumRate):
    """Σ weight·rate over the consumed power.

    Solvers maximise Σ weight·rate − η·(consumed power), and set η to the efficiency reached (W. Dinkelbach, "On
    nonlinear fractional programming", Management Science, 1967).
    """

    pays_for_power = True

    def value(self, outcome: Outcome) -> PerProblem:
        return outcome.energy_efficiency


class ProportionalFair(Utility):
    """Σ weight·ln(rate). It is concave in ln p, so its optimum is global."""

    has_local_optima = False

    def utility(self, sinr: Array) -> Array:
        return jnp.log(jnp.log1p(sinr))

    def grad_log(self, sinr: Array) -> Array:
        return _rate_slope(sinr) / jnp.log1p(sinr)

    def hess_log(self, sinr: Array) -> Array:
        return self.grad_log(sinr) * (1 / (1 + sinr) - self.grad_log(sinr))

    def increment(self, sinr: Array, change: Array) -> Array:
        return jnp.log1p(_rate_increment(sinr, change) / jnp.log1p(sinr))

    def value(self, outcome: Outcome) -> PerProblem:
        return outcome.weighted_sum(jnp.log, outcome.rate)


class MaxProduct(Utility):
    """Σ weight·ln z, the logarithm of the product of the SINRs. It is a geometric program, so its optimum is global.

    Source: E. Björnson, J. Hoydis and L. Sanguinetti, "Massive MIMO Networks", 2017, chapter 7.
    """

    has_local_optima = False

    def utility(self, sinr: Array) -> Array:
        return jnp.log(sinr)

    def grad_log(self, sinr: Array) -> Array:
        return jnp.ones_like(sinr)

    def hess_log(self, sinr: Array) -> Array:
        return jnp.zeros_like(sinr)

    def increment(self, sinr: Array, change: Array) -> Array:
        return jnp.log1p(change / sinr)

    def value(self, outcome: Outcome) -> PerProblem:
        return outcome.weighted_sum(jnp.log, outcome.sinr)


@dataclasses.dataclass(frozen=True)
class AlphaFair(Utility):
    """Σ weight·rate^(1 − α)/(1 − α), for α ≠ 1. Above 1 it is negative, and concave in ln p.

    Source: J. Mo and J. Walrand, "Fair end-to-end window-based congestion control", IEEE/ACM Trans. Netw., 2000.
    """

    fairness: float = 2.0
    """α."""

    @property
    def has_local_optima(self) -> bool:
        return self.fairness < 1

    def _of_rate(self, rate: Array) -> Array:
        return rate ** (1 - self.fairness) / (1 - self.fairness)

    def utility(self, sinr: Array) -> Array:
        return self._of_rate(jnp.log1p(sinr))

    def grad_log(self, sinr: Array) -> Array:
        return _rate_slope(sinr) * jnp.log1p(sinr) ** -self.fairness

    def hess_log(self, sinr: Array) -> Array:
        return self.grad_log(sinr) * (1 / (1 + sinr) - self.fairness * _rate_slope(sinr) / jnp.log1p(sinr))

    def increment(self, sinr: Array, change: Array) -> Array:
        log_ratio = jnp.log1p(_rate_increment(sinr, change) / jnp.log1p(sinr))
        return self.utility(sinr) * jnp.expm1((1 - self.fairness) * log_ratio)

    def merit(self, total: PerProblem, total_weight: PerProblem) -> PerProblem:
        """The logarithm of the rates' power mean."""
        return jnp.log((1 - self.fairness) * total / total_weight) / (1 - self.fairness)

    def value(self, outcome: Outcome) -> PerProblem:
        return outcome.weighted_sum(self._of_rate, outcome.rate)


class MaxMin(Objective):
    """The least rate of any user with a direct gain. Its optimum is global."""

    is_weighted = False

    def value(self, outcome: Outcome) -> PerProblem:
        counted = outcome.has_direct_gain | ~outcome.has_direct_gain.any(0)
        return least(jnp.where(counted, outcome.rate, jnp.inf), 0)


class MinPower(Objective):
    """The least total power that meets the QoS constraints. Its optimum is global."""

    wants_least_power = True

    def value(self, outcome: Outcome) -> PerProblem:
        return outcome.power.sum(0)


OBJECTIVES: dict[ObjectiveName, Callable[[float], Objective]] = {
    "efficiency": lambda _: EnergyEfficiency(),
    "sum-rate": lambda _: SumRate(),
    "max-min": lambda _: MaxMin(),
    "proportional-fair": lambda _: ProportionalFair(),
    "min-power": lambda _: MinPower(),
    "max-product": lambda _: MaxProduct(),
    "alpha-fair": lambda fairness: {0.0: SumRate(), 1.0: ProportionalFair()}.get(fairness, AlphaFair(fairness)),
}
"""Each objective, from the value of the key `fairness`."""
