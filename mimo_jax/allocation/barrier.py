"""The fallback: a primal-dual barrier Newton method that never leaves the feasible set.

Floors and budgets are linear in p, so steps p ← p(1 + s·x) respect them exactly. Under the exact bound
the floors are convex instead, and the line search checks them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation import kkt
from mimo_jax.allocation.feasibility import solve_floors
from mimo_jax.allocation.iterate import Iterate
from mimo_jax.allocation.network import Network, PerCell, PerLane, PerUser
from mimo_jax.allocation.objectives import SMOOTH, power_price, slopes
from mimo_jax.allocation.starts import START_LEVEL
from mimo_jax.allocation.worst_case import differentiable, under, worst_errors
from mimo_jax.backend.drivers import Method
from mimo_jax.backend.loops import while_in_blocks
from mimo_jax.backend.trees import tree_where

MOST_STEPS = 200
_MOST_EXACT_STEPS = 80
_FIRST_TAU = 1e-4
_TO_BOUNDARY = 0.995
_LEAST_DAMPING = 4.0**-5
_MOST_DAMPING = 1e4
_MOST_HALVINGS = 12


class _Memory(NamedTuple):
    tau: PerLane
    """The barrier's weight."""
    damping: PerLane
    """From 0 (Newton's Hessian) through 1 (its convex part) and beyond (a scaled gradient step)."""
    floor_price: PerUser
    """λ; for a user without a floor it belongs to p ≥ 0."""
    steps: Array


def _slack(network: Network, sinr: PerUser) -> PerUser:
    """1 − t/z, which is positive inside the feasible set but may round to 0."""
    return jnp.maximum(1 - network.target / sinr, jnp.finfo(sinr.dtype).eps / 4)


def _inside(network: Network, power: PerUser) -> PerUser:
    """A strictly feasible point near `power`: the least powers, plus as much of its slack as fits."""
    need = network.target / network.own
    slack = jnp.maximum(power - need * network.interference(power), 1e-3 * power)
    heard = solve_floors(network, jnp.stack([jnp.ones_like(power), (network.cross * slack).sum(1)], 1))
    least, extra = need * heard[:, 0], slack + need * heard[:, 1]
    room = ((1 - network.cells.total(least)) / network.cells.total(extra)).min(0)
    return least + extra * jnp.minimum(jnp.minimum(1, power.sum(0) / extra.sum(0)), 0.99 * room)


def interior_start(network: Network, iterate: Iterate) -> Iterate:
    """Move an iterate, however poor, strictly inside the feasible set."""
    usable = jnp.isfinite(iterate.power.sum(0))
    wanted = jnp.maximum(jnp.where(usable, iterate.power, START_LEVEL), network.floor_of_power())
    # Streams that are off start where the barrier will hold them.
    interference = network.interference(wanted)
    alpha = slopes(network, network.own * wanted / interference)
    held = _FIRST_TAU * alpha.mean(0) / network.harm((alpha + jnp.nan_to_num(iterate.floor_price)) / interference)
    wanted = jnp.fmax(wanted, jnp.minimum(held, _FIRST_TAU * wanted.max(0)))
    if network.links is None:
        return iterate._replace(power=_inside(network, wanted))

    def refine(state: tuple) -> tuple:
        power, errors, done, count = state
        moved = _inside(under(network, errors), wanted)
        moved_errors = worst_errors(network, jnp.abs(moved))
        now_inside = (under(network, moved_errors).sinr(moved) > network.target).all(0)
        return *tree_where(done, (power, errors), (moved, moved_errors)), done | now_inside, count + 1

    state = (wanted, worst_errors(network, wanted), jnp.zeros_like(usable), 0)
    power, errors, _, _ = while_in_blocks(lambda s: ~s[2].all() & (s[3] < 30), refine, state, block=2)
    return iterate._replace(power=power, errors=errors)


def _init(network: Network, start: Iterate) -> _Memory:
    sinr = under(network, start.errors).sinr(start.power)
    tau = _FIRST_TAU * slopes(network, sinr).mean(0)
    return _Memory(tau, jnp.zeros_like(tau), tau / _slack(network, sinr), jnp.zeros_like(start.iterations))


def _weighted_square(matrix: Array, weights: Array) -> Array:
    """Mᵀ diag(weights) M, lanes first."""
    return jnp.einsum("ijl,ikl->ljk", matrix * weights[:, None], matrix)


def _error_curvature(network: Network, power: PerUser, errors: Array, worth: PerUser) -> Array:
    """What the worst errors add to the Hessian by moving with the powers, lanes first."""

    def paid(step: Array) -> PerUser:
        moved = under(network, differentiable(network, power * (1 + step[:, None]), errors))
        return power * moved.harm(worth / moved.interference(power))

    curvature = jnp.moveaxis(jax.jacfwd(paid)(jnp.zeros(len(power), power.dtype)), 1, 0)
    return jnp.nan_to_num((curvature + curvature.swapaxes(1, 2)) / 2)


def _newton_direction(convex: Array, concave: Array, gradient: PerUser, damping: PerLane) -> tuple[PerUser, PerLane]:
    """Solve (convex − concave) x = gradient, damping each lane until its matrix is positive definite."""
    eps = jnp.finfo(gradient.dtype).eps
    diagonal = convex * jnp.eye(len(gradient), dtype=gradient.dtype)

    def attempt(state: tuple) -> tuple:
        _, damping, failed = state
        damping = jnp.where(failed, jnp.maximum(4 * damping, _LEAST_DAMPING), damping)
        level = damping[:, None, None]
        matrix = convex - (1 - jnp.minimum(level, 1)) * concave + 4 * eps * jnp.maximum(level, 1) ** 4 * diagonal
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return factor, damping, jnp.isnan(factor[:, -1, -1]) & (damping < _MOST_DAMPING)

    first = (jnp.zeros_like(convex), damping, jnp.zeros(len(damping), bool))
    factor, damping, _ = while_in_blocks(lambda s: s[2].any() | (s[0] == 0).all(), attempt, first, block=4)
    return jax.scipy.linalg.cho_solve((factor, True), gradient.T[..., None])[..., 0].T, damping


def _longest(values: Array, change: Array) -> PerLane:
    """The longest step, up to 1, that keeps `values` positive with room to spare."""
    return jnp.minimum(1, _TO_BOUNDARY * jnp.where(change < 0, -values / change, jnp.inf).min(0))


def _line_search(
    base: Network, iterate: Iterate, direction: PerUser, tau: PerLane, ascent: PerLane
) -> tuple[PerUser, Array | None, Array]:
    """Halve the step until the barrier function rises. Returns the powers, their errors and whether it did."""
    network, power = under(base, iterate.errors), iterate.power
    interference = network.interference(power)
    sinr = network.own * power / interference
    eta, room = power_price(network, power, sinr), 1 - network.cells.total(power)
    move = power * direction
    heard = (network.cross * move).sum(1) / interference
    filled = network.cells.total(move)
    slack = _slack(network, sinr)
    longest = _longest(
        jnp.concatenate([slack, room, jnp.ones_like(power)]),
        jnp.concatenate([direction - (1 - slack) * heard, -filled, direction]),
    )
    rounding = (10 if base.links is None else 1e3) * jnp.finfo(power.dtype).eps * slopes(network, sinr).mean(0)

    def attempt(state: tuple) -> tuple:
        length, _, _, accepted, count = state
        length = jnp.where(accepted, length, length / 2)
        moved = power + length * move
        errors = worst_errors(base, moved)
        reached = under(base, errors).sinr(moved)
        gained = sinr * length * (direction - heard) / (1 + length * heard) if errors is None else reached - sinr
        utility = jnp.where(network.weight > 0, network.weight * SMOOTH[network.objective].rise(sinr, gained), 0)
        walls = jnp.log1p(gained / (sinr * slack)).sum(0) + jnp.log1p(-length * filled / room).sum(0)
        rise = utility.sum(0) - eta * length * (network.cost * move).sum(0) + tau * walls
        inside = (reached > network.target).all(0) & (network.cells.total(moved) < 1).all(0)
        return length, moved, errors, inside & (rise >= 1e-4 * length * ascent - rounding), count + 1

    hopeless = ~jnp.isfinite(ascent)
    state = (2 * longest, power, iterate.errors, jnp.zeros_like(hopeless), 0)
    _, moved, errors, accepted, _ = while_in_blocks(
        lambda s: ~(s[3] | hopeless).all() & (s[4] < _MOST_HALVINGS), attempt, state, block=4
    )
    return tree_where(accepted, moved, power), tree_where(accepted, errors, iterate.errors), accepted


def _step(base: Network, iterate: Iterate, memory: _Memory) -> tuple[Iterate, _Memory, Array]:
    network, power, cells = under(base, iterate.errors), iterate.power, base.cells
    tau, damping, floor_price, steps = memory
    eps, users = jnp.finfo(power.dtype).eps, len(power)
    interference = network.interference(power)
    sinr = network.own * power / interference
    alpha, eta = slopes(network, sinr), power_price(network, power, sinr)
    slack, room = _slack(network, sinr), 1 - cells.total(power)
    budget_price: PerCell = jnp.where(steps == 0, tau / room, iterate.budget_price)

    eye = jnp.eye(users, dtype=power.dtype)
    share = network.cross * power / interference[:, None]
    jacobian = eye[..., None] - share  # of ln z in ln p
    in_cell = cells.members[..., None] * power
    spending = eta * network.cost * power
    gradient = (jacobian * (alpha + tau / slack)[:, None]).sum(0) - spending - power * cells.spread(tau / room)
    worth = alpha + floor_price
    paid = (share * worth[:, None]).sum(0) + spending + power * cells.spread(budget_price)
    bend = jnp.where(network.weight > 0, network.weight * SMOOTH[network.objective].bend(sinr), 0)
    convex = (
        # Far under its best power, a stream would otherwise ask for a step too long to halve back.
        jnp.maximum(paid, worth / 10).T[..., None] * eye
        - _weighted_square(share, worth)
        + _weighted_square(jacobian, floor_price * (1 - slack) / slack + jnp.maximum(-bend, 0))
        + _weighted_square(in_cell, budget_price / room)
    )
    if iterate.errors is not None:
        convex += _error_curvature(base, power, iterate.errors, worth)
    direction, damping = _newton_direction(convex, _weighted_square(jacobian, jnp.maximum(bend, 0)), gradient, damping)
    ascent = (gradient * direction).sum(0)
    power, errors, accepted = _line_search(base, iterate, direction, tau, ascent)

    prices = jnp.concatenate([floor_price, budget_price])
    floor_change = (tau - floor_price * (1 - slack) * (jacobian * direction).sum(1)) / slack
    budget_change = (tau + budget_price * (in_cell * direction).sum(1)) / room
    change = jnp.where(accepted, jnp.concatenate([floor_change, budget_change]) - prices, 0)
    network = under(base, errors)
    central = tau / jnp.concatenate([_slack(network, network.sinr(power)), 1 - cells.total(power)])
    prices = jnp.clip(prices + _longest(prices, change) * change, central / 1e4, central * 1e4)
    floor_price, budget_price = prices[:users], prices[users:]

    reported = jnp.where(network.target > 0, floor_price, 0)
    residual, windfall = kkt.residual(network, power, reported, budget_price)
    goal = kkt.goal(residual)
    least_tau = jnp.maximum(alpha.mean(0) * goal**2 / 10, eps * prices.max(0))
    # Ending on a centred point with a small τ pins the total power, which the residual barely feels.
    centred = ascent < users * tau
    settled = (tau <= jnp.maximum(1e-3 * spending.sum(0) / users, 2 * least_tau)) | (eta == 0)
    converged = (residual <= goal) & (windfall <= goal) & centred & settled
    memory = _Memory(
        tau=jnp.where(centred, jnp.maximum(tau / 10, least_tau), tau),
        damping=jnp.where(accepted, jnp.where(damping > _LEAST_DAMPING, damping / 4, 0), jnp.maximum(4 * damping, 1)),
        floor_price=floor_price,
        steps=steps + 1,
    )
    iterate = Iterate(power, reported, budget_price, residual, iterate.iterations + 1, converged, errors, iterate.trace)
    return (
        iterate,
        memory,
        converged
        | (memory.steps >= (MOST_STEPS if errors is None else _MOST_EXACT_STEPS))
        | (~accepted & (damping >= _MOST_DAMPING)),
    )


BARRIER = Method(_init, _step)
