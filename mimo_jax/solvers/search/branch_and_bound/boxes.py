"""Boxes of powers and SINRs: what they hold, how they are split, and how monotonicity shrinks and bounds them.

The objective is R(p)/P(p), with R = Σ weight·ln(1 + z) and P = Σ cost·p + circuit_power. For the sum rate P is 1. A box
matters only if R − η·P is positive somewhere in it, where the threshold η is a little above the best value known.

Unlike the other solvers' mathematics, these functions take one problem, with many of its boxes on the last axis.

Source: B. Matthiesen, C. Hellings, E. Jorswieck and W. Utschick, "Mixed monotonic programming for fast global
optimization", arXiv:1910.07853, for the bound by monotonicity.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mimo_jax.backend.ops import log1p, over_users
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.feasibility import solve_qos_system

Scalar = Float[Array, ""]
Column = Float[Array, "user 1"]
"""One number for each user, the same in every box."""
PerUserAndBox = Float[Array, "user box"]
PerBox = Float[Array, " box"]

TINY = 1e-30
"""Keeps a divisor from 0. It is still a normal number in float32."""
_FREE_SHARE = 0.5
"""Of the gap, what `fix_scale` may use up."""


class Network(NamedTuple):
    """One normalised problem. A user's SINR is z = g·p/(s·p + J), where J = F·p + 1 comes from the other streams."""

    direct_gain: Column
    """g."""
    self_interference: Column
    """s."""
    cross_gain: Float[Array, "user user"]
    """F, with a diagonal of 0."""
    limits: Float[Array, "constraint user"]
    """The A of A·p ≤ 1."""
    sinr_target: Column
    weight: Column
    cost: Column
    circuit_power: Scalar
    qos_inverse: Float[Array, "user user"]
    """(1 − (F + diag s)·diag(t/g))⁻¹, which gives the interference when every SINR target t is just met."""
    least_cost: Scalar
    """Boxes need hold only powers with cost·p at least this. See `fix_scale`."""

    @property
    def rounding(self) -> float:
        """δ: twice the most relative error of a sum over the users or the limits, and of a few operations on it.

        Every bound, and every edge that is moved, is widened by δ times the size of its terms.
        """
        return float(jnp.finfo(self.limits.dtype).eps) * (max(self.limits.shape) + 16)

    def interference(self, power: PerUserAndBox) -> PerUserAndBox:
        """Return J."""
        return self.cross_gain @ power + 1

    def sinr(self, power: Array, interference: Array) -> Array:
        return self.direct_gain * power / (self.self_interference * power + interference)

    def rate(self, power: Array, interference: Array) -> Array:
        """Return weight·ln(1 + z). It is concave in the power and convex in the interference."""
        return self.weight * log1p(self.sinr(power, interference))

    def power_for(self, sinr: Array) -> Array:
        """Return the p/J that gives this SINR, which is infinite where self-interference forbids it."""
        margin = self.direct_gain - sinr * self.self_interference
        return jnp.where(margin > 0, sinr / margin, jnp.inf)

    def consumed_power(self, power: PerUserAndBox) -> PerBox:
        return (self.cost * power).sum(0) + self.circuit_power


def build_networks(problem: NormalizedProblem) -> Any:
    """Return each problem as a `Network`, with the batch as a further last axis."""
    gains, (users, batch) = problem.model.surrogate, problem.weight.shape
    eye = jnp.eye(users, dtype=problem.weight.dtype)[..., None]
    pays = problem.objective.pays_for_power
    return Network(
        direct_gain=gains.direct_gain[:, None],
        self_interference=(gains.interference_gain * eye).sum(1, keepdims=True),
        cross_gain=gains.interference_gain * (1 - eye),
        limits=problem.constraints.matrix() * jnp.ones_like(problem.weight),
        sinr_target=problem.sinr_target[:, None],
        weight=problem.weight[:, None],
        cost=problem.power_cost[:, None] * pays,
        circuit_power=problem.circuit_power if pays else jnp.ones_like(problem.circuit_power),
        qos_inverse=solve_qos_system(problem, gains, jnp.broadcast_to(eye, (users, users, batch))),
        least_cost=jnp.zeros_like(problem.circuit_power),
    )


def fix_scale(network: Network, power: Column, gap: Scalar) -> Network:
    """Return a network whose boxes bound this one's optimum without covering the low scales of the powers.

    Where interference drowns the noise, the objective is flat for decades along the common scale, and each decade would
    need its own boxes. But scaling up lowers no SINR. So any p with cost·p < L is matched by one with cost·p = L, if
    the first L of the power is free. That loosens the bound by at most L over the circuit power. It is done only if
    the best `power` known is under L, and L is small enough for that scaling to break no limit.
    """
    within_limits = jnp.where(network.cost > 0, network.cost / network.limits.max(0)[:, None], jnp.inf).min()
    level = jnp.minimum(_FREE_SHARE * jnp.minimum(gap, 1) * network.circuit_power, within_limits) * (
        1 - network.rounding
    )
    level = jnp.where((network.cost > 0).any() & ((network.cost * power).sum() < level), level, 0)
    return network._replace(least_cost=level)


class Boxes(NamedTuple):
    """Each is the set of powers between `lower` and `upper` whose SINRs lie between `sinr_lower` and `sinr_upper`."""

    lower: PerUserAndBox
    upper: PerUserAndBox
    sinr_lower: PerUserAndBox
    sinr_upper: PerUserAndBox
    power: PerUserAndBox
    """Where the box's relaxation is largest. This and the multipliers are the start for both of its halves."""
    user_multiplier: PerUserAndBox
    """Of the equation that defines each user's interference or SINR."""
    qos_multiplier: PerUserAndBox
    power_multiplier: Float[Array, "constraint box"]
    axis: Int[Array, " box"]
    """The user whose interval is to be split."""
    cut: PerBox
    """The power or SINR at which to split it."""


def whole_space(network: Network, power: Column) -> Boxes:
    """Return the one box that holds an optimum. Streams that serve no purpose are off in it."""
    zero, purposeful = jnp.zeros_like(power), (network.weight > 0) | (network.sinr_target > 0)
    upper = jnp.where(purposeful, 1 + network.rounding, zero)
    return Boxes(
        lower=zero,
        upper=upper,
        sinr_lower=network.sinr_target * (1 - network.rounding),
        sinr_upper=network.direct_gain * upper * (1 + network.rounding),
        power=power,
        user_multiplier=zero,
        qos_multiplier=zero,
        power_multiplier=jnp.zeros_like(network.limits[:, :1]),
        axis=jnp.zeros(1, jnp.int32),
        cut=zero[0],
    )


def halve(boxes: Boxes, is_lower_half: Bool[Array, " box"], in_sinr: Bool[Array, ""]) -> Boxes:
    """Return the lower or the upper half of each box, cut in a user's SINR or else in its power."""
    on_axis = jnp.arange(len(boxes.lower))[:, None] == boxes.axis
    below, above = on_axis & is_lower_half, on_axis & ~is_lower_half
    return boxes._replace(
        lower=jnp.where(above & ~in_sinr, boxes.cut, boxes.lower),
        upper=jnp.where(below & ~in_sinr, boxes.cut, boxes.upper),
        sinr_lower=jnp.where(above & in_sinr, boxes.cut, boxes.sinr_lower),
        sinr_upper=jnp.where(below & in_sinr, boxes.cut, boxes.sinr_upper),
    )


def mark_cut(boxes: Boxes, score: PerUserAndBox, cut: PerUserAndBox) -> Boxes:
    """Return the boxes, each marked to be split at the `cut` of the user with the highest score."""
    axis = jnp.argmax(score, axis=0).astype(jnp.int32)
    return boxes._replace(axis=axis, cut=jnp.nan_to_num(jnp.take_along_axis(cut, axis[None], 0)[0]))


def _headroom(matrix: Float[Array, "row user"], slack: Float[Array, "row box"]) -> PerUserAndBox:
    """Return the most by which each power can rise alone before `matrix`·p has used up some row's slack."""
    return 1 / (matrix[..., None] * (1 / jnp.maximum(slack, TINY))[:, None]).max(0)


def shrink(network: Network, boxes: Boxes, threshold: Scalar) -> tuple[Boxes, PerBox]:
    """Shrink the boxes without losing a feasible point above the threshold, and bound R/P on them by monotonicity.

    An SINR is largest at its own upper power and the others' lower ones. Each user must supply the rate that all the
    others cannot, which takes some power of its own and limits theirs. The bound of an empty box is −∞.
    """
    lower, upper, sinr_lower, sinr_upper = boxes[:4]
    less, more, gain = 1 - network.rounding, 1 + network.rounding, network.direct_gain
    least, most = network.interference(lower) * less, network.interference(upper) * more
    sinr_upper = jnp.minimum(sinr_upper, network.sinr(upper, least) * more)
    # Whatever serves user j disturbs user k: p_j ≥ (z_j/g_j)·F_jk·p_k, so z_k ≤ g_k/Σ F_kj·F_jk·z_j/g_j.
    echo = ((network.cross_gain / gain) * (network.cross_gain / gain).T) @ sinr_lower
    sinr_upper = jnp.fmin(sinr_upper, more / echo)

    rate = network.weight * log1p(sinr_upper)
    total = over_users(rate) * more
    surplus = total - threshold * network.consumed_power(lower) * less
    needed = jnp.where(rate > surplus, jnp.expm1((rate - surplus) * less / network.weight), 0)
    sinr_lower = jnp.maximum(sinr_lower, jnp.maximum(needed, network.sinr(lower, most)) * less)

    per_interference = network.power_for(sinr_lower * less) * less
    tolerated = jnp.where(per_interference > 0, upper * more / per_interference - least, jnp.inf)
    unused = more - network.limits @ lower
    rise = jnp.minimum(_headroom(network.cross_gain, tolerated), _headroom(network.limits, unused))
    rise = jnp.fmin(rise, surplus / (threshold * network.cost))
    upper = jnp.fmin(jnp.fmin(upper, (lower + rise) * more), network.power_for(sinr_upper * more) * most)
    lower = jnp.maximum(lower, per_interference * least)

    # An optimum lies at a scale that `fix_scale` has kept, and if power is free it uses up a limit.
    spare = (network.cost * upper).sum(0) * more - network.least_cost
    lower = jnp.where(
        network.least_cost * network.cost > 0, jnp.maximum(lower, upper * less - spare / network.cost), lower
    )
    is_low = (spare < 0) | ((network.cost == 0).all() & ((network.limits @ upper).max(0) < less))
    is_empty = is_low | (surplus < 0) | (unused < 0).any(0) | ((lower > upper) | (sinr_lower > sinr_upper)).any(0)
    # Empty boxes still pass through the relaxations, and so keep their finite edges.
    edges = (
        jnp.where(is_empty, old, new) for old, new in zip(boxes, (lower, upper, sinr_lower, sinr_upper), strict=False)
    )
    boxes = boxes._replace(**dict(zip(Boxes._fields, edges, strict=False)))
    return boxes, jnp.where(is_empty, -jnp.inf, total / (network.consumed_power(boxes.lower) * less))


def make_feasible(network: Network, power: PerUserAndBox) -> tuple[PerUserAndBox, PerBox]:
    """Return feasible powers near these, and their value R/P. That is −∞ where rounding has left them infeasible.

    The powers are raised until every target is met, and then drawn towards the least powers that meet the targets until
    they are within the limits. Both sets of constraints are linear, so the second move keeps what the first gained.
    """
    need, own = network.sinr_target / network.direct_gain, network.self_interference
    shortfall = jnp.maximum(need * (network.interference(power) + own * power) - power, 0)
    power += shortfall + need * (network.qos_inverse @ (network.cross_gain @ shortfall + own * shortfall))
    least = need * network.qos_inverse.sum(1, keepdims=True)
    extra = jnp.maximum(power - least, 0)
    room = jnp.maximum(1 - network.limits @ least, TINY)
    power = least + extra / jnp.maximum((network.limits @ extra / room).max(0), 1)

    sinr, tolerance = network.sinr(power, network.interference(power)), jnp.finfo(power.dtype).eps ** 0.6
    value = over_users(network.weight * log1p(sinr)) / network.consumed_power(power)
    meets_targets = ((sinr >= network.sinr_target * (1 - tolerance)) & (power >= 0)).all(0)
    feasible = meets_targets & (network.limits @ power <= 1 + tolerance).all(0) & jnp.isfinite(value)
    return power, jnp.where(feasible, value, -jnp.inf)
