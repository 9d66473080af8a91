"""The baselines that are more than a rule on the normalised problem: `wmmse` and `random`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation.evaluation import evaluate_allocation
from mimo_jax.allocation.sensitivity import optimal_power
from mimo_jax.allocation.strategies import run_solver
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import map_batch
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerProblem, ProblemMask
from mimo_jax.problem.normalized import NormalizedProblem, normalize, power_unit
from mimo_jax.problem.objectives import Objective, SumRate
from mimo_jax.problem.types import Problem, Solution
from mimo_jax.problem.validation import sanitized
from mimo_jax.solvers.base import Iterate, cold_start
from mimo_jax.solvers.baselines.wmmse import WeightedMmse, full_power


def _residual(problem: NormalizedProblem, found: Iterate) -> PerProblem:
    residual = kkt.residual(problem, problem.model.surrogate, found.point).kkt
    return jnp.where((problem.weight > 0).any(0), residual, 0)


@kernel("objective", "solver", effort=Effort.FAST_CODE)
def apply_wmmse(problem: Problem, wanted: ProblemMask, objective: Objective, solver: WeightedMmse) -> Solution:
    """Return what WMMSE's powers achieve. Its KKT residual is that of the sum rate without QoS constraints."""
    clean, valid = sanitized(problem, needs_circuit_power=False)
    dtype = clean.gain.dtype
    # A stream can sink to 1e-70 of its budget and later win. In float32 it would reach 0 and stay there.
    clean = jax.tree.map(lambda x: x.astype(float) if jnp.issubdtype(x.dtype, jnp.floating) else x, clean)
    normalized = normalize(clean, SumRate()).with_surrogate()
    normalized = normalized.replace(sinr_target=jnp.zeros_like(normalized.sinr_target))
    fixed = jax.lax.stop_gradient(normalized)
    start = map_batch(lambda problem: cold_start(problem, full_power(problem)), fixed)
    found = run_solver(solver, fixed, start, valid & wanted)
    power = (map_batch(optimal_power, normalized, found, found.converged) * power_unit(clean)).astype(dtype)
    solution = evaluate_allocation(problem, jnp.where(valid[:, None], power, jnp.nan), objective)
    residual = jnp.where(valid, map_batch(_residual, fixed, found), jnp.nan).astype(dtype)
    return dataclasses.replace(solution, iterations=found.iterations, kkt_residual=residual)


@jax.jit
def random(problem: Problem, key: Any) -> Array:
    """Return each stream's equal share of the limits times its own uniform number in (0, 1), in W.

    For links with budgets of their own, that is the uniform power that papers on learned power control compare with.
    """
    batch = jax.tree.map(lambda x: jnp.asarray(x)[None], problem)
    split = (map_batch(NormalizedProblem.equal_split, normalize(batch, SumRate())) * power_unit(batch))[0]
    # A key for each user, as the numbers of one key depend on JAX's settings. 23 bits are exact in either precision.
    keys = jax.vmap(jax.random.fold_in, (None, 0))(
        jax.random.wrap_key_data(key, impl="threefry2x32"), jnp.arange(len(split))
    )
    return split * ((jax.random.key_data(keys)[:, 0] >> 9).astype(split.dtype) + 0.5) * 2.0**-23
