"""The interface of an interference model, and the simplest one."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol

import jax

from mimo_jax.backend.ops import contract_in_loop
from mimo_jax.problem.arrays import PerPair, PerUser


class Gains(NamedTuple):
    """Fixed gains, over the noise: a user's SINR is z = g·p/(F·p + 1)."""

    direct_gain: PerUser
    """g: the SNR of a user alone at full power, SNR gap included. 1 stands in for a user who has no direct gain."""
    interference_gain: PerPair
    """F, from each stream (column) to each user (row). Its diagonal is the self-interference."""

    def interference(self, power: PerUser, noise: float = 1) -> PerUser:
        """Return I = F·p + 1, the interference and noise at each user."""
        return contract_in_loop(self.interference_gain, power[None], 1, start=noise)

    def interference_price(self, sensitivity: PerUser) -> PerUser:
        """Return Fᵀ·y, the utility that all users lose for a unit of each stream's power.

        Args:
            sensitivity: y = (α + λ)/I, what each user loses for a unit of interference.
        """
        return contract_in_loop(self.interference_gain, sensitivity[:, None], 0)

    def sinr(self, power: PerUser) -> PerUser:
        """Return z = g·p/I."""
        return self.direct_gain * power / self.interference(power)


class InterferenceModel(Protocol):
    """How the SINRs depend on the powers: as fixed `Gains` at a state, which itself depends on the powers.

    The state, such as the worst channel errors, is a pytree with the batch last. At the state that `resolve` gives, the
    gains are right in value and in their gradient with respect to the powers (Danskin's theorem). At any other they
    must be no worse for the users than that, which is what makes `INFEASIBLE` a proof. (`Quantile` meets this only as
    far as a quantile is convex.) A model is itself a pytree.
    """

    is_affine: ClassVar[bool]
    """Whether the gains are the same at all powers. The state is then None."""

    @property
    def surrogate(self) -> Gains:
        """Gains that are never better than the model's. Their optimum is a warm start, and a feasible answer."""

    def initial_state(self) -> Any:
        """Return a state to begin with."""

    def linearize(self, state: Any) -> Gains:
        """Return the gains at this state."""

    def refine(self, power: PerUser, state: Any) -> Any:
        """Return a state one cheap step nearer to that of these powers."""

    def resolve(self, power: PerUser, near: Any = None) -> Any:
        """Return the state of these powers, exactly. A state that is `near` it may shorten the search."""

    def with_jvp(self, power: PerUser, state: Any) -> Any:
        """Return the resolved `state` unchanged, with its derivative in the model and the powers attached."""

    def smoothed(self, state: Any) -> tuple["InterferenceModel", Any]:
        """Return a model with the same SINRs whose states can also express a subgradient at a kink, and this state."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Affine:
    """Interference that is affine in the powers: with given gains, and under every bound but `exact` and `quantile`."""

    is_affine: ClassVar[bool] = True

    surrogate: Gains

    def initial_state(self) -> None:
        return None

    def linearize(self, state: None) -> Gains:
        return self.surrogate

    def refine(self, power: PerUser, state: None) -> None:
        return None

    def resolve(self, power: PerUser, near: None = None) -> None:
        return None

    def with_jvp(self, power: PerUser, state: None) -> None:
        return None

    def smoothed(self, state: None) -> tuple["Affine", None]:
        return self, None
