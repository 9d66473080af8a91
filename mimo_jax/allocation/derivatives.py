"""Derivatives of the optimal powers, by the implicit function theorem on the optimality conditions.

The search itself is never differentiated. At its answer the constraints that bind are held as
equations, and the others are dropped.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation.direct import level_target
from mimo_jax.allocation.iterate import Iterate
from mimo_jax.allocation.network import Network, PerUser
from mimo_jax.allocation.objectives import SMOOTH, power_price, slopes
from mimo_jax.allocation.worst_case import differentiable, under
from mimo_jax.backend.context import tracing
from mimo_jax.backend.ops import least

# (network, unknowns) → equations. The unknowns are 0 at the answer; the first are relative power changes.
Conditions = Callable[[Network, Array], Array]


def _moved(network: Network, answer: Iterate, change: Array) -> tuple[Network, PerUser]:
    power = answer.power * (1 + change[: len(answer.power)])
    if answer.errors is not None:
        network = under(network, differentiable(network, power, answer.errors))
    return network, power


def _ratio(binding: Array, value: Array, target: Array, otherwise: Array) -> Array:
    """value/target where the constraint binds; elsewhere an equation that pins an unknown."""
    return jnp.where(binding, value / jnp.where(binding, target, 1), otherwise)


def _largest_of(values: Array) -> Array:
    return jnp.arange(len(values))[:, None] == jnp.argmax(values, axis=0)


def _kkt_conditions(base: Network, answer: Iterate) -> tuple[Conditions, int]:
    users, cells = len(answer.power), base.cells

    def balance(network: Network, power: PerUser, floor_price: PerUser, budget_price: Array) -> tuple:
        interference = network.interference(power)
        sinr = network.own * power / interference
        worth = slopes(network, sinr) + floor_price
        charge = power * (power_price(network, power, sinr) * network.cost + cells.spread(budget_price))
        paid = power * network.harm(worth / interference) + charge
        return sinr, worth, paid, (worth / interference).sum(0), charge.sum(0)

    network = under(base, answer.errors)
    sinr, worth, paid, noise_worth, _ = balance(network, answer.power, answer.floor_price, answer.budget_price)
    used = cells.total(answer.power)
    on = (answer.power > 0) & ((base.target > 0) | (1 - worth / paid < paid / slopes(network, sinr).mean(0)))
    at_floor = (base.target > 0) & (answer.floor_price / worth > 1 - base.target / sinr)
    at_budget = answer.budget_price / noise_worth > 1 - used
    if base.objective != "efficiency":
        at_budget |= _largest_of(used)
    leader = _largest_of(jnp.where(on, worth, -1))
    # Where no user has weight, the answer is the least powers that meet the floors, and nothing has a price.
    weighted = (base.weight > 0).any(0)
    on, at_floor, at_budget, leader = (mask & weighted for mask in (on, at_floor, at_budget, leader))

    def conditions(network: Network, change: Array) -> Array:
        floor_change, budget_change = change[users : 2 * users], change[2 * users :]
        floor_price = jnp.where(at_floor, answer.floor_price + worth * floor_change, 0)
        budget_price = jnp.where(at_budget, answer.budget_price + noise_worth * budget_change, 0)
        network, power = _moved(network, answer, change)
        new_sinr, new_worth, new_paid, gained, charged = balance(network, power, floor_price, budget_price)
        stationary = _ratio(on, new_worth - new_paid, paid, change[:users])
        # The sum of those equations cancels to the noise's share. Written out, it keeps its digits.
        stationary = jnp.where(leader, (gained - charged) / jnp.where(noise_worth > 0, noise_worth, 1), stationary)
        stationary = _ratio(~weighted & (base.target > 0), new_sinr, network.target, stationary)
        floors = _ratio(at_floor, new_sinr, network.target, floor_change)
        return jnp.concatenate([stationary, floors, jnp.where(at_budget, cells.total(power), budget_change)])

    return conditions, 2 * users + cells.count


def _min_power_conditions(base: Network, answer: Iterate) -> tuple[Conditions, int]:
    def conditions(network: Network, change: Array) -> Array:
        network, power = _moved(network, answer, change)
        return _ratio(base.target > 0, network.sinr(power), network.target, change)

    return conditions, len(answer.power)


def common_level(network: Network, power: PerUser) -> Array:
    """The least rate per unit of weight; infinite where no user has weight."""
    shares = jnp.log1p(network.sinr(power)) / jnp.where(network.weight > 0, network.weight, 1)
    return least(jnp.where(network.weight > 0, shares, jnp.inf), 0)


def _max_min_conditions(base: Network, answer: Iterate) -> tuple[Conditions, int]:
    level = jnp.nan_to_num(common_level(under(base, answer.errors), answer.power), posinf=1)
    fullest = _largest_of(base.cells.total(answer.power))

    def conditions(network: Network, change: Array) -> Array:
        network, power = _moved(network, answer, change)
        target = level_target(network, level * (1 + change[-1]))
        rates = _ratio((answer.power > 0) & (target > 0), network.sinr(power), target, change[:-1])
        return jnp.concatenate([rates, jnp.where(fullest, network.cells.total(power), 0).sum(0, keepdims=True)])

    return conditions, len(answer.power) + 1


_CONDITIONS = dict.fromkeys(SMOOTH, _kkt_conditions) | {
    "min-power": _min_power_conditions,
    "max-min": _max_min_conditions,
}


@jax.custom_jvp
def optimal_power(network: Network, answer: Iterate) -> PerUser:
    """`answer.power` as a function of the network. Where not `answer.converged`, it is a constant.

    Where the optimality conditions are singular they determine no derivative, and it is NaN.
    """
    return answer.power


@optimal_power.defjvp
@tracing()
def _power_jvp(primals: tuple, tangents: tuple) -> tuple[PerUser, PerUser]:
    network, answer = primals
    power = answer.power
    # Lanes without an optimum still pass through the arithmetic, which must stay finite for them.
    stand_in = jnp.where(answer.converged, power, 0.5 / len(power))
    conditions, size = _CONDITIONS[network.objective](network, answer._replace(power=stand_in))
    zero = jnp.zeros((size, power.shape[1]), power.dtype)
    jacobian = jax.jacfwd(lambda change: conditions(network, zero + change[:, None]))(zero[:, 0])
    inverse = jnp.linalg.inv(jacobian.swapaxes(0, 1))[:, : len(power)]
    singular = ~jnp.isfinite(inverse).all((1, 2), keepdims=True)
    moves = (answer.converged & (power > 0)).T[..., None]
    inverse = jnp.where(moves, jnp.where(singular, jnp.nan, inverse), 0)
    push = jax.jvp(lambda network: conditions(network, zero), (network,), (tangents[0],))[1]
    return power, -stand_in * jnp.einsum("lij,jl->il", inverse, push)
