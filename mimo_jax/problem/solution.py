"""The answer to a batch of allocation problems."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int, PyTree

from mimo_jax.problem.batches import Batched
from mimo_jax.problem.fields import Array


def _unknown() -> Any:
    return dataclasses.field(default_factory=lambda: np.array(np.nan))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Solution(Batched):
    """Powers and what they achieve, for each problem of a batch. Values are NaN where there are no powers.

    It is a JAX pytree, and is indexed along its batch axes like an array.
    """

    power: Float[Array, "... receiver"]
    """[..., receiver], in W."""
    rate: Float[Array, "... receiver"]
    """[..., receiver], in bit/s: the design rate, which `triangle`, `exact` and `quantile` guarantee."""
    sum_rate: Float[Array, "..."]
    """Σ weight·rate, in bit/s."""
    energy_efficiency: Float[Array, "..."]
    """The sum rate over the consumed power, in bit/J."""
    status: Int[Array, "..."]
    """A `Status`, which says how far to trust the rest."""
    iterations: Int[Array, "..."]
    """Of all starts, those of the fallback included."""
    kkt_residual: Float[Array, "..."]
    """The largest relative violation of the optimality conditions. NaN where no optimum was sought or found."""
    floor_scale: Float[Array, "..."]
    """The factor on the minimum rates: 1 unless the problem was relaxed."""
    objective_value: Float[Array, "..."] = _unknown()
    """The objective that was asked for, at these powers, in SI units. For `min-power` it is the total power.

    With `sleep`, that of `min-power` is the consumed power.
    """
    sinr: Float[Array, "... receiver"] = _unknown()
    """[..., receiver]: the design SINR, with `snr_gap` in it, so that rate = bandwidth · log2(1 + sinr)."""
    consumed_power: Float[Array, "..."] = _unknown()
    """data_share · Σp / amplifier_efficiency + circuit_power + traffic_power · (sum rate), in W."""
    violation: Float[Array, "..."] = _unknown()
    """Σ (1 − rate/min_rate)⁺ + Σ (A·p/max_power − 1)⁺: 0 for feasible powers, and differentiable, for a penalty.

    Power beyond a budget of 0 counts in W. A `RELAXED` or `PARTIAL` problem is measured against what was kept of it.
    """
    admitted: Bool[Array, "... receiver"] = dataclasses.field(default_factory=lambda: np.array(True))
    """[..., receiver]: false for the users whom `when_infeasible="admit"` left out, and where there are no powers."""
    upper_bound: Float[Array, "..."] = _unknown()
    """With `certify`, a proved bound on the global optimum, in the units of `objective_value`. Otherwise NaN."""
    ap_power: Float[Array, "... _ap receiver"] | None = None
    """[..., ap, user], in W: what each access point sends each user. None unless it is a distributed downlink."""
    awake: Bool[Array, "... _ap"] | None = None
    """[..., ap]: with `sleep`, the access points that are awake. All are false where there are no powers."""
    beams: Complex[Array, "... _bs _user _antenna"] | None = None
    """[..., bs, user, antenna]: the beams of length 1. None unless `precoder = optimal` chose them."""
    directions: PyTree = dataclasses.field(default=None, repr=False)
    """The state of `Problem.directions` to which the powers belong, if the problem has any."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The sizes of the batch axes."""
        return np.shape(self.status)
