"""The globally worst CSI errors for given powers. `error_ascent` defines the subproblems and their symbols."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mimo_jax.backend.drivers import Cost, Workload
from mimo_jax.backend.eigen import eigh
from mimo_jax.backend.loops import masked_map, while_in_blocks
from mimo_jax.numerics.trust_region import solve_trust_region_subproblem
from mimo_jax.problem.arrays import PerUser, UserMask
from mimo_jax.problem.interference.error_ascent import (
    Errors,
    RealUncertaintySet,
    Subproblems,
    ascend,
    for_all_parts,
    inverse_root,
    signed_weights,
    subproblems,
)

_MOST_ASCENT_STEPS = 24
"""Nearly all links settle within these. For the rest, eigendecompositions are cheaper than more steps."""
_MOST_DINKELBACH_STEPS = 40
"""The method converges superlinearly, so this is only a guard."""


class _SearchState(NamedTuple):
    errors: Errors
    moving: Bool[Array, "user bs batch"]
    steps: Any


def _quadratic_term(beams: Array, weights: Array) -> Array:
    """Return the complex matrix W·diag(weights)·Wᴴ, with the batch moved ahead of it, as LAPACK takes it.

    Its real form is [[A, −B], [B, A]] for A + iB, and would take LAPACK over twice as long.
    """
    products = beams[..., :, None, :, :] * beams[..., None, : beams.shape[-3] // 2, :, :]
    return jax.lax.complex(*jnp.split(jnp.moveaxis((products * weights[..., None, None, :, :]).sum(-2), -1, -3), 2, -2))


def _maximize_on_sphere(beams: Array, weights: Array, centre: Array, radius: Array) -> Array:
    """Return the y = WᴴΔ that maximises Σ weights·|centre + y|² over ‖Δ‖ = radius.

    Links that broadcast against the same weights share one eigendecomposition.
    """
    eigenvalues, vectors = eigh(_quadratic_term(beams, weights))
    eigenvalues = jnp.concatenate([eigenvalues, eigenvalues], -1)
    vectors = jnp.block([[vectors.real, -vectors.imag], [vectors.imag, vectors.real]])
    rotated = (jnp.moveaxis(vectors, -3, -1)[..., None, :] * beams[..., :, None, :, :]).sum(-4)
    linear = jnp.moveaxis((rotated * (weights * centre)[..., None, :, :]).sum(-2), -1, -2)
    direction = jnp.moveaxis(solve_trust_region_subproblem(eigenvalues * radius[..., None], linear), -1, -2)
    return (rotated * direction[..., None, :]).sum(-3) * radius[..., None, :]


def _foreign_errors(balls: RealUncertaintySet, power: PerUser) -> Errors:
    """Return the errors that maximise the interference from each station. The entries of own stations have no use."""
    stations, _, parts, batch = balls.beams.shape
    users = parts // 2
    centre = balls.centre.reshape(stations, users, stations, parts, batch)
    radius = balls.radius.reshape(stations, users, stations, batch)

    def worst_with(interferes: np.ndarray) -> Array:
        load = for_all_parts(jnp.where(interferes[:, None, :, None], power.reshape(stations, users, batch), 0), parts)
        return _maximize_on_sphere(balls.beams, load, centre, radius)

    # All of a station's beams interfere with a user, or all but the one on its own pilot.
    skips_one = balls.interference.same_group(stations) & (balls.interference.name != "all")
    errors = worst_with(~np.eye(users, dtype=bool) if skips_one.all() else np.ones((1, users), bool))
    if not skips_one.all() and (skips_one & ~np.eye(stations, dtype=bool)).any():
        errors = jnp.where(skips_one[:, None, :, None, None], worst_with(~np.eye(users, dtype=bool)), errors)
    return errors.reshape(balls.centre.shape)


def _is_global(links: Subproblems, beams: Array, errors: Errors) -> Bool[Array, "user bs batch"]:
    """Return whether a stationary error is the global worst.

    It is just when its multiplier μ makes μ·I − W·diag(weights)·Wᴴ positive semidefinite (Moré and Sorensen, 1983).
    """
    weights, _ = signed_weights(links, errors)
    squared_radius = jnp.where(links.radius > 0, links.radius, 1) ** 2
    multiplier = (weights * (links.centre + errors) * errors).sum(2) / squared_radius
    shift = multiplier[..., None, None] * jnp.eye(beams.shape[-3] // 2, dtype=errors.dtype)
    factor = jax.lax.linalg.cholesky(shift - _quadratic_term(beams, weights), symmetrize_input=False)
    return jnp.isfinite(factor[..., -1, -1].real) | (links.radius == 0)


def _dinkelbach(links: Subproblems, beams: Array, errors: Errors) -> Errors:
    """Return the errors that maximise τ, by solving the trust-region subproblem at each τ until it stops rising."""

    def improve(state: _SearchState) -> _SearchState:
        weights, ratio = signed_weights(links, state.errors)
        better = _maximize_on_sphere(beams, weights, links.centre, links.radius)
        rise = signed_weights(links, better)[1] / ratio - 1
        rising = state.moving & (rise > jnp.finfo(rise.dtype).eps ** 0.5)
        return _SearchState(jnp.where(state.moving[:, :, None], better, state.errors), rising, state.steps + 1)

    first = _SearchState(errors, jnp.ones(links.radius.shape, bool), 0)
    return while_in_blocks(lambda s: s.moving.any() & (s.steps < _MOST_DINKELBACH_STEPS), improve, first, 3).errors


def _own_errors(links: Subproblems, beams: Array, has_direct_gain: UserMask, near: Errors | None) -> Errors:
    """Return the worst errors towards the users' own stations: by ascent, and by Dinkelbach where that fails."""
    eps, active = jnp.finfo(links.centre.dtype).eps, has_direct_gain[:, None]

    def climb(state: _SearchState) -> _SearchState:
        moved = ascend(links, state.errors)
        moving = ((moved - state.errors) ** 2).sum(2) > 256 * eps * links.radius**2
        return _SearchState(moved, moving & active, state.steps + 1)

    # Without errors that are near the worst, the start is the one that cancels the most signal.
    signal = links.own_beam * links.centre
    scale = links.radius * inverse_root((signal**2).sum(2))
    start = -(links.gram * signal[:, :, None]).sum(3) * scale[:, :, None]
    if near is not None:
        start = jnp.where((near**2).sum(2, keepdims=True) > 0, near, start)
    first = _SearchState(start, active, 0)
    errors, moving, _ = while_in_blocks(lambda s: s.moving.any() & (s.steps < _MOST_ASCENT_STEPS), climb, first, 12)
    unproved = active & (moving | ~_is_global(links, beams, errors))

    def as_rows(x: Array) -> Array:
        """Few links are left, so each becomes a problem of its own."""
        whole = jnp.broadcast_to(x, (*x.shape[:-1], errors.shape[-1]))
        return jnp.moveaxis(whole, -1, 0).reshape(-1, 1, *x.shape[1:-1])

    inputs = jax.tree.map(as_rows, (links, beams, errors))
    rows = masked_map(
        _dinkelbach, inputs, inputs[2], as_rows(unproved).ravel(), Workload(len(errors), Cost.SINGLE_LINKS)
    )
    return jnp.moveaxis(rows.reshape(-1, *errors.shape[:-1]), 0, -1)


def worst_errors(balls: RealUncertaintySet, power: PerUser, near: Errors | None = None) -> Errors:
    """Return the errors, within the balls, that give each user its least SINR at these powers.

    A user's errors are its own, so users are independent. Its errors towards other stations only add interference, so
    they are found first, and the error towards its own station then minimises the ratio. Errors that are `near` the
    worst only shorten that search.
    """
    foreign = _foreign_errors(balls, power)
    every, (users, stations) = subproblems(balls, power, foreign), balls.radius.shape[:2]
    user, home = np.arange(users), np.arange(users) // (users // stations)
    centre, radius, load, own_beam = (
        x[user, home][:, None] for x in (every.centre, every.radius, every.interfering_power, every.own_beam)
    )
    links = Subproblems(centre, radius, balls.gram[home][:, None], load, own_beam, every.outside_interference)
    own = _own_errors(
        links, balls.beams[home][:, None], balls.has_direct_gain, None if near is None else near[user, home][:, None]
    )
    return jnp.where((home[:, None] == np.arange(stations))[:, :, None, None], own, foreign)


def estimate_search_bytes(cells: int, users_a_cell: int) -> int:
    """Return roughly what one problem holds in the stages that search most: a few dozen matrices for each link.

    A GPU takes a whole task through them at once, and a CPU only a few problems.
    """
    return 256 * users_a_cell * (cells * users_a_cell) ** 2
