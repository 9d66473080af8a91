"""The solver for `objective = f`: a primal-dual interior-point method on JAX's derivatives of the user's function.

It takes Newton steps on f + τ·Σ ln(z − t) + τ·Σ ln(1 − A·p), and lowers τ as it nears each centre. Nothing is known of
the function's curvature, so the Hessian's eigenvalues are replaced by their absolute values. It never leaves the
feasible set, and needs fixed gains.

Source: J. Nocedal and S. Wright, "Numerical Optimization", 2nd ed., 2006, section 3.4 and chapter 19.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.backend.drivers import Cost
from mimo_jax.backend.eigen import eigh
from mimo_jax.backend.loops import while_in_blocks
from mimo_jax.problem import user_kkt
from mimo_jax.problem.arrays import PerPair, PerProblem, PerUser, ProblemMask
from mimo_jax.problem.kkt import PrimalDual
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import Objective
from mimo_jax.problem.user_utility import UserUtility
from mimo_jax.solvers.base import Iterate, IterativeSolver, progress_of

PerBound = Float[Array, "bound batch"]
"""One number for each user's QoS constraint, which for a target of 0 is p ≥ 0, and then one for each power limit."""

_MOST_STEPS = 300
_FIRST_BARRIER = 1e-2
"""τ over the scale of the objective."""
_FRACTION_TO_BOUNDARY = 0.995
_LARGEST_RISE = 10
"""Of a power in one step, over itself."""
_ARMIJO = 1e-4
_MOST_HALVINGS = 30
_MULTIPLIER_RANGE = 1e4
"""Multipliers are kept within this factor of τ/slack, their value on the central path."""


class BarrierState(NamedTuple):
    barrier: PerProblem
    """τ over the scale of the objective, which may change by decades on the way."""
    multiplier: PerBound
    """NaN before the first step."""
    least_scale: PerProblem
    """An objective whose slopes all vanish at the optimum is measured against its slopes at the start."""


def _slack(problem: NormalizedProblem, power: PerUser) -> PerBound:
    """Return 1 − t/z and 1 − A·p, which are positive inside the feasible set but could round to 0."""
    sinr = problem.model.surrogate.sinr(jnp.where(user_kkt.is_served(problem), power, 0))
    qos = jnp.where(problem.sinr_target > 0, 1 - problem.sinr_target / sinr, 1)
    return jnp.maximum(jnp.concatenate([qos, 1 - problem.constraints.usage(power)]), jnp.finfo(power.dtype).eps / 4)


def _longest_step(slack: Array | float, change: Array) -> PerProblem:
    return jnp.minimum(1, _FRACTION_TO_BOUNDARY * jnp.where(change < 0, -slack / change, jnp.inf).min(0))


def _ascent_direction(matrix: PerPair, gradient: PerUser, size: PerUser) -> PerUser:
    """Solve |matrix|·x = gradient, after scaling each stream by the `size` of its terms or by its curvature."""
    index = jnp.arange(len(size))
    scale = 1 / jnp.sqrt(jnp.maximum(size, jnp.abs(matrix[index, index])))
    scaled = jnp.nan_to_num(jnp.moveaxis(matrix * scale * scale[:, None], -1, 0))
    values, vectors = eigh((scaled + scaled.mT) / 2)
    along = jnp.einsum("lji,jl->li", vectors, gradient * scale)
    along /= jnp.maximum(jnp.abs(values), 4 * jnp.finfo(size.dtype).eps)
    return scale * jnp.einsum("lij,lj->il", vectors, along)


class _Trial(NamedTuple):
    length: PerProblem
    accepted: ProblemMask
    halvings: Any


class BarrierNewton(IterativeSolver):
    """One Newton step, with its line search, is one step and one iteration."""

    needs_interior_start = True
    needs_fixed_gains = True
    typical_iterations = 199
    """In the fixed point's far cheaper iterations, but not so many that it is compiled for speed."""

    def unsupported(self, objective: Objective) -> str | None:
        return None if isinstance(objective, UserUtility) else "it needs a function of the SINRs and the powers"

    def cost(self, is_affine: bool) -> Cost:
        return Cost.NEWTON

    def init(self, problem: NormalizedProblem, start: Iterate) -> BarrierState:
        unknown = jnp.full_like(start.residual, jnp.nan)
        return BarrierState(jnp.full_like(unknown, _FIRST_BARRIER), _slack(problem, start.power) * unknown, unknown)

    def step(
        self, problem: NormalizedProblem, iterate: Iterate, state: BarrierState
    ) -> tuple[Iterate, BarrierState, ProblemMask]:
        gains, served, target = problem.model.surrogate, user_kkt.is_served(problem), problem.sinr_target
        power = jnp.where(served, iterate.power, 0)
        users, eps, slack = len(power), jnp.finfo(power.dtype).eps, _slack(problem, power)
        eye = jnp.eye(users, dtype=power.dtype)[..., None]

        def point_with(multiplier: PerBound) -> PrimalDual:
            return PrimalDual(power, jnp.where(served, multiplier[:users], 0), multiplier[users:])

        # The point is judged before it moves, by the Hessian that its step needs anyway.
        known = jnp.nan_to_num(state.multiplier)
        second, found = user_kkt.hessian(problem, point_with(known)), point_with(known)
        found = found._replace(qos_multiplier=jnp.where(target > 0, found.qos_multiplier, 0))
        scale = user_kkt.scales(problem, found, second)
        least_scale = jnp.where(jnp.isnan(state.least_scale), eps * scale.objective, state.least_scale)
        scale = scale._replace(objective=jnp.maximum(scale.objective, least_scale))
        residual = jnp.where(served.any(0), user_kkt.residual(problem, found, scale), 0)
        tau = jnp.maximum(state.barrier * scale.objective, eps * known.max(0))
        multiplier = jnp.where(jnp.isnan(state.multiplier), tau / slack, known)
        multiplier = jnp.clip(multiplier, tau / slack / _MULTIPLIER_RANGE, tau / slack * _MULTIPLIER_RANGE)

        # The derivatives in ln p of ln z and of −A·p. A slack changes by these times `share`.
        d_log_interference = gains.interference_gain * power / gains.interference(power)[:, None]
        d_log_sinr = jnp.where(served[:, None], eye - d_log_interference, 0)
        rows = jnp.concatenate([d_log_sinr, problem.constraints.matrix() * -power])
        share = jnp.concatenate([1 - slack[:users], jnp.ones_like(slack[users:])])
        gradient, size = user_kkt.gradient(problem, point_with(tau / slack))
        matrix = jnp.einsum("bil,bjl->ijl", rows * (multiplier * share / slack)[:, None], rows) - second
        # Far under its best power a stream has next to no curvature, and would ask for a step without end.
        matrix += eye * jnp.where(served, jnp.maximum(gradient, 0) / _LARGEST_RISE, 1)
        direction = _ascent_direction(matrix, gradient, jnp.where(served, size, 1))
        ascent, change = (gradient * direction).sum(0), (rows * direction).sum(1)

        before, d_interference = user_kkt.utility_at(problem, power), (d_log_interference * direction).sum(1)
        rounding = 10 * eps * (jnp.abs(before) + users * scale.objective)
        # p − t·I/g and 1 − A·p are linear along the step, so these relative changes are exact.
        relative = jnp.concatenate([jnp.where(served, direction - share[:users] * d_interference, 0), change[users:]])
        relative /= slack
        longest = jnp.minimum(_longest_step(1, relative), _LARGEST_RISE / jnp.maximum(direction.max(0), 1))

        def attempt(last: _Trial) -> _Trial:
            length = jnp.where(last.accepted, last.length, last.length / 2)
            barrier = jnp.log1p(length * relative).sum(0) - (served * jnp.log1p(length * d_interference)).sum(0)
            rise = user_kkt.utility_at(problem, power * (1 + length * direction)) - before + tau * barrier
            return _Trial(
                length, jnp.isfinite(rise) & (rise >= _ARMIJO * length * ascent - rounding), last.halvings + 1
            )

        first, hopeless = _Trial(2 * longest, jnp.zeros_like(served[0]), 0), ~jnp.isfinite(ascent + before)
        length, accepted, _ = while_in_blocks(
            lambda s: ~(s.accepted | hopeless).all() & (s.halvings < _MOST_HALVINGS), attempt, first, block=4
        )
        aim = (tau - multiplier * share * change) / slack
        multiplier += _longest_step(multiplier, aim - multiplier) * (aim - multiplier)

        tolerance, centred = self.stopping_tol(residual), ascent < users * tau
        is_fine = (state.barrier <= tolerance / 10) | (tau > state.barrier * scale.objective)
        converged = (residual <= tolerance) & ((centred & is_fine) | ~accepted)
        finished = converged | ~accepted | (iterate.iterations >= (self.max_iterations or _MOST_STEPS))
        iterate = iterate._replace(
            **found._replace(power=jnp.where(finished, power, power * (1 + length * direction)))._asdict(),
            residual=residual,
            iterations=iterate.iterations + ~finished,
            progress=progress_of(converged),
        )
        barrier = jnp.where(centred, jnp.maximum(state.barrier / 10, max(tolerance**2 / 10, float(eps))), state.barrier)
        return iterate, BarrierState(barrier, multiplier, least_scale), finished
