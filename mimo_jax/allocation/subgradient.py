"""The paper's Algorithm 1: Dinkelbach around SCA around dual steps, run by all stations at once."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation import kkt
from mimo_jax.allocation.iterate import Iterate, recorded
from mimo_jax.allocation.network import Network, PerLane, PerUser
from mimo_jax.allocation.starts import START_LEVEL
from mimo_jax.allocation.stations import (
    DUAL_STEPS,
    Local,
    Station,
    Sums,
    announce,
    dinkelbach,
    floor_multiplier,
    respond,
    sca_bound,
)
from mimo_jax.allocation.worst_case import nudged, under
from mimo_jax.backend.drivers import Method
from mimo_jax.backend.trees import tree_where
from mimo_jax.problem.constraints import Cells

DUAL_STEPS_A_BOUND = 4
ITERATIONS_A_ROUND = 32
MOST_ITERATIONS = 20_000
_FIRST_PRICE = 1e-3
_ROUGH = 1e-3
"""The residual at which the first Dinkelbach subproblem, whose η = 0 is far off anyway, counts as solved."""
_PATIENCE = 2_000
"""Iterations after which η moves on from a subproblem that has not converged."""


class Memory(NamedTuple):
    local: Local
    """Every station's variables, stations first."""
    eta: PerLane
    outer: Array
    """Dinkelbach iterations done."""
    steps: Array
    inner_steps: Array
    best: PerLane
    """The best objective at a feasible point so far."""
    errors: Array | None


def _seats(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """[station, seat]: the user in each seat, and whether the seat is taken."""
    taken = np.arange(cells.members.sum(1).max()) < cells.members.sum(1, keepdims=True)
    user = np.zeros(taken.shape, int)
    user[taken] = np.argsort(cells.index, kind="stable")
    return user, taken


def by_station(cells: Cells, values: PerUser, empty: float = 0) -> Array:
    user, taken = _seats(cells)
    if np.array_equal(user.ravel(), np.arange(len(values))):
        return values.reshape(*user.shape, *values.shape[1:])
    return jnp.where(taken.reshape(*taken.shape, *[1] * (values.ndim - 1)), values[user], empty)


def by_user(cells: Cells, values: Array) -> PerUser:
    user, taken = _seats(cells)
    flat = values.reshape(user.size, *values.shape[2:])
    place = np.flatnonzero(taken)[np.argsort(user[taken])]
    return flat if np.array_equal(place, np.arange(user.size)) else flat[place]


def stations_of(network: Network) -> Station:
    """What each station knows, stations first."""
    split = functools.partial(by_station, network.cells)
    columns = split(network.cross.swapaxes(0, 1)).swapaxes(1, 2)
    return Station(split(network.own, 1), columns, split(network.target), split(network.weight), split(network.cost))


def exchange(network: Network, local: Local, eta: PerLane, renew_bound: Array, dual_step: str) -> tuple[Local, Sums]:
    """One iteration: users measure, stations announce, stations respond."""
    cells, stations = network.cells, stations_of(network)
    feedback = by_station(cells, network.interference(network.fusion_barrier(by_user(cells, local.power))), 1)
    local, prices, terms = jax.vmap(lambda s, v, i: announce(s, v, i, renew_bound, dual_step))(
        stations, local, feedback
    )
    prices, sums = network.fusion_barrier(by_user(cells, prices)), Sums(*(term.sum(0) for term in terms))
    return jax.vmap(lambda s, v: respond(s, v, prices, sums, eta, dual_step))(stations, local), sums


def _init(dual_step: str, network: Network, start: Iterate) -> Memory:
    cells, cold = network.cells, start.iterations == 0
    sinr = under(network, start.errors).sinr(start.power)
    # The even start is the paper's α = 1.
    alpha = jnp.where(cold, start.power / START_LEVEL, sca_bound(sinr)[0])
    first = _FIRST_PRICE if dual_step == "log" else 0
    floor_price = jnp.where(cold, first, start.floor_price / (1 if dual_step == "log" else alpha))
    budget_price = jnp.where(cold, first, start.budget_price)
    optimizer = jax.tree.map(lambda x: jnp.broadcast_to(x, budget_price.shape), DUAL_STEPS[dual_step].init(()))
    split = functools.partial(by_station, cells)
    local = Local(split(start.power), split(alpha), split(floor_price), budget_price, optimizer)
    eta = jnp.where(cold | (network.objective != "efficiency"), 0, network.efficiency(start.power, sinr))
    zero = jnp.zeros_like(start.iterations)
    return Memory(local, eta, zero, zero, zero, jnp.full_like(eta, -jnp.inf), start.errors)


def _step(dual_step: str, base: Network, iterate: Iterate, memory: Memory) -> tuple[Iterate, Memory, Array]:
    cells, efficiency = base.cells, base.objective == "efficiency"

    def iteration(count: Array, state: tuple) -> tuple:
        local, errors = state
        network, errors = nudged(base, by_user(cells, local.power), errors)
        # The first bound gets a whole round, so that a start has time to take effect.
        renew = (count % DUAL_STEPS_A_BOUND == 0) & (memory.steps > 0)
        return exchange(network, local, memory.eta, renew, dual_step)[0], errors

    local, errors = jax.lax.fori_loop(0, ITERATIONS_A_ROUND, iteration, (memory.local, memory.errors))
    power = jnp.maximum(by_user(cells, local.power), jnp.finfo(base.own.dtype).tiny ** 0.75)
    network, errors = nudged(base, power, errors)
    sums = exchange(network, local, memory.eta, jnp.array(False), dual_step)[1]
    floor_price = by_user(cells, floor_multiplier(local, dual_step))
    inner, windfall = kkt.residual(network, power, floor_price, local.budget_price, memory.eta)
    residual, _ = kkt.residual(network, power, floor_price, local.budget_price)

    goal = kkt.goal(power) * (1 if errors is None else 0.2)
    eta = dinkelbach(sums, network.overhead)
    rough = efficiency & (memory.eta == 0)
    solved = jnp.where(rough, inner <= _ROUGH, (inner <= goal / 2) & (windfall <= kkt.goal(power)))
    next_outer = solved | (memory.inner_steps >= _PATIENCE)
    converged = solved & (residual <= goal) & ((not efficiency) | (jnp.abs(eta - memory.eta) <= goal * eta))
    value = eta if efficiency else sums.rate
    improved = converged | ((kkt.shortfall(network, power) <= goal) & (value > memory.best))

    reached = Iterate(
        power, floor_price, local.budget_price, residual, iterate.iterations, converged, errors, iterate.trace
    )
    iterate, best = tree_where(improved, (reached, value), (iterate, memory.best))
    iterate = iterate._replace(
        power=jnp.where(best > -jnp.inf, iterate.power, jnp.nan),
        iterations=iterate.iterations + ITERATIONS_A_ROUND,
        converged=converged,
        trace=recorded(iterate.trace, jnp.where(next_outer, memory.outer, -1), eta),
    )
    memory = Memory(
        local=local,
        eta=jnp.where(next_outer & efficiency, eta, memory.eta),
        outer=memory.outer + next_outer,
        steps=memory.steps + ITERATIONS_A_ROUND,
        inner_steps=jnp.where(next_outer, 0, memory.inner_steps + ITERATIONS_A_ROUND),
        best=best,
        errors=errors,
    )
    return iterate, memory, converged | (memory.steps >= MOST_ITERATIONS) | jnp.isnan(eta)


def algorithm_1(dual_step: str) -> Method:
    return Method(functools.partial(_init, dual_step), functools.partial(_step, dual_step))
