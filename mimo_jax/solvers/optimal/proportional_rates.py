"""The highest rates that are in the proportions of the weights, under fixed gains and with no SINR targets.

That is `max_min`'s problem in its simplest form, where Newton's method needs a third of the linear systems. It has no
proof of convergence, but its answer has one: if the powers use up a limit, the optimum lies between the least and the
largest rate over weight (Collatz and Wielandt). Problems on which those two do not meet are left unconverged.
"""

import jax.numpy as jnp
from jaxtyping import Array, Int

from mimo_jax.backend import ops
from mimo_jax.backend.drivers import Cost
from mimo_jax.problem.arrays import PerUser, ProblemMask
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.solvers.base import Iterate, IterativeSolver, cold_start, progress_of
from mimo_jax.solvers.feasibility import solve_qos_system

_MOST_STEPS = 25
_TOLERANCE = 1e-12
_LEAST_NOISE_SHARE = 1e-9
"""Of the interference, in the Jacobian alone. Without noise, scaling all powers would change nothing."""
_LARGEST_LOG_STEP = 8
_ROUGH_STEPS = 3


def _fill_a_limit(problem: NormalizedProblem, power: PerUser) -> PerUser:
    power = jnp.where(problem.weight > 0, power, 0)
    fullest = problem.constraints.usage(power).max(0)
    return power / jnp.where(fullest > 0, fullest, 1)


def _compute_nats(problem: NormalizedProblem, power: PerUser) -> PerUser:
    return ops.log1p(problem.counted_sinr(problem.model.surrogate.sinr(power)))


def start_near_proportion(problem: NormalizedProblem) -> Iterate:
    """Return powers that have been raised a few times by the factor by which their rates fall short."""
    power = _fill_a_limit(problem, problem.weight)
    for _ in range(_ROUGH_STEPS):
        power = problem.fusion_barrier(_fill_a_limit(problem, power * problem.weight / _compute_nats(problem, power)))
    return cold_start(problem, power)


class ProportionalRates(IterativeSolver):
    """Newton's method on ln(rate/weight) = ρ in ln p and ρ. Its private state is its count of steps."""

    def cost(self, is_affine: bool) -> Cost:
        return Cost.ELIMINATION

    def init(self, problem: NormalizedProblem, start: Iterate) -> Int[Array, " batch"]:
        return jnp.zeros_like(start.iterations)

    def step(self, problem: NormalizedProblem, iterate: Iterate, state: Array) -> tuple[Iterate, Array, ProblemMask]:
        gains, usage, power, on = problem.model.surrogate, problem.constraints.usage, iterate.power, problem.weight > 0
        interference = problem.fusion_barrier(gains.interference(power))
        sinr = gains.direct_gain * power / interference
        nats = problem.fusion_barrier(ops.log1p(problem.counted_sinr(sinr)))
        level = jnp.where(on, nats / problem.weight, jnp.inf)
        # d ln z over d ln rate. A change y of the interference goes with d ln p = y/I, and (1 − F·D)·y = I·d ln z.
        stiffness = jnp.where(on, interference * nats * (1 + 1 / sinr), 0)
        right = jnp.stack([stiffness, stiffness * ops.log(jnp.where(on, level / level.min(0), 1))], 1)
        at_present = problem.replace(sinr_target=sinr * (1 - _LEAST_NOISE_SHARE))
        rise, excess = solve_qos_system(at_present, gains, problem.fusion_barrier(right)).swapaxes(0, 1) / interference

        # ρ rises until the first limit is reached, to first order in the logarithm of its usage.
        used = usage(power)
        reach = (usage(power * excess) - used * ops.log(jnp.where(used > 0, used, 1))) / usage(power * rise)
        change = jnp.where(used > 0, reach, jnp.inf).min(0) * rise - excess
        power *= jnp.exp(jnp.clip(change, -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP))
        power = problem.fusion_barrier(_fill_a_limit(problem, problem.fusion_barrier(power)))

        level = problem.fusion_barrier(_compute_nats(problem, power) / problem.weight)
        least = jnp.where(on, level, jnp.inf).min(0)
        converged = (~on | ((level <= least * (1 + _TOLERANCE)) & (power > 0))).all(0)
        iterate = iterate._replace(power=power, iterations=iterate.iterations + 1, progress=progress_of(converged))
        return iterate, state + 1, converged | (state + 1 >= _MOST_STEPS)
