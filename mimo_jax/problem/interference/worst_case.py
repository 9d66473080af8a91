"""The interference model of `bound = exact`: each user's least SINR over all CSI errors within their balls."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.backend.context import tracing
from mimo_jax.backend.trees import Batch
from mimo_jax.problem.arrays import PerUser, UserMask
from mimo_jax.problem.constraints import constraint_kind
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.interference.error_ascent import Errors, RealUncertaintySet, ascend, signed_weights, subproblems
from mimo_jax.problem.interference.error_search import worst_errors
from mimo_jax.problem.interference.mixture import lift_to_rank_two, rotate_factors
from mimo_jax.problem.types import Problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WorstCase:
    """An `InterferenceModel` whose state is the errors."""

    is_affine: ClassVar[bool] = False

    surrogate: Gains
    """Those of the triangle inequality, which takes each gain at its own worst error."""
    balls: RealUncertaintySet

    def initial_state(self) -> Errors:
        return jnp.zeros_like(self.balls.centre)

    def linearize(self, state: Errors) -> Gains:
        return self.balls.gains(state)

    def refine(self, power: PerUser, state: Errors) -> Errors:
        return ascend(subproblems(self.balls, power, state), state)

    def resolve(self, power: PerUser, near: Errors | None = None) -> Errors:
        return worst_errors(self.balls, power, near)

    def with_jvp(self, power: PerUser, state: Errors) -> Errors:
        return _with_implicit_jvp(self.balls, power, state)

    def smoothed(self, state: Array) -> tuple["WorstCase", Array]:
        balls, errors = lift_to_rank_two(self.balls, state)
        return Mixture(self.surrogate, balls), errors


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixture(WorstCase):
    """The worst case over mixtures of two errors. It serves only to be refined and linearized."""

    def refine(self, power: PerUser, state: Errors) -> Errors:
        links = subproblems(self.balls, power, state)
        errors = ascend(links, state)
        return rotate_factors(self.balls, signed_weights(links, errors)[0] * links.centre, errors)


def build_worst_case(problem: Problem, triangle: Batch[Gains], has_direct_gain: Batch[UserMask]) -> Batch[WorstCase]:
    """Return the model of a problem that knows its channels, in real arithmetic and normalised units."""
    balls = problem.uncertainty_set
    assert balls is not None
    batch, stations, _, users = balls.radius.shape
    budget = constraint_kind(problem).power_unit(problem).reshape(batch, stations, users).max(2)
    amplitude = jnp.where(budget > 0, jnp.sqrt(jnp.where(budget > 0, budget, 1)), 0)
    scale = amplitude[:, None] * jax.lax.rsqrt(problem.noise)[..., None]
    centre = balls.projection.reshape(batch, stations, -1, users).swapaxes(1, 2)
    real, imaginary = balls.beams.real, balls.beams.imag
    beams = jnp.concatenate([jnp.concatenate([real, -imaginary], 3), jnp.concatenate([imaginary, real], 3)], 2)
    real_balls = RealUncertaintySet(
        centre=jnp.concatenate([centre.real, centre.imag], 3) * scale[..., None],
        radius=balls.radius.reshape(batch, stations, -1).swapaxes(1, 2) * scale,
        beams=beams,
        gram=(beams[..., None] * beams[..., None, :]).sum(2),
        snr_gap=jnp.asarray(problem.snr_gap),
        self_interference=jnp.diagonal(triangle.interference_gain, axis1=1, axis2=2),
        has_direct_gain=has_direct_gain,
        interference=balls.interference,
    )
    return WorstCase(triangle, real_balls)


@jax.custom_jvp
def _with_implicit_jvp(balls: RealUncertaintySet, power: PerUser, errors: Errors) -> Errors:
    return errors


@_with_implicit_jvp.defjvp
@tracing()
def _errors_jvp(primals: tuple, tangents: tuple) -> tuple[Errors, Errors]:
    """Differentiate the fixed point y = ascend(y), link by link: dy = (1 − ∂ascend/∂y)⁻¹·d ascend."""
    balls, power, errors = primals
    links, basis = subproblems(balls, power, errors), jnp.eye(errors.shape[2], dtype=errors.dtype)

    def column(direction: Array) -> Array:
        return jax.jvp(lambda y: ascend(links, y), (errors,), (jnp.broadcast_to(direction[:, None], errors.shape),))[1]

    jacobian = jax.vmap(column, out_axes=-1)(basis).swapaxes(2, 3)
    # The ridge settles errors whose phase is free, which changes no gain.
    inverse = jnp.moveaxis(jnp.linalg.inv(basis * (1 + 1e3 * jnp.finfo(errors.dtype).eps) - jacobian), 2, -1)

    def response(others: Errors) -> Errors:
        moved = jax.jvp(lambda *inputs: ascend(subproblems(*inputs), errors), primals, (*tangents[:2], others))[1]
        return (inverse * moved[:, :, None]).sum(3)

    # The own link feels the other links through the interference, and they feel nothing back, so two passes suffice.
    return errors, response(response(jnp.zeros_like(errors)))
