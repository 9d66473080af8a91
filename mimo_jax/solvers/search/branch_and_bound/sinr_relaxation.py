"""A bound from the secant of each user's rate in ln z. Boxes are cut in SINR.

The rate is convex in ln z, so it lies under its secant, and ln z is concave in ln p. With a multiplier s ≥ 0 for each
user's ln z, and the tangent of ln I in ln p at any powers p̃,

    R − η·P ≤ Σ max [rate(z) + s·ln(z̃/z)] + Σ max [e·ln(p/p̃) − charge·p] + Σ μ − η·circuit_power,
    e = s − p̃·Fᵀ(s/Ĩ),   charge = η·cost + Aᵀμ.

The first maximum is over the two ends of the SINR's interval, and the second over the power's. Any s, μ and p̃ give a
valid bound. It is blind to the scale of the powers, and so suits high SNR and QoS constraints that keep all users on.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.ops import log, log1p, over_users
from mimo_jax.solvers.search.branch_and_bound.boxes import TINY, Boxes, Network, PerBox, PerUserAndBox, Scalar, mark_cut

_BLOCKS = 5
_ITERATIONS_A_BLOCK = 4
"""From the parent's solution, three times as many give no smaller gap."""
_MULTIPLIER_DAMPING = 0.5


def _interference(network: Network, power: PerUserAndBox) -> PerUserAndBox:
    """Return I, which includes the self-interference."""
    return network.interference(power) + network.self_interference * power


def _interference_price(network: Network, sensitivity: PerUserAndBox) -> PerUserAndBox:
    return network.cross_gain.T @ sensitivity + network.self_interference * sensitivity


def _solve_relaxation(network: Network, boxes: Boxes, secant: PerUserAndBox, is_on: Array, threshold: Scalar) -> Boxes:
    """Return the boxes with p̃, s and μ near the relaxation's optimum, by the fixed-point iteration p = s/price."""
    limits, penalty = network.limits, threshold * network.cost + TINY

    def within(power: PerUserAndBox) -> PerUserAndBox:
        return jnp.fmin(jnp.fmax(power, boxes.lower), boxes.upper)

    def slopes(power: PerUserAndBox, slope: PerUserAndBox, mu: Array) -> tuple[PerUserAndBox, PerUserAndBox]:
        """s, which leaves the secant's slope only to hold the SINR within its interval, and the price."""
        interference = _interference(network, power)
        price = _interference_price(network, slope / interference) + penalty + limits.T @ mu
        per_sinr = price * (interference / network.direct_gain)
        slope = jnp.fmin(jnp.fmax(secant, per_sinr * boxes.sinr_lower), per_sinr * boxes.sinr_upper)
        return jnp.where(is_on, jnp.fmin(slope, TINY**-0.5), 0), price

    def iterate(_: Array, state: tuple) -> tuple:
        slope, price = slopes(*state)
        power, mu = within(slope / price), state[2]
        used = limits @ power
        response = limits @ (power / price * (limits.T @ ((mu > 0) | (used > 1)).astype(mu.dtype)))
        mu += _MULTIPLIER_DAMPING * jnp.minimum(used, 2) * (used - 1 - network.rounding) / (response + TINY)
        return power, slope, jnp.where(mu > 0, jnp.minimum(mu, TINY**-0.5), 0)

    def block(_: Array, state: tuple) -> tuple:
        power, slope, mu = jax.lax.fori_loop(0, _ITERATIONS_A_BLOCK, iterate, state)
        # The iteration barely moves along the common scale of all powers, so that takes a step of its own.
        wanted = jnp.sqrt((slope / _interference(network, power)).sum(0) / (penalty * power).sum(0))
        return within(power * jnp.fmin(wanted, 1 / (limits @ power).max(0))), slope, mu

    first = within(boxes.power), jnp.where(is_on, boxes.user_multiplier, 0), boxes.power_multiplier
    power, slope, mu = jax.lax.fori_loop(0, _BLOCKS, block, first)
    return boxes._replace(power=power, user_multiplier=slopes(power, slope, mu)[0], power_multiplier=mu)


def relax_in_sinr(network: Network, boxes: Boxes, threshold: Scalar) -> tuple[Boxes, PerBox]:
    """Return the boxes, marked for their next split, and a bound on R − threshold·P in each.

    A user who may be off has no secant. It counts with its largest rate, and with the least power of its interval.
    """
    weight, lowest, highest = network.weight, boxes.sinr_lower, boxes.sinr_upper
    is_on = (lowest > TINY) & (boxes.lower > TINY)

    def log_ratio(numerator: PerUserAndBox, denominator: PerUserAndBox) -> PerUserAndBox:
        return jnp.where(is_on, log(numerator) - log(denominator), 0)

    span, least_rate, most_rate = log_ratio(highest, lowest), log1p(lowest), log1p(highest)
    secant = jnp.where(span > 1e-3, (most_rate - least_rate) / span, highest / (1 + highest))
    boxes = _solve_relaxation(network, boxes, weight * secant, is_on, threshold)

    power, slope, mu = boxes.power, boxes.user_multiplier, boxes.power_multiplier
    interference = _interference(network, power)
    log_sinr = log_ratio(network.direct_gain * power / interference, lowest)
    rates = jnp.maximum(weight * least_rate + slope * log_sinr, weight * most_rate + slope * (log_sinr - span))
    paid = power * _interference_price(network, slope / interference)
    charge = threshold * network.cost + network.limits.T @ mu
    best = jnp.clip((slope - paid) / (charge + TINY), boxes.lower, boxes.upper)
    terms = rates + (slope - paid) * log_ratio(best, power) - charge * best
    # A logarithm's error grows with its size, and no power or SINR here lies further from 1 than TINY does.
    sizes = weight * most_rate + charge * best - 2 * jnp.log(TINY).astype(paid.dtype) * (slope + paid)
    constant = mu.sum(0) * (1 + network.rounding) - threshold * network.circuit_power * (1 - network.rounding)
    bound = over_users(terms + network.rounding * sizes) + constant

    # The secant errs most where the rate has its slope. A user who may be off is first told from those above 0 dB.
    cut = jnp.clip(jnp.where(is_on, secant / (1 - secant), jnp.minimum(1, highest / 4)), lowest, highest)
    cut = jnp.where(is_on & ~((cut > lowest) & (cut < highest)), jnp.sqrt(lowest) * jnp.sqrt(highest), cut)
    error = jnp.where(is_on, most_rate - secant * log_ratio(highest, cut) - log1p(cut), most_rate)
    return mark_cut(boxes, weight * error, cut), jnp.where(jnp.isfinite(bound), bound, jnp.inf)
