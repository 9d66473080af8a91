"""A problem as the solvers see it.

Gains are divided by the noise, each power is a share of its cell's budget, and rates are in nats per
hertz, so no answer depends on the caller's units. Problems lie side by side on the last axis, the
*lanes*, which is what lets a CPU's vector units work on 15 × 15 matrices.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mimo_jax.backend.ops import contract, fusion_barrier, log1p, over_users
from mimo_jax.backend.trees import lanes_last, rows_first
from mimo_jax.phy.uncertainty import InterferenceSet
from mimo_jax.problem.constraints import Cells
from mimo_jax.problem.types import Problem, cells_of, is_exact

PerUser = Float[Array, "user lane"]
PerCell = Float[Array, "cell lane"]
PerLane = Float[Array, " lane"]


class Links(NamedTuple):
    """The error balls in real arithmetic: `part` runs over the beams' real, then imaginary parts."""

    centre: Float[Array, "user bs part lane"]
    radius: Float[Array, "user bs lane"]
    beams: Float[Array, "bs span part lane"]
    gram: Float[Array, "bs part part lane"]
    snr_gap: PerLane


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Network:
    own: PerUser
    """g: the SINR of a user alone at full power. 1 stands in for a user with no gain."""
    cross: Float[Array, "user user lane"]
    """F, with the self-interference on its diagonal."""
    target: PerUser
    """t: the floor on the SINR."""
    weight: PerUser
    """v, at most 1; 0 for a user with no gain."""
    heard: Array
    """Whether the user has any gain."""
    cost: PerUser
    """Watts per unit of power, over those of the largest budget."""
    overhead: PerLane
    """The circuit power in the units of `cost`."""
    links: Links | None
    """Present when gains are those of the exact worst case."""
    cells: Cells = dataclasses.field(metadata={"static": True})
    objective: str = dataclasses.field(metadata={"static": True})
    interference_set: InterferenceSet | None = dataclasses.field(metadata={"static": True})

    def interference(self, power: PerUser) -> PerUser:
        """I = Fp + 1."""
        return contract(self.cross, power[None], 1, start=1)

    def harm(self, price: PerUser) -> PerUser:
        """Fᵀy: what a unit of each stream's power costs the users, at their prices y."""
        return contract(self.cross, price[:, None], 0)

    def sinr(self, power: PerUser) -> PerUser:
        return self.own * power / self.interference(power)

    def spent(self, power: PerUser) -> PerLane:
        return (self.cost * power).sum(0) + self.overhead

    def efficiency(self, power: PerUser, sinr: PerUser) -> PerLane:
        return over_users(self.weight * log1p(sinr)) / self.spent(power)

    def floor_of_power(self) -> PerUser:
        """What a stream that is switched off keeps: too little to be heard, enough to come back from."""
        return 1e-12 / (self.own + self.harm(jnp.ones_like(self.own)) + 1)

    def fusion_barrier(self, values: Array) -> Array:
        """`values`, written out before the loops that read them, which XLA can then vectorise."""
        return fusion_barrier(self.cost[0, 0] >= 0, lambda: values)

    def replace(self, **fields: Any) -> "Network":
        return dataclasses.replace(self, **fields)


def user_budgets(problem: Problem) -> Float[Array, "row user"]:
    """The budget of each user's cell: the watts in one unit of its power."""
    return problem.max_power[:, np.array(cells_of(problem).index)]


def _largest(values: Array) -> Array:
    """A unit to measure `values` in. No answer depends on it, so no derivative passes through."""
    top = jax.lax.stop_gradient(values.max(1))
    return jnp.where(top > 0, top, 1)


def efficiency_unit(problem: Problem) -> Float[Array, " row"]:
    """The bit/J in one unit of `Network.efficiency`."""
    bits = problem.bandwidth / math.log(2) * _largest(problem.weight)
    return bits * problem.amplifier_efficiency / _largest(problem.max_power)


def rows_of(problem: Problem, objective: str) -> Network:
    """The solvers' view of a problem with one batch axis, stored rows first."""
    budget, noise = user_budgets(problem), problem.noise
    eye = np.eye(len(problem.cell), dtype=bool)
    own = jnp.diagonal(problem.gain, axis1=1, axis2=2) / noise * budget * problem.snr_gap[:, None]
    cross = jnp.where(eye, problem.self_interference[..., None], problem.gain)
    heard = own > jnp.finfo(own.dtype).tiny ** 0.5
    weight = problem.weight / _largest(problem.weight)[:, None]
    floor = problem.min_rate * (math.log(2) / problem.bandwidth[:, None])
    beyond_reach = math.log(jnp.finfo(own.dtype).max) - 1
    return Network(
        own=jnp.where(heard, own, 1),
        cross=cross * (1 / noise)[..., None] * budget[:, None],
        target=jnp.expm1(jnp.minimum(floor, beyond_reach)),
        weight=jnp.where(heard, 1.0 if objective == "max-min" else weight, 0).astype(own.dtype),
        heard=heard,
        cost=budget / _largest(budget)[:, None],
        overhead=problem.circuit_power * problem.amplifier_efficiency / _largest(budget),
        links=rows_first(_links_of(problem)) if is_exact(problem) else None,
        cells=cells_of(problem),
        objective=objective,
        interference_set=problem._uncertainty.interference if problem._uncertainty and is_exact(problem) else None,
    )


def network_of(problem: Problem, objective: str) -> Network:
    return lanes_last(rows_of(problem, objective))


def _links_of(problem: Problem) -> Links:
    assert problem._uncertainty is not None
    balls = lanes_last(problem._uncertainty)
    stations, _, users, lanes = balls.radius.shape
    budget = problem.max_power.T
    amplitude = jnp.where(budget > 0, jnp.sqrt(jnp.where(budget > 0, budget, 1)), 0)
    scale = amplitude * jax.lax.rsqrt(problem.noise.T)[:, None]
    centre = balls.projection.reshape(stations, -1, users, lanes).swapaxes(0, 1)
    real, imaginary = balls.beams.real, balls.beams.imag
    beams = jnp.concatenate([jnp.concatenate([real, -imaginary], 2), jnp.concatenate([imaginary, real], 2)], 1)
    return Links(
        centre=jnp.concatenate([centre.real, centre.imag], 2) * scale[:, :, None],
        radius=balls.radius.reshape(stations, -1, lanes).swapaxes(0, 1) * scale,
        beams=beams,
        gram=(beams[:, :, :, None] * beams[:, :, None]).sum(1),
        snr_gap=problem.snr_gap,
    )
