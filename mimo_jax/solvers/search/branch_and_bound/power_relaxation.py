"""A bound from the concave envelope of each user's rate in its power and its interference. Boxes are cut in power.

With multipliers y for J = F·p + 1, λ for the targets p ≥ need·J, and μ for A·p ≤ 1, the users separate:

    R − η·P ≤ Σ max [rate(p, J) − price·p + y·(J − 1)] + Σ μ − Σ λ·need − η·circuit_power,
    price = Fᵀ(y + λ·need) + Aᵀμ + η·cost − λ.

Each maximum is over the user's own intervals of p and J. The rate is convex in J, so only the two ends of that interval
count, and at each the best p is a water-filling level. Any multipliers give a valid bound. At the best y the two ends
tie, and the error then falls with the square of the box's width. It suits low SNR, and optima with many users off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.backend.ops import over_users
from mimo_jax.backend.trees import tree_where
from mimo_jax.solvers.search.branch_and_bound.boxes import TINY, Boxes, Network, PerBox, PerUserAndBox, Scalar, mark_cut

AtEnds = Float[Array, "2 user box"]
"""At the least interference of the box, and at the most."""

_ITERATIONS = 6
"""From the parent's multipliers, twice as many save under 1% of the boxes."""
_DAMPING = 0.7
"""The undamped map of y has eigenvalues down to −1."""
_WORST_ERROR_SHARE = 0.3
_OWN_SHARE = 0.4
"""These two weigh the terms by which an edge is chosen. Box counts are flat around them."""


class _Multipliers(NamedTuple):
    user: PerUserAndBox
    qos: PerUserAndBox
    power: Float[Array, "constraint box"]


class _Dual(NamedTuple):
    """The dual function at some multipliers."""

    multipliers: _Multipliers
    price: PerUserAndBox
    power: AtEnds
    profit: AtEnds
    """rate − price·p."""
    bound: PerBox


def _water_filling(network: Network, price: PerUserAndBox, interference: AtEnds) -> AtEnds:
    """Return the p at which the rate's slope equals the price. With self-interference it solves a quadratic."""
    per_gain, leak = interference / network.direct_gain, network.self_interference / network.direct_gain
    level = jnp.minimum(network.weight / jnp.maximum(price * per_gain, TINY), 1 / TINY)
    snr = 2 * (level - 1) / (1 + 2 * leak + jnp.sqrt(1 + jnp.minimum(4 * leak * (1 + leak) * level, 1 / TINY)))
    return jnp.where(price > 0, snr * per_gain, jnp.inf)


def _rate_slope(network: Network, power: Array, interference: Array) -> Array:
    """Return d ln(1 + z)/dp."""
    disturbance = network.self_interference * power + interference
    return network.direct_gain / (disturbance + network.direct_gain * power) * (interference / disturbance)


def _narrow(network: Network, boxes: Boxes, dual: _Dual, ends: AtEnds, offset: AtEnds) -> Boxes:
    """Cut off the powers at which one user's term alone falls by more than the whole bound.

    At each end of the interference the term is concave in p, so Newton's steps from an edge never pass the crossing.
    """
    rounding, term = network.rounding, dual.profit + offset
    level = term.max(0) - jnp.maximum(dual.bound, 0)
    level -= rounding * (jnp.abs(level) + jnp.abs(dual.bound))

    def move(edge: PerUserAndBox) -> AtEnds:
        power = jnp.broadcast_to(edge, ends.shape)
        for _ in range(2):
            rate, cost = network.rate(power, ends), dual.price * power
            miss = level - (rate - cost + offset) - 2 * rounding * (rate + jnp.abs(cost))
            slope = network.weight * _rate_slope(network, power, ends)
            steepness = jnp.abs(slope - dual.price) + rounding * (slope + jnp.abs(dual.price))
            step = jnp.fmin(miss / steepness, jnp.abs(dual.power - power)) * (1 - rounding)
            power = jnp.where(miss > 0, power + jnp.sign(dual.power - power) * step, power)
        return power

    ruled_out = term < level
    lower = jnp.where(ruled_out, boxes.upper, move(boxes.lower)).min(0)
    upper = jnp.where(ruled_out, boxes.lower, move(boxes.upper)).max(0)
    return boxes._replace(lower=jnp.fmax(boxes.lower, lower), upper=jnp.fmin(boxes.upper, upper))


def _mark_for_split(network: Network, boxes: Boxes, error: PerUserAndBox) -> Boxes:
    """Choose the stream that most widens the intervals of the users whose envelopes err, given each user's `error`.

    It is cut at the geometric mean of the interference that it causes where it is felt most.
    """
    lower, upper, width = boxes.lower, boxes.upper, boxes.upper - boxes.lower
    least, spread = network.interference(lower), network.cross_gain @ width
    quiet, loud = (network.rate(upper, end) - network.rate(lower, end) for end in (least, least + spread))
    error = jnp.fmax(error, 0) + _WORST_ERROR_SHARE * jnp.abs(quiet - loud)
    score = width * (network.cross_gain.T @ (error / (spread + TINY)) + _OWN_SHARE * error / (upper + TINY))
    # Without interference there is no error, and halving only helps the multipliers to settle.
    score += 1e-3 * quiet
    felt = 1 / jnp.maximum((network.cross_gain[..., None] * (1 / least)[:, None]).max(0), 1e-3)
    return mark_cut(boxes, score, lower + width / (1 + jnp.sqrt((upper + felt) / (lower + felt))))


def relax_in_power(network: Network, boxes: Boxes, threshold: Scalar) -> tuple[Boxes, PerBox]:
    """Return the boxes, shrunk and marked for their next split, and a bound on R − threshold·P in each."""
    cross, limits, lower, upper = network.cross_gain, network.limits, boxes.lower, boxes.upper
    less, more, width = 1 - network.rounding, 1 + network.rounding, upper - lower
    received = jnp.stack([cross @ lower, cross @ upper])
    ends, spread = received + 1, cross @ width + TINY
    need = network.power_for(network.sinr_target * less)

    def dual_at(multipliers: _Multipliers) -> _Dual:
        y, qos, mu = multipliers
        price = (cross.T @ (y + qos * need) + limits.T @ mu + threshold * network.cost) * less - qos * more
        power = jnp.clip(_water_filling(network, price, ends), lower, upper)
        profit = network.rate(power, ends) * more - price * power
        terms = (profit + y * received * more).max(0) - qos * need * less
        bound = over_users(terms) + mu.sum(0) * more - threshold * network.circuit_power * less
        return _Dual(multipliers, price, power, profit, bound)

    def share_of_spread(power: PerUserAndBox) -> PerUserAndBox:
        return jnp.clip(cross @ (power - lower) / spread, 0, 1)

    def iterate(_: Array, state: tuple) -> tuple:
        multipliers, power, best = state
        dual, (y, qos, mu) = dual_at(multipliers), multipliers
        # The envelope mixes the two ends in the proportion that gives the actual interference.
        power += _DAMPING * (dual.power[0] + share_of_spread(power) * (dual.power[1] - dual.power[0]) - power)
        tie = jnp.clip((dual.profit[0] - dual.profit[1]) / spread, 0, network.weight / ends[0])
        # λ and μ take Newton steps, in which a power answers its price as in water-filling, but within its interval.
        level = 1 / _rate_slope(network, power, ends[0])
        compliance = level * jnp.minimum(level, 2 * width) / jnp.maximum(network.weight, network.weight.mean())
        qos += (need * network.interference(power) - power) / (compliance + (need * cross) ** 2 @ compliance + TINY)
        excess = limits @ power - more
        active = ((mu > 0) | (excess > 0)).astype(mu.dtype)
        mu += excess / (limits @ (compliance * (limits.T @ active)) + TINY)
        following = _Multipliers(y + _DAMPING * (tie - y), jnp.where(need > 0, qos, 0), mu)
        following = jax.tree.map(lambda x: jnp.where(x > 0, jnp.minimum(x, 1 / TINY), 0), following)
        return following, power, tree_where(dual.bound < best.bound, dual, best)

    start = _Multipliers(boxes.user_multiplier, boxes.qos_multiplier, boxes.power_multiplier)
    no_bound = _Dual(start, jnp.zeros_like(lower), ends * 0, ends * 0, jnp.full_like(boxes.cut, jnp.inf))
    power = jnp.fmin(jnp.fmax(boxes.power, lower), upper)
    _, power, best = jax.lax.fori_loop(0, _ITERATIONS, iterate, (start, power, no_bound))

    envelope = best.profit[0] + share_of_spread(power) * (best.profit[1] - best.profit[0])
    error = envelope - (network.rate(power, network.interference(power)) - best.price * power)
    y, qos, mu = best.multipliers
    boxes = boxes._replace(power=power, user_multiplier=y, qos_multiplier=qos, power_multiplier=mu)
    return _mark_for_split(network, _narrow(network, boxes, best, ends, y * received * more), error), best.bound
