"""The fallback: a primal-dual interior-point method, which never leaves the feasible set.

It takes Newton steps on the objective plus τ times the logarithms of all slacks, and lowers τ as it nears each centre.
Under fixed gains the constraints are linear in p, so steps p ← p·(1 + s·x) respect them exactly. Under another model
the QoS constraints are convex instead, and the line search checks them.

Source: J. Nocedal and S. Wright, "Numerical Optimization", 2nd ed., 2006, chapter 19.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mimo_jax.backend.drivers import Cost
from mimo_jax.backend.loops import while_in_blocks
from mimo_jax.backend.trees import tree_where
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerProblem, PerUser, ProblemMask
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.base import Iterate, IterativeSolver, progress_of
from mimo_jax.solvers.initialization import INITIAL_BARRIER

Hessian = Float[Array, "batch user user"]
"""With the batch first, as LAPACK takes it."""

_MOST_STEPS = 200
"""Most problems take a few tens. Under a model that is not affine a step is far dearer, so fewer are allowed."""
_MOST_COSTLY_STEPS = 80
_FRACTION_TO_BOUNDARY = 0.995
"""The usual value: a step may use up nearly all of a slack."""
_ARMIJO = 1e-4
"""The usual share of the predicted rise that a step must achieve."""
_MOST_HALVINGS = 12
"""If a step 4,000 times shorter still fails, the direction is at fault, and the damping is raised instead."""
_LEAST_DAMPING = 4.0**-5
"""Damping goes by factors of 4, and so reaches exactly 1, the convex part, on its sixth try."""
_MOST_DAMPING = 1e4
"""Here the step is a gradient step too short to matter, and the solver gives up."""
_MULTIPLIER_RANGE = 1e4
"""Multipliers are kept within this factor of τ/slack, their value on the central path."""


class InteriorPointState(NamedTuple):
    barrier_weight: PerProblem
    """τ."""
    damping: PerProblem
    """From 0 (Newton's Hessian) through 1 (its convex part) and beyond (a scaled gradient step)."""
    qos_multiplier: PerUser
    """λ. For a user without an SINR target it belongs to p ≥ 0."""
    steps: Int[Array, " batch"]


def _qos_slack(problem: NormalizedProblem, sinr: PerUser) -> PerUser:
    """Return 1 − t/z, which is positive inside the feasible set but could round to 0."""
    return jnp.maximum(1 - problem.sinr_target / sinr, jnp.finfo(sinr.dtype).eps / 4)


def fraction_to_boundary(slack: Float[Array, "bound batch"], direction: Float[Array, "bound batch"]) -> PerProblem:
    """Return the largest s ≤ 1 for which slack + s·direction keeps a small share of every positive slack."""
    return jnp.minimum(1, _FRACTION_TO_BOUNDARY * jnp.where(direction < 0, -slack / direction, jnp.inf).min(0))


def _weighted_square(matrix: Float[Array, "row user batch"], weights: Float[Array, "row batch"]) -> Hessian:
    """Return Mᵀ·diag(weights)·M."""
    return jnp.einsum("ijl,ikl->ljk", matrix * weights[:, None], matrix)


def _model_curvature(problem: NormalizedProblem, iterate: Iterate, marginal_utility: PerUser) -> Hessian:
    """Return what the model's state adds to the Hessian by moving with the powers."""
    model, power = problem.model, iterate.power

    def marginal_cost(step: Array) -> PerUser:
        gains = model.linearize(model.with_jvp(power * (1 + step[:, None]), iterate.model_state))
        return power * gains.interference_price(marginal_utility / gains.interference(power))

    curvature = jnp.moveaxis(jax.jacfwd(marginal_cost)(jnp.zeros(len(power), power.dtype)), 1, 0)
    return jnp.nan_to_num((curvature + curvature.swapaxes(1, 2)) / 2)


class _Factorization(NamedTuple):
    factor: Hessian
    damping: PerProblem
    failed: ProblemMask


def newton_direction(
    convex: Hessian, concave: Hessian, gradient: PerUser, damping: PerProblem
) -> tuple[PerUser, PerProblem]:
    """Return the x that solves (convex − concave)·x = gradient, and the damping that made that positive definite."""
    eps = jnp.finfo(gradient.dtype).eps
    diagonal = convex * jnp.eye(len(gradient), dtype=gradient.dtype)

    def attempt(last: _Factorization) -> _Factorization:
        damping = jnp.where(last.failed, jnp.maximum(4 * last.damping, _LEAST_DAMPING), last.damping)
        level = damping[:, None, None]
        matrix = convex - (1 - jnp.minimum(level, 1)) * concave + 4 * eps * jnp.maximum(level, 1) ** 4 * diagonal
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return _Factorization(factor, damping, jnp.isnan(factor[:, -1, -1]) & (damping < _MOST_DAMPING))

    untried = _Factorization(jnp.zeros_like(convex), damping, jnp.zeros(len(damping), bool))
    factor, damping, _ = while_in_blocks(lambda s: s.failed.any() | (s.factor == 0).all(), attempt, untried, block=4)
    return jax.scipy.linalg.cho_solve((factor, True), gradient.T[..., None])[..., 0].T, damping


class _Trial(NamedTuple):
    length: PerProblem
    power: PerUser
    model_state: Any
    accepted: ProblemMask
    halvings: Any


def _line_search(
    problem: NormalizedProblem, iterate: Iterate, direction: PerUser, barrier_weight: PerProblem, ascent: PerProblem
) -> tuple[PerUser, Any, ProblemMask]:
    """Halve the step until the barrier function rises as Armijo's rule asks, given its slope `ascent`.

    Returns the powers, the model's state there, and whether a step was accepted. The rise is summed from each term's
    own increment, as near the optimum it is far under the rounding error of the function itself.
    """
    model, usage, power = problem.model, problem.constraints.usage, iterate.power
    gains = model.linearize(iterate.model_state)
    interference = gains.interference(power)
    sinr = gains.direct_gain * power / interference
    eta, qos_slack, power_slack = problem.dinkelbach_parameter(power, sinr), _qos_slack(problem, sinr), 1 - usage(power)
    move = power * direction
    d_log_interference, d_usage = (gains.interference_gain * move).sum(1) / interference, usage(move)
    longest = fraction_to_boundary(
        jnp.concatenate([qos_slack, power_slack, jnp.ones_like(power)]),
        jnp.concatenate([direction - (1 - qos_slack) * d_log_interference, -d_usage, direction]),
    )
    rounding = (10 if model.is_affine else 1e3) * jnp.finfo(power.dtype).eps * problem.mean(problem.slopes(sinr))

    def attempt(last: _Trial) -> _Trial:
        length = jnp.where(last.accepted, last.length, last.length / 2)
        moved = power + length * move
        state = model.resolve(moved, iterate.model_state)
        reached = model.linearize(state).sinr(moved)
        d_sinr = reached - sinr
        if model.is_affine:
            d_sinr = sinr * length * (direction - d_log_interference) / (1 + length * d_log_interference)
        utility = jnp.where(problem.weight > 0, problem.weight * problem.utility.increment(sinr, d_sinr), 0)
        log_barrier = jnp.log1p(d_sinr / (sinr * qos_slack)).sum(0) + jnp.log1p(-length * d_usage / power_slack).sum(0)
        rise = utility.sum(0) - eta * length * (problem.power_cost * move).sum(0) + barrier_weight * log_barrier
        inside = (reached > problem.sinr_target).all(0) & (usage(moved) < 1).all(0)
        return _Trial(length, moved, state, inside & (rise >= _ARMIJO * length * ascent - rounding), last.halvings + 1)

    hopeless = ~jnp.isfinite(ascent)
    first = _Trial(2 * longest, power, iterate.model_state, jnp.zeros_like(hopeless), 0)
    last = while_in_blocks(lambda s: ~(s.accepted | hopeless).all() & (s.halvings < _MOST_HALVINGS), attempt, first, 4)
    power, model_state = tree_where(last.accepted, (last.power, last.model_state), (power, iterate.model_state))
    return power, model_state, last.accepted


class InteriorPoint(IterativeSolver):
    """One Newton step, with its line search, is one step and one iteration."""

    needs_interior_start = True

    def cost(self, is_affine: bool) -> Cost:
        return Cost.NEWTON if is_affine else Cost.NEWTON_WITH_ERRORS

    def init(self, problem: NormalizedProblem, start: Iterate) -> InteriorPointState:
        sinr = problem.model.linearize(start.model_state).sinr(start.power)
        tau = INITIAL_BARRIER * problem.mean(problem.slopes(sinr))
        return InteriorPointState(
            tau, jnp.zeros_like(tau), tau / _qos_slack(problem, sinr), jnp.zeros_like(start.iterations)
        )

    def step(
        self, problem: NormalizedProblem, iterate: Iterate, state: InteriorPointState
    ) -> tuple[Iterate, InteriorPointState, ProblemMask]:
        model, constraints, power = problem.model, problem.constraints, iterate.power
        gains, (tau, damping, qos_multiplier, steps) = model.linearize(iterate.model_state), state
        eps, users = jnp.finfo(power.dtype).eps, len(power)
        interference = gains.interference(power)
        sinr = gains.direct_gain * power / interference
        slope, eta = problem.slopes(sinr), problem.dinkelbach_parameter(power, sinr)
        qos_slack, power_slack = _qos_slack(problem, sinr), 1 - constraints.usage(power)
        power_multiplier = jnp.where(steps == 0, tau / power_slack, iterate.power_multiplier)

        # Derivatives in ln p: of ln I, of ln z, of A·p and of the power's penalty.
        eye = jnp.eye(users, dtype=power.dtype)
        d_log_interference = gains.interference_gain * power / interference[:, None]
        d_log_sinr, d_usage = eye[..., None] - d_log_interference, constraints.matrix() * power
        d_penalty = eta * problem.power_cost * power
        gradient = (d_log_sinr * (slope + tau / qos_slack)[:, None]).sum(0) - d_penalty
        gradient -= power * constraints.price(tau / power_slack)
        marginal_utility = slope + qos_multiplier
        marginal_cost = (d_log_interference * marginal_utility[:, None]).sum(0) + d_penalty
        marginal_cost += power * constraints.price(power_multiplier)
        curvature = jnp.where(problem.weight > 0, problem.weight * problem.utility.hess_log(sinr), 0)
        convex = (
            # Far under its best power, a stream would otherwise ask for a step too long to halve back.
            jnp.maximum(marginal_cost, marginal_utility / 10).T[..., None] * eye
            - _weighted_square(d_log_interference, marginal_utility)
            + _weighted_square(d_log_sinr, qos_multiplier * (1 - qos_slack) / qos_slack + jnp.maximum(-curvature, 0))
            + _weighted_square(d_usage, power_multiplier / power_slack)
        )
        if not model.is_affine:
            convex += _model_curvature(problem, iterate, marginal_utility)
        concave = _weighted_square(d_log_sinr, jnp.maximum(curvature, 0))
        direction, damping = newton_direction(convex, concave, gradient, damping)
        ascent = (gradient * direction).sum(0)
        power, model_state, accepted = _line_search(problem, iterate, direction, tau, ascent)

        # The multipliers take their own Newton step on multiplier·slack = τ.
        multipliers = jnp.concatenate([qos_multiplier, power_multiplier])
        qos_aim = (tau - qos_multiplier * (1 - qos_slack) * (d_log_sinr * direction).sum(1)) / qos_slack
        power_aim = (tau + power_multiplier * (d_usage * direction).sum(1)) / power_slack
        change = jnp.where(accepted, jnp.concatenate([qos_aim, power_aim]) - multipliers, 0)
        gains = model.linearize(model_state)
        central = tau / jnp.concatenate([_qos_slack(problem, gains.sinr(power)), 1 - constraints.usage(power)])
        multipliers += fraction_to_boundary(multipliers, change) * change
        multipliers = jnp.clip(multipliers, central / _MULTIPLIER_RANGE, central * _MULTIPLIER_RANGE)

        found = kkt.PrimalDual(power, jnp.where(problem.sinr_target > 0, multipliers[:users], 0), multipliers[users:])
        residual, gap = kkt.residual(problem, gains, found)
        tolerance = self.stopping_tol(residual)
        least_tau = jnp.maximum(problem.mean(slope) * tolerance**2 / 10, eps * multipliers.max(0))
        # Ending on a centred point with a small τ pins the total power, which the residual barely feels.
        centred = ascent < users * tau
        settled = (tau <= jnp.maximum(1e-3 * d_penalty.sum(0) / users, 2 * least_tau)) | (eta == 0)
        converged = (residual <= tolerance) & (gap <= tolerance) & centred & settled
        state = InteriorPointState(
            barrier_weight=jnp.where(centred, jnp.maximum(tau / 10, least_tau), tau),
            damping=jnp.where(
                accepted, jnp.where(damping > _LEAST_DAMPING, damping / 4, 0), jnp.maximum(4 * damping, 1)
            ),
            qos_multiplier=multipliers[:users],
            steps=steps + 1,
        )
        iterate = Iterate(*found, residual, iterate.iterations + 1, progress_of(converged), model_state, iterate.trace)
        most = self.max_iterations or (_MOST_STEPS if model.is_affine else _MOST_COSTLY_STEPS)
        goes_on = (state.steps < most) & self.may_iterate(iterate.iterations) & (accepted | (damping < _MOST_DAMPING))
        return iterate, state, converged | ~goes_on
