"""The optimality conditions from which `sensitivity` differentiates the answer of `objective = f`."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.problem import user_kkt
from mimo_jax.problem.kkt import PrimalDual
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.base import Iterate


def build_user_utility_system(
    problem: NormalizedProblem, answer: Iterate
) -> tuple[Callable[[NormalizedProblem, Array], Array], int]:
    """Return the equations and their count: stationarity of the streams that are on, and the constraints that bind."""
    users, point, target = len(answer.power), answer.point, problem.sinr_target
    scale = user_kkt.scales(problem, point, user_kkt.hessian(problem, point))
    # Of each complementary pair, the smaller is taken to be 0.
    wants_less = -user_kkt.gradient(problem, point).value / scale.stream
    is_on = user_kkt.is_served(problem) & ((target > 0) | (wants_less < scale.stream / scale.objective))
    slack = 1 - target / problem.model.surrogate.sinr(answer.power)
    at_target = (target > 0) & (answer.qos_multiplier / scale.stream > slack)
    at_budget = answer.power_multiplier / scale.objective > 1 - problem.constraints.usage(answer.power)
    held = problem.constraints.independent(at_budget, jnp.where(is_on, answer.power, 0))

    def equations(problem: NormalizedProblem, unknowns: Array) -> Array:
        d_power, d_qos, d_budget = unknowns[:users], unknowns[users : 2 * users], unknowns[2 * users :]
        power = answer.power * (1 + d_power)
        moved = PrimalDual(
            power,
            jnp.where(at_target, answer.qos_multiplier + scale.stream * d_qos, 0),
            jnp.where(at_budget, answer.power_multiplier + scale.objective * d_budget, 0),
        )
        qos = problem.model.surrogate.sinr(power) / jnp.where(at_target, problem.sinr_target, 1)
        return jnp.concatenate(
            [
                jnp.where(is_on, user_kkt.gradient(problem, moved).value / scale.stream, d_power),
                jnp.where(at_target, qos, d_qos),
                jnp.where(held, problem.constraints.usage(power), d_budget),
            ]
        )

    return equations, 2 * users + problem.constraints.count
