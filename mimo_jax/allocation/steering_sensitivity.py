"""Derivatives of the optimal directions and powers, by the implicit function theorem on their iteration.

At its fixed point x = G(x, θ), so (1 − ∂G/∂x)·dx = ∂G/∂θ·dθ. There are as many unknowns as links, so the system is
solved by GMRES, which needs about as many products as the iteration took turns. It also gives the derivative of
the powers. That of `sensitivity` will not do, as with free directions more constraints can bind than there are powers.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array

from mimo_jax.backend.context import tracing
from mimo_jax.backend.trees import Batch, rows_where
from mimo_jax.problem.arrays import ProblemMask
from mimo_jax.problem.directions.posed import Steering
from mimo_jax.solvers.optimal.steering_map import Point, compute_stiffness, turn

_BASIS, _RESTARTS = 80, 8


def _solve_by_gmres(multiply: Callable[[Array], Array], right: Array) -> Array:
    """Return the solution, or NaN if the system is singular and so determines no derivative."""
    eps, size = jnp.finfo(right.dtype).eps, jnp.linalg.norm(right)
    right /= jnp.where(size > 0, size, 1)
    found = gmres(multiply, right, tol=eps**0.6, restart=_BASIS, maxiter=_RESTARTS, solve_method="incremental")[0]
    return jnp.where(jnp.linalg.norm(multiply(found) - right) <= eps**0.3, found * size, jnp.nan)


def _split(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x, tree)


def _join(tree: Any, like: Any) -> Any:
    return jax.tree.map(lambda x, old: jax.lax.complex(*x) if jnp.iscomplexobj(old) else x, tree, like)


def _differentiate(steering: Steering, change: Steering, point: Point, is_optimal: Array) -> Any:
    """Return the change of one problem's directions and powers. Its arrays have a batch axis of length 1."""
    stiffness = compute_stiffness(steering, steering.at(point.state), point)
    sizes = Point(*point[:4], stiffness, jax.tree.map(jnp.ones_like, _split(point.state)))
    (unit, unravel), fixed = ravel_pytree(sizes), ravel_pytree(_split(point))[0]
    unit = jnp.where(unit > 0, unit, 1)

    def advance(steering: Steering, step: Array) -> Array:
        moved = _join(unravel(fixed + unit * step), point)
        return ravel_pytree(_split(turn(steering, moved).point))[0] / unit

    zero = jnp.zeros_like(fixed)
    right = jax.jvp(lambda steering: advance(steering, zero), (steering,), (change,))[1]
    slope = jax.linearize(lambda step: advance(steering, step), zero)[1]

    def multiply(step: Array) -> Array:
        return step - jnp.where(is_optimal, slope(step), 0)

    step = jax.lax.custom_linear_solve(multiply, jnp.where(is_optimal, right, 0), _solve_by_gmres, _solve_by_gmres)
    moved = _join(unravel(unit * step), point)
    return moved.state, moved.power


@jax.custom_jvp
def optimal_state_and_power(steering: Batch[Steering], point: Batch[Point], is_optimal: ProblemMask) -> Any:
    """Return the point's state and power as functions of the problem. Where it is not optimal, they are constants."""
    return point.state, point.power


@optimal_state_and_power.defjvp
@tracing()
def _state_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (steering, point, is_optimal), leaves = primals, jax.tree.leaves(tangents[0])
    values, structure = jax.tree.flatten(steering)
    moves = [jnp.issubdtype(x.dtype, jnp.inexact) for x in values]
    # The other rows may hold anything. Stopped here, nothing of them can reach a derivative.
    changes = rows_where(is_optimal, *([x * k for x, m in zip(leaves, moves, strict=True) if m] for k in (1, 0)))

    def differentiate(steering: Steering, changes: list[Array], point: Point, is_optimal: Array) -> Any:
        steering, changes, point = jax.tree.map(lambda x: x[..., None], (steering, changes, point))
        given = iter(changes)
        change = [
            next(given) if moves else jax.custom_derivatives.zero_from_primal(x)
            for x, moves in zip(jax.tree.leaves(steering), moves, strict=True)
        ]
        return jax.tree.map(
            lambda x: x[..., 0], _differentiate(steering, jax.tree.unflatten(structure, change), point, is_optimal)
        )

    return (point.state, point.power), jax.vmap(differentiate)(steering, changes, point, is_optimal)
